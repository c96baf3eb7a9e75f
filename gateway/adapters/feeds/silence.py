"""The alarm for a feed that has brought nothing for too long, though its link may well be up."""

import asyncio
import math

from gateway.adapters.flights import FeedResult
from gateway.site.model import Site
from gateway.state.site_state import SiteState

MQTT_FEED, POSTED_FEED = "The MQTT feed", "The posted feed"

_ALARM = "feed_silent"
_LOOK_EVERY_S = 1.0  # a judgement: a look costs nothing, and the alarm ends with the next message


def note_message(state: SiteState, feed: str, result: FeedResult) -> None:
    """A feed of test messages, or of another airport's flights, is as good as silent."""
    if result.taken or result.stale:
        state.links.heard(feed)


class SilenceWatch:
    """Watches each feed for which the site file gives a longest silence."""

    def __init__(self, state: SiteState) -> None:
        self._state = state
        self._watched_from: dict[str, float] = {}

    async def run(self) -> None:
        while True:
            self.look()
            await asyncio.sleep(_LOOK_EVERY_S)

    def look(self) -> None:
        state, moment = self._state, self._state.clock.monotonic()
        limits, silent = _longest_minutes(state.site), {}
        self._watched_from = {n: at for n, at in self._watched_from.items() if n in limits}
        for name, minutes in limits.items():
            # One that was silent before a restart is still silent after it.
            was_silent = (_ALARM, name) in state.alarms.carried
            since = self._watched_from.setdefault(name, -math.inf if was_silent else moment)
            if moment - max(since, state.links.heard_at.get(name, since)) > 60 * minutes:
                silent[name] = (
                    f"{name} has brought nothing new for over {minutes:g} minutes, so flights may "
                    "be out of date. Ask its provider, and check them by hand meanwhile."
                )
        state.alarms.set_all(_ALARM, silent)


def _longest_minutes(site: Site) -> dict[str, float]:
    limits = {feed.link_name: feed.silent_minutes for feed in site.feeds}
    limits[POSTED_FEED] = site.web.feed_silent_minutes
    limits[MQTT_FEED] = site.mqtt.feed_silent_minutes if site.mqtt else 0
    return {name: minutes for name, minutes in limits.items() if minutes}
