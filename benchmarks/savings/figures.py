"""The share of hindsight that the live controller keeps, beside that of the best fixed cap.

`python -m benchmarks.savings.figures [PART ...]` runs the named parts, or all of them.
"""

import json
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from statistics import median
from typing import Any

from benchmarks.savings import cases
from benchmarks.savings.scoring import Case
from benchmarks.savings.seeded import depot_of, seeded
from gateway.studies.harness import quiet_controller_log
from gateway.studies.knowledge import Knows

# These played no part in choosing a setting. Some of the lower ones did.
SEEDS = range(300, 320)
V2G_MONTHS, PLANT_MONTHS = (6, 10, 12), (6, 10, 12)

Figures = dict[str, Any]


def _percent(share: float) -> float:
    return round(100 * share, 1)


def beside_the_cap(case: Case, knows: Knows) -> Figures:
    quiet_controller_log()
    ours, capped = case.run(knows), case.best_cap(knows)
    first_month = (case.inputs.start, case.scored_from)
    undelivered = case.stays(ours, *first_month).shortfall_kwh / case.need_kwh(*first_month)
    return {
        "kept": _percent(case.share(ours)),
        "kept_by_the_best_cap": _percent(case.share(capped)),
        "kept_by_last_months_cap": _percent(case.share(case.last_months_cap(knows))),
        "cost": round(case.cost(ours)),
        "cost_of_the_best_cap": round(case.cost(capped)),
        "cost_for_0_and_100_percent": [round(cost) for cost in case.yardsticks],
        "first_month_undelivered": _percent(undelivered),
    }


def _kept(case: Case) -> float:
    quiet_controller_log()
    return _percent(case.share(case.run(Knows.ALL)))


def reference() -> Figures:
    return {
        "shifts, told nothing": beside_the_cap(cases.shifts(), Knows.NOTHING),
        "garage, told nothing": beside_the_cap(cases.garage(), Knows.NOTHING),
        "garage, told all": beside_the_cap(cases.garage(), Knows.ALL),
        "garage in November, told nothing": beside_the_cap(
            cases.garage_in_november(), Knows.NOTHING
        ),
    }


def v2g() -> Figures:
    return {f"month {month}": _kept(cases.v2g(month)) for month in V2G_MONTHS} | {
        f"month {month}, with a plant": _kept(cases.v2g(month, plant=True))
        for month in PLANT_MONTHS
    }


def _seed(seed: int) -> Figures:
    case = seeded(seed)
    return {knows.value: beside_the_cap(case, knows) for knows in Knows}


def sites() -> Figures:
    """Points over the best fixed cap."""
    with ProcessPoolExecutor() as pool:
        by_seed = dict(zip(SEEDS, pool.map(_seed, SEEDS), strict=True))
    figures: Figures = {}
    for knows in Knows:
        runs = {seed: each[knows] for seed, each in by_seed.items()}
        points = {s: round(run["kept"] - run["kept_by_the_best_cap"], 1) for s, run in runs.items()}
        figures[knows.value] = {
            "worst": min(points.values()),
            "median": median(points.values()),
            "worst_with_habits": min(p for seed, p in points.items() if depot_of(seed).has_habits),
            "by_seed": points,
            "over_last_months_cap": sorted(
                round(run["kept"] - run["kept_by_last_months_cap"], 1) for run in runs.values()
            ),
        }
    return figures


PARTS: dict[str, Callable[[], Figures]] = {"reference": reference, "v2g": v2g, "sites": sites}


def measure() -> Figures:
    return {name: part() for name, part in PARTS.items()}


if __name__ == "__main__":
    json.dump({name: PARTS[name]() for name in sys.argv[1:] or PARTS}, sys.stdout, indent=2)
