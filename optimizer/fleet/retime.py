"""Carries a schedule forward through small changes, and says when that no longer works."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from optimizer.arrays import Floats
from optimizer.fleet.model import Booking, Job, Schedule, Stop, Unit

_SLACK_KWH = 0.1


def gained_kwh(stop: Stop, edges: Floats, start: float, end: float) -> float:
    """What the stop adds to the battery between those moments."""
    moments = edges[stop.first_slot : stop.first_slot + len(stop.stored_kwh) + 1]
    gains = np.interp(
        [start, end], moments.clip(stop.start, stop.end), np.cumsum([0, *stop.stored_kwh])
    )
    return float(gains[1] - gains[0])


def retimed(schedule: Schedule, jobs: Mapping[str, Job], now: float, until: float) -> list[Booking]:
    """The bookings at their duties' present times. `jobs` holds those undone before `until`."""
    bookings = []
    for booking in schedule.bookings:
        if job := jobs.get(booking.job.id):
            same = job.start == booking.job.start and job.due == booking.job.due
            start = max(booking.start if same else job.start, now)
            bookings.append(Booking(job, booking.vehicle, start))
        elif booking.job.start >= until:
            bookings.append(booking)
    return sorted(bookings, key=lambda booking: booking.start)


def still_works(
    bookings: Sequence[Booking],
    stops: Collection[Stop],
    edges: Floats,
    units: Mapping[str, Unit],
    now: float,
    unplug_s: float,
) -> bool:
    """Whether each vehicle will be back, and charged, for its first booking of these."""
    firsts = {booking.vehicle: booking for booking in reversed(bookings)}
    gains_kwh = dict.fromkeys(firsts, 0.0)
    for stop in stops:
        first = firsts.get(stop.vehicle)
        if first and stop.start < first.start and first.start - unplug_s > now:
            gains_kwh[stop.vehicle] += gained_kwh(stop, edges, now, first.start)
    for job, vehicle, start in firsts.values():
        unit = units.get(vehicle)
        if unit is None or not job.suits(unit) or unit.free_at > start:
            return False
        if unit.energy_kwh + gains_kwh[vehicle] + _SLACK_KWH < job.needs_kwh(unit):
            return False
    return True
