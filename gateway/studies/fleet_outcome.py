"""How a fleet did in a study: by kind, by vehicle, and each late duty."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple


class Cause(StrEnum):
    """Why a duty was late. Where several hold at once, the first counts."""

    HOLD = "hold"
    WAITING = "waiting"
    ALL_BUSY = "all_busy"
    NO_CHARGE = "no_charge"
    LATE_NEWS = "late_news"
    DRIVE = "drive"
    CHARGING = "charging"
    SCHEDULE = "schedule"
    AFTER_THE_END = "after_the_end"

    @property
    def reason(self) -> str:
        return _REASONS[self]


_REASONS = {
    Cause.HOLD: "A ramp hold kept it back",
    Cause.WAITING: "It waited for another duty to end",
    Cause.ALL_BUSY: "Every vehicle that could do it was busy",
    Cause.NO_CHARGE: "No free vehicle had the charge for it",
    Cause.LATE_NEWS: "The news of its flight's time came too late",
    Cause.DRIVE: "Its vehicle was still on the way to the stand",
    Cause.CHARGING: "Drivers left the free vehicles on their chargers",
    Cause.SCHEDULE: "A vehicle was free and charged, but was kept for other work or sent late",
    Cause.AFTER_THE_END: "It was due after the study had ended",
}


class LateDuty(NamedTuple):
    """A duty that started after it was due, or never."""

    id: str
    kind: str
    vehicle: str | None
    due: float
    start: float | None
    """None if nobody did it."""
    cause: Cause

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
