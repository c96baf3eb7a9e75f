"""A large depot reporting every 10 s, then all of it dialling at once after a restart.

The figures are for the central system, the live state and the store. One order goes to each
charger as it returns, in place of the control cycle, whose cost is measured on its own.
"""

import asyncio
import resource
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path

from benchmarks.ocpp_swarm import Load, connected_swarm
from benchmarks.ocpp_throughput import reports_lost, serving, site_for
from gateway.adapters.ocpp import OcppAdapter
from gateway.control.depot import Depot
from gateway.control.ledger import Lease
from gateway.control.values import Order

_INTERVAL_S = 10.0
_LEASE_S = 300.0


async def _until_under_control(depot: Depot, adapter: OcppAdapter) -> None:
    """Until each charger has stored its fallback and accepted a lease."""
    outlets = depot.outlets.values()
    while waiting := [o for o in outlets if not (o.fallback_stored and o.ledger.confirmed)]:
        now, moment = time.time(), time.monotonic()
        for outlet in waiting:
            ledger = outlet.ledger
            if outlet.online and outlet.session and (ledger.resend or ledger.latest is None):
                serial, ends = time.monotonic_ns(), moment + _LEASE_S
                ledger.issue(Lease(1.0, ends, ends, moment, serial))
                name, expires = outlet.session.transaction_id, now + _LEASE_S
                adapter.send([Order(outlet.spec.id, name, 1.0, expires, expires, serial)])
        await asyncio.sleep(0.25)


async def _storm(chargers: int, seconds: float, folder: Path) -> dict[str, float]:
    site = site_for(chargers, folder)
    async with AsyncExitStack() as whole_run:
        async with serving(site, folder) as (depot, adapter, _):
            load = Load(site.ocpp.listen.port, chargers, _INTERVAL_S)
            swarm = await whole_run.enter_async_context(connected_swarm(load))
            swarm.begin()
            await _until_under_control(depot, adapter)
            await asyncio.sleep(_INTERVAL_S / 2)
            cpu_s, began = time.process_time(), time.monotonic()
            await asyncio.sleep(seconds)
            core_share = (time.process_time() - cpu_s) / (time.monotonic() - began)
            peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        cpu_s, began = time.process_time(), time.monotonic()
        async with serving(site, folder) as (depot, adapter, store):
            await _until_under_control(depot, adapter)
            recovery_s, recovery_cpu_s = time.monotonic() - began, time.process_time() - cpu_s
            lost = reports_lost(store, await swarm.finish())
    return {
        "core_share": core_share,
        "peak_mb": peak_mb,
        "recovery_s": recovery_s,
        "recovery_cpu_s": recovery_cpu_s,
        "reports_lost": lost,
    }


def measure(chargers: int = 2000, seconds: float = 20) -> dict[str, float]:
    """`peak_mb` is this process's, so call it in a fresh one."""
    with tempfile.TemporaryDirectory() as folder:
        return asyncio.run(_storm(chargers, seconds, Path(folder)))


if __name__ == "__main__":
    for name, figure in measure().items():
        print(f"{name}: {figure:.2f}")
