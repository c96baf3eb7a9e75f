"""The load that is not the chargers', from meters that may include them.

The chargers' readings are older than the meter's, so their part of it is known only within a
range, and so is the base load. Charging must allow for the highest that it can be. Five rules
give that bound, and the same rules with every sign turned give the lowest, for discharge.

1. The estimate lies between the reading less the most that the chargers may be drawing, and the
   reading less the least. What a charger that is offline or quiet may have added is not counted
   as its own.
2. Within that range it stays where it was, so that the loop does not chase its own setpoints. But a
   rise of the meter that no recent setpoint explains is added to it, as is any rise past the limit.
3. A value that has not changed may be frozen, and never lowers the estimate. Nor is it known when
   the first value after a restart was taken, so the chargers count at their least in that.
4. The bound rises with the estimate. A fall may be a vehicle that takes less, so the bound falls
   only to the highest estimate of the time in which chargers report, or to what the load would be
   if every vehicle had stopped. When a report is overdue, the estimate goes back to the bound.
5. A reading that is in question (see plausibility.py) never lowers the bound. If a rise that
   the chargers do not explain lifts the question, the estimate followed a lie, and starts afresh.

Where rule 3 or 5 leaves no headroom, `Metering` still gives the fallback, and a sound meter then
moves.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence

from gateway.state.charger_power import Behind, ChargerPowerBounds, charger_power
from gateway.state.connector import METER_LAG_S, OVERDUE_S, ConnectorState
from gateway.state.meter_response import ResponseCheck
from gateway.state.meters import Meter
from gateway.state.plausibility import PlausibilityCheck

Range = tuple[float, float]

# A judgement: the share of a jump that may be the chargers' own, and so be cut for nothing. It
# allows for the error of their meters.
_JUMP_ERROR = 0.05


class _UpperBound:
    """The rules above, in one direction."""

    def __init__(self, limit_kw: float, flicker_kw: float, unknown_kw: float) -> None:
        """`unknown_kw` is the bound until a reading has been believed."""
        self.estimate_kw = -math.inf
        self.bound_kw = unknown_kw
        self._limit_kw = limit_kw
        self._flicker_kw = flicker_kw
        self._unknown_kw = unknown_kw
        self._before: tuple[float, ChargerPowerBounds] | None = None
        self._proven = True
        self._highest: deque[tuple[float, float]] = deque()

    def take_over(self, old: "_UpperBound") -> None:
        self.estimate_kw, self.bound_kw = old.estimate_kw, old.bound_kw
        self._before, self._proven, self._highest = old._before, old._proven, old._highest

    def interrupt(self) -> None:
        """The meter is missing, so nothing is known of what the load does meanwhile."""
        self._before, self.bound_kw = None, self._unknown_kw

    def update(
        self,
        meter_kw: float,
        chargers: ChargerPowerBounds,
        unchanged: bool,
        proven: bool,
        outside_kw: float,
        now: float,
    ) -> None:
        """`outside_kw` is under the same limit, on meters that have no chargers behind them."""
        estimate_kw = meter_kw - chargers.low_kw  # rule 1
        if self._before is not None:
            carried_kw = self.bound_kw if chargers.overdue_charge_kw else self.estimate_kw  # rule 4
            past_limit = self.is_past_limit(meter_kw + outside_kw)
            rise_kw = self._rise_kw(meter_kw, chargers, past_limit, *self._before)
            mended = rise_kw > 0 and proven and not self._proven  # rule 5
            carried_kw = math.inf if mended else carried_kw + rise_kw
            unheard_kw = chargers.quiet_kw + chargers.overdue_discharge_kw
            lowest_kw = meter_kw - chargers.high_kw + unheard_kw
            estimate_kw = min(estimate_kw, max(carried_kw, lowest_kw))  # rule 2
        if unchanged:
            estimate_kw = max(estimate_kw, self.estimate_kw)  # rule 3
        highest_kw = self._highest_kw(estimate_kw, now)
        if proven:  # rules 4 and 5
            self.bound_kw = min(self.bound_kw, highest_kw, meter_kw - chargers.least_kw)
        self.estimate_kw, self.bound_kw = estimate_kw, max(estimate_kw, self.bound_kw)
        self._before, self._proven = (meter_kw, chargers), proven

    def is_past_limit(self, meter_kw: float) -> bool:
        return meter_kw > self._limit_kw + 2 * self._flicker_kw

    def _rise_kw(
        self,
        meter_kw: float,
        chargers: ChargerPowerBounds,
        past_limit: bool,
        before_kw: float,
        before: ChargerPowerBounds,
    ) -> float:
        rise_kw = meter_kw - before_kw
        if not past_limit:
            rise_kw -= chargers.rising_kw + max(0.0, chargers.low_kw - before.low_kw)
        return rise_kw if rise_kw > self._flicker_kw else 0.0

    def _highest_kw(self, kw: float, now: float) -> float:
        while self._highest and self._highest[-1][1] <= kw:
            self._highest.pop()
        self._highest.append((now, kw))
        while self._highest[0][0] < now - OVERDUE_S:
            self._highest.popleft()
        return self._highest[0][1]


class BaseLoadEstimator:
    """Estimates and bounds the load that is not the chargers', under one limit."""

    def __init__(self, meters: Sequence[Meter], limits_kw: Range, reach_kw: Range) -> None:
        """The meters are summed. `limits_kw` are on import and on export, and `reach_kw` is all
        that the chargers behind them could do."""
        self.meters = meters
        self._holders = [meter for meter in meters if meter.rules.includes_chargers]
        self.includes_chargers = bool(self._holders)
        self.kw: float | None = None
        """With whatever chargers that are offline draw through the meters."""
        self.range_kw: Range = (0.0, 0.0)
        """Discharge may count on the lower end, and charging must allow the upper."""
        self.metered_kw: float | None = None
        self.fault: str | None = None
        self.if_sound_kw: float | None = None
        """While rule 3 or 5 holds the bound up: what the load would be, were the meter right."""
        self.restarted = False
        """Chargers ran before this process did."""
        self.response = ResponseCheck(self._holders)
        self._reach_kw = reach_kw
        flicker_kw = max((meter.noticeable_kw / 2 for meter in meters), default=0.0)
        self._highest = _UpperBound(limits_kw[0], flicker_kw, unknown_kw=limits_kw[0])
        self._lowest = _UpperBound(limits_kw[1], flicker_kw, unknown_kw=0.0)
        self._plausibility = PlausibilityCheck(self._holders, limits_kw[0], -reach_kw[0])
        self._chargers = (-math.inf, ChargerPowerBounds())
        self._last_kw: float | None = None

    def take_over(self, old: "BaseLoadEstimator") -> None:
        """After a reload that left the meters as they were."""
        for meter, before in zip(self.meters, old.meters, strict=True):
            meter.take_over(before)
        self._highest.take_over(old._highest)
        self._lowest.take_over(old._lowest)
        self._plausibility.take_over(old._plausibility)
        self.response.take_over(old.response)
        self.kw, self.restarted, self._last_kw = old.kw, old.restarted, old._last_kw
        self._chargers = old._chargers

    def jump_kw(self, total_kw: float, connectors: Iterable[ConnectorState], now: float) -> float:
        """A rise past the limit since the last `update`, at which all the load was `total_kw`.

        Rule 2 will count it as base load, whatever the chargers were told. But rule 1 takes off
        what they have reported of it, so such a rise is left to `update`, and is no jump.
        """
        if self.kw is None or self.metered_kw is None or any(m.fault(now) for m in self.meters):
            return 0.0
        meter_kw = _sum_kw(self.meters)
        rise_kw = meter_kw - self.metered_kw
        if rise_kw <= 0 or not self._highest.is_past_limit(total_kw + rise_kw):
            return 0.0
        most_kw = meter_kw - (_reported_kw(connectors) if self._holders else 0.0)
        return rise_kw if most_kw - self.kw >= (1 - _JUMP_ERROR) * rise_kw else 0.0

    def update(self, behind: Behind, now: float) -> None:
        self.fault = next(filter(None, (meter.fault(now) for meter in self.meters)), None)
        outside_kw = _sum_kw([m for m in self.meters if not m.rules.includes_chargers])
        if self._holders:
            self._estimate(behind, outside_kw, now)
        else:
            self.kw, self.range_kw = outside_kw, (outside_kw, outside_kw)
        self.metered_kw = None if self.fault else _sum_kw(self.meters)
        if self.fault:
            self.kw = None

    def _estimate(self, behind: Behind, outside_kw: float, now: float) -> None:
        at = min((meter.reading.at for meter in self._holders if meter.reading), default=now)
        # A reading that grows old goes on holding the chargers as they were when it was taken.
        if at != self._chargers[0] or now - at <= METER_LAG_S:
            self._chargers = (at, charger_power(behind, at, now))
        chargers, meter_kw = self._chargers[1], _sum_kw(self._holders)
        if len(self._holders) == 1:  # with several, any one of them may have no charger behind it
            self._holders[0].watch(chargers.low_kw, chargers.high_kw, now)
        proven, self.if_sound_kw = False, None
        if self.fault:
            self._plausibility.interrupt(self.fault, any(m.reads_too_low for m in self._holders))
        else:
            self.fault, in_question = self._plausibility.judge(
                meter_kw, chargers, self._highest.bound_kw, behind, at, now
            )
            proven = not in_question
        if self.fault:
            self._highest.interrupt()
            self._lowest.interrupt()
            self.response.interrupt()
            return
        self.response.watch(meter_kw, chargers, now)
        unchanged = meter_kw == self._last_kw and self._holders[0].rules.frozen_s < math.inf
        self._last_kw = meter_kw
        self._highest.update(meter_kw, chargers, unchanged, proven, outside_kw, now)
        self._lowest.update(-meter_kw, chargers.mirrored(), unchanged, proven, -outside_kw, now)
        low_kw, high_kw = -self._lowest.bound_kw, self._highest.bound_kw
        if self.restarted and any(meter.may_have_been_frozen for meter in self._holders):
            low_kw = min(low_kw, meter_kw - self._reach_kw[1])  # rule 3
            high_kw = max(high_kw, meter_kw - self._reach_kw[0])
        self.kw = outside_kw + self._highest.estimate_kw + chargers.offline_low_kw
        if not proven or self._highest.estimate_kw > meter_kw - chargers.low_kw:
            self.if_sound_kw = outside_kw + meter_kw - chargers.low_kw
        self.range_kw = (outside_kw + low_kw, outside_kw + high_kw)


def _reported_kw(connectors: Iterable[ConnectorState]) -> float:
    """What those online last reported, unless they have been set lower since."""
    return sum(
        min(connector.reading.value, connector.setpoint_kw)
        for connector in connectors
        if connector.online and connector.session and connector.reading
    )


def _sum_kw(meters: Sequence[Meter]) -> float:
    return sum(meter.reading.value for meter in meters if meter.reading)
