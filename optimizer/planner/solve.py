"""Gets a plan out of the linear program, whatever it takes."""

from dataclasses import replace

import numpy as np

from optimizer.arrays import Floats
from optimizer.planner.cells import Cells
from optimizer.planner.model import Model, Permits
from optimizer.planner.problem import Plan, Problem
from optimizer.planner.rule import plain_rule
from optimizer.planner.shares import groups_of, share_of

Solvers = tuple[str, ...]

_ROUNDING_KW = 1e-4
_BURNT_KWH = 1e-3
_MOST_REPAIRS = 4


def solve(problem: Problem, solvers: Solvers = ("piqp", "highs")) -> Plan:
    """A plan always comes back: an unreachable target is a shortfall in it."""
    cells = Cells(problem)
    groups = groups_of(cells)
    kw, solved = np.zeros(len(cells)), True
    for count, members in enumerate(groups, 1):
        whole = len(groups) == 1
        part = cells if whole else Cells(share_of(cells, members, count / len(groups), kw))
        answer = _best(part, solvers)
        solved &= answer is not None
        kw[np.isin(cells.visit, members)] = plain_rule(part) if answer is None else answer
    return cells.plan(kw, solved=solved)


def _best(cells: Cells, solvers: Solvers) -> Floats | None:
    kw, repaired = _with_repairs(cells, solvers)
    if not repaired:
        return kw
    # A repair is a guess at the best directions, so it has to beat not discharging at all.
    visits = [visit._replace(max_discharge_kw=0.0) for visit in cells.problem.visits]
    one_way, _ = _with_repairs(Cells(replace(cells.problem, visits=visits)), solvers)
    answers = [answer for answer in (kw, one_way) if answer is not None]
    return min(answers, key=lambda answer: cells.plan(answer).total, default=None)


def _with_repairs(cells: Cells, solvers: Solvers) -> tuple[Floats | None, bool]:
    """Solve, and solve again while the answer does what no battery may."""
    everywhere = np.ones(len(cells), dtype=bool)
    permits = Permits(everywhere, everywhere, -cells["spare_kwh"].clip(0) - 1e-7)
    for attempt in range(_MOST_REPAIRS + 1):
        model = Model(cells, permits)
        x = model.program.solve(solvers)
        if x is None:
            return None, bool(len(model.discharge.cells))
        charge_kw, discharge_kw = (f.kw(x, len(cells)) for f in (model.charge, model.discharge))
        kw = charge_kw - discharge_kw
        kw[np.abs(kw) < _ROUNDING_KW] = 0.0
        mended = _mend(cells, permits, kw, np.minimum(charge_kw, discharge_kw), attempt > 0)
        if mended is None:
            return kw, attempt > 0
        permits = mended
    return None, True


def _mend(
    cells: Cells, permits: Permits, kw: Floats, both_kw: Floats, again: bool
) -> Permits | None:
    """Narrower permits, if a battery burns energy or discharges below its floor."""
    efficiency, floor_kwh = cells["efficiency"], -cells["spare_kwh"]
    burns = cells.by_visit(both_kw * cells.hours * (1 / efficiency - efficiency)) > _BURNT_KWH
    levels_kwh = cells.levels_kwh(kw)
    dips = cells.by_visit((kw < 0) & (levels_kwh < floor_kwh - 1e-3)) > 0
    if not burns.any() and not dips.any():
        return None
    # Barring one battery from burning may only move it to another; then all get a direction.
    directed = burns[cells.visit] | (again and bool(burns.any()))
    charge = permits.charge & ~(directed & (kw < 0))
    discharge = permits.discharge & ~(directed & (kw >= 0))
    # One that arrives below its floor may discharge only after the step in which it gets there.
    reached = np.cumsum(levels_kwh >= floor_kwh)
    times_above = reached - np.r_[0, reached][cells.begins[cells.visit]]
    dipping = dips[cells.visit]
    discharge &= ~(dipping & (times_above - (levels_kwh >= floor_kwh) == 0))
    lowest_kwh = np.where(dipping & (times_above > 0), floor_kwh - 1e-7, permits.lowest_kwh)
    return Permits(charge, discharge, lowest_kwh)
