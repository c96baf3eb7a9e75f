"""The peaks that a recent week would need, planned again under a month's prices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gateway.planning.demand_pricing import DemandPrice
from optimizer.arrays import Floats
from optimizer.planner import ChargingProblem, PlanSession, solve
from optimizer.planner.tariff_terms import peak_charge
from optimizer.tariff import BillingPeriod, Tariff


@dataclass(frozen=True)
class PeakReplay:
    """One week of a billing period, planned with its load and needs known.

    Each day is filled with the load and sessions of a past day that was like it.
    """

    tariff: Tariff
    period: BillingPeriod
    starts: Floats
    """Of each quarter hour."""
    base_load_kw: Floats
    sessions: Sequence[PlanSession]
    share: float
    """Of the period's days. These have to earn that share of each demand charge."""
    prices: Mapping[str, DemandPrice]
    """By demand charge."""
    import_limit_kw: float
    export_limit_kw: float
    shortfall_cost_per_kwh: float
    discharge_kw: float
    """The rating of all the chargers."""

    def estimate(self) -> dict[str, float]:
        """By demand charge. With no sessions, it is only what the building is sure to reach."""
        unknown_kw = 0.0 if self.sessions else self.discharge_kw
        return {name: kw - unknown_kw for name, kw in self._peaks_kw().items()}

    def _peaks_kw(self) -> dict[str, float]:
        """Half-hour steps are fine enough for this, at a third of the time."""
        halves = self.base_load_kw[: len(self.base_load_kw) // 2 * 2].reshape(-1, 2)
        edges = self.starts[0] + 1800.0 * np.arange(len(halves) + 1)
        base_load_kw = halves.mean(axis=1)
        charges = [
            peak_charge(
                charge,
                self.period,
                edges,
                floor_kw=self.prices[charge.name].floor_kw,
                likely_kw=float(halves.max()),
                extra_kw=halves.max(axis=1) - base_load_kw,
            )
            for charge in self.tariff.demand_charges(self.period)
        ]
        priced = [self.prices[peak.name].applied_to(peak) for peak in charges if peak]
        peaks = [
            peak._replace(tiers=[(kw, self.share * rate) for kw, rate in peak.tiers])
            for peak in priced
        ]
        plan = solve(
            ChargingProblem(
                edges,
                base_load_kw,
                *self.tariff.prices(edges[:-1], 1800),
                self.import_limit_kw,
                self.export_limit_kw,
                self.shortfall_cost_per_kwh,
                self.sessions,
                peaks,
            )
        )
        found = zip(peaks, plan.peaks_kw, strict=True)
        return {peak.name: kw for peak, kw in found} if plan.solved else {}
