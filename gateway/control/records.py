"""What the controller hands over for keeping. The service stores these; a study need not."""

from collections.abc import Callable
from dataclasses import dataclass

from gateway.control.history import PastStay, Standstill, Terms

SLOT_S = 300  # moving demand windows advance by this much


@dataclass(slots=True)
class Slot:
    """Energy in five minutes. As a record, it is an amount to add to what is already stored."""

    start: int
    site_kwh: float = 0.0
    load_kwh: float = 0.0
    metered_s: float = 0.0
    charged_kwh: float = 0.0
    discharged_kwh: float = 0.0
    solar_kwh: float = 0.0
    solar_s: float = 0.0

    def add(self, other: "Slot") -> None:
        self.site_kwh += other.site_kwh
        self.load_kwh += other.load_kwh
        self.metered_s += other.metered_s
        self.charged_kwh += other.charged_kwh
        self.discharged_kwh += other.discharged_kwh
        self.solar_kwh += other.solar_kwh
        self.solar_s += other.solar_s


@dataclass(frozen=True, slots=True)
class Peak:
    period: str
    charge: str
    kw: float
    start: float


@dataclass(frozen=True, slots=True)
class Command:
    """An override by an operator or the EMS. Withdrawing one is a command that has expired."""

    kind: str
    target: str
    value: float
    by: str
    issued: float
    expires: float


@dataclass(frozen=True, slots=True)
class Alarm:
    kind: str
    subject: str
    message: str
    since: float
    cleared: float | None = None


Record = Slot | Peak | PastStay | Standstill | Terms | Command | Alarm
Recorder = Callable[[Record], None]


def discard(record: Record) -> None:
    """The recorder of a study."""
