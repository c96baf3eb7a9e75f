"""A charger's side of OCPP 1.6J, on the `ocpp` package."""

# The package has no type hints.
# mypy: allow-untyped-decorators, allow-subclassing-any

from typing import Any

from ocpp.exceptions import PropertyConstraintViolationError
from ocpp.routing import on
from ocpp.v16 import ChargePoint, call, call_result

from simulators.chargers.firmware import Event
from simulators.chargers.hardware import Fault, PluggedVehicle, Transaction
from simulators.chargers.meter import register_wh, sampled_values
from simulators.chargers.model import Quirk
from simulators.chargers.profiles import Fields, Refused
from simulators.chargers.speaker import BaseSpeaker, status_of

_SETTINGS = {
    "MeterValueSampleInterval": "meter",
    "MeterValuesSampledData": "measurands",
    "HeartbeatInterval": "heartbeat",
}


class Speaker16(BaseSpeaker, ChargePoint):
    """Sends and answers a simulated charger's messages in OCPP 1.6J."""

    async def boot(self) -> bool:
        return await self._boot(call.BootNotification("Simulated", "depot-gateway"))

    async def status(self, connector: int, status: str, time: float, fault: Fault | None) -> None:
        request = call.StatusNotification(connector, "NoError", status, self._model.stamp(time))
        if fault:
            request.error_code, request.info = fault.error_code, fault.info
            request.vendor_id, request.vendor_error_code = fault.vendor_id, fault.vendor_error_code
        await self._ask(request)

    async def authorize(self, vehicle: PluggedVehicle) -> bool:
        answer = await self._ask(call.Authorize(str(vehicle.id_tag)[:20]))
        return bool(answer.id_tag_info["status"] == "Accepted")

    async def needs(self, transaction: Transaction) -> None:
        """1.6 has no message for what a vehicle needs."""

    async def event(self, event: Event) -> bool:
        """Return whether the transaction may go on."""
        transaction, quirks = event.transaction, self._model.quirks
        time = self._model.stamp(event.sample.time)
        register = round(register_wh(self._model, event.sample.import_kwh))
        number = int(transaction.id or -1)
        if event.kind == "Started":
            register = 0 if Quirk.PLACEHOLDER_ZERO_BASELINE in quirks else register
            tag = str(transaction.vehicle.id_tag)[:20]
            answer = await self._ask(
                call.StartTransaction(transaction.connector, tag, register, time)
            )
            if Quirk.TRANSACTION_ID_MINUS_ONE not in quirks:
                transaction.id = str(answer.transaction_id)
            return bool(answer.id_tag_info["status"] == "Accepted")
        if event.kind == "Ended":
            await self._ask(call.StopTransaction(register, time, number, event.reason))
            return True
        values = sampled_values(self._model, self._firmware.measurands, transaction, event.sample)
        samples = [{**value._asdict(), "value": str(value.value)} for value in values]
        samples = [] if Quirk.EMPTY_SAMPLES in quirks and event.seq_no % 2 else samples
        entries = [{"timestamp": time, "sampled_value": samples}]
        request = (
            call.MeterValues(0, entries)
            if Quirk.METER_VALUES_ON_CONNECTOR_0 in quirks
            else call.MeterValues(transaction.connector, entries, number)
        )
        await self._ask(request, valid=bool(samples))
        return True

    @on("GetConfiguration")
    def on_get_configuration(self, key: list[str] | None = None) -> Any:
        model = self._model
        known = {
            "ChargeProfileMaxStackLevel": str(model.max_stack_level),
            "ChargingScheduleMaxPeriods": str(model.max_periods),
            "NumberOfConnectors": str(model.connectors),
        }
        if Quirk.RATE_UNIT_KEY_UNKNOWN not in model.quirks:
            names = ("Current" if unit == "A" else "Power" for unit in model.units)
            known["ChargingScheduleAllowedChargingRateUnit"] = ",".join(names)
        known |= {key: self._firmware.settings[name] for key, name in _SETTINGS.items()}
        asked = key or list(known)
        return call_result.GetConfiguration(
            [
                {"key": k, "readonly": k not in _SETTINGS, "value": known[k]}
                for k in asked
                if k in known
            ],
            [k for k in asked if k not in known],
        )

    @on("ChangeConfiguration")
    def on_change_configuration(self, key: str, value: str) -> Any:
        if key not in _SETTINGS:
            return call_result.ChangeConfiguration("NotSupported")
        return call_result.ChangeConfiguration(self._firmware.change(_SETTINGS[key], value))

    @on("SetChargingProfile")
    def on_set_profile(self, connector_id: int, cs_charging_profiles: Fields) -> Any:
        try:
            self._firmware.hardware.set_profile(connector_id, cs_charging_profiles)
        except Refused as refused:
            if Quirk.RELATIVE_MAX_PROFILE_CALLERROR in self._model.quirks:
                raise PropertyConstraintViolationError(str(refused)) from None
            return call_result.SetChargingProfile("Rejected")
        self._firmware.wake.set()
        return call_result.SetChargingProfile("Accepted")

    @on("ClearChargingProfile")
    def on_clear_profile(self, **fields: Any) -> Any:
        self._firmware.hardware.advance()
        names = ("id", "connector_id", "charging_profile_purpose", "stack_level")
        found = self._firmware.hardware.profiles.clear(*map(fields.get, names))
        return call_result.ClearChargingProfile("Accepted" if found else "Unknown")

    @on("TriggerMessage")
    def on_trigger(self, requested_message: str, connector_id: int | None = None) -> Any:
        return call_result.TriggerMessage(self._firmware.trigger(requested_message, connector_id))

    @on("RemoteStartTransaction")
    def on_start(self, id_tag: str, connector_id: int = 1, **more: Any) -> Any:
        accepted = self._firmware.start_remotely(connector_id, id_tag, more.get("charging_profile"))
        return call_result.RemoteStartTransaction(status_of(accepted))

    @on("RemoteStopTransaction")
    def on_stop(self, transaction_id: int) -> Any:
        accepted = self._firmware.stop_remotely(str(transaction_id))
        return call_result.RemoteStopTransaction(status_of(accepted))
