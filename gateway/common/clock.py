"""Time, passed in. Ages and leases use `monotonic`, which a step of the system clock spares."""

import time
from dataclasses import dataclass
from datetime import datetime, tzinfo
from functools import lru_cache
from typing import Protocol

# A judgement: a smaller difference may be only a pause between reading one clock and the other.
LEAST_STEP_S = 2.0


class Clock(Protocol):
    """The source of time, so that tests and studies can supply their own."""

    def now(self) -> float:
        """Unix seconds."""

    def monotonic(self) -> float: ...


class SystemClock:
    """The host's own clocks."""

    now = staticmethod(time.time)
    monotonic = staticmethod(time.monotonic)


@dataclass
class SimulatedClock:
    """A clock for tests and studies, which moves only when told to.

    Changing `started` is a step of the system clock.
    """

    started: float
    elapsed_s: float = 0.0

    def now(self) -> float:
        return self.started + self.elapsed_s

    def monotonic(self) -> float:
        return self.elapsed_s

    def advance(self, seconds: float) -> None:
        self.elapsed_s += seconds


def offset_s(clock: Clock) -> float:
    """It changes only when the system clock is set, or the host boots."""
    return clock.now() - clock.monotonic()


class ClockStepDetector:
    """Notices steps of the system clock. Each part that keeps dates has one of its own."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._offset_s = offset_s(clock)

    def step_s(self) -> float:
        """How far the clock has stepped since the last call, or 0."""
        before, self._offset_s = self._offset_s, offset_s(self._clock)
        step_s = self._offset_s - before
        return step_s if abs(step_s) > LEAST_STEP_S else 0.0


@lru_cache(maxsize=4096)  # every order and reason names one, in every cycle
def time_of_day(moment: float, zone: tzinfo) -> str:
    return f"{datetime.fromtimestamp(moment, zone):%H:%M}"
