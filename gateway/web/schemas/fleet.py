"""Vehicles, duties and drivers' orders."""

from typing import Literal

from gateway.web.schemas.base import Shape, Time


class DriverOrder(Shape):
    action: Literal["work", "finish", "plug", "stay", "unplug", "wait"]
    text: str
    charger: str | None
    purpose: Literal["charge", "event", "peak", "price", "emergency", "tow"] | None
    """Of being at that charger."""
    duty: str | None
    """Its next duty."""
    duty_start: Time | None
    stand: str | None


class Vehicle(Shape):
    id: str
    kind: str
    soc: float | None
    charger: str | None
    """Where it is plugged in."""
    order: DriverOrder | None
    """Null while it has no work."""
    in_service: bool
    """False after it reports a fault, or an operator takes it out."""


class Duty(Shape):
    id: str
    vehicle: str
    stand: str | None
    start: Time
    end: Time
    late_minutes: float


class TimelineDuty(Shape):
    id: str
    flight: str | None
    """As `UA9-2027-01-13`."""
    kind: str
    vehicle: str | None
    """Who has it or, if it is unassigned, who it is pinned to."""
    stand: str | None
    due: Time
    start: Time
    end: Time
    energy_kwh: float
    late_minutes: float
    pinned: bool
    """An operator, a feed or a file has tied it to its vehicle."""
    started: bool
    matches: bool
    """`find` hit this duty."""
    why_unassigned: str | None


class Stop(Shape):
    """A time on a charger that the schedule foresees."""

    vehicle: str
    start: Time
    end: Time
    energy_kwh: float
    charger: str | None
    """Set once the vehicle is plugged in for this stop."""


class Hold(Shape):
    start: Time | None
    end: Time | None


class Fleet(Shape):
    vehicles: list[Vehicle]
    duties: list[Duty]
    """Those of the next day that have a vehicle and have not begun."""
    unassigned: list[TimelineDuty]
    """The first 500 of the next day that have none."""
    unassigned_count: int
    stops: list[Stop]
    weather: str
    holds: list[Hold]
