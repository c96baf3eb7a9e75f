"""Carries a schedule forward through small changes, and says when that no longer works."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from optimizer.arrays import Floats
from optimizer.dispatch.model import (
    Assignment,
    ChargingStop,
    DispatchVehicle,
    FleetSchedule,
    ScheduledDuty,
)

# A judgement: with no tolerance, the rounding of a reported SoC would condemn a sound schedule.
_TOLERANCE_KWH = 0.1


def gained_kwh(stop: ChargingStop, edges: Floats, start: float, end: float) -> float:
    """What the stop adds to the battery between those moments."""
    moments = edges[stop.first_slot : stop.first_slot + len(stop.stored_kwh) + 1]
    gains = np.interp(
        [start, end], moments.clip(stop.start, stop.end), np.cumsum([0, *stop.stored_kwh])
    )
    return float(gains[1] - gains[0])


def retimed(
    schedule: FleetSchedule, duties: Mapping[str, ScheduledDuty], now: float, until: float
) -> list[Assignment]:
    """The assignments at their duties' new times. `duties` holds those undone before `until`."""
    assignments = []
    for assignment in schedule.assignments:
        if duty := duties.get(assignment.duty.id):
            same = duty.start == assignment.duty.start and duty.due == assignment.duty.due
            start = max(assignment.start if same else duty.start, now)
            assignments.append(Assignment(duty, assignment.vehicle, start))
        elif assignment.duty.start >= until:
            assignments.append(assignment)
    return sorted(assignments, key=lambda assignment: assignment.start)


def still_works(
    assignments: Sequence[Assignment],
    stops: Collection[ChargingStop],
    edges: Floats,
    vehicles: Mapping[str, DispatchVehicle],
    now: float,
    unplug_s: float,
) -> bool:
    """Whether each vehicle will be back, and charged, for its first assignment of these."""
    firsts = {assignment.vehicle: assignment for assignment in reversed(assignments)}
    gains_kwh = dict.fromkeys(firsts, 0.0)
    for stop in stops:
        first = firsts.get(stop.vehicle)
        if first and stop.start < first.start and first.start - unplug_s > now:
            gains_kwh[stop.vehicle] += gained_kwh(stop, edges, now, first.start)
    for duty, vehicle_id, start in firsts.values():
        vehicle = vehicles.get(vehicle_id)
        if vehicle is None or not duty.suits(vehicle) or vehicle.free_at > start:
            return False
        if vehicle.energy_kwh + gains_kwh[vehicle_id] + _TOLERANCE_KWH < duty.needs_kwh(vehicle):
            return False
    return True
