"""What passes between the chargers and the gateway in a campaign, late or not at all."""

import math
import random
from collections.abc import Callable, Sequence
from functools import partial

from benchmarks.faults.world import Link, Port, Profile
from gateway.control.depot import Depot
from gateway.control.values import Answer, Needs, Order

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

    def forget_gateway(self) -> None:
        self._unanswered.clear()
        for link in self.links.values():
            self._drop(link)

    def tell(self, link: Link, now: float, message: Callable[[Depot], None]) -> None:
        if link.connected and now >= link.cut_until:
            link.up.append((link.arrival(now, self._rng), message))

    def report_session(self, port: Port, now: float, depot: Depot, resumed: bool = False) -> None:
        name, transaction_id, battery = port.spec.id, port.transaction_id, port.stage.battery
        if transaction_id is None or battery is None:
            self.tell(port.link, now, lambda depot: depot.session_ended(name))
            return
        needs = Needs(
            bidirectional=port.spec.max_discharge_kw > 0,
            departure=depot.clock.now() + port.leaves - now,
            soc=round(battery.soc, 2),
        )

        def message(depot: Depot) -> None:
            depot.session_started(name, transaction_id, port.tag, resumed=resumed)
            depot.needs_reported(name, needs)

        self.tell(port.link, now, message)

    def carry_up(self, now: float, depot: Depot) -> None:
        for charger_id, link in self.links.items():
            self._keep_link(charger_id, link, now, depot)
        for name, port in self._ports.items():
            if now >= self._next_reading[name] and port.stage.battery:
                self._next_reading[name] = now + _METER_EVERY_S
                if now >= port.mute_until and not self._loses(port.link, now):
                    reading = (name, port.stage.kw, round(port.stage.battery.soc, 2), now)
                    self.tell(port.link, now, partial(_meter, *reading))
        for link in self.links.values():
            while link.up and link.up[0][0] <= now and now >= link.cut_until:
                link.up.popleft()[1](depot)
        for serial, (sent, order) in list(self._unanswered.items()):
            if now - sent >= _CALL_TIMEOUT_S:
                del self._unanswered[serial]
                depot.order_answered(order, Answer.UNKNOWN)

    def send(self, orders: Sequence[Order], now: float, wall_now: float) -> None:
        for order in orders:
            port, shift = self._ports[order.outlet_id], now - wall_now
            self._unanswered[order.serial] = (now, order)
            profile = Profile(order.kw, order.rests + shift, order.expires + shift, now, order)
            if now >= port.link.cut_until and not self._loses(port.link, now):
                port.link.down.append((port.link.arrival(now, self._rng), port, profile))

    def carry_down(self, now: float) -> None:
        for link in self.links.values():
            while link.down and link.down[0][0] <= now and now >= link.cut_until:
                _, port, profile = link.down.popleft()
                takes = profile.order.transaction_id == port.transaction_id
                takes &= now >= port.refuses_until
                if takes:
                    port.profile, port.surprise_kw, port.rebooted = profile, None, False
                if not self._loses(link, now):
                    answer = Answer.ACCEPTED if takes else Answer.REFUSED
                    self.tell(link, now, partial(self._answer, profile.order, answer))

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
            link.connected, link.noticed_at = True, math.inf
            depot.charger_connected(charger_id, "2.1")
            for port in (port for port in self._ports.values() if port.link is link):
                depot.fallback_answered(port.spec.id, stored=True)
                self.report_session(port, now, depot, resumed=True)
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


def _meter(name: str, kw: float, soc: float, taken: float, depot: Depot) -> None:
    depot.metered(name, kw, soc, age_s=depot.clock.monotonic() - taken)
