"""Whether a meter that includes the chargers can be right, by what they report themselves.

It cannot read less than the chargers draw, plus the least that the rest of the site can: its
lowest load less its solar rating. A reading below that is in question, as a vehicle may have
stopped since its charger last reported. It is ruled out

- at once, if the meter fell further than the chargers could have;
- or else when the chargers have reported again, and still contradict it.

It then stays missing until it reads more than it was caught at, since any value is possible once
the chargers have stopped. A reading of next to nothing is always in question: that is what a dead
meter and a wrong unit give, and no charger may be running to show it up.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gateway.control.charger_power import Behind, ChargerPower
from gateway.control.meters import Meter, likely_cause, slack_kw
from gateway.control.outlet import OVERDUE_S, OutletState

NOTHING_SHARE = 0.005  # of the limit: five times what watts read as kilowatts can come to


class Verdict(NamedTuple):
    fault: str | None
    in_question: bool


class Plausibility:
    def __init__(self, meters: Sequence[Meter], limit_kw: float) -> None:
        """The meters are summed, as any one of them may hold all of the chargers."""
        floors_kw = [meter.rules.floor_kw for meter in meters]
        self._floor_kw = sum(kw for kw in floors_kw if kw is not None)
        self._can_lie = None not in floors_kw
        self._error = max((meter.rules.error for meter in meters), default=0.0)
        self._names = " with ".join(meter.rules.name for meter in meters)
        self._nothing_kw = NOTHING_SHARE * limit_kw
        self._slack_kw = slack_kw(limit_kw)
        self._before: tuple[float, ChargerPower] | None = None
        self._contradicted: tuple[float, float] | None = None
        """Since when, and the reading then."""
        self._caught: tuple[float, str] | None = None

    def take_over(self, old: "Plausibility") -> None:
        self._before, self._contradicted, self._caught = old._before, old._contradicted, old._caught

    def interrupt(self, fault: str, too_low: bool) -> None:
        """It is missing. If it read `too_low`, it must also agree with the chargers to return."""
        self._before = self._contradicted = None
        if too_low and not self._caught:
            self._caught = (-math.inf, fault)

    def judge(
        self,
        kw: float,
        chargers: ChargerPower,
        highest_load_kw: float,
        behind: Behind,
        at: float,
        now: float,
    ) -> Verdict:
        """`kw` was read at `at`. `highest_load_kw` bounds the other load in the reading before."""
        if not self._can_lie:
            return Verdict(None, in_question=False)
        before, self._before = self._before, (kw, chargers)
        is_nothing = abs(kw) <= self._nothing_kw
        drawn_kw = chargers.low_kw
        if self._is_below(kw, drawn_kw):
            drawn_kw = _vouched_kw(behind, at, now)
        contradicted = self._is_below(kw, drawn_kw)
        if self._caught and (contradicted or kw <= self._caught[0] + self._nothing_kw):
            caught_kw, fault = self._caught
            self._caught = (max(caught_kw, kw) if contradicted else caught_kw, fault)
            return Verdict(fault, in_question=True)
        self._caught = None
        if not contradicted:
            self._contradicted = None
            return Verdict(None, in_question=is_nothing)
        since, first_kw = self._contradicted = self._contradicted or (at, kw)
        could_fall_kw = max(0.0, before[1].high_kw - chargers.least_kw) if before else 0.0
        if before and before[0] - kw > could_fall_kw + self._slack_kw:
            # Any earlier fall that the chargers have not yet spoken for may have been theirs.
            drawn_kw = min(drawn_kw, max(chargers.least_kw, before[0] - highest_load_kw))
        elif at - since >= OVERDUE_S and (is_nothing or kw != first_kw):
            # Another value that stands still may only be slow, and has `frozen_seconds`.
            drawn_kw = _vouched_kw(behind, at, now, since)
        else:
            return Verdict(None, in_question=True)
        if self._is_below(kw, drawn_kw):
            self._caught = (max(kw, 0.0), self._describe(kw, drawn_kw))
        return Verdict(self._caught[1] if self._caught else None, in_question=True)

    def _is_below(self, kw: float, drawn_kw: float) -> bool:
        return kw < drawn_kw - self._error * abs(drawn_kw) + self._floor_kw - self._slack_kw

    def _describe(self, kw: float, drawn_kw: float) -> str:
        charging = drawn_kw > self._slack_kw
        value = f"{kw:.3g} kW" if kw else "nothing"
        why = f"while the chargers alone draw {drawn_kw:.0f} kW" if charging else "which cannot be"
        cause = likely_cause(kw, self._floor_kw, self._slack_kw)
        if charging and kw > -self._slack_kw:
            cause += "; if they are not behind it, set includes_chargers = false"
        return f"{self._names} reads {value}, {why} ({cause})"


def _vouched_kw(behind: Behind, at: float, now: float, since: float = -math.inf) -> float:
    """The least that the chargers draw. Charging counts only if reported twice since `since`."""
    return sum(weight * _least_kw(outlet, at, now, since) for outlet, weight in behind)


def _least_kw(outlet: OutletState, at: float, now: float, since: float) -> float:
    kw = (outlet.drawing(at, now) if outlet.online else outlet.bounds(now))[0]
    # A DC charger may meter on either side of its losses, whatever the site file says.
    efficiency = outlet.spec.efficiency if outlet.spec.group.current == "dc" else 1.0
    if kw <= 0:
        return kw / efficiency
    if outlet.overdue(at) or (since > -math.inf and not outlet.reported_twice_since(since)):
        return 0.0
    # More than its order is not taken on its word: its own meter may be the one that is wrong.
    return min(kw, max(outlet.ordered_kw, 0.0)) * efficiency
