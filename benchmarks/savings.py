"""How close the live controller comes to hindsight. It needs the reference cases."""

import json
import sys
import time
from dataclasses import replace
from datetime import datetime
from typing import Any

from benchmarks.reference import SHARED, generated_sessions
from gateway.cli.study import read_inputs, read_site
from gateway.files.options import FileOptions
from gateway.studies.hindsight import plan_in_hindsight
from gateway.studies.inputs import StudyInputs
from gateway.studies.result import StudyResult
from gateway.studies.simulation import SimulationSettings, simulate_sessions

MONTHS = (6, 10, 12)


def garage() -> dict[str, Any]:
    """Real sessions at 52 one-way chargers. Each kWh delivered earns its shortfall cost."""
    folder, files = SHARED / "cases" / "jpl", FileOptions()
    site, tariff, _ = read_site(folder / "site.toml", None, files)
    inputs, sessions = read_inputs(site, tariff, None, folder / "sessions.csv", files)

    def profit(result: StudyResult) -> float:
        return site.policy.shortfall_cost_per_kwh * result.charged_kwh - result.bill

    best = plan_in_hindsight(inputs, sessions)
    began = time.process_time()
    live = simulate_sessions(inputs, sessions, SimulationSettings())
    return {
        "cpu_seconds": round(time.process_time() - began, 1),
        "hindsight_profit": round(profit(best)),
        "profit": round(profit(live)),
        "share": round(profit(live) / profit(best), 4),
        "peaks_kw": [round(month.peak_kw, 1) for month in live.months],
    }


def v2g_month(month: int) -> dict[str, Any]:
    """50 bidirectional chargers behind a measured building. No earlier stay is known."""
    load_file = SHARED / "data" / "bills" / "load-2018.csv"
    site, tariff, load = read_site(SHARED / "cases" / "v2g" / "site.toml", load_file, FileOptions())
    assert load is not None
    _, start, end = tariff.billing_period(datetime(2018, month, 15, tzinfo=site.zone).timestamp())
    inputs, sessions = (
        StudyInputs(site, tariff, start, end, load),
        generated_sessions(site, start, end, month),
    )
    within = load.starts >= start
    blind = replace(
        inputs, load=replace(load, starts=load.starts[within], values=load.values[within])
    )

    def cost(result: StudyResult) -> float:
        return result.cost + site.policy.shortfall_cost_per_kwh * result.shortfall_kwh

    at_once = cost(simulate_sessions(inputs, sessions, SimulationSettings("uncontrolled")))
    best, best_one_way = (
        cost(plan_in_hindsight(which, sessions)) for which in (inputs, inputs.without_v2g())
    )
    live, live_blind, live_one_way = (
        cost(simulate_sessions(which, sessions, SimulationSettings()))
        for which in (inputs, blind, inputs.without_v2g())
    )
    return {
        "charging_at_once": round(at_once),
        "saving_in_hindsight": round(at_once - best),
        "share_kept": round((at_once - live) / (at_once - best), 3),
        "share_kept_with_no_earlier_load": round((at_once - live_blind) / (at_once - best), 3),
        "v2g_adds_in_hindsight": round(best_one_way - best),
        "v2g_adds": round(live_one_way - live),
    }


def measure() -> dict[str, Any]:
    return {"garage": garage(), **{f"v2g, month {month}": v2g_month(month) for month in MONTHS}}


if __name__ == "__main__":
    json.dump(measure(), sys.stdout, indent=2)
