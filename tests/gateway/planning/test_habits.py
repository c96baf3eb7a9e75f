"""The live controller with chargers that tell no departure, need or state of charge."""

import pytest

from gateway.files.urdb import ANY_TIME
from gateway.state.history import SessionRecord
from gateway.state.overrides import OverrideKind
from gateway.state.session import ChargingNeeds
from gateway.state.vehicles import DepartureTarget
from optimizer.forecast.stays import Source
from simulators.physics import Battery
from tests.gateway.planning.support import HOUR, PlannedDepot
from tests.sites import NOON

DAY = 24 * HOUR
AC = {"ids": ["A", "B"], "current": "ac", "max_kw": 11, "efficiency": 1.0}


def depot_with(folder, stays=(), chargers=AC, **more):
    steady_kw = dict.fromkeys(range(int(NOON - 7 * DAY), int(NOON), 900), 100.0)
    return PlannedDepot(folder, base_load_kw=steady_kw, chargers=[chargers], sessions=stays, **more)


def daily(vehicle, hours, kwh, days=10, ended_full=True):
    arrivals = (NOON - n * DAY for n in range(days, 0, -1))
    return [
        SessionRecord("A", vehicle, t, t + hours * HOUR, kwh, None, ended_full) for t in arrivals
    ]


def plug(depot, kwh, tag="TUG1", name="A", needs=None):
    battery = Battery(kwh, 0.0, taper_soc=1.0)
    depot.plug(name, battery, tag, needs, reports_soc=False)
    return battery


def seen(depot):
    depot.step(100)
    return depot.controller.snapshot.sessions[0]


def test_each_source_of_a_departure_gives_way_to_a_better_one(tmp_path):
    def leaves():
        session = seen(depot)
        return session.departure_source, round((session.departure - NOON) / HOUR)

    depot = depot_with(tmp_path)
    plug(depot, 30)
    assert leaves() == (Source.SITE_FILE, 4)
    depot = depot_with(tmp_path, daily("TUG2", 6, 30) + daily("TUG3", 6, 30) + daily("TUG1", 9, 30))
    plug(depot, 30, tag=None)
    assert leaves() == (Source.SITE_HABITS, 6)
    depot.state.chargers.session_started("A", "1", "TUG1")
    assert leaves() == (Source.OWN_HABITS, 9)
    depot.state.chargers.needs_reported("A", ChargingNeeds(departure=NOON + 8 * HOUR))
    assert leaves() == (Source.VEHICLE, 8)
    depot.state.vehicles.departure_targets["TUG1"] = DepartureTarget(NOON + 7 * HOUR)
    assert leaves() == (Source.SCHEDULE, 7)
    given = {"by": "lead", "seconds": DAY, "target": "TUG1", "value": NOON + 10 * HOUR}
    depot.state.overrides.give(OverrideKind.DEPARTURE, **given)
    assert leaves() == (Source.OPERATOR, 10)


def test_a_tag_that_the_site_file_does_not_list_has_habits_of_its_own(tmp_path):
    depot = depot_with(tmp_path, step_s=900)
    for _ in range(4):
        plug(depot, 5, "04A1")
        depot.run(2)
        depot.unplug("A")
        depot.clock.advance(22 * HOUR)
    plug(depot, 5, "04a1")
    assert seen(depot).departure_source is Source.OWN_HABITS


def test_habits_spread_a_charge_over_the_usual_stay(tmp_path):
    depot = depot_with(tmp_path, daily("TUG1", 10, 30, days=20), step_s=300)
    battery = plug(depot, 30)
    depot.run(10)
    assert battery.soc == pytest.approx(1) and depot.peak_kw() < 100 + 4.5


@pytest.mark.parametrize("ended_full", [False, None], ids=["left hungry", "stored by schema 6"])
def test_a_history_of_starved_stays_starves_nobody(tmp_path, ended_full):
    depot = depot_with(tmp_path, daily("TUG1", 10, 1, 20, ended_full), step_s=300)
    battery = plug(depot, 30)
    depot.run(10)
    assert battery.soc == pytest.approx(1)


@pytest.mark.parametrize("minutes", [1, 30])
def test_test_plug_ins_do_not_make_the_next_days_empty_vehicle_ready(tmp_path, minutes):
    depot = depot_with(tmp_path)
    for _ in range(12):
        plug(depot, 0.02)
        depot.run(minutes / 60)
        depot.unplug("A")
    depot.clock.advance(NOON + DAY - depot.clock.now())
    battery = plug(depot, 20)
    for _ in range(60):
        assert seen(depot).need_kwh is None
    assert battery.energy_kwh > 5


def test_a_full_vehicle_holds_no_power_and_one_that_only_paused_gets_it_back(tmp_path):
    depot = depot_with(tmp_path)
    battery = plug(depot, 20)
    battery.stops_at_soc = 0.05
    depot.run(0.5)
    offered = [bool(seen(depot).setpoint_kw) for _ in range(180)]
    assert depot.controller.snapshot.sessions[0].need_kwh == 0
    assert 0 < sum(offered) < 0.15 * len(offered)
    battery.stops_at_soc = 1.0
    depot.run(4)
    assert battery.soc == pytest.approx(1)


@pytest.mark.parametrize(("kwh", "ended_full"), [(3, True), (300, False)])
def test_the_history_says_whether_a_stay_ended_full(tmp_path, kwh, ended_full):
    depot = depot_with(tmp_path)
    battery = plug(depot, kwh)
    depot.run(2)
    depot.unplug("A")
    (record,) = depot.state.history.sessions
    assert record.ended_full is ended_full
    assert record.need_kwh == pytest.approx(battery.energy_kwh, abs=0.2)


def test_energy_from_before_a_restart_counts_in_what_is_learned(tmp_path):
    depot = depot_with(tmp_path)
    plug(depot, 3)
    depot.state.chargers.last_metered("A", 11, 25)
    depot.run(2)
    depot.unplug("A")
    assert depot.state.history.sessions[0].need_kwh == pytest.approx(28, abs=0.2)


def test_a_target_under_the_chargers_minimum_is_met_in_a_part_of_each_window(tmp_path):
    depot = depot_with(tmp_path, daily("TUG1", 10, 12, days=20), AC | {"min_kw": 4.14})
    battery = plug(depot, 12)
    depot.run(10)
    assert battery.soc > 0.9 and depot.peak_kw() < 102


def test_a_passing_spike_does_not_raise_the_peak_target(tmp_path):
    """70 kW more for 30 s in every 150 is 14 kW in the mean, which fits under the billed peak."""
    depot = PlannedDepot(tmp_path, peaks={"2027-01": {ANY_TIME: 120}}, step_s=5)
    depot.arrive("A", 20, 8)
    targets_kw = []
    for second in range(0, 2700, 5):
        depot.step(100 + 70 * (second > 60 and second % 150 < 30))
        targets_kw.append(depot.controller.policy_output.peak_targets_kw[ANY_TIME])
    assert max(targets_kw) < 121 and depot.peak_kw() < 121


@pytest.mark.parametrize("told", [False, True])
def test_with_no_history_of_the_load_no_fall_of_it_is_waited_for(tmp_path, told):
    """The building stays at 100 kW, so a level 2.5 kW would do."""
    vehicles = [{"ids": ["TUG1"], "capacity_kwh": 100, "usual_stay_minutes": 720}]
    depot = PlannedDepot(tmp_path, step_s=300, vehicles=vehicles)
    battery = Battery(100, 0.5)
    depot.plug("A", battery, "TUG1", ChargingNeeds(departure=NOON + 12 * HOUR if told else None))
    depot.run(12)
    assert battery.soc == pytest.approx(0.8, abs=0.005) and depot.peak_kw() < 104
