"""Tries a feed for `check --probe`. It takes nothing from a queue, and stores nothing."""

from gateway.adapters.feeds.clients import NO_EXTRA, has_amqp, source_of
from gateway.adapters.flights import FlightFeed
from gateway.adapters.meter.probe import ProbeFinding
from gateway.common.clock import SystemClock
from gateway.common.errors import InputError
from gateway.common.plain_text import printable
from gateway.dispatch.duty_registry import DutyRegistry
from gateway.site.feeds import FeedSettings
from gateway.site.model import Site
from gateway.state.site_state import SiteState
from protocols.flights.poller import Poller
from protocols.source import SourceError


async def probe_feed(feed: FeedSettings, site: Site) -> ProbeFinding:
    finding = ProbeFinding(feed.link_name, feed.queue or "body")
    try:
        if feed.is_amqp:
            await _attach(feed)
            return finding
        return await _read(feed, site, finding)
    except (SourceError, InputError) as error:
        return finding._replace(problem=printable(str(error)))


async def _attach(feed: FeedSettings) -> None:
    if not has_amqp():
        raise InputError(NO_EXTRA)
    from protocols.amqp.connection import subscribe

    async with subscribe(source_of(feed)):
        pass


async def _read(feed: FeedSettings, site: Site, finding: ProbeFinding) -> ProbeFinding:
    if (body := await Poller(source_of(feed)).fetch()) is None:
        return finding._replace(hints=("It has nothing to send now.",))
    state = SiteState(site, SystemClock())
    result = await FlightFeed(state, DutyRegistry(state)).take(body, flights_only=feed.flights_only)
    if result.refused and not result.taken:
        raise InputError(f"Nothing in it can be used: {result.refused[0]}.")
    hints = [f"Items taken: {result.taken}. Refused: {len(result.refused)}."]
    hints += [f"First, {reason}." for reason in (result.refused or result.ignored)[:1]]
    return finding._replace(hints=tuple(map(printable, hints)))
