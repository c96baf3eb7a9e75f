"""What is true in a campaign: the load beside the chargers, and chargers on unreliable links.

Times are seconds since the run began.
"""

import math
import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from benchmarks.faults.wire import Wire
from gateway.common.clock import Clock
from gateway.site.model import Site
from gateway.site.wiring import Connector
from gateway.state.setpoints import Setpoint, SetpointResult
from gateway.state.site_state import SiteState
from simulators.physics import Battery, PowerStage

_REPORTED_WITHIN_STEPS = 12  # two of a charger's reports


class Profile(NamedTuple):
    kw: float
    starts: float
    zero_at: float
    expires: float
    issued: float
    setpoint: Setpoint
    answer: SetpointResult
    guard_s: float
    """The V2G guard when it was issued."""


@dataclass
class Link:
    """One charger's connection. Like TCP, it keeps setpoint, and loses all or nothing."""

    connected: bool = False
    cut_until: float = 0.0
    noticed_at: float = math.inf
    unpinged_at: float = 0.0
    """When it last worked, or the site load was known: only without it are links pinged."""
    slow_until: float = 0.0
    lossy_until: float = 0.0
    troubled_at: float = 0.0
    connected_at: float = 0.0
    doubted_at: float = 0.0
    """When its clock last moved against the gateway's, which makes its last reading unsure."""
    down: deque[tuple[float, Callable[[float], None]]] = field(default_factory=deque)
    up: deque[tuple[float, Callable[[SiteState], None]]] = field(default_factory=deque)

    def arrival(self, now: float, rng: random.Random) -> float:
        return now + rng.uniform(2, 20) if now < self.slow_until else now


@dataclass
class Port:
    """One connector, as it really is."""

    spec: Connector
    tag: str
    link: Link
    stage: PowerStage
    wire: Wire
    fallback_kw: float
    """The one that it has stored, whatever the site file says by now."""
    overstates: bool
    """It meters the grid side, and the site file does not say so."""
    fallback_stored_at: float = 0.0
    fallback_rise: tuple[float, float] = (0.0, -math.inf)
    """By how much a new site file last raised that, and when."""
    transaction_id: str | None = None
    plugged_at: float = 0.0
    departure: float = 0.0
    """As the vehicle states it."""
    leaves: float = 0.0
    soc_late_s: float | None = None
    """How late its telemetry is. None if the charger tells the state of charge."""
    profile: Profile | None = None
    surprise_kw: float | None = None
    """While it is on its fallback by a plug-in or a reboot: what it was on before."""
    rebooted: bool = False
    disobeys_until: float = 0.0
    refuses_until: float = 0.0
    mute_until: float = 0.0
    reported_at: float = -math.inf
    reported_kw: float = 0.0
    troubled_at: float = 0.0
    sent_kw: float = 0.0
    stops: deque[float] = field(default_factory=lambda: deque(maxlen=3))
    """When it was last sent a setpoint to stop."""
    recent_kw: deque[float] = field(default_factory=lambda: deque([0.0], _REPORTED_WITHIN_STEPS))

    def setpoint_kw(self, now: float) -> float:
        profile = self.profile
        if self.transaction_id is None:
            return 0.0
        if profile is None or not profile.starts <= now < profile.expires:
            return self.fallback_kw
        return profile.kw if now < profile.zero_at else 0.0

    def obeyed_since(self, since: float) -> bool:
        """It could be reached all that time, and took its setpoints."""
        return max(self.troubled_at, self.link.troubled_at) < since

    def sound_since(self, since: float) -> bool:
        """And it reported its power."""
        return self.obeyed_since(since) and max(self.mute_until, self.link.doubted_at) < since

    def unmetered(self, now: float) -> bool:
        """It has given no power in this session, or none since its last reading was dropped."""
        since = max(self.plugged_at, self.link.connected_at, self.link.doubted_at)
        return now < self.mute_until and self.reported_at < since

    def run(self, now: float, seconds: float) -> None:
        setpoint_kw = math.inf if now < self.disobeys_until else self.setpoint_kw(now)
        self.stage.step(setpoint_kw, seconds)
        self.recent_kw.append(self.stage.kw)


def ports_of(site: Site, clock: Clock, rng: random.Random) -> list[Port]:
    """One charger in three has a wrong clock or wrong stamps, and half of the DC ones limit and
    meter their output."""
    links, habits = {}, {}
    for name in dict.fromkeys(spec.charger_id for spec in site.connectors.values()):
        error_s = rng.choice([-86400, -3600, -45, 45, 3600])
        errors_s = rng.choice([(error_s, 0), (0, error_s), *[(0, 0)] * 4])
        links[name], habits[name] = Link(), (*errors_s, rng.random() < 0.5)
    ports = []
    for spec, tag in zip(site.connectors.values(), site.fleet, strict=True):
        clock_error_s, stamp_error_s, output_side = habits[spec.charger_id]
        wire = Wire(
            site,
            spec,
            clock,
            clock_error_s=clock_error_s,
            stamp_error_s=stamp_error_s,
            output_side=output_side and spec.group.current == "dc",
        )
        ramp = spec.max_kw / rng.uniform(0.5, 3)
        stage = PowerStage(spec.max_kw, spec.max_discharge_kw, spec.min_kw, spec.efficiency, ramp)
        link, overstates = links[spec.charger_id], spec.group.current == "dc" and not output_side
        ports.append(Port(spec, tag, link, stage, wire, wire.fallback_kw(), overstates))
    return ports


def random_battery(site: Site, rng: random.Random) -> Battery:
    capacity_kwh = site.vehicles[0].capacity_kwh
    return Battery(capacity_kwh, rng.uniform(0.1, 0.85), max_kw=rng.choice([math.inf, math.inf, 9]))


class Load:
    """A building or a feeder's base load, net of solar. It flickers and jumps."""

    def __init__(self, rng: random.Random, flicker_kw: float) -> None:
        self.kw = 0.0
        self.jumped = False
        self._rng = rng
        self._flicker_kw = flicker_kw
        self._share = rng.random()
        self._level_kw = math.inf

    def step(self, seconds: float, least_kw: float, most_kw: float) -> None:
        """It stays within what the site file promises."""
        if self._rng.random() < seconds / 240:
            self._share = self._rng.choice([0, 1, self._rng.random()])
        clear_kw = 2 * self._flicker_kw
        level_kw = least_kw + clear_kw + self._share * (most_kw - least_kw - 2 * clear_kw)
        self.jumped, self._level_kw = level_kw != self._level_kw, level_kw
        self.kw = level_kw + self._rng.uniform(-1, 1) * self._flicker_kw
