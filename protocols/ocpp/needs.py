"""NotifyEVChargingNeeds: what the vehicle asks for."""

from protocols.ocpp import lenient
from protocols.ocpp.clock import StationClock, read_time
from protocols.ocpp.values import Needs, Payload, StationConfig, Version


def read_needs(
    needs: Payload, version: Version, config: StationConfig, clock: StationClock
) -> Needs:
    ac = lenient.table(needs.get("acChargingParameters"))
    dc = lenient.table(needs.get("dcChargingParameters"))
    v2x = lenient.table(needs.get("v2xChargingParameters"))
    departure = read_time(needs.get("departureTime"))
    # Signed: a vehicle above its target asks for a negative amount.
    energy_wh = _first(
        v2x.get("evTargetEnergyRequest"), dc.get("energyAmount"), ac.get("energyAmount")
    )
    ac_watts = (_first(ac.get("evMaxCurrent")) or 0) * config.voltage * (config.phases or 0)
    charge_kw = _positive_kilo(_first(v2x.get("maxChargePower"), dc.get("evMaxPower"), ac_watts))
    discharge_watts = _first(v2x.get("maxDischargePower"))
    return Needs(
        bidirectional=version is Version.V21 and "BPT" in str(needs.get("requestedEnergyTransfer")),
        departure=None if departure is None else departure - clock.offset_seconds,
        energy_kwh=None if energy_wh is None else max(energy_wh, 0) / 1000,
        soc=_fraction(dc.get("stateOfCharge")),
        target_soc=_fraction(v2x.get("targetSoC")),
        capacity_kwh=_positive_kilo(_first(dc.get("evEnergyCapacity"))),
        max_charge_kw=charge_kw and config.side.to_grid(charge_kw),
        max_discharge_kw=discharge_watts and -config.side.to_grid(-abs(discharge_watts) / 1000),
    )


def _first(*values: object) -> float | None:
    return next((n for n in map(lenient.number, values) if n is not None), None)


def _fraction(value: object) -> float | None:
    percent = lenient.number(value)
    return percent / 100 if percent is not None and 0 <= percent <= 100 else None


def _positive_kilo(value: float | None) -> float | None:
    return value / 1000 if value is not None and value > 0 else None
