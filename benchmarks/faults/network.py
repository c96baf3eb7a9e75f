"""What passes between the chargers and the gateway in a campaign, late or not at all."""

import math
import random
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

from benchmarks.faults.invariants import check_lease
from benchmarks.faults.world import Link, Port, Profile
from gateway.state.session import ChargingNeeds
from gateway.state.setpoints import Setpoint, SetpointResult
from gateway.state.site_state import SiteState
from gateway.state.vehicles import Telemetry
from protocols.ocpp.values import Payload

_CALL_TIMEOUT_S = 10.0
_METER_EVERY_S = 10.0
_QUIET_AFTER_S = 15.0  # the longest that the service's pings take to show a cut


class Network:
    def __init__(self, ports: Sequence[Port], rng: random.Random) -> None:
        self._rng = rng
        self._ports = {port.spec.id: port for port in ports}
        self.links = {port.spec.charger_id: port.link for port in ports}
        self._unanswered: dict[int, tuple[float, Setpoint]] = {}
        self._next_reading = {name: rng.uniform(0, _METER_EVERY_S) for name in self._ports}
        self._telemetry: dict[str, deque[tuple[float, float]]] = {n: deque() for n in self._ports}

    def forget_gateway(self) -> None:
        self._unanswered.clear()
        for link in self.links.values():
            self._drop(link)

    def tell(self, link: Link, now: float, message: Callable[[SiteState], None]) -> None:
        if link.connected and now >= link.cut_until:
            link.up.append((link.arrival(now, self._rng), message))

    def report_session(self, port: Port, now: float, resumed: bool = False) -> None:
        name, transaction_id, battery = port.spec.id, port.transaction_id, port.stage.battery
        if transaction_id is None or battery is None:
            self._telemetry[name].clear()
            self.tell(port.link, now, lambda state: _emptied(name, state))
            return
        departure, soc = port.departure, round(battery.soc, 2)

        def message(state: SiteState) -> None:
            # The service dates a stated departure by its own clock.
            by_host = state.clock.now() + departure - state.clock.monotonic()
            said_soc = soc if port.soc_late_s is None else None
            needs = ChargingNeeds(port.spec.max_discharge_kw > 0, by_host, soc=said_soc)
            port.wire.session_heard(state.clock.monotonic())
            state.chargers.status_reported(name, "Occupied")
            state.chargers.session_started(name, transaction_id, port.tag, resumed=resumed)
            state.chargers.needs_reported(name, needs)
            _doubt_leases(port, state)

        self.tell(port.link, now, message)

    def store_fallbacks(self, now: float) -> None:
        """After a reload. One that cannot be reached is given its own when it connects."""
        for port in self._ports.values():
            if port.link.connected and now >= port.link.cut_until:
                arrival = port.link.arrival(now, self._rng)
                port.link.down.append((arrival, partial(self._store_fallback, port)))

    def sample(self, now: float) -> None:
        """Chargers and vehicles take their readings, whether or not a gateway listens."""
        for name, port in self._ports.items():
            if now < self._next_reading[name] or port.stage.battery is None:
                continue
            self._next_reading[name] = now + _METER_EVERY_S
            soc = round(port.stage.battery.soc, 2)
            if port.soc_late_s is not None:
                self._telemetry[name].append((now, soc))
            if port.link.connected and now >= port.mute_until and not self._loses(port.link, now):
                port.reported_at, port.reported_kw = now, port.stage.kw
                message = port.wire.sample(port.stage.kw, now)
                told_soc = soc if port.soc_late_s is None else None
                self.tell(port.link, now, partial(_meter, port, message, told_soc))

    def carry_up(self, now: float, state: SiteState) -> None:
        for charger_id, link in self.links.items():
            self._keep_link(charger_id, link, now, state)
        for link in self.links.values():
            while link.up and link.up[0][0] <= now and now >= link.cut_until:
                link.up.popleft()[1](state)
        for name, queue in self._telemetry.items():
            port = self._ports[name]
            while queue and queue[0][0] + (port.soc_late_s or 0.0) <= now:
                taken, soc = queue.popleft()
                state.vehicles.reported(port.tag, Telemetry(soc=soc), now - taken)
        for serial, (sent, setpoint) in list(self._unanswered.items()):
            if now - sent >= _CALL_TIMEOUT_S:
                del self._unanswered[serial]
                state.chargers.setpoint_answered(setpoint, SetpointResult.UNKNOWN)

    def send(
        self, setpoints: Sequence[Setpoint], now: float, wall_now: float, guard_s: float
    ) -> None:
        for setpoint in setpoints:
            port = self._ports[setpoint.connector_id]
            self._unanswered[setpoint.serial] = (now, setpoint)
            if port.sent_kw and not setpoint.kw:
                port.stops.append(now)
            port.sent_kw = setpoint.kw
            if not port.wire.is_heard:
                self.tell(port.link, now, partial(self._answer, setpoint, SetpointResult.REFUSED))
                continue
            kw, starts, zero_at, expires, answer = port.wire.send(setpoint, now)
            profile = Profile(kw, starts, zero_at, expires, now, setpoint, answer, guard_s)
            if setpoint.transaction_id == port.transaction_id:
                check_lease(profile, setpoint.expires + now - wall_now)
            if now >= port.link.cut_until and not self._loses(port.link, now):
                arrival = port.link.arrival(now, self._rng)
                port.link.down.append((arrival, partial(self._take, port, profile)))

    def carry_down(self, now: float) -> None:
        for link in self.links.values():
            while link.down and link.down[0][0] <= now and now >= link.cut_until:
                link.down.popleft()[1](now)

    def _take(self, port: Port, profile: Profile, now: float) -> None:
        takes = profile.setpoint.transaction_id == port.transaction_id and now >= port.refuses_until
        if takes:
            port.profile, port.surprise_kw, port.rebooted = profile, None, False
        answer = profile.answer if takes else SetpointResult.REFUSED
        if answer is not SetpointResult.ACCEPTED:
            port.troubled_at = now
        if not self._loses(port.link, now):
            self.tell(port.link, now, partial(self._answer, profile.setpoint, answer))

    def _store_fallback(self, port: Port, now: float) -> None:
        kw = port.wire.fallback_kw()
        if kw > port.fallback_kw:
            port.fallback_rise = (kw - port.fallback_kw, now)
        port.fallback_kw, port.fallback_stored_at = kw, now
        self.tell(
            port.link, now, lambda state: state.chargers.fallback_answered(port.spec.id, True)
        )

    def _answer(self, setpoint: Setpoint, answer: SetpointResult, state: SiteState) -> None:
        if self._unanswered.pop(setpoint.serial, None):
            state.chargers.setpoint_answered(setpoint, answer)

    def _loses(self, link: Link, now: float) -> bool:
        return now < link.lossy_until and self._rng.random() < 0.4

    def _keep_link(self, charger_id: str, link: Link, now: float, state: SiteState) -> None:
        if (
            link.connected
            and link.noticed_at < math.inf
            and now >= min(link.noticed_at, link.cut_until)
        ):
            self._drop(link)
            state.chargers.lost(charger_id)
        if not link.connected and now >= link.cut_until and self._rng.random() < 0.5:
            link.connected, link.noticed_at, link.troubled_at = True, math.inf, now
            link.connected_at = now
            state.chargers.connected(charger_id, "2.1")
            for port in (port for port in self._ports.values() if port.link is link):
                self._store_fallback(port, now)
                self.report_session(port, now, resumed=True)
        if not (link.connected and now < link.cut_until and state.metering.site.kw is None):
            link.unpinged_at = now
        elif now - link.unpinged_at >= _QUIET_AFTER_S:
            state.chargers.quiet(charger_id)
        if not link.connected or now < max(link.cut_until, link.slow_until, link.lossy_until):
            link.troubled_at = now

    @staticmethod
    def _drop(link: Link) -> None:
        link.connected = False
        link.up.clear()
        link.down.clear()


def _emptied(name: str, state: SiteState) -> None:
    state.chargers.status_reported(name, "Available")
    state.chargers.session_ended(name)


def _meter(port: Port, message: Payload, soc: float | None, state: SiteState) -> None:
    kw, age_s = port.wire.read(message)
    state.chargers.metered(port.spec.id, kw, soc, age_s)
    _doubt_leases(port, state)


def _doubt_leases(port: Port, state: SiteState) -> None:
    if port.wire.take_doubt():
        state.chargers.connected(port.spec.charger_id, "2.1")
        port.link.doubted_at = state.clock.monotonic()
