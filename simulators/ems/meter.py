"""What the simulated EMS measures, and the ways in which that goes wrong."""

import math
import random
import time
from bisect import bisect_right
from collections.abc import Callable, Sequence
from enum import StrEnum
from typing import NamedTuple


class Fault(StrEnum):
    """A way in which the simulated meter can fail."""

    SILENT = "silent"
    FROZEN = "frozen"
    NAN = "nan"
    ZERO = "zero"
    REVERSED = "reversed"
    FLAGGED = "flagged"
    """BACnet's fault flag is set, and Modbus answers with exception 4."""


class Point(NamedTuple):
    """One value of the simulated meter, with its Modbus address and its BACnet instance."""

    name: str
    address: int
    instance: int
    units: str


POINTS = (
    Point("power", 3059, 1, "kilowatts"),
    Point("solar", 3061, 2, "kilowatts"),
    Point("price", 3063, 3, "no-units"),
    Point("level", 3065, 4, "no-units"),
    Point("amps L1", 2999, 11, "amperes"),
    Point("amps L2", 3001, 12, "amperes"),
    Point("amps L3", 3003, 13, "amperes"),
)
_VOLTS = 230.0


class SimulatedMeter:
    """The site's meter: the building plus the chargers less solar, with flicker and faults.

    Every attribute may be changed while it is served.
    """

    def __init__(
        self,
        building_kw: float | Callable[[], float],
        chargers_kw: Callable[[], float],
        flicker_kw: float,
    ) -> None:
        self.building_kw = building_kw
        self.chargers_kw = chargers_kw
        self.flicker_kw = flicker_kw
        """A real meter never stands still, and a gateway takes one that does for frozen."""
        self.phase_amps: Callable[[], Sequence[float]] | None = None
        """The true current of L1, L2 and L3, where the load is not balanced."""
        self.solar_kw = 0.0
        self.price_per_kwh = 0.1
        self.level = 0
        self.fault: Fault | None = None
        self._random = random.Random(0)
        self._shown_kw: float | None = None

    @property
    def site_kw(self) -> float:
        """The truth, whatever the meter shows."""
        building_kw = self.building_kw() if callable(self.building_kw) else self.building_kw
        return building_kw + self.chargers_kw() - self.solar_kw

    def values(self) -> list[float]:
        """In the order of POINTS."""
        if self.fault is Fault.NAN:
            return [math.nan] * len(POINTS)
        if self.fault is not Fault.FROZEN or self._shown_kw is None:
            self._shown_kw = self.site_kw + self._random.uniform(-1, 1) * self.flicker_kw
        if self.fault in (Fault.ZERO, Fault.REVERSED):
            self._shown_kw *= 0 if self.fault is Fault.ZERO else -1
        amps = [abs(self._shown_kw) * 1000 / (3 * _VOLTS)] * 3
        if self.phase_amps and self.fault is None:
            flicker = abs(self._shown_kw - self.site_kw) * 1000 / (3 * _VOLTS)
            amps = [each + flicker for each in self.phase_amps()]
        return [self._shown_kw, self.solar_kw, self.price_per_kwh, self.level, *amps]


def replay(
    starts: Sequence[float],
    kw: Sequence[float],
    end: float,
    *,
    first: float | None = None,
    speed: float = 1.0,
    clock: Callable[[], float] = time.monotonic,
) -> Callable[[], float]:
    """A building load that plays from `first`, holds through gaps, and starts again at `end`."""
    began, offset_s = clock(), 0.0 if first is None else first - starts[0]

    def building_kw() -> float:
        played_s = (offset_s + speed * (clock() - began)) % (end - starts[0])
        return float(kw[bisect_right(starts, starts[0] + played_s) - 1])

    return building_kw
