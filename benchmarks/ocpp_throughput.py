"""OCPP messages per CPU-second over real sockets, beside the `ocpp` package as shipped.

Both serve the same chargers, which run in another process and send TransactionEvents of six
samples as fast as they are answered. Both validate each message and its answer. The gateway also
updates the live state and stores the message before it answers; the baseline only answers.
"""

import asyncio
import socket
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path

from ocpp.routing import on
from ocpp.v201 import ChargePoint, call_result
from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.typing import Subprotocol

from benchmarks.ocpp_swarm import PASSWORD, Load, charger_ids, chargers_misbooked, dialling_swarm
from gateway.adapters.ocpp import OcppAdapter
from gateway.common.clock import SystemClock
from gateway.site.model import Site
from gateway.site.reader import parse_site
from gateway.state.site_state import SiteState
from gateway.store.database import Store


def _site_for(chargers: int, folder: Path) -> Site:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    limit_kw = 20 * chargers
    tables = {
        "site": {"name": "Bench", "timezone": "UTC", "tariff": "-", "import_limit_kw": limit_kw},
        "ocpp": {"listen": f"127.0.0.1:{port}"},
        "chargers": [
            {
                "ids": charger_ids(chargers),
                "current": "dc",
                "power_side": "grid",
                "max_kw": 50,
                "password": PASSWORD,
            }
        ],
    }
    return parse_site(tables, folder / "site.toml")


@asynccontextmanager
async def _serving(site: Site, folder: Path) -> AsyncIterator[tuple[SiteState, OcppAdapter, Store]]:
    state, store = SiteState(site, SystemClock()), Store(folder / "state.db")
    adapter = OcppAdapter(site, state, store)
    await adapter.start()
    running = asyncio.create_task(adapter.run())
    try:
        yield state, adapter, store
    finally:
        running.cancel()
        await asyncio.wait([running])
        store.close()


class _AsShipped(ChargePoint):  # type: ignore[misc]
    @on("TransactionEvent")  # type: ignore[untyped-decorator]
    def on_event(self, **_: object) -> object:
        return call_result.TransactionEvent()


async def _serve_as_shipped(connection: ServerConnection) -> None:
    with suppress(ConnectionClosed):
        await _AsShipped("charger", connection).start()


async def _baseline(chargers: int, reports: int) -> float:
    subprotocols = [Subprotocol("ocpp2.0.1")]
    async with serve(_serve_as_shipped, "127.0.0.1", 0, subprotocols=subprotocols) as server:
        port = next(iter(server.sockets)).getsockname()[1]
        async with dialling_swarm(port, Load(chargers, 0, reports)) as swarm:
            await swarm.connected()
            started = time.process_time()
            swarm.begin()
            await swarm.finish()
            return chargers * reports / (time.process_time() - started)


async def _gateway(chargers: int, reports: int, folder: Path) -> tuple[float, int]:
    site = _site_for(chargers, folder)
    async with (
        _serving(site, folder) as (state, _, store),
        dialling_swarm(site.ocpp.listen.port, Load(chargers, 0, reports)) as swarm,
    ):
        await swarm.connected()
        while not all(connector.fallback_stored for connector in state.connectors.values()):
            await asyncio.sleep(0.1)
        started = time.process_time()
        swarm.begin()
        tallies = await swarm.finish()
        rate = chargers * reports / (time.process_time() - started)
        return rate, store.read(partial(chargers_misbooked, tallies))


def measure(chargers: int = 200, reports: int = 100) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        rate, misbooked = asyncio.run(_gateway(chargers, reports, Path(folder)))
    baseline = asyncio.run(_baseline(chargers, max(1, reports // 5)))
    return {
        "messages_per_cpu_s": rate,
        "baseline_messages_per_cpu_s": baseline,
        "ratio": rate / baseline,
        "chargers_misbooked": misbooked,
    }


if __name__ == "__main__":
    for name, figure in measure().items():
        print(f"{name}: {figure:.1f}")
