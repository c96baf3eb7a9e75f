"""What is known of each vehicle apart from its charger: its telemetry, and its next duty."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gateway.common.clock import Clock
from gateway.site.wiring import Vehicle
from gateway.state.chargers import Chargers
from gateway.state.session import TELEMETRY_MAX_AGE_S

_LEAST_HEALTH = 0.3  # a judgement: no battery this worn is in service, so less is a faulty report


class Telemetry(NamedTuple):
    """What a vehicle says itself. None means that it did not say."""

    soc: float | None = None
    temperature_c: float | None = None
    health: float | None = None
    """The share of its rated capacity that the battery still has."""
    state: str | None = None
    connector_id: str | None = None
    on_duty: bool | None = None
    """It has been given work, so it must not discharge."""
    place: str | None = None


_SILENT = Telemetry()


class DepartureTarget(NamedTuple):
    """When a vehicle is next needed, and with how much."""

    departure: float
    target_soc: float | None = None
    assigned: bool = False
    """It has been called to a duty, so it must not discharge."""
    least_soc: float | None = None
    """What its duties depend on, if that is less than the target. The rest is worth no new peak."""
    at_once: bool = False
    """It may be driven off at any moment, so it is charged to its target whatever the price."""


class ScheduledSession(NamedTuple):
    """A plug-in that the fleet schedule foresees."""

    connector_id: str
    vehicle_id: str
    arrival: float
    departure: float
    arrival_soc: float
    target_soc: float
    least_soc: float | None = None


class Vehicles:
    """Holds each vehicle's latest telemetry, and what dispatch expects of it."""

    def __init__(self, fleet: Mapping[str, Vehicle], clock: Clock, chargers: Chargers) -> None:
        self.fleet = fleet
        self.departure_targets: dict[str, DepartureTarget] = {}
        self.scheduled_sessions: Sequence[ScheduledSession] | None = None
        """None when there is no fleet schedule."""
        self._clock = clock
        self._chargers = chargers
        self._telemetry: dict[str, dict[str, tuple[object, float]]] = {}

    def reported(self, vehicle_id: str, report: Telemetry, age_s: float = 0.0) -> None:
        vehicle = self.fleet.get(vehicle_id)
        if vehicle is None or age_s > TELEMETRY_MAX_AGE_S:
            return
        now = self._clock.monotonic()
        at = now - max(age_s, 0.0)
        known = self._telemetry.setdefault(vehicle_id, {})
        for name, value in zip(report._fields, report, strict=True):
            valid = value is not None and (not isinstance(value, float) or math.isfinite(value))
            if valid and at >= known.get(name, (None, at))[1]:
                known[name] = (value, at)
        connector = self._chargers.connectors.get(report.connector_id or "")
        if connector and connector.session and connector.session.vehicle is None:
            connector.session.vehicle = vehicle

    def telemetry(self, vehicle_id: str) -> Telemetry:
        """What the vehicle has said recently enough to believe."""
        oldest = self._clock.monotonic() - TELEMETRY_MAX_AGE_S
        known = self._telemetry.get(vehicle_id, {})
        fresh = {name: value for name, (value, at) in known.items() if at >= oldest}
        return Telemetry(**fresh) if fresh else _SILENT  # type: ignore[arg-type]

    def last_said(self, vehicle_id: str, name: str) -> tuple[object, float] | None:
        """One field of Telemetry, however old, with its monotonic time."""
        known = self._telemetry.get(vehicle_id)
        return known.get(name) if known else None

    def capacity_kwh(self, vehicle: Vehicle) -> float:
        """Its rating, less what it last said that it has lost."""
        if (said := self.last_said(vehicle.id, "health")) is None:
            return vehicle.group.capacity_kwh
        health = said[0]
        share = health if isinstance(health, float) and _LEAST_HEALTH <= health <= 1 else 1.0
        return share * vehicle.group.capacity_kwh

    def set_departure_target(
        self, vehicle_id: str, departure_target: DepartureTarget | None
    ) -> None:
        if departure_target is None:
            self.departure_targets.pop(vehicle_id, None)
        else:
            self.departure_targets[vehicle_id] = departure_target

    def set_scheduled_sessions(self, sessions: Sequence[ScheduledSession] | None) -> None:
        self.scheduled_sessions = None if sessions is None else tuple(sessions)
