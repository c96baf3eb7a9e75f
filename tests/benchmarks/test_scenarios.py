"""The generated instances hold the figures that their papers state."""

import pytest

from benchmarks.fleet_sites import MIDNIGHT
from benchmarks.scenarios import buses, vans


def test_the_routes_are_as_published():
    routes = buses.free_routes()
    assert len(routes) == 80 and sum(route.latest is not None for route in routes) == 40
    for route in routes:
        assert 30 <= route.minutes <= 225 and 28 <= route.energy_kwh * 60 / route.minutes <= 36
        assert (route.earliest or route.start) >= MIDNIGHT + 5 * 3600
        assert route.due + 60 * route.minutes <= MIDNIGHT + 22 * 3600


def test_the_campus_trips_are_as_published():
    trips = buses.campus_trips()
    assert len(trips) == 352
    assert sum(trip.minutes for trip in trips) / 6 == pytest.approx(1431)


def test_vans_are_charged_in_full_for_less_than_at_once(tmp_path):
    row = vans.overnight(tmp_path, vans=6)
    assert row["shortfall_kwh"] < 0.1
    assert 0 < row["saving_percent"] <= row["planned_saving_percent"] + 0.5
