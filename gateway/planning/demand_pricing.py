"""What a kW of demand should cost a plan that sees one day of a month.

The rule: a kW costs its rate, times the odds that the rest of the month would not reach it anyway.

1. Demand is free up to the peak billed so far, and the ratchet's floor.
2. The odds come from the peaks that recent weeks would need under this month's prices. The weeks
   that are left are taken to be drawn from the same stock, so their ranks alone give the odds.
3. Above all of those weeks, the odds are the share of the evidence in all the days, past and left.
   So small a price would let a plan raise the peak for cheaper energy, which could as well wait for
   a day. So the whole price is divided by that share, and shortfalls are too: the `recurrence`.
   That share holds for a small excess, but one beyond the forecast's error seldom comes again. So
   where one peak can be traded for another, it costs up to twice as much.
4. A ratchet adds the rate of each later month whose own peak it would then exceed.
5. A kW of a yearly peak costs the rates of all the year's months. Up to what a usual month needs,
   each month that is left gains by it too, so this one bears only its share of that.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from optimizer.planner import PeakCharge
from optimizer.tariff import BillingPeriod, DemandCharge, Tariff
from optimizer.tariff.model import ANY_CHARGE, Peaks

# A judgement: about the recurrence of a site with a month's history. A first week's is far larger,
# and would starve a fleet that has merely grown.
_MOST_DEARER = 2.0


class Months(NamedTuple):
    """Rule 5. How many months pay for a rise of the peak now, and how many of those are left."""

    billed: int = 1
    left: int = 1

    @property
    def borne(self) -> float:
        """How many months' rates each month that is left bears."""
        return self.billed / self.left


class DemandPrice(NamedTuple):
    """What one plan pays for each kW of one demand charge."""

    floor_kw: float
    """Demand up to here will be billed anyway."""
    odds: Sequence[tuple[float, float]] = ()
    """(Up to what kW, the share of the rate that is paid), rising. Above them it is all of it.
    Only `dearer_above` gives a share of more than 1."""
    surcharges: Sequence[tuple[float, float]] = ()
    """(Above what kW, a further cost per kW)."""
    months: Months = Months()
    usual_kw: float = math.inf
    """Above it, a yearly peak costs its whole price."""

    @property
    def likely_kw(self) -> float:
        """The peak that the month will more likely reach than not."""
        return max([self.floor_kw, *(kw for kw, share in self.odds if share < 0.5)])

    def dearer_above(self, kw: float, recurrence: float) -> "DemandPrice":
        """Rule 3. With it, a small rise of one peak goes before a large rise of another."""
        return self._replace(
            odds=[*self.odds, (kw, 1.0), (math.inf, min(recurrence, _MOST_DEARER))]
        )

    def applied_to(self, peak: PeakCharge) -> PeakCharge:
        """`peak` has the tariff's own rates, above this floor."""
        tops_kw, rates = [peak.floor_kw], []
        for width_kw, rate in peak.tiers:
            tops_kw.append(tops_kw[-1] + width_kw)
            rates.append((tops_kw[-1], rate))
        breaks = {*tops_kw, *(kw for kw, _ in (*self.odds, *self.surcharges) if kw > peak.floor_kw)}
        if self.months.left > 1 and self.usual_kw > peak.floor_kw:
            breaks.add(self.usual_kw)
        edges_kw, tiers = sorted(breaks), []
        for low_kw, high_kw in pairwise(edges_kw):
            rate = next(rate for top_kw, rate in rates if high_kw <= top_kw)
            rate *= next((share for top_kw, share in self.odds if high_kw <= top_kw), 1.0)
            rate *= self.months.billed if low_kw >= self.usual_kw else self.months.borne
            rate += sum(more for above_kw, more in self.surcharges if low_kw >= above_kw)
            tiers.append((high_kw - low_kw, rate))
        return peak._replace(tiers=tiers)


def days_left(period: BillingPeriod, now: float) -> float:
    """The days of the period that remain after the one that is being planned."""
    return max(0.0, (period.end - max(period.start, now)) / 86400 - 1)


def recurrence(days_seen: int, days_left: float) -> float:
    """Rule 3. Today counts as one more day of evidence."""
    return 1 + days_left / (1 + days_seen)


def demand_price(
    floor_kw: float, weekly_peaks_kw: Sequence[float], days_left: float
) -> DemandPrice:
    """Rule 2. A level that `j` of `n` weeks passed is passed by none of `m` more with the odds
    n/(n+m) * (n-1)/(n-1+m) * ... * (n-j)/(n-j+m). Rule 3 takes out the first factor."""
    weeks_left, share, odds = days_left / 7, 1.0, []
    for passed, kw in enumerate(sorted(weekly_peaks_kw, reverse=True), 1):
        below = len(weekly_peaks_kw) - passed
        # A level that every week passed is sure to be passed again, if a whole week is left.
        share *= below / (below + weeks_left) if below else max(0.0, 1 - weeks_left)
        odds.append((kw, share))
    free_kw = max([floor_kw, *(kw for kw, share in odds if share == 0)])
    return DemandPrice(free_kw, [(kw, share) for kw, share in reversed(odds) if kw > free_kw])


def months_of(tariff: Tariff, charge: DemandCharge, period: BillingPeriod, peaks: Peaks) -> Months:
    if charge.ratchet is None or not charge.yearly:
        return Months()
    left = 12 - charge.ratchet.reach(period)
    return Months(left + tariff.months_caught_up(charge, period, peaks), left)


def ratchet_surcharges(
    tariff: Tariff, charge: DemandCharge, period: BillingPeriod, peaks: Peaks, usual_kw: float
) -> list[tuple[float, float]]:
    """Rule 4. A later month's own peak is that of a year before it, or else `usual_kw`."""
    surcharges, later, probe_kw = [], period, 1e9
    for _ in range(charge.ratchet.months_back if charge.ratchet and not charge.yearly else 0):
        later = tariff.billing_period(later.end)
        for same in (each for each in tariff.demand_charges(later) if each.name == charge.name):
            carried = tariff.ratchet_floor_kw(same, later, {period.label: {charge.name: probe_kw}})
            year_before = f"{int(later.label[:4]) - 1:04d}{later.label[4:]}"
            known = (
                *tariff.earlier_peaks.get(year_before, {}).items(),
                *peaks.get(year_before, {}).items(),
            )
            own_kw = max(
                (kw for name, kw in known if name in (charge.name, ANY_CHARGE)), default=usual_kw
            )
            billed_kw = max(own_kw, tariff.ratchet_floor_kw(same, later, peaks))
            if (share := carried / probe_kw) > 1e-3 and math.isfinite(billed_kw):
                surcharges.append((billed_kw / share, share * max(0.0, same.rate_at(billed_kw))))
    return surcharges
