"""Solves the planner's LP, and repairs a solution that no battery could follow.

An LP may charge and discharge one battery at once, to burn energy at a negative price. It may also
discharge one that arrived below its V2G floor. Either is barred and the LP is solved again.

A small fleet goes to the general solvers first, and a large one to the structured solver. Only a
problem that is too large for the general ones, and that the structured one gives up, is planned in
groups. If no solver succeeds, the plain rule makes the plan.
"""

from dataclasses import replace

import numpy as np

from optimizer.arrays import Floats, Ints
from optimizer.planner.decompose import groups_of, share_of
from optimizer.planner.model import ChargingModel, DirectionMask
from optimizer.planner.problem import ChargingProblem, Plan
from optimizer.planner.rule import plain_rule
from optimizer.planner.session_steps import SessionSteps

Solvers = tuple[str, ...]
_STRUCTURED = "structured"
# Sessions plugged in at once. Measured on the `planning` benchmark: PIQP is the quicker for fewer.
_MOST_AT_ONCE = 120

# A judgement: each is above the solver's error, so that rounding alone causes no repair.
_ROUNDING_KW = 1e-4
_BURNT_KWH = 1e-3
_BELOW_FLOOR_KWH = 1e-3
# A judgement: each repair costs a whole solve, and charging alone is there to fall back on.
_MOST_REPAIRS = 4


def solve(problem: ChargingProblem, solvers: Solvers = (_STRUCTURED, "piqp", "highs")) -> Plan:
    """A plan always comes back: an unreachable target is a shortfall in it."""
    cells = SessionSteps(problem)
    groups, general = groups_of(cells), tuple(name for name in solvers if name != _STRUCTURED)
    structured = tuple(name for name in solvers if name == _STRUCTURED)
    if len(groups) > 1:
        kw, repaired = _with_repairs(cells, structured)
        if kw is not None and repaired:
            kw = _or_one_way(cells, kw, structured)
        return _in_groups(cells, groups, general) if kw is None else cells.plan(kw)
    first = ("structured if quick",) if structured and cells.most_at_once > _MOST_AT_ONCE else ()
    kw = _best(cells, first + general + structured)
    return cells.plan(plain_rule(cells) if kw is None else kw, solved=kw is not None)


def _in_groups(cells: SessionSteps, groups: list[Ints], solvers: Solvers) -> Plan:
    kw, solved = np.zeros(len(cells)), True
    for count, group in enumerate(groups, 1):
        part = SessionSteps(share_of(cells, group, count / len(groups), kw))
        solution = _best(part, solvers)
        solved &= solution is not None
        kw[np.isin(cells.session, group)] = plain_rule(part) if solution is None else solution
    return cells.plan(kw, solved=solved)


def _best(cells: SessionSteps, solvers: Solvers) -> Floats | None:
    kw, repaired = _with_repairs(cells, solvers)
    return _or_one_way(cells, kw, solvers) if repaired else kw


def _or_one_way(cells: SessionSteps, kw: Floats | None, solvers: Solvers) -> Floats | None:
    """A repair is a guess at the best directions, so it has to beat not discharging at all."""
    sessions = [session._replace(max_discharge_kw=0.0) for session in cells.problem.sessions]
    one_way, _ = _with_repairs(SessionSteps(replace(cells.problem, sessions=sessions)), solvers)
    solutions = [solution for solution in (kw, one_way) if solution is not None]
    return min(solutions, key=lambda solution: cells.plan(solution).total, default=None)


def _with_repairs(cells: SessionSteps, solvers: Solvers) -> tuple[Floats | None, bool]:
    """Solve, and solve again while the solution does what no battery may."""
    everywhere = np.ones(len(cells), dtype=bool)
    mask = DirectionMask(everywhere, everywhere, -cells["dischargeable_kwh"].clip(0) - 1e-7)
    for attempt in range(_MOST_REPAIRS + 1):
        model = ChargingModel(cells, mask)
        x = model.lp.solve(solvers)
        if x is None:
            return None, bool(len(model.discharge.cells))
        charge_kw, discharge_kw = (f.kw(x, len(cells)) for f in (model.charge, model.discharge))
        kw = charge_kw - discharge_kw
        kw[np.abs(kw) < _ROUNDING_KW] = 0.0
        narrower = _repaired_mask(cells, mask, kw, np.minimum(charge_kw, discharge_kw), attempt > 0)
        if narrower is None:
            return kw, attempt > 0
        mask = narrower
    return None, True


def _repaired_mask(
    cells: SessionSteps, mask: DirectionMask, kw: Floats, both_kw: Floats, again: bool
) -> DirectionMask | None:
    """A narrower mask, if a battery burns energy or discharges below its floor."""
    efficiency, floor_kwh = cells["efficiency"], -cells["dischargeable_kwh"]
    burns = cells.by_session(both_kw * cells.hours * (1 / efficiency - efficiency)) > _BURNT_KWH
    levels_kwh = cells.levels_kwh(kw)
    dips = cells.by_session((kw < 0) & (levels_kwh < floor_kwh - _BELOW_FLOOR_KWH)) > 0
    if not burns.any() and not dips.any():
        return None
    # Barring one battery from burning may only move it to another; then all get a direction.
    directed = burns[cells.session] | (again and bool(burns.any()))
    charge = mask.charge & ~(directed & (kw < 0))
    discharge = mask.discharge & ~(directed & (kw >= 0))
    # One that arrives below its floor may discharge only after the step in which it gets there.
    reached = np.cumsum(levels_kwh >= floor_kwh)
    times_above = reached - np.r_[0, reached][cells.begins[cells.session]]
    dipping = dips[cells.session]
    discharge &= ~(dipping & (times_above - (levels_kwh >= floor_kwh) == 0))
    lowest_kwh = np.where(dipping & (times_above > 0), floor_kwh - 1e-7, mask.lowest_kwh)
    return DirectionMask(charge, discharge, lowest_kwh)
