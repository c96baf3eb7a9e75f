"""Meter readings, when they can be believed, and the load that is not the chargers'."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from gateway.control.ledger import MEMORY_S
from gateway.control.outlet import METER_LAG_S, Reading

_RISE_IS_SURE_S = 15.0
_IMPLAUSIBLE_TIMES_LIMIT = 10
FROZEN_ANYWAY_TIMES = 10  # with no charger to show it up, an unchanging value gets this much longer
_LEAVES_CHARGERS_OUT = "the chargers are not behind it, set includes_chargers = false"
_IS_STEADY = "the load is that steady, raise frozen_seconds"


class MeterRules(NamedTuple):
    name: str
    includes_chargers: bool = True
    max_age_s: float = 8.0
    frozen_s: float = math.inf


class Fleet(NamedTuple):
    """The chargers behind a meter that are online."""

    low_kw: float
    high_kw: float
    """What they may have been drawing when it was read."""
    unheard_kw: float
    """The part of that range from chargers that have gone quiet. It counts at its worst."""
    ordered_kw: float


class Meter:
    """One point. Times are monotonic."""

    def __init__(self, rules: MeterRules, limit_kw: float, export_kw: float = 0.0) -> None:
        self.rules = rules
        self._limit_kw = limit_kw
        self.reading: Reading | None = None
        self.changed = -math.inf
        self._plausible_kw = (-max(limit_kw, export_kw), _IMPLAUSIBLE_TIMES_LIMIT * limit_kw)
        self._noticeable_kw = max(2.0, 0.02 * limit_kw)
        self._bad: str | None = "has not been read yet"
        self._fleet_kw: tuple[float, float] | None = None
        self._fleet_moved: float | None = None

    def read(self, kw: float | None, now: float) -> None:
        if kw is None or not math.isfinite(kw):
            self._bad = "gives no valid value"
        elif not self._plausible_kw[0] <= kw <= self._plausible_kw[1]:
            self._bad = f"reads an implausible {kw:.4g} kW (check its unit, sign and word order)"
        else:
            if self.reading is None or kw != self.reading.value:
                self.changed, self._fleet_kw, self._fleet_moved = now, None, None
            self.reading, self._bad = Reading(kw, now), None

    def watch(self, fleet_low_kw: float, fleet_high_kw: float, now: float) -> None:
        """Note when the chargers have surely moved and this meter has not."""
        if self._fleet_kw is None:
            self._fleet_kw = (fleet_low_kw, fleet_high_kw)
        moved_kw = max(fleet_low_kw - self._fleet_kw[1], self._fleet_kw[0] - fleet_high_kw)
        if self._fleet_moved is None and moved_kw > self._noticeable_kw:
            self._fleet_moved = now

    def jump_kw(self, before_kw: float | None, kw: float, raised_kw: float) -> float:
        """The part of a rise that is the other load's. Orders were lately `raised_kw` lower."""
        if before_kw is None:
            return 0.0
        if kw - max(before_kw, self._limit_kw) > self._noticeable_kw:
            return kw - before_kw  # no order takes a meter well over its limit
        unexplained_kw = kw - before_kw - raised_kw
        return unexplained_kw if unexplained_kw > self._noticeable_kw / 2 else 0.0

    def fault(self, now: float) -> str | None:
        if self._bad or self.reading is None:
            return f"{self.rules.name} {self._bad}"
        if now - self.reading.at > self.rules.max_age_s:
            return f"{self.rules.name} is silent"
        shown_up = self._fleet_moved is not None and now - self._fleet_moved > self.rules.frozen_s
        still = now - self.changed > FROZEN_ANYWAY_TIMES * self.rules.frozen_s
        # Nothing at all on a meter that leaves the chargers out is an ordinary night.
        if shown_up or (still and self.reading.value != 0):
            hint = _LEAVES_CHARGERS_OUT if shown_up else _IS_STEADY
            return f"{self.rules.name} is frozen at {self.reading.value:g} kW (if {hint})"
        return None


class OtherLoad:
    """The load on some meters, summed, less the chargers.

    The chargers' readings are older than the meter's, so each is known only within a range.
    The estimate stays where it is while the range explains the meter, and moves no further than
    it must. That is what keeps the loop from chasing its own orders.
    """

    def __init__(self, meters: Sequence[Meter]) -> None:
        self.meters = meters
        self.includes_chargers = any(meter.rules.includes_chargers for meter in meters)
        self.kw: float | None = None
        self.least_kw = 0.0
        """Lower than `kw` while that is in doubt. Discharge may count on no more."""
        self.metered_kw: float | None = None
        self.last_known_kw: float | None = None
        self.fault: str | None = None
        self._fleet_then = (-math.inf, Fleet(0.0, 0.0, 0.0, 0.0))
        self._low_kw = self._doubt_kw = 0.0
        self._lowest_load = _Lowest(_RISE_IS_SURE_S)
        self._lowest_ordered = _Lowest(MEMORY_S)

    def taken_at(self, now: float) -> float:
        """When the reading that holds the chargers was taken."""
        holders = [m.reading for m in self.meters if m.rules.includes_chargers and m.reading]
        return min((reading.at for reading in holders), default=now)

    def doubt(self, by_kw: float) -> None:
        """A charger was out of touch. What it did meanwhile may have passed for other load."""
        self._doubt_kw += by_kw

    def update(self, fleet: Fleet, now: float) -> None:
        doubt_kw, self._doubt_kw = self._doubt_kw, 0.0
        holders = [meter for meter in self.meters if meter.rules.includes_chargers]
        if len(holders) == 1:  # with several, any one of them may have no charger behind it
            holders[0].watch(fleet.low_kw, fleet.high_kw, now)
        # A reading that grows old goes on holding the chargers as they were when it was taken.
        at = self.taken_at(now)
        if doubt_kw or at != self._fleet_then[0] or now - at <= METER_LAG_S:
            self._fleet_then = (at, fleet)
        then = self._fleet_then[1]
        self.fault = next(filter(None, (meter.fault(now) for meter in self.meters)), None)
        if self.fault:
            self.kw = self.metered_kw = None
            return
        total_kw = sum(meter.reading.value for meter in self.meters if meter.reading)
        ordered_kw = fleet.ordered_kw if self.kw is not None else then.low_kw
        raised_kw = ordered_kw - self._lowest_ordered.including(ordered_kw, now)
        bounds_kw = (total_kw - then.high_kw, total_kw - then.low_kw)
        if not self.includes_chargers:
            self.least_kw = self.kw = total_kw
        elif self.kw is None:
            self._low_kw, self.kw = bounds_kw
        else:
            jump_kw = holders[0].jump_kw(self.metered_kw, total_kw, raised_kw)
            low_kw = _within(self._low_kw - doubt_kw, bounds_kw)
            high_kw = _within(self.kw + jump_kw + doubt_kw, bounds_kw)
            low_kw = min(low_kw, bounds_kw[1] - then.unheard_kw)
            high_kw = max(high_kw, bounds_kw[0] + then.unheard_kw)
            # A value that has not changed may be frozen, and must not be read as more room.
            if total_kw == self.metered_kw and holders[0].rules.frozen_s < math.inf:
                low_kw = min(low_kw, self._low_kw) if doubt_kw else self._low_kw
                high_kw = max(high_kw, self.kw)
            self._low_kw, self.kw = low_kw, high_kw
        if self.includes_chargers:
            # A rise may be a charger that has stopped discharging, until the chargers report again.
            self.least_kw = self._lowest_load.including(self._low_kw, now)
        self.metered_kw, self.last_known_kw = total_kw, self.kw

    def take_over(self, old: "OtherLoad") -> None:
        self.kw, self._low_kw = old.kw, old._low_kw


class _Lowest:
    """The lowest value of the last so many seconds."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._values: deque[tuple[float, float]] = deque()

    def including(self, value: float, now: float) -> float:
        while self._values and self._values[-1][1] >= value:
            self._values.pop()
        self._values.append((now, value))
        while self._values[0][0] < now - self._seconds:
            self._values.popleft()
        return self._values[0][1]


def _within(kw: float, bounds_kw: tuple[float, float]) -> float:
    return min(max(kw, bounds_kw[0]), bounds_kw[1])
