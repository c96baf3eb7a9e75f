"""The rolling plan uses the demand that the month will bill anyway, and no more."""

from datetime import UTC, datetime

import pytest

from gateway.files.urdb import ANY_TIME
from gateway.state.history import SessionRecord
from tests.gateway.planning.support import FEBRUARY, HOUR, SITE, PlannedDepot
from tests.sites import NOON, write_tariff

RATCHET = {"lookbackpercent": 0.8, "lookbackrange": 11}


def cheap_at(folder, hour, **fields):
    hours = [[int(each != hour) for each in range(24)]] * 12
    schedules = {"energyweekdayschedule": hours, "energyweekendschedule": hours}
    rates = [[{"rate": 0.05}], [{"rate": 0.15}]]
    write_tariff(folder, energyratestructure=rates, **schedules, **fields)


def in_the_first_hour_kwh(depot):
    """Of 40 kWh that are needed within eight hours, which a level 5 kW would give."""
    depot.arrive("A", 40, 8)
    depot.run(1)
    return depot.power_stages["A"].imported_kwh


def test_with_nothing_billed_a_cheap_hour_is_worth_no_peak(tmp_path):
    cheap_at(tmp_path, 12)
    assert in_the_first_hour_kwh(PlannedDepot(tmp_path)) < 8


def test_demand_under_the_ratchets_floor_is_free(tmp_path):
    cheap_at(tmp_path, 12, **RATCHET)
    depot = PlannedDepot(tmp_path, peaks={"2026-12": {ANY_TIME: 162.5}})
    depot.arrive("A", 40, 8)
    assert depot.step(100)["A"] == pytest.approx(0.8 * 162.5 - 100, abs=1.5)
    assert depot.controller.policy_output.peak_targets_kw[ANY_TIME] == pytest.approx(130, abs=0.1)


def test_next_months_floor_is_planned_on_before_that_month_begins(tmp_path):
    cheap_at(tmp_path, 0, **RATCHET)
    depot = PlannedDepot(tmp_path, FEBRUARY - HOUR, {"2027-01": {ANY_TIME: 200}})
    depot.arrive("A", 40, 8)
    assert depot.step(100)["A"] < 1
    assert depot.planner.fleet_kw(FEBRUARY, FEBRUARY + HOUR) == pytest.approx(40, abs=1)


def test_demand_under_the_months_likely_peak_is_free(tmp_path):
    """The building took 130 kW on each past Saturday, which lies beyond Wednesday's horizon."""
    cheap_at(tmp_path, 12)
    saturday = NOON + 3 * 24 * HOUR
    starts = range(int(NOON) - 15 * 24 * HOUR, int(NOON), 900)
    base_load_kw = {s: 130 if (s - saturday) % (7 * 24 * HOUR) < HOUR else 100 for s in starts}
    depot = PlannedDepot(tmp_path, base_load_kw=base_load_kw)
    assert in_the_first_hour_kwh(depot) == pytest.approx(30, abs=1.5)


@pytest.mark.parametrize(("quiet_days", "free_kw"), [(0, 140), (2, 140), (3, 100)])
def test_a_building_that_has_gone_quiet_frees_no_demand_by_its_past(tmp_path, quiet_days, free_kw):
    """It took 140 kW for an hour of each working day, until the season ended."""
    cheap_at(tmp_path, 12)
    today = FEBRUARY + 4 * 24 * HOUR  # a Friday
    starts = range(int(today) - 28 * 24 * HOUR, int(today), 900)

    def kw(start):
        moment = datetime.fromtimestamp(start, UTC)
        busy = moment.weekday() < 5 and start < today - quiet_days * 24 * HOUR
        return 140 if busy and moment.hour == 15 else 100

    stays = [SessionRecord("A", "TUG1", s, s + 4 * HOUR, 0.5, 0.3) for s in starts[::96]]
    depot = PlannedDepot(tmp_path, today, base_load_kw={s: kw(s) for s in starts}, sessions=stays)
    depot.step(100)
    (price, *_) = depot.planner.forecasts.peaks.demand_prices(depot.controller.snapshot).values()
    assert price.floor_kw == pytest.approx(free_kw, abs=1.5)


def test_demand_is_priced_in_the_tier_that_the_month_is_heading_for(tmp_path):
    """The building alone passes the dear tier, so more demand costs next to nothing."""
    cheap_at(tmp_path, 12, flatdemandstructure=[[{"rate": 15, "max": 60}, {"rate": 0.001}]])
    depot = PlannedDepot(tmp_path)
    depot.arrive("A", 40, 8)
    assert depot.step(100)["A"] > 35


def test_a_first_weeks_guess_at_the_needs_sets_no_peak_for_a_ratchet_to_carry(tmp_path):
    """Yesterday's vehicles left after an hour, still charging, so their needs are unknown."""

    def target_kw(**ratchet):
        cheap_at(tmp_path, 12, **ratchet)
        depot = PlannedDepot(tmp_path)
        yesterday = NOON - 23 * HOUR
        for name in ("A", "B"):
            stay = SessionRecord(name, None, yesterday, yesterday + HOUR, 3.0, ended_full=False)
            depot.state.history.sessions.append(stay)
        depot.arrive("A", 8, 8)
        depot.step(100)
        return depot.controller.policy_output.peak_targets_kw[ANY_TIME]

    assert target_kw(**RATCHET) < 105 < target_kw()


@pytest.mark.parametrize(("evening_rate", "times"), [(5, 2), (0, 1)])
def test_where_peaks_can_be_traded_a_rise_far_past_every_week_costs_more(
    tmp_path, evening_rate, times
):
    evening = [[int(16 <= hour < 21) for hour in range(24)]] * 12
    schedules = {"demandweekdayschedule": evening, "demandweekendschedule": evening}
    rates = [[{"rate": 0}], [{"rate": evening_rate}]]
    write_tariff(tmp_path, demandratestructure=rates, **schedules)
    starts = range(int(FEBRUARY) - 14 * 24 * HOUR, int(FEBRUARY), 900)
    stays = [SessionRecord("A", "TUG1", s, s + 4 * HOUR, 0.5, 0.3) for s in starts[::96]]
    steady_kw = dict.fromkeys(starts, 100)
    depot = PlannedDepot(tmp_path, FEBRUARY, base_load_kw=steady_kw, sessions=stays)
    depot.step(100)
    peaks, snapshot = depot.planner.forecasts.peaks, depot.controller.snapshot
    prices = peaks.demand_prices(snapshot, 20, peaks.recurrence(snapshot))

    def share_at(kw):
        return next(
            (share for top_kw, share in prices["2027-02", ANY_TIME].odds if kw <= top_kw), 1
        )

    assert (share_at(115), share_at(125)) == (1, times)


def test_plan_after_plan_at_the_billed_peak_does_not_inch_it_up(tmp_path):
    cheap_at(tmp_path, 12)
    depot = PlannedDepot(tmp_path, peaks={"2027-01": {ANY_TIME: 120}})
    depot.arrive("A", 100, 8)
    depot.run(3)
    assert depot.peak_kw() == pytest.approx(120, abs=5e-4)


def test_a_remainder_below_the_chargers_minimum_is_not_charged_past_the_target(tmp_path):
    """The plan spreads the last 0.2 kWh over its step, and the charger runs at 12 kW or not."""
    chargers = [SITE["chargers"][0] | {"min_kw": 12}]
    depot = PlannedDepot(tmp_path, peaks={"2027-01": {ANY_TIME: 200}}, chargers=chargers)
    depot.arrive("A", 0.2, 8)
    depot.run(1)
    assert depot.power_stages["A"].imported_kwh == pytest.approx(0.2, abs=0.05)
