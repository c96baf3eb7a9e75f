"""Whether a meter that is said to include the chargers shows their steps.

One that leaves them out gives plausible readings for as long as they draw less than the building.
The controller then takes its own charging for a fall of the base load, and hunts.

Only a sudden step that a setpoint ordered is a test. A slow move is none, since a sound meter stays
level while the chargers give way to the building.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from gateway.state.charger_power import ChargerPowerBounds
from gateway.state.meters import Meter

# A judgement: chance may hide one step or two, as the building's load moves too.
_STEPS_TO_DECIDE = 3
# A judgement: the share of a step that the chargers must report, and that a sound meter shows.
_MADE_SHARE = 0.75
# A judgement: a meter that stays within this share of a step has missed it.
_MISSED_SHARE = 0.4


@dataclass(slots=True)
class _Step:
    kw: float
    at: float
    before: ChargerPowerBounds
    moved_kw: float = 0.0
    """The furthest that the chargers have surely been from `before`."""


class ResponseCheck:
    """Counts the chargers' steps that the meters' sum has missed, less those that it has shown."""

    def __init__(self, meters: Sequence[Meter]) -> None:
        self.misses_chargers = False
        self._least_kw = max((meter.noticeable_kw for meter in meters), default=0.0)
        # The site file allows a slow meter this long to move.
        self._wait_s = max((meter.rules.frozen_s for meter in meters), default=math.inf)
        self._readings: deque[tuple[float, float]] = deque()
        self._before: ChargerPowerBounds | None = None
        self._step: _Step | None = None
        self._missed = 0

    def take_over(self, old: "ResponseCheck") -> None:
        self.misses_chargers, self._missed = old.misses_chargers, old._missed
        self._readings, self._before, self._step = old._readings, old._before, old._step

    def interrupt(self) -> None:
        """The meter is missing, so it may have moved unseen."""
        self._before = self._step = None

    def watch(self, meter_kw: float, chargers: ChargerPowerBounds, now: float) -> None:
        if self._wait_s == math.inf:
            return
        # Those from before the step count too, as a vehicle may have moved before it was told to.
        self._readings.append((now, meter_kw))
        while self._readings[0][0] < now - 2 * self._wait_s:
            self._readings.popleft()
        before, self._before = self._before, chargers
        if step := self._step:
            rise_kw = chargers.low_kw - step.before.high_kw
            step.moved_kw = max(step.moved_kw, rise_kw, step.before.low_kw - chargers.high_kw)
            if now - step.at >= self._wait_s:
                self._judge(step)
                self._step = None
        elif before:
            raised_kw = max(0.0, chargers.rising_kw - before.rising_kw)
            lowered_kw = max(0.0, chargers.falling_kw - before.falling_kw)
            if (kw := abs(raised_kw - lowered_kw)) > self._least_kw:
                self._step = _Step(kw, now, before)

    def _judge(self, step: _Step) -> None:
        if step.moved_kw < _MADE_SHARE * step.kw:
            return
        readings_kw = [kw for _, kw in self._readings]
        shown_kw = max(readings_kw) - min(readings_kw)
        if shown_kw < _MISSED_SHARE * step.kw:
            self._missed = min(self._missed + 1, _STEPS_TO_DECIDE)
        elif shown_kw >= _MADE_SHARE * step.kw:
            self._missed = max(self._missed - 1, 0)
        if self._missed in (0, _STEPS_TO_DECIDE):
            self.misses_chargers = bool(self._missed)
