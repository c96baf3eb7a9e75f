"""What is true in a campaign: a random depot, its building, and chargers on unreliable links.

Times are seconds since the run began.
"""

import math
import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from gateway.bundled import CONFIG_DIR
from gateway.control.depot import Depot
from gateway.control.values import Order
from gateway.site.model import Site
from gateway.site.reader import parse_site
from gateway.site.wiring import Outlet
from simulators.physics import Battery, PowerStage

TARIFF = CONFIG_DIR / "starter" / "tariff.toml"


def random_site(rng: random.Random) -> Site:
    limit_kw = rng.choice([120, 200, 300])
    chargers: list[dict[str, Any]] = [
        {"ids": ["V1", "V2"], "current": "dc", "max_kw": 50, "max_discharge_kw": 30},
        {"ids": ["D1"], "current": "dc", "max_kw": 60, "connectors": 2, "cabinet_kw": 80},
        {"ids": ["A1"], "current": "ac", "max_kw": 22, "circuit": "panel"},
        {"ids": ["A2"], "current": "ac", "max_kw": 7.4, "phase": "L2", "circuit": "panel"},
    ]
    chargers[0]["circuit"] = rng.choice(["feeder", None])
    tables = {
        "site": {
            "name": "Fault campaign",
            "timezone": "America/New_York",
            "tariff": str(TARIFF),
            "import_limit_kw": limit_kw,
            "export_limit_kw": rng.choice([0, 0, 15]),
            "fallback_kw": rng.choice([15, 30, 40]),
        },
        "policy": {"lease_seconds": rng.choice([30, 120, 300]), "v2g_guard_minutes": 5},
        "meter": {"protocol": "modbus", "host": "127.0.0.1", "power": _ANY_POINT},
        "circuits": [
            {"id": "feeder", "limit_kw": rng.choice([60, 90]), "other_load_kw": 5},
            {"id": "panel", "parent": "feeder", "limit_amps": rng.choice([25, 40])},
        ],
        "chargers": chargers,
        "vehicles": [{"ids": [f"T{n}" for n in range(6)], "capacity_kwh": rng.choice([12, 60])}],
    }
    return parse_site(tables, Path("campaign.toml"))


_ANY_POINT = {"address": 0, "type": "float32", "unit": "kW"}


class Profile(NamedTuple):
    kw: float
    rests: float
    expires: float
    issued: float
    order: Order


@dataclass
class Link:
    """One charger's connection. Like TCP, it keeps order, and loses all or nothing."""

    connected: bool = False
    cut_until: float = 0.0
    noticed_at: float = math.inf
    unpinged_at: float = 0.0
    """When it last worked, or the site load was known: only without it are links pinged."""
    slow_until: float = 0.0
    lossy_until: float = 0.0
    troubled_at: float = 0.0
    down: deque[tuple[float, "Port", Profile]] = field(default_factory=deque)
    up: deque[tuple[float, Callable[[Depot], None]]] = field(default_factory=deque)

    def arrival(self, now: float, rng: random.Random) -> float:
        return now + rng.uniform(2, 20) if now < self.slow_until else now


@dataclass
class Port:
    """One outlet, as it really is."""

    spec: Outlet
    tag: str
    link: Link
    stage: PowerStage
    transaction_id: str | None = None
    leaves: float = 0.0
    profile: Profile | None = None
    surprise_kw: float | None = None
    """While it is on its fallback by a plug-in or a reboot: what it was on before."""
    rebooted: bool = False
    disobeys_until: float = 0.0
    refuses_until: float = 0.0
    mute_until: float = 0.0
    troubled_at: float = 0.0

    def ordered_kw(self, now: float) -> float:
        if self.transaction_id is None:
            return 0.0
        if self.profile is None or now >= self.profile.expires:
            return self.spec.fallback_kw
        return self.profile.kw if now < self.profile.rests else 0.0

    def run(self, now: float, seconds: float) -> None:
        order_kw = math.inf if now < self.disobeys_until else self.ordered_kw(now)
        self.stage.step(order_kw, seconds)


def ports_of(site: Site, rng: random.Random) -> list[Port]:
    links = {spec.charger_id: Link() for spec in site.outlets.values()}
    return [
        Port(
            spec,
            tag,
            links[spec.charger_id],
            PowerStage(
                spec.max_kw,
                spec.max_discharge_kw,
                spec.min_kw,
                spec.efficiency,
                ramp_kw_per_s=spec.max_kw / rng.uniform(0.5, 3),
            ),
        )
        for spec, tag in zip(site.outlets.values(), site.fleet, strict=True)
    ]


def random_battery(site: Site, rng: random.Random) -> Battery:
    capacity_kwh = site.vehicles[0].capacity_kwh
    return Battery(capacity_kwh, rng.uniform(0.1, 0.85), max_kw=rng.choice([math.inf, math.inf, 9]))


class Building:
    """Flickers and jumps. It always leaves room for the fallback, as the site file promises."""

    def __init__(self, site: Site, rng: random.Random) -> None:
        self._rng = rng
        self._most_kw = site.site.import_limit_kw - site.fallback_kw - 2
        self._level_kw = self.kw = rng.uniform(2, self._most_kw)

    def step(self, seconds: float) -> None:
        if self._rng.random() < seconds / 240:
            self._level_kw = self._rng.choice(
                [2, self._most_kw, self._rng.uniform(2, self._most_kw)]
            )
        self.kw = self._level_kw + self._rng.uniform(-1, 1)
