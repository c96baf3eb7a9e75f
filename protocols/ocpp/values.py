"""What the central system is told, and what it reports, in terms that suit every version."""

import asyncio
import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Literal, NamedTuple, Protocol

from protocols.ocpp.sides import GRID, PowerSide

Payload = dict[str, Any]
RateUnit = Literal["A", "W"]
ScheduleClock = Literal["utc", "timestamps", "transaction"]


class Version(StrEnum):
    """The OCPP versions, newest first, which is the order of preference."""

    V21 = "2.1"
    V201 = "2.0.1"
    V16 = "1.6"

    @property
    def subprotocol(self) -> str:
        return f"ocpp{self}"


@dataclass(frozen=True, slots=True)
class Access:
    """What a station must show. With neither field, it is admitted on its id alone."""

    password: str | None = field(default=None, repr=False)
    certificate_name: str | None = None
    organization: str | None = None


@dataclass(frozen=True, slots=True)
class StationConfig:
    """One charger as it is wired. Powers are for each connector, on the grid side."""

    id: str
    max_kw: float
    fallbacks_kw: tuple[float, ...]
    """One for each connector."""
    access: Access = Access()
    phases: int | None = None
    """None on DC."""
    voltage: float = 230.0
    """Line to neutral."""
    version: Version | None = None
    rate_unit: RateUnit | None = None
    stack_level: int = 0
    energy_scale: float = 1.0
    negative_limit_discharge: bool = False
    close_abruptly: bool = False
    schedule_clock: ScheduleClock | None = None
    side: PowerSide = GRID

    @property
    def connectors(self) -> int:
        return len(self.fallbacks_kw)


@dataclass(frozen=True, slots=True)
class Options:
    """The central system's settings that all stations share."""

    heartbeat_seconds: float = 30
    meter_interval_seconds: int = 10
    shadow: bool = False
    """Answer the stations, but never call them."""
    relayed: bool = False
    """A back end owns the stations, so their settings are changed only as far as control needs."""
    call_timeout_seconds: float = 10
    """A judgement: a station takes one call at a time, so a lost answer holds up its leases."""
    quiet_seconds: float = 2
    """How long a new link may stay silent before set-up starts without a boot."""
    pong_seconds: float = 10
    """A link that is silent for this long is pinged, and the answer may take as long again. A
    judgement: as long as a station has to answer a call."""


class Status(StrEnum):
    """A connector's status, reduced to what every version can say."""

    AVAILABLE = "available"
    OCCUPIED = "occupied"
    CHARGING = "charging"
    SUSPENDED_EV = "suspendedev"
    SUSPENDED_EVSE = "suspendedevse"
    FINISHING = "finishing"
    RESERVED = "reserved"
    UNAVAILABLE = "unavailable"
    FAULTED = "faulted"


class Fault(NamedTuple):
    """What a station says of a fault. On 2.x the error code is the component and its variable."""

    error_code: str
    vendor_error_code: str | None
    vendor_id: str | None
    info: str | None


class Identity(NamedTuple):
    """What a station says that it is, when it boots."""

    vendor: str | None
    model: str | None
    firmware: str | None


class Moment(NamedTuple):
    """When something happened at a station."""

    stamp: float
    """Unix seconds by the station's own clock."""
    age_seconds: float
    """How long ago that was, with the station's clock error taken out."""


class MeterValues(NamedTuple):
    """What a meter showed at one moment. Import is positive and None is unknown."""

    moment: Moment
    kw: float | None = None
    import_kwh: float | None = None
    export_kwh: float | None = None
    soc: float | None = None
    is_begin: bool = False
    """It is of the transaction's start, whatever its timestamp and whichever message has it."""


class Metering(NamedTuple):
    """What a station meters during a transaction. None is what it does not say."""

    interval_seconds: float | None = None
    measurands: tuple[str, ...] | None = None


class TransactionStage(StrEnum):
    """Whether a message starts, updates or ends its transaction, in the words of 2.x."""

    STARTED = "Started"
    UPDATED = "Updated"
    ENDED = "Ended"


class TransactionReport(NamedTuple):
    """A transaction message, or meter values that may belong to a transaction."""

    stage: TransactionStage
    moment: Moment
    connector: int | None = None
    """The 1.6 connector or 2.x EVSE. 0 is the whole of a station that has several."""
    transaction_id: str | None = None
    readings: tuple[MeterValues, ...] = ()
    """Oldest first."""
    id_tag: str | None = None
    seq_no: int | None = None
    offline: bool = False
    reason: str | None = None
    status: Status | None = None
    lacks_id: bool = False
    """A 1.6 station says that it was never told its transaction's id."""
    unplugged: bool = False
    """A 2.x station says that the transaction has no vehicle yet."""


class Receipt(NamedTuple):
    """The listener's answer to a transaction report."""

    number: int
    """The id that a 1.6 station is given for the transaction."""
    stored: asyncio.Future[bool]
    """Whether the report has reached the disk. The station is answered only then."""


@dataclass(frozen=True, slots=True)
class Needs:
    """What a vehicle has said over ISO 15118."""

    bidirectional: bool = False
    departure: float | None = None
    """Unix seconds by our clock."""
    energy_kwh: float | None = None
    soc: float | None = None
    target_soc: float | None = None
    capacity_kwh: float | None = None
    max_charge_kw: float | None = None
    max_discharge_kw: float | None = None


class Permission(StrEnum):
    """What an id tag may do at a station."""

    NONE = "none"
    CHARGE = "charge"
    CHARGE_AND_DISCHARGE = "charge and discharge"


class Start(NamedTuple):
    """When a transaction began, which a Relative profile counts from."""

    stamp: float
    most_age_seconds: float = math.inf
    """By our own records, for one that began before this process could watch the stamps."""


class Lease(NamedTuple):
    """A setpoint for one connector, and when it ends. A negative power is discharge."""

    connector: int
    transaction_id: str | None
    kw: float
    deadline: float
    """By `time.monotonic`. The fallback follows it."""
    zero_at: float = math.inf
    """From then until the deadline, the setpoint is zero."""
    start: Start | None = None

    @property
    def is_steady(self) -> bool:
        return self.zero_at >= self.deadline


class ProfileResult(StrEnum):
    """Whether a charging profile that was to be sent is now in force."""

    ACCEPTED = "accepted"
    REFUSED = "refused"
    """Not applied: the earlier profile still holds."""
    UNKNOWN = "unknown"
    """Sent but not answered, or perhaps expired on arrival: nothing may rely on it."""


class Listener(Protocol):
    """What the central system tells its owner, and asks of it. No method may wait."""

    def connected(self, station: str, version: Version) -> None: ...

    def disconnected(self, station: str) -> None: ...

    def booted(self, station: str, identity: Identity) -> None: ...

    def status(self, station: str, connector: int, status: Status) -> None: ...

    def fault(self, station: str, connector: int, fault: Fault | None) -> None:
        """It comes before the status that it explains, and None after the one that ends it."""

    def authorize(self, station: str, id_tag: str) -> Permission: ...

    def report(self, station: str, report: TransactionReport) -> Receipt | None:
        """Return None when there is nothing to store."""

    def needs(self, station: str, connector: int, needs: Needs) -> None: ...

    def is_commissioned(self, station: str) -> bool:
        """Whether the station has ever taken our fallback, and so holds nobody else's profiles."""

    def running(self, station: str, connector: int) -> int | None:
        """The listener's own number for the transaction that runs there, if one does."""

    def unsampled(self, station: str, seconds: float) -> list[int]:
        """The connectors whose transaction has sent no meter value for that long."""

    def default_leases(self, station: str) -> frozenset[int]:
        """The connectors that may hold a lease which would pass to their next transaction."""

    def note_default_lease(self, station: str, connector: int, held: bool) -> None: ...

    def fallback(self, station: str, outcome: ProfileResult) -> None: ...

    def leases_in_doubt(self, station: str) -> None:
        """The station may no longer follow its leases, so they should be given again."""

    def trouble(self, station: str, kind: str, message: str | None) -> None:
        """Something that an engineer should mend, or with None that it is over."""
