"""Takes flights, duties and weather, whichever way they come, to the duty registry."""

import asyncio
import logging
import math
from datetime import datetime
from typing import NamedTuple

from gateway.adapters.leg_changes import LegChange
from gateway.adapters.news_order import NewsOrder
from gateway.common.errors import InputError
from gateway.dispatch.duty_registry import DutyRegistry
from gateway.state.site_state import SiteState
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.legs import Leg
from protocols.document import DocumentError
from protocols.flights.aidx import read_aidx
from protocols.flights.codes import Airport
from protocols.flights.news import (
    Bulletin,
    DemandNews,
    DutyCancelled,
    DutyNews,
    HoldNews,
    Ignored,
    LegNews,
    News,
    WeatherNews,
)
from protocols.flights.plain import read_json

log = logging.getLogger(__name__)

# A judgement: 400 bytes for each of a message's 5,000 items. It is parsed in one go, so much more
# would hold up the control cycle.
MAX_BYTES = 2_000_000

# How long word of the weather, or of a hold with no end, describes the present. A judgement: much
# longer, and yesterday's retained hold would close the ramp again.
_PRESENT_S = 3600.0
# A judgement: an airport's feed tells of much that brings no work, which must not fill the log.
_LOGGED_EVERY_S = 60.0
_FLIGHTS_ONLY = (
    "this sender may send only flights; use an operator's token or, for one of [[feeds]], set "
    "flights_only = false"
)
_SUPERSEDED = "newer word on it is known"
_REPEATED = "it changes nothing that is known"


class FeedResult(NamedTuple):
    """What became of the items of one message."""

    taken: int
    stale: int
    """Items that were left out because something newer is known, or they are out of date."""
    refused: list[str]
    """Each names the item, the cause and the remedy."""
    ignored: list[str]
    """Each names a sound item that changed nothing, and says why."""


class _Stale(Ignored):
    """Something newer is known, or the item is out of date."""


class FlightFeed:
    """Applies feed messages to the duty registry. The newest word on each subject stands."""

    def __init__(
        self, state: SiteState, duty_registry: DutyRegistry, order: NewsOrder | None = None
    ) -> None:
        self._state, self._duty_registry = state, duty_registry
        self._logged_at = -math.inf
        self._order = order or NewsOrder()

    async def take(
        self, payload: bytes, *, retained: bool = False, flights_only: bool = False
    ) -> FeedResult:
        """JSON or AIDX. Raises InputError if none of it can be read.

        `retained` is for a message that a broker kept, and repeats at every connection.
        `flights_only` is for a sender that may not close the ramp, or give or cancel work.
        """
        bulletin = self._read(payload)
        if retained and bulletin.time is None:
            raise InputError("A retained message has no time, so its age is unknown. Add time.")
        now = self._state.clock.now()
        # A sender's fast clock must not shut out the updates that follow.
        sent = min(now, bulletin.time.timestamp()) if bulletin.time else now
        taken, stale, refused, ignored = 0, 0, list(bulletin.refused), list(bulletin.ignored)
        for place, news in bulletin.items:
            try:
                if flights_only and not isinstance(news, LegNews):
                    raise ValueError(_FLIGHTS_ONLY)
                if remark := self._apply(news, sent, retained):
                    ignored.append(f"{place}: {remark}")
                taken += 1
            except Ignored as reason:
                stale += isinstance(reason, _Stale)
                ignored.append(f"{place}: {reason}")
            except ValueError as error:
                refused.append(f"{place}: {error}")
            await asyncio.sleep(0)  # a day's schedule must not hold up the control cycle
        self._order.save()
        if not (bulletin.items or refused or ignored):
            ignored.append("the message: it holds no item")
        self._log_ignored(ignored)
        return FeedResult(taken, stale, refused, ignored)

    def _log_ignored(self, ignored: list[str]) -> None:
        """A sender by MQTT, a queue or a polled address gets no reply."""
        reasons = [reason for reason in ignored if not reason.endswith(_REPEATED)]
        if reasons and (now := self._state.clock.monotonic()) >= self._logged_at + _LOGGED_EVERY_S:
            self._logged_at = now
            log.info("A feed's item changed no work (%d in all): %.300s", len(reasons), reasons[0])

    def _read(self, payload: bytes) -> Bulletin:
        try:
            if len(payload) > MAX_BYTES:
                raise DocumentError(f"it is over {MAX_BYTES // 1_000_000} MB; send it in parts")
            if payload.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<"):
                return read_aidx(payload, Airport(self._state.site.dispatch.airport_codes))
            return read_json(payload)
        except DocumentError as error:
            raise InputError(f"The message cannot be used: {error}.") from None

    def _apply(self, news: News, sent: float, retained: bool) -> str | None:
        """Returns why an item that is taken changes no work, if it does not."""
        if isinstance(news, LegNews):
            return self._apply_leg(news, sent, retained)
        if not self._is_fresh(key := _key(news), sent, retained):
            raise _Stale(_SUPERSEDED)
        open_ended = isinstance(news, WeatherNews) or (isinstance(news, HoldNews) and not news.end)
        if open_ended and self._state.clock.now() - sent > _PRESENT_S:
            raise _Stale("it is over an hour old")
        version = self._duty_registry.version
        self._register(news, sent)
        self._order.remember(key, sent)
        return _REPEATED if version == self._duty_registry.version else None

    def _apply_leg(self, news: LegNews, sent: float, retained: bool) -> str | None:
        """Each fact of a leg is a subject of its own."""
        registry, fresh = self._duty_registry, dict[tuple[str, str], bool]()

        def is_fresh(leg_id: str, fact: str) -> bool:
            return fresh.setdefault((leg_id, fact), self._is_fresh((leg_id, fact), sent, retained))

        change = LegChange(registry.legs, self._state.site.zone, sent, is_fresh)
        leg = change.take(news)
        changed = registry.flight(*change.updates.values(), given_up=change.renamed)
        for key in filter(fresh.__getitem__, fresh):
            self._order.remember(key, sent)
        if not (changed or all(fresh.values())):
            raise _Stale(_SUPERSEDED)
        if (leg.cancelled or leg.withdrawn) and news.status is None and any(news.times.values()):
            return f"{leg.id} was called off, and brings no work until it is reinstated"
        if changed:
            return self._arrival_left(leg, news) or self._why_no_work(leg)
        return _REPEATED if fresh else "it tells no time, status, stand or aircraft"

    def _arrival_left(self, leg: Leg, news: LegNews) -> str | None:
        """A sender who cancels a turnaround may well mean the way in too."""
        legs = self._duty_registry.legs
        if news.status != "cancelled" or news.inbound_cancelled is not None:
            return None
        arrival = legs.get(leg.linked)
        if not (arrival and arrival.unnamed and legs.duties.get(arrival.id)):
            return None
        if arrival.actual or arrival.actual_landing:
            return None
        return (
            f"{leg.id} is cancelled, but the work of its arrival stays; if the aircraft does not "
            "come either, send arrival_cancelled"
        )

    def _why_no_work(self, leg: Leg) -> str | None:
        legs = self._duty_registry.legs
        if leg.called_off or legs.duties.get(leg.id) or legs.duties.get(leg.linked or ""):
            return None
        if legs.time(leg) is None:
            return f"it is noted, but {leg.id} brings no work until one of its times is told"
        return f"it is noted, but no [[duties]] table of the site file applies to {leg.id}"

    def _is_fresh(self, key: tuple[str, str], sent: float, retained: bool) -> bool:
        last = self._order.last_sent(key)
        now = self._state.clock.now()  # `last` lies ahead of it only after the clock is set back
        return last is None or last > now or sent > last or (sent == last and not retained)

    def _register(self, news: News, sent: float) -> None:
        registry = self._duty_registry
        match news:
            case DutyNews():
                registry.duty(_duty(news))
            case DutyCancelled():
                registry.cancel(news.id)
            case DemandNews():
                start = news.start.timestamp()
                registry.demand(news.kind, start, news.counts, news.energy_kwh, news.miss_cost)
            case HoldNews(released=True):
                registry.release()
            case HoldNews():
                begun = (hold.start for hold in registry.holds if hold.start <= sent < hold.end)
                registry.hold(_unix(news.start) or next(begun, sent), _unix(news.end))
            case WeatherNews():
                registry.weather(news.condition, news.temperature_c)


def _key(news: News) -> tuple[str, str]:
    """What the news is about."""
    match news:
        case DutyNews() | DutyCancelled():
            return "duty", news.id
        case DemandNews():
            return "demand", f"{news.kind}@{news.start.timestamp()}"
    return type(news).__name__, ""


def _unix(moment: datetime | None) -> float | None:
    return moment.timestamp() if moment else None


def _duty(news: DutyNews) -> Duty:
    return Duty(
        news.id,
        news.start.timestamp(),
        news.minutes,
        energy_kwh=news.energy_kwh,
        distance_km=news.distance_km,
        payload_kg=news.payload_kg or 0.0,
        kind=news.kind,
        vehicle=news.vehicle,
        earliest=_unix(news.earliest),
        latest=_unix(news.latest),
        miss_cost=news.miss_cost,
        stand=news.stand,
        after=news.after,
    )
