"""A small depot around the real service: a simulated EMS, a VTN, and a charger of each version."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.live.files import write_tables
from benchmarks.live.process import Gateway, free_ports
from gateway.demo.simulated_chargers import charger_models
from gateway.site.reader import load_site
from simulators.chargers import SimulatedCharger
from simulators.ems import Ems
from simulators.physics import Battery
from simulators.vtn.v2 import Vtn

LIMIT_KW = 300.0
BUILDING_KW = 100.0
FALLBACK_KW = 30.0
PASSWORD = "a-long-shared-secret"
CHARGERS = {"V21": "2.1", "V201": "2.0.1", "V16": "1.6"}
MODBUS_POINT = {"address": 3059, "type": "float32", "unit": "kW"}


@dataclass
class LiveDepot:
    gateway: Gateway
    ems: Ems
    vtn: Vtn
    chargers: dict[str, SimulatedCharger]
    tables: dict[str, Any]
    """The site file. Change it, then `write`."""

    @property
    def folder(self) -> Path:
        return self.gateway.site_path.parent

    @property
    def fleet_kw(self) -> float:
        return sum(charger.kw for charger in self.chargers.values())

    def write(self) -> None:
        write_tables(self.folder, self.tables)

    def plug(self, name: str, soc: float, minutes: float, capacity_kwh: float = 100) -> Battery:
        battery, departure = Battery(capacity_kwh, soc), time.time() + 60 * minutes
        self.chargers[name].plug(battery, f"TUG-{name}", departure=departure, target_soc=0.8)
        return battery

    def plug_charge_now(self) -> None:
        """Vehicles with too little time, so that each wants all that its charger gives."""
        for name in self.chargers:
            self.plug(name, 0.2, 30)

    def on_fallback(self) -> bool:
        share_kw = FALLBACK_KW / len(self.chargers)
        return all(abs(charger.kw - share_kw) < 0.1 for charger in self.chargers.values())


def _tables(ems: Ems, vtn: Vtn) -> dict[str, Any]:
    ocpp_port, web_port = free_ports(2)
    host, port = ems.bacnet or ems.modbus or ("", 0)
    point = {"object": "analog-input,1"} if ems.bacnet else MODBUS_POINT
    protocol = "bacnet" if ems.bacnet else "modbus"
    dc = {"current": "dc", "max_kw": 50, "password": PASSWORD}
    return {
        "site": {
            "name": "LiveDepot",
            "timezone": "UTC",
            "tariff": "tariff.json",
            "import_limit_kw": LIMIT_KW,
            "fallback_kw": FALLBACK_KW,
        },
        "policy": {},
        "meter": {"protocol": protocol, "host": host, "port": port, "power": point},
        "ocpp": {"listen": f"127.0.0.1:{ocpp_port}", "meter_interval_seconds": 1},
        "openadr": {"url": vtn.url, "ven_name": "yard"},
        "web": {"listen": f"127.0.0.1:{web_port}"},
        "store": {"path": "state.db"},
        "chargers": [
            dc | {"ids": [name], "ocpp_version": version, "max_discharge_kw": 20 * (name == "V21")}
            for name, version in CHARGERS.items()
        ],
        "vehicles": [
            {"ids": [f"TUG-{name}"], "capacity_kwh": 100, "usual_stay_minutes": 30}
            for name in CHARGERS
        ],
    }


@asynccontextmanager
async def open_live_depot(
    folder: Path, *, bacnet: bool = False, **changes: dict[str, Any]
) -> AsyncIterator[LiveDepot]:
    """Everything runs but the gateway. `changes` are merged into the site file's sections."""
    async with AsyncExitStack() as stack:
        chargers: dict[str, SimulatedCharger] = {}
        ems = Ems(
            BUILDING_KW,
            lambda: sum(charger.kw for charger in chargers.values()),
            bacnet=("127.0.0.1", 0) if bacnet else None,
        )
        await stack.enter_async_context(ems)
        vtn = await stack.enter_async_context(Vtn())
        tables = _tables(ems, vtn)
        tables |= {name: tables.get(name, {}) | keys for name, keys in changes.items()}
        path = write_tables(folder, tables)
        site = load_site(path)
        for model in charger_models(site):
            chargers[model.id] = SimulatedCharger(model, f"ws://{site.ocpp.listen}")
            stack.push_async_callback(end_task, asyncio.create_task(chargers[model.id].run()))
        yield LiveDepot(await stack.enter_async_context(Gateway(path)), ems, vtn, chargers, tables)


async def end_task(task: asyncio.Task[None]) -> None:
    """Cancel it, and raise whatever had ended it before."""
    task.cancel()
    await asyncio.wait([task])
    if not task.cancelled():
        task.result()
