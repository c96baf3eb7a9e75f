"""The sessions that the plan expects, from those of past days."""

import random

import numpy as np
import pytest

from gateway.state.history import SessionRecord
from tests.gateway.planning.support import HOUR, PlannedDepot
from tests.sites import NOON

DAY = 24 * HOUR
MIDNIGHT = NOON - 12 * HOUR  # of a Wednesday


def stay(came, hours=2, kwh=10):
    left = came + hours * HOUR
    return SessionRecord("A", None, came, left, kwh, ended_full=True, stated_departure=left)


def expected_kwh(folder, stays, now=MIDNIGHT):
    """The need of those that are expected in each of the next 24 hours."""
    depot = PlannedDepot(folder, now, sessions=sorted(stays, key=lambda record: record.departure))
    depot.fault = "hung"
    depot.step(100)
    sessions = depot.planner.forecasts.arrivals.expected(depot.controller.snapshot, now + DAY)
    hours = [int((session.arrival - now) // HOUR) for session in sessions]
    return np.bincount(hours, [session.need_kwh for session in sessions], 24)


@pytest.mark.parametrize("days", [1, 2])
def test_a_lull_that_came_by_chance_is_not_expected_again(tmp_path, days):
    """Ten come in an hour. The mean of the days themselves would be off by 3.2 over root `days`."""
    errors = []
    for seed in range(8):
        chance = random.Random(seed)
        stays = [stay(MIDNIGHT - chance.uniform(0, days * DAY)) for _ in range(240 * days)]
        counts = expected_kwh(tmp_path, stays) / 10
        assert counts.sum() == pytest.approx(240)
        errors.append(counts.std())
    assert np.mean(errors) < 0.6 * (10 / days) ** 0.5


@pytest.mark.parametrize(("days", "vehicles"), [(1, 1), (2, 1), (1, 30), (2, 30)])
def test_a_shift_is_expected_at_its_own_hour(tmp_path, days, vehicles):
    came = [
        MIDNIGHT - day * DAY + hour * HOUR for day in range(1, days + 1) for hour in (6.5, 14.5)
    ]
    kwh = expected_kwh(tmp_path, [stay(moment) for moment in came for _ in range(vehicles)])
    assert kwh[[6, 14]] == pytest.approx(10 * vehicles)


def test_a_day_that_is_a_little_too_large_keeps_most_of_its_sessions(tmp_path):
    """Every other one is large, so a day thinned by half would be far off."""
    came = MIDNIGHT - DAY + np.linspace(0, 20 * HOUR, 210)
    stays = [stay(moment, kwh=(5, 15)[n % 2]) for n, moment in enumerate(came.tolist())]
    assert expected_kwh(tmp_path, stays).sum() == pytest.approx(2100, rel=0.05)


def test_on_the_first_day_a_steady_turnover_goes_on_evenly(tmp_path):
    hours_ago = (6.5, 5.9, 5.8, 3.9, 3.8, 1.9, 1.8)
    stays = [stay(NOON - hours * HOUR, hours=1) for hours in hours_ago]
    assert expected_kwh(tmp_path, stays, NOON) == pytest.approx(10)


def test_not_all_that_a_vehicle_yet_to_come_could_give_is_counted_on(tmp_path):
    came = NOON - DAY
    yesterday = SessionRecord("A", "TUG1", came, came + 4 * HOUR, 10, 0.75, True, came + 4 * HOUR)
    charger = {"ids": ["A"], "current": "dc", "max_kw": 50, "max_discharge_kw": 50}
    tug = {"ids": ["TUG1"], "capacity_kwh": 400, "v2g_min_soc": 0.5}
    depot = PlannedDepot(
        tmp_path, MIDNIGHT, sessions=[yesterday], chargers=[charger], vehicles=[tug]
    )
    depot.step(100)
    (coming,) = depot.planner.forecasts.arrivals.expected(depot.controller.snapshot, NOON + HOUR)
    assert (coming.need_kwh, coming.dischargeable_kwh) == pytest.approx((10, 80))
