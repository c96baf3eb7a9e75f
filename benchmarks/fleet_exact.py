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

from optimizer.dispatch.model import DispatchProblem, DispatchVehicle, ScheduledDuty

_PLENTY = 1e4
_SCIP = "limits/gap=0.001\nseparating/maxrounds=0\nseparating/maxroundsroot=0"


def exact_cost(problem: DispatchProblem) -> float | None:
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
    def __init__(self, problem: DispatchProblem) -> None:
        self.model = Model()  # type: ignore[no-untyped-call]
        self._problem = problem
        self._slots: list[tuple[float, float]] = list(pairwise(problem.profile.edges.tolist()))
        self._costs: list[LinearExpr] = []
        self._holders: dict[tuple[int, int], list[Variable]] = defaultdict(list)
        self._drawn_kwh: dict[int, list[LinearExpr]] = defaultdict(list)
        takes = [
            {duty: self.model.new_bool_var() for duty in problem.duties} for _ in problem.vehicles
        ]
        gained_kwh = LinearExpr.sum(list(map(self._vehicle, problem.vehicles, takes)))
        for duty in problem.duties:
            self.model.add(LinearExpr.sum([own[duty] for own in takes]) == 1)
        for (pool, _), holders in self._holders.items():
            self.model.add(LinearExpr.sum(holders) <= problem.pools[pool].places)
        self._pay_the_bill()
        (aggregate,) = problem.aggregates.values()
        self._pay_above(float(aggregate.stored_kwh[-1]) - gained_kwh, problem.energy_value)
        self.model.minimize(LinearExpr.sum(self._costs))

    def _pay_above(self, excess: LinearExpr, cost_each: float) -> Variable:
        paid = self.model.new_num_var(0, _PLENTY)
        self.model.add(paid >= excess)
        self._costs.append(cost_each * paid)
        return paid

    def _vehicle(
        self, vehicle: DispatchVehicle, takes: dict[ScheduledDuty, Variable]
    ) -> LinearExpr:
        """Returns all that its battery gains."""
        model, pools = self.model, range(len(self._problem.pools))
        for one, other in combinations(takes, 2):
            if other.start < one.start + one.seconds:
                model.add(takes[one] + takes[other] <= 1)
        held = [[model.new_bool_var() for _ in pools] for _ in self._slots]
        self._plug_once_between_duties(takes, held)
        level, gains = LinearExpr.constant(vehicle.energy_kwh), []
        for slot, (begins, ends) in enumerate(self._slots):
            now = [self._gain(vehicle, takes, held[slot][pool], pool, slot) for pool in pools]
            gains += now
            level = level + LinearExpr.sum(now)
            model.add(level <= vehicle.top_kwh)
            for pool, gain in zip(self._problem.pools, now, strict=True):
                taper = (vehicle.capacity_kwh - level) / (vehicle.capacity_kwh - vehicle.knee_kwh)
                model.add(gain <= pool.max_kw * pool.efficiency * (ends - begins) / 3600 * taper)
            starting = [duty for duty in takes if begins <= duty.start < ends]
            for duty in starting:
                model.add(level >= duty.needs_kwh(vehicle) * takes[duty])
            level = level - LinearExpr.sum([duty.energy_kwh * takes[duty] for duty in starting])
        gained_kwh: LinearExpr = LinearExpr.sum(gains)
        return gained_kwh

    def _plug_once_between_duties(
        self, takes: dict[ScheduledDuty, Variable], held: list[list[Variable]]
    ) -> None:
        plugs, cost = [], self._problem.settings.plug_cost
        for slot, (begins, ends) in enumerate(self._slots):
            away = [
                x for j, x in takes.items() if j.start <= begins and ends <= j.start + j.seconds
            ]
            self.model.add(LinearExpr.sum([*held[slot], *away]) <= 1)
            rises = (x - (held[slot - 1][p] if slot else 0) for p, x in enumerate(held[slot]))
            plugs.append(LinearExpr.sum([self._pay_above(rise, cost) for rise in rises]))
        for first, last in combinations(range(len(self._slots)), 2):
            since, until = self._slots[first][0], self._slots[last][0]
            between = [taken for duty, taken in takes.items() if since < duty.start < until]
            self.model.add(LinearExpr.sum(plugs[first : last + 1]) <= 1 + LinearExpr.sum(between))

    def _gain(
        self,
        vehicle: DispatchVehicle,
        takes: dict[ScheduledDuty, Variable],
        held: Variable,
        number: int,
        slot: int,
    ) -> Variable:
        problem, pool, (begins, ends) = (
            self._problem,
            self._problem.pools[number],
            self._slots[slot],
        )
        drive_s, gain = problem.settings.drive_s, self.model.new_num_var(0, _PLENTY)
        begins = max(begins, problem.now + drive_s)
        away_s = LinearExpr.sum(
            [
                max(0.0, min(ends, duty.start + duty.seconds + drive_s) - max(begins, duty.start))
                * x
                for duty, x in takes.items()
            ]
        )
        charging_s = gain * (3600 / pool.max_kw / pool.efficiency)
        self.model.add(charging_s <= (ends - begins) * held)
        self.model.add(charging_s + away_s <= ends - begins + drive_s * (1 - held))
        self._holders[number, slot].append(held)
        self._drawn_kwh[slot].append(gain / pool.efficiency)
        self._costs.append(vehicle.wear_per_kwh * gain)
        return gain

    def _pay_the_bill(self) -> None:
        profile = self._problem.profile
        (peak,) = profile.peaks
        peak_kw = self.model.new_num_var(peak.level_kw, _PLENTY)
        self._costs.append(peak.cost_per_kw * (peak_kw - peak.level_kw))
        for slot, parts in self._drawn_kwh.items():
            drawn_kwh, hours = LinearExpr.sum(parts), float(profile.hours[slot])
            self._costs.append(float(profile.price[slot]) * drawn_kwh)
            self.model.add(drawn_kwh <= hours * float(profile.most_kw[slot]))
            self.model.add(drawn_kwh <= hours * peak_kw)
