"""The schedule as people are shown it: joined to the duties and the vehicles of this moment.

A schedule may be a quarter of an hour old. So every duty comes from the registry, and the schedule
only says who has it. A duty that it lacks is listed all the same, with the reason.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from gateway.dispatch.duty_registry import DutyRegistry
from gateway.dispatch.scheduler import FleetScheduler
from gateway.dispatch.settings import kind_of
from gateway.dispatch.vehicle_tracker import VehicleTracker
from gateway.state.site_state import SiteState
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.model import Assignment, ChargingStop
from optimizer.durations import DAY_S


class ListedDuty(NamedTuple):
    """A duty, who has it, and when it is expected to be done."""

    duty: Duty
    kind: str
    vehicle: str | None
    start: float
    end: float
    energy_kwh: float
    started: bool = False
    why_unassigned: str | None = None

    @property
    def late_s(self) -> float:
        return max(0.0, self.start - self.duty.due)


class ListedStop(NamedTuple):
    """A charging stop that is not over."""

    planned: ChargingStop
    start: float
    connector_id: str | None
    """Set if the stop has begun. `start` is then no later than the plug-in."""

    @property
    def vehicle(self) -> str:
        return self.planned.vehicle

    @property
    def end(self) -> float:
        return self.planned.end


class Flow(NamedTuple):
    """A stretch of steady power. Both figures are negative for a discharge."""

    start: float
    end: float
    kw: float
    """On the grid side."""
    stored_kwh: float
    connector_id: str | None = None


class ScheduleView:
    """Lists the duties and the charging stops, each as it is true now. It changes nothing."""

    def __init__(
        self,
        state: SiteState,
        registry: DutyRegistry,
        vehicle_tracker: VehicleTracker,
        scheduler: FleetScheduler,
    ) -> None:
        self.now = state.clock.now()
        self.vehicles, self.assignments = vehicle_tracker.vehicles, scheduler.assignments
        self.pending = scheduler.pending
        self._state, self._registry, self._tracker = state, registry, vehicle_tracker
        self._index, self._inputs = scheduler.index, scheduler.inputs
        self.made = self._index.problem.now if self._index else None

    def duties(self, until: float) -> list[ListedDuty]:
        """Those under way, and those still to be done that are due to start before then."""
        site, registry = self._state.site, self._registry
        assignments = {assignment.duty.id: assignment for assignment in self.assignments}
        known_kinds = {
            vehicle.group.kind
            for name, vehicle in site.fleet.items()
            if self._soc_known(name) and name not in registry.outages
        }
        listed = list(self._under_way())
        for duty in self._inputs.open_duties(self.now, until):
            kind, kwh = duty.kind or kind_of(duty, site), self._tracker.expected_kwh(duty)
            assignment, start = assignments.get(duty.id), max(duty.start, self.now)
            vehicle = why = None
            if assignment and self._stands(assignment, duty):
                vehicle = assignment.vehicle
                start = assignment.start if assignment.duty.start == duty.start else start
            else:
                why = self._why_unassigned(duty, kind, kind in known_kinds)
            end = start + 60 * duty.minutes
            listed.append(ListedDuty(duty, kind, vehicle, start, end, kwh, why_unassigned=why))
        return sorted(listed, key=lambda each: each.start)

    def _stands(self, assignment: Assignment, duty: Duty) -> bool:
        name = assignment.vehicle
        in_service = name in self._state.site.fleet and name not in self._registry.outages
        return in_service and duty.vehicle in (None, name)

    def _under_way(self) -> Iterator[ListedDuty]:
        holds = self._registry.holds
        for name, tracked in self.vehicles.items():
            trip = tracked.trip
            begun = self._registry.begun.get(trip.duty_id) if trip else None
            if trip and begun and (duty := self._registry.find(trip.duty_id)):
                duty = self._registry.with_pin(duty)
                # Its driver is not to blame for the time that a hold took.
                if duty.flight and any(h.start < begun.start and duty.start < h.end for h in holds):
                    duty = replace(duty, start=begun.start)
                kind, end = duty.kind or kind_of(duty, self._state.site), tracked.free_at(self.now)
                yield ListedDuty(duty, kind, name, begun.start, end, trip.energy_kwh, started=True)

    def _soc_known(self, name: str) -> bool:
        return name in self.vehicles and self.vehicles[name].soc is not None

    def _why_unassigned(self, duty: Duty, kind: str, kind_is_known: bool) -> str:
        name, words = duty.vehicle, kind.replace("_", " ")
        if name and name in self._registry.outages:
            return f"It is pinned to {name}, which is out of service. Unpin it."
        if name and not self._soc_known(name):
            return f"It is pinned to {name}, which has not reported its charge. Check its link."
        if not name and not kind_is_known:
            return f"No {words} in service has reported its charge. Check their telemetry."
        if duty.start >= self.now + DAY_S:
            return "It gets a vehicle a day before it starts."
        if self.pending or not self._index or duty.start >= self._index.problem.horizon:
            return "The next schedule will take it up."
        if name:
            return f"It is pinned to {name}, which will not be free and charged. Unpin it."
        return f"No {words} will be free and charged. Plug in idle vehicles, or cancel a duty."

    def stops(self) -> list[ListedStop]:
        """In order of start."""
        names = self._index.planned_stops if self._index else ()
        waiting = {assignment.duty.id for assignment in self.assignments}
        stops = (stop for name in names for stop in self.stops_of(name, waiting))
        return sorted(stops, key=lambda stop: stop.start)

    def stops_of(self, name: str, waiting: set[str]) -> list[ListedStop]:
        """`waiting` are the ids of the duties that have not begun."""
        tracked = self.vehicles.get(name)
        if not (self._index and tracked) or name in self._registry.outages:
            return []
        connector = self._state.connectors.get(tracked.connector_id or "")
        stops: list[ListedStop] = []
        for planned in self._index.planned_stops.get(name, ()):
            stop = planned.stop
            if stop.end <= self.now:
                continue
            # A schedule allows for the drive and for slips, so a driver is often there before it.
            is_next = not stops and planned.after_duty not in waiting
            at_its_pool = self._inputs.pool_of.get(tracked.connector_id or "") == stop.pool
            if is_next and at_its_pool and connector and connector.session:
                start = min(stop.start, connector.session.arrived)
                stops.append(ListedStop(stop, start, connector.spec.id))
            else:
                stops.append(ListedStop(stop, stop.start, None))
        return stops

    def flows(self, listed: ListedStop) -> Iterator[Flow]:
        """The stop's power in each of its slots."""
        if self._index is None:
            return
        problem, stop = self._index.problem, listed.planned
        efficiency = problem.pools[stop.pool].efficiency
        edges = problem.profile.edges[stop.first_slot :][: len(stop.stored_kwh) + 1]
        slots = pairwise(edges.clip(stop.start, stop.end).tolist())
        for (start, end), kwh in zip(slots, stop.stored_kwh, strict=False):
            if end > start:
                grid_kwh = kwh / efficiency if kwh > 0 else kwh * efficiency
                yield Flow(start, end, 3600 * grid_kwh / (end - start), kwh, listed.connector_id)

    def soc(self, name: str) -> float | None:
        """Its last reading, less what its duties should have used since."""
        tracked = self.vehicles.get(name)
        if tracked is None or tracked.soc is None:
            return None
        used_kwh = sum(
            trip.energy_kwh * (trip.share_after(tracked.soc_at) - trip.share_after(self.now))
            for trip in tracked.unread
        )
        return max(0.0, tracked.soc - used_kwh / tracked.capacity_kwh)
