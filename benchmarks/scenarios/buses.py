"""Four bus depots: three by Whitaker and others, and one by Tucker, Cezar and Alizadeh."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import numpy as np

from benchmarks.fleet_sites import MIDNIGHT, bus_routes, names
from benchmarks.scenarios.runs import Row, lossless, one_day, run, saving_percent, service
from gateway.files.series import Series
from gateway.studies.fleet.scenario import FleetScenario
from gateway.studies.fleet.study import FleetStudy
from gateway.studies.inputs import StudyInputs
from gateway.studies.size.design import Prices
from gateway.studies.size.evaluator import DesignEvaluator
from gateway.studies.size.events import EventIncome
from gateway.studies.size.questions import answers
from gateway.studies.size.samples import samples_of
from optimizer.dispatch.duties import Duty
from simulators.fleet.model import Habit

SCHEDULE_8 = """
[[energy]]
hours = "06:00-09:00, 18:00-22:00"
rate = 0.051577
[[energy]]
rate = 0.026216
[[demand]]
rate = 4.81
window = "moving"
[[demand]]
name = "on peak"
hours = "06:00-09:00, 18:00-22:00"
rate = 13.92
window = "moving"
"""
E_20 = """
[[energy]]
hours = "12:00-18:00"
rate = 0.16127
[[energy]]
hours = "08:30-12:00, 18:00-21:30"
rate = 0.11356
[[energy]]
rate = 0.08422
"""
NOISY_SEEDS = range(400, 600)  # lower seeds, and those from 1,000, chose the method
MOVE_COST_PER_MINUTE = 0.06
_BUS = {"kind": "bus", "reserve_soc": 0.2, "max_soc": 0.95, "taper_soc": 1.0}
_BUS_KWH_PER_MILE = 2.6  # the most that the paper's own optimum leaves room for


def _utah(folder: Path, buses: int, error: float, overrun_minutes: float = 0) -> StudyInputs:
    bus = {"ids": names("BUS", buses), "capacity_kwh": 388, "wear_cost_per_kwh": 0, **_BUS}
    return one_day(
        folder,
        SCHEDULE_8,
        5,
        5000,
        chargers=[lossless("SLOW", 10, 50), lossless("FAST", 5, 300)],
        vehicles=[bus],
        dispatch={
            "drive_minutes": 0,
            "plug_cost": 0,
            "delay_minutes": 0,
            "consumption_error": error,
            "overrun_minutes": overrun_minutes,
            "move_cost_per_minute": MOVE_COST_PER_MINUTE,
        },
    )


def noisy_day(folder: Path, seed: int) -> FleetStudy:
    inputs = _utah(folder, 30, error=1.2 / 32, overrun_minutes=2)
    scenario = FleetScenario(inputs.site, duties=bus_routes(30, 1, seed), start_soc=0.7)
    return FleetStudy(inputs, scenario, Habit(plug_below_soc=0.7, leave_at_soc=1.0))


def noisy(folder: Path) -> Row:
    ours, baseline = (
        [run(noisy_day(folder, seed), policy, seed) for seed in NOISY_SEEDS]
        for policy in ("optimal", "threshold")
    )
    cost, before = (fmean(each.a_day for each in runs) for runs in (ours, baseline))
    return {
        "published": "52% cheaper than the baseline; under 1% of runs broke the minimum charge",
        "cost_a_day": cost,
        "baseline_cost_a_day": before,
        "saving_percent": saving_percent(cost, before),
        "runs": len(NOISY_SEEDS),
        "runs_with_a_breach": sum(each("reserve_breaches") > 0 for each in ours),
        "baseline_runs_with_a_breach": sum(each("reserve_breaches") > 0 for each in baseline),
        "over_lower_bound_percent": 100 * fmean(each("gap") for each in ours),
        **service(ours, baseline),
    }


def free_routes(seed: int = 0) -> list[Duty]:
    """Any bus may take any. Every other one may move by up to an hour, within the day's hours."""
    chance, routes = random.Random(seed), []
    opens, closes = MIDNIGHT + 5 * 3600, MIDNIGHT + 22 * 3600
    for number in range(80):
        minutes = 5 * chance.randint(6, 45)
        last = closes - 60 * minutes
        start = opens + 300 * chance.randint(0, int(last - opens) // 300)
        kwh = chance.uniform(28, 36) * minutes / 60
        route = Duty(f"route-{number}", start, minutes, kwh, kind="bus")
        if number % 2:
            route = replace(
                route, earliest=max(opens, start - 3600), latest=min(last, start + 3600)
            )
        routes.append(route)
    return sorted(routes, key=lambda route: route.start)


def routed(folder: Path) -> Row:
    inputs, routes = _utah(folder, 32, error=0), free_routes()
    scenario = FleetScenario(inputs.site, duties=routes, start_soc=0.9)
    study = FleetStudy(inputs, scenario, Habit(plug_below_soc=0.85, leave_at_soc=0.9, raids=True))
    ours, baseline = run(study, "optimal"), run(study, "threshold")
    kwh = sum(route.energy_kwh or 0.0 for route in routes)
    return {
        "published": "118 a day, in 121 s of Gurobi",
        "cost_a_day": ours.a_day + MOVE_COST_PER_MINUTE * ours("moved_minutes"),
        "baseline_cost_a_day": baseline.a_day,
        "kwh": kwh,
        # All of it off peak, spread evenly over those 17 hours.
        "least_possible_a_day": kwh * (0.026216 + 4.81 / 17 / 30),
        **service([ours], [baseline]),
    }


def fewest_chargers(folder: Path) -> Row:
    inputs = _utah(folder, 30, error=0)
    study = FleetStudy(inputs, FleetScenario(inputs.site, duties=bus_routes(30, 1), start_soc=0.7))
    began = time.process_time()
    with ThreadPoolExecutor(1) as pool:  # in this process, so that its CPU time is counted
        # `size` cuts days at midnight, and this one runs from 05:00 like the others.
        (sample,) = samples_of(study, days=1, months=1, seeds=1)
        evaluator = DesignEvaluator(study, [replace(sample, study=study)], pool, Prices(), 0)
        design = answers(evaluator, ["chargers"], EventIncome(evaluator))["chargers"].design
        total, theirs = evaluator.total(design), evaluator.total(design.with_chargers((6, 2)))
    return {
        "published": "6 slow and 2 fast, after about 6 hours",
        "slow": design.chargers[0],
        "fast": design.chargers[1],
        "cost_a_day": total.running_cost / 365,
        "late_duties": round(total.missed),
        "reserve_breaches": round(total.reserve_breaches),
        "drawn_down_kwh": total.drawn_down_kwh,
        "late_duties_on_6_and_2": round(theirs.missed),
        "reserve_breaches_on_6_and_2": round(theirs.reserve_breaches),
        "drawn_down_kwh_on_6_and_2": theirs.drawn_down_kwh,
        "designs_tried": len(evaluator.tried),
        "cpu_s": time.process_time() - began,
    }


def campus_trips(seed: int = 0) -> list[Duty]:
    """352 trips that add up to 1,431 miles at 10 mph, with a rush in the morning and evening."""
    chance = random.Random(seed)
    lengths = [chance.uniform(0.5, 1.5) for _ in range(352)]
    trips = []
    for number, length in enumerate(lengths):
        miles = 1431 * length / sum(lengths)
        hour = chance.choice([chance.uniform(6, 21), chance.uniform(7, 10), chance.uniform(15, 19)])
        start = MIDNIGHT + 300 * round(12 * hour)
        trips.append(
            Duty(f"trip-{number}", start, 6 * miles, _BUS_KWH_PER_MILE * miles, kind="bus")
        )
    return sorted(trips, key=lambda trip: trip.start)


def campus(folder: Path) -> Row:
    def study(solar: Series | None) -> FleetStudy:
        inputs = one_day(
            folder,
            E_20,
            5,
            3000,
            solar,
            chargers=[lossless("PORT", 46, 40)],
            vehicles=[
                {"ids": names("BUS", 38), "capacity_kwh": 300, "wear_cost_per_kwh": 0, **_BUS}
            ],
            dispatch={"drive_minutes": 0, "plug_cost": 0, "consumption_error": 0},
        )
        scenario = FleetScenario(inputs.site, duties=campus_trips(), start_soc=0.8)
        return FleetStudy(inputs, scenario, Habit(0.79, 0.8, raids=True))

    # A week of clear days comes first, for the forecast to learn from.
    starts = MIDNIGHT + 900.0 * np.arange(-7 * 96, 2 * 96)
    sun_kw = 850 * np.sin((starts % 86400 / 3600 - 6.5) * np.pi / 12).clip(0)
    ours, baseline = run(study(None), "optimal"), run(study(None), "threshold")
    sunny = run(study(Series(starts, 900, -sun_kw)), "optimal")
    return {
        "published": "715 a day as run, 315 optimised, 91 with 1 MW of solar",
        "cost_a_day": ours.a_day,
        "baseline_cost_a_day": baseline.a_day,
        # Sunshine that is left in the batteries earns no credit.
        "cost_a_day_with_solar": max(sunny.a_day, sunny("energy")),
        "least_possible_a_day": 1431 * _BUS_KWH_PER_MILE * 0.08422,
        **service([ours, sunny], [baseline]),
    }
