"""One seeded run: vehicles come and go, things break, and every step is checked."""

import math
import random
from collections import Counter
from datetime import datetime

from benchmarks.faults.host import Host, MortalWorkers, Reckless
from benchmarks.faults.invariants import Books, BrokenInvariantError, Limits, check_reserves
from benchmarks.faults.network import Network
from benchmarks.faults.world import Building, Port, ports_of, random_battery, random_site
from gateway.control.clock import SimulatedClock
from gateway.control.depot import Depot
from gateway.files.tariff import site_tariff
from optimizer.events import Span, Term

STEP_S = 2.0
_MEAN_S_BETWEEN_FAULTS = 150.0
# Each run begins up to an hour before a month ends or the local clock changes.
_EDGES = ((2027, 2, 1, 0), (2027, 3, 14, 3), (2027, 7, 1, 0), (2027, 11, 7, 2), (2028, 3, 1, 0))


class Run:
    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.counts: Counter[str] = Counter()
        rng = self._rng = random.Random(seed)
        site = self.site = random_site(rng)
        edge = datetime(*rng.choice(_EDGES), tzinfo=site.zone).timestamp()
        self.clock = SimulatedClock(edge - rng.randrange(3600))
        self.ports = ports_of(site, rng)
        self.host = Host(site, site_tariff(site), self.clock, STEP_S)
        self._building = Building(site, rng)
        self._network = Network(self.ports, rng)
        self._workers = MortalWorkers(rng)
        self._reckless = Reckless(rng) if seed % 2 else None
        self._limits = Limits(site, self.ports)
        self._books = Books(self.host, STEP_S)
        self._restarts = self._solver_returns = self._meter_returns = self._meter_failed = 0.0
        self._meter_fault = ""
        self._reading_kw = 0.0
        self._shown_kw: float | None = None
        self._spans: list[Span] = []
        self._depot: Depot

    def play(self, hours: float) -> None:
        try:
            while self.clock.elapsed_s < hours * 3600:
                self.step()
        except BrokenInvariantError as error:
            raise BrokenInvariantError(
                f"seed {self.seed}, {self.clock.elapsed_s:.0f} s in: {error}. "
                f"Repeat it with: python -m benchmarks.faults --seed {self.seed} --hours {hours:g}"
            ) from None

    def step(self) -> None:
        now = self.clock.elapsed_s
        if self.host.controller is None and now >= self._restarts:
            self._start_gateway()
        if self._rng.random() < STEP_S / _MEAN_S_BETWEEN_FAULTS:
            self._break_something(now)
        self._building.step(STEP_S)
        self._workers.dead = now < self._solver_returns
        for port in self.ports:
            self._come_and_go(port, now)
        if controller := self.host.controller:
            self._network.carry_up(now, self._depot)
            self._read_meter(now)
            orders = controller.cycle()
            self.counts["orders"] += len(orders)
            self._network.send(orders, now, self.clock.now())
            self._network.carry_down(now)
            self._books.check(self._reading_kw)
        self._limits.check(now, self._shown_kw, self.host.up_since if controller else math.inf)
        for port in self.ports:
            port.run(now, STEP_S)
        check_reserves(self.site, self.ports)
        self.clock.advance(STEP_S)

    def _start_gateway(self) -> None:
        self._depot = self.host.start(self._workers, self._reckless)
        self._books.restarted()
        self._depot.set_spans("campaign", self._spans)
        # The store knows the transactions that were running.
        for port in self.ports:
            if port.transaction_id and port.profile:
                self._depot.session_started(
                    port.spec.id, port.transaction_id, port.tag, resumed=True
                )

    def _come_and_go(self, port: Port, now: float) -> None:
        if now < max(port.disobeys_until, port.refuses_until):
            port.troubled_at = now
        if port.transaction_id and now >= port.leaves:
            port.stage.unplug()
            port.transaction_id = port.profile = port.surprise_kw = None
        elif port.transaction_id is None and self._rng.random() < STEP_S / 400:
            self.counts["sessions"] += 1
            port.stage.plug(random_battery(self.site, self._rng))
            port.transaction_id, port.surprise_kw = str(self.counts["sessions"]), 0.0
            port.leaves = now + self._rng.uniform(120, 5400)
        else:
            return
        port.rebooted = False
        self._network.report_session(port, now, self._depot)

    def _read_meter(self, now: float) -> None:
        fault = self._meter_fault if now < self._meter_returns else ""
        if not fault:
            self._reading_kw = self._building.kw + sum(port.stage.kw for port in self.ports)
            self._shown_kw = self._building.kw
        elif (
            fault != "frozen" or now - self._meter_failed > 10 * self.site.meters[0].frozen_seconds
        ):
            self._shown_kw = None
        if fault != "silent":
            given_kw = {"nan": math.nan, "wild": 3e7}.get(fault, self._reading_kw)
            self._depot.site_meter_read(0, given_kw)

    def _break_something(self, now: float) -> None:
        rng, port = self._rng, self._rng.choice(self.ports)
        until = now + rng.choice([5, 30, 120, 500]) * rng.uniform(0.5, 1.5)
        fault = rng.choice(_FAULTS)
        self.counts[fault] += 1
        if fault == "lost messages":
            port.link.lossy_until = until
        elif fault == "late messages":
            port.link.slow_until = until
        elif fault in ("partition", "partition of all", "charger reboot"):
            self._cut(port, fault, now, until)
        elif fault == "disobedience":
            port.disobeys_until = until
        elif fault == "refusal":
            port.refuses_until = until
        elif fault == "charger meter loss":
            port.mute_until = until
        elif fault == "site meter loss" and now >= self._meter_returns:
            self._meter_fault = rng.choice(["silent", "frozen", "nan", "wild"])
            self._meter_failed, self._meter_returns = now, until
        elif fault == "solver death":
            self._solver_returns = until
        elif fault == "gateway crash" and self.host.controller:
            self._books.crashed()
            self._network.forget_gateway()
            self.host.controller, self._restarts = None, until
        elif fault == "clock step":
            self.clock.started += rng.choice([-3600, -90, 45, 3600, 86400])
        elif fault == "utility event":
            start = self.clock.now()
            self._spans = [Span("e", Term.SITE_MAX, start, start + 900, rng.uniform(-40, 60))]
            self._depot.set_spans("campaign", self._spans)

    def _cut(self, port: Port, fault: str, now: float, until: float) -> None:
        everyone = fault == "partition of all"
        for link in self._network.links.values() if everyone else [port.link]:
            link.cut_until = max(link.cut_until, until)
            link.noticed_at = min(link.noticed_at, now + self._rng.choice([0, 90]))
        for twin in self.ports if fault == "charger reboot" else ():
            if twin.link is port.link and twin.transaction_id and twin.surprise_kw is None:
                twin.surprise_kw, twin.rebooted, twin.profile = twin.ordered_kw(now), True, None


_FAULTS = (
    "lost messages",
    "late messages",
    "partition",
    "partition of all",
    "charger reboot",
    "disobedience",
    "refusal",
    "charger meter loss",
    "site meter loss",
    "solver death",
    "gateway crash",
    "clock step",
    "utility event",
)
