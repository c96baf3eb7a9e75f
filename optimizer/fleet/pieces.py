"""Cuts a problem and its schedule into pieces, by time or by vehicle, and joins them again."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from optimizer.arrays import Floats
from optimizer.fleet.cost import fleet_kw, levels_kwh, stored_kwh
from optimizer.fleet.model import Job, Problem, Schedule
from optimizer.fleet.needs import least_energy_kwh


def first_slots(problem: Problem, slots: int, end_kwh: Floats | None = None) -> Problem:
    """The same problem with a nearer horizon, at which each vehicle must hold `end_kwh`."""
    if slots >= len(problem.grid):
        return problem
    end_kwh = least_energy_kwh(problem)[:, slots] if end_kwh is None else end_kwh
    return replace(
        problem,
        units=[
            unit._replace(end_kwh=kwh if kwh > unit.reserve_kwh else 0.0)
            for unit, kwh in zip(problem.units, end_kwh.tolist(), strict=True)
        ],
        grid=problem.grid.part(slice(slots)),
        courses={kind: course.part(slice(slots)) for kind, course in problem.courses.items()},
    )


def within(head: Problem, schedule: Schedule) -> Schedule:
    """The part of a longer schedule that lies before that problem's horizon."""
    slots, horizon = len(head.grid), head.horizon
    return Schedule(
        [booking for booking in schedule.bookings if booking.start < horizon],
        [
            stop._replace(
                end=min(stop.end, horizon), stored_kwh=stop.stored_kwh[: slots - stop.first_slot]
            )
            for stop in schedule.stops
            if stop.first_slot < slots
        ],
    )


def after(problem: Problem, head: Problem, schedule: Schedule) -> Problem:
    """What is left of the problem once that schedule has been followed to the head's horizon."""
    later, moment = slice(len(head.grid), None), head.horizon
    units = [
        unit._replace(energy_kwh=kwh, pool=None, spent=unit.spent or unit.pool is not None)
        for unit, kwh in zip(problem.units, levels_kwh(head, schedule)[:, -1].tolist(), strict=True)
    ]
    for booking in schedule.bookings:
        i = problem.index[booking.vehicle]
        units[i] = units[i]._replace(free_at=max(units[i].free_at, booking.end), spent=False)
    for stop in schedule.stops:
        i = problem.index[stop.vehicle]
        if stop.start >= units[i].free_at:
            pool = stop.pool if stop.end >= moment else None
            units[i] = units[i]._replace(pool=pool, plugged_at=stop.start, spent=True)
    stored = stored_kwh(head, schedule).sum(axis=1)
    done = {booking.job.id for booking in schedule.bookings}
    return replace(
        problem,
        units=units,
        jobs=[
            job
            for job in problem.jobs
            if job.id not in done and (job.miss_cost is None or job.due >= moment)
        ],
        grid=problem.grid.part(later),
        courses={
            kind: course.part(later, stored[[unit.kind == kind for unit in units]].sum())
            for kind, course in problem.courses.items()
        },
    )


def joined(head: Schedule, slots: int, tail: Schedule) -> Schedule:
    stops = list(head.stops)
    last = {stop.vehicle: i for i, stop in sorted(enumerate(stops), key=lambda s: s[1].start)}
    for stop in tail.stops:
        if stop.new:
            stops.append(stop._replace(first_slot=stop.first_slot + slots))
        else:
            begun = stops[last[stop.vehicle]]
            stored = [*begun.stored_kwh, *stop.stored_kwh]
            stops[last[stop.vehicle]] = begun._replace(end=stop.end, stored_kwh=stored)
    return Schedule([*head.bookings, *tail.bookings], stops)


def split(schedule: Schedule, vehicles: Collection[str]) -> tuple[Schedule, Schedule]:
    """Those vehicles' part, and everyone else's."""
    theirs, rest = (
        Schedule(
            [booking for booking in schedule.bookings if (booking.vehicle in vehicles) == inside],
            [stop for stop in schedule.stops if (stop.vehicle in vehicles) == inside],
        )
        for inside in (True, False)
    )
    return theirs, rest


def among(
    problem: Problem, vehicles: Collection[str], jobs: Sequence[Job], rest: Schedule
) -> Problem:
    """The problem of those vehicles and duties, with the chargers and power that the rest leave."""
    units = [unit for unit in problem.units if unit.id in vehicles]
    others = np.zeros((2, len(problem.pools), len(problem.grid)))
    for stop in rest.stops:
        slots = slice(stop.first_slot, stop.first_slot + len(stop.stored_kwh))
        others[0, stop.pool, slots] += 1
        drawn_kwh = np.maximum(0.0, stop.stored_kwh) / problem.pools[stop.pool].efficiency
        others[1, stop.pool, slots] += drawn_kwh / problem.grid.hours[slots]
    stored = stored_kwh(problem, rest).sum(axis=1)
    later = [
        job for job in problem.jobs if job.start >= problem.horizon and job.vehicle in vehicles
    ]
    return replace(
        problem,
        units=units,
        jobs=sorted([*jobs, *later], key=lambda job: job.start),
        grid=problem.grid.beside(fleet_kw(problem, rest)),
        courses={
            kind: course.part(slice(None), stored[[u.kind == kind for u in problem.units]].sum())
            for kind, course in problem.courses.items()
            if any(unit.kind == kind for unit in units)
        },
        others=others,
    )
