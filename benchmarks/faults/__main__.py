"""python -m benchmarks.faults: the long campaign, or one seed of it again."""

import argparse
import logging
import sys
from collections import Counter

from benchmarks.faults.invariants import BrokenInvariantError
from benchmarks.faults.run import Run


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, help="run this seed alone")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--hours", type=float, default=2, help="simulated hours in each run")
    given = parser.parse_args()
    alone = given.seed is not None
    logging.basicConfig(level=logging.INFO if alone else logging.CRITICAL, format="%(message)s")
    seeds = [given.seed] if alone else range(given.first_seed, given.first_seed + given.runs)
    counts: Counter[str] = Counter()
    broken = 0
    for seed in seeds:
        run = Run(seed)
        try:
            run.play(given.hours)
        except BrokenInvariantError as error:
            broken += 1
            print(error, flush=True)
        counts += run.counts
        counts["kWh charged"] += round(sum(port.stage.imported_kwh for port in run.ports))
        counts["kWh discharged"] += round(sum(port.stage.exported_kwh for port in run.ports))
    print(f"{len(seeds) * given.hours:g} fault-hours in {len(seeds)} runs, {broken} broken")
    print(", ".join(f"{count} {name}" for name, count in sorted(counts.items())))
    return 1 if broken else 0


if __name__ == "__main__":
    sys.exit(main())
