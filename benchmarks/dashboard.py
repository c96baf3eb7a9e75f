"""How fast the API answers for the largest depot, and what it costs the control loop.

The real runtime and web server run here, with every connector in use and a year in the store. The
chargers' readings are put straight into the live state; the screens are in another process.
"""

import asyncio
import json
import multiprocessing
import os
import sqlite3
import tempfile
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any

import aiohttp
import numpy as np

from benchmarks.live.files import write_tables
from benchmarks.live.process import free_ports, until
from gateway.runtime.composition import Runtime
from gateway.runtime.control_loop import ControlLoop
from gateway.service.checks import load_runnable
from gateway.service.garbage import collecting_garbage
from gateway.state.session import ChargingNeeds
from gateway.state.setpoints import Setpoint, SetpointResult
from gateway.store import schema
from gateway.store.database import Store
from gateway.web.server import WebServer

_DAYS, _SESSIONS_A_DAY, _SCREENS = 365, 2, 10
_TICK_S = 0.005
# How often the dashboard asks for each.
_EVERY_S = {
    "api/v1/status": 1,
    "api/v1/timeline?limit=60&hours=1": 2,
    "api/v1/fleet": 3,
    "api/v1/events": 5,
    "api/v1/log": 5,
    "api/v1/power": 10,
    "api/v1/money": 15,
    "api/v1/history": 60,
}
_SCRAPE_EVERY_S = 5
_EXPORT = "api/v1/export/transactions.csv"
_HISTORY, _READING_S = "api/v1/history", 2
_NUMBERS = "WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < :count) "


def write_site(folder: Path, chargers: int) -> Path:
    ocpp_port, web_port = free_ports(2)
    path = write_tables(
        folder,
        {
            "site": {
                "name": "Large depot",
                "timezone": "America/New_York",
                "tariff": "tariff.json",
                "import_limit_kw": 10 * chargers,
            },
            "ocpp": {"listen": f"127.0.0.1:{ocpp_port}"},
            "web": {"listen": f"127.0.0.1:{web_port}"},
            "chargers": [
                {"ids": [f"C{i}" for i in range(chargers)], "current": "dc", "max_kw": 30}
            ],
            "vehicles": [{"ids": [f"V{i}" for i in range(chargers)], "capacity_kwh": 60}],
        },
    )
    with closing(schema.open_for_writing(folder / "state.db")) as connection:
        _fill(connection, chargers, int(time.time()) // 300 * 300 - _DAYS * 86400)
    return path


def _fill(connection: sqlite3.Connection, chargers: int, first: int) -> None:
    slot_kwh = chargers * _SESSIONS_A_DAY * 25 / 288
    tables = {
        "slots SELECT :first + 300 * i, :kwh, 0, 300, :kwh, 0, 0, 0, 0": _DAYS * 288,
        "transactions SELECT i + 1, 'C' || (i % :chargers), 1, i, 'V' || (i % :chargers), "
        ":first + i * :gap, :first + i * :gap + 14400, 'Local', 25, 0, '', '{}'": (
            _DAYS * _SESSIONS_A_DAY * chargers
        ),
        "alarms SELECT 'charger_offline', 'C' || (i % :chargers), 'It is offline.', "
        ":first + i * :gap, :first + i * :gap + 60, NULL, NULL": 100_000,
        "actions SELECT :first + i * :gap, 'airport', iif(i % 100, 'feed', 'stop'), NULL, NULL, "
        "'Did something.'": _DAYS * 1440,
    }
    connection.execute("BEGIN")
    for rows, count in tables.items():
        known = {"first": first, "kwh": slot_kwh, "chargers": chargers, "count": count}
        connection.execute(
            f"{_NUMBERS}INSERT INTO {rows} FROM n", known | {"gap": _DAYS * 86400 / count}
        )
    connection.execute("COMMIT")


async def play_chargers(runtime: Runtime) -> None:
    """Each obeys at once, and reports every ten seconds."""
    state, setpoint_kw = runtime.state, dict.fromkeys(runtime.site.connectors, 0.0)

    def send(setpoints: Sequence[Setpoint]) -> None:
        for setpoint in setpoints:
            setpoint_kw[setpoint.connector_id] = setpoint.kw
            state.chargers.setpoint_answered(setpoint, SetpointResult.ACCEPTED)
            state.chargers.metered(setpoint.connector_id, setpoint.kw)

    runtime.loop = ControlLoop(runtime.controller, send)
    for number, name in enumerate(setpoint_kw):
        state.chargers.connected(name, "2.1")
        state.chargers.fallback_answered(name, stored=True)
        state.chargers.session_started(name, str(number), f"V{number}")
        leaves = time.time() + 3600 * (2 + number % 7)
        state.chargers.needs_reported(
            name, ChargingNeeds(departure=leaves, soc=0.3 + number % 50 / 100)
        )
    names = list(setpoint_kw)
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(runtime.loop.run())
        while True:
            for part in range(100):
                for name in names[part::100]:
                    state.chargers.metered(name, setpoint_kw[name])
                await asyncio.sleep(0.1)


async def _screens(url: str, seconds: float, extra: str) -> dict[str, list[float]]:
    waits_s: dict[str, list[float]] = {route: [] for route in [*_EVERY_S, "metrics"]}
    ends = time.monotonic() + seconds

    async def follow(client: aiohttp.ClientSession, route: str, offset_s: float) -> None:
        await asyncio.sleep(offset_s)
        while (began := time.monotonic()) < ends:
            async with client.get(route) as reply:
                await reply.read()
            waits_s[route].append(time.monotonic() - began)
            await asyncio.sleep(
                min(began + _EVERY_S.get(route, _SCRAPE_EVERY_S), ends) - time.monotonic()
            )

    async def download(client: aiohttp.ClientSession) -> None:
        began = time.monotonic()
        async with client.get(_EXPORT) as reply:
            waits_s[f"{_EXPORT}, first rows"] = [time.monotonic() - began]
            while time.monotonic() < ends and await reply.content.readany():
                pass

    async def look_back(client: aiohttp.ClientSession) -> None:
        """Month after month, each for the first time, and a search in each."""
        month: str | None = time.strftime("%Y-%m", time.gmtime(time.time() - 2 * 86400))
        while month and time.monotonic() < ends:
            for name, find in (("a past month", ""), ("a search in it", "V19")):
                began = time.monotonic()
                async with client.get(_HISTORY, params={"month": month, "find": find}) as reply:
                    earlier = (await reply.json())["previous"]
                waits_s.setdefault(f"{_HISTORY}, {name}", []).append(time.monotonic() - began)
            month = earlier
            await asyncio.sleep(_READING_S)

    async with aiohttp.ClientSession(url, raise_for_status=True) as client:
        tasks = [follow(client, r, n / _SCREENS) for r in _EVERY_S for n in range(_SCREENS)]
        tasks.append(follow(client, "metrics", 0))
        extras = {"an_export": download, "past_months": look_back}
        await asyncio.gather(*tasks, *([extras[extra](client)] if extra else []))
    return waits_s


def _watch(url: str, seconds: float, extra: str = "") -> dict[str, list[float]]:
    return asyncio.run(_screens(url, seconds, extra))


async def _phase(runtime: Runtime, work: asyncio.Future[Any]) -> dict[str, float]:
    """How long anything that is ready to run, such as a cycle, may have to wait for the loop."""
    late_s, cycles, cpu_s, began = [], runtime.loop.cycles, time.process_time(), time.monotonic()
    while not work.done():
        before = time.monotonic()
        await asyncio.sleep(_TICK_S)
        late_s.append(time.monotonic() - before - _TICK_S)
    elapsed_s = time.monotonic() - began
    return {
        "loop_longest_wait_ms": round(1000 * max(late_s)),
        "cycle_median_ms": round(
            1000 * float(np.median(list(runtime.loop.durations_s)[cycles - runtime.loop.cycles :]))
        ),
        "cycles_per_s": round((runtime.loop.cycles - cycles) / elapsed_s, 2),
        "machine_load": round(os.getloadavg()[0], 1),
        "cpu_share": round((time.process_time() - cpu_s) / elapsed_s, 2),
    }


async def _measure(path: Path, seconds: float) -> dict[str, object]:
    site, tariff = load_runnable(path)
    url, loop = f"http://{site.web.listen}/", asyncio.get_running_loop()
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, closing(Store(path.parent / "state.db")) as store:
        await loop.run_in_executor(pool, _watch, url, 0)
        with closing(Runtime(site, tariff, store)) as runtime:
            async with collecting_garbage(), asyncio.TaskGroup() as group:
                tasks = [group.create_task(play_chargers(runtime))]
                await until(lambda: runtime.policy.solves, 300)
                server = WebServer(runtime)
                await server.start()
                tasks.append(group.create_task(server.run()))
                cold = await loop.run_in_executor(pool, _watch, url, 1)
                # The check of a year's store takes seconds of a core, once, and is no phase's cost.
                await until(lambda: all(t.name != "store check" for t in threading.enumerate()))
                result: dict[str, object] = {
                    "slowest_just_after_start_s": round(max(map(max, cold.values())), 2),
                    "no_screens": await _phase(
                        runtime, asyncio.ensure_future(asyncio.sleep(seconds))
                    ),
                }
                for extra in ("", "an_export", "past_months"):
                    name = f"ten_screens_and_{extra}" if extra else "ten_screens"
                    work = loop.run_in_executor(pool, _watch, url, seconds, extra)
                    figures = await _phase(runtime, work)
                    slowest = {route: round(max(s), 2) for route, s in work.result().items()}
                    result[name] = {**figures, "slowest_answer_s": slowest}
                for task in tasks:
                    task.cancel()
    return result


def measure(chargers: int = 2000, seconds: float = 20.0) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as folder:
        figures = asyncio.run(_measure(write_site(Path(folder), chargers), seconds))
    return {"chargers": chargers, "transactions": _DAYS * _SESSIONS_A_DAY * chargers, **figures}


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
