"""What adapters and desks tell the live state, and what the controller tells chargers.

Times are Unix seconds. Power is on the grid side, with import positive.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple


@dataclass(frozen=True, slots=True)
class Needs:
    """What a vehicle says through its charger. None means that it did not say."""

    bidirectional: bool | None = None
    departure: float | None = None
    energy_kwh: float | None = None
    """What the battery should gain from now on."""
    soc: float | None = None
    target_soc: float | None = None
    capacity_kwh: float | None = None
    max_kw: float | None = None
    max_discharge_kw: float | None = None


@dataclass(frozen=True, slots=True)
class Telemetry:
    """What a vehicle says itself. None means that it did not say."""

    soc: float | None = None
    temperature_c: float | None = None
    health: float | None = None
    """The share of its rated capacity that the battery still has."""
    state: str | None = None
    outlet_id: str | None = None
    on_duty: bool | None = None
    """It has been given work, so it must not discharge."""


@dataclass(frozen=True, slots=True)
class Intent:
    """When a vehicle is next needed, and with how much."""

    departure: float
    target_soc: float | None = None
    assigned: bool = False
    """It has been called to a duty, so it must not discharge."""
    least_soc: float | None = None
    """What its duties depend on, if that is less than the target. The rest is worth no new peak."""


@dataclass(frozen=True, slots=True)
class ExpectedStay:
    """A plug-in that the fleet schedule foresees."""

    outlet_id: str
    vehicle_id: str
    arrival: float
    departure: float
    arrival_soc: float
    target_soc: float
    least_soc: float | None = None


class Order(NamedTuple):
    """Hold `kw` until `rests`, then nothing until `expires`, then the stored fallback.

    `rests` is before `expires` only for a discharge that would run out of spare energy.
    """

    outlet_id: str
    transaction_id: str
    kw: float
    rests: float
    expires: float
    serial: int


class Answer(Enum):
    ACCEPTED = auto()
    REFUSED = auto()
    """Certainly not in force: rejected, or never sent."""
    UNKNOWN = auto()
    """No reply, so either this order or the one before may be in force."""
