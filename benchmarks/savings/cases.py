"""The reference cases, and a plant that starts and stops."""

import random
from dataclasses import replace
from datetime import datetime

import numpy as np

from benchmarks.reference import SHARED, generated_sessions
from benchmarks.savings.scoring import Case
from gateway.cli.study import read_inputs, read_site
from gateway.files.options import FileOptions
from gateway.files.series import Series
from gateway.studies.inputs import StudyInputs
from optimizer.durations import QUARTER_S

CAMPUS_LOAD = SHARED / "data" / "bills" / "load-2018.csv"
_CASES, _FILES = SHARED / "cases", FileOptions()


def _second_month(name: str, *, by_profit: bool) -> Case:
    folder = _CASES / name
    load_file = folder / "load.csv"
    read = read_site(folder / "site.toml", load_file if load_file.exists() else None, _FILES)
    inputs, sessions = read_inputs(*read, folder / "sessions.csv", _FILES)
    return Case(inputs, sessions, inputs.tariff.billing_period(inputs.start).end, by_profit)


def shifts() -> Case:
    """24 known vehicles with habits, on DC, behind a measured building."""
    return _second_month("shifts", by_profit=False)


def garage() -> Case:
    """Real, anonymous sessions at 52 AC chargers, in September and October."""
    return _second_month("jpl", by_profit=True)


def garage_in_november() -> Case:
    """The same garage from 1 October, with what its drivers stated. Times are rounded down."""
    site, tariff, _ = read_site(_CASES / "jpl" / "site.toml", None, _FILES)
    path = SHARED / "data" / "sessions" / "acn-jpl-2019-09-to-11.csv"
    _, rows = read_inputs(site, tariff, None, path, _FILES)
    start, scored, end = (datetime(2019, m, 1, tzinfo=site.zone).timestamp() for m in (10, 11, 12))
    rounded = (
        replace(row, arrival=_floor(row.arrival), departure=_floor(row.departure)) for row in rows
    )
    sessions = [row for row in rounded if start <= row.arrival < row.departure <= end]
    return Case(StudyInputs(site, tariff, start, end, None), sessions, scored, by_profit=True)


def _floor(moment: float) -> float:
    return moment // QUARTER_S * QUARTER_S


def v2g(month: int, *, plant: bool = False, months: int = 1) -> Case:
    """50 bidirectional chargers behind a measured building. The last month is the one named."""
    site, tariff, load = read_site(_CASES / "v2g" / "site.toml", CAMPUS_LOAD, _FILES)
    assert load is not None
    first, last = (
        tariff.billing_period(datetime(2018, number, 15, tzinfo=site.zone).timestamp())
        for number in (month + 1 - months, month)
    )
    if plant:
        load = with_plant(load, month)
    sessions = generated_sessions(site, first.start, last.end, month)
    return Case(StudyInputs(site, tariff, first.start, last.end, load), sessions, last.start)


def with_plant(load: Series, seed: int) -> Series:
    """Adds 150 to 300 kW for 15 to 90 minutes at a time, with pauses of 30 minutes to 6 hours."""
    chance, plant_kw, quarter = random.Random(seed), np.zeros(len(load.values)), 0
    while quarter < len(plant_kw):
        quarter += chance.randint(2, 24)
        running = chance.randint(1, 6)
        plant_kw[quarter : quarter + running] = chance.uniform(150, 300)
        quarter += running
    return replace(load, values=load.values + plant_kw)
