"""The site file and the tariff of a campaign: random at first, and changed as it runs."""

import random
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from gateway.files.rate_sheet import RateSheet
from gateway.site.model import Site
from gateway.site.reader import parse_site
from optimizer.tariff import Tariff, TariffCalendar

RATCHET_SHARE = 0.8
_POWER = {"address": 0, "type": "float32", "unit": "kW"}
_METER = {"protocol": "modbus", "host": "127.0.0.1"}


class Charge(NamedTuple):
    name: str
    window_s: int
    moving: bool = False


_CHANGEABLE: dict[str, list[Any]] = {
    "limit_kw": [120, 200, 300],
    "feeder_kw": [60, 90],
    "fallback_kw": [15, 30, 40],
    "lease_s": [30, 120, 300, 900],
    "guard_minutes": [2, 5, 10],
    "charges": [
        (Charge("demand", 900),),
        (Charge("renamed", 900),),
        (Charge("demand", 1800, moving=True),),
        (Charge("demand", 900), Charge("added", 300)),
    ],
}
_FIXED: dict[str, list[Any]] = {
    "export_kw": [0, 0, 15],
    "panel_amps": [25, 40],
    "v2g_on_feeder": [True, False],
    "feeder_metered": [True, False],
    "panel_metered": [True, False, False],
    "includes_chargers": [True, True, True, False],
    "min_load_kw": [0, 0, 20],
    "solar_kw": [0, 0, 0, 60],
    "capacity_kwh": [12, 60],
}


@dataclass(frozen=True)
class Settings:
    limit_kw: float
    feeder_kw: float
    fallback_kw: float
    lease_s: float
    guard_minutes: float
    charges: tuple[Charge, ...]
    export_kw: float
    panel_amps: float
    v2g_on_feeder: bool
    feeder_metered: bool
    panel_metered: bool
    includes_chargers: bool
    min_load_kw: float
    solar_kw: float
    capacity_kwh: float

    @classmethod
    def drawn(cls, rng: random.Random) -> "Settings":
        return cls(**{key: rng.choice(values) for key, values in (_CHANGEABLE | _FIXED).items()})

    def changed(self, rng: random.Random) -> "Settings":
        keys = rng.sample(list(_CHANGEABLE), 2)
        return replace(self, **{key: rng.choice(_CHANGEABLE[key]) for key in keys})

    @cached_property
    def site(self) -> Site:
        chargers: list[dict[str, Any]] = [
            {"ids": ["V1", "V2"], "current": "dc", "max_kw": 50, "max_discharge_kw": 30},
            {"ids": ["D1"], "current": "dc", "max_kw": 60, "connectors": 2, "cabinet_kw": 80},
            {"ids": ["A1"], "current": "ac", "max_kw": 22, "circuit": "panel"},
            {"ids": ["A2"], "current": "ac", "max_kw": 7.4, "phase": "L2", "circuit": "panel"},
        ]
        chargers[0]["circuit"] = "feeder" if self.v2g_on_feeder else None
        circuit: dict[str, Any] = {"id": "feeder", "limit_kw": self.feeder_kw, "other_load_kw": 5}
        if self.feeder_metered:
            circuit["meter"] = _METER | {"device_id": 2, "power": _POWER, "solar_kw": 0}
        panel: dict[str, Any] = {"id": "panel", "parent": "feeder", "limit_amps": self.panel_amps}
        if self.panel_metered:
            amps = [{"address": 2 * n, "type": "float32"} for n in range(3)]
            panel["meter"] = _METER | {"device_id": 3, "amps": amps, "solar_kw": 0}
        meter = {
            "power": _POWER,
            "includes_chargers": self.includes_chargers,
            "min_load_kw": self.min_load_kw,
            "solar_kw": self.solar_kw,
        }
        tables = {
            "site": {
                "name": "Fault campaign",
                "timezone": "America/New_York",
                "tariff": "unread.toml",
                "import_limit_kw": self.limit_kw,
                "export_limit_kw": self.export_kw,
                "fallback_kw": self.fallback_kw,
            },
            "policy": {"lease_seconds": self.lease_s, "v2g_guard_minutes": self.guard_minutes},
            "meter": _METER | meter,
            "circuits": [circuit, panel],
            "chargers": chargers,
            "vehicles": [{"ids": [f"T{n}" for n in range(6)], "capacity_kwh": self.capacity_kwh}],
        }
        return parse_site(tables, Path("campaign.toml"))

    @cached_property
    def tariff(self) -> Tariff:
        demand = [
            {
                "name": charge.name,
                "rate": 15,
                "window_minutes": charge.window_s // 60,
                "window": "moving" if charge.moving else "block",
                "ratchet": {"percent": 100 * RATCHET_SHARE, "months_back": 2},
            }
            for charge in self.charges
        ]
        energy = [{"hours": "00:00-03:00", "rate": 0.06}, {"rate": 0.16}]
        sheet = RateSheet.model_validate({"name": "Campaign", "energy": energy, "demand": demand})
        return sheet.tariff(TariffCalendar(self.site.zone))
