"""The charging problem written out plainly and given to scipy's HiGHS: a yardstick for the planner.

It shares no model code with the planner. It knows sessions on whole steps, flat wear, no taper, no
export, and demand charges with one rate and one step to a window.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from optimizer.arrays import Floats, Ints
from optimizer.planner import ChargingProblem


def plain_optimum(problem: ChargingProblem) -> float:
    """Energy, demand, wear and shortfalls together."""
    edges, plan_sessions, hours = problem.edges, problem.sessions, problem.hours
    firsts = np.searchsorted(edges, [session.arrival for session in plan_sessions])
    counts = np.searchsorted(edges, [session.departure for session in plan_sessions]) - firsts
    owner = np.repeat(np.arange(len(plan_sessions)), counts)
    cell = np.arange(len(owner))
    place = cell - (np.cumsum(counts) - counts)[owner]
    step = firsts[owner] + place

    def of(name: str) -> Floats:
        return np.array([getattr(session, name) for session in plan_sessions], dtype=float)

    sizes = [len(cell)] * 3 + [len(plan_sessions), len(hours), len(problem.peaks)]
    width = sum(sizes)
    charge, discharge, level, short, meter, peak = np.split(np.arange(width), np.cumsum(sizes)[:-1])
    gain, loss = of("efficiency")[owner] * hours[step], hours[step] / of("efficiency")[owner]
    cost, low, high = np.zeros(width), np.zeros(width), np.full(width, np.inf)
    cost[charge] = gain * np.array([session.charge_wear[0][1] for session in plan_sessions])[owner]
    cost[discharge] = loss * of("discharge_wear")[owner]
    cost[short], cost[meter] = problem.shortfall_cost_per_kwh, problem.buy * hours
    cost[peak] = [charged.tiers[0][1] for charged in problem.peaks]
    high[charge], high[discharge] = of("max_kw")[owner], of("max_discharge_kw")[owner]
    low[level], high[level] = -of("dischargeable_kwh")[owner].clip(0), of("chargeable_kwh")[owner]
    high[meter] = problem.import_limit_kw

    def rows(count: int, *terms: tuple[Ints, Ints, float | Floats]) -> sparse.csr_matrix:
        entries = [(row, column, np.full(len(row), 1.0) * value) for row, column, value in terms]
        row, column, value = (np.concatenate(part) for part in zip(*entries, strict=True))
        return sparse.csr_matrix((value, (row, column)), shape=(count, width))

    later, last, steps = cell[place > 0], np.cumsum(counts) - 1, np.arange(len(hours))
    batteries = rows(
        len(cell),
        (cell, level, 1.0),
        (later, level[later - 1], -1.0),
        (cell, charge, -gain),
        (cell, discharge, loss),
    )
    site = rows(len(steps), (steps, meter, 1.0), (step, charge, -1.0), (step, discharge, 1.0))
    each = np.arange(len(plan_sessions))
    at_most = [rows(len(plan_sessions), (each, level[last], -1.0), (each, short, -1.0))]
    for column, charged in zip(peak, problem.peaks, strict=True):
        row = np.arange(len(charged.steps))
        columns = np.full(len(row), column)
        at_most.append(rows(len(row), (row, meter[charged.steps], 1.0), (row, columns, -1.0)))
    limits = np.r_[-of("need_kwh"), np.zeros(sum(len(p.steps) for p in problem.peaks))]
    solver: Any = linprog  # its type stubs leave out sparse matrices
    result = solver(
        cost,
        sparse.vstack(at_most),
        limits,
        sparse.vstack([batteries, site]),
        np.r_[np.zeros(len(cell)), problem.base_load_kw],
        np.column_stack([low, high]),
    )
    if not result.success:
        raise ArithmeticError(f"HiGHS found no optimum: {result.message}")
    return float(result.fun)
