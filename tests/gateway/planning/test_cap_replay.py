"""The peak that past weeks would have been worth without foresight."""

import numpy as np
import pytest

from gateway.files.tariff import site_tariff
from gateway.files.urdb import ANY_TIME
from gateway.planning.cap_replay import CapReplay, PastWeek
from optimizer.planner import PlanSession
from tests.sites import NOON, make_site, write_tariff

HOUR, DAY = 3600, 86400


def week_of(stays):
    """Each stay is (hours, kWh, the hours that were forecast), every day behind 100 kW."""
    starts = NOON + 900.0 * np.arange(8 * 96)
    sessions = [
        PlanSession(came, came + hours * HOUR, 50, 1.0, kwh, kwh, ready_by=came + forecast * HOUR)
        for came in NOON + DAY * np.arange(7)
        for hours, kwh, forecast in stays
    ]
    return PastWeek(starts, np.full(len(starts), 100.0), sessions)


def caps_kw(folder, weeks, shortfall_cost=5.0, told_apart=True, drift=0.0):
    tariff = site_tariff(make_site(folder))
    period = tariff.billing_period(NOON)
    floors_kw = {charge.name: 0 for charge in tariff.demand_charges(period)}
    weeks = [week_of(stays) for stays in weeks]
    return CapReplay(
        tariff, period, weeks, floors_kw, 30, 300, shortfall_cost, told_apart, drift=drift
    ).estimate()


def cap_kw(folder, stays, **more):
    return caps_kw(folder, [stays], **more)[ANY_TIME]


def test_a_good_forecast_lets_the_first_to_leave_go_first(tmp_path):
    assert cap_kw(tmp_path, [(2, 20, 2), (8, 60, 8)]) == pytest.approx(110, abs=0.6)


def test_between_strangers_a_forecast_that_happened_to_be_right_is_not_counted_on(tmp_path):
    stays = [(2, 20, 2), (8, 60, 8)]
    assert cap_kw(tmp_path, stays, told_apart=False) == pytest.approx(120, abs=0.6)


def test_with_a_bad_one_even_shares_need_a_higher_cap(tmp_path):
    assert cap_kw(tmp_path, [(2, 20, 8), (8, 60, 2)]) == pytest.approx(120, abs=0.6)


def test_a_need_that_is_not_worth_its_demand_charge_gets_no_cap(tmp_path):
    """Each kW delivers 60 kWh a month, which are worth 6 over their price, against 15."""
    assert cap_kw(tmp_path, [(2, 20, 2)], shortfall_cost=0.2) <= 100


def test_serving_in_turn_is_not_counted_on_for_a_gain_that_the_weeks_do_not_bear_out(tmp_path):
    """It saves $150 of demand, and loses $440 by the one week of four that it misjudged."""
    foreseen, misjudged = [(2, 20, 2), (8, 60, 8)], [(2, 3, 8), (8, 60, 2)]
    assert caps_kw(tmp_path, [foreseen] * 4)[ANY_TIME] == pytest.approx(110, abs=0.6)
    caps = caps_kw(tmp_path, [foreseen] * 3 + [misjudged])
    assert caps[ANY_TIME] == pytest.approx(120, abs=0.6)


@pytest.mark.parametrize("kwh", range(14, 80, 8))
def test_the_caps_of_charges_that_overlap_rise_together(tmp_path, kwh):
    """Each kW delivers 60 kWh a month, which are worth 24 over their price, against 15 and 5."""
    daytime = [[int(8 <= hour < 20) for hour in range(24)]] * 12
    schedules = {"demandweekdayschedule": daytime, "demandweekendschedule": daytime}
    write_tariff(tmp_path, demandratestructure=[[{"rate": 0}], [{"rate": 5}]], **schedules)
    caps = caps_kw(tmp_path, [[(2, kwh, 2)]], shortfall_cost=0.5)
    assert list(caps.values()) == pytest.approx([100 + kwh / 2] * 2, abs=0.6)


@pytest.mark.parametrize(("shortfall_cost", "kw"), [(5.0, 117), (0.5, 103)])
def test_the_cap_allows_for_a_heavier_building_where_shortfalls_cost_more_than_demand(
    tmp_path, shortfall_cost, kw
):
    """The stay needs 10 kW above 93 or 107. At the low cost, its last 4 kW are not worth it."""
    found_kw = cap_kw(tmp_path, [(2, 20, 2)], shortfall_cost=shortfall_cost, drift=0.07)
    assert found_kw == pytest.approx(kw, abs=0.6)
