"""The fleet schedule: the greedy rule's, with its next four hours improved by CP-SAT.

This is a large neighbourhood search. CP-SAT is given a group of a few vehicles at a time, with
everyone else held still, and its result is kept only if the whole gets cheaper. So the work grows
in step with the fleet, and none of it can do harm. Whole schedules are compared by their cost and
the lateness that they risk on samples. A fleet that is tied to its routes goes to routes.py.
"""

import math
import random
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import cycle, islice

import numpy as np

from optimizer.dispatch import neighbourhoods, routes
from optimizer.dispatch.cost import cost_of, levels_kwh
from optimizer.dispatch.dayplan import plan_day
from optimizer.dispatch.greedy import greedy
from optimizer.dispatch.model import DispatchProblem, FleetSchedule, ScheduledDuty
from optimizer.dispatch.needs import easy_energy_kwh
from optimizer.dispatch.precedence import linked
from optimizer.dispatch.resume import resumed
from optimizer.dispatch.risk import late_minutes

# A day is scheduled, and four hours of it improved. A judgement: a longer window slows every solve,
# for hours that will be scheduled again before they come.
_SCHEDULE_SLOTS = 96
_WINDOW_SLOTS = 16
# The search settings, chosen on the 16 small instances of docs/results.md.
_WORK_BY_SIZE = {2: 0.02, 3: 0.05}  # CP-SAT's deterministic seconds for such a group
_SMALL_FLEET, _SMALL_ROUND = 5, 6  # so many vehicles get so many groups, then a whole search
_WHOLE_SEARCHES = ((4.0, ""), (1.5, "linearization_level:2"))  # each finds what the other misses
# The fewest and most groups for a larger fleet. A judgement: about one turn for each vehicle,
# within a time that suits a schedule made every quarter hour.
_GROUPS = (32, 250)
# A judgement: a caller that wants speed still gets a short search if a duty is about to be late.
# One that is further off can wait for the next routine schedule.
_GROUPS_IN_TROUBLE = 2
_TROUBLE_AHEAD_S = 3 * 3600.0
_UNDONE_A_GROUP = 3  # A judgement: more unassigned duties would swamp so short a solve.
_WORTHWHILE = 0.01  # A judgement: a smaller saving is rounding, and no reason to change an order.
_SAME_KIND_ODDS = 0.75  # A judgement: most rounds go to swapping duties, and some to chargers.
_NOTABLE_RISK = 10.0  # A judgement: wider margins cost about this much in a day's energy.


def plan(
    problem: DispatchProblem,
    groups: int | None = None,
    terminal_kwh: Mapping[str, float] | None = None,
) -> tuple[DispatchProblem, FleetSchedule]:
    """A day plan over the whole problem, then a schedule for its first day."""
    near = neighbourhoods.first_slots(plan_day(problem, terminal_kwh), _SCHEDULE_SLOTS)
    if routes.applies_to(near) and (routed := routes.schedule_routes(near)):
        return routed.problem, routed.schedule
    return near, solve(near, groups)


def plan_on(
    problem: DispatchProblem, planned: DispatchProblem | None
) -> tuple[DispatchProblem, FleetSchedule]:
    """A quick schedule on that earlier day plan."""
    problem = resumed(problem, planned)
    return problem, solve(problem, groups=0)


def solve(problem: DispatchProblem, groups: int | None = None) -> FleetSchedule:
    """CP-SAT gets that many `groups`: by default enough for the fleet, a few for a late duty."""
    schedule = _with_margins_that_pay(problem)
    if groups is None:
        groups = min(max(_GROUPS[0], len(problem.vehicles) // 2), _GROUPS[1])
        groups = (
            _SMALL_ROUND + len(_WHOLE_SEARCHES) if len(problem.vehicles) <= _SMALL_FLEET else groups
        )
    elif groups < _GROUPS_IN_TROUBLE and _in_trouble(problem, schedule):
        groups = _GROUPS_IN_TROUBLE
    if not groups or len(problem.profile) <= _WINDOW_SLOTS:
        return _improve(problem, schedule, groups) if groups else schedule
    # Energy that the greedy rule stored for tied duties beyond the window must still be there.
    wanted_kwh = easy_energy_kwh(problem)[:, _WINDOW_SLOTS]
    end_kwh = np.minimum(wanted_kwh, levels_kwh(problem, schedule)[:, _WINDOW_SLOTS])
    head = neighbourhoods.first_slots(problem, _WINDOW_SLOTS, end_kwh)
    before = neighbourhoods.within(head, schedule)
    better = _improve(head, before, groups)
    if better is before:
        return schedule
    whole = neighbourhoods.joined(
        better, _WINDOW_SLOTS, greedy(neighbourhoods.after(problem, head, better))
    )
    return min(schedule, whole, key=lambda one: _expected_cost(problem, one))


def _risk(problem: DispatchProblem, schedule: FleetSchedule) -> float:
    return problem.settings.late_cost_per_minute * late_minutes(problem, schedule)


def _expected_cost(problem: DispatchProblem, schedule: FleetSchedule) -> float:
    return cost_of(problem, schedule).total + _risk(problem, schedule)


def _with_margins_that_pay(problem: DispatchProblem) -> FleetSchedule:
    """The greedy rule's. If samples show it at risk, wider margins are tried, and may win."""
    usual, settings = greedy(problem), problem.settings
    if _risk(problem, usual) < _NOTABLE_RISK:
        return usual
    wider = settings._replace(aimed_margins=2 * settings.aimed_margins)
    wary = greedy(replace(problem, settings=wider))
    return min(usual, wary, key=lambda one: _expected_cost(problem, one))


def _in_trouble(problem: DispatchProblem, schedule: FleetSchedule) -> bool:
    """Whether a duty of the next hours is late for want of charge, or behind one that can move."""
    starts = {assignment.duty.id: assignment.start for assignment in schedule.assignments}
    for duty in problem.duties:
        soon = duty.miss_cost is None and 0 < duty.due - problem.now < _TROUBLE_AHEAD_S
        if soon and starts.get(duty.id, math.inf) > duty.due:
            busy = {
                assignment.vehicle
                for assignment in schedule.assignments
                if assignment.start <= duty.due < assignment.end
                and assignment.duty.earliest == assignment.duty.due
            }
            idle = (v for v in problem.vehicles if v.id not in busy and v.free_at <= duty.due)
            if any(map(duty.suits, idle)):
                return True
    return False


def _improve(problem: DispatchProblem, schedule: FleetSchedule, groups: int) -> FleetSchedule:
    from optimizer.dispatch.cpsat import improve  # OR-Tools takes a second to import

    best, pinned = cost_of(problem, schedule).total, linked(problem.duties)
    for seed, (vehicles, work, search_settings) in enumerate(
        islice(_turns(problem, schedule), groups)
    ):
        theirs, rest = neighbourhoods.split(schedule, vehicles)
        duties = [assignment.duty for assignment in theirs.assignments]
        duties += [duty for duty in _undone(problem, schedule, vehicles) if duty.id not in pinned]
        neighbourhood = neighbourhoods.among(problem, vehicles, duties, rest)
        if improved := improve(neighbourhood, theirs, pinned, work, seed, search_settings):
            assignments = sorted([*rest.assignments, *improved.assignments], key=lambda a: a.start)
            trial = FleetSchedule(assignments, [*rest.stops, *improved.stops])
            if (cost := cost_of(problem, trial).total) < best - _WORTHWHILE:
                schedule, best = trial, cost
    return schedule


def _undone(
    problem: DispatchProblem, schedule: FleetSchedule, vehicles: set[str]
) -> list[ScheduledDuty]:
    assigned = {assignment.duty.id for assignment in schedule.assignments}
    group = [problem.vehicles[problem.index[name]] for name in vehicles]
    undone = (duty for duty in problem.open_duties if duty.id not in assigned)
    suited = (duty for duty in undone if any(map(duty.suits, group)))
    return list(islice(suited, _UNDONE_A_GROUP))


def _turns(
    problem: DispatchProblem, schedule: FleetSchedule
) -> Iterator[tuple[set[str], float, str]]:
    """A small fleet, once tidied in groups, is solved as a whole."""
    groups = ((vehicles, work, "") for vehicles, work in _groups(problem, schedule))
    if len(problem.vehicles) <= _SMALL_FLEET:
        yield from islice(groups, _SMALL_ROUND)
        yield from ((set(problem.index), *search) for search in _WHOLE_SEARCHES)
    yield from groups


def _groups(problem: DispatchProblem, schedule: FleetSchedule) -> Iterator[tuple[set[str], float]]:
    """Round after round of the whole fleet, with the groups that run late first."""
    chance = random.Random(round(problem.now))
    assigned = {assignment.duty.id for assignment in schedule.assignments}
    late = {a.vehicle for a in schedule.assignments if a.start > max(a.duty.due, problem.now)}
    late |= {
        duty.vehicle for duty in problem.open_duties if duty.vehicle and duty.id not in assigned
    }
    for size, work in cycle(_WORK_BY_SIZE.items()):
        vehicles = chance.sample(problem.vehicles, len(problem.vehicles))
        # Duties only change hands within a kind, but chargers and power do between kinds.
        if chance.random() < _SAME_KIND_ODDS:
            kinds = list(dict.fromkeys(vehicle.kind for vehicle in vehicles))
            vehicles.sort(key=lambda vehicle: kinds.index(vehicle.kind))
        names = [vehicle.id for vehicle in vehicles]
        names += names[: -len(names) % size]
        groups = [set(names[i : i + size]) for i in range(0, len(names), size)]
        yield from ((group, work) for group in sorted(groups, key=late.isdisjoint))
