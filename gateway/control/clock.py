"""Time, passed in. Ages and leases use `monotonic`, which a step of the system clock spares."""

import time
from dataclasses import dataclass
from typing import Protocol


class Clock(Protocol):
    def now(self) -> float:
        """Unix seconds."""

    def monotonic(self) -> float: ...


class SystemClock:
    now = staticmethod(time.time)
    monotonic = staticmethod(time.monotonic)


@dataclass
class SimulatedClock:
    """Moves only when told to. Changing `started` is a step of the system clock."""

    started: float
    elapsed_s: float = 0.0

    def now(self) -> float:
        return self.started + self.elapsed_s

    def monotonic(self) -> float:
        return self.elapsed_s

    def advance(self, seconds: float) -> None:
        self.elapsed_s += seconds
