"""Half an hour with 500 chargers: vehicles come and go, load wanders, and a screen polls."""

import asyncio
import math
import sys
import time
from pathlib import Path
from statistics import median

from benchmarks.live.crowd import BUILDING_KW_EACH, REPORT_S, open_crowd, show
from benchmarks.live.process import cpu_s, resident_mb
from benchmarks.ocpp_swarm import Load

_POLL_S = 5.0
# Each charger's last few transactions are kept. Stays this short fill that cache in the first half.
_STAY_S = 75.0
_PARTS = 6


async def _run(chargers: int, minutes: float) -> dict[str, float]:
    async with open_crowd(Load(chargers, REPORT_S, stay_s=_STAY_S)) as crowd:
        gateway, usual_kw = crowd.gateway, BUILDING_KW_EACH * chargers
        crowd.ems.building_kw = lambda: usual_kw * (1 + 0.1 * math.sin(time.monotonic() / 100))
        await crowd.start()
        began, began_cpu_s = time.monotonic(), cpu_s(gateway.pid)
        samples = []
        while (minute := (time.monotonic() - began) / 60) < minutes:
            await gateway.status()
            files = len(list(Path(f"/proc/{gateway.pid}/fd").iterdir()))
            samples.append((resident_mb(gateway.pid), crowd.solvers_mb(), files))
            await asyncio.sleep(_POLL_S)
        service_mb, solver_mb, open_files = zip(*samples, strict=True)
        figures = {}
        for name, series in (("service", service_mb), ("solver", solver_mb)):
            for part in range(1, _PARTS + 1):
                last_minute = series[: len(series) * part // _PARTS][-12:]
                figures[f"{name}_mb_after_{minutes * part / _PARTS:g}_min"] = median(last_minute)
        return figures | {
            "sessions": len(gateway.logged("unplugged")),
            "open_files_gained": open_files[-1] - open_files[len(samples) // _PARTS],
            "service_cores": (cpu_s(gateway.pid) - began_cpu_s) / (60 * minute),
            "errors_logged": len(gateway.logged(" ERROR ")),
            "chargers_misbooked": await crowd.misbooked(),
        }


def measure(minutes: float = 30, chargers: int = 500) -> dict[str, float]:
    return asyncio.run(_run(chargers, minutes))


if __name__ == "__main__":
    show(measure(float(sys.argv[1]) if sys.argv[1:] else 30))
