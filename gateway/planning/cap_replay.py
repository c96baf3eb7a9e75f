"""The peaks that recent weeks would have been worth to a controller that cannot see ahead.

`PeakReplay` knows who will arrive and what each needs, so where departures are not stated it makes
do with less than any live controller could. This plays the same weeks as they really went, under
many caps, by two rules that need no foresight.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats
from optimizer.durations import DAY_S, QUARTER_S
from optimizer.planner import ChargingProblem, PlanSession
from optimizer.planner.cap_rules import Rule, replay_under_caps, shared_evenly, shared_in_turn
from optimizer.planner.session_steps import SessionSteps
from optimizer.tariff import BillingPeriod, DemandCharge, Tariff

# Each round tries this many caps for each demand charge, and the next a range a quarter as wide.
# Three come within 0.5% of the first range.
_CAPS_A_ROUND, _ROUNDS, _NARROWS_TO = 17, 3, 0.25


class PastWeek(NamedTuple):
    """Past days laid over a week of a billing period."""

    starts: Floats
    """Of each quarter hour. A further day lets the last sessions finish."""
    base_load_kw: Floats
    sessions: Sequence[PlanSession]
    """With their true departures, and `ready_by` as it would have been forecast."""


@dataclass(frozen=True)
class CapReplay:
    """Finds the cap of each demand charge that costs least in demand and shortfalls."""

    tariff: Tariff
    period: BillingPeriod
    weeks: Sequence[PastWeek]
    """All have the same starts."""
    floors_kw: Mapping[str, float]
    """By demand charge, what is billed already."""
    days_left: float
    import_limit_kw: float
    shortfall_cost_per_kwh: float
    told_apart: bool = True
    """Whether ids or statements say who will leave first. If not, serving them in turn could only
    beat even shares by the luck of these weeks."""
    months_borne: Mapping[str, float] = field(default_factory=dict)
    """By demand charge: see `Months`."""

    def estimate(self) -> dict[str, float]:
        """By demand charge. Discharge is not replayed, so all that it might give is taken off."""
        edges = np.r_[self.weeks[0].starts, self.weeks[0].starts[-1] + QUARTER_S]
        given = (*self.tariff.prices(edges[:-1], QUARTER_S), self.import_limit_kw, 0.0)
        weeks = [
            SessionSteps(ChargingProblem(edges, kw, *given, self.shortfall_cost_per_kwh, sessions))
            for _, kw, sessions in self.weeks
        ]
        rules = (shared_evenly, shared_in_turn) if self.told_apart else (shared_evenly,)
        found = (self._cheapest(weeks, rule) for rule in rules)
        _, caps_kw = min(found, key=lambda each: each[0])
        discharge_kw = max(cells.by_step(cells["max_discharge_kw"]).max() for cells in weeks)
        names = (charge.name for charge in self.tariff.demand_charges(self.period))
        return dict(zip(names, (caps_kw - discharge_kw).tolist(), strict=True))

    def _cheapest(self, weeks: Sequence[SessionSteps], rule: Rule) -> tuple[float, Floats]:
        """Each cap is varied with the others held where the round before left them."""
        count = len(self.tariff.demand_charges(self.period))
        rated_kw = (c.problem.base_load_kw + c.by_step(c["max_kw"]) for c in weeks)
        width_kw = min(self.import_limit_kw, max(float(kw.max()) for kw in rated_kw))
        best_kw, middles_kw = np.full(count, width_kw), np.full(count, width_kw / 2)
        for _ in range(_ROUNDS):
            tried_kw = (
                middles_kw[:, None] + width_kw * np.linspace(-0.5, 0.5, _CAPS_A_ROUND)
            ).clip(0)
            caps_kw = np.where(np.eye(count)[:, None, :], tried_kw[..., None], best_kw)
            costs = self._costs(weeks, rule, caps_kw.reshape(-1, count)).reshape(count, -1)
            best_kw = middles_kw = tried_kw[np.arange(count), costs.argmin(axis=1)]
            width_kw *= _NARROWS_TO
        return float(costs.min()), best_kw

    def _billed_anyway_kw(self, charge: DemandCharge) -> float:
        """The building's own peak in a middling week, or what is billed already."""
        billed = charge.applies(self.weeks[0].starts)
        building_kw = np.median([week.base_load_kw[billed].max(initial=0) for week in self.weeks])
        return max(float(building_kw), self.floors_kw[charge.name])

    def _costs(self, weeks: Sequence[SessionSteps], rule: Rule, caps_kw: Floats) -> Floats:
        """Over the days that are left. `caps_kw` is by trial and demand charge."""
        starts, costs = self.weeks[0].starts, np.zeros(len(caps_kw))
        ceilings_kw = np.full((len(caps_kw), len(starts)), self.import_limit_kw)
        for charge, cap_kw in zip(self.tariff.demand_charges(self.period), caps_kw.T, strict=True):
            kw = np.maximum(cap_kw, self._billed_anyway_kw(charge))
            ceilings_kw = np.minimum(
                ceilings_kw, np.where(charge.applies(starts), kw[:, None], np.inf)
            )
            months = self.months_borne.get(charge.name, 1.0)
            costs += [months * charge.cost(each) for each in kw.tolist()]
        times = self.days_left / (len(weeks) * (len(starts) * QUARTER_S / DAY_S - 1))
        for cells in weeks:
            gains_kwh = replay_under_caps(cells, ceilings_kw - cells.problem.base_load_kw, rule)[1]
            missing_kwh = (cells.of_session["need_kwh"] - gains_kwh).clip(0).sum(axis=1)
            costs += times * cells.problem.loss_per_kwh * missing_kwh
        return costs
