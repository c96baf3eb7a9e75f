"""Turns a schedule into what each driver is told, and when each vehicle is next needed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum

from gateway.dispatch.schedule_index import PlannedStop, ScheduleIndex
from gateway.dispatch.schedule_inputs import FORESEEN, ScheduleInputs
from gateway.dispatch.vehicle_tracker import TrackedVehicle, VehicleTracker, usable
from gateway.state.site_state import SiteState
from gateway.state.vehicles import DepartureTarget
from optimizer.dispatch.model import Assignment

_PROMPT_S = 60.0
_JUST_UNPLUGGED_S = 1800.0
_TARGET_STEP = 0.05  # drivers are shown a round figure, so that their order seldom changes


class DriverAction(StrEnum):
    WORK = "work"
    FINISH = "finish"
    PLUG = "plug"
    STAY = "stay"
    UNPLUG = "unplug"
    WAIT = "wait"


@dataclass(frozen=True, slots=True)
class DriverOrder:
    """Advice for one driver: what to do now, and the next duty."""

    action: DriverAction
    text: str
    charger: str | None = None
    duty: str | None = None
    duty_start: float | None = None
    duty_end: float | None = None
    target_soc: float | None = None

    def as_json(self) -> dict[str, object]:
        return {
            "action": self.action.value,
            "charger": self.charger,
            "duty": self.duty,
            "duty_start": stamp(self.duty_start),
            "duty_end": stamp(self.duty_end),
            "target_soc": self.target_soc,
            "text": self.text,
        }


def stamp(moment: float | None) -> str | None:
    if moment is None or math.isinf(moment):
        return None
    return datetime.fromtimestamp(round(moment), UTC).isoformat()


class DriverOrderBuilder:
    """Gives out the orders of one moment."""

    def __init__(
        self,
        state: SiteState,
        vehicle_tracker: VehicleTracker,
        inputs: ScheduleInputs,
        index: ScheduleIndex,
        assignments: Sequence[Assignment],
        now: float,
    ) -> None:
        self._state, self._members, self._inputs = state, vehicle_tracker.vehicles, inputs
        self._index, self._now = index, now
        self._pending = {assignment.duty.id for assignment in assignments}
        self.next = {
            b.vehicle: b for b in reversed(assignments) if not b.duty.id.startswith(FORESEEN)
        }
        self.planned_stops = {
            name: planned_stop
            for name, planned_stops in index.planned_stops.items()
            if name in vehicle_tracker.vehicles
            and (planned_stop := self._present_visit(name, planned_stops))
        }
        self._send_to_chargers()
        self._claimed = {tracked.heading for tracked in self._members.values() if tracked.heading}

    def _present_visit(self, name: str, planned_stops: Sequence[PlannedStop]) -> PlannedStop | None:
        tracked, settings = self._members[name], self._index.problem.settings
        if tracked.trip or not tracked.in_service:
            return None
        for planned_stop in planned_stops:
            if planned_stop.stop.end > self._now:
                time_to_go = planned_stop.stop.start - settings.drive_s <= self._now + _PROMPT_S
                next_duty = self.next.get(name)
                worth_it = not next_duty or next_duty.start > self._now + settings.drive_s
                worth_it = worth_it or bool(tracked.connector_id or tracked.heading)
                turn = planned_stop.after_duty not in self._pending
                return planned_stop if time_to_go and turn and worth_it else None
        return None

    def _send_to_chargers(self) -> None:
        vehicles = self._members
        for name, tracked in vehicles.items():
            taken = tracked.heading and self._hindrance(tracked.heading) == math.inf
            if name not in self.planned_stops or taken:
                tracked.heading = None
        claimed = {tracked.heading for tracked in vehicles.values()}
        for name, planned_stop in self.planned_stops.items():
            tracked = vehicles[name]
            if tracked.connector_id or tracked.heading or self._now < tracked.left_alone_until:
                continue
            unclaimed = (
                o for o in self._inputs.connectors[planned_stop.stop.pool] if o not in claimed
            )
            wait_for, connector_id = min(
                ((self._hindrance(o), o) for o in unclaimed), default=(math.inf, "")
            )
            if wait_for < math.inf:
                tracked.heading = connector_id
                tracked.arrives = self._now + self._index.problem.settings.drive_s
                claimed.add(connector_id)

    def _hindrance(self, connector_id: str) -> float:
        """0 for a free outlet, 1 for one whose vehicle has had its turn, else infinite."""
        connector = self._state.connectors[connector_id]
        if not usable(connector) or not connector.session:
            return 0.0 if usable(connector) else math.inf
        name = connector.session.vehicle.id if connector.session.vehicle else ""
        finished = name in self._index.problem.index and name not in self.planned_stops
        return 1.0 if finished else math.inf

    def departure_target(self, name: str) -> DepartureTarget | None:
        """None leaves the vehicle to the site file's usual stay and target."""
        tracked, assignment, planned_stop = (
            self._members[name],
            self.next.get(name),
            self.planned_stops.get(name),
        )
        index, settings = self._index, self._index.problem.settings
        called = assignment is not None and assignment.start - self._now <= settings.guard_s
        assigned = called or tracked.trip is not None
        if name not in index.problem.index:
            return DepartureTarget(assignment.start, None, assigned) if assignment else None
        departure = assignment.start if assignment else index.problem.horizon
        if planned_stop is None:
            # Nothing is planned for it here, so it is asked for no more than its next duty needs.
            vehicle = index.problem.vehicles[index.problem.index[name]]
            needs_kwh = assignment.duty.needs_kwh(vehicle) if assignment and called else 0.0
            held_soc = min(tracked.soc or 0.0, self._planned_soc(name))
            return DepartureTarget(
                departure, max(held_soc, needs_kwh / vehicle.capacity_kwh), assigned
            )
        stop = planned_stop.stop
        departure = departure if departure < stop.end - settings.unplug_s else stop.end
        leaves = index.leaves(stop.start, departure)
        target_soc = index.soc(planned_stop, departure)
        return DepartureTarget(leaves, target_soc, assigned, index.least_soc(planned_stop))

    def _planned_soc(self, name: str) -> float:
        ended = [v for v in self._index.planned_stops.get(name, ()) if v.stop.end <= self._now]
        vehicle = self._index.problem.vehicles[self._index.problem.index[name]]
        return (
            self._index.soc(ended[-1], math.inf)
            if ended
            else vehicle.energy_kwh / vehicle.capacity_kwh
        )

    def order(self, name: str, departure_target: DepartureTarget | None) -> DriverOrder:
        tracked, assignment = self._members[name], self.next.get(name)
        action, charger, text = self._action(name, tracked, assignment)
        if assignment and action is not DriverAction.WORK:
            at = datetime.fromtimestamp(assignment.start, self._state.site.zone)
            text += f" Next duty: {assignment.duty.id} at {at:%H:%M}."
        target_soc = departure_target.target_soc if departure_target and charger else None
        return DriverOrder(
            action,
            text,
            charger,
            assignment.duty.id if assignment else None,
            assignment.start if assignment else None,
            assignment.end if assignment else None,
            target_soc and round(round(target_soc / _TARGET_STEP) * _TARGET_STEP, 2),
        )

    def _action(
        self, name: str, tracked: TrackedVehicle, assignment: Assignment | None
    ) -> tuple[DriverAction, str | None, str]:
        if tracked.trip:
            return DriverAction.FINISH, None, "Finish the present duty."
        if assignment and assignment.start <= self._now + _PROMPT_S:
            return DriverAction.WORK, None, f"Start duty {assignment.duty.id} now."
        if tracked.connector_id in self._claimed:
            tracked.left_alone_until = self._now + _JUST_UNPLUGGED_S
            return (
                DriverAction.UNPLUG,
                None,
                f"Unplug from {tracked.connector_id}; another vehicle needs it.",
            )
        if tracked.connector_id:
            return (
                DriverAction.STAY,
                tracked.connector_id,
                f"Stay plugged in at {tracked.connector_id}.",
            )
        if tracked.heading:
            return DriverAction.PLUG, tracked.heading, f"Plug in at {tracked.heading}."
        if not tracked.in_service:
            return DriverAction.WAIT, None, "Out of service."
        if tracked.soc is None:
            return (
                DriverAction.WAIT,
                None,
                "Its charge is unknown. Plug in at a DC charger if it is low.",
            )
        return DriverAction.WAIT, None, "Wait."


def standing(orders: Mapping[str, DriverOrder]) -> dict[str, str]:
    return {order.duty: name for name, order in orders.items() if order.duty}
