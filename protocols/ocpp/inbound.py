"""The answers to a station's calls, and what each call tells the listener."""

import asyncio
from collections.abc import Callable

from protocols.ocpp import lenient, schemas
from protocols.ocpp.clock import StationClock, write_time
from protocols.ocpp.faults import OUT_OF_ORDER, Problems, fault_in_status
from protocols.ocpp.frames import CallError
from protocols.ocpp.link import Reply
from protocols.ocpp.metering import live_entries, read_meter_values
from protocols.ocpp.needs import read_needs
from protocols.ocpp.values import (
    Identity,
    Listener,
    MeterValues,
    Moment,
    Options,
    Payload,
    Permission,
    StationConfig,
    Status,
    TransactionReport,
    TransactionStage,
    Version,
)

_STATUSES = {
    "Available": Status.AVAILABLE,
    "Preparing": Status.OCCUPIED,
    "Occupied": Status.OCCUPIED,
    "EVConnected": Status.OCCUPIED,
    "Charging": Status.CHARGING,
    "SuspendedEV": Status.SUSPENDED_EV,
    "SuspendedEVSE": Status.SUSPENDED_EVSE,
    "Finishing": Status.FINISHING,
    "Reserved": Status.RESERVED,
    "Unavailable": Status.UNAVAILABLE,
    "Faulted": Status.FAULTED,
}
_STAGES = {stage.value: stage for stage in TransactionStage}
_FIXED_ANSWERS = {
    "DataTransfer": "UnknownVendorId",
    "NotifyEVChargingSchedule": "Accepted",
    "OpenPeriodicEventStream": "Rejected",
    "SignCertificate": "Rejected",
    # An answer with values would renew a lease that the controller has not renewed.
    "PullDynamicScheduleUpdate": "Rejected",
}


def energy_transfers(config: StationConfig, permission: Permission) -> list[str]:
    charging = ["AC_single_phase", "AC_two_phase", "AC_three_phase"] if config.phases else ["DC"]
    if permission is not Permission.CHARGE_AND_DISCHARGE:
        return charging
    return [*charging, "AC_BPT" if config.phases else "DC_BPT"]


class CallHandler:
    """Answers the calls that come over one link, and tells the listener what they say."""

    def __init__(
        self,
        config: StationConfig,
        version: Version,
        clock: StationClock,
        listener: Listener,
        options: Options,
        allow_discharge: Callable[[str], None],
    ) -> None:
        self.config = config
        self.last_start: asyncio.Future[bool] | None = None
        """Until this is done, a 1.6 station does not know its newest transaction's id."""
        self._version = version
        self._clock = clock
        self._listener = listener
        self.options = options
        self._allow_discharge = allow_discharge
        self._just_authorized: str | None = None
        self._plugs_in_use: dict[int, int | None] = {}
        self._problems = Problems()
        self._out_of_order: set[int] = set()

    def answer(self, action: str, payload: Payload) -> Reply:
        if handler := _HANDLERS.get(action):
            return handler(self, payload)
        if action in _FIXED_ANSWERS:
            return Reply({"status": _FIXED_ANSWERS[action]})
        if schemas.takes_empty_response(self._version, action):
            return Reply({})
        raise CallError("NotSupported")

    def _boot(self, payload: Payload) -> Reply:
        about = lenient.table(payload.get("chargingStation")) or payload
        identity = Identity(
            lenient.text(about.get("vendorName") or about.get("chargePointVendor")),
            lenient.text(about.get("model") or about.get("chargePointModel")),
            lenient.text(about.get("firmwareVersion")),
        )
        self._clock.forget()
        self._listener.booted(self.config.id, identity)
        interval = max(1, round(self.options.heartbeat_seconds))
        return Reply({"status": "Accepted", "interval": interval, **self._heartbeat({}).payload})

    def _heartbeat(self, payload: Payload) -> Reply:
        return Reply({"currentTime": write_time(self._clock.our_time())})

    def _status(self, payload: Payload) -> Reply:
        # The order of arrival decides, so that a timestamp in the future cannot hide later
        # statuses. Nor is the station's clock learnt from it: it says when the status began.
        if self._version is Version.V16:
            self._tell_status(payload.get("connectorId"), payload.get("status"), about=payload)
        else:
            evse, plug = payload.get("evseId"), payload.get("connectorId")
            self._tell_status(evse, payload.get("connectorStatus"), plug)
        return Reply({})

    def _events(self, payload: Payload) -> Reply:
        """2.1 prefers this to StatusNotification."""
        for event in lenient.tables(payload.get("eventData")):
            component = lenient.table(event.get("component"))
            variable = lenient.table(event.get("variable")).get("name")
            evse = lenient.table(component.get("evse"))
            number = lenient.integer(evse.get("id")) or 0
            if 0 <= number <= self.config.connectors and self._problems.hear(number, event):
                self._listener.fault(self.config.id, number, self._problems.first(number))
            if variable != "AvailabilityState":
                continue
            if component.get("name") in ("Connector", "EVSE"):
                self._tell_status(evse.get("id"), event.get("actualValue"), evse.get("connectorId"))
            elif component.get("name") == "ChargingStation":
                self._tell_status(0, event.get("actualValue"))
        return Reply({})

    def _tell_status(
        self, connector: object, name: object, plug: object = None, about: Payload | None = None
    ) -> None:
        """`about` is the whole of a 1.6 status, which explains its own fault."""
        number, status = lenient.integer(connector), _STATUSES.get(str(name))
        if number is None or status is None or not 0 <= number <= self.config.connectors:
            return
        # An EVSE may have several plugs, and the spare ones say nothing of the one in use.
        # Nor do they end another plug's fault.
        plug, in_use = lenient.integer(plug), self._plugs_in_use.get(number)
        if plug and in_use not in (None, plug) and status is not Status.OCCUPIED:
            return
        counts = status in (Status.OCCUPIED, Status.FAULTED)
        self._plugs_in_use[number] = (plug or in_use) if counts else None
        if status in OUT_OF_ORDER:
            self._out_of_order.add(number)
        elif number in self._out_of_order:
            self._out_of_order.remove(number)
            self._problems.forget(number)
        fault = fault_in_status(about, status) if about else self._problems.first(number)
        if fault:
            self._listener.fault(self.config.id, number, fault)
        self._listener.status(self.config.id, number, status)
        if not fault:
            self._listener.fault(self.config.id, number, None)

    def _permission(self, id_tag: str | None) -> Permission:
        return self._listener.authorize(self.config.id, id_tag or "")

    def _tag_status(self, permission: Permission) -> Payload:
        key = "idTagInfo" if self._version is Version.V16 else "idTokenInfo"
        return {key: {"status": "Invalid" if permission is Permission.NONE else "Accepted"}}

    def _authorize(self, payload: Payload) -> Reply:
        permission = self._permission(id_tag := id_tag_of(payload))
        # A back end's answer takes the place of ours, and may not allow discharge.
        self._just_authorized = None if self.options.relayed else id_tag
        answer = self._tag_status(permission)
        if self._version is Version.V21 and permission is not Permission.NONE:
            answer["allowedEnergyTransfer"] = energy_transfers(self.config, permission)
        return Reply(answer)

    def _connector(self, value: object) -> int | None:
        """Where there is one connector, the station's total is that connector's."""
        number = lenient.integer(value)
        return 1 if self.config.connectors == 1 and not number else number

    def _moment(self, timestamp: object, offline: bool = False) -> Moment:
        if not offline:
            self._clock.learn(timestamp)
        return self._clock.moment(timestamp)

    def _readings(self, entries: object) -> tuple[MeterValues, ...]:
        return read_meter_values(lenient.tables(entries), self.config, self._clock)

    def _register(self, moment: Moment, watt_hours: object) -> tuple[MeterValues, ...]:
        value = lenient.number(watt_hours)
        if value is None or value < 0:
            return ()
        kwh = self.config.side.to_grid(value / 1000 * self.config.energy_scale)
        return (MeterValues(moment, import_kwh=kwh),)

    def _tell(self, report: TransactionReport, answer: Payload) -> Reply:
        receipt = self._listener.report(self.config.id, report)
        return Reply(answer, receipt.stored if receipt else None)

    def _meter_values(self, payload: Payload) -> Reply:
        entries = lenient.tables(payload.get("meterValue"))
        live = live_entries(entries)
        stamp = (live or entries)[-1].get("timestamp") if entries else None
        moment = self._moment(stamp, offline=not live)
        connector = self._connector(payload.get("connectorId", payload.get("evseId")))
        transaction_id = _id_of_16(payload) if self._version is Version.V16 else None
        lacks_id = transaction_id is None and payload.get("transactionId") in (-1, "-1")
        readings = self._readings(entries)
        report = TransactionReport(
            TransactionStage.UPDATED, moment, connector, transaction_id, readings, lacks_id=lacks_id
        )
        return self._tell(report, {})

    def _start_16(self, payload: Payload) -> Reply:
        moment, id_tag = self._moment(payload.get("timestamp")), id_tag_of(payload)
        connector = self._connector(payload.get("connectorId"))
        readings = self._register(moment, payload.get("meterStart"))
        report = TransactionReport(
            TransactionStage.STARTED, moment, connector, None, readings, id_tag
        )
        receipt = self._listener.report(self.config.id, report)
        if receipt is None:
            raise CallError("InternalError")
        self.last_start = receipt.stored
        answer = {"transactionId": receipt.number, **self._tag_status(self._permission(id_tag))}
        return Reply(answer, receipt.stored)

    def _stop_16(self, payload: Payload) -> Reply:
        moment, id_tag = self._moment(payload.get("timestamp")), id_tag_of(payload)
        readings = self._readings(payload.get("transactionData"))
        readings += self._register(moment, payload.get("meterStop"))
        reason = lenient.text(payload.get("reason")) or "Local"
        report = TransactionReport(
            TransactionStage.ENDED,
            moment,
            None,
            _id_of_16(payload),
            readings,
            id_tag,
            reason=reason,
        )
        return self._tell(report, self._tag_status(Permission.CHARGE) if id_tag else {})

    def _transaction_event(self, payload: Payload) -> Reply:
        info = lenient.table(payload.get("transactionInfo"))
        offline = payload.get("offline") in (True, "true")
        moment = self._moment(payload.get("timestamp"), offline)
        report = TransactionReport(
            _STAGES.get(str(payload.get("eventType")), TransactionStage.UPDATED),
            moment,
            self._connector(lenient.table(payload.get("evse")).get("id")),
            lenient.text(info.get("transactionId")),
            self._readings(payload.get("meterValue")),
            id_tag_of(payload),
            lenient.integer(payload.get("seqNo")),
            offline,
            lenient.text(info.get("stoppedReason")),
            _STATUSES.get(str(info.get("chargingState"))),
            unplugged=info.get("chargingState") == "Idle",
        )
        plug = lenient.integer(lenient.table(payload.get("evse")).get("connectorId"))
        if report.stage is TransactionStage.ENDED:
            self._just_authorized = None
        elif plug and report.connector and report.status and not offline:
            self._plugs_in_use[report.connector] = plug
        if "idToken" not in payload:
            return self._tell(report, {})
        permission = self._permission(report.id_tag)
        if self._version is Version.V21 and permission is Permission.CHARGE_AND_DISCHARGE:
            self._offer_discharge(report)
        return self._tell(report, self._tag_status(permission))

    def _offer_discharge(self, report: TransactionReport) -> None:
        """A tag taken from the station's cache, or started remotely, has had no permission."""
        running = report.stage is not TransactionStage.ENDED
        if running and report.transaction_id and report.id_tag != self._just_authorized:
            self._just_authorized = report.id_tag
            self._allow_discharge(report.transaction_id)

    def _needs(self, payload: Payload) -> Reply:
        if connector := self._connector(payload.get("evseId")):
            stated = lenient.table(payload.get("chargingNeeds"))
            needs = read_needs(stated, self._version, self.config, self._clock)
            self._listener.needs(self.config.id, connector, needs)
        silent = self.options.shadow and self._version is Version.V21
        return Reply({"status": "NoChargingProfile" if silent else "Accepted"})


def id_tag_of(payload: Payload) -> str | None:
    return lenient.text(
        lenient.table(payload["idToken"]).get("idToken")
        if "idToken" in payload
        else payload.get("idTag")
    )


def _id_of_16(payload: Payload) -> str | None:
    """A station whose start was never answered says -1, and some say 0."""
    number = lenient.integer(payload.get("transactionId"))
    return str(number) if number and number > 0 else None


_HANDLERS: dict[str, Callable[[CallHandler, Payload], Reply]] = {
    "Authorize": CallHandler._authorize,
    "BootNotification": CallHandler._boot,
    "Heartbeat": CallHandler._heartbeat,
    "MeterValues": CallHandler._meter_values,
    "NotifyEVChargingNeeds": CallHandler._needs,
    "NotifyEvent": CallHandler._events,
    "StartTransaction": CallHandler._start_16,
    "StatusNotification": CallHandler._status,
    "StopTransaction": CallHandler._stop_16,
    "TransactionEvent": CallHandler._transaction_event,
}
