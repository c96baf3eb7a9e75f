"""The fleet schedule: how fast and how good it is, and what it saves on simulated ramps.

`python -m benchmarks.fleet [PART ...]` runs the named parts, or all of them.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.fleet_apron import on_the_apron
from benchmarks.fleet_cases import airport_day, bus_day, small_morning
from benchmarks.fleet_exact import exact_cost
from benchmarks.fleet_sites import flights, mixed_site, study_of
from benchmarks.fleet_terminal import terminal, terminal_week
from benchmarks.reference import SHARED
from gateway.files.tariff import site_tariff
from gateway.site.reader import load_site
from gateway.studies.fleet.inputs import Disruptions, fleet_study
from gateway.studies.fleet.study import FleetStudy
from gateway.studies.harness import quiet_controller_log
from gateway.studies.simulation import SimulationSettings
from optimizer.dispatch.cost import cost_of
from optimizer.dispatch.greedy import greedy
from optimizer.dispatch.routes import cost_bound, schedule_routes
from optimizer.dispatch.solve import plan, solve

STORM = Disruptions(holds=["2013-01-15T14:00/2013-01-15T17:00"], failures=["DC01", "DC02"])
SMALL = [(vehicles, seed) for vehicles in (3, 4) for seed in range(8)]
# Weeks of the flights and of the load. The reference case, (1, 10) and (1, 14) chose the settings.
UNSEEN_WEEKS = ((2, 40), (3, 25), (2, 3))
APRON_SEEDS = range(3)  # settings were chosen on seeds from 100
_MANAGER_KW = 120
_FIGURES = (
    *("bill", "energy", "demand", "peak_kw", "wear", "lower_bound", "gap", "duties"),
    *("late_duties", "reserve_breaches", "stranded", "lowest_soc", "availability", "plug_ins"),
)

Figures = dict[str, Any]


def speed() -> Figures:
    solve(airport_day(5, 5), groups=1)  # a worker imports its solvers only once
    figures = {}
    for vehicles in (50, 500):
        problem, began = airport_day(vehicles, 4 * vehicles), time.process_time()
        planned, schedule = plan(problem)
        solved = time.process_time()
        by_rule = greedy(planned)
        figures[f"{vehicles} vehicles"] = {
            "duties": len(problem.duties),
            "cpu_s": round(solved - began, 2),
            "greedy_ms": round(1000 * (time.process_time() - solved)),
            "cost": round(cost_of(planned, schedule).total, 2),
            "greedy_cost": round(cost_of(planned, by_rule).total, 2),
            "on_time": sum(
                assignment.start <= assignment.duty.due for assignment in schedule.assignments
            ),
        }
    return figures


def exactness() -> Figures:
    """An instance in which some duty must be late has no exact answer, and is left out."""
    gaps, greedy_gaps = [], []
    for vehicles, seed in SMALL:
        problem = small_morning(seed, vehicles)
        if (best := exact_cost(problem)) is not None:
            gaps.append(float(cost_of(problem, solve(problem)).total / best - 1))
            greedy_gaps.append(float(cost_of(problem, greedy(problem)).total / best - 1))
    return {
        "instances": len(gaps),
        "left_out": len(SMALL) - len(gaps),
        "worst_gap": round(max(gaps), 4),
        "gaps": [round(gap, 4) for gap in gaps],
        "greedy_median_gap": round(sorted(greedy_gaps)[len(gaps) // 2], 4),
    }


def tied_routes() -> Figures:
    """How far a day's schedule is above the bound, on ten days for each set of chargers."""
    figures = {}
    for slow, fast in ((10, 5), (6, 3)):
        gaps = []
        for problem in (bus_day(seed, slow, fast) for seed in range(10)):
            routed, bound = schedule_routes(problem), cost_bound(problem)
            assert routed and bound
            gaps.append(round(routed.cost / bound - 1, 4))
        figures[f"{slow} slow, {fast} fast"] = {"median_gap": median(gaps), "worst_gap": max(gaps)}
    return figures


def _against_threshold(study: FleetStudy) -> Figures:
    quiet_controller_log()
    runs: Figures = {}
    for policy in ("optimal", "threshold"):
        began = time.process_time()
        figures = study.run(study.inputs, SimulationSettings(policy)).figures()
        runs[policy] = {name: figures[name] for name in _FIGURES}
        runs[policy]["cpu_s"] = round(time.process_time() - began)
    ours, theirs = runs.values()
    return runs | {f"{n}_saving": round(1 - ours[n] / theirs[n], 3) for n in ("bill", "demand")}


def airport(disruptions: Disruptions, first_day: int = 1, days: int = 31) -> Figures:
    if not SHARED.is_dir():
        return {"skipped": "the reference data (../shared) is not beside this checkout"}
    site = load_site(SHARED / "cases/airport/site.toml")
    month = SHARED / "data/flights/ua-ewr-2013-01.csv"
    study = fleet_study(site, site_tariff(site), None, month, None, disruptions)
    start = study.inputs.start + 86400 * (first_day - 1)
    inputs = replace(study.inputs, start=start, end=start + 86400 * days)
    flown = [f for f in study.scenario.flights if start <= (f.scheduled or 0.0) < inputs.end]
    return _against_threshold(FleetStudy(inputs, replace(study.scenario, flights=flown)))


def load_manager() -> Figures:
    """The airport's month under least slack first, with a well-chosen cap as its limit."""
    if not SHARED.is_dir():
        return {"skipped": "the reference data (../shared) is not beside this checkout"}
    quiet_controller_log()
    site = load_site(SHARED / "cases/airport/site.toml")
    site = site.changed(site=site.site.model_copy(update={"import_limit_kw": _MANAGER_KW}))
    month = SHARED / "data/flights/ua-ewr-2013-01.csv"
    study = fleet_study(site, site_tariff(site), None, month, None)
    figures = study.run(study.inputs, SimulationSettings("least-laxity")).figures()
    return {name: figures[name] for name in _FIGURES}


def behind_a_terminal() -> Figures:
    if not SHARED.is_dir():
        return {"skipped": "the reference data (../shared) is not beside this checkout"}
    quiet_controller_log()
    runs = {}
    studies = {f"weeks {weeks}": terminal_week(*weeks) for weeks in UNSEEN_WEEKS}
    for name, study in ({"reference": terminal()} | studies).items():
        result = study.run(study.inputs, SimulationSettings())
        figures = result.figures()
        runs[name] = {figure: figures[figure] for figure in (*_FIGURES, "drawn_down_kwh")}
        runs[name]["building_kw"] = round(float(result.by_quarter(result.base_load_kw).max()))
    return runs


def mixed() -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        site = mixed_site(Path(folder))
        return _against_threshold(study_of(site, 4, flights(24, 4, wide_share=0.15)))


PARTS: dict[str, Callable[[], Figures]] = {
    "speed": speed,
    "exactness": exactness,
    "routes": tied_routes,
    "airport": lambda: airport(Disruptions()),
    "manager": load_manager,
    "storm": lambda: airport(STORM, first_day=15, days=2),
    "ignored": lambda: airport(Disruptions(obedience=0.0)),
    "terminal": behind_a_terminal,
    "apron": lambda: {f"seed {seed}": on_the_apron(seed) for seed in APRON_SEEDS},
    "mixed": mixed,
}


def measure() -> Figures:
    return {name: part() for name, part in PARTS.items()}


if __name__ == "__main__":
    json.dump({name: PARTS[name]() for name in sys.argv[1:] or PARTS}, sys.stdout, indent=2)
