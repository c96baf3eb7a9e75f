"""A charger without its network: connectors, sessions, and the power that its profiles allow."""

import math
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from simulators.chargers.model import ChargerModel, Quirk
from simulators.chargers.profiles import (
    DEFAULT,
    MAXIMUM,
    TRANSACTION,
    Fields,
    Profile,
    Profiles,
    Refused,
)
from simulators.physics import Battery, PowerStage

LIFETIME_KWH = 640.0
"""What the import registers show when the charger is new to the simulation."""


@dataclass(slots=True)
class PluggedVehicle:
    """A vehicle at a connector."""

    battery: Battery
    id_tag: str | None
    departure: float | None = None
    target_soc: float | None = None
    may_discharge: bool = False
    """The central system has allowed a bidirectional mode."""
    bidirectional: bool = False
    """The vehicle has asked for one."""


@dataclass(slots=True)
class Transaction:
    """One session, as the simulated charger knows it."""

    connector: int
    vehicle: PluggedVehicle
    started: float
    start_kwh: float
    id: str | None = field(default_factory=lambda: str(uuid.uuid4()))
    """On 1.6, None until the central system has given one."""
    seq_no: int = 0
    told_status: str | None = None
    """The connector's status at its last message."""


class Sample(NamedTuple):
    """What a connector's meter shows at one moment, by the charger's own clock."""

    time: float
    kw: float
    import_kwh: float
    export_kwh: float
    soc: float


class Fault(NamedTuple):
    """What is wrong with a connector. The error code is one of OCPP 1.6's."""

    error_code: str = "OtherError"
    vendor_error_code: str | None = None
    vendor_id: str | None = None
    info: str | None = None
    status: str = "Faulted"
    """Some models say Unavailable."""


@dataclass(slots=True)
class Connector:
    """One connector of a simulated charger, with its power electronics and its vehicle."""

    number: int
    stage: PowerStage
    vehicle: PluggedVehicle | None = None
    transaction: Transaction | None = None
    fault: Fault | None = None
    finished: bool = False
    """Its vehicle is still there after a transaction."""
    paused: bool = False
    overruns: bool = False
    """It ignores the first limit after a pause: the quirk `resume_ignores_limit`."""


class Hardware:
    """A simulated charger's connectors, which draw the power that its profiles allow.

    The physics is brought up to date whenever it is read or a profile changes.
    """

    def __init__(self, model: ChargerModel, clock: Callable[[], float] | None = None) -> None:
        """`clock` gives the true time in a simulation."""
        self.model = model
        self.profiles = Profiles(model)
        self.unlimited = False
        """It holds its profiles, and does not apply them yet."""
        self.connectors = {
            number: Connector(
                number,
                PowerStage(
                    model.max_kw,
                    model.max_discharge_kw,
                    model.min_kw,
                    model.efficiency,
                    model.ramp_kw_per_s,
                ),
            )
            for number in range(1, model.connectors + 1)
        }
        self._clock = clock or time.monotonic
        self._epoch = model.clock_skew_seconds + (0.0 if clock else time.time() - time.monotonic())
        self._stepped = self.now()
        self._last_tried: dict[str, float] = {}

    def now(self) -> float:
        """The charger's own clock."""
        return self._epoch + self._clock()

    def advance(self) -> None:
        now = self.now()
        active = [c for c in self.connectors.values() if c.transaction]
        while active and self._stepped < now:
            # Absolute schedules change on whole seconds.
            until = min(now, math.floor(self._stepped) + 1)
            setpoints_kw = [self.setpoint_kw(connector, self._stepped) for connector in active]
            wanted_kw = sum(
                max(0.0, c.stage.settles_at_kw(kw))
                for c, kw in zip(active, setpoints_kw, strict=True)
            )
            cap_kw = self._station_cap_kw(self._stepped)
            for connector, kw in zip(active, setpoints_kw, strict=True):
                if kw > 0 and wanted_kw > cap_kw:
                    kw = connector.stage.settles_at_kw(kw) * cap_kw / wanted_kw
                connector.stage.step(kw, until - self._stepped)
            self._stepped = until
        self._stepped = now

    def _station_cap_kw(self, now: float) -> float:
        period = self.profiles.in_force(MAXIMUM, 0, now, now)
        return min(self.model.cabinet_kw, period.kw if period else math.inf)

    def setpoint_kw(self, connector: Connector, now: float) -> float:
        """With no profile in force, that is flat out."""
        transaction, quirks = connector.transaction, self.model.quirks
        if transaction is None or connector.fault:
            return 0.0
        place = (connector.number, now, transaction.started)
        period = self.profiles.in_force(TRANSACTION, *place) or self.profiles.in_force(
            DEFAULT, *place
        )
        ignores = self.unlimited or connector.overruns or Quirk.IGNORES_PROFILES in quirks
        if period is None or ignores:
            return math.inf
        if period.kw == 0 and Quirk.ZERO_LIMIT_NOT_OBEYED in quirks:
            return math.inf
        if period.kw < 0 and period.is_setpoint and not transaction.vehicle.bidirectional:
            return 0.0
        if period.kw > 0 and Quirk.SIX_AMP_FLOOR in quirks:
            return max(period.kw, 6 * self.model.kw_per_amp)
        return period.kw

    def set_profile(self, number: int, fields: Fields) -> None:
        """Raises Refused."""
        self.advance()
        profile = self.profiles.read(number, fields, self.now())
        if number and number not in self.connectors:
            raise Refused("UnknownEVSE")
        self._check_rate(profile.purpose)
        if profile.purpose == TRANSACTION:
            self._check_transaction(profile)
        self.profiles.install(profile)
        if profile.purpose == TRANSACTION and Quirk.RESUME_IGNORES_LIMIT in self.model.quirks:
            connector, pauses = self.connectors[number], profile.periods[0].kw == 0
            connector.overruns, connector.paused = connector.paused and not pauses, pauses

    def _check_rate(self, purpose: str) -> None:
        """As libocpp does: one timer for all connectors, which a refusal starts again."""
        before, self._last_tried[purpose] = self._last_tried.get(purpose, -math.inf), self.now()
        too_soon = self.now() - before < self.model.profile_gap_seconds
        if too_soon and Quirk.PROFILE_RATE_LIMIT in self.model.quirks:
            raise Refused("RateLimitExceeded")

    def _check_transaction(self, profile: Profile) -> None:
        if Quirk.TX_PROFILE_REJECTED in self.model.quirks:
            raise Refused("UnsupportedPurpose")
        running = self.connectors[profile.connector].transaction if profile.connector else None
        if running is None:
            raise Refused("TxNotFound")
        may_omit_id = self.model.version == "1.6" and profile.transaction_id is None
        if profile.transaction_id != running.id and not may_omit_id:
            raise Refused("TxNotFound")
        if profile.periods[0].is_setpoint and not running.vehicle.bidirectional:
            raise Refused("InvalidOperationMode")

    def has_stored_zero(self, connector: Connector) -> bool:
        now = self.now()
        periods = (
            self.profiles.in_force(p, connector.number, now, now) for p in (MAXIMUM, DEFAULT)
        )
        return any(period and period.kw == 0 for period in periods)

    def begin(self, connector: Connector, vehicle: PluggedVehicle) -> Transaction:
        self.advance()
        connector.stage.plug(vehicle.battery)
        start_kwh = LIFETIME_KWH + connector.stage.imported_kwh
        connector.transaction = Transaction(connector.number, vehicle, self.now(), start_kwh)
        if self.model.version == "1.6":
            connector.transaction.id = None
        return connector.transaction

    def end(self, connector: Connector) -> None:
        self.advance()
        connector.stage.unplug()
        connector.transaction, connector.paused, connector.overruns = None, False, False
        connector.finished = True
        self.profiles.end_transaction(connector.number)

    def sample(self, transaction: Transaction) -> Sample:
        self.advance()
        stage = self.connectors[transaction.connector].stage
        import_kwh = LIFETIME_KWH + stage.imported_kwh
        soc = self.stated_soc(transaction.vehicle)
        return Sample(self.now(), stage.kw, import_kwh, stage.exported_kwh, soc)

    def stated_soc(self, vehicle: PluggedVehicle) -> float:
        return 0.0 if Quirk.SOC_STUCK_AT_ZERO in self.model.quirks else vehicle.battery.soc

    def status(self, connector: Connector) -> str:
        """In the words of 1.6."""
        if connector.fault:
            return connector.fault.status
        if connector.transaction is None and connector.vehicle and connector.finished:
            return "Finishing"
        if connector.transaction is None:
            return "Preparing" if connector.vehicle else "Available"
        setpoint_kw = self.setpoint_kw(connector, self.now())
        if setpoint_kw == 0:
            return "SuspendedEVSE"
        return "Charging" if connector.stage.settles_at_kw(setpoint_kw) else "SuspendedEV"
