"""Rath, Medina and Wilkins: vans that charge overnight, for the least energy cost and wear."""

import random
import time
from pathlib import Path

from benchmarks.fleet_sites import MIDNIGHT, names
from benchmarks.scenarios.runs import Row, lossless, one_day, run, saving_percent, spot_tariff
from gateway.files.sessions import SessionRow
from gateway.studies.comparison import SessionStudy
from gateway.studies.hindsight import plan_in_hindsight


def overnight(folder: Path, vans: int = 200) -> Row:
    van = {"capacity_kwh": 20.16, "pack_cost": 1700, "chemistry": "nmc", "taper_soc": 1.0}
    inputs = one_day(
        folder,
        spot_tariff(),
        12,
        5 * vans,
        chargers=[lossless("POST", vans, 11, min_kw=0.5)],
        vehicles=[{"ids": names("VAN", vans), "reserve_soc": 0.1, "max_soc": 1.0, **van}],
    )
    chance, sessions = random.Random(0), []
    for post, name in zip(inputs.site.connectors, inputs.site.fleet, strict=True):
        came, left = (MIDNIGHT + 900 * chance.randint(4 * h, 4 * (h + 3)) for h in (17, 29))
        socs = chance.uniform(0.13, 0.23), chance.uniform(0.84, 0.94)
        sessions.append(SessionRow(0, post, came, left, None, name, *socs))
    study = SessionStudy(inputs, sessions)
    ours, baseline = run(study, "optimal"), run(study, "least-laxity")
    began = time.process_time()
    planned = plan_in_hindsight(inputs, sessions)
    plan_s = time.process_time() - began
    return {
        "published": "13% cheaper than charging at once; 200 vans in under 160 s",
        "cost_a_day": ours.result.cost,
        "baseline_cost_a_day": baseline.result.cost,
        "saving_percent": saving_percent(ours.result.cost, baseline.result.cost),
        "energy_saving_percent": saving_percent(ours("energy"), baseline("energy")),
        "wear_saving_percent": saving_percent(ours("wear"), baseline("wear")),
        "planned_saving_percent": saving_percent(planned.cost, baseline.result.cost),
        "shortfall_kwh": ours("shortfall_kwh"),
        "plan_cpu_s": plan_s,
        "cpu_s": ours.cpu_s,
    }
