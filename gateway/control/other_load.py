"""The load that is not the chargers', from meters that may include them.

The chargers' readings are older than the meter's, so their part of it is known only within a
range. Four rules follow from that:

1. The estimate stays where it is while the range explains the meter, and moves no further than it
   must. That keeps the loop from chasing its own orders.
2. A charger that has gone quiet counts at its worst. One that never reports does so only against
   discharge: against charging, its own order would be taken off its room.
3. A change gives more room only once the chargers have had time to report, as it may be theirs.
4. A value that has not changed may be frozen, and never gives more room.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from gateway.control.ledger import MEMORY_S
from gateway.control.meters import Meter
from gateway.control.outlet import METER_LAG_S, OVERDUE_S

Range = tuple[float, float]


class Fleet(NamedTuple):
    """The chargers behind a meter that are online."""

    low_kw: float = 0.0
    high_kw: float = 0.0
    """What they may have been drawing when it was read."""
    charging_kw: float = 0.0
    """How far below `low_kw` they would be if every vehicle had just stopped charging."""
    unheard_kw: float = 0.0
    """The part of the range that comes from chargers that have gone quiet."""
    unmetered_kw: float = 0.0
    """The part from those that have never reported."""
    moving_kw: float = 0.0
    """The part from those that may still be following a new order."""
    ordered_kw: float = 0.0


class OtherLoad:
    def __init__(self, meters: Sequence[Meter], reach_kw: Range) -> None:
        """The meters are summed. `reach_kw` is all that the chargers behind them could do."""
        self.meters = meters
        self._holders = [meter for meter in meters if meter.rules.includes_chargers]
        self.includes_chargers = bool(self._holders)
        self.kw: float | None = None
        self.range_kw: Range = (0.0, 0.0)
        """About `kw`. Discharge may count on the lower end, and charging must allow the upper."""
        self.metered_kw: float | None = None
        self.fault: str | None = None
        self.restarted = False
        """Chargers ran before this process did, so a first value may be from any time of theirs."""
        self._reach_kw = reach_kw
        self._fleet_then = (-math.inf, Fleet())
        self._estimate_kw: Range | None = None
        self._total_kw: float | None = None
        self._doubt_kw = self._kept_kw = self._was_moving_kw = 0.0
        self._most_kw = -math.inf
        self._lowest, self._lowest_negated = _Lowest(OVERDUE_S), _Lowest(OVERDUE_S)
        self._lowest_ordered = _Lowest(MEMORY_S)

    def taken_at(self, now: float) -> float:
        """When the reading that holds the chargers was taken."""
        return min((m.reading.at for m in self._holders if m.reading), default=now)

    def doubt(self, by_kw: float, kept_kw: float) -> None:
        """A charger was out of touch. What it did meanwhile may have passed for other load.

        `kept_kw` was kept free for it while it was offline, and stays so until the value changes.
        """
        self._doubt_kw += by_kw
        self._kept_kw += kept_kw

    def take_over(self, old: "OtherLoad") -> None:
        self.kw, self._estimate_kw = old.kw, old._estimate_kw

    def update(self, fleet: Fleet, now: float) -> None:
        doubt_kw, self._doubt_kw = self._doubt_kw, 0.0
        if len(self._holders) == 1:  # with several, any one of them may have no charger behind it
            self._holders[0].watch(fleet.low_kw, fleet.high_kw, now)
        # A reading that grows old goes on holding the chargers as they were when it was taken.
        at = self.taken_at(now)
        if doubt_kw or at != self._fleet_then[0] or now - at <= METER_LAG_S:
            self._fleet_then = (at, fleet)
        self.fault = next(filter(None, (meter.fault(now) for meter in self.meters)), None)
        if self.fault:
            self.kw = self.metered_kw = None
            return
        total_kw = sum(meter.reading.value for meter in self.meters if meter.reading)
        if self.includes_chargers:
            self._estimate_kw = self._estimate(total_kw, fleet.ordered_kw, doubt_kw, now)
            self.kw = self._estimate_kw[1]
            self.range_kw = self._even_if_frozen(self._sure(self._estimate_kw, now), total_kw)
        else:
            self.kw, self.range_kw = total_kw, (total_kw, total_kw)
        self.metered_kw = self._total_kw = total_kw

    def _estimate(self, total_kw: float, ordered_kw: float, doubt_kw: float, now: float) -> Range:
        then, meter, before = self._fleet_then[1], self._holders[0], self._estimate_kw
        ordered_kw = then.low_kw if self.kw is None else ordered_kw
        raised_kw = ordered_kw - self._lowest_ordered.including(ordered_kw, now)
        # A raise that the charger's own meter has shown cannot explain a second rise.
        raised_kw = min(raised_kw, max(then.moving_kw, self._was_moving_kw))
        self._was_moving_kw = then.moving_kw
        low_kw, high_kw = bounds_kw = (total_kw - then.high_kw, total_kw - then.low_kw)
        if before is None:
            return bounds_kw
        if self.kw is not None:
            jump_kw = meter.jump_kw(self.metered_kw, total_kw, raised_kw)
            low_kw = _within(before[0] - doubt_kw, bounds_kw)
            high_kw = _within(before[1] + jump_kw + doubt_kw, bounds_kw)
            low_kw = min(low_kw, bounds_kw[1] - then.unheard_kw - then.unmetered_kw)
            high_kw = max(high_kw, bounds_kw[0] + then.unheard_kw)
        if self._may_be_frozen(total_kw):
            return min(low_kw, before[0]) if doubt_kw else before[0], max(high_kw, before[1])
        return low_kw, high_kw

    def _sure(self, estimate_kw: Range, now: float) -> Range:
        """A rise may be a discharge that has stopped, and a fall a vehicle that takes less."""
        low_kw, high_kw = estimate_kw
        highest_kw = -self._lowest_negated.including(-high_kw, now)
        if_all_stopped_kw = high_kw + self._fleet_then[1].charging_kw
        self._most_kw = max(high_kw, min(self._most_kw, highest_kw, if_all_stopped_kw))
        return self._lowest.including(low_kw, now), self._most_kw

    def _even_if_frozen(self, range_kw: Range, total_kw: float) -> Range:
        if not self._may_be_frozen(total_kw):
            self._kept_kw = 0.0
        if self.restarted and any(meter.may_have_been_frozen for meter in self._holders):
            return total_kw - self._reach_kw[1], total_kw - self._reach_kw[0]
        return range_kw[0] - self._kept_kw, range_kw[1] + self._kept_kw

    def _may_be_frozen(self, total_kw: float) -> bool:
        return total_kw == self._total_kw and self._holders[0].rules.frozen_s < math.inf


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


def _within(kw: float, bounds_kw: Range) -> float:
    return min(max(kw, bounds_kw[0]), bounds_kw[1])
