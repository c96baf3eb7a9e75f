"""One meter's readings, and when they can be believed."""

import math
from typing import NamedTuple

from gateway.state.connector import PowerReading

POWER_ERROR = 0.05  # two meters of class 2, and some loss between them
AMPS_ERROR = 0.15  # and the voltage may be 10% off its nominal value (EN 50160)
# A judgement: no connection carries this for long, and a wrong unit or word order gives far more.
_IMPLAUSIBLE_TIMES_LIMIT = 10
# A judgement: with no charger to show it up, an unchanging value is believed this many times
# longer, as the load may be steady.
FROZEN_ANYWAY_TIMES = 10
# A judgement: a change of this floor, or this share of the limit, is more than a building's
# flicker.
_NOTICEABLE_KW, _NOTICEABLE_SHARE = 2.0, 0.02
UNREAD = "has not been read yet"
_LEAVES_CHARGERS_OUT = "the chargers are not behind it, set includes_chargers = false"
_IS_STEADY = "the load is that steady, raise frozen_seconds"


class MeterRules(NamedTuple):
    """What the site file says of one meter, as the bounds within which it is believed."""

    name: str
    includes_chargers: bool = True
    max_age_s: float = 8.0
    frozen_s: float = math.inf
    floor_kw: float | None = None
    """The least that all but the chargers can draw. None for a meter that is never doubted."""
    error: float = POWER_ERROR
    """The share by which it may differ from the chargers' own meters."""
    is_rated: bool = False
    """The site file says how much solar there is, so the floor is no guess."""
    has_solar: bool = False


def slack_kw(limit_kw: float) -> float:
    """What a sound meter may read with no load: class 0.5 of a range that fits the limit."""
    return max(0.5, 0.005 * limit_kw)


def likely_cause(kw: float, floor_kw: float, slack_kw: float) -> str:
    """Of a reading that is too low."""
    if kw < -slack_kw:
        return "check export_positive and its current transformers; with solar, set solar_kw"
    cause = "check its unit and scale" if kw else "check its power supply and the point's address"
    if floor_kw > 0:
        return f"{cause}, or lower min_load_kw"
    return cause if kw <= slack_kw else f"{cause}; with solar, set solar_kw"


class Meter:
    """One meter point's last reading, and whether it is silent, frozen or out of range."""

    def __init__(
        self, rules: MeterRules, limit_kw: float, export_kw: float, giving_kw: float
    ) -> None:
        """`giving_kw` is the most that the chargers under its limit can discharge."""
        self.rules = rules
        self.reading: PowerReading | None = None
        self.changed = -math.inf
        self.stood_still: PowerReading | None = None
        """A value that it showed before this process or site file, and since when."""
        self.may_have_been_frozen = rules.frozen_s < math.inf
        """It has shown no second value yet."""
        self.reads_too_low = False
        self.noticeable_kw = max(_NOTICEABLE_KW, _NOTICEABLE_SHARE * limit_kw)
        self._slack_kw = slack_kw(limit_kw)
        self._most_kw = _IMPLAUSIBLE_TIMES_LIMIT * limit_kw
        self._least_kw = -max(limit_kw, export_kw)
        if rules.floor_kw is not None and rules.floor_kw > -math.inf:
            least_kw = rules.floor_kw - (giving_kw if rules.includes_chargers else 0.0)
            least_kw -= 2 * rules.error * abs(least_kw) + self._slack_kw
            # One that includes the chargers is judged more closely, against their reports.
            self._least_kw = min(self._least_kw, least_kw) if rules.includes_chargers else least_kw
            if rules.includes_chargers and not rules.has_solar:
                self._least_kw = -max(limit_kw, export_kw)
        self._bad: str | None = UNREAD
        self._chargers_kw: tuple[float, float] | None = None
        self._chargers_moved: float | None = None

    def take_over(self, old: "Meter") -> None:
        """After a reload, go on from its last reading."""
        if old.reading is not None and old._bad is None:
            self.read(*old.reading)
            self.changed, self.may_have_been_frozen = old.changed, old.may_have_been_frozen
            self._chargers_kw, self._chargers_moved = old._chargers_kw, old._chargers_moved

    def read(self, kw: float | None, now: float) -> None:
        self.reads_too_low = False
        if kw is None or not math.isfinite(kw):
            self._bad = "gives no valid value"
        elif abs(kw) > max(self._most_kw, -self._least_kw) or kw > self._most_kw:
            self._bad = f"reads an implausible {kw:.4g} kW (check its unit, sign and word order)"
        elif kw < self._least_kw:
            self.reads_too_low = True
            cause = likely_cause(kw, self.rules.floor_kw or 0.0, self._slack_kw)
            self._bad = f"reads {kw:.4g} kW, less than the site file allows ({cause})"
        else:
            if self.reading is None or kw != self.reading.value:
                self.may_have_been_frozen &= self.reading is None
                still, self.stood_still = self.stood_still, None
                self.changed = min(still.at, now) if still and still.value == kw else now
                self._chargers_kw = self._chargers_moved = None
            self.reading, self._bad = PowerReading(kw, now), None

    def watch(self, low_kw: float, high_kw: float, now: float) -> None:
        """Note when the chargers have surely moved and this meter has not."""
        if self._chargers_kw is None:
            self._chargers_kw = (low_kw, high_kw)
        moved_kw = max(low_kw - self._chargers_kw[1], self._chargers_kw[0] - high_kw)
        if self._chargers_moved is None and moved_kw > self.noticeable_kw:
            self._chargers_moved = now

    def fault(self, now: float) -> str | None:
        if self._bad or self.reading is None:
            return f"{self.rules.name} {self._bad}"
        if now - self.reading.at > self.rules.max_age_s:
            return f"{self.rules.name} is silent"
        shown_up = (
            self._chargers_moved is not None and now - self._chargers_moved > self.rules.frozen_s
        )
        still = now - self.changed > FROZEN_ANYWAY_TIMES * self.rules.frozen_s
        # Nothing at all on a meter that leaves the chargers out is an ordinary night.
        if shown_up or (still and self.reading.value != 0):
            hint = _LEAVES_CHARGERS_OUT if shown_up else _IS_STEADY
            return f"{self.rules.name} is frozen at {self.reading.value:g} kW (if {hint})"
        return None
