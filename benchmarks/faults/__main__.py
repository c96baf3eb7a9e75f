"""python -m benchmarks.faults: the long campaign, or one seed of it again."""

import argparse
import logging
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.faults.invariants import BrokenInvariantError
from benchmarks.faults.run import Run


def play(seed: int, hours: float) -> tuple[str | None, Counter[str]]:
    """What broke, if anything, and a count of all that happened."""
    run, broken = Run(seed), None
    try:
        run.play(hours)
    except BrokenInvariantError as error:
        broken = str(error)
    run.counts["kWh charged"] = round(sum(port.stage.imported_kwh for port in run.ports))
    run.counts["kWh discharged"] = round(sum(port.stage.exported_kwh for port in run.ports))
    return broken, run.counts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, help="run this seed alone")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--hours", type=float, default=2, help="simulated hours in each run")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    given = parser.parse_args()
    alone = given.seed is not None
    level = logging.INFO if alone else logging.CRITICAL
    begin = partial(logging.basicConfig, level=level, format="%(message)s")
    seeds = [given.seed] if alone else range(given.first_seed, given.first_seed + given.runs)
    counts: Counter[str] = Counter()
    broken = 0
    with ProcessPoolExecutor(given.processes, initializer=begin) as pool:
        for fault, counted in pool.map(partial(play, hours=given.hours), seeds):
            counts += counted
            if fault:
                broken += 1
                print(fault, flush=True)
    print(f"{len(seeds) * given.hours:g} fault-hours in {len(seeds)} runs, {broken} broken")
    print(", ".join(f"{count} {name}" for name, count in sorted(counts.items())))
    return 1 if broken else 0


if __name__ == "__main__":
    sys.exit(main())
