"""Turns the fleet schedule into orders for drivers and targets for the planner. It has no I/O."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from gateway.common.workers import Workers
from gateway.control.snapshot import Snapshot
from gateway.dispatch.change_trial import ChangeTrial
from gateway.dispatch.departure_targets import DepartureTargets
from gateway.dispatch.driver_orders import DriverAction, DriverOrder
from gateway.dispatch.duty_registry import DutyRegistry, StoredFact
from gateway.dispatch.order_builder import DriverOrderBuilder
from gateway.dispatch.reserves import reserve_alarms
from gateway.dispatch.schedule_index import ScheduleIndex
from gateway.dispatch.schedule_view import ScheduleView
from gateway.dispatch.scheduler import CHECKED_AHEAD_S, FleetScheduler, SolveSettings, TerminalState
from gateway.dispatch.status import (
    aircraft_alarms,
    duty_alarms,
    heed_alarms,
    link_alarms,
    plug_alarms,
    stand_alarms,
    summary_of,
)
from gateway.dispatch.vehicle_tracker import VehicleTracker
from gateway.dispatch.what_if import DispatchWhatIf
from gateway.dispatch.work import Work
from gateway.planning.request import PlanRequest
from gateway.planning.rolling_horizon import RollingHorizonPolicy
from gateway.state.site_state import SiteState
from gateway.state.vehicles import DepartureTarget
from optimizer.dispatch.duties import Duty

# A judgement: no driver acts faster than this, and each look goes over the whole fleet.
_LOOK_EVERY_S = 2.0
# How long to wait at start for a meter reading, since a schedule made without one would send
# drivers astray. A judgement: any longer, and a dead meter holds up their orders.
_STARTING_S = 10.0

# A vehicle whose driver ignores orders has no known departure, and is shown one that is one or two
# of these away. A judgement: about a fast charge, and it changes too seldom to cause new plans.
_UNHEEDED_STAY_S = 1800.0

_USUAL_SETTINGS = SolveSettings()


class Dispatcher:
    """Runs dispatch after each cycle: tracks the vehicles, keeps a schedule and gives orders.

    Tell `duty_registry` of flights, duties and weather, and read `orders`.
    """

    def __init__(
        self,
        state: SiteState,
        planner: RollingHorizonPolicy,
        workers: Workers,
        saved: Iterable[StoredFact] = (),
        save: Callable[[StoredFact], None] | None = None,
        *,
        terminal: TerminalState | None = None,
        solve_settings: SolveSettings = _USUAL_SETTINGS,
    ) -> None:
        self.orders: dict[str, DriverOrder] = {}
        self.duty_registry = registry = DutyRegistry(state, saved, save)
        self._state, self._planner = state, planner
        self._targets = DepartureTargets(state)
        registry.on_tied = self._targets.duty_assigned
        registry.on_cancelled = self._targets.duty_withdrawn
        self._vehicle_tracker = VehicleTracker(state, registry)
        self._scheduler = FleetScheduler(
            state,
            planner,
            workers,
            registry,
            self._vehicle_tracker,
            self._targets,
            standing=lambda: {
                order.duty: name for name, order in self.orders.items() if order.duty
            },
            terminal=terminal,
            settings=solve_settings,
        )
        self._next: dict[str, tuple[Duty, float]] = {}
        """Each vehicle's next duty, and when it is to start."""
        self._looked_at = -math.inf
        self._seen_version = -1

    def duty_reported(self, vehicle_id: str, duty_id: str | None) -> None:
        """The duty that a vehicle says it is on, or None if it says that it is on none."""
        if vehicle_id in self._state.site.fleet:
            self._vehicle_tracker.reported(vehicle_id, duty_id)

    def return_to_service(self, vehicle_id: str) -> bool:
        """Returns whether the vehicle was out of service."""
        is_known = vehicle_id in self._state.site.fleet
        return is_known and self._vehicle_tracker.return_to_service(vehicle_id)

    def operator_changed(self) -> None:
        """Call it after an operator's change of `duty_registry`, for a new schedule at once."""
        self._next = {}  # no vehicle is presumed to set off on an order that may be void
        self._scheduler.hurry()
        self._state.on_change()

    def aim_at(self, terminal: TerminalState) -> None:
        """For a study that goes on after days that it left out."""
        self._scheduler.aim_at(terminal)

    @property
    def up_to_date(self) -> bool:
        """The orders come from a schedule that knows of every change."""
        return self.duty_registry.version == self._seen_version and not self._scheduler.pending

    def view(self) -> ScheduleView:
        """The schedule as it stands. Read it before anything is awaited."""
        return ScheduleView(self._state, self.duty_registry, self._vehicle_tracker, self._scheduler)

    def trial(self, snapshot: Snapshot, before: DutyRegistry, after: DutyRegistry) -> ChangeTrial:
        """For finding what comes of a change. One registry is a draft, and one the real one."""
        return ChangeTrial(*self._scheduler.trials(snapshot, [before, after]))

    def summary(self) -> dict[str, object]:
        return summary_of(self._state.site, self.orders, self.duty_registry, self.view())

    def work(self, now: float, until: float) -> Work:
        scheduler = self._scheduler
        return Work(
            scheduler.inputs.open_duties(now, until),
            scheduler.assignments,
            scheduler.index.problem if scheduler.index else None,
            self._vehicle_tracker.vehicles,
        )

    def what_if(self, snapshot: Snapshot) -> PlanRequest | DispatchWhatIf:
        """The present situation, to be planned under any events."""
        self.observe(snapshot)
        request = self._planner.what_if(snapshot)
        problem, terminal_kwh = self._scheduler.two_days(snapshot, ())
        if not problem.vehicles or self._ignored():
            return request
        left_alone = [
            number
            for number, session in enumerate(snapshot.sessions)
            if session.vehicle is None or session.vehicle.id not in problem.index
        ]
        request = replace(
            request,
            sessions=[request.sessions[number] for number in left_alone],
            connector_ids=[request.connector_ids[number] for number in left_alone],
        )
        connectors = self._scheduler.inputs.connectors
        return DispatchWhatIf(self._state.site, request, problem, terminal_kwh, connectors)

    def _ignored(self) -> set[str]:
        """The kinds whose drivers ignore their orders. In shadow mode they are given none."""
        shadow = self._state.site.policy.mode == "shadow"
        return set() if shadow else self._vehicle_tracker.heed.ignored

    def observe(self, snapshot: Snapshot) -> None:
        scheduler, moment = self._scheduler, self._state.clock.monotonic()
        news = self.duty_registry.version != self._seen_version
        if not (news or scheduler.solved) and moment - self._looked_at < _LOOK_EVERY_S:
            return
        self._looked_at = moment
        if scheduler.inputs.site is not self._state.site:
            scheduler.reconfigure()
            self.duty_registry.rebuild()
            self._vehicle_tracker.forget_places()
        self._vehicle_tracker.look(snapshot, self._next)
        for kind, alarms in reserve_alarms(
            self._state.site, self._vehicle_tracker.vehicles
        ).items():
            self._state.alarms.set_all(kind, alarms)
        misfits = plug_alarms(self._state.site, self._vehicle_tracker.vehicles)
        self._state.alarms.set_all("wrong_plug", misfits)
        starting = moment - self._state.started < _STARTING_S
        if starting and self._planner.forecasts.base_load_kw is None:
            return
        scheduler.keep_solving(snapshot, moment)
        self._seen_version = self.duty_registry.version
        if not scheduler.fleet:
            self._withdraw_orders()
            return
        duties = scheduler.inputs.open_duties(snapshot.now, snapshot.now + CHECKED_AHEAD_S)
        self._give_orders(scheduler.current(snapshot, duties, news), duties, snapshot.now)

    def _give_orders(self, index: ScheduleIndex, duties: Sequence[Duty], now: float) -> None:
        state, scheduler, tracker = self._state, self._scheduler, self._vehicle_tracker
        assignments = scheduler.assignments
        hold = self.duty_registry.hold_in_force()
        builder = DriverOrderBuilder(
            state, tracker, scheduler.inputs, index, assignments, scheduler.fleet, hold
        )
        targets = {name: builder.departure_target(name) for name in scheduler.fleet}
        orders = {
            name: _unless_repeated(
                builder.order(name, targets.get(name)), self.orders.get(name), now
            )
            for name in builder.told
        }
        ignored, fleet = self._ignored(), state.site.fleet
        unheeded = {name for name in scheduler.fleet if fleet[name].group.kind in ignored}
        for name in unheeded:
            targets[name] = DepartureTarget(
                _UNHEEDED_STAY_S * (now // _UNHEEDED_STAY_S + 2), assigned=True, at_once=True
            )
        guarded = now + 60 * state.site.policy.v2g_guard_minutes
        self._targets.publish(targets, soon=[duty for duty in duties if duty.start <= guarded])
        self.orders = orders
        by_id = {duty.id: duty for duty in duties}
        self._next = tracker.just_ordered = {
            name: (by_id[assignment.duty.id], assignment.start)
            for name, assignment in builder.next.items()
            if assignment.duty.id in by_id
        }
        begun_stops = {
            (name, planned.stop.start)
            for name, planned in builder.planned_stops.items()
            if tracker.vehicles[name].connector_id and not tracker.vehicles[name].heading
        }
        scheduler.sessions = [
            session
            for session in scheduler.sessions
            if session.departure > now and (session.vehicle_id, session.arrival) not in begun_stops
        ]
        expected = [session for session in scheduler.sessions if session.vehicle_id not in unheeded]
        state.vehicles.set_scheduled_sessions(expected)
        state.alarms.set_all("orders_ignored", heed_alarms(ignored))
        state.alarms.set_all("unknown_stand", stand_alarms(duties, state.site))
        state.alarms.set_all("unknown_aircraft", aircraft_alarms(self.duty_registry))
        state.alarms.set_all("unlinked_arrival", link_alarms(self.duty_registry, now))
        state.alarms.set_all("duty_at_risk", duty_alarms(duties, assignments, state.site, now))

    def _withdraw_orders(self) -> None:
        self.orders, self._next = {}, {}
        self._targets.clear()
        self._scheduler.clear()
        self._state.vehicles.set_scheduled_sessions(None)
        of_flights = ("unknown_stand", "unknown_aircraft", "unlinked_arrival")
        for kind in ("duty_at_risk", "orders_ignored", *of_flights):
            self._state.alarms.set_all(kind, {})


def _unless_repeated(order: DriverOrder, last: DriverOrder | None, now: float) -> DriverOrder:
    """The start of an overdue duty moves with the clock, which is no news to its driver."""
    if last and last.action is order.action is DriverAction.WORK and last.text == order.text:
        return last if max(last.set_off or 0.0, order.set_off or 0.0) <= now + 1 else order
    return order
