"""Invented sites of different size, tariff, habits and charger kind. A seed fixes each of them."""

import json
import random
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from benchmarks.reference import SHARED
from benchmarks.savings.cases import CAMPUS_LOAD
from benchmarks.savings.scoring import Case
from gateway.cli.study import read_site
from gateway.files.options import FileOptions
from gateway.files.sessions import SessionRow
from gateway.studies.inputs import StudyInputs
from optimizer.durations import DAY_S, QUARTER_S

_TARIFFS = (
    "cases/shifts/tariff.json",
    "data/tariffs/pge-e19.json",
    "data/tariffs/fpl-gsld-1.json",
    "cases/jpl/tariff.json",
    "data/tariffs/sce-tou-8-d.json",
    "data/tariffs/coned-sc9-tod.json",
    "data/tariffs/derived-ratchet-rolling.json",
)
# Any twenty seeds in a row hold each pair of these once.
_HABITS = ("shifts", "nights", "loose shifts", "visitors", "random")
_CHARGERS = ("dc", "ac", "mixed", "v2g")
# Each stay of a day: its usual hour, its length in hours, and its need as a share of the battery.
_DAYS = {
    "shifts": ((9.0, 1.75, 0.17), (14.0, 2.0, 0.17), (20.5, 8.5, 0.38)),
    "nights": ((17.0, 12.5, 0.5),),
}
_TARGET_SOC = 0.8


class Depot(NamedTuple):
    """The choices that a seed makes."""

    habits: str
    chargers: str
    tariff: str
    vehicles: int
    capacity_kwh: int
    building_share: float
    """Of the campus load."""
    shortfall_cost: float
    month: int
    statement_error_h: float

    @property
    def has_habits(self) -> bool:
        return self.habits not in ("visitors", "random")


class _Stay(NamedTuple):
    arrival_h: float
    hours: float
    need_share: float


def depot_of(seed: int) -> Depot:
    chance = random.Random(seed)
    vehicles = chance.choice((6, 10, 14, 20, 30))
    return Depot(
        _HABITS[seed % len(_HABITS)],
        _CHARGERS[seed % len(_CHARGERS)],
        _TARIFFS[seed % len(_TARIFFS)],
        vehicles,
        chance.choice((40, 60, 80)),
        chance.choice((0, 0.006, 0.012)) * vehicles,
        chance.choice((0.5, 1.0, 2.0, 5.0)),
        chance.randint(2, 11),
        chance.choice((0.0, 0.5, 1.5)),
    )


def seeded(seed: int) -> Case:
    """Two months, of which the second is scored. The building's earlier load is known."""
    depot = depot_of(seed)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tariff.json").write_text(_without_minimum(SHARED / depot.tariff))
        (path := Path(folder, "site.toml")).write_text(_site_file(depot))
        load_file = CAMPUS_LOAD if depot.building_share else None
        site, tariff, load = read_site(path, load_file, FileOptions())
    first, second = (
        tariff.billing_period(datetime(2018, month, 15, tzinfo=site.zone).timestamp())
        for month in (depot.month, depot.month + 1)
    )
    load = load and replace(load, values=depot.building_share * load.values)
    chance = random.Random(-seed)
    sessions = [
        row
        for number in range(depot.vehicles)
        for row in _sessions(depot, number, first.start, second.end, chance)
    ]
    sessions.sort(key=lambda row: row.arrival)
    return Case(StudyInputs(site, tariff, first.start, second.end, load), sessions, second.start)


def _without_minimum(tariff: Path) -> str:
    """Some are for large customers, whose minimum bill would leave these sites nothing to save."""
    record = json.loads(tariff.read_text())
    return json.dumps({key: value for key, value in record.items() if key != "mincharge"})


def _is_ac(depot: Depot, number: int) -> bool:
    return depot.chargers == "ac" or (depot.chargers == "mixed" and number % 2 == 1)


def _site_file(depot: Depot) -> str:
    numbers = range(depot.vehicles)
    text = (
        f'[site]\nname = "Seeded"\ntimezone = "Etc/GMT+8"\ntariff = "tariff.json"\n'
        f"import_limit_kw = {45 * depot.vehicles}\n"
        f"[policy]\nshortfall_cost_per_kwh = {depot.shortfall_cost}\n"
        f"[[vehicles]]\nids = {[f'V{n}' for n in numbers]}\ncapacity_kwh = {depot.capacity_kwh}\n"
        "wear_cost_per_kwh = 0.02\n"
    )
    if ids := [f"C{n}" for n in numbers if _is_ac(depot, n)]:
        text += f'[[chargers]]\nids = {ids}\ncurrent = "ac"\nmax_kw = 11\n'
    if ids := [f"C{n}" for n in numbers if not _is_ac(depot, n)]:
        text += f'[[chargers]]\nids = {ids}\ncurrent = "dc"\nmax_kw = 30\n'
        text += f"max_discharge_kw = {20 * (depot.chargers == 'v2g')}\n"
    return text


def _sessions(
    depot: Depot, number: int, start: float, end: float, chance: random.Random
) -> Iterator[SessionRow]:
    """Those at one charger. A visitor has no id, and only its energy is in the file."""
    free, most_kw = start, 0.95 * (11 if _is_ac(depot, number) else 30)
    for stay in _stays(depot, start, round((end - start) / DAY_S), chance):
        arrival = start + QUARTER_S * round(4 * stay.arrival_h)
        departure = start + QUARTER_S * round(4 * (stay.arrival_h + stay.hours))
        if not free <= arrival < departure <= end:
            continue
        free = departure
        kwh = min(max(stay.need_share, 0.02), 0.62) * depot.capacity_kwh
        kwh = min(kwh, most_kw * (departure - arrival) / 3600)
        row = SessionRow(0, f"C{number}", arrival, departure, kwh)
        if depot.habits != "visitors":
            soc = _TARGET_SOC - kwh / depot.capacity_kwh
            row = SessionRow(
                0, f"C{number}", arrival, departure, None, f"V{number}", soc, _TARGET_SOC
            )
        error_h = depot.statement_error_h
        if error_h == 0 or chance.random() < 0.8:  # drivers who guess sometimes say nothing
            stated = max(departure + 3600 * chance.gauss(error_h / 3, error_h), arrival + QUARTER_S)
            stated_kwh = kwh * chance.uniform(1, 1 + error_h / 2)
            row = replace(row, stated_departure=stated, stated_kwh=stated_kwh)
        yield row


def _stays(depot: Depot, start: float, days: int, chance: random.Random) -> Iterator[_Stay]:
    if depot.habits == "random":
        hour = chance.uniform(0, 6)
        while hour < 24 * days:
            yield (stay := _Stay(hour, chance.uniform(1, 7), chance.uniform(0.05, 0.45)))
            hour += stay.hours + chance.uniform(2, 10)
        return
    loose = depot.habits == "loose shifts"
    own = [
        _Stay(
            hour + chance.uniform(-1.25, 1.25),
            hours * chance.uniform(0.75, 1.15),
            share * chance.uniform(0.7, 1.3),
        )
        for hour, hours, share in _DAYS.get(depot.habits.removeprefix("loose "), ())
    ]
    for day in range(days):
        weekend = (start // DAY_S + day + 3) % 7 >= 5
        if depot.habits == "visitors" and chance.random() < (0.15 if weekend else 0.9):
            hours = max(0.5, chance.gauss(7, 2.5))
            yield _Stay(24 * day + chance.gauss(8.5, 1.3), hours, chance.gammavariate(2.5, 0.1))
        for stay in own:
            if chance.random() < (0.6 if weekend and depot.habits == "nights" else 0.08):
                continue
            came_h, left_h = (chance.gauss(0, 0.6 if loose else 0.25) for _ in range(2))
            hours = stay.hours - came_h + left_h
            if loose and chance.random() < 0.1:
                hours *= chance.uniform(0.3, 0.8)
            share = stay.need_share * chance.gauss(1, 0.3 if loose else 0.18)
            yield _Stay(24 * day + stay.arrival_h + came_h, hours, share)
