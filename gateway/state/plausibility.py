"""Whether a meter that includes the chargers can be right, by what they report themselves.

It cannot read less than the chargers draw, plus the least that the rest of the site can: its
lowest load less its solar rating. A reading below that is in question, as a vehicle may have
stopped since its charger last reported. It is ruled out

1. at once, if no discharge could explain it, or if the meter fell further than the chargers could;
2. or else when the chargers have reported again, and still contradict it.

Where no solar is known, so is a collapse to a fiftieth while chargers run or start. A reading of
next to nothing is always in question: that is what a dead meter and a wrong unit give, and no
charger may be running to show it up.

Any value is possible once the chargers have stopped. So a meter that was ruled out stays missing
until it reads more than it was caught at. One with no solar rating also returns if it is seen to
follow the chargers, which shows that it works and that there is solar behind it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gateway.state.charger_power import Behind, ChargerPowerBounds
from gateway.state.connector import OVERDUE_S, ConnectorState
from gateway.state.meters import Meter, likely_cause, slack_kw

NOTHING_SHARE = 0.005  # of the limit: five times what watts read as kilowatts can come to
_COLLAPSE_SHARE = 0.02  # twice what a scale that is wrong by a hundred gives
# A judgement: the share of the chargers' move by which the building may drift meanwhile.
_FOLLOWS_WITHIN = 0.25


class PlausibilityResult(NamedTuple):
    """Why a reading is ruled out, if it is, and whether it is in question."""

    fault: str | None
    in_question: bool


class _Sample(NamedTuple):
    kw: float
    chargers: ChargerPowerBounds
    at: float


class _Caught(NamedTuple):
    kw: float
    """The highest reading that the chargers have contradicted."""
    fault: str
    since: _Sample | None = None
    """A recent reading, to see whether it follows them."""


class PlausibilityCheck:
    """Judges a meter's readings against the chargers' reports and the site file."""

    def __init__(self, meters: Sequence[Meter], limit_kw: float, giving_kw: float) -> None:
        """The meters are summed, as any one of them may hold all of the chargers. `giving_kw` is
        the most that those can discharge."""
        rules = [meter.rules for meter in meters]
        self._floor_kw = sum(one.floor_kw for one in rules if one.floor_kw is not None)
        self._can_lie = all(one.floor_kw is not None for one in rules)
        self._is_rated = all(one.is_rated for one in rules)
        self._has_solar = any(one.has_solar for one in rules)
        self._error = max((one.error for one in rules), default=0.0)
        self._names = " with ".join(one.name for one in rules)
        self._giving_kw = giving_kw
        self._nothing_kw = NOTHING_SHARE * limit_kw
        self._slack_kw = slack_kw(limit_kw)
        self._flicker_kw = max((meter.noticeable_kw for meter in meters), default=0.0)
        self._before: _Sample | None = None
        self._contradicted: _Sample | None = None
        """The first of the readings that the chargers contradict."""
        self._caught: _Caught | None = None
        self._found_solar = False

    def take_over(self, old: "PlausibilityCheck") -> None:
        self._before, self._contradicted, self._caught = old._before, old._contradicted, old._caught
        if old._found_solar:
            self._allow_solar()

    def interrupt(self, fault: str, too_low: bool) -> None:
        """It is missing. If it read `too_low`, it is caught."""
        self._before = self._contradicted = None
        if too_low or self._caught:
            self._caught = self._caught._replace(since=None) if self._caught else _Caught(0, fault)

    def judge(
        self,
        kw: float,
        chargers: ChargerPowerBounds,
        highest_load_kw: float,
        behind: Behind,
        at: float,
        now: float,
    ) -> PlausibilityResult:
        """`kw` was read at `at`. `highest_load_kw` bounds the base load in the reading before."""
        if not self._can_lie:
            return PlausibilityResult(None, in_question=False)
        sample = _Sample(kw, chargers, at)
        before, self._before = self._before, sample
        drawn_kw = chargers.low_kw
        if self._is_below(kw, drawn_kw):  # it is seldom worth a closer look
            drawn_kw = self._vouched_kw(behind, at, now)
        contradicted = self._is_below(kw, drawn_kw)
        if self._caught:
            self._caught = self._review(self._caught, sample, contradicted)
            contradicted = self._is_below(kw, drawn_kw)
        self._contradicted = (self._contradicted or sample) if contradicted else None
        is_nothing = abs(kw) <= self._nothing_kw
        if not self._caught and (why := self._rule_out(sample, before, drawn_kw, highest_load_kw)):
            self._catch(sample, why)
        first = self._contradicted
        # A value that stands still may only be slow, and has `frozen_seconds`.
        waited = first and at - first.at >= OVERDUE_S and (is_nothing or kw != first.kw)
        if first and waited and not self._caught:
            drawn_kw = self._vouched_kw(behind, at, now, first.at)
            if self._is_below(kw, drawn_kw):
                self._catch(sample, self._against(drawn_kw))
        return PlausibilityResult(
            self._caught.fault if self._caught else None, contradicted or is_nothing
        )

    def _rule_out(
        self, sample: _Sample, before: _Sample | None, drawn_kw: float, highest_load_kw: float
    ) -> str | None:
        """Why this one reading cannot be right, if it cannot."""
        kw, chargers, _ = sample
        if self._is_below(kw, -(1 + 2 * self._error) * self._giving_kw):
            return "less than the site file allows"
        if before is None:
            return None
        fall_kw = before.kw - kw - max(0.0, before.chargers.high_kw - chargers.least_kw)
        if fall_kw <= self._flicker_kw:  # a vehicle may have stopped just as the building dipped
            return None
        # Any earlier fall that the chargers have not yet spoken for may have been theirs.
        drawn_kw = min(drawn_kw, max(chargers.least_kw, before.kw - highest_load_kw))
        if self._is_below(kw, drawn_kw):
            return self._against(drawn_kw)
        running = chargers.low_kw + chargers.rising_kw > self._slack_kw and chargers.least_kw == 0
        if running and not self._has_solar and abs(kw) <= _COLLAPSE_SHARE * fall_kw:
            return f"after {before.kw:.0f} kW a moment ago"
        return None

    def _review(self, caught: _Caught, sample: _Sample, contradicted: bool) -> _Caught | None:
        if not contradicted and sample.kw > caught.kw + self._nothing_kw:
            return None
        since = caught.since
        if since and contradicted and not self._is_rated and self._follows(since, sample):
            self._allow_solar()
            return None
        if since is None or sample.at - since.at > 2 * OVERDUE_S:
            since = sample
        return _Caught(
            max(caught.kw, sample.kw) if contradicted else caught.kw, caught.fault, since
        )

    def _follows(self, then: _Sample, now: _Sample) -> bool:
        """It has moved as far as the chargers have, and they have surely moved."""
        least_kw = now.chargers.low_kw - then.chargers.high_kw
        most_kw = now.chargers.high_kw - then.chargers.low_kw
        moved_kw = max(least_kw, -most_kw)
        error_kw = _FOLLOWS_WITHIN * moved_kw
        is_plain = moved_kw > 2 * self._slack_kw and most_kw - least_kw < moved_kw
        return is_plain and least_kw - error_kw <= now.kw - then.kw <= most_kw + error_kw

    def _allow_solar(self) -> None:
        self._floor_kw, self._has_solar, self._found_solar = -math.inf, True, True

    def _is_below(self, kw: float, drawn_kw: float) -> bool:
        return kw < drawn_kw + self._floor_kw - self._error * abs(self._floor_kw) - self._slack_kw

    def _against(self, drawn_kw: float) -> str:
        if drawn_kw <= self._slack_kw:
            return "which cannot be"
        return f"while the chargers behind it draw {drawn_kw:.0f} kW or more"

    def _catch(self, sample: _Sample, why: str) -> None:
        kw = sample.kw
        cause = likely_cause(kw, self._floor_kw, self._slack_kw)
        if sample.chargers.low_kw > kw > self._slack_kw:
            cause += "; if they are not behind it, set includes_chargers = false"
        value = f"{kw:.3g} kW" if kw else "nothing"
        self._caught = _Caught(
            max(kw, 0.0), f"{self._names} reads {value}, {why} ({cause})", sample
        )

    def _vouched_kw(self, behind: Behind, at: float, now: float, since: float = -math.inf) -> float:
        """The least that it can show of the chargers, by their reports since `since`."""
        powers_kw = [weight * _least_kw(connector, at, now, since) for connector, weight in behind]
        return sum(kw - self._error * abs(kw) for kw in powers_kw)


def _least_kw(connector: ConnectorState, at: float, now: float, since: float) -> float:
    kw = (connector.drawing(at, now) if connector.is_known(now) else connector.bounds(now))[0]
    # A DC charger may meter on either side of its losses, whatever the site file says.
    efficiency = connector.spec.efficiency if connector.spec.group.current == "dc" else 1.0
    if kw <= 0:
        return kw / efficiency
    if connector.overdue(at) or (since > -math.inf and not connector.reported_twice_since(since)):
        return 0.0
    # More than its setpoint is not taken on its word: its own meter may be the one that is wrong.
    return min(kw, max(connector.setpoint_kw, 0.0)) * efficiency
