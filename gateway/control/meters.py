"""One meter's readings, and when they can be believed."""

import math
from typing import NamedTuple

from gateway.control.outlet import Reading

_IMPLAUSIBLE_TIMES_LIMIT = 10
FROZEN_ANYWAY_TIMES = 10  # with no charger to show it up, an unchanging value gets this much longer
_LEAVES_CHARGERS_OUT = "the chargers are not behind it, set includes_chargers = false"
_IS_STEADY = "the load is that steady, raise frozen_seconds"


class MeterRules(NamedTuple):
    name: str
    includes_chargers: bool = True
    max_age_s: float = 8.0
    frozen_s: float = math.inf


class Meter:
    """One point. Times are monotonic."""

    def __init__(self, rules: MeterRules, limit_kw: float, export_kw: float = 0.0) -> None:
        self.rules = rules
        self._limit_kw = limit_kw
        self.reading: Reading | None = None
        self.changed = -math.inf
        self.stood_still: Reading | None = None
        """A value that it showed before this process or site file, and since when."""
        self.may_have_been_frozen = rules.frozen_s < math.inf
        """It has shown no second value yet."""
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
                self.may_have_been_frozen &= self.reading is None
                still, self.stood_still = self.stood_still, None
                self.changed = min(still.at, now) if still and still.value == kw else now
                self._fleet_kw = self._fleet_moved = None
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
