"""The kinds of fact that the duty registry holds, by the names under which they are stored."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from optimizer.dispatch.duties import Duty, Headcount, RampHold
from optimizer.dispatch.energy import Weather
from optimizer.dispatch.legs import Leg, unnamed_arrival
from optimizer.durations import DAY_S

# Those who send duties reuse their ids from day to day. A judgement: a duty that has moved by half
# a day is the next of its name, to which an operator's pin or cancellation does not apply.
_SAME_DUTY_S = DAY_S / 2


@dataclass(frozen=True, slots=True)
class StartedDuty:
    """A duty that a vehicle has begun. It is stored, so that a restart does not reassign it."""

    vehicle: str
    start: float
    end: float


@dataclass(frozen=True, slots=True)
class VehicleOutage:
    """A vehicle's time out of service, which lasts until it or an operator ends it."""

    since: float


@dataclass(frozen=True, slots=True)
class OperatorOutage(VehicleOutage):
    """An outage that an operator began. Nothing that the vehicle reports ends it."""

    by: str
    reason: str | None = None


@dataclass(frozen=True, slots=True)
class OperatorChoice:
    """An operator's pin or cancellation of the duty that was to begin at `start`."""

    start: float
    vehicle: str | None = None
    """Of a pin. None frees a duty that a feed or a file had tied."""

    def applies_to(self, duty: Duty) -> bool:
        return duty.flight is not None or abs(duty.start - self.start) < _SAME_DUTY_S


def legs_of_turnaround(stored: dict[str, Any]) -> list[Leg]:
    """Earlier releases stored a whole turnaround as one "flight", with one cancellation."""
    departure = Leg(
        stored["id"],
        stored.get("scheduled_departure"),
        stored.get("expected_departure"),
        stored.get("actual_departure"),
        cancelled=stored.get("cancelled"),
        stand=stored.get("stand"),
        aircraft=stored.get("aircraft"),
    )
    arrival = replace(
        unnamed_arrival(departure.id),
        scheduled=stored.get("scheduled_arrival"),
        estimated=stored.get("expected_arrival"),
        withdrawn=departure.cancelled,
    )
    if not (arrival.time or arrival.withdrawn):
        return [departure]
    listed = bool(arrival.time) or None
    return [arrival, replace(departure, linked=arrival.id, arrival_listed=listed)]


FACT_TYPES: dict[str, Callable[..., Any]] = {
    "leg": Leg,
    "duty": lambda after=(), **fields: Duty(after=tuple(after), **fields),
    "cancelled": dict,
    "headcount": Headcount,
    "hold": RampHold,
    "weather": Weather,
    "begun": StartedDuty,
    "outage": lambda **fields: (OperatorOutage if "by" in fields else VehicleOutage)(**fields),
    "pin": OperatorChoice,
    "operator_cancelled": OperatorChoice,
    "operator_hold": RampHold,
}
