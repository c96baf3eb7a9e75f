"""Turns a schedule into what each driver is told, and when each vehicle is next needed."""

import math
from collections.abc import Collection, Sequence

from gateway.common.clock import time_of_day
from gateway.dispatch.connector_choice import ConnectorChooser
from gateway.dispatch.driver_orders import DriverAction, DriverOrder, charger_text
from gateway.dispatch.reserves import Tier, tier_of
from gateway.dispatch.schedule_index import PlannedStop, Purpose, ScheduleIndex
from gateway.dispatch.schedule_inputs import FORESEEN, ScheduleInputs
from gateway.dispatch.vehicle_tracker import TrackedVehicle, VehicleTracker
from gateway.state.site_state import SiteState
from gateway.state.vehicles import DepartureTarget
from optimizer.dispatch.duties import RampHold
from optimizer.dispatch.model import LEFT_ALONE_S, NO_PLACE, Assignment

# A judgement: an order comes this long before its time, so that the driver can read it and start.
_PROMPT_S = 60.0
# A judgement: drivers are shown a round SoC, so that their order seldom changes.
_TARGET_STEP = 0.05
# A judgement: long enough for a fast charger to make up a slip, and short beside a demand window.
_LAST_CALL_S = 360.0
_ANNOUNCED_S = 7200.0  # A judgement: a discharge that is further off may yet fall to another.
_CALLS = {Tier.EMERGENCY: Purpose.EMERGENCY, Tier.CUT_OFF: Purpose.TOW}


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
        fleet: Collection[str],
        hold: RampHold | None,
    ) -> None:
        """`hold` is the one in force."""
        self._state, self._tracker, self._inputs = state, vehicle_tracker, inputs
        self._vehicles, self._index = vehicle_tracker.vehicles, index
        self._now = state.clock.now()
        until = f" until {self._clock(hold.end)}" if hold and hold.end < math.inf else ""
        self._hold_text = f"Ramp hold{until}." if hold else ""
        self._tiers = {
            name: tier_of(vehicle_tracker.tracked(name), vehicle.group)
            for name, vehicle in state.site.fleet.items()
        }
        self._called_in = {
            name: _CALLS[tier]
            for name, tier in self._tiers.items()
            if tier in _CALLS and self._vehicles[name].in_service
        }
        self._pending = {assignment.duty.id for assignment in assignments}
        self.next: dict[str, Assignment] = {}
        for assignment in assignments:
            if assignment.vehicle not in self.next and self._may_be_told(assignment):
                self.next[assignment.vehicle] = assignment
        self._ahead = {name for name, each in self.next.items() if self._goes_ahead(name, each)}
        for name in self._ahead:
            vehicle_tracker.send_ahead(name, self.next[name].duty.place, self._now)
        self.planned_stops = {
            name: planned
            for name, planned_stops in index.planned_stops.items()
            if name in vehicle_tracker.vehicles
            and name not in self._ahead
            and (planned := self._present_stop(name, planned_stops))
        }
        self._chooser = ConnectorChooser(
            state,
            vehicle_tracker,
            inputs,
            index,
            stops=self.planned_stops,
            called_in=self._called_in,
            fit={name for name, tier in self._tiers.items() if tier is Tier.FIT},
        )
        self._chooser.send_to_chargers()
        self._claimed = {tracked.heading for tracked in self._vehicles.values() if tracked.heading}
        making_way = (n for n, each in self._vehicles.items() if each.connector_id in self._claimed)
        self.told = list(dict.fromkeys([*fleet, *self._called_in, *making_way]))
        """Who gets an order. A vehicle with no work does only for an emergency."""

    def _goes_ahead(self, name: str, assignment: Assignment) -> bool:
        """A flight may come early, with less notice than the drive takes. So a vehicle that is free
        and has its energy goes to the stand as long before as work may stray."""
        tracked, problem, duty = self._vehicles.get(name), self._index.problem, assignment.duty
        if not tracked or tracked.trip or not duty.flight or duty.place == NO_PLACE:
            return False
        lead_s = max(problem.settings.delay_s, assignment.drive.seconds + _PROMPT_S)
        if not problem.settings.delay_s or assignment.start > self._now + lead_s:
            return False
        drive = self._tracker.drive(name, duty.place)
        needs_kwh = drive.kwh + duty.needs_kwh(problem.vehicles[problem.index[name]])
        return (tracked.soc or 0.0) * tracked.capacity_kwh >= needs_kwh

    def _may_be_told(self, assignment: Assignment) -> bool:
        """Whatever an old schedule says, a vehicle under its reserve is not sent."""
        soon = assignment.sets_off <= self._now + self._index.problem.settings.unplug_s
        is_low = self._tiers.get(assignment.vehicle, Tier.FIT) > Tier.FIT
        return not (soon and is_low) and not assignment.duty.id.startswith(FORESEEN)

    def _present_stop(self, name: str, planned_stops: Sequence[PlannedStop]) -> PlannedStop | None:
        """The stop that the vehicle should be at, or driving to, now."""
        tracked, settings = self._vehicles[name], self._index.problem.settings
        if tracked.trip or not tracked.in_service:
            return None
        for planned in planned_stops:
            if planned.stop.end > self._now:
                drive_s = settings.drive_s + planned.stop.drive.seconds
                time_to_go = planned.stop.start - drive_s <= self._now + _PROMPT_S
                next_duty = self.next.get(name)
                worth_it = not next_duty or next_duty.sets_off > self._now + drive_s
                worth_it = worth_it or bool(tracked.connector_id or tracked.heading)
                earlier_duty_done = planned.after_duty not in self._pending
                return planned if time_to_go and earlier_duty_done and worth_it else None
        return None

    def departure_target(self, name: str) -> DepartureTarget | None:
        """None leaves the vehicle to the site file's usual stay and target."""
        tracked, assignment = self._vehicles[name], self.next.get(name)
        planned = self.planned_stops.get(name)
        index, settings = self._index, self._index.problem.settings
        called = assignment is not None and assignment.sets_off - self._now <= settings.guard_s
        assigned = called or tracked.trip is not None
        if name not in index.problem.index:
            return DepartureTarget(assignment.sets_off, None, assigned) if assignment else None
        departure = assignment.sets_off if assignment else index.problem.horizon
        if planned is None or (tracked.connector_id and not self._chooser.is_there(name)):
            # Nothing is planned for it here, so it is asked for no more than its next duty needs.
            vehicle = index.problem.vehicles[index.problem.index[name]]
            needs_kwh = assignment.needs_kwh(vehicle) if assignment and called else 0.0
            held_soc = min(tracked.soc or 0.0, self._planned_soc(name))
            return DepartureTarget(
                departure, max(held_soc, needs_kwh / vehicle.capacity_kwh), assigned
            )
        early = departure < planned.stop.end - settings.unplug_s
        least_soc = index.least_soc(planned)
        soc = max(index.soc(planned, departure if early else math.inf), least_soc)
        leaves = index.leaves(planned, self._now, departure)
        return DepartureTarget(leaves, soc, assigned, least_soc, self._is_last_call(name))

    def _is_last_call(self, name: str) -> bool:
        """Whether it is about to set off, and still lacks energy for the duty.

        A peak target is shared evenly over its window, which would starve one that leaves early.
        """
        tracked, problem = self._vehicles[name], self._index.problem
        if not (assignment := self.next.get(name)) or tracked.soc is None:
            return False
        needs_kwh = assignment.needs_kwh(problem.vehicles[problem.index[name]])
        soon = assignment.sets_off - problem.settings.unplug_s <= self._now + _LAST_CALL_S
        return soon and tracked.soc * tracked.capacity_kwh < needs_kwh

    def _planned_soc(self, name: str) -> float:
        index = self._index
        ended = [p for p in index.planned_stops.get(name, ()) if p.stop.end <= self._now]
        vehicle = index.problem.vehicles[index.problem.index[name]]
        if ended:
            return index.soc(ended[-1], math.inf)
        return vehicle.energy_kwh / vehicle.capacity_kwh

    def order(self, name: str, departure_target: DepartureTarget | None) -> DriverOrder:
        tracked, assignment = self._vehicles[name], self.next.get(name)
        order = self._for_now(name, tracked, assignment)
        text, target_soc = order.text, None
        if not tracked.in_service and order.action is not DriverAction.WAIT:
            text = f"Out of service. {text}"
        elif tracked.in_service and self._hold_text and name not in self._called_in:
            text = f"{self._hold_text} {text}"
        if order.charger and departure_target and (soc := departure_target.target_soc) is not None:
            target_soc = round(round(soc / _TARGET_STEP) * _TARGET_STEP, 2)
        if assignment is None:
            return DriverOrder(order.action, text, order.charger, order.purpose, target_soc)
        stand = self._state.site.apron.name(assignment.duty.place)
        duty = f"{assignment.duty.id}{f' on stand {stand}' if stand else ''}"
        sets_off = assignment.sets_off
        if name in self._ahead:
            sets_off = min(sets_off, assignment.start - self._index.problem.settings.delay_s)
        text = f"{text} Next duty: {duty} at {self._clock(assignment.start)}."
        return DriverOrder(
            order.action,
            f"Start duty {duty} now." if order.action is DriverAction.WORK else text,
            order.charger,
            order.purpose,
            target_soc,
            duty=assignment.duty.id,
            duty_start=assignment.start,
            duty_end=assignment.end,
            stand=stand,
            set_off=sets_off,
        )

    def _for_now(
        self, name: str, tracked: TrackedVehicle, assignment: Assignment | None
    ) -> DriverOrder:
        if name in self._called_in:
            return self._at_charger(name, DriverAction.PLUG, tracked.heading)
        if tracked.trip:
            return DriverOrder(DriverAction.FINISH, "Finish the present duty.")
        if assignment and assignment.sets_off <= self._now + _PROMPT_S:
            return DriverOrder(DriverAction.WORK, "")
        if name in self._ahead:
            return DriverOrder(DriverAction.WAIT, "Drive to the stand, and wait there.")
        if tracked.heading:
            return self._at_charger(name, DriverAction.PLUG, tracked.heading)
        if tracked.connector_id in self._claimed:
            tracked.left_alone_until = self._now + LEFT_ALONE_S
            text = f"Unplug from {tracked.connector_id}; another vehicle needs it."
            return DriverOrder(DriverAction.UNPLUG, text)
        if tracked.connector_id:
            return self._at_charger(name, DriverAction.STAY, tracked.connector_id)
        if not tracked.in_service:
            return DriverOrder(DriverAction.WAIT, "Out of service.")
        if tracked.soc is None:
            text = "Its charge is unknown. Plug in at a DC charger if it is low."
            return DriverOrder(DriverAction.WAIT, text)
        return DriverOrder(DriverAction.WAIT, "Wait.")

    def _at_charger(self, name: str, action: DriverAction, charger: str | None) -> DriverOrder:
        purpose, since = self._called_in.get(name, Purpose.CHARGE), self._now
        planned = self.planned_stops.get(name)
        at_its_pool = planned and self._inputs.pool_of.get(charger or "") == planned.stop.pool
        if planned and at_its_pool and purpose is Purpose.CHARGE:
            purpose, since = self._index.purpose(planned, self._now)
            purpose = Purpose.CHARGE if since > self._now + _ANNOUNCED_S else purpose
        verb = "Stay plugged in" if action is DriverAction.STAY else "Plug in"
        ahead = self._clock(since) if since > self._now else None
        anywhere = "any charger that fits" if self._state.site.plugs_differ else "any charger"
        text = charger_text(verb, charger or anywhere, purpose, ahead)
        return DriverOrder(action, text, charger, purpose)

    def _clock(self, moment: float) -> str:
        return time_of_day(moment, self._state.site.zone)
