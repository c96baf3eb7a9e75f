"""The controller on a test bench: a second at a time, with chargers that ramp and report late."""

import math
import random
from contextlib import closing

from gateway.control.clock import SimulatedClock
from gateway.control.controller import Controller
from gateway.control.depot import Depot
from gateway.control.guidance import Guidance, Wish
from gateway.control.values import Answer, Needs
from gateway.files.tariff import site_tariff
from gateway.store import books, schema
from simulators.physics import Battery, PowerStage
from tests.sites import NOON


class Bench:
    """It is its own policy: every vehicle wants full power unless `wishes` says otherwise."""

    def __init__(self, site, start=NOON, report_every=5, history=None):
        self.site = site
        self.clock = SimulatedClock(start)
        self.records = []
        self.stages = {
            name: PowerStage(o.max_kw, o.max_discharge_kw, o.min_kw, o.efficiency, 25)
            for name, o in site.outlets.items()
        }
        self.load_kw = 100.0
        self.circuit_loads_kw = {}
        self.noise_kw = 0.001
        self.meter = lambda kw: kw
        self.meter_silent = False
        self.alive = True
        self.report_every = report_every
        self.wishes = {}
        self.peak_kw = None
        self.answers = {}
        self.flat_out = set()
        self.gain = 1.0
        self.orders = []
        self.site_kw = []
        self._held = {}
        self._rng = random.Random(1)
        self._lost = set()
        self._fallbacks_kw = {}
        self._tags = {}
        self._start(history)

    def _start(self, history, resumed=()):
        self.depot = Depot(self.site, self.clock, record=self.records.append, history=history)
        self.controller = Controller(self.depot, site_tariff(self.site), self)
        for name in resumed:
            self.depot.session_started(name, f"tx-{name}", self._tags[name], resumed=True)
        for name, outlet in self.site.outlets.items():
            if name not in self._lost:
                self.depot.charger_connected(outlet.charger_id, "2.1")
                self.depot.outlet_status(name, "Occupied" if name in self._tags else "Available")
        self._store_fallbacks()

    def _store_fallbacks(self):
        for name, outlet in self.site.outlets.items():
            if name not in self._lost:
                self._fallbacks_kw[name] = outlet.fallback_kw
                self.depot.fallback_answered(name, stored=True)

    def restart(self, site, sessions_stored=True):
        """A new process on that site file, with what a real store would give it."""
        self.site = site
        with closing(schema.open_for_writing(":memory:")) as store:
            for record in self.records:
                books.save(record, store)
            history = books.history(store, self.clock.now())
        self._start(history, [n for n in self._tags if sessions_stored or n not in self._lost])

    def reload(self, site):
        self.site = site
        self.depot.reconfigure(site)
        self._store_fallbacks()

    def cut(self, name):
        """That charger goes offline, and carries on with what it holds."""
        self._lost.add(name)
        self.depot.charger_lost(name)

    def guide(self, snapshot):
        wishes = {stay.outlet.id: Wish(stay.max_kw) for stay in snapshot.stays} | self.wishes
        targets = dict.fromkeys(snapshot.demands if self.peak_kw else (), self.peak_kw)
        return Guidance(wishes, targets)

    def plug(self, name, tag=None, soc=0.5, needs=None, **battery):
        self.stages[name].plug(Battery(60, soc, taper_soc=1.0, **battery))
        self._held.pop(name, None)
        self._tags[name] = tag
        self.depot.session_started(name, f"tx-{name}", tag)
        self.depot.needs_reported(name, needs or Needs(bidirectional=True, soc=soc))
        return self.stages[name].battery

    def ordered_kw(self, name):
        order, now = self._held.get(name), self.clock.elapsed_s
        if order is None or now >= order.expires:
            return self._fallbacks_kw[name]
        return order.kw if now < order.rests else 0.0

    def kw(self, *names):
        return sum(self.stages[name].kw for name in names or self.stages)

    def alarms(self):
        return set(self.depot.alarms.active)

    def run(self, seconds):
        """Returns the site's true power in each of those seconds."""
        for _ in range(seconds):
            load_kw = self.load_kw + self._rng.uniform(-self.noise_kw, self.noise_kw)
            if self.alive:
                self._report(load_kw)
                self._deliver(self.controller.cycle())
            for name, stage in self.stages.items():
                kw = math.inf if name in self.flat_out else self.gain * self.ordered_kw(name)
                stage.step(kw, 1)
            self.site_kw.append(load_kw + self.kw())
            self.clock.advance(1)
        return self.site_kw[-seconds:]

    def _report(self, load_kw):
        if not self.meter_silent:
            self.depot.site_meter_read(0, self.meter(load_kw + self.kw()))
        for circuit, kw in self.circuit_loads_kw.items():  # every charger is on it
            self.depot.circuit_read(circuit, kw + load_kw - self.load_kw + self.kw())
        for number, (name, stage) in enumerate(self.stages.items()):
            due = (self.clock.elapsed_s + number) % self.report_every == 0
            if stage.battery and due and name not in self._lost:
                self.depot.metered(name, stage.kw, round(stage.battery.soc, 2), age_s=0.1)

    def _deliver(self, orders):
        self.orders += orders
        for order in orders:
            answer = self.answers.get(order.outlet_id, Answer.ACCEPTED)
            if answer is Answer.ACCEPTED:
                began = self.clock.started
                self._held[order.outlet_id] = order._replace(
                    rests=order.rests - began, expires=order.expires - began
                )
            if answer is not None:
                self.depot.order_answered(order, answer)
