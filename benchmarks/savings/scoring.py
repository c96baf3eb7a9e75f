"""Scores a run on the last month of a case, beside the yardsticks that a saving is measured by."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from gateway.files.sessions import SessionRow
from gateway.studies.fixed_cap import cap_by_replay
from gateway.studies.hindsight import plan_in_hindsight
from gateway.studies.inputs import StudyInputs, session_result
from gateway.studies.knowledge import Knows
from gateway.studies.result import StudyResult
from gateway.studies.simulation import SimulationSettings, simulate_sessions


@dataclass
class Case:
    """A site with its sessions. The controller starts with no history of stays."""

    inputs: StudyInputs
    sessions: Sequence[SessionRow]
    scored_from: float
    by_profit: bool = False
    """Shares are of the hindsight profit, with each kWh worth its shortfall cost. Otherwise they
    are of the hindsight saving over charging at once."""

    def run(self, knows: Knows, policy: str = "optimal", cap_kw: float = math.inf) -> StudyResult:
        settings = SimulationSettings(policy, knows=knows, cap_kw=cap_kw)
        result = simulate_sessions(self.inputs, self.sessions, settings)
        limit_kw = max(self.inputs.site.site.import_limit_kw, float(result.base_load_kw.max()))
        assert policy == "uncontrolled" or result.site_kw.max() <= limit_kw + 1e-3
        return result

    def stays(self, result: StudyResult, start: float, end: float = math.inf) -> StudyResult:
        """The wear and shortfall of the stays that begin between those times."""
        rows = [row for row in self.sessions if start <= row.arrival < end]
        schedules = []
        for row in rows:
            first = math.ceil((row.arrival - result.start) / result.step_s)
            after = math.floor((row.departure - result.start) / result.step_s)
            schedules.append((first, result.powers_kw[row.charger][first:after]))
        return session_result(self.inputs, result.policy, result.step_s, rows, schedules)

    def cost(self, result: StudyResult) -> float:
        """The bill, wear and shortfalls."""
        stays = self.stays(result, self.scored_from)
        bill = sum(month.total for month in result.months if month.period.end > self.scored_from)
        shortfalls = self.inputs.site.policy.shortfall_cost_per_kwh * stays.shortfall_kwh
        return bill + stays.wear + shortfalls - result.event_income

    def need_kwh(self, start: float, end: float = math.inf) -> float:
        site = self.inputs.site
        return sum(row.need_kwh(site) for row in self.sessions if start <= row.arrival < end)

    @cached_property
    def yardsticks(self) -> tuple[float, float]:
        """The costs that stand for a share of 0 and of 1."""
        best = self.cost(plan_in_hindsight(self.inputs, self.sessions))
        if self.by_profit:
            worth = self.inputs.site.policy.shortfall_cost_per_kwh
            return worth * self.need_kwh(self.scored_from), best
        return self.cost(self.run(Knows.ALL, "uncontrolled")), best

    def share(self, result: StudyResult) -> float:
        worst, best = self.yardsticks
        return (worst - self.cost(result)) / (worst - best)

    def best_cap(self, knows: Knows) -> StudyResult:
        """The cap is the best for the scored month, which flatters it."""
        cap_kw = cap_by_replay(self.inputs, self.sessions, knows, self.scored_from)
        return self.run(knows, "fixed-cap", cap_kw)

    def last_months_cap(self, knows: Knows) -> StudyResult:
        """The cap is the best for the time before the scored month, as a user could choose it."""
        before = [row for row in self.sessions if row.departure <= self.scored_from]
        cap_kw = cap_by_replay(replace(self.inputs, end=self.scored_from), before, knows)
        return self.run(knows, "fixed-cap", cap_kw)
