"""V2G under a flight schedule: a week of real flights behind a week of a measured building."""

from dataclasses import replace
from datetime import datetime

from benchmarks.reference import SHARED
from benchmarks.savings.cases import CAMPUS_LOAD
from gateway.cli.study import read_site
from gateway.files.options import FileOptions
from gateway.files.series import Series
from gateway.studies.fleet.inputs import fleet_study
from gateway.studies.fleet.study import FleetStudy
from optimizer.durations import DAY_S

_CASE, _WEEK_S = SHARED / "cases" / "terminal", 7 * DAY_S


def terminal() -> FleetStudy:
    """The reference case, as `simulate` runs it."""
    read = read_site(_CASE / "site.toml", _CASE / "load.csv", FileOptions())
    return fleet_study(*read, _CASE / "flights.csv", None)


def terminal_week(flights_week: int, load_week: int) -> FleetStudy:
    """That week of January's flights, from 0, behind that week of the year's load.

    Both begin on a Tuesday. The four weeks of load before it are known.
    """
    site, tariff, load = read_site(_CASE / "site.toml", CAMPUS_LOAD, FileOptions())
    assert load is not None
    month = fleet_study(site, tariff, None, SHARED / "data/flights/ua-ewr-2013-01.csv", None)
    start = month.inputs.start + flights_week * _WEEK_S
    tuesday = datetime.fromisoformat("2018-01-02T00:00-08:00").timestamp() + load_week * _WEEK_S
    kept = (tuesday - 4 * _WEEK_S <= load.starts) & (load.starts < tuesday + _WEEK_S)
    moved = Series(load.starts[kept] + start - tuesday, load.step_s, load.values[kept], site.zone)
    flown = [
        flight
        for flight in month.scenario.flights
        if start <= (flight.scheduled or 0.0) < start + _WEEK_S
    ]
    inputs = replace(month.inputs, start=start, end=start + _WEEK_S, load=moved)
    return FleetStudy(inputs, replace(month.scenario, flights=flown))
