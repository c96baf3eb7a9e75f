"""What looks wrong in a snapshot: alarms, and meters that stand still."""

import math
from collections.abc import Iterable

from gateway.control.snapshot import SessionSnapshot, Snapshot
from gateway.state.history import FrozenReading
from gateway.state.meters import UNREAD
from gateway.state.site_state import SiteState

_START_GRACE_S = 15.0  # a judgement: time for a meter's first connection and poll
_OFFLINE_GRACE_S = 60.0  # a judgement: a reboot or a reconnect is over by then
# A judgement: a value that has stood for several polls is worth a write to the store.
_UNCHANGED_S = 5.0
# A judgement: control makes way for a slow charger at once, so the alarm can wait out its ramp.
_SLOW_RAMP_S = 10.0


class _Grace:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._since: dict[str, float] = {}

    def lasting(self, names: Iterable[str], now: float) -> list[str]:
        """Those of `names` that have been given every time for long enough."""
        self._since = {name: self._since.get(name, now) for name in names}
        return [name for name, since in self._since.items() if now - since >= self._seconds]


class AlarmMonitor:
    """Raises the alarms that follow from each cycle's snapshot."""

    def __init__(self, state: SiteState) -> None:
        self._state = state
        self._offline = _Grace(_OFFLINE_GRACE_S)
        self._noncompliant = _Grace(_SLOW_RAMP_S)
        self._overload = _Grace(_SLOW_RAMP_S)
        self._over_utility_limit = _Grace(_SLOW_RAMP_S)
        self._still_since: dict[str, float] = {}

    def observe(self, snapshot: Snapshot) -> None:
        state, moment = self._state, self._state.clock.monotonic()
        alarms = state.alarms
        self._note_frozen_readings(snapshot.now - moment)
        faults = state.metering.faults()
        if moment - state.started < _START_GRACE_S:
            faults = {name: fault for name, fault in faults.items() if not fault.endswith(UNREAD)}
        remedy = "The chargers behind it share their fallback and none discharges. Check it."
        alarms.set_all("meter", {name: f"{fault}. {remedy}" for name, fault in faults.items()})
        alarms.set_all("meter_wiring", _meters_missing_the_chargers(state))
        offline = {
            connector.spec.charger_id
            for connector in state.connectors.values()
            if not connector.online
        }
        remedy = "so its fallback is kept free. Check its power and network."
        gone = self._offline.lasting(offline, moment)
        alarms.set_all("charger_offline", {name: f"{name} is offline, {remedy}" for name in gone})
        noncompliant = {
            session.connector.id: session for session in snapshot.sessions if not session.compliant
        }
        alarms.set_all(
            "charger_disobeys",
            {
                n: self._noncompliance(noncompliant[n])
                for n in self._noncompliant.lasting(noncompliant, moment)
            },
        )
        alarms.set_all("battery_hot", _hot_batteries(snapshot))
        state.batteries.end_lapsed()
        alarms.set_all("vehicle_data", _doubted_vehicles(state))
        limit_kw = state.site.site.import_limit_kw
        overload = (
            f"Load other than the chargers is over the import limit of {limit_kw:g} kW. Shed some."
        )
        over = snapshot.base_load_kw is not None and snapshot.base_load_kw > limit_kw
        lasting = self._overload.lasting(["site"] if over else [], moment)
        alarms.set("overload", "site", overload if lasting else None)
        passed = None if state.site.policy.mode == "shadow" else _passed_utility_limit(snapshot)
        lasting = self._over_utility_limit.lasting(["site"] if passed else [], moment)
        alarms.set("utility_limit", "site", passed if lasting else None)

    def _note_frozen_readings(self, shift: float) -> None:
        for meter in self._state.metering.meters:
            name, reading, since = meter.rules.name, meter.reading, meter.changed
            is_new = meter.rules.frozen_s < math.inf and self._still_since.get(name) != since
            if is_new and reading and reading.at - since >= _UNCHANGED_S:
                self._still_since[name] = since
                frozen = FrozenReading(name, reading.value, since + shift)
                self._state.history.frozen_readings[name] = frozen
                self._state.record(frozen)

    def _noncompliance(self, session: SessionSnapshot) -> str:
        what = "refuses or does not answer its setpoints"
        if self._state.connectors[session.connector.id].noncompliant and session.kw is not None:
            what = (
                f"draws {session.kw:.1f} kW under a setpoint for {session.setpoint_kw or 0:.1f} kW"
            )
        return (
            f"{session.connector.id} {what}. It counts as uncontrolled load and the others give "
            "way. Check its smart charging settings, or reset it."
        )


def _passed_utility_limit(snapshot: Snapshot) -> str | None:
    limits, base_load_kw = snapshot.utility_limits, snapshot.base_load_kw
    if base_load_kw is None or snapshot.site_kw is None:
        return None
    if base_load_kw > limits.import_kw:
        return (
            f"Load other than the chargers is over the utility's limit of {limits.import_kw:g} kW. "
            "Charging has stopped, and vehicles give what they may. Shed some."
        )
    if -max(base_load_kw, snapshot.site_kw) > limits.export_kw:
        return (
            f"The site exports more than the utility's limit of {limits.export_kw:g} kW, though no "
            "vehicle discharges. Curtail its generation."
        )
    return None


def _meters_missing_the_chargers(state: SiteState) -> dict[str, str]:
    return {
        name: f"{name} does not move when the chargers do, so charging may be unsteady and pass "
        "a peak or a limit unseen. If they are not behind it, set includes_chargers = false. "
        "Otherwise check its scale, and that the point is the present power and no average."
        for name in state.metering.missing_the_chargers()
    }


def _doubted_vehicles(state: SiteState) -> dict[str, str]:
    return {
        name: f"{name}: its vehicle states {' and '.join(session.doubts.values())}. That is not "
        "believed. Check the vehicle's settings, the charger's firmware and the site file."
        for name, connector in state.connectors.items()
        if (session := connector.session) and session.doubts
    }


def _hot_batteries(snapshot: Snapshot) -> dict[str, str]:
    return {
        vehicle.id: f"{vehicle.id}'s battery is at {heat_c:.0f} °C, so it is not charged. "
        "Let it cool."
        for session in snapshot.sessions
        if (vehicle := session.vehicle)
        and (heat_c := session.temperature_c) is not None
        and heat_c > vehicle.group.max_temperature_c
    }
