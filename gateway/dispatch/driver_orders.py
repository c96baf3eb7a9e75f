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

# A judgement: an order comes this long before its time, so that the driver can read it and start.
_PROMPT_S = 60.0
# A judgement: a vehicle that has made way gets no charger for this long. Much less, and two
# vehicles could keep swapping; much more, and it might miss a charge that it needs.
_JUST_UNPLUGGED_S = 1800.0
# A judgement: drivers are shown a round SoC, so that their order seldom changes.
_TARGET_STEP = 0.05


class DriverAction(StrEnum):
    """What a driver order says to do now."""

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
    """Works out each vehicle's driver order and departure target, for one moment.

    Building it also picks a connector for each vehicle that is due to charge.
    """

    def __init__(
        self,
        state: SiteState,
        vehicle_tracker: VehicleTracker,
        inputs: ScheduleInputs,
        index: ScheduleIndex,
        assignments: Sequence[Assignment],
        now: float,
    ) -> None:
        self._state, self._vehicles, self._inputs = state, vehicle_tracker.vehicles, inputs
        self._index, self._now = index, now
        self._pending = {assignment.duty.id for assignment in assignments}
        self.next = {
            a.vehicle: a for a in reversed(assignments) if not a.duty.id.startswith(FORESEEN)
        }
        self.planned_stops = {
            name: planned
            for name, planned_stops in index.planned_stops.items()
            if name in vehicle_tracker.vehicles
            and (planned := self._present_stop(name, planned_stops))
        }
        self._send_to_chargers()
        self._claimed = {tracked.heading for tracked in self._vehicles.values() if tracked.heading}

    def _present_stop(self, name: str, planned_stops: Sequence[PlannedStop]) -> PlannedStop | None:
        """The stop that the vehicle should be at, or driving to, now."""
        tracked, settings = self._vehicles[name], self._index.problem.settings
        if tracked.trip or not tracked.in_service:
            return None
        for planned in planned_stops:
            if planned.stop.end > self._now:
                time_to_go = planned.stop.start - settings.drive_s <= self._now + _PROMPT_S
                next_duty = self.next.get(name)
                worth_it = not next_duty or next_duty.start > self._now + settings.drive_s
                worth_it = worth_it or bool(tracked.connector_id or tracked.heading)
                earlier_duty_done = planned.after_duty not in self._pending
                return planned if time_to_go and earlier_duty_done and worth_it else None
        return None

    def _send_to_chargers(self) -> None:
        vehicles = self._vehicles
        for name, tracked in vehicles.items():
            taken = tracked.heading and self._hindrance(tracked.heading) == math.inf
            if name not in self.planned_stops or taken:
                tracked.heading = None
        claimed = {tracked.heading for tracked in vehicles.values()}
        for name, planned in self.planned_stops.items():
            tracked = vehicles[name]
            if tracked.connector_id or tracked.heading or self._now < tracked.left_alone_until:
                continue
            pool = self._inputs.connectors[planned.stop.pool]
            choices = ((self._hindrance(each), each) for each in pool if each not in claimed)
            hindrance, connector_id = min(choices, default=(math.inf, ""))
            if hindrance < math.inf:
                tracked.heading = connector_id
                tracked.arrives = self._now + self._index.problem.settings.drive_s
                claimed.add(connector_id)

    def _hindrance(self, connector_id: str) -> float:
        """0 for a free connector, 1 for one whose vehicle's stop is over, else infinite."""
        connector = self._state.connectors[connector_id]
        if not usable(connector) or not connector.session:
            return 0.0 if usable(connector) else math.inf
        name = connector.session.vehicle.id if connector.session.vehicle else ""
        finished = name in self._index.problem.index and name not in self.planned_stops
        return 1.0 if finished else math.inf

    def departure_target(self, name: str) -> DepartureTarget | None:
        """None leaves the vehicle to the site file's usual stay and target."""
        tracked, assignment = self._vehicles[name], self.next.get(name)
        planned = self.planned_stops.get(name)
        index, settings = self._index, self._index.problem.settings
        called = assignment is not None and assignment.start - self._now <= settings.guard_s
        assigned = called or tracked.trip is not None
        if name not in index.problem.index:
            return DepartureTarget(assignment.start, None, assigned) if assignment else None
        departure = assignment.start if assignment else index.problem.horizon
        if planned is None:
            # Nothing is planned for it here, so it is asked for no more than its next duty needs.
            vehicle = index.problem.vehicles[index.problem.index[name]]
            needs_kwh = assignment.duty.needs_kwh(vehicle) if assignment and called else 0.0
            held_soc = min(tracked.soc or 0.0, self._planned_soc(name))
            return DepartureTarget(
                departure, max(held_soc, needs_kwh / vehicle.capacity_kwh), assigned
            )
        stop = planned.stop
        departure = departure if departure < stop.end - settings.unplug_s else stop.end
        leaves = index.leaves(stop.start, departure)
        target_soc = index.soc(planned, departure)
        return DepartureTarget(leaves, target_soc, assigned, index.least_soc(planned))

    def _planned_soc(self, name: str) -> float:
        index = self._index
        ended = [p for p in index.planned_stops.get(name, ()) if p.stop.end <= self._now]
        vehicle = index.problem.vehicles[index.problem.index[name]]
        if ended:
            return index.soc(ended[-1], math.inf)
        return vehicle.energy_kwh / vehicle.capacity_kwh

    def order(self, name: str, departure_target: DepartureTarget | None) -> DriverOrder:
        tracked, assignment = self._vehicles[name], self.next.get(name)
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
            text = f"Unplug from {tracked.connector_id}; another vehicle needs it."
            return DriverAction.UNPLUG, None, text
        if tracked.connector_id:
            text = f"Stay plugged in at {tracked.connector_id}."
            return DriverAction.STAY, tracked.connector_id, text
        if tracked.heading:
            return DriverAction.PLUG, tracked.heading, f"Plug in at {tracked.heading}."
        if not tracked.in_service:
            return DriverAction.WAIT, None, "Out of service."
        if tracked.soc is None:
            text = "Its charge is unknown. Plug in at a DC charger if it is low."
            return DriverAction.WAIT, None, text
        return DriverAction.WAIT, None, "Wait."


def standing(orders: Mapping[str, DriverOrder]) -> dict[str, str]:
    """By duty, the vehicle whose driver has been told of it."""
    return {order.duty: name for name, order in orders.items() if order.duty}
