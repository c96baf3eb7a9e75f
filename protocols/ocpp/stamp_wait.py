"""Holds a lease back until its station's timestamps say what it can be timed by."""

import asyncio
import math
import time

from protocols.ocpp import lenient, settings
from protocols.ocpp.clock import StationClock
from protocols.ocpp.frames import CallError
from protocols.ocpp.link import NoAnswer, StationConnection

# Control counts a station that leaves a setpoint unanswered for 3 s as not compliant, so this wait
# and the station's for a stored start must together stay under that.
_WAIT_SECONDS = 1.0
_PATIENCE_SECONDS = 20.0  # two more time-outs of a call
# A judgement: queued messages follow each other faster than this, and live ones more slowly.
_REPLAY_GAP_SECONDS = 0.2


class StampWait:
    """Asks a station for a first timestamp, and lets a replay of old ones finish."""

    def __init__(self, clock: StationClock) -> None:
        self.asked = False
        self.offset_moved = -math.inf
        self._clock = clock
        self._expected_until = 0.0

    @property
    def is_over(self) -> bool:
        return self._clock.is_heard and self._clock.is_proven

    @property
    def is_first_on_its_way(self) -> bool:
        """Before the first stamp the clock is unknown, so a lease could last far too long."""
        return not self._clock.is_heard and time.monotonic() < self._expected_until

    async def wait(self, link: StationConnection, connector: int) -> None:
        clock = self._clock
        asking = not (clock.is_heard or self.asked)
        if asking:
            self.asked = True
            try:
                answer = await settings.meter_chore(link.version, connector)(link)
                asking = lenient.table(answer).get("status") == "Accepted"
            except CallError:
                asking = False
            except NoAnswer:  # On a link that is this slow, the stamp may still be on its way.
                asking = False
                self._expected_until = time.monotonic() + _PATIENCE_SECONDS
        deadline = time.monotonic() + _WAIT_SECONDS
        while (now := time.monotonic()) < deadline:
            replaying = not clock.is_proven and now - self.offset_moved < _REPLAY_GAP_SECONDS
            if not replaying and (clock.is_heard or not asking):
                return
            await asyncio.sleep(_REPLAY_GAP_SECONDS / 4)
