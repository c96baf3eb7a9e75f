"""The whole service with every charger reporting each 10 s, then killed and started again."""

import asyncio
import sys
import time

from benchmarks.live.crowd import REPORT_S, open_crowd, show
from benchmarks.live.process import cpu_s, resident_mb
from benchmarks.ocpp_swarm import Load

SIZES = (50, 500, 2000)


async def _run(chargers: int, seconds: float) -> dict[str, float]:
    async with open_crowd(Load(chargers, REPORT_S)) as crowd:
        gateway = crowd.gateway
        await crowd.start()
        await asyncio.sleep(2 * REPORT_S)
        began, service_s, solvers_s = time.monotonic(), cpu_s(gateway.pid), crowd.solvers_cpu_s()
        await asyncio.sleep(seconds)
        elapsed_s = time.monotonic() - began
        figures = {
            "service_cores": (cpu_s(gateway.pid) - service_s) / elapsed_s,
            "solver_cores": (crowd.solvers_cpu_s() - solvers_s) / elapsed_s,
            "service_mb": resident_mb(gateway.pid),
            "solver_mb": crowd.solvers_mb(),
        }
        await gateway.kill()
        await gateway.launch()
        await crowd.under_control()
        return figures | {
            "first_fallback_s": min(crowd.swarm.readings.fallback_at[:]) - gateway.launched,
            "under_control_s": time.monotonic() - gateway.launched,
            "under_control_cpu_s": cpu_s(gateway.pid),
            "chargers_misbooked": await crowd.misbooked(),
        }


def measure(sizes: tuple[int, ...] = SIZES, seconds: float = 60) -> dict[str, float]:
    """The times count from the launch of the second process."""
    runs = {size: asyncio.run(_run(size, seconds)) for size in sizes}
    return {f"{name}_{size}": value for size in sizes for name, value in runs[size].items()}


if __name__ == "__main__":
    show(measure(tuple(map(int, sys.argv[1:])) or SIZES))
