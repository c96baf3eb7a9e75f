"""What the controller hands over for keeping. `store` writes each to its table."""

from collections.abc import Callable
from dataclasses import dataclass, field

from gateway.state.energy import SLOT_S as SLOT_S
from gateway.state.history import FrozenReading, LeaseTerms, SessionRecord


@dataclass(slots=True)
class EnergySlot:
    """Energy in five minutes. As a record, it is an amount to add to what is already stored."""

    start: int
    site_kwh: float = 0.0
    base_load_kwh: float = 0.0
    metered_s: float = 0.0
    charged_kwh: float = 0.0
    discharged_kwh: float = 0.0
    solar_kwh: float = 0.0
    solar_s: float = 0.0
    estimated_s: float = 0.0
    """The part of `metered_s` in which `site_kwh` holds an estimate."""

    def add(self, other: "EnergySlot", times: int = 1) -> None:
        self.site_kwh += times * other.site_kwh
        self.base_load_kwh += times * other.base_load_kwh
        self.metered_s += times * other.metered_s
        self.charged_kwh += times * other.charged_kwh
        self.discharged_kwh += times * other.discharged_kwh
        self.solar_kwh += times * other.solar_kwh
        self.solar_s += times * other.solar_s
        self.estimated_s += times * other.estimated_s


@dataclass(frozen=True, slots=True)
class PeakRecord:
    """The highest demand of one charge in one billing period, and its window."""

    period: str
    charge: str
    kw: float
    start: float
    window_s: int | None = None
    corrects_kw: float | None = None
    """A peak takes the place of a lower one, or of one of exactly this value."""


@dataclass(frozen=True, slots=True)
class Override:
    """An override by an operator or the EMS. Withdrawing one is an override that has expired."""

    kind: str
    target: str
    value: float
    by: str
    issued: float
    expires: float
    clock_offset_s: float | None = field(default=None, compare=False)
    """Tells the clock that those times are by: see `clock.offset_s`."""


@dataclass(frozen=True, slots=True)
class Alarm:
    """Something that is wrong, with its cause and remedy."""

    kind: str
    subject: str
    message: str
    since: float
    cleared: float | None = None
    acknowledged: float | None = None
    acknowledged_by: str | None = None


Record = EnergySlot | PeakRecord | SessionRecord | FrozenReading | LeaseTerms | Override | Alarm
Recorder = Callable[[Record], None]


def discard(record: Record) -> None:
    """The recorder for when nothing is to be kept."""
