"""A schedule, arranged for looking up by vehicle, and the sessions that the planner may expect."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from gateway.dispatch.vehicle_tracker import TrackedVehicle, VehicleTracker
from gateway.state.vehicles import ScheduledSession
from optimizer.dispatch.cost import levels_kwh
from optimizer.dispatch.model import (
    Assignment,
    ChargingStop,
    DispatchProblem,
    DispatchVehicle,
    FleetSchedule,
    ScheduledDuty,
)
from optimizer.dispatch.needs import least_energy_kwh
from optimizer.dispatch.retime import gained_kwh

# Only a stop that ends within this time may raise the peak for the energy that its duty needs. A
# judgement: later stops will be scheduled again, and a peak cannot be taken back.
_FIRM_AHEAD_S = 7200.0
# How long a duty with no vehicle waits before another try. A judgement: much less would repeat a
# repair that cannot succeed, and much more would leave a freed vehicle idle.
_RETRY_S = 240.0


class PlannedStop(NamedTuple):
    """A stop, with what the battery holds as it begins and the duty that comes before it."""

    stop: ChargingStop
    arrival_kwh: float
    after_duty: str | None
    least_kwh: float
    """What it must leave with. The day plan may ask for more, but no duty depends on that."""


class ScheduleIndex:
    """A fleet schedule with its problem, for looking up each vehicle's stops and their SoC."""

    def __init__(self, problem: DispatchProblem, schedule: FleetSchedule) -> None:
        self.problem, self.schedule = problem, schedule
        self.planned_stops: dict[str, list[PlannedStop]] = {}
        self._duties = {duty.id: duty.vehicle for duty in problem.duties}
        levels, least = levels_kwh(problem, schedule), least_energy_kwh(problem)
        duties: dict[str, list[Assignment]] = {}
        for assignment in schedule.assignments:
            duties.setdefault(assignment.vehicle, []).append(assignment)
        for stop in sorted(schedule.stops, key=lambda stop: stop.start):
            i, own = problem.index[stop.vehicle], duties.get(stop.vehicle, [])
            before = next((a.duty.id for a in reversed(own) if a.start < stop.start), None)
            least_kwh = float(least[i, -1])
            if after := next((a for a in own if a.start >= stop.start), None):
                onward_kwh = least[i, problem.slot_at(after.start) + 1] + after.duty.energy_kwh
                least_kwh = max(after.duty.needs_kwh(problem.vehicles[i]), float(onward_kwh))
            planned = PlannedStop(stop, float(levels[i, stop.first_slot]), before, least_kwh)
            self.planned_stops.setdefault(stop.vehicle, []).append(planned)

    def covers(
        self, duties: Collection[ScheduledDuty], vehicles: Mapping[str, DispatchVehicle], now: float
    ) -> bool:
        """Whether it was made for these duties, and for vehicles plugged in as these are."""
        if any(
            self._duties.get(duty.id) != duty.vehicle for duty in duties if duty.id in self._duties
        ):
            return False
        assigned = {assignment.duty.id for assignment in self.schedule.assignments}
        stale = now > self.problem.now + _RETRY_S
        if any(duty.id not in (assigned if stale else self._duties) for duty in duties):
            return False
        return vehicles.keys() == self.problem.index.keys() and all(
            vehicle.pool is None
            or any(p.stop.pool == vehicle.pool for p in self.planned_stops.get(name, ()))
            for name, vehicle in vehicles.items()
        )

    def soc(self, planned: PlannedStop, moment: float) -> float:
        stop, problem = planned.stop, self.problem
        gain_kwh = sum(stop.stored_kwh)
        if moment < stop.end:
            gain_kwh = gained_kwh(stop, problem.profile.edges, -math.inf, moment)
        vehicle = problem.vehicles[problem.index[stop.vehicle]]
        return (planned.arrival_kwh + gain_kwh) / vehicle.capacity_kwh

    def least_soc(self, planned: PlannedStop) -> float:
        vehicle = self.problem.vehicles[self.problem.index[planned.stop.vehicle]]
        return planned.least_kwh / vehicle.capacity_kwh

    def leaves(self, start: float, end: float) -> float:
        """When charging ends. Unplugging takes the rest, but at most a quarter of the stop."""
        return end - min(self.problem.settings.unplug_s, max(0.0, end - start) / 4)

    def expected(
        self, connectors: Sequence[Sequence[str]], vehicle_tracker: VehicleTracker
    ) -> Iterator[ScheduledSession]:
        """Every stop that has not begun, each at the connector of its pool that is free first."""
        free_at = [dict.fromkeys(names, -math.inf) for names in connectors]
        every = (planned for stops in self.planned_stops.values() for planned in stops)
        for planned in sorted(every, key=lambda p: (p.stop.new, p.stop.start)):
            stop = planned.stop
            tracked = vehicle_tracker.vehicles.get(stop.vehicle, TrackedVehicle())
            pool = free_at[stop.pool]
            own = None if stop.new else tracked.connector_id or tracked.heading
            if not pool:
                continue
            connector_id = own if own and own in pool else min(pool, key=pool.__getitem__)
            pool[connector_id] = stop.end
            if (stop.new or not tracked.connector_id) and any(stop.stored_kwh):
                near = stop.end < self.problem.now + _FIRM_AHEAD_S
                least_soc = self.least_soc(planned) if near else 0.0
                socs = (self.soc(planned, -math.inf), self.soc(planned, math.inf), least_soc)
                leaves = self.leaves(stop.start, stop.end)
                yield ScheduledSession(connector_id, stop.vehicle, stop.start, leaves, *socs)
