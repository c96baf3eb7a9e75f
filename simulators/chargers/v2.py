"""A charger's side of OCPP 2.0.1 and 2.1, on the `ocpp` package."""

# The package has no type hints.
# mypy: allow-untyped-decorators, allow-subclassing-any

from functools import cached_property
from typing import Any

from ocpp import v21, v201
from ocpp.routing import on

from simulators.chargers.firmware import Event
from simulators.chargers.hardware import Fault, PluggedVehicle, Transaction
from simulators.chargers.meter import REGISTER, Value, sampled_values
from simulators.chargers.model import Quirk
from simulators.chargers.profiles import Fields, Refused
from simulators.chargers.speaker import BaseSpeaker, status_of

_SETTINGS = {
    "TxUpdatedInterval": "meter",
    "TxUpdatedMeasurands": "measurands",
    "HeartbeatInterval": "heartbeat",
}
_TRIGGERS = {"Started": "Authorized", "Updated": "MeterValuePeriodic", "Ended": "EVDeparted"}
_CONTEXTS = {"Started": "Transaction.Begin", "Ended": "Transaction.End"}
_COMPONENTS = {"GroundFailure": "RCD", "HighTemperature": "TemperatureSensor"}
_PLACEHOLDER_WH = 60  # what EVerest's simulated vehicle asks for, whatever it holds
_PACK_VOLTS = 400  # the schema demands a voltage and a current; the physics uses neither


def _token(vehicle: PluggedVehicle) -> Fields:
    return {"id_token": str(vehicle.id_tag)[:36], "type": "Local"}


class _Speaker2(BaseSpeaker):
    """The messages that 2.0.1 and 2.1 share."""

    @cached_property
    def _told_faults(self) -> dict[int, Fault]:
        """Those reported over this link and not yet cleared, by connector."""
        return {}

    async def boot(self) -> bool:
        station = {"model": "Simulated", "vendor_name": "depot-gateway"}
        request = self._call.BootNotification(charging_station=station, reason="PowerUp")
        return await self._boot(request)

    async def status(self, connector: int, status: str, time: float, fault: Fault | None) -> None:
        if fault or connector in self._told_faults:
            await self._problem(connector, time, fault)
        request = self._call.StatusNotification(
            timestamp=self._model.stamp(time),
            connector_status=status,
            evse_id=connector,
            connector_id=1,
        )
        await self._ask(request)

    async def _problem(self, connector: int, time: float, fault: Fault | None) -> None:
        """A status of 2.x has no error code, so a component's Problem variable tells of it."""
        told = fault or self._told_faults.pop(connector)
        if fault:
            self._told_faults[connector] = fault
        event = {
            "event_id": connector,
            "timestamp": self._model.stamp(time),
            "trigger": "Alerting",
            "actual_value": "true" if fault else "false",
            "cleared": fault is None,
            "tech_code": told.vendor_error_code,
            "tech_info": told.info,
            "event_notification_type": "HardWiredNotification",
            "component": {
                "name": _COMPONENTS.get(told.error_code, "EVSE"),
                "evse": {"id": connector},
            },
            "variable": {"name": "Problem"},
        }
        stamp = event["timestamp"]
        await self._ask(self._call.NotifyEvent(generated_at=stamp, seq_no=0, event_data=[event]))

    async def authorize(self, vehicle: PluggedVehicle) -> bool:
        answer = await self._ask(self._call.Authorize(id_token=_token(vehicle)))
        modes = getattr(answer, "allowed_energy_transfer", None) or []
        vehicle.may_discharge = self._bidirectional_mode in modes
        return bool(answer.id_token_info["status"] == "Accepted")

    @property
    def _bidirectional_mode(self) -> str:
        return f"{self._model.current.upper()}_BPT"

    async def needs(self, transaction: Transaction) -> None:
        vehicle, model = transaction.vehicle, self._model
        battery = vehicle.battery
        discharge_kw = min(model.max_discharge_kw, battery.max_discharge_kw)
        vehicle.bidirectional = vehicle.may_discharge and discharge_kw > 0
        # Outside the bidirectional modes, a statement of needs must name an amount.
        if vehicle.bidirectional or self._wanted_wh(vehicle) is not None:
            await self._state_needs(transaction)
        if Quirk.EV_SCHEDULE_ABOVE_LIMIT in model.quirks:
            await self._state_schedule(transaction)

    def _wanted_wh(self, vehicle: PluggedVehicle) -> int | None:
        if Quirk.PLACEHOLDER_NEEDS in self._model.quirks:
            return _PLACEHOLDER_WH
        if vehicle.target_soc is None:
            return None
        battery = vehicle.battery
        return round((vehicle.target_soc - battery.soc) * battery.capacity_kwh * 1000)

    async def _state_schedule(self, transaction: Transaction) -> None:
        """The vehicle plans on the charger's full power, whatever the limit."""
        period = {"start_period": 0, "limit": 1000 * self._model.own_kw(self._model.max_kw)}
        schedule = {"id": 1, "charging_rate_unit": "W", "charging_schedule_period": [period]}
        request = self._call.NotifyEVChargingSchedule(
            time_base=self._model.stamp(self._firmware.hardware.now()),
            charging_schedule=schedule,
            evse_id=transaction.connector,
        )
        self._firmware.schedule_answers.append((await self._ask(request)).status)

    async def _state_needs(self, transaction: Transaction) -> None:
        vehicle, model = transaction.vehicle, self._model
        needs = (
            self._bidirectional_needs(vehicle) if vehicle.bidirectional else self._needs(vehicle)
        )
        if Quirk.PLACEHOLDER_NEEDS in model.quirks:
            needs["departure_time"] = model.stamp(self._firmware.hardware.now())
        elif vehicle.departure is not None:
            needs["departure_time"] = self._model.stamp(
                vehicle.departure + model.clock_skew_seconds
            )
        await self._ask(
            self._call.NotifyEVChargingNeeds(evse_id=transaction.connector, charging_needs=needs)
        )

    def _needs(self, vehicle: PluggedVehicle) -> Fields:
        model, battery = self._model, vehicle.battery
        kw = min(model.max_kw, battery.max_kw)
        common = {
            "energy_amount": max(0, self._wanted_wh(vehicle) or 0),
            "ev_max_voltage": _PACK_VOLTS,
        }
        if model.current == "ac":
            mode = "AC_single_phase" if model.phases == 1 else "AC_three_phase"
            amps = {"ev_min_current": 6, "ev_max_current": int(kw / model.kw_per_amp) + 1}
            return {"requested_energy_transfer": mode, "ac_charging_parameters": common | amps}
        kw = model.own_kw(kw)
        parameters = {
            "ev_max_current": round(kw * 1000 / _PACK_VOLTS),
            "ev_max_power": round(kw * 1000),
            "ev_energy_capacity": round(battery.capacity_kwh * 1000),
            "stateOfCharge": int(self._firmware.hardware.stated_soc(vehicle) * 100),
        }
        return {"requested_energy_transfer": "DC", "dc_charging_parameters": common | parameters}

    def _bidirectional_needs(self, vehicle: PluggedVehicle) -> Fields:
        model, battery = self._model, vehicle.battery
        discharge_kw = min(model.max_discharge_kw, battery.max_discharge_kw)
        parameters = {
            "max_charge_power": 1000 * model.own_kw(min(model.max_kw, battery.max_kw)),
            "max_discharge_power": -1000 * model.own_kw(-discharge_kw),
            "ev_target_energy_request": self._wanted_wh(vehicle),
            "target_soc": None if vehicle.target_soc is None else round(vehicle.target_soc * 100),
        }
        return {
            "requested_energy_transfer": self._bidirectional_mode,
            "control_mode": "DynamicControl",
            "v2x_charging_parameters": parameters,
        }

    async def event(self, event: Event) -> bool:
        """Return whether the transaction may go on."""
        transaction, first = event.transaction, event.kind == "Started"
        hardware = self._firmware.hardware
        status = hardware.status(hardware.connectors[transaction.connector])
        state = status if status.startswith(("Charging", "Suspended")) else "EVConnected"
        samples = [
            {
                "measurand": value.measurand,
                "value": value.value,
                "phase": value.phase,
                "context": value.context or _CONTEXTS.get(event.kind),
                "unit_of_measure": {"unit": value.unit} if value.unit else None,
            }
            for value in self._values(event)
        ]
        time = self._model.stamp(event.sample.time)
        request = self._call.TransactionEvent(
            event_type=event.kind,
            timestamp=time,
            trigger_reason=_TRIGGERS[event.kind] if event.metered else "ChargingStateChanged",
            seq_no=event.seq_no,
            offline=event.offline or None,
            transaction_info={
                "transaction_id": transaction.id,
                "charging_state": None if event.offline or event.reason else state,
                "stopped_reason": event.reason,
            },
            evse={"id": transaction.connector},
            id_token=_token(transaction.vehicle) if first else None,
            meter_value=[{"timestamp": time, "sampled_value": samples}] if event.metered else None,
        )
        answer = await self._ask(request, valid=bool(samples))
        return bool((answer.id_token_info or {}).get("status", "Accepted") == "Accepted")

    def _values(self, event: Event) -> list[Value]:
        quirks = self._model.quirks
        if event.kind == "Started" and Quirk.PLACEHOLDER_ZERO_BASELINE in quirks:
            return [Value(REGISTER, 0, "Wh")]
        if event.kind == "Updated" and Quirk.EMPTY_SAMPLES in quirks and event.seq_no % 2:
            return []
        measurands = self._firmware.measurands
        return sampled_values(self._model, measurands, event.transaction, event.sample)

    @on("GetVariables")
    def on_get_variables(self, get_variable_data: list[Fields], **_: object) -> Any:
        model = self._model
        known = {
            "PeriodsPerSchedule": str(model.max_periods),
            "ProfileStackLevel": str(model.max_stack_level),
            "SupplyPhases": str(model.phases),
            "SupportsDynamicProfiles": str(model.dynamic_profiles).lower(),
            "Enabled": str(model.max_discharge_kw > 0).lower(),
        }
        known |= {key: self._firmware.settings[name] for key, name in _SETTINGS.items()}
        if Quirk.RATE_UNIT_KEY_UNKNOWN not in model.quirks:
            known["RateUnit"] = ",".join(model.units)
        results = [
            {
                "component": item["component"],
                "variable": item["variable"],
                "attribute_status": "UnknownVariable" if value is None else "Accepted",
                "attribute_value": value,
            }
            for item in get_variable_data
            for value in [known.get(item["variable"]["name"])]
        ]
        return self._call_result.GetVariables(get_variable_result=results)

    @on("SetVariables")
    def on_set_variables(self, set_variable_data: list[Fields], **_: object) -> Any:
        results = []
        for item in set_variable_data:
            status = "UnknownVariable"
            if setting := _SETTINGS.get(item["variable"]["name"]):
                status = self._firmware.change(setting, item["attribute_value"])
                status = "UnknownVariable" if status == "NotSupported" else status
            names = {key: item[key] for key in ("component", "variable")}
            results.append({**names, "attribute_status": status})
        return self._call_result.SetVariables(set_variable_result=results)

    @on("SetChargingProfile")
    def on_set_profile(self, evse_id: int, charging_profile: Fields, **_: object) -> Any:
        try:
            self._firmware.hardware.set_profile(evse_id, charging_profile)
        except Refused as refused:
            info = {"reason_code": str(refused)}
            return self._call_result.SetChargingProfile(status="Rejected", status_info=info)
        return self._call_result.SetChargingProfile(status="Accepted")

    @on("ClearChargingProfile")
    def on_clear_profile(self, **fields: Any) -> Any:
        self._firmware.hardware.advance()
        criteria = fields.get("charging_profile_criteria", {})
        found = self._firmware.hardware.profiles.clear(
            fields.get("charging_profile_id"),
            *map(criteria.get, ("evse_id", "charging_profile_purpose", "stack_level")),
        )
        return self._call_result.ClearChargingProfile(status="Accepted" if found else "Unknown")

    @on("TriggerMessage")
    def on_trigger(self, requested_message: str, evse: Fields | None = None, **_: object) -> Any:
        evse = evse or {}
        status = self._firmware.trigger(requested_message, evse.get("id"), evse.get("connector_id"))
        return self._call_result.TriggerMessage(status=status)

    @on("RequestStartTransaction")
    def on_start(self, id_token: Fields, evse_id: int = 1, **more: Any) -> Any:
        profile = more.get("charging_profile")
        accepted = self._firmware.start_remotely(evse_id, id_token["id_token"], profile)
        return self._call_result.RequestStartTransaction(status=status_of(accepted))

    @on("RequestStopTransaction")
    def on_stop(self, transaction_id: str, **_: object) -> Any:
        accepted = self._firmware.stop_remotely(transaction_id)
        return self._call_result.RequestStopTransaction(status=status_of(accepted))


class Speaker201(_Speaker2, v201.ChargePoint):
    """Sends and answers a simulated charger's messages in OCPP 2.0.1."""


class Speaker21(_Speaker2, v21.ChargePoint):
    """Sends and answers a simulated charger's messages in OCPP 2.1, V2G included."""

    @on("NotifyAllowedEnergyTransfer")
    def on_allowed(self, transaction_id: str, allowed_energy_transfer: list[str]) -> Any:
        connector = self._firmware.running(transaction_id)
        if connector and connector.transaction:
            allowed = self._bidirectional_mode in allowed_energy_transfer
            connector.transaction.vehicle.may_discharge = allowed
            self._firmware.needs_due.append(connector.transaction)
            self._firmware.wake.set()
        return self._call_result.NotifyAllowedEnergyTransfer(status=status_of(bool(connector)))

    @on("UpdateDynamicSchedule")
    def on_update_dynamic(self, charging_profile_id: int, schedule_update: Fields) -> Any:
        hardware = self._firmware.hardware
        hardware.advance()
        try:
            hardware.profiles.update_dynamic(charging_profile_id, schedule_update, hardware.now())
        except Refused:
            return self._call_result.UpdateDynamicSchedule(status="Rejected")
        return self._call_result.UpdateDynamicSchedule(status="Accepted")
