"""How a fleet did in a study: by kind, by vehicle, and each late duty."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


class LateDuty(NamedTuple):
    """A duty that started after it was due, or never."""

    id: str
    kind: str
    vehicle: str | None
    due: float
    start: float | None
    """None if nobody did it."""

    @property
    def late_minutes(self) -> float | None:
        return None if self.start is None else round((self.start - self.due) / 60, 1)


class VehicleFigures(NamedTuple):
    """One vehicle's work and battery. The names are those of the JSON and the CSV file."""

    vehicle: str
    kind: str
    duties: int
    late_duties: int
    working_hours: float
    used_kwh: float
    plug_ins: int
    reserve_breaches: int
    start_soc: float
    lowest_soc: float
    end_soc: float
    drawn_down_kwh: float
    """What the battery holds less at the end than at the start; negative if it ends fuller."""


class KindFigures(NamedTuple):
    """The same for all the vehicles of one kind, with the duties that none of them did."""

    kind: str
    vehicles: int
    most_at_once: int
    """The most that were on duty at one moment."""
    duties: int
    late_duties: int
    late_minutes: float
    undone_duties: int
    working_hours: float
    used_kwh: float
    plug_ins: int
    reserve_breaches: int
    lowest_soc: float
    drawn_down_kwh: float


@dataclass(frozen=True)
class FleetOutcome:
    """Kinds and vehicles are in the order of the site file, and late duties in that of time."""

    kinds: Sequence[KindFigures]
    vehicles: Sequence[VehicleFigures]
    late: Sequence[LateDuty]
