"""The proven optimum of a small scheduling problem, from a separate model and another solver.

SCIP solves the whole fleet at once. The model shares no code with the product's. It covers free
duties that start on time and outlast two slots, and vehicles of one kind that start idle.
"""

from collections import defaultdict
from itertools import combinations, pairwise

from ortools.linear_solver.python.model_builder import (
    LinearExpr,
    Model,
    Solver,
    SolveStatus,
    Variable,
)

from optimizer.fleet.model import Job, Problem, Unit

_PLENTY = 1e4
_SCIP = "limits/gap=0.001\nseparating/maxrounds=0\nseparating/maxroundsroot=0"


def exact_cost(problem: Problem) -> float | None:
    """None if the duties cannot all start on time."""
    exact, solver = _Exact(problem), Solver("scip")
    solver.set_solver_specific_parameters(_SCIP)
    status = solver.solve(exact.model)
    if status == SolveStatus.INFEASIBLE:
        return None
    if status != SolveStatus.OPTIMAL:
        raise ArithmeticError(f"SCIP proved no optimum: {status}")
    return float(solver.objective_value)


class _Exact:
    def __init__(self, problem: Problem) -> None:
        self.model = Model()  # type: ignore[no-untyped-call]
        self._problem = problem
        self._slots: list[tuple[float, float]] = list(pairwise(problem.grid.edges.tolist()))
        self._costs: list[LinearExpr] = []
        self._holders: dict[tuple[int, int], list[Variable]] = defaultdict(list)
        self._drawn_kwh: dict[int, list[LinearExpr]] = defaultdict(list)
        takes = [{job: self.model.new_bool_var() for job in problem.jobs} for _ in problem.units]
        gained_kwh = LinearExpr.sum(list(map(self._vehicle, problem.units, takes)))
        for job in problem.jobs:
            self.model.add(LinearExpr.sum([own[job] for own in takes]) == 1)
        for (pool, _), holders in self._holders.items():
            self.model.add(LinearExpr.sum(holders) <= problem.pools[pool].places)
        self._pay_the_bill()
        (course,) = problem.courses.values()
        self._pay_above(float(course.stored_kwh[-1]) - gained_kwh, problem.energy_value)
        self.model.minimize(LinearExpr.sum(self._costs))

    def _pay_above(self, excess: LinearExpr, cost_each: float) -> Variable:
        paid = self.model.new_num_var(0, _PLENTY)
        self.model.add(paid >= excess)
        self._costs.append(cost_each * paid)
        return paid

    def _vehicle(self, unit: Unit, takes: dict[Job, Variable]) -> LinearExpr:
        """Returns all that its battery gains."""
        model, pools = self.model, range(len(self._problem.pools))
        for one, other in combinations(takes, 2):
            if other.start < one.start + one.seconds:
                model.add(takes[one] + takes[other] <= 1)
        held = [[model.new_bool_var() for _ in pools] for _ in self._slots]
        self._plug_once_between_duties(takes, held)
        level, gains = LinearExpr.constant(unit.energy_kwh), []
        for slot, (begins, ends) in enumerate(self._slots):
            now = [self._gain(unit, takes, held[slot][pool], pool, slot) for pool in pools]
            gains += now
            level = level + LinearExpr.sum(now)
            model.add(level <= unit.top_kwh)
            for pool, gain in zip(self._problem.pools, now, strict=True):
                taper = (unit.capacity_kwh - level) / (unit.capacity_kwh - unit.knee_kwh)
                model.add(gain <= pool.max_kw * pool.efficiency * (ends - begins) / 3600 * taper)
            starting = [job for job in takes if begins <= job.start < ends]
            for job in starting:
                model.add(level >= job.needs_kwh(unit) * takes[job])
            level = level - LinearExpr.sum([job.energy_kwh * takes[job] for job in starting])
        gained_kwh: LinearExpr = LinearExpr.sum(gains)
        return gained_kwh

    def _plug_once_between_duties(
        self, takes: dict[Job, Variable], held: list[list[Variable]]
    ) -> None:
        plugs, cost = [], self._problem.terms.plug_cost
        for slot, (begins, ends) in enumerate(self._slots):
            away = [
                x for j, x in takes.items() if j.start <= begins and ends <= j.start + j.seconds
            ]
            self.model.add(LinearExpr.sum([*held[slot], *away]) <= 1)
            rises = (x - (held[slot - 1][p] if slot else 0) for p, x in enumerate(held[slot]))
            plugs.append(LinearExpr.sum([self._pay_above(rise, cost) for rise in rises]))
        for first, last in combinations(range(len(self._slots)), 2):
            since, until = self._slots[first][0], self._slots[last][0]
            between = [taken for job, taken in takes.items() if since < job.start < until]
            self.model.add(LinearExpr.sum(plugs[first : last + 1]) <= 1 + LinearExpr.sum(between))

    def _gain(
        self, unit: Unit, takes: dict[Job, Variable], held: Variable, number: int, slot: int
    ) -> Variable:
        problem, pool, (begins, ends) = (
            self._problem,
            self._problem.pools[number],
            self._slots[slot],
        )
        drive_s, gain = problem.terms.drive_s, self.model.new_num_var(0, _PLENTY)
        begins = max(begins, problem.now + drive_s)
        away_s = LinearExpr.sum(
            [
                max(0.0, min(ends, job.start + job.seconds + drive_s) - max(begins, job.start)) * x
                for job, x in takes.items()
            ]
        )
        charging_s = gain * (3600 / pool.max_kw / pool.efficiency)
        self.model.add(charging_s <= (ends - begins) * held)
        self.model.add(charging_s + away_s <= ends - begins + drive_s * (1 - held))
        self._holders[number, slot].append(held)
        self._drawn_kwh[slot].append(gain / pool.efficiency)
        self._costs.append(unit.wear_per_kwh * gain)
        return gain

    def _pay_the_bill(self) -> None:
        grid = self._problem.grid
        (peak,) = grid.peaks
        peak_kw = self.model.new_num_var(peak.level_kw, _PLENTY)
        self._costs.append(peak.cost_per_kw * (peak_kw - peak.level_kw))
        for slot, parts in self._drawn_kwh.items():
            drawn_kwh, hours = LinearExpr.sum(parts), float(grid.hours[slot])
            self._costs.append(float(grid.price[slot]) * drawn_kwh)
            self.model.add(drawn_kwh <= hours * float(grid.most_kw[slot]))
            self.model.add(drawn_kwh <= hours * peak_kw)
