"""The peak that a month will reach anyway: recent days, planned again under its prices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gateway.planning.demand_pricing import PeakEstimate
from optimizer.arrays import Floats
from optimizer.planner import ChargingProblem, PlanSession, solve
from optimizer.planner.tariff_terms import peak_charge
from optimizer.tariff import BillingPeriod, Tariff

# The fleet's part of the peak is this many times what hindsight needs, since the controller cannot
# see ahead. A judgement, made with the cases of docs/studies.md in view: less leaves vehicles short
# or forces a late rise, and more is billed for nothing.
_UNFORESEEN = 1.04


@dataclass(frozen=True)
class PeakReplay:
    """Estimates a period's peaks by planning some of its remaining days in hindsight.

    Each day is filled with the load and sessions of a past day that was like it.
    """

    tariff: Tariff
    period: BillingPeriod
    starts: Floats
    """Of each quarter hour."""
    base_load_kw: Floats
    sessions: Sequence[PlanSession]
    share: float
    """Of the remaining days. These have to earn that share of each demand charge."""
    floors_kw: Mapping[str, float]
    import_limit_kw: float
    export_limit_kw: float
    shortfall_cost_per_kwh: float
    days_of_sessions: int
    """How many past days the sessions come from."""
    discharge_kw: float
    """The rating of all the chargers."""

    def estimate(self) -> PeakEstimate:
        """Runs in a worker."""
        if not self.sessions:
            peaks_kw = self._peaks_kw(self.floors_kw)
            return PeakEstimate({name: kw - self.discharge_kw for name, kw in peaks_kw.items()}, 0)
        # The floors are scaled the other way first, or the allowance would grow day by day.
        floors_kw = self._fleets_part_times(self.floors_kw, 1 / _UNFORESEEN)
        peaks_kw = self._fleets_part_times(self._peaks_kw(floors_kw), _UNFORESEEN)
        return PeakEstimate(peaks_kw, self.days_of_sessions)

    def _fleets_part_times(self, peaks_kw: Mapping[str, float], factor: float) -> dict[str, float]:
        building_kw = float(self.base_load_kw.max())
        return {name: kw + (factor - 1) * max(0, kw - building_kw) for name, kw in peaks_kw.items()}

    def _peaks_kw(self, floors_kw: Mapping[str, float]) -> dict[str, float]:
        """Half-hour steps are fine enough for this, at a third of the time."""
        halves = self.base_load_kw[: len(self.base_load_kw) // 2 * 2].reshape(-1, 2)
        edges = self.starts[0] + 1800.0 * np.arange(len(halves) + 1)
        base_load_kw = halves.mean(axis=1)
        charges = [
            peak_charge(
                charge,
                self.period,
                edges,
                floor_kw=floors_kw[charge.name],
                likely_kw=float(halves.max()),
                weight=self.share,
                extra_kw=halves.max(axis=1) - base_load_kw,
            )
            for charge in self.tariff.demand_charges(self.period)
        ]
        peaks = [peak for peak in charges if peak]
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
