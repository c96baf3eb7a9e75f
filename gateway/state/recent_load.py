"""The base load of the last minutes: its level, and the spikes that came and went.

The plan sees only the level, so that a spike does not lift the peak target. The allocator keeps
room in each demand window for the spikes to come again, so that they do not lift the peak either.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats

# A judgement: much shorter, and a machine that starts and stops would count as a new level; much
# longer, and the plan would lag behind a real step.
_LEVEL_OVER_S = 300.0
_SPIKES_KEPT_S = 1800.0  # A judgement: whatever comes in each demand window is seen twice.
_SAMPLE_S = 1.0  # cycles that come faster than this share a sample


class Spike(NamedTuple):
    """A short time above the level, which has ended."""

    age_s: float
    seconds: float
    kw: float
    """The mean base load in it."""


class Spikes(NamedTuple):
    """Those of the last half hour. A flickering load has hundreds, of which few matter."""

    moment: float
    ended: Sequence[tuple[float, float, float]]
    """(Its end, seconds, kW)."""

    def above(self, level_kw: float) -> list[Spike]:
        return [Spike(self.moment - end, s, kw) for end, s, kw in self.ended if kw > level_kw]


class RecentLoad:
    """Follows the base load. Times are monotonic, and each value stands for the time before it."""

    def __init__(self) -> None:
        self.level_kw: float | None = None
        """The lower of its mean and its median: a spike lifts the one, and a pause the other."""
        self._last = 0.0
        self._samples: Floats = np.empty((0, 3))
        """Each row is time, seconds and kW."""
        self._above_s = self._above_kws = 0.0
        self._spikes: deque[tuple[float, float, float]] = deque()

    def note(self, moment: float, kw: float | None) -> None:
        seconds = moment - self._last
        if kw is None or self.level_kw is None or seconds >= _LEVEL_OVER_S:
            self.level_kw, self._last, self._above_s, self._above_kws = kw, moment, 0.0, 0.0
            self._samples = self._samples[:0]
        elif seconds >= _SAMPLE_S:
            self._last = moment
            self._follow_spike(moment, seconds, kw, kw > self.level_kw)
            first = self._samples[:, 0].searchsorted(moment - _LEVEL_OVER_S, "right")
            self._samples = np.concatenate([self._samples[first:], [(moment, seconds, kw)]])
            self.level_kw = self._level_kw()

    def spikes(self, moment: float) -> Spikes:
        while self._spikes and self._spikes[0][0] < moment - _SPIKES_KEPT_S:
            self._spikes.popleft()
        return Spikes(moment, tuple(self._spikes))

    def _follow_spike(self, moment: float, seconds: float, kw: float, above: bool) -> None:
        if above:
            self._above_s += seconds
            self._above_kws += seconds * kw
            return
        if 0 < self._above_s < _LEVEL_OVER_S / 2:  # a longer one has moved the median
            self._spikes.append((moment, self._above_s, self._above_kws / self._above_s))
        self._above_s = self._above_kws = 0.0

    def _level_kw(self) -> float:
        _, seconds, kw = self._samples.T
        order = np.argsort(kw)
        middle = np.searchsorted(np.cumsum(seconds[order]), seconds.sum() / 2)
        return float(min(kw[order[middle]], seconds @ kw / seconds.sum()))
