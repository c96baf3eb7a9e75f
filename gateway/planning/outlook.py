"""What a kW of demand should cost a plan that sees one day of a month.

A higher peak serves every day that is left, so while they would use it, today has to earn only its
own share of the rate. But a peak cannot be taken back, so doubt counts against raising it.
"""

from collections.abc import Mapping
from typing import NamedTuple

from optimizer.tariff import BillingPeriod

_DOUBT = 0.15  # of an estimate from one day; it fades fast with more
_MOST_CAUTION = 8.0
_LEAST_ODDS = 0.7


class PeakOutlook(NamedTuple):
    floor_kw: float
    """Demand up to here will be billed anyway."""
    weight: float
    """The share of the demand rate that the plan pays above it."""


class Estimate(NamedTuple):
    anyway_kw: Mapping[str, float]
    """By demand charge, the peak that the month will reach anyway."""
    days_of_stays: int
    """The evidence behind it. With none, it is only what the building is sure to reach."""

    def outlook(self, name: str, floor_kw: float, days_left: float, in_force: bool) -> PeakOutlook:
        share = self._share(days_left)
        doubt = _DOUBT / self.days_of_stays**2 if self.days_of_stays else 0.0
        # A peak that is being set is certain. One that lies ahead may be overtaken by a later day.
        odds = 1.0 if in_force else max(_LEAST_ODDS, share)
        return PeakOutlook(
            max(floor_kw, (1 - doubt) * self.anyway_kw.get(name, 0.0)),
            odds * share * self.caution(days_left),
        )

    def caution(self, days_left: float) -> float:
        """Peaks and shortfalls both count this many times against energy prices and wear.

        So the plan raises a peak to get vehicles ready, and hardly for the sake of cheaper energy.
        That can wait until the estimate asks for it.
        """
        return min(_MOST_CAUTION, 1 / self._share(days_left))

    def _share(self, days_left: float) -> float:
        """Today is one more day of evidence on what the days to come will need."""
        return 1 / (1 + days_left / (1 + self.days_of_stays))


NO_ESTIMATE = Estimate({}, 0)


def days_left(period: BillingPeriod, now: float) -> float:
    """After the one that is being planned."""
    return max(0.0, (period.end - max(period.start, now)) / 86400 - 1)
