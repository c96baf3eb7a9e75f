"""What looks wrong in a snapshot: alarms, and meters that stand still."""

import math
from collections.abc import Iterable

from gateway.control.depot import Depot
from gateway.control.history import Standstill
from gateway.control.meters import UNREAD
from gateway.control.snapshot import Snapshot, Stay

_START_GRACE_S = 15.0
_OFFLINE_GRACE_S = 60.0
_STANDSTILL_S = 5.0
_SLOW_RAMP_S = 10.0  # control makes room for a slow charger at once; an alarm can wait


class _Grace:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._since: dict[str, float] = {}

    def lasting(self, names: Iterable[str], now: float) -> list[str]:
        """Those of `names` that have been given every time for long enough."""
        self._since = {name: self._since.get(name, now) for name in names}
        return [name for name, since in self._since.items() if now - since >= self._seconds]


class Watch:
    def __init__(self, depot: Depot) -> None:
        self._depot = depot
        self._offline = _Grace(_OFFLINE_GRACE_S)
        self._unruly = _Grace(_SLOW_RAMP_S)
        self._overload = _Grace(_SLOW_RAMP_S)
        self._still_since: dict[str, float] = {}

    def observe(self, snapshot: Snapshot) -> None:
        depot, moment = self._depot, self._depot.clock.monotonic()
        alarms = depot.alarms
        self._note_standstills(snapshot.now - moment)
        faults = depot.loads.faults()
        if moment - depot.started < _START_GRACE_S:
            faults = {name: fault for name, fault in faults.items() if not fault.endswith(UNREAD)}
        remedy = "The chargers behind it share their fallback and none discharges. Check it."
        alarms.set_all("meter", {name: f"{fault}. {remedy}" for name, fault in faults.items()})
        offline = {state.spec.charger_id for state in depot.outlets.values() if not state.online}
        remedy = "so its fallback is kept free. Check its power and network."
        gone = self._offline.lasting(offline, moment)
        alarms.set_all("charger_offline", {name: f"{name} is offline, {remedy}" for name in gone})
        unruly = {stay.outlet.id: stay for stay in snapshot.stays if not stay.obeys}
        alarms.set_all(
            "charger_disobeys",
            {n: self._disobedience(unruly[n]) for n in self._unruly.lasting(unruly, moment)},
        )
        alarms.set_all(
            "battery_hot",
            {
                stay.vehicle.id: f"{stay.vehicle.id}'s battery is at {stay.temperature_c:.0f} °C, "
                "so it is not charged. Let it cool."
                for stay in snapshot.stays
                if stay.vehicle
                and stay.temperature_c is not None
                and stay.temperature_c > stay.vehicle.group.max_temperature_c
            },
        )
        limit_kw = depot.site.site.import_limit_kw
        overload = (
            f"Load other than the chargers is over the import limit of {limit_kw:g} kW. Shed some."
        )
        over = snapshot.base_kw is not None and snapshot.base_kw > limit_kw
        lasting = self._overload.lasting(["site"] if over else [], moment)
        alarms.set("overload", "site", overload if lasting else None)

    def _note_standstills(self, shift: float) -> None:
        for meter in self._depot.loads.meters:
            name, reading, since = meter.rules.name, meter.reading, meter.changed
            is_new = meter.rules.frozen_s < math.inf and self._still_since.get(name) != since
            if is_new and reading and reading.at - since >= _STANDSTILL_S:
                self._still_since[name] = since
                standstill = Standstill(name, reading.value, since + shift)
                self._depot.history.standstills[name] = standstill
                self._depot.record(standstill)

    def _disobedience(self, stay: Stay) -> str:
        what = "refuses or does not answer its orders"
        if self._depot.outlets[stay.outlet.id].disobeys and stay.kw is not None:
            what = f"draws {stay.kw:.1f} kW under an order for {stay.order_kw or 0:.1f} kW"
        return (
            f"{stay.outlet.id} {what}. It counts as uncontrolled load and the others make room. "
            "Check its smart charging settings, or reset it."
        )
