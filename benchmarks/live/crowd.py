"""A large depot around the real service: a swarm of 50 kW chargers, and a Modbus meter."""

import json
import tempfile
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks.live.files import write_tables
from benchmarks.live.process import Gateway, children_of, cpu_s, free_ports, resident_mb, until
from benchmarks.live.small_depot import MODBUS_POINT
from benchmarks.ocpp_swarm import (
    PASSWORD,
    Load,
    Swarm,
    charger_ids,
    chargers_misbooked,
    dialling_swarm,
)
from simulators.ems import Ems

REPORT_S = 10.0
LIMIT_KW_EACH = 80.0
BUILDING_KW_EACH = 20.0


@dataclass
class Crowd:
    gateway: Gateway
    swarm: Swarm
    ems: Ems

    @property
    def fleet_kw(self) -> float:
        return sum(self.swarm.readings.kw[:])

    def solvers_cpu_s(self) -> float:
        return sum(map(cpu_s, children_of(self.gateway.pid)))

    def solvers_mb(self) -> float:
        return sum(map(resident_mb, children_of(self.gateway.pid)))

    async def under_control(self) -> None:
        """Until every charger has had its fallback and a lease from this run of the service."""
        readings, since = self.swarm.readings, self.gateway.launched
        await until(lambda: min(*readings.fallback_at[:], *readings.leased_at[:]) > since, 300)

    async def start(self) -> None:
        """Until a plan is being followed."""
        await self.gateway.start()
        await self.swarm.connected()
        self.swarm.begin()
        await self.under_control()
        await self.gateway.shows(lambda status: status["plan_age_seconds"] is not None, every_s=2)

    async def misbooked(self) -> int:
        """Ends the run. Counts the chargers whose stored energy is not what was acknowledged."""
        tallies = await self.swarm.finish()
        await self.gateway.kill()
        return self.gateway.stored(partial(chargers_misbooked, tallies))


@asynccontextmanager
async def open_crowd(
    load: Load,
    ocpp: Mapping[str, object] | None = None,
    checkout: Path | None = None,
    **more: object,
) -> AsyncIterator[Crowd]:
    """The chargers are dialling, and the gateway is not yet started. `more` are site sections."""
    ocpp_port, web_port = free_ports(2)
    count, ids = load.chargers, charger_ids(load.chargers)
    async with (
        dialling_swarm(ocpp_port, load) as swarm,
        Ems(BUILDING_KW_EACH * count, lambda: sum(swarm.readings.kw[:])) as ems,
    ):
        host, port = ems.modbus or ("", 0)
        limit_kw = LIMIT_KW_EACH * count
        tables = {
            "site": {
                "name": "Crowd",
                "timezone": "UTC",
                "tariff": "tariff.json",
                "import_limit_kw": limit_kw,
            },
            "meter": {"protocol": "modbus", "host": host, "port": port, "power": MODBUS_POINT},
            "ocpp": {"listen": f"127.0.0.1:{ocpp_port}", **(ocpp or {})},
            "web": {"listen": f"127.0.0.1:{web_port}"},
            "store": {"path": "state.db"},
            "chargers": [
                {
                    "ids": ids,
                    "current": "dc",
                    **_grid_side(checkout),
                    "max_kw": 50,
                    "password": PASSWORD,
                }
            ],
            "vehicles": [{"ids": ids, "capacity_kwh": load.capacity_kwh}],
        }
        with tempfile.TemporaryDirectory() as folder:
            async with Gateway(write_tables(Path(folder), tables | more), checkout) as gateway:
                yield Crowd(gateway, swarm, ems)


def _grid_side(checkout: Path | None) -> dict[str, str]:
    """The first release has no such key, and takes every charger to be so."""
    known = checkout is None or "power_side" in (checkout / "docs/site-file.md").read_text()
    return {"power_side": "grid"} if known else {}


def show(figures: Mapping[str, float]) -> None:
    print(json.dumps({name: round(figure, 3) for name, figure in figures.items()}, indent=2))
