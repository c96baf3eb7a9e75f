"""The peaks that recent weeks would have been worth to a controller that cannot see ahead.

`PeakReplay` knows who will arrive and what each needs, so where departures are not stated it makes
do with less than any live controller could. This plays the same weeks as they really went, under
many caps, by two rules that need no foresight. Nor is the building's next month known, so each week
is played with it lighter and heavier. A cap that is too low costs more than one that is too high.
"""

import math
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

# Each round tries this many caps in each way, once for each demand charge or until none is better.
# The next has a range a quarter as wide. Three come within 0.5% of the first range.
_CAPS_A_ROUND, _ROUNDS, _NARROWS_TO = 17, 3, 0.25
# The building is taken to be this share lighter or heavier than it was. Measured on 300 invented
# sites behind a campus: anything from 6 to 12% does about as well.
BUILDING_DRIFT = 0.07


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
    drift: float = BUILDING_DRIFT

    def estimate(self) -> dict[str, float]:
        """By demand charge. Discharge is not replayed, so all that it might give is taken off.

        Serving in turn has to beat even shares by more than the standard error of the weeks.
        """
        edges = np.r_[self.weeks[0].starts, self.weeks[0].starts[-1] + QUARTER_S]
        given = (*self.tariff.prices(edges[:-1], QUARTER_S), self.import_limit_kw, 0.0)
        weeks = [
            SessionSteps(ChargingProblem(edges, kw, *given, self.shortfall_cost_per_kwh, sessions))
            for _, kw, sessions in self.weeks
        ]
        caps_kw, costs = self._cheapest(weeks, shared_evenly)
        if self.told_apart:
            in_turn_kw, in_turn_costs = self._cheapest(weeks, shared_in_turn)
            gains = costs - in_turn_costs
            if gains.mean() > gains.std() / math.sqrt(max(len(weeks) - 1, 1)):
                caps_kw = in_turn_kw
        discharge_kw = max(cells.by_step(cells["max_discharge_kw"]).max() for cells in weeks)
        return {
            charge.name: kw - float(discharge_kw) if kw > self._billed_anyway_kw(charge) else 0.0
            for charge, kw in zip(self._charges, caps_kw.tolist(), strict=True)
        }

    @property
    def _charges(self) -> Sequence[DemandCharge]:
        return self.tariff.demand_charges(self.period)

    def _cheapest(self, weeks: Sequence[SessionSteps], rule: Rule) -> tuple[Floats, Floats]:
        """The caps, and their cost by week.

        They are varied alone and together: where charges overlap, one alone may free nothing.
        """
        least_kw = np.array([self._billed_anyway_kw(charge) for charge in self._charges])
        rated_kw = (c.problem.base_load_kw + c.by_step(c["max_kw"]) for c in weeks)
        width_kw = min(self.import_limit_kw, max(float(kw.max()) for kw in rated_kw))
        alone = np.eye(len(least_kw))
        ways = np.unique(np.vstack([alone, 1 - alone, alone.sum(axis=0)]), axis=0)
        moves = np.linspace(-0.5, 0.5, _CAPS_A_ROUND)[:, None, None] * ways[ways.any(axis=1)]
        best_kw, lowest = np.maximum(width_kw / 2, least_kw), np.full(len(weeks), np.inf)
        for _ in range(_ROUNDS):
            for _ in least_kw:
                caps_kw = np.maximum(best_kw + width_kw * np.vstack([*moves]), least_kw)
                costs = self._costs(weeks, rule, caps_kw)
                best = costs.mean(axis=0).argmin()
                if costs[:, best].mean() >= lowest.mean():
                    break
                best_kw, lowest = caps_kw[best], costs[:, best]
            width_kw *= _NARROWS_TO
        return np.asarray(best_kw), lowest

    def _billed_anyway_kw(self, charge: DemandCharge) -> float:
        """The building's own peak in a middling week, or what is billed already."""
        return max(float(np.median(self._building_kw(charge))), self.floors_kw[charge.name])

    def _building_kw(self, charge: DemandCharge) -> list[float]:
        """Its own peak, by week."""
        billed = charge.applies(self.weeks[0].starts)
        return [float(week.base_load_kw[billed].max(initial=0)) for week in self.weeks]

    def _costs(self, weeks: Sequence[SessionSteps], rule: Rule, caps_kw: Floats) -> Floats:
        """By week and trial, were all the days that are left like that week.

        `caps_kw` is by trial and demand charge.
        """
        starts, costs = self.weeks[0].starts, np.zeros((len(weeks), 2 * len(caps_kw)))
        scales = np.repeat([1 - self.drift, 1 + self.drift], len(caps_kw))
        caps_kw = np.tile(caps_kw, (2, 1))
        ceilings_kw = np.full((len(caps_kw), len(starts)), self.import_limit_kw)
        for charge, kw in zip(self._charges, caps_kw.T, strict=True):
            ceilings_kw = np.minimum(
                ceilings_kw, np.where(charge.applies(starts), kw[:, None], np.inf)
            )
            months = self.months_borne.get(charge.name, 1.0)
            peaks_kw = np.maximum(kw, scales * max(self._building_kw(charge)))
            costs += [months * charge.cost(each) for each in peaks_kw.tolist()]
        times = self.days_left / (len(starts) * QUARTER_S / DAY_S - 1)
        for week_costs, cells in zip(costs, weeks, strict=True):
            headroom_kw = ceilings_kw - scales[:, None] * cells.problem.base_load_kw
            gains_kwh = replay_under_caps(cells, headroom_kw, rule).gains_kwh
            missing_kwh = (cells.of_session["need_kwh"] - gains_kwh).clip(0).sum(axis=1)
            week_costs += times * cells.problem.loss_per_kwh * missing_kwh
        return np.asarray(costs.reshape(len(weeks), 2, -1).mean(axis=1))
