"""Dandl, Fehn, Bogenberger and Busch: shared cars on spot prices, at a twentieth of the size."""

import math
import random
from pathlib import Path

from benchmarks.fleet_sites import names
from benchmarks.scenarios.runs import Row, Run, lossless, one_day, run, service, spot_tariff
from gateway.studies.fleet.scenario import FleetScenario
from gateway.studies.fleet.study import FleetStudy
from optimizer.dispatch.duties import Headcount, headcount_duties
from optimizer.durations import QUARTER_S

SCALE = 20
CARS, CHARGERS = 2000 // SCALE, 200 // SCALE
RIDER_COST = 5.0
_KWH_A_QUARTER = 1.1  # 25 km/h at 0.18 kWh a km; one rider in that time


def _needed(hour: float) -> float:
    """The share of the fleet: a tenth at night, and about 70% in two rush hours."""
    rushes = ((8, 1.5, 0.5), (13, 3, 0.3), (18, 2, 0.55))
    return 0.1 + sum(top * math.exp(-0.5 * ((hour - at) / wide) ** 2) for at, wide, top in rushes)


def shared(folder: Path) -> Row:
    car = {"kind": "car", "capacity_kwh": 42, "pack_cost": 6750, "cycle_life": 1500}
    inputs = one_day(
        folder,
        spot_tariff(),
        5,
        50 * CHARGERS,
        chargers=[lossless("POST", CHARGERS, 50)],
        vehicles=[{"ids": names("CAR", CARS), "chemistry": "nmc", "reserve_soc": 0.1, **car}],
        dispatch={"plug_cost": 0, "delay_minutes": 0},
    )
    chance = random.Random(0)
    counts = {
        at: Headcount(
            round(CARS * _needed(at % 86400 / 3600) * chance.uniform(0.95, 1.05)),
            _KWH_A_QUARTER,
            RIDER_COST,
        )
        for at in inputs.edges(QUARTER_S)[:-1].tolist()
    }
    shifts = list(headcount_duties("car", counts))
    study = FleetStudy(inputs, FleetScenario(inputs.site, duties=shifts))
    ours, baseline = run(study, "optimal"), run(study, "threshold")

    def riders(each: Run) -> float:
        return each("undone_minutes") / 15

    def cost(each: Run) -> float:
        # Energy that is still to be put back will wear the battery too.
        owed = each("drawn_down_kwh") * inputs.site.vehicles[0].wear.base_cost_per_kwh
        return SCALE * (each.energy + each("wear") + owed + RIDER_COST * riders(each))

    return {
        "published": "over 9,000 a day saved against reactive charging",
        "cost_a_day": cost(ours),
        "baseline_cost_a_day": cost(baseline),
        "saving_a_day": cost(baseline) - cost(ours),
        "unserved_riders": SCALE * riders(ours),
        "baseline_unserved_riders": SCALE * riders(baseline),
        "drawn_down_kwh": SCALE * ours("drawn_down_kwh"),
        "baseline_drawn_down_kwh": SCALE * baseline("drawn_down_kwh"),
        **service([ours], [baseline]),
    }
