"""The joint schedule: the greedy rule's, with its next four hours improved by CP-SAT.

CP-SAT is given a few vehicles at a time, with everyone else held still, and its answer is kept only
if the whole gets cheaper. So the work grows in step with the fleet, and none of it can do harm.
"""

import math
import random
from collections.abc import Iterator, Mapping
from itertools import cycle, islice

import numpy as np

from optimizer.fleet import pieces
from optimizer.fleet.cost import cost_of, levels_kwh
from optimizer.fleet.dayplan import plan_day
from optimizer.fleet.greedy import greedy
from optimizer.fleet.model import Job, Problem, Schedule
from optimizer.fleet.needs import easy_energy_kwh

_SCHEDULE_SLOTS = 96
_WINDOW_SLOTS = 16
_WORK_BY_SIZE = {2: 0.02, 3: 0.05}  # CP-SAT's deterministic seconds for such a group
_GROUPS = (32, 250)
_SMALL_FLEET, _SMALL_ROUND = 5, 6
_WHOLE_SEARCHES = ((4.0, ""), (1.5, "linearization_level:2"))  # each finds what the other misses
_GROUPS_IN_TROUBLE = 2
_TROUBLE_AHEAD_S = 3 * 3600.0
_UNDONE_A_GROUP = 3
_WORTHWHILE = 0.01


def plan(
    problem: Problem, groups: int | None = None, closing_kwh: Mapping[str, float] | None = None
) -> tuple[Problem, Schedule]:
    """A day plan over the whole problem, then a schedule for its first day."""
    near = pieces.first_slots(plan_day(problem, closing_kwh), _SCHEDULE_SLOTS)
    return near, solve(near, groups)


def solve(problem: Problem, groups: int | None = None) -> Schedule:
    """CP-SAT gets that many `groups`: by default the whole fleet's, and some if a duty is late."""
    schedule = greedy(problem)
    if groups is None:
        groups = min(max(_GROUPS[0], len(problem.units) // 2), _GROUPS[1])
        groups = (
            _SMALL_ROUND + len(_WHOLE_SEARCHES) if len(problem.units) <= _SMALL_FLEET else groups
        )
    elif groups < _GROUPS_IN_TROUBLE and _in_trouble(problem, schedule):
        groups = _GROUPS_IN_TROUBLE
    if not groups or len(problem.grid) <= _WINDOW_SLOTS:
        return _improve(problem, schedule, groups) if groups else schedule
    # What tied duties beyond the window were given stays theirs, as far as they will need it.
    wanted_kwh = easy_energy_kwh(problem)[:, _WINDOW_SLOTS]
    end_kwh = np.minimum(wanted_kwh, levels_kwh(problem, schedule)[:, _WINDOW_SLOTS])
    head = pieces.first_slots(problem, _WINDOW_SLOTS, end_kwh)
    before = pieces.within(head, schedule)
    better = _improve(head, before, groups)
    if better is before:
        return schedule
    whole = pieces.joined(better, _WINDOW_SLOTS, greedy(pieces.after(problem, head, better)))
    return min(schedule, whole, key=lambda one: cost_of(problem, one).total)


def _in_trouble(problem: Problem, schedule: Schedule) -> bool:
    """Whether a duty of the next hours is late for want of charge, or behind one that can move."""
    starts = {booking.job.id: booking.start for booking in schedule.bookings}
    for job in problem.jobs:
        soon = job.miss_cost is None and 0 < job.due - problem.now < _TROUBLE_AHEAD_S
        if soon and starts.get(job.id, math.inf) > job.due:
            busy = {
                booking.vehicle
                for booking in schedule.bookings
                if booking.start <= job.due < booking.end
                and booking.job.earliest == booking.job.due
            }
            idle = (u for u in problem.units if u.id not in busy and u.free_at <= job.due)
            if any(map(job.suits, idle)):
                return True
    return False


def _improve(problem: Problem, schedule: Schedule, groups: int) -> Schedule:
    from optimizer.fleet.cpsat import improve  # OR-Tools takes a second to import

    best = cost_of(problem, schedule).total
    for seed, (vehicles, work, tactics) in enumerate(islice(_turns(problem, schedule), groups)):
        theirs, rest = pieces.split(schedule, vehicles)
        jobs = [booking.job for booking in theirs.bookings]
        piece = pieces.among(problem, vehicles, jobs + _undone(problem, schedule, vehicles), rest)
        if answer := improve(piece, theirs, work, seed, tactics):
            bookings = sorted([*rest.bookings, *answer.bookings], key=lambda b: b.start)
            trial = Schedule(bookings, [*rest.stops, *answer.stops])
            if (cost := cost_of(problem, trial).total) < best - _WORTHWHILE:
                schedule, best = trial, cost
    return schedule


def _undone(problem: Problem, schedule: Schedule, vehicles: set[str]) -> list[Job]:
    booked = {booking.job.id for booking in schedule.bookings}
    units = [problem.units[problem.index[name]] for name in vehicles]
    undone = (job for job in problem.open_jobs if job.id not in booked)
    return list(islice((job for job in undone if any(map(job.suits, units))), _UNDONE_A_GROUP))


def _turns(problem: Problem, schedule: Schedule) -> Iterator[tuple[set[str], float, str]]:
    """A small fleet, once tidied in groups, is solved as a whole."""
    groups = ((vehicles, work, "") for vehicles, work in _groups(problem, schedule))
    if len(problem.units) <= _SMALL_FLEET:
        yield from islice(groups, _SMALL_ROUND)
        yield from ((set(problem.index), *search) for search in _WHOLE_SEARCHES)
    yield from groups


def _groups(problem: Problem, schedule: Schedule) -> Iterator[tuple[set[str], float]]:
    """Round after round of the whole fleet, with the groups that run late first."""
    chance = random.Random(round(problem.now))
    booked = {booking.job.id for booking in schedule.bookings}
    late = {b.vehicle for b in schedule.bookings if b.start > max(b.job.due, problem.now)}
    late |= {job.vehicle for job in problem.open_jobs if job.vehicle and job.id not in booked}
    for size, work in cycle(_WORK_BY_SIZE.items()):
        units = chance.sample(problem.units, len(problem.units))
        # Duties only change hands within a kind, but chargers and power do between kinds.
        if chance.random() < 0.75:
            kinds = list(dict.fromkeys(unit.kind for unit in units))
            units.sort(key=lambda unit: kinds.index(unit.kind))
        names = [unit.id for unit in units]
        names += names[: -len(names) % size]
        groups = [set(names[i : i + size]) for i in range(0, len(names), size)]
        yield from ((group, work) for group in sorted(groups, key=late.isdisjoint))
