"""A day's V2G plan for fleets of several sizes, against the plain LP in HiGHS.

Each fleet is the reference V2G case made larger: generated sessions, and its building and limit in
proportion. Every figure comes from a fresh process.
"""

import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from datetime import datetime
from pathlib import Path
from typing import Any

from benchmarks.live.files import write_tables
from benchmarks.reference import SHARED, generated_sessions
from gateway.cli.study import read_inputs, read_site
from gateway.files.options import FileOptions
from gateway.studies.hindsight import problem_of

SIZES = (50, 200, 500, 2000)
_CASE = SHARED / "cases" / "v2g"


def write_case(folder: Path, vehicles: int) -> None:
    site, _, load = read_site(_CASE / "site.toml", _CASE / "load.csv", FileOptions())
    assert load is not None
    scale = vehicles / len(site.fleet)
    tables = {
        "site": site.site.model_dump(mode="json", exclude_unset=True)
        | {"import_limit_kw": scale * site.site.import_limit_kw},
        "policy": site.policy.model_dump(exclude_unset=True),
    } | {
        key: [
            group.model_dump(exclude_unset=True) | {"ids": [f"{key}{n}" for n in range(vehicles)]}
        ]
        for key, group in (("chargers", site.chargers[0]), ("vehicles", site.vehicles[0]))
    }
    large, _, _ = read_site(write_tables(folder, tables), None, FileOptions())

    def when(moment: float) -> str:
        return datetime.fromtimestamp(moment, site.zone).isoformat()

    with (folder / "load.csv").open("w", newline="") as file:
        rows = zip(map(when, load.starts), scale * load.values, strict=True)
        csv.writer(file).writerows([("time", "kw"), *rows])
    with (folder / "sessions.csv").open("w", newline="") as file:
        file.write("charger,arrival,departure,vehicle,arrival_soc,target_soc\n")
        csv.writer(file).writerows(
            (s.charger, when(s.arrival), when(s.departure), s.vehicle, s.arrival_soc, s.target_soc)
            for s in generated_sessions(large, load.starts[0], load.end, vehicles)
        )


def solve_both(folder: Path) -> dict[str, float]:
    """From the same problem in memory: CPU seconds to build and solve, and the costs."""
    import piqp  # noqa: F401  (so that neither side is timed importing)

    from benchmarks.plain_lp import plain_optimum
    from optimizer.planner import solve

    inputs = read_site(folder / "site.toml", folder / "load.csv", FileOptions())
    problem = problem_of(*read_inputs(*inputs, folder / "sessions.csv", FileOptions()))
    began = time.process_time()
    ours = solve(problem).total
    between = time.process_time()
    plain = plain_optimum(problem)
    ended = time.process_time()
    at_once = solve(problem, solvers=()).total
    return {
        "solve_seconds": round(between - began, 3),
        "highs_seconds": round(ended - between, 2),
        "share_of_saving": round((at_once - ours) / (at_once - plain), 5),
    }


def _run(*arguments: object) -> tuple[Any, float, float]:
    """What a Python process prints, its CPU seconds, and its peak memory in MB."""
    with subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE) as child:
        assert child.stdout is not None
        printed = child.stdout.read()
        usage = os.wait4(child.pid, 0)[2]
    return json.loads(printed), usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def of_size(vehicles: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_case(folder, vehicles)
        both, _, _ = _run("-m", "benchmarks.planning", folder)
        files = ("--sessions", folder / "sessions.csv", "--load", folder / "load.csv")
        command = ("-m", "gateway", "plan", folder / "site.toml", *files, "--out", folder, "--json")
        _, seconds, memory_mb = _run(*command)
    return {
        **both,
        "solve_times_faster": round(both["highs_seconds"] / both["solve_seconds"], 1),
        "command_seconds": round(seconds, 2),
        "command_times_faster": round(both["highs_seconds"] / seconds, 1),
        "command_mb": round(memory_mb),
    }


def measure() -> dict[str, Any]:
    figures = {f"{vehicles} vehicles": of_size(vehicles) for vehicles in SIZES}
    small, large = figures["200 vehicles"], figures["2000 vehicles"]
    figures["2000 over 200"] = {
        f"{part}_times_longer": round(large[f"{part}_seconds"] / small[f"{part}_seconds"], 1)
        for part in ("solve", "command")
    }
    return figures


if __name__ == "__main__":
    json.dump(solve_both(Path(sys.argv[1])) if sys.argv[1:] else measure(), sys.stdout, indent=2)
