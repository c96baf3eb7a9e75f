"""The airport fleet of the reference cases, on the first week of its real flights."""

from dataclasses import replace
from pathlib import Path

from benchmarks.reference import SHARED
from benchmarks.scenarios.runs import MONTH_DAYS, Row, run, saving_percent, service
from gateway.files.tariff import site_tariff
from gateway.site.reader import load_site
from gateway.studies.fleet.inputs import fleet_study

DAYS = 7


def week(_: Path) -> Row:
    row: Row = {"published": "demand 67%, energy 24% and both 50% cheaper (an estimate)"}
    if not SHARED.is_dir():
        return row | {"skipped": "the reference data (../shared) is not beside this checkout"}
    site = load_site(SHARED / "cases" / "airport" / "site.toml")
    flights = SHARED / "data" / "flights" / "ua-ewr-2013-01.csv"
    month = fleet_study(site, site_tariff(site), None, flights, None)
    end = month.inputs.start + 86400 * DAYS
    flown = [f for f in month.scenario.flights if (f.scheduled or 0.0) < end]
    study = replace(
        month,
        inputs=replace(month.inputs, end=end),
        scenario=replace(month.scenario, flights=flown),
    )
    ours, baseline = run(study, "optimal"), run(study, "threshold")
    cost, before = (each.energy / DAYS + each("demand") / MONTH_DAYS for each in (ours, baseline))
    return row | {
        "cost_a_day": cost,
        "baseline_cost_a_day": before,
        "demand_saving_percent": saving_percent(ours("demand"), baseline("demand")),
        "energy_saving_percent": saving_percent(ours.energy, baseline.energy),
        "saving_percent": saving_percent(cost, before),
        **service([ours], [baseline]),
    }
