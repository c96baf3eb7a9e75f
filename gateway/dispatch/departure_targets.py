"""Tells the live state when each vehicle is next needed.

A new duty that names a vehicle stops that vehicle's discharge at once. The stop holds until a
schedule that knows of the duty has been solved, since only that can tell whether it is safe.
"""

from collections.abc import Iterable, Mapping

from gateway.state.site_state import SiteState
from gateway.state.vehicles import DepartureTarget
from optimizer.dispatch.duties import Duty
from optimizer.durations import DAY_S


class DepartureTargets:
    """Sets each vehicle's `DepartureTarget`, from the schedule and from duties newer than it."""

    def __init__(self, state: SiteState) -> None:
        self._state = state
        self._scheduled: dict[str, DepartureTarget | None] = {}
        """What the schedule alone asks of each vehicle that has been given a target."""
        self._new: dict[str, Duty] = {}
        self._in_solve: dict[str, Duty] = {}
        """By id: `_new` duties have been in no solve, and `_in_solve` only in the running one."""

    def duty_assigned(self, duty: Duty) -> None:
        """Stop its vehicle's discharge now: the dispatcher runs only after the next setpoints."""
        self.duty_withdrawn(duty.id)
        if duty.start < self._state.clock.now() + DAY_S:
            self._new[duty.id] = duty
            self._stop_discharge(duty)

    def duty_withdrawn(self, duty_id: str) -> None:
        """Undo `duty_assigned`, for a duty that is cancelled or replaced before it is scheduled."""
        gone = self._new.pop(duty_id, None) or self._in_solve.pop(duty_id, None)
        if gone and gone.vehicle:
            self._state.vehicles.set_departure_target(
                gone.vehicle, self._scheduled.get(gone.vehicle)
            )
            for duty in self._unscheduled():
                if duty.vehicle == gone.vehicle:
                    self._stop_discharge(duty)

    def solve_began(self) -> None:
        self._in_solve, self._new = self._new, {}

    def solve_ended(self) -> None:
        self._in_solve = {}

    def publish(self, targets: Mapping[str, DepartureTarget | None], soon: Iterable[Duty]) -> None:
        """Replace every target. The duties that come `soon` also stop their vehicles' discharge."""
        self.clear()
        for name, target in targets.items():
            self._state.vehicles.set_departure_target(name, target)
        self._scheduled = dict(targets)
        for duty in (*soon, *self._unscheduled()):
            self._stop_discharge(duty)

    def clear(self) -> None:
        for name in self._scheduled:
            self._state.vehicles.set_departure_target(name, None)
        self._scheduled = {}

    def _unscheduled(self) -> list[Duty]:
        return [*self._in_solve.values(), *self._new.values()]

    def _stop_discharge(self, duty: Duty) -> None:
        if duty.vehicle and self._state.clock.now() < max(duty.end, duty.due):
            vehicles = self._state.vehicles
            self._scheduled.setdefault(duty.vehicle, None)
            before = vehicles.departure_targets.get(duty.vehicle, DepartureTarget(duty.start))
            target = before._replace(departure=min(before.departure, duty.start), assigned=True)
            vehicles.set_departure_target(duty.vehicle, target)
