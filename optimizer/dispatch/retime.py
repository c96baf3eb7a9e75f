"""Carries a schedule forward through small changes, and says when that no longer works."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from operator import attrgetter

from optimizer.dispatch.model import (
    Assignment,
    ChargingStop,
    DispatchProblem,
    DispatchVehicle,
    Drive,
    FleetSchedule,
    ScheduledDuty,
)
from optimizer.dispatch.precedence import after_their_forerunners, linked

# A judgement: with no tolerance, the rounding of a reported SoC would condemn a sound schedule.
_TOLERANCE_KWH = 0.1
_START = attrgetter("start")


def gained_kwh(stop: ChargingStop, edges: Sequence[float], start: float, end: float) -> float:
    """What the stop adds to the battery between those moments."""
    gained = 0.0
    for slot, kwh in enumerate(stop.stored_kwh, stop.first_slot):
        if not kwh:
            continue
        since = min(max(edges[slot], stop.start), stop.end)
        if since > end:
            break
        if (until := min(max(edges[slot + 1], stop.start), stop.end)) > start:
            inside_s = min(until, end) - max(since, start)
            gained += kwh * (inside_s / (until - since) if until > since else 1.0)
    return gained


def retimed(
    schedule: FleetSchedule,
    duties: Mapping[str, ScheduledDuty],
    waiting_at: Mapping[str, int],
    now: float,
    until: float,
) -> list[Assignment]:
    """The assignments at their duties' new times. `duties` holds those undone before `until`.

    `waiting_at` has the place of each idle vehicle. One that has gone ahead needs no drive.
    """
    assignments, stands = [], dict(waiting_at)
    for assignment in schedule.assignments:
        if duty := duties.get(assignment.duty.id):
            there = stands.pop(assignment.vehicle, None) == duty.place
            drive = Drive() if there else assignment.drive
            same = duty.start == assignment.duty.start and duty.due == assignment.duty.due
            start = max(assignment.start if same else duty.start, now + drive.seconds)
            assignments.append(Assignment(duty, assignment.vehicle, start, drive))
        elif assignment.duty.start >= until:
            assignments.append(assignment)
    return sorted(after_their_forerunners(assignments), key=_START)


def with_shifts(
    problem: DispatchProblem,
    schedule: FleetSchedule,
    duties: Mapping[str, ScheduledDuty],
    now: float,
) -> tuple[DispatchProblem, FleetSchedule] | None:
    """Both with those duties at their new times, if that touches nothing else that is planned.

    Each must still come between the same two legs of its vehicle, clear of the duties among them by
    the usual slack. Then the vehicle's place and energy at every leg are as they were.
    """
    moved = {
        each.duty.id: each._replace(duty=duty, start=duty.start)
        for each in schedule.assignments
        if (duty := duties.get(each.duty.id))
    }
    if moved.keys() != duties.keys() or moved.keys() & linked(problem.duties):
        return None
    vehicles, free_at = {each.vehicle for each in moved.values()}, dict[str, tuple[float, bool]]()
    for leg in (leg for leg in schedule.legs() if leg.vehicle in vehicles):
        first_at = max(now, problem.vehicles[problem.index[leg.vehicle]].free_at)
        since, after_moved = free_at.get(leg.vehicle, (first_at, False))
        if isinstance(leg, Assignment):
            is_moved, each = leg.duty.id in moved, moved.get(leg.duty.id, leg)
            sets_off, end = each.sets_off - problem.settings.delay_s, each.end
        else:
            is_moved, end = False, leg.end
            sets_off = leg.start - leg.drive.seconds - problem.settings.drive_s
        if (is_moved or after_moved) and sets_off < since:
            return None
        free_at[leg.vehicle] = (end, is_moved)
    assignments = [moved.get(each.duty.id, each) for each in schedule.assignments]
    every = sorted((duties.get(duty.id, duty) for duty in problem.duties), key=_START)
    return replace(problem, duties=every), schedule._replace(assignments=assignments)


def brought_forward(
    assignments: Sequence[Assignment], vehicles: Mapping[str, DispatchVehicle], now: float
) -> list[Assignment]:
    """A duty that was put off for want of energy starts as soon as its vehicle has that."""
    forward, unseen = list(assignments), dict(vehicles)
    for number, assignment in enumerate(assignments):
        vehicle, duty = unseen.pop(assignment.vehicle, None), assignment.duty
        if vehicle is None or duty.after or vehicle.free_at > now:
            continue
        start = max(duty.due, now + assignment.drive.seconds)
        if start < assignment.start and vehicle.energy_kwh >= assignment.needs_kwh(vehicle):
            forward[number] = assignment._replace(start=start)
    return sorted(forward, key=_START)


def still_works(
    assignments: Sequence[Assignment],
    stops: Collection[ChargingStop],
    vehicles: Mapping[str, DispatchVehicle],
    problem: DispatchProblem,
    now: float,
) -> bool:
    """Whether each vehicle will be back, near enough and charged for the first of these."""
    firsts = {assignment.vehicle: assignment for assignment in reversed(assignments)}
    gains_kwh = dict.fromkeys(firsts, 0.0)
    places = {name: vehicle.place for name, vehicle in vehicles.items()}
    edges, unplug_s = problem.edges, problem.settings.unplug_s
    for stop in stops:
        first = firsts.get(stop.vehicle)
        if first and stop.start < first.start and first.sets_off - unplug_s > now:
            gains_kwh[stop.vehicle] += gained_kwh(stop, edges, now, first.sets_off)
            places[stop.vehicle] = problem.pools[stop.pool].place
    for name, first in firsts.items():
        vehicle = vehicles.get(name)
        if vehicle is None or not first.duty.suits(vehicle) or vehicle.free_at > first.sets_off:
            return False
        km, stand = problem.km, first.duty.place
        if km[places[name], stand] > first.drive.km + 1e-9 and km[vehicle.place, stand] > 0:
            return False
        if vehicle.energy_kwh + gains_kwh[name] + _TOLERANCE_KWH < first.needs_kwh(vehicle):
            return False
    return True
