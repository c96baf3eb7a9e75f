"""The values behind the point list, and the guard on the three that can be written."""

import logging
from collections.abc import Callable, Mapping

from gateway.adapters.ems.points import FORECAST_MINUTES, POINTS
from gateway.adapters.ems.room import move, v2g_kwh
from gateway.control.commands import EMS, Kind
from gateway.control.controller import Controller
from gateway.control.decide import Decision
from optimizer.events import Term, in_force

log = logging.getLogger(__name__)

Forecast = Callable[[float, float], float | None]
"""The fleet's planned mean kW between two times; None without a plan."""

_KINDS = {"curtailment": Kind.CURTAIL, "stop": Kind.STOP, "offset": Kind.OFFSET}
_IDLE = {point.name: point.idle for point in POINTS if point.idle is not None}
_POWER_TERMS = (Term.SITE_MAX, Term.SITE_MIN, Term.FLEET_MAX, Term.FLEET_MIN)
_STALLED_S = 10.0


class DepotPanel:
    points = POINTS

    def __init__(self, controller: Controller, forecast: Forecast | None = None) -> None:
        self._controller, self._depot, self._forecast = controller, controller.depot, forecast
        self._described: Decision | None = None
        self._cycle: dict[str, float | None] = {}
        self._refused: set[str] = set()

    def values(self) -> Mapping[str, float | None]:
        controller, depot = self._controller, self._depot
        if self._described is not controller.decision:  # once a cycle, however often it is read
            self._described, self._cycle = controller.decision, self._describe()
        snapshot, alarms = controller.snapshot, len(depot.alarms.active)
        stalled = depot.clock.now() - snapshot.now > _STALLED_S + snapshot.step_s
        commands = {name: depot.commands.value(kind, EMS) for name, kind in _KINDS.items()}
        return {
            **(dict.fromkeys(self._cycle) if stalled else self._cycle),
            **{name: _IDLE[name] if value is None else value for name, value in commands.items()},
            "heartbeat": int(snapshot.now) % 65536,
            "health": 3 if stalled else 2 if snapshot.fail_safe else min(alarms, 1),
            "alarms": alarms,
        }

    def writable(self, name: str) -> bool:
        return name in self._depot.site.ems.writable

    def accepts(self, name: str, value: float) -> bool:
        site = self._depot.site
        swing_kw = sum(outlet.max_kw + outlet.max_discharge_kw for outlet in site.outlets.values())
        most_kw = max(swing_kw, site.site.import_limit_kw)
        # NaN fails each of these.
        fits = value == _IDLE[name] or (
            value == 1
            if name == "stop"
            else (-most_kw if name == "offset" else 0) <= value <= most_kw
        )
        if fits:
            self._refused.discard(name)
        elif name not in self._refused:
            self._refused.add(name)
            log.warning("The EMS wrote %g to %s, which is out of range and refused", value, name)
        return fits

    def write(self, name: str, value: float, by: str) -> None:
        if value == _IDLE[name]:
            self._depot.commands.withdraw(_KINDS[name], by=by, target=EMS)
            return
        seconds = getattr(self._depot.site.ems, f"{name}_seconds")
        self._depot.commands.give(_KINDS[name], by=by, target=EMS, seconds=seconds, value=value)

    def release_disabled(self) -> None:
        """The EMS could never release a command whose point it may no longer write."""
        for name, kind in _KINDS.items():
            if not self.writable(name):
                self._depot.commands.withdraw(kind, by="the site file", target=EMS)

    def _describe(self) -> dict[str, float | None]:
        snapshot, decision = self._controller.snapshot, self._controller.decision
        site, now = self._depot.site, snapshot.now
        up, down = move(snapshot, decision, site, +1), move(snapshot, decision, site, -1)
        metered = [stay.kw for stay in snapshot.stays if stay.kw is not None]
        return {
            "connectors_online": sum(outlet.online for outlet in self._depot.outlets.values()),
            "vehicles_plugged": len(snapshot.stays),
            "site_kw": snapshot.site_kw,
            "fleet_kw": sum(metered) if len(metered) == len(snapshot.stays) else None,
            "fleet_setpoint_kw": sum(decision.kw),
            "up_kw": up.kw,
            "up_minutes": up.minutes,
            "down_kw": down.kw,
            "down_minutes": down.minutes,
            "v2g_kwh": v2g_kwh(snapshot, decision),
            "event_active": int(any(s.term in _POWER_TERMS for s in in_force(snapshot.spans, now))),
        } | {
            name: self._forecast(now + 60 * start, now + 60 * end) if self._forecast else None
            for name, (start, end) in FORECAST_MINUTES.items()
        }
