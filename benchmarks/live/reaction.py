"""From a meter reading to the last lowered profile, while a plan is being solved.

The clock starts as the meter serves a jump in the building's load, and stops when the last charger
has read its lower profile. So it includes the chargers' own process, which shares the machine.
The service's solver rests between plans, so a second one runs all the time at the same priority.
"""

import argparse
import asyncio
import math
import multiprocessing
import os
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.fleet_cases import airport_day
from benchmarks.live.crowd import BUILDING_KW_EACH, LIMIT_KW_EACH, REPORT_S, Crowd, open_crowd, show
from benchmarks.live.process import children_of, main_thread_cpu_s, until
from benchmarks.ocpp_swarm import Load
from optimizer.dispatch.dayplan import plan_day

SIZES = (50, 2000)
_HEADROOM_KW_EACH = 5.0
_CHARGING_KW_EACH = 30.0


class Trial(NamedTuple):
    seconds: float
    cpu_s: float
    lowered: int


async def react(crowd: Crowd, count: int) -> Trial:
    served: list[tuple[float, float]] = []

    def jump_kw() -> float:
        if not served:
            served.append((time.monotonic(), main_thread_cpu_s(crowd.gateway.pid)))
        return (LIMIT_KW_EACH - _HEADROOM_KW_EACH) * count

    crowd.ems.building_kw = BUILDING_KW_EACH * count
    await until(lambda: crowd.fleet_kw > _CHARGING_KW_EACH * count)
    await asyncio.sleep(1)
    crowd.ems.building_kw = jump_kw
    await until(lambda: served and crowd.fleet_kw <= _HEADROOM_KW_EACH * count, every_s=0.005)
    began, began_cpu_s = served[0]
    spent_s = main_thread_cpu_s(crowd.gateway.pid) - began_cpu_s
    lowered = [at for at in crowd.swarm.readings.lowered_at[:] if at > began]
    return Trial(max(lowered) - began, spent_s, len(lowered))


def _percentile(values: list[float], share: float) -> float:
    return sorted(values)[math.ceil(share * len(values)) - 1]


def _keep_apart(crowd: Crowd) -> None:
    """Real chargers take none of the service's core, where Linux would put these as it wakes them.

    The solvers are left free, and compete with both.
    """
    first, *others = sorted(os.sched_getaffinity(0))
    if others:
        os.sched_setaffinity(crowd.gateway.pid, {first})
        os.sched_setaffinity(crowd.swarm.pid, others)


async def _run(count: int, trials: int, checkout: Path | None, solver: int) -> dict[str, float]:
    # Batteries too large to fill in time, so that every vehicle wants full power.
    load = Load(count, REPORT_S, capacity_kwh=1000, restless=True)
    async with open_crowd(load, checkout=checkout) as crowd:
        await crowd.start()
        _keep_apart(crowd)
        niceness = os.getpriority(os.PRIO_PROCESS, children_of(crowd.gateway.pid)[0])
        os.setpriority(os.PRIO_PROCESS, solver, niceness)
        began, solvers_s = time.monotonic(), crowd.solvers_cpu_s()
        results = [await react(crowd, count) for _ in range(trials)]
        solver_cores = (crowd.solvers_cpu_s() - solvers_s) / (time.monotonic() - began)
    seconds, spent_s = [r.seconds for r in results], [r.cpu_s for r in results]
    return {
        "median_ms": 1000 * _percentile(seconds, 0.5),
        "p99_ms": 1000 * _percentile(seconds, 0.99),
        "median_cpu_ms": 1000 * _percentile(spent_s, 0.5),
        "p99_cpu_ms": 1000 * _percentile(spent_s, 0.99),
        "fewest_lowered": min(result.lowered for result in results),
        "solver_cores": solver_cores,
    }


def _keep_solving() -> None:
    problem = airport_day(vehicles=200, duties=1000)
    while True:
        plan_day(problem)


def measure(
    sizes: tuple[int, ...] = SIZES, trials: int = 100, checkout: Path | None = None
) -> dict[str, float]:
    """The `cpu` figures are the service's own share of that time, which other load spares."""
    solver = multiprocessing.get_context("spawn").Process(target=_keep_solving, daemon=True)
    solver.start()
    try:
        runs = {size: asyncio.run(_run(size, trials, checkout, solver.pid or 0)) for size in sizes}
        if not solver.is_alive():
            raise RuntimeError("The second solver stopped, so the machine was not kept busy.")
    finally:
        solver.kill()
    return {f"{name}_{size}": value for size in sizes for name, value in runs[size].items()}


def compare(checkout: Path, sizes: tuple[int, ...] = SIZES, trials: int = 100) -> dict[str, float]:
    """Beside another version, which meets the same chargers and meter."""
    baseline, figures = measure(sizes, trials, checkout.resolve()), measure(sizes, trials)
    times = [name for name in figures if "_ms_" in name]
    return (
        figures
        | {f"baseline_{name}": value for name, value in baseline.items()}
        | {name.replace("_ms_", "_ratio_"): figures[name] / baseline[name] for name in times}
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=SIZES, help="numbers of chargers")
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--baseline", type=Path, help="a checkout of another version, installed")
    given = parser.parse_args()
    sizes, trials = tuple(given.sizes), given.trials
    show(compare(given.baseline, sizes, trials) if given.baseline else measure(sizes, trials))


if __name__ == "__main__":
    main()
