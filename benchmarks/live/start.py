"""How long `--help` takes, and how long from launch until a waiting charger has its fallback."""

import asyncio
import logging
import resource
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.live.crowd import show
from benchmarks.live.process import COMMAND, cpu_s, until
from benchmarks.live.small_depot import open_live_depot


def _help_s() -> tuple[float, float]:
    began, before = time.monotonic(), resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([*COMMAND, "--help"], check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.monotonic() - began, sum(after[:2]) - sum(before[:2])


async def _first_fallback_s() -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        async with open_live_depot(Path(folder)) as depot:
            await depot.gateway.launch()
            held = [charger.hardware.profiles.stored for charger in depot.chargers.values()]
            await until(lambda: any(held), every_s=0.01)
            return time.monotonic() - depot.gateway.launched, cpu_s(depot.gateway.pid)


def measure(runs: int = 5) -> dict[str, float]:
    """Medians. The chargers dial about once a second."""
    logging.getLogger("simulators").setLevel(logging.ERROR)  # they dial before it listens
    helps = [_help_s() for _ in range(runs)]
    starts = [asyncio.run(_first_fallback_s()) for _ in range(runs)]
    return {
        "help_s": median(wall_s for wall_s, _ in helps),
        "help_cpu_s": median(spent_s for _, spent_s in helps),
        "first_fallback_s": median(wall_s for wall_s, _ in starts),
        "first_fallback_cpu_s": median(spent_s for _, spent_s in starts),
    }


if __name__ == "__main__":
    show(measure())
