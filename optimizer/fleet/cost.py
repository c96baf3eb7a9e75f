"""What a schedule costs. The greedy rule and CP-SAT are both judged by this."""

from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats
from optimizer.fleet.model import (
    MISSED_AFTER_S,
    RESERVE_COST_PER_KWH,
    UNREADY_COST_PER_KWH,
    Job,
    Problem,
    Schedule,
    Terms,
)


class Cost(NamedTuple):
    lateness: float
    """Duties that are late, moved or left undone."""
    reserve: float
    orders: float
    """Plug-ins, and duties given to another vehicle than the one told."""
    energy: float
    wear: float
    peaks: float
    events: float
    behind: float
    """Energy that the day plan wanted by the horizon, or that later duties need."""

    @property
    def total(self) -> float:
        return sum(self)


def start_cost(job: Job, start: float, terms: Terms) -> float:
    moved_s = abs(min(start, job.due) - job.start)
    late_s = max(0.0, start - job.due)
    return (terms.move_cost_per_minute * moved_s + terms.late_cost_per_minute * late_s) / 60


def miss_cost(job: Job, problem: Problem) -> float:
    if job.miss_cost is not None:
        return job.miss_cost
    return start_cost(job, max(problem.horizon, job.due) + MISSED_AFTER_S, problem.terms)


def stored_kwh(problem: Problem, schedule: Schedule) -> Floats:
    """What each battery gains in each slot."""
    stored = np.zeros((len(problem.units), len(problem.grid)))
    for stop in schedule.stops:
        slots = slice(stop.first_slot, stop.first_slot + len(stop.stored_kwh))
        stored[problem.index[stop.vehicle], slots] += stop.stored_kwh
    return stored


def levels_kwh(problem: Problem, schedule: Schedule) -> Floats:
    """What each battery holds at each edge. A duty's energy goes in the slot that it starts in."""
    change = stored_kwh(problem, schedule)
    for job, vehicle, start in schedule.bookings:
        change[problem.index[vehicle], problem.slot_at(start)] -= job.energy_kwh
    return np.column_stack([problem.column("energy_kwh"), change]).cumsum(axis=1)


def fleet_kw(problem: Problem, schedule: Schedule) -> Floats:
    drawn_kwh = np.zeros(len(problem.grid))
    for stop in schedule.stops:
        efficiency = problem.pools[stop.pool].efficiency
        for slot, kwh in enumerate(stop.stored_kwh, stop.first_slot):
            drawn_kwh[slot] += kwh / efficiency if kwh > 0 else kwh * efficiency
    return drawn_kwh / problem.grid.hours


def cost_of(problem: Problem, schedule: Schedule) -> Cost:
    grid, terms = problem.grid, problem.terms
    kw, stored = fleet_kw(problem, schedule), stored_kwh(problem, schedule)
    levels = levels_kwh(problem, schedule)
    booked = {booking.job.id for booking in schedule.bookings}
    short_kwh = changes = lateness = 0.0
    for job, vehicle, start in schedule.bookings:
        i = problem.index[vehicle]
        left_kwh = levels[i, problem.slot_at(start) + 1]
        short_kwh += max(0.0, job.needs_kwh(problem.units[i]) - job.energy_kwh - left_kwh - 1e-6)
        changes += problem.standing.get(job.id, vehicle) != vehicle
        lateness += start_cost(job, start, terms)
    lateness += sum(miss_cost(job, problem) for job in problem.open_jobs if job.id not in booked)
    behind_kwh = 0.0
    for kind, course in problem.courses.items():
        members = [unit.kind == kind for unit in problem.units]
        behind_kwh += max(0.0, course.stored_kwh[-1] - stored[members].sum())
    unready_kwh = np.maximum(0.0, problem.column("end_kwh") - levels[:, -1]).sum()
    return Cost(
        lateness=lateness,
        reserve=RESERVE_COST_PER_KWH * short_kwh,
        orders=terms.plug_cost * sum(s.new for s in schedule.stops) + terms.change_cost * changes,
        energy=grid.energy_cost(kw) - grid.energy_cost(0 * kw),
        wear=float(problem.column("wear_per_kwh") @ np.abs(stored).sum(axis=1)),
        peaks=sum(
            peak.cost_per_kw
            * float((grid.base_kw + kw - peak.level_kw).max(where=peak.billed, initial=0.0))
            for peak in grid.peaks
        ),
        events=float(np.maximum(0.0, kw - grid.event_kw) * grid.event_cost_per_kwh @ grid.hours),
        behind=problem.energy_value * behind_kwh + UNREADY_COST_PER_KWH * float(unready_kwh),
    )
