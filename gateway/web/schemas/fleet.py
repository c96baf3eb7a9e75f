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
    """False from a report of a fault until the vehicle or an operator says otherwise."""


class Duty(Shape):
    id: str
    vehicle: str
    stand: str | None
    start: Time
    end: Time
    late_minutes: float


class Stop(Shape):
    """A time on a charger that the schedule foresees."""

    vehicle: str
    start: Time
    end: Time
    energy_kwh: float


class Hold(Shape):
    start: Time | None
    end: Time | None


class Fleet(Shape):
    vehicles: list[Vehicle]
    duties: list[Duty]
    stops: list[Stop]
    weather: str
    holds: list[Hold]
