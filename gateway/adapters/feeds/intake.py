"""Takes one feed's bodies to the flights. What cannot be used is set aside, with an alarm."""

import asyncio
import logging
import math

from gateway.adapters.feeds.set_aside import set_aside
from gateway.adapters.feeds.silence import note_message
from gateway.adapters.flights import FlightFeed
from gateway.common.errors import InputError
from gateway.common.plain_text import printable
from gateway.site.feeds import FeedSettings
from gateway.state.site_state import SiteState
from gateway.store.database import Store, StoreError

log = logging.getLogger(__name__)

_ALARM = "feed_refused"
# A judgement: an update may be missing, so the alarm stays long enough for a shift lead to see it.
_ALARM_LASTS_S = 3600.0
# A judgement: far longer than a sync, yet a disk that hangs does not cost the link its heartbeats.
_STORE_PATIENCE_S = 5.0


class Intake:
    """The way from one feed's link to the flights and the store."""

    def __init__(
        self, settings: FeedSettings, state: SiteState, feed: FlightFeed, store: Store
    ) -> None:
        self.unusable: str | None = None
        """Why nothing of the last body could be read."""
        self._settings, self._state, self._feed, self._store = settings, state, feed, store
        self._name = settings.link_name
        self._folder = store.path.parent / "set-aside" / settings.name
        self._refused_at = -math.inf

    @property
    def is_ready(self) -> bool:
        """Until the stored flights are read, an update would be saved in place of its flight."""
        return ("store", "unread") not in self._state.alarms.active

    async def take(self, body: bytes, problem: str | None = None) -> bool:
        """False if some of it is no use, and it could not be set aside either."""
        self.unusable = problem and f"The message cannot be used: {problem}."
        reasons = [self.unusable] if self.unusable else await self._apply(body)
        return not reasons or await self._set_aside(body, reasons)

    async def store_fault(self) -> str | None:
        """None once all that has been taken is on disk.

        The store writes in order, and tries what the disk has refused again with each new job.
        """
        try:
            async with asyncio.timeout(_STORE_PATIENCE_S):
                await self._store.commit(lambda connection: None)
        except TimeoutError:
            return "The store does not answer. Check the disk, and what else has the file open."
        except StoreError as error:
            return str(error)
        return None

    def report(self, fault: str | None) -> None:
        """Say how the link is. Call it now and then, as it also ends the alarm for a refusal."""
        self._state.links.changed(self._name, fault is None, printable(fault or ""))
        if self._state.clock.monotonic() - self._refused_at > _ALARM_LASTS_S:
            self._state.alarms.set(_ALARM, self._name, None)

    def close(self) -> None:
        """After a reload there may be no such feed, and nobody to clear its alarms."""
        self._state.links.forget(self._name)
        self._state.alarms.set(_ALARM, self._name, None)

    async def _apply(self, body: bytes) -> list[str]:
        """Returns why any of it was refused."""
        try:
            result = await self._feed.take(body, flights_only=self._settings.flights_only)
        except InputError as error:
            self.unusable = str(error)
        except Exception:  # it would come again and again, and hold up all that follows it
            log.exception("Fault in taking a message of %s", self._name)
            self.unusable = "The message set off a fault. Please report it, with the log."
        else:
            note_message(self._state, self._name, result)
            return result.refused
        return [self.unusable]

    async def _set_aside(self, body: bytes, reasons: list[str]) -> bool:
        clock, reasons = self._state.clock, [printable(reason) for reason in reasons]
        try:
            file = await asyncio.to_thread(set_aside, self._folder, body, reasons, clock.now())
            where = f"See {file}."
        except OSError as error:
            file, where = None, f"It cannot be kept in {self._folder} ({error.strerror})."
        self._refused_at = clock.monotonic()
        more = f" ({len(reasons) - 1} more refused)" if len(reasons) > 1 else ""
        message = f"{self._name}: {reasons[0].rstrip('.')}{more}. {where}"
        self._state.alarms.set(_ALARM, self._name, message)
        return file is not None
