"""A schedule, arranged for looking up by vehicle, and the stays that the planner is to expect."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from gateway.control.values import ExpectedStay
from gateway.fleet.crew import Crew, Member
from optimizer.fleet.cost import levels_kwh
from optimizer.fleet.model import Booking, Job, Problem, Schedule, Stop, Unit
from optimizer.fleet.needs import least_energy_kwh
from optimizer.fleet.retime import gained_kwh

_FIRM_AHEAD_S = 7200.0
_RETRY_S = 240.0  # how long a duty with no vehicle waits before another try


class Visit(NamedTuple):
    """A stop, with what the battery holds as it begins and the duty that comes before it."""

    stop: Stop
    arrival_kwh: float
    after_duty: str | None
    least_kwh: float
    """What it must leave with. Anything more is only the day plan's wish."""


class Roster:
    def __init__(self, problem: Problem, schedule: Schedule) -> None:
        self.problem, self.schedule = problem, schedule
        self.visits: dict[str, list[Visit]] = {}
        self._jobs = {job.id: job.vehicle for job in problem.jobs}
        levels, least = levels_kwh(problem, schedule), least_energy_kwh(problem)
        duties: dict[str, list[Booking]] = {}
        for booking in schedule.bookings:
            duties.setdefault(booking.vehicle, []).append(booking)
        for stop in sorted(schedule.stops, key=lambda stop: stop.start):
            i, own = problem.index[stop.vehicle], duties.get(stop.vehicle, [])
            before = next((b.job.id for b in reversed(own) if b.start < stop.start), None)
            least_kwh = float(least[i, -1])
            if after := next((b for b in own if b.start >= stop.start), None):
                onward_kwh = least[i, problem.slot_at(after.start) + 1] + after.job.energy_kwh
                least_kwh = max(after.job.needs_kwh(problem.units[i]), float(onward_kwh))
            visit = Visit(stop, float(levels[i, stop.first_slot]), before, least_kwh)
            self.visits.setdefault(stop.vehicle, []).append(visit)

    def covers(self, jobs: Collection[Job], units: Mapping[str, Unit], now: float) -> bool:
        """Whether it was made for these duties, and for vehicles plugged in as these are."""
        if any(self._jobs.get(job.id) != job.vehicle for job in jobs if job.id in self._jobs):
            return False
        booked = {booking.job.id for booking in self.schedule.bookings}
        stale = now > self.problem.now + _RETRY_S
        if any(job.id not in (booked if stale else self._jobs) for job in jobs):
            return False
        return units.keys() == self.problem.index.keys() and all(
            unit.pool is None or any(v.stop.pool == unit.pool for v in self.visits.get(name, ()))
            for name, unit in units.items()
        )

    def soc(self, visit: Visit, moment: float) -> float:
        stop, problem = visit.stop, self.problem
        gain_kwh = sum(stop.stored_kwh)
        if moment < stop.end:
            gain_kwh = gained_kwh(stop, problem.grid.edges, -math.inf, moment)
        return (visit.arrival_kwh + gain_kwh) / problem.units[
            problem.index[stop.vehicle]
        ].capacity_kwh

    def least_soc(self, visit: Visit) -> float:
        unit = self.problem.units[self.problem.index[visit.stop.vehicle]]
        return visit.least_kwh / unit.capacity_kwh

    def leaves(self, start: float, end: float) -> float:
        """Charging is over a little before the vehicle has to go."""
        return end - min(self.problem.terms.unplug_s, max(0.0, end - start) / 4)

    def expected(self, outlets: Sequence[Sequence[str]], crew: Crew) -> Iterator[ExpectedStay]:
        """Every stop that has not begun, each at the outlet of its pool that is free first."""
        free_at = [dict.fromkeys(names, -math.inf) for names in outlets]
        visits = (visit for visits in self.visits.values() for visit in visits)
        for visit in sorted(visits, key=lambda visit: (visit.stop.new, visit.stop.start)):
            stop, member = visit.stop, crew.members.get(visit.stop.vehicle, Member())
            pool, own = free_at[stop.pool], None if stop.new else member.outlet_id or member.heading
            if not pool:
                continue
            outlet_id = own if own and own in pool else min(pool, key=pool.__getitem__)
            pool[outlet_id] = stop.end
            if (stop.new or not member.outlet_id) and any(stop.stored_kwh):
                # What lies further off will be scheduled again, and is no reason to raise a peak.
                near = stop.end < self.problem.now + _FIRM_AHEAD_S
                least_soc = self.least_soc(visit) if near else 0.0
                socs = self.soc(visit, -math.inf), self.soc(visit, math.inf), least_soc
                leaves = self.leaves(stop.start, stop.end)
                yield ExpectedStay(outlet_id, stop.vehicle, stop.start, leaves, *socs)
