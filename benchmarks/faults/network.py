"""What passes between the chargers and the gateway in a campaign, late or not at all."""

import math
import random
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

from benchmarks.faults.invariants import check_lease
from benchmarks.faults.world import Link, Port, Profile
from gateway.control.depot import Depot
from gateway.control.values import Answer, Needs, Order, Telemetry
from protocols.ocpp.values import Payload

_CALL_TIMEOUT_S = 10.0
_METER_EVERY_S = 10.0
_QUIET_AFTER_S = 15.0  # the longest that the service's pings take to show a cut


class Network:
    def __init__(self, ports: Sequence[Port], rng: random.Random) -> None:
        self._rng = rng
        self._ports = {port.spec.id: port for port in ports}
        self.links = {port.spec.charger_id: port.link for port in ports}
        self._unanswered: dict[int, tuple[float, Order]] = {}
        self._next_reading = {name: rng.uniform(0, _METER_EVERY_S) for name in self._ports}
        self._telemetry: dict[str, deque[tuple[float, float]]] = {n: deque() for n in self._ports}

    def forget_gateway(self) -> None:
        self._unanswered.clear()
        for link in self.links.values():
            self._drop(link)

    def tell(self, link: Link, now: float, message: Callable[[Depot], None]) -> None:
        if link.connected and now >= link.cut_until:
            link.up.append((link.arrival(now, self._rng), message))

    def report_session(self, port: Port, now: float, resumed: bool = False) -> None:
        name, transaction_id, battery = port.spec.id, port.transaction_id, port.stage.battery
        if transaction_id is None or battery is None:
            self._telemetry[name].clear()
            self.tell(port.link, now, lambda depot: _emptied(name, depot))
            return
        departure, soc = port.departure, round(battery.soc, 2)

        def message(depot: Depot) -> None:
            # The service dates a stated departure by its own clock.
            by_host = depot.clock.now() + departure - depot.clock.monotonic()
            said_soc = soc if port.soc_late_s is None else None
            needs = Needs(port.spec.max_discharge_kw > 0, by_host, soc=said_soc)
            port.wire.session_heard(depot.clock.monotonic())
            depot.outlet_status(name, "Occupied")
            depot.session_started(name, transaction_id, port.tag, resumed=resumed)
            depot.needs_reported(name, needs)
            _doubt_leases(port, depot)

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
                message = port.wire.sample(port.stage.kw, now)
                told_soc = soc if port.soc_late_s is None else None
                self.tell(port.link, now, partial(_meter, port, message, told_soc))

    def carry_up(self, now: float, depot: Depot) -> None:
        for charger_id, link in self.links.items():
            self._keep_link(charger_id, link, now, depot)
        for link in self.links.values():
            while link.up and link.up[0][0] <= now and now >= link.cut_until:
                link.up.popleft()[1](depot)
        for name, queue in self._telemetry.items():
            port = self._ports[name]
            while queue and queue[0][0] + (port.soc_late_s or 0.0) <= now:
                taken, soc = queue.popleft()
                depot.vehicle_reported(port.tag, Telemetry(soc=soc), now - taken)
        for serial, (sent, order) in list(self._unanswered.items()):
            if now - sent >= _CALL_TIMEOUT_S:
                del self._unanswered[serial]
                depot.order_answered(order, Answer.UNKNOWN)

    def send(self, orders: Sequence[Order], now: float, wall_now: float, guard_s: float) -> None:
        for order in orders:
            port = self._ports[order.outlet_id]
            self._unanswered[order.serial] = (now, order)
            if port.sent_kw and not order.kw:
                port.stops.append(now)
            port.sent_kw = order.kw
            if not port.wire.is_heard:
                self.tell(port.link, now, partial(self._answer, order, Answer.REFUSED))
                continue
            kw, starts, rests, expires, answer = port.wire.send(order, now)
            profile = Profile(kw, starts, rests, expires, now, order, answer, guard_s)
            if order.transaction_id == port.transaction_id:
                check_lease(profile, order.expires + now - wall_now)
            if now >= port.link.cut_until and not self._loses(port.link, now):
                arrival = port.link.arrival(now, self._rng)
                port.link.down.append((arrival, partial(self._take, port, profile)))

    def carry_down(self, now: float) -> None:
        for link in self.links.values():
            while link.down and link.down[0][0] <= now and now >= link.cut_until:
                link.down.popleft()[1](now)

    def _take(self, port: Port, profile: Profile, now: float) -> None:
        takes = profile.order.transaction_id == port.transaction_id and now >= port.refuses_until
        if takes:
            port.profile, port.surprise_kw, port.rebooted = profile, None, False
        answer = profile.answer if takes else Answer.REFUSED
        if answer is not Answer.ACCEPTED:
            port.troubled_at = now
        if not self._loses(port.link, now):
            self.tell(port.link, now, partial(self._answer, profile.order, answer))

    def _store_fallback(self, port: Port, now: float) -> None:
        kw = port.wire.fallback_kw()
        if kw > port.fallback_kw:
            port.fallback_rise = (kw - port.fallback_kw, now)
        port.fallback_kw, port.fallback_stored_at = kw, now
        self.tell(port.link, now, lambda depot: depot.fallback_answered(port.spec.id, True))

    def _answer(self, order: Order, answer: Answer, depot: Depot) -> None:
        if self._unanswered.pop(order.serial, None):
            depot.order_answered(order, answer)

    def _loses(self, link: Link, now: float) -> bool:
        return now < link.lossy_until and self._rng.random() < 0.4

    def _keep_link(self, charger_id: str, link: Link, now: float, depot: Depot) -> None:
        if (
            link.connected
            and link.noticed_at < math.inf
            and now >= min(link.noticed_at, link.cut_until)
        ):
            self._drop(link)
            depot.charger_lost(charger_id)
        if not link.connected and now >= link.cut_until and self._rng.random() < 0.5:
            link.connected, link.noticed_at, link.troubled_at = True, math.inf, now
            depot.charger_connected(charger_id, "2.1")
            for port in (port for port in self._ports.values() if port.link is link):
                self._store_fallback(port, now)
                self.report_session(port, now, resumed=True)
        if not (link.connected and now < link.cut_until and depot.loads.site.kw is None):
            link.unpinged_at = now
        elif now - link.unpinged_at >= _QUIET_AFTER_S:
            depot.charger_quiet(charger_id)
        if not link.connected or now < max(link.cut_until, link.slow_until, link.lossy_until):
            link.troubled_at = now

    @staticmethod
    def _drop(link: Link) -> None:
        link.connected = False
        link.up.clear()
        link.down.clear()


def _emptied(name: str, depot: Depot) -> None:
    depot.outlet_status(name, "Available")
    depot.session_ended(name)


def _meter(port: Port, message: Payload, soc: float | None, depot: Depot) -> None:
    kw, age_s = port.wire.read(message)
    depot.metered(port.spec.id, kw, soc, age_s)
    _doubt_leases(port, depot)


def _doubt_leases(port: Port, depot: Depot) -> None:
    if port.wire.take_doubt():
        depot.charger_connected(port.spec.charger_id, "2.1")
        port.link.doubted_at = depot.clock.monotonic()
