"""A distribution given by weighted samples, of which some are only lower bounds."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from typing import NamedTuple

# The odds of each band of a distribution, from its low end. A judgement: they are fine where an
# early departure is rare and dear, and few, since each is a row of the planner's LP.
BAND_ODDS = (0.02, 0.04, 0.08, 0.16, 0.4, 0.3)
BAND_MIDDLES = tuple(sum(BAND_ODDS[:band]) + odds / 2 for band, odds in enumerate(BAND_ODDS))
# The band whose middle is the tenth percentile. A vehicle is to be ready by then if there is room.
# A judgement: it is seldom gone before that, and one freak stay does not set it.
EARLY_BAND = 2
_SUMMARY_POINTS = 25  # A judgement: enough to keep a tail of one in fifty.


class Sample(NamedTuple):
    """One observation."""

    value: float
    at_least: bool = False
    """The true value is more than this."""
    weight: float = 1.0


class Distribution:
    """The Kaplan-Meier estimate: a lower bound hands its weight to the samples above it."""

    __slots__ = ("_below", "values")

    def __init__(self, samples: Iterable[Sample]) -> None:
        """It needs at least one sample."""
        rising = sorted(samples)
        left_weight, left_odds = sum(sample.weight for sample in rising), 1.0
        self.values: list[float] = []
        self._below = [0.0]
        for value, at_least, weight in rising[:-1]:
            if not at_least:
                left_odds *= 1 - weight / left_weight
                self.values.append(value)
                self._below.append(1 - left_odds)
            left_weight -= weight
        self.values.append(rising[-1].value)
        self._below.append(1.0)

    def quantiles(self, levels: Sequence[float], above: float = -float("inf")) -> list[float]:
        """Given that the value is over `above`. Empty if no sample is."""
        first = bisect_right(self.values, above)
        if first == len(self.values):
            return []
        return [self._quantile_from(first, level) for level in levels]

    def quantile(self, level: float, above: float) -> float | None:
        """One of `quantiles`."""
        first = bisect_right(self.values, above)
        return self._quantile_from(first, level) if first < len(self.values) else None

    def _quantile_from(self, first: int, level: float) -> float:
        passed = self._below[first]
        odds = passed + level * (1 - passed)
        return self.values[bisect_left(self._below, odds, first + 1, len(self.values)) - 1]

    def spread(self) -> float:
        """From the tenth percentile to the ninetieth."""
        low, high = self.quantiles((0.1, 0.9))
        return high - low

    def summary(self, weight: float = 1.0) -> list[Sample]:
        """Samples of that weight in all, to stand behind some that are more to the point."""
        levels = [(point + 0.5) / _SUMMARY_POINTS for point in range(_SUMMARY_POINTS)]
        return [Sample(value, False, weight / _SUMMARY_POINTS) for value in self.quantiles(levels)]
