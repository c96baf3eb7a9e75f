"""One seeded run: vehicles come and go, things break, and every step is checked."""

import math
import random
from collections import Counter
from contextlib import closing
from datetime import datetime

from benchmarks.faults.accounting import Accounting
from benchmarks.faults.disk import State
from benchmarks.faults.host import Host, MortalWorkers, Reckless
from benchmarks.faults.invariants import (
    RESPONSE_S,
    BrokenInvariantError,
    Service,
    check_discharges,
    check_stopped,
)
from benchmarks.faults.limits import SITE, Limits
from benchmarks.faults.meter import FAULTS as METER_FAULTS
from benchmarks.faults.metering import SiteMeters
from benchmarks.faults.network import Network
from benchmarks.faults.settings import Settings
from benchmarks.faults.world import Port, ports_of, random_battery
from gateway.state.overrides import EMS, OverrideKind
from gateway.state.site_state import SiteState
from optimizer.events import EventSignal, SignalKind

STEP_S = 2.0
_MEAN_S_BETWEEN_FAULTS = 100.0
_PEAKS_EVERY_S = 120
# Each run begins up to an hour before one of these: three ends of a month, and both clock changes.
EDGES = tuple(
    datetime.fromisoformat(moment).timestamp()
    for moment in (
        "2027-02-01T00:00-05:00",
        "2027-07-01T00:00-04:00",
        "2028-03-01T00:00-05:00",
        "2027-03-14T02:00-05:00",
        "2027-11-07T02:00-04:00",
    )
)
_LINK_FAULTS = ("lost messages", "late messages", "partition", "partition of all", "charger reboot")
_CHARGER_FAULTS = ("disobedience", "refusal", "charger meter loss")
_FAULTS = (
    *_LINK_FAULTS,
    *_CHARGER_FAULTS,
    *["meter fault"] * 3,
    *["gateway crash"] * 2,
    "reload",
    "solver death",
    "disk fault",
    "clock step",
    "utility event",
    "stop",
)


class Run:
    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.counts: Counter[str] = Counter()
        rng = self._rng = random.Random(seed)
        self.settings = Settings.drawn(rng)
        self.host = Host(rng.choice(EDGES) - STEP_S * rng.randrange(1, 1800), STEP_S)
        self.ports = ports_of(self.settings.site, self.host.clock, rng)
        self._metering = SiteMeters(self.settings, self.ports, rng)
        self._network = Network(self.ports, rng)
        self._workers = MortalWorkers(rng)
        self._reckless = Reckless(rng) if seed % 2 else None
        self._limits = Limits(self.settings.site, self.ports, self._metering.meters)
        self._accounting = Accounting(self.host, self._metering.meters[SITE], self.ports, STEP_S)
        self._service = Service()
        # A wrong clock and a damaged store blur the peaks, so half of the runs have neither.
        self._blurs_peaks = seed % 4 >= 2
        self._restarts = self._solver_returns = self._disk_returns = self._read_by = 0.0
        self._clock_set = math.inf
        self._stop = (math.inf, -math.inf)
        self._may_be_stopped_until = self._crashed = 0.0
        self._stop_dated_ahead = False
        self._event_signals: list[EventSignal] = []
        self._stored_sessions: dict[str, str] = {}
        self._state: SiteState

    def play(self, hours: float) -> None:
        clock = self.host.clock
        try:
            with closing(self.host.disk):
                while clock.elapsed_s < hours * 3600:
                    self.step()
        except BrokenInvariantError as error:
            raise BrokenInvariantError(
                f"seed {self.seed}, {clock.elapsed_s:.0f} s in: {error}. "
                f"Repeat it with: python -m benchmarks.faults --seed {self.seed} --hours {hours:g}"
            ) from None

    def step(self) -> None:
        host, now = self.host, self.host.clock.elapsed_s
        if now >= self._disk_returns:
            host.disk.state = State.SOUND
        if now >= self._clock_set:
            self._step_clock(0.0)
        if host.controller is None and now >= self._restarts:
            self._start_gateway(now)
        elif self._rng.random() < STEP_S / _MEAN_S_BETWEEN_FAULTS:
            self._break_something(now)
        self._workers.dead = now < self._solver_returns
        for port in self.ports:
            self._come_and_go(port, now)
        self._network.sample(now)
        if host.controller:
            self._network.carry_up(now, self._state)
        self._metering.step(self.settings, now, STEP_S, self._state if host.controller else None)
        if host.controller:
            setpoints = host.cycle()
            self.counts["setpoints"] += len(setpoints)
            self._network.send(setpoints, now, host.clock.now(), 60 * self.settings.guard_minutes)
            self._network.carry_down(now)
            self._check_gateway(now)
        self._limits.check(self.settings.site, now, host.up_since)
        for port in self.ports:
            port.run(now, STEP_S)
        check_discharges(self.settings.site, self.ports, now)
        host.clock.advance(STEP_S)

    def _check_gateway(self, now: float) -> None:
        host, state = self.host, self._state
        self._accounting.check_energy(now)
        self._metering.check_trust(state, now)
        if host.disk.state is State.SOUND:
            self._stored_sessions = {
                port.spec.id: port.transaction_id
                for port in self.ports
                if port.transaction_id and port.profile
            }
        if now >= self._read_by:
            if now % _PEAKS_EVERY_S == 0:
                self._accounting.check_peaks(self.settings, now)
            if now < self._stop[1]:
                check_stopped(self.ports, max(self._stop[0], host.up_since, self._read_by), now)
        if now < max(self._read_by, self._may_be_stopped_until) or self._metering.doubtful(now):
            self._service.excuse()
        else:
            needy = [port for port in self.ports if self._must_charge(port, now)]
            self._service.check(needy, self._metering.headrooms(self.settings.site), now)
        if faults := [subject for kind, subject in state.alarms.active if kind == "internal"]:
            raise BrokenInvariantError(f"a fault in {faults[0]}")

    def _must_charge(self, port: Port, now: float) -> bool:
        """A plan may have a vehicle wait, but not one that is below its reserve."""
        battery, group = port.stage.battery, self.settings.site.vehicles[0]
        if battery is None or not port.sound_since(now - RESPONSE_S):
            return False
        if port.soc_late_s and now < port.plugged_at + port.soc_late_s + RESPONSE_S:
            return False  # all that can be known of its battery is from its last stay
        if battery.soc < group.reserve_soc - 0.02 and port.soc_late_s is None:
            return True
        request = self._reckless.requests.get(port.spec.id) if self._reckless else None
        event = any(signal.end > self.host.clock.now() for signal in self._event_signals)
        return bool(request and request.kw > 1 and not event and battery.soc < group.max_soc - 0.1)

    def _start_gateway(self, now: float) -> None:
        host, rng = self.host, self._rng
        if now and self._blurs_peaks and rng.random() < 0.15 and host.disk.pages:
            self.counts["damaged store"] += 1
            self._accounting.zero_page(rng.randrange(host.disk.pages), self.settings)
            self._stop = (math.inf, -math.inf)
        if now and rng.random() < 0.5:
            self._change_settings("restart with new settings")
        if now and rng.random() < 0.2:
            self._fail_disk(now + rng.uniform(10, 400))
        if now and self._blurs_peaks and rng.random() < 0.25:
            self.counts["boot in the past"] += 1
            host.clock.started = host.began - rng.choice([90, 5400, 3 * 86400, 365 * 86400])
            self._clock_set = now + rng.uniform(10, 300)
            self._accounting.clock_stepped()
        if host.clock_error_s or self._stop_dated_ahead:
            self._doubt_stop(now)
        self._read_by = self._disk_returns + 10 if host.disk.state is State.UNREADABLE else 0.0
        if self._read_by:
            self._accounting.started_unread()
        self._state = host.start(self.settings, self._workers, self._reckless)
        self._state.set_event_signals("campaign", self._event_signals)
        self._metering.restart(now, now if self._blurs_peaks else self._disk_returns, self._crashed)
        self._service.excuse()
        for port in self.ports:
            port.wire.restart(self.settings.site, host.clock)
            if (known := self._stored_sessions.get(port.spec.id)) and not self._read_by:
                self._state.chargers.session_started(port.spec.id, known, port.tag, resumed=True)

    def _come_and_go(self, port: Port, now: float) -> None:
        rng = self._rng
        if now < max(port.disobeys_until, port.refuses_until):
            port.troubled_at = now
        if port.transaction_id and now >= port.leaves:
            port.stage.unplug()
            port.transaction_id = port.profile = port.surprise_kw = None
        elif port.transaction_id is None and rng.random() < STEP_S / 400:
            self.counts["sessions"] += 1
            port.stage.plug(random_battery(self.settings.site, rng))
            port.wire.plug(now)
            port.transaction_id, port.surprise_kw = str(self.counts["sessions"]), 0.0
            port.plugged_at, port.departure = now, now + rng.uniform(120, 5400)
            port.leaves = port.departure + rng.choice([0, 0, rng.uniform(0, 1200)])
            port.soc_late_s = rng.choice([None, None, rng.uniform(0, 280)])
        else:
            return
        port.rebooted = False
        self._network.report_session(port, now)

    def _break_something(self, now: float) -> None:
        rng, port, running = self._rng, self._rng.choice(self.ports), self.host.controller
        until = now + rng.choice([5, 30, 120, 500]) * rng.uniform(0.5, 1.5)
        fault = rng.choice(_FAULTS)
        if fault in _LINK_FAULTS or fault in _CHARGER_FAULTS:
            self._trouble(port, fault, now, until)
        elif fault == "meter fault":
            kind = rng.choice(METER_FAULTS)
            self._metering.fail(kind, now, until)
            fault = f"meter: {kind}"
        elif fault == "solver death":
            self._solver_returns = max(self._solver_returns, rng.choice([until, until, math.inf]))
        elif fault == "disk fault":
            return self._fail_disk(until)
        elif fault == "gateway crash" and running:
            self._crash(now, until)
        elif fault == "reload" and running:
            self._change_settings(fault)
            self.host.reload(self.settings)
            return self._network.store_fallbacks(now)
        elif fault == "clock step" and self._blurs_peaks:
            # None is a charger's error: two clocks that are wrong alike cannot be told from right.
            self._step_clock(rng.choice([-5400, -90, 20, 5400, 2 * 86400]))
            self._clock_set = rng.choice([until, math.inf])
        elif fault == "utility event":
            start = self.host.clock.now()
            self._event_signals = [
                EventSignal("e", SignalKind.SITE_MAX, start, start + 900, rng.uniform(-40, 60))
            ]
            self._state.set_event_signals("campaign", self._event_signals)
        elif fault == "stop" and running:
            self._state.overrides.give(OverrideKind.STOP, by="EMS", target=EMS, seconds=until - now)
            self._stop, self._stop_dated_ahead = (now, until), self.host.clock_error_s > 0
            self._may_be_stopped_until = max(self._may_be_stopped_until, until)
        else:
            return None
        self.counts[fault] += 1
        return None

    def _crash(self, now: float, until: float) -> None:
        if self.host.disk.state is not State.SOUND or self.host.clock_error_s:
            self._doubt_stop(now)
        if self._disk_returns > now - 2 * STEP_S:
            self._stop = (math.inf, -math.inf)  # it may never have been written
        self._network.forget_gateway()
        self.host.kill()
        self._accounting.crashed()
        self._crashed, self._restarts = now, until

    def _doubt_stop(self, now: float) -> None:
        """By a wrong clock a stored stop may seem to have lapsed, or to have all its time left."""
        self._may_be_stopped_until = now + 2 * 750
        if self.host.clock_error_s > 0 or self.host.controller:
            self._stop = (math.inf, -math.inf)

    def _change_settings(self, fault: str) -> None:
        self.counts[fault] += 1
        self.settings = self.settings.changed(self._rng)
        self._accounting.settings_changed()
        for port in self.ports:
            port.wire.reconfigure(self.settings.site)

    def _fail_disk(self, until: float) -> None:
        if self.host.disk.state is State.SOUND:
            state = self._rng.choice([State.FULL, State.READ_ONLY, State.UNREADABLE])
            self.counts[f"disk: {state}"] += 1
            self.host.disk.state, self._disk_returns = state, until

    def _step_clock(self, error_s: float) -> None:
        if error_s > 0 and self._stop[0] < self.host.up_since:
            self._stop = (math.inf, -math.inf)  # only the clock can say when a stored stop ends
        self.host.clock.started, self._clock_set = self.host.began + error_s, math.inf
        self._accounting.clock_stepped()

    def _trouble(self, port: Port, fault: str, now: float, until: float) -> None:
        if fault == "lost messages":
            port.link.lossy_until = until
        elif fault == "late messages":
            port.link.slow_until = until
        elif fault == "disobedience":
            port.disobeys_until = until
        elif fault == "refusal":
            port.refuses_until = until
        elif fault == "charger meter loss":
            port.mute_until = until
        else:
            self._cut(port, fault, now, until)

    def _cut(self, port: Port, fault: str, now: float, until: float) -> None:
        everyone = fault == "partition of all"
        for link in self._network.links.values() if everyone else [port.link]:
            link.cut_until = max(link.cut_until, until)
            link.noticed_at = min(link.noticed_at, now + self._rng.choice([0, 90]))
        for twin in self.ports if fault == "charger reboot" else ():
            if twin.link is port.link and twin.transaction_id and twin.surprise_kw is None:
                twin.surprise_kw, twin.rebooted, twin.profile = twin.setpoint_kw(now), True, None
