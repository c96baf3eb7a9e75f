"""What a kW of demand should cost a plan that sees one day of a month.

A demand charge bills the month's one highest window. A plan that paid the full rate for today's
peak would starve the fleet on the first of the month, to avoid a peak that comes anyway. One that
paid nothing would set a needless peak. So:

1. Demand is free up to a floor: the peak billed so far, the ratchet's floor or the peak estimate,
   whichever is highest.
2. A peak cannot be taken back, so an estimate that rests on few days is discounted.
3. Above the floor, today bears only its share of the rate, since a higher peak serves the days that
   are left too. The share grows as the month runs out. It also grows with the days behind the
   estimate: the more of them fitted under it, the less likely that later days need more.
4. So small a share would let a plan raise the peak just to buy cheaper energy. So peaks and
   shortfalls are both multiplied by a penalty factor, which undoes the share as far as its cap
   allows. A peak is then raised to get vehicles ready, and hardly for the price of energy.
5. A charge whose windows have not begun is discounted, since a later day may overtake its peak.
"""

from collections.abc import Mapping
from typing import NamedTuple

from optimizer.tariff import BillingPeriod

# A judgement, all three, made with the cases of docs/studies.md in view.
# Rule 2: the discount on an estimate from one day. Less lets one busy day set the month's peak, and
# more holds the fleet under a peak that it will reach anyway.
_DOUBT = 0.15
# Rule 4: lower lets cheap energy buy a peak, and higher makes prices and wear count for nothing.
_MOST_PENALTY_FACTOR = 8.0
# Rule 5: much lower, and the plan would put its load off into windows that are billed after all.
_LEAST_ODDS = 0.7


class DemandPrice(NamedTuple):
    """What one plan pays for a higher peak: nothing up to a floor, and part of the rate above."""

    floor_kw: float
    """Demand up to here will be billed anyway."""
    weight: float
    """The share of the demand rate that the plan pays above it."""


class PeakEstimate(NamedTuple):
    """The peaks that a billing period will reach anyway, and how much history says so."""

    expected_peak_kw: Mapping[str, float]
    """By demand charge, the peak that the month will reach anyway."""
    days_of_sessions: int
    """The evidence behind it. With none, it is only what the building is sure to reach."""

    def demand_price(
        self, name: str, floor_kw: float, days_left: float, in_force: bool
    ) -> DemandPrice:
        """`floor_kw` is billed already. `in_force` says that one of its windows is running now."""
        share = self._share(days_left)
        doubt = _DOUBT / self.days_of_sessions**2 if self.days_of_sessions else 0.0  # rule 2
        odds = 1.0 if in_force else max(_LEAST_ODDS, share)  # rule 5
        return DemandPrice(
            max(floor_kw, (1 - doubt) * self.expected_peak_kw.get(name, 0.0)),
            odds * share * self.penalty_factor(days_left),
        )

    def penalty_factor(self, days_left: float) -> float:
        """Rule 4: how many times peaks and shortfalls count against energy prices and wear."""
        return min(_MOST_PENALTY_FACTOR, 1 / self._share(days_left))

    def _share(self, days_left: float) -> float:
        """Rule 3. Today counts as one more day of evidence on what later days will need."""
        return 1 / (1 + days_left / (1 + self.days_of_sessions))


NO_ESTIMATE = PeakEstimate({}, 0)


def days_left(period: BillingPeriod, now: float) -> float:
    """The days of the period that remain after the one that is being planned."""
    return max(0.0, (period.end - max(period.start, now)) / 86400 - 1)
