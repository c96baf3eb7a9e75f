"""The day plan: each kind of vehicle as one battery, far enough ahead to see the night.

The same programme, given hindsight and no margins, bounds the bill from below.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats, Ints
from optimizer.durations import DAY_S
from optimizer.fleet.model import Course, Grid, Job, Problem, Unit
from optimizer.fleet.needs import charger_kw, idle_vehicles, least_energy_kwh, tied_jobs
from optimizer.fleet.programme import Programme

_HEADROOM = 1.03  # left under the peak, so that catching up on a late plug-in does not raise it
_CHARGER_USE = 0.85  # the rest of a charger's time goes on changing vehicles
_FILLS_TO = 0.93  # vehicles are never all full at once
_STEADY_MARGIN = 1.3
_TIED_COVER = 1.0  # of a duty
_SHORT_COST_PER_KWH = 5.0
_OUT_OF_STEP_COST_PER_KWH = 0.002
_EARLY_REWARD_PER_KWH_HOUR = 2e-5  # only breaks ties: energy in hand is cover against upsets


class Store(NamedTuple):
    """Vehicles of one kind as one battery. Energy is what they gain from now, together."""

    least_kwh: Floats
    most_kwh: Floats
    used_kwh: Floats
    """Each of these three is as of the end of each slot."""
    charge_kw: Floats
    discharge_kw: Floats
    efficiency: float
    wear_per_kwh: float


def plan_day(problem: Problem, closing_kwh: Mapping[str, float] | None = None) -> Problem:
    """The problem with a course for each kind, and its peaks raised to what the courses need.

    `closing_kwh` is what each kind must hold at the horizon. Without it, the last day must leave as
    much as it found.
    """
    grid = problem.grid
    kinds = list(dict.fromkeys(unit.kind for unit in problem.units))
    least = least_energy_kwh(problem)[:, 1:]
    stores = [_careful_store(problem, kind, least) for kind in kinds]
    if closing_kwh is not None:
        for kind, store in zip(kinds, stores, strict=True):
            held_kwh = sum(unit.energy_kwh for unit in problem.units if unit.kind == kind)
            wanted_kwh = closing_kwh.get(kind, 0.0) - held_kwh + store.used_kwh[-1]
            store.least_kwh[-1] = max(store.least_kwh[-1], min(wanted_kwh, store.most_kwh[-1]))
    together_kw = _CHARGER_USE * charger_kw(problem.pools, idle_vehicles(problem))
    lp = Programme()
    flows = [_add_store(lp, grid, store, _SHORT_COST_PER_KWH) for store in stores]
    if closing_kwh is None and problem.horizon - problem.now > 1.5 * DAY_S:
        day_before = problem.slot_at(problem.horizon - DAY_S)
        for flow, store in zip(flows, stores, strict=True):
            _repeat_daily(lp, flow.stored, store, day_before, 2 * float(grid.price.max()))
    for flow in flows:
        lp.charge(flow.stored, -_EARLY_REWARD_PER_KWH_HOUR * grid.hours)
    if len(flows) > 1:
        _keep_in_step(lp, grid, flows, [float(store.used_kwh[-1]) for store in stores])
    lp.at_most([(flow.charge, 1.0) for flow in flows], together_kw)
    _add_site(lp, grid, flows, _HEADROOM)
    x = lp.solve()
    full = sum(x[flow.charge] for flow in flows) >= together_kw - 1e-3
    courses = {
        kind: Course(
            x[flow.charge] - x[flow.discharge],
            x[flow.stored],
            (full | (x[flow.charge] >= store.charge_kw - 1e-3)) & (x[flow.charge] > 1e-3),
        )
        for kind, flow, store in zip(kinds, flows, stores, strict=True)
    }
    return _on_courses(problem, courses)


def least_cost(problem: Problem, closing_kwh: Mapping[str, float]) -> float:
    """The energy and demand charges that no schedule within its reserves beats.

    Every vehicle off duty is on the fastest and most efficient charger, energy moves freely
    between vehicles of a kind, wear is free, and the future is known.
    """
    grid, lp, flows = problem.grid, Programme(), []
    efficiency = max(pool.efficiency for pool in problem.pools)
    undriven = replace(problem, terms=problem.terms._replace(drive_s=0.0))
    for kind in dict.fromkeys(unit.kind for unit in problem.units):
        units = [unit for unit in problem.units if unit.kind == kind]
        store = _bare_store(undriven, kind, units, efficiency)
        held_kwh = sum(unit.energy_kwh for unit in units)
        store.least_kwh[-1] = closing_kwh[kind] - held_kwh + store.used_kwh[-1]
        flows.append(_add_store(lp, grid, store, short_cost_per_kwh=1e3))
    excess = _add_site(lp, grid, flows, 1.0)
    x = lp.solve()
    fleet_kw = sum((x[flow.charge] - x[flow.discharge] for flow in flows), np.zeros(len(grid)))
    demand = sum(
        peak.cost_per_kw * (peak.level_kw + x[over][0])
        for peak, over in zip(grid.peaks, excess, strict=True)
    )
    return grid.energy_cost(fleet_kw) + float(demand)


def _bare_store(problem: Problem, kind: str, units: Sequence[Unit], efficiency: float) -> Store:
    jobs = [job for job in problem.open_jobs if job.kind == kind]
    used_kwh = _started_kwh(jobs, problem.grid.edges[1:])
    held_kwh = sum(unit.energy_kwh for unit in units)
    idle = idle_vehicles(problem, kind)
    two_way = [pool._replace(max_kw=pool.max_discharge_kw) for pool in problem.pools]
    return Store(
        least_kwh=sum(min(u.reserve_kwh, u.energy_kwh) for u in units) - held_kwh + used_kwh,
        most_kwh=sum(max(u.top_kwh, u.energy_kwh) for u in units) - held_kwh + used_kwh,
        used_kwh=used_kwh,
        charge_kw=charger_kw(problem.pools, idle, max(unit.max_kw for unit in units)),
        discharge_kw=charger_kw(two_way, idle, max(unit.max_discharge_kw for unit in units)),
        efficiency=efficiency,
        wear_per_kwh=0.0,
    )


def _careful_store(problem: Problem, kind: str, least: Floats) -> Store:
    members = [i for i, unit in enumerate(problem.units) if unit.kind == kind]
    units = [problem.units[i] for i in members]
    ratings_kw = [pool.places * pool.max_kw + 1e-9 for pool in problem.pools]
    efficiency = np.average(
        [1.0, *(p.efficiency for p in problem.pools)], weights=[1e-9, *ratings_kw]
    )
    bare = _bare_store(problem, kind, units, float(efficiency))
    span_kwh = sum(unit.top_kwh - unit.reserve_kwh for unit in units)
    most_kwh = np.maximum(0.0, bare.most_kwh - (1 - _FILLS_TO) * span_kwh)
    least_kwh = least[members].sum(axis=0) - sum(u.energy_kwh for u in units) + bare.used_kwh
    if free := [job for job in problem.jobs if job.kind == kind and job.vehicle is None]:
        # Energy cannot be poured between vehicles: each strands its margin and part of a duty.
        stranded_kwh = len(units) * np.mean([job.margin_kwh + job.energy_kwh for job in free])
        ends = problem.grid.edges[1:]
        soon_kwh = _started_kwh(free, ends + 2 * problem.terms.delay_s) - _started_kwh(free, ends)
        least_kwh += np.minimum(stranded_kwh + soon_kwh, 0.7 * span_kwh)
    # Tied duties cannot be passed on, so a vehicle that misses one charge must not be short.
    tied = (jobs for i, jobs in tied_jobs(problem).items() if problem.units[i].kind == kind)
    least_kwh += min(
        _TIED_COVER * sum(np.mean([j.size_kwh for j in own]) for own in tied), 0.3 * span_kwh
    )
    return bare._replace(
        least_kwh=np.minimum(least_kwh, most_kwh),
        most_kwh=most_kwh,
        charge_kw=_CHARGER_USE * bare.charge_kw,
        discharge_kw=_CHARGER_USE * bare.discharge_kw,
        wear_per_kwh=float(np.mean([unit.wear_per_kwh for unit in units])),
    )


def _started_kwh(jobs: Sequence[Job], moments: Floats) -> Floats:
    totals = np.cumsum([0.0, *(job.energy_kwh for job in jobs)])
    return np.asarray(totals[np.searchsorted([job.start for job in jobs], moments)])


class _Flow(NamedTuple):
    charge: Ints
    discharge: Ints
    stored: Ints


def _add_store(lp: Programme, grid: Grid, store: Store, short_cost_per_kwh: float) -> _Flow:
    gains, loses = grid.hours * store.efficiency, grid.hours / store.efficiency
    charge = lp.columns(store.wear_per_kwh * gains, 0.0, store.charge_kw)
    discharge = lp.columns(store.wear_per_kwh * loses, 0.0, store.discharge_kw)
    stored = lp.columns(np.zeros(len(grid)), -np.inf, store.most_kwh)
    short = lp.columns(short_cost_per_kwh * grid.hours, 0.0, np.inf)
    carried = (np.arange(len(grid)) > 0).astype(float)
    lp.equal([(stored, 1.0), (np.roll(stored, 1), -carried), (charge, -gains), (discharge, loses)])
    lp.at_most([(stored, -1.0), (short, -1.0)], -store.least_kwh)
    return _Flow(charge, discharge, stored)


def _keep_in_step(lp: Programme, grid: Grid, flows: Sequence[_Flow], used_kwh: list[float]) -> None:
    """Other things equal, kinds charge side by side. Taking turns would mean replugging."""
    for own, kwh in zip(flows, used_kwh, strict=True):
        share = kwh / max(sum(used_kwh), 1e-9)
        ahead = lp.columns(_OUT_OF_STEP_COST_PER_KWH * grid.hours, 0.0, np.inf)
        terms = [(flow.charge, (flow is own) - share) for flow in flows]
        lp.at_most([*terms, (ahead, -1.0)], np.zeros(len(grid)))


def _repeat_daily(lp: Programme, stored: Ints, store: Store, slot: int, cost: float) -> None:
    short = lp.columns(np.array([max(cost, 0.01)]), 0.0, np.inf)
    lp.at_most(
        [(stored[[slot]], 1.0), (stored[[-1]], -1.0), (short, -1.0)],
        store.used_kwh[[slot]] - store.used_kwh[[-1]],
    )


def _add_site(lp: Programme, grid: Grid, flows: Sequence[_Flow], headroom: float) -> list[Ints]:
    """Price the flows. Returns the column of each peak's excess."""
    net = [(f.charge, 1.0) for f in flows] + [(f.discharge, -1.0) for f in flows]
    export_price = np.minimum(grid.export_price, grid.price)
    for columns, sign in net:
        lp.charge(columns, sign * grid.price * grid.hours)
    lp.at_most([(flow.charge, 1.0) for flow in flows], grid.most_kw)
    lp.at_most([(columns, -sign) for columns, sign in net], -grid.least_kw)
    if (grid.base_kw + grid.least_kw < 0).any():
        exported = lp.columns((grid.price - export_price) * grid.hours, 0.0, np.inf)
        lp.at_most([*((columns, -sign) for columns, sign in net), (exported, -1.0)], grid.base_kw)
    if np.isfinite(grid.event_kw).any():
        missed = lp.columns(grid.event_cost_per_kwh * grid.hours, 0.0, np.inf)
        lp.at_most([*net, (missed, -1.0)], grid.event_kw)
    padded = [(columns, headroom if sign > 0 else sign) for columns, sign in net]
    excess = []
    for peak in grid.peaks:
        excess.append(lp.columns(np.array([peak.cost_per_kw * peak.share]), 0.0, np.inf))
        room_kw = np.where(peak.billed, peak.level_kw - grid.base_kw, np.inf)
        windows = np.unique(grid.edges[:-1] // peak.window_s, return_inverse=True)[1]
        lp.at_most([*padded, (excess[-1].repeat(len(grid)), -1.0)], room_kw, windows)
    return excess


def resumed(problem: Problem, planned: Problem | None) -> Problem:
    """The problem on an earlier day plan or, with none that reaches, on steady charging."""
    grid, kinds = problem.grid, {unit.kind for unit in problem.units}
    if planned is None or planned.horizon < problem.now + DAY_S / 2 < problem.horizon:
        return _steady(problem)
    if not kinds <= planned.courses.keys():
        return _steady(problem)
    # Past its end, the plan is taken up again from the same hour of the day before.
    begins = grid.edges[:-1] - DAY_S * (grid.edges[:-1] >= planned.horizon)
    slots = (planned.grid.edges.searchsorted(begins, "right") - 1).clip(0, len(planned.grid) - 1)
    efficiency, courses = min(pool.efficiency for pool in problem.pools), {}
    for kind in kinds:
        kw = planned.courses[kind].kw[slots]
        stored_kwh = np.cumsum(grid.hours * np.where(kw > 0, kw * efficiency, kw / efficiency))
        courses[kind] = Course(kw, stored_kwh, planned.courses[kind].flat_out[slots])
    return _on_courses(problem, courses)


def _steady(problem: Problem) -> Problem:
    courses, hours = {}, problem.grid.hours
    for kind in {unit.kind for unit in problem.units}:
        used_kwh = sum(job.energy_kwh for job in problem.open_jobs if job.kind == kind)
        kw = np.full(len(hours), _STEADY_MARGIN * used_kwh / hours.sum())
        courses[kind] = Course(kw, np.cumsum(kw * hours), kw < 0)
    return _on_courses(problem, courses)


def _on_courses(problem: Problem, courses: Mapping[str, Course]) -> Problem:
    """Peaks are taken as paid up to what the courses need, less the headroom."""
    grid = problem.grid
    fleet_kw = sum((course.kw for course in courses.values()), np.zeros(len(grid)))
    site_kw, spare_kw = grid.base_kw + fleet_kw, (_HEADROOM - 1) * max(0.0, fleet_kw.max())
    peaks = [
        peak._replace(
            level_kw=float(site_kw.max(where=peak.billed, initial=peak.level_kw - spare_kw))
        )
        for peak in grid.peaks
    ]
    return replace(problem, grid=replace(grid, peaks=peaks), courses=dict(sorted(courses.items())))
