"""What a kW of demand should cost a plan that sees one day of a month.

A higher peak serves every day that is left, so while they would use it, today has to earn only its
own share of the rate. But a peak cannot be taken back, so doubt counts against raising it.
"""

from collections.abc import Mapping
from typing import NamedTuple

from optimizer.tariff import BillingPeriod

_DOUBT = 0.15  # of an estimate from one day; it fades fast with more
_MOST_PENALTY_FACTOR = 8.0
_LEAST_ODDS = 0.7


class DemandPrice(NamedTuple):
    floor_kw: float
    """Demand up to here will be billed anyway."""
    weight: float
    """The share of the demand rate that the plan pays above it."""


class PeakEstimate(NamedTuple):
    expected_peak_kw: Mapping[str, float]
    """By demand charge, the peak that the month will reach anyway."""
    days_of_sessions: int
    """The evidence behind it. With none, it is only what the building is sure to reach."""

    def demand_price(
        self, name: str, floor_kw: float, days_left: float, in_force: bool
    ) -> DemandPrice:
        share = self._share(days_left)
        doubt = _DOUBT / self.days_of_sessions**2 if self.days_of_sessions else 0.0
        # A peak that is being set is certain. One that lies ahead may be overtaken by a later day.
        odds = 1.0 if in_force else max(_LEAST_ODDS, share)
        return DemandPrice(
            max(floor_kw, (1 - doubt) * self.expected_peak_kw.get(name, 0.0)),
            odds * share * self.penalty_factor(days_left),
        )

    def penalty_factor(self, days_left: float) -> float:
        """Peaks and shortfalls both count this many times against energy prices and wear.

        So the plan raises a peak to get vehicles ready, and hardly for the sake of cheaper energy.
        That can wait until the estimate asks for it.
        """
        return min(_MOST_PENALTY_FACTOR, 1 / self._share(days_left))

    def _share(self, days_left: float) -> float:
        """Today is one more day of evidence on what the days to come will need."""
        return 1 / (1 + days_left / (1 + self.days_of_sessions))


NO_ESTIMATE = PeakEstimate({}, 0)


def days_left(period: BillingPeriod, now: float) -> float:
    """After the one that is being planned."""
    return max(0.0, (period.end - max(period.start, now)) / 86400 - 1)
