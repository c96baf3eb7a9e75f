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
_STAY_S = 600.0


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
        # The first third fills the caches and sees the first vehicles leave.
        service_mb, solver_mb, open_files = zip(*samples[len(samples) // 3 :], strict=True)
        return {
            "service_mb_after_a_third": median(service_mb[:12]),
            "service_mb_at_end": median(service_mb[-12:]),
            "service_mb_after_two_thirds": median(service_mb[len(service_mb) // 2 :][:12]),
            "solver_mb_after_a_third": median(solver_mb[:12]),
            "solver_mb_at_end": median(solver_mb[-12:]),
            "open_files_gained": open_files[-1] - open_files[0],
            "service_cores": (cpu_s(gateway.pid) - began_cpu_s) / (60 * minute),
            "errors_logged": len(gateway.logged(" ERROR ")),
            "chargers_misbooked": await crowd.misbooked(),
        }


def measure(minutes: float = 30, chargers: int = 500) -> dict[str, float]:
    return asyncio.run(_run(chargers, minutes))


if __name__ == "__main__":
    show(measure(float(sys.argv[1]) if sys.argv[1:] else 30))
