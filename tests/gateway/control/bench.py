"""The controller on a test bench: a second at a time, with chargers that ramp and report late."""

import math
import random
from contextlib import closing

from gateway.common.clock import SimulatedClock
from gateway.control.controller import Controller
from gateway.control.policy import PolicyOutput, PowerRequest
from gateway.files.tariff import site_tariff
from gateway.state.session import ChargingNeeds
from gateway.state.setpoints import SetpointResult
from gateway.state.site_state import SiteState
from gateway.store import control_records, schema
from simulators.physics import Battery, PowerStage
from tests.sites import NOON


class Bench:
    """It is its own policy: every vehicle wants full power unless `requests` says otherwise."""

    def __init__(self, site, start=NOON, report_every=5, history=None):
        self.site = site
        self.clock = SimulatedClock(start)
        self.records = []
        self.stages = {
            name: PowerStage(o.max_kw, o.max_discharge_kw, o.min_kw, o.efficiency, 25)
            for name, o in site.connectors.items()
        }
        self.base_load_kw = 100.0
        self.circuit_loads_kw = {}
        self.noise_kw = 0.001
        self.meter = lambda kw: kw
        self.meter_silent = False
        self.alive = True
        self.report_every = report_every
        self.requests = {}
        self.peak_kw = None
        self.answers = {}
        self.flat_out = set()
        self.gain = 1.0
        self.setpoints = []
        self.site_kw = []
        self._held = {}
        self._rng = random.Random(1)
        self._lost = set()
        self._fallbacks_kw = {}
        self._tags = {}
        self._start(history)

    def _start(self, history, resumed=()):
        self.state = SiteState(self.site, self.clock, record=self.records.append, history=history)
        self.controller = Controller(self.state, site_tariff(self.site), self)
        for name in resumed:
            self.state.chargers.session_started(name, f"tx-{name}", self._tags[name], resumed=True)
        for name, connector in self.site.connectors.items():
            if name not in self._lost:
                self.state.chargers.connected(connector.charger_id, "2.1")
                self.state.chargers.status_reported(
                    name, "Occupied" if name in self._tags else "Available"
                )
        self._store_fallbacks()

    def _store_fallbacks(self):
        for name, connector in self.site.connectors.items():
            if name not in self._lost:
                self._fallbacks_kw[name] = connector.fallback_kw
                self.state.chargers.fallback_answered(name, stored=True)

    def restart(self, site, sessions_stored=True):
        """A new process on that site file, with what a real store would give it."""
        self.site = site
        with closing(schema.open_for_writing(":memory:")) as store:
            for record in self.records:
                control_records.save(record, store)
            history = control_records.history(store, self.clock.now())
        self._start(history, [n for n in self._tags if sessions_stored or n not in self._lost])

    def reload(self, site):
        self.site = site
        self.state.reconfigure(site)
        self._store_fallbacks()

    def cut(self, name):
        """That charger goes offline, and carries on with what it holds."""
        self._lost.add(name)
        self.state.chargers.lost(name)

    def request_power(self, snapshot):
        requests = {
            session.connector.id: PowerRequest(session.max_kw) for session in snapshot.sessions
        } | self.requests
        targets = dict.fromkeys(snapshot.demands if self.peak_kw else (), self.peak_kw)
        return PolicyOutput(requests, targets)

    def plug(self, name, tag=None, soc=0.5, needs=None, **battery):
        self.stages[name].plug(Battery(60, soc, taper_soc=1.0, **battery))
        self._held.pop(name, None)
        self._tags[name] = tag
        self.state.chargers.session_started(name, f"tx-{name}", tag)
        self.state.chargers.needs_reported(
            name, needs or ChargingNeeds(bidirectional=True, soc=soc)
        )
        return self.stages[name].battery

    def setpoint_kw(self, name):
        setpoint, now = self._held.get(name), self.clock.elapsed_s
        if setpoint is None or now >= setpoint.expires:
            return self._fallbacks_kw[name]
        return setpoint.kw if now < setpoint.zero_at else 0.0

    def kw(self, *names):
        return sum(self.stages[name].kw for name in names or self.stages)

    def alarms(self):
        return set(self.state.alarms.active)

    def run(self, seconds):
        """Returns the site's true power in each of those seconds."""
        for _ in range(seconds):
            base_load_kw = self.base_load_kw + self._rng.uniform(-self.noise_kw, self.noise_kw)
            if self.alive:
                self._report(base_load_kw)
                self._deliver(self.controller.cycle())
            for name, stage in self.stages.items():
                kw = math.inf if name in self.flat_out else self.gain * self.setpoint_kw(name)
                stage.step(kw, 1)
            self.site_kw.append(base_load_kw + self.kw())
            self.clock.advance(1)
        return self.site_kw[-seconds:]

    def _report(self, base_load_kw):
        if not self.meter_silent:
            self.state.site_meter_read(0, self.meter(base_load_kw + self.kw()))
        for circuit, kw in self.circuit_loads_kw.items():  # every charger is on it
            self.state.circuit_read(circuit, kw + base_load_kw - self.base_load_kw + self.kw())
        for number, (name, stage) in enumerate(self.stages.items()):
            due = (self.clock.elapsed_s + number) % self.report_every == 0
            if stage.battery and due and name not in self._lost:
                self.state.chargers.metered(name, stage.kw, round(stage.battery.soc, 2), age_s=0.1)

    def _deliver(self, setpoints):
        self.setpoints += setpoints
        for setpoint in setpoints:
            answer = self.answers.get(setpoint.connector_id, SetpointResult.ACCEPTED)
            if answer is SetpointResult.ACCEPTED:
                began = self.clock.started
                self._held[setpoint.connector_id] = setpoint._replace(
                    zero_at=setpoint.zero_at - began, expires=setpoint.expires - began
                )
            if answer is not None:
                self.state.chargers.setpoint_answered(setpoint, answer)
