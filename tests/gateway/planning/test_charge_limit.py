"""A vehicle that stops by itself, at a charge limit below its target."""

import pytest

from gateway.readiness.sessions import SessionOutlooks
from gateway.state.charge_limit import charge_limit_soc
from gateway.state.history import SessionRecord
from gateway.state.overrides import OverrideKind
from gateway.state.session import ChargingNeeds
from gateway.state.vehicles import DepartureTarget
from simulators.physics import Battery
from tests.gateway.planning.support import HOUR, PlannedDepot
from tests.sites import NOON

DAY = 24 * HOUR


def stays(*levels):
    """Each is the state of charge at which it stopped, and the highest that it reached."""
    arrivals = (NOON - n * DAY for n in range(len(levels), 0, -1))
    return [
        SessionRecord("A", "TUG1", t, t + 8 * HOUR, 120, 0.4, stopped_soc=at, highest_soc=top)
        for t, (at, top) in zip(arrivals, levels, strict=True)
    ]


STOPS, LEFT_EARLY, WENT_ON = (0.6, 0.6), (None, 0.5), (None, 0.7)


@pytest.mark.parametrize(
    ("levels", "soc"),
    [
        ([STOPS] * 2, None),
        ([STOPS] * 3, 0.6),
        ([STOPS, LEFT_EARLY, (0.61, 0.61), (None, None), STOPS, LEFT_EARLY], 0.61),
        ([WENT_ON] + [STOPS] * 3, 0.6),
        ([STOPS] * 3 + [WENT_ON], None),
        ([STOPS, STOPS, WENT_ON, STOPS], None),
        ([(0.6, 0.7)] * 3, None),
        ([STOPS, (0.5, 0.5), STOPS], None),
    ],
    ids=[
        "twice",
        "thrice",
        "among others",
        "set",
        "lifted",
        "lifted once",
        "pauses",
        "no one level",
    ],
)
def test_a_limit_takes_three_stops_at_one_level_and_no_stay_past_it(levels, soc):
    assert charge_limit_soc(stays(*levels)) == soc


def has_stopped_thrice(folder, peaks=None):
    steady_kw = dict.fromkeys(range(int(NOON - 7 * DAY), int(NOON), 900), 100.0)
    return PlannedDepot(folder, NOON, peaks, steady_kw, 300, stays(*[STOPS] * 3))


def arrive(depot, limit_soc=0.6, **needs):
    """It asks for 120 kWh in eight hours. At 60% it has had 80."""
    battery = Battery(400, 0.4, taper_soc=1.0, stops_at_soc=limit_soc)
    needs = {"departure": depot.clock.now() + 8 * HOUR, "energy_kwh": 120, "soc": 0.4} | needs
    depot.plug("A", battery, "TUG1", ChargingNeeds(**needs))
    return battery


def test_a_stay_records_where_the_vehicle_stopped(tmp_path):
    depot = PlannedDepot(tmp_path, step_s=300)
    arrive(depot)
    depot.run(8)
    depot.unplug("A")
    (stay,) = depot.state.history.sessions
    assert (stay.stopped_soc, stay.highest_soc) == pytest.approx((0.6, 0.6), abs=0.01)


def test_no_peak_is_bought_for_energy_that_it_will_not_take(tmp_path):
    """All that it asks for would take 115 kW. 84 kWh in seven hours leave time for the rest."""
    depot = has_stopped_thrice(tmp_path)
    battery = arrive(depot)
    depot.run(8)
    assert battery.soc == pytest.approx(0.6, abs=0.002)
    assert depot.peak_kw() < 112.5


def test_the_shift_lead_is_told_as_it_plugs_in(tmp_path):
    depot = has_stopped_thrice(tmp_path)
    arrive(depot)
    depot.step(100)
    outlooks = SessionOutlooks(depot.state, depot.controller.snapshot, depot.planner.current, {})
    text = outlooks.by_connector()["A"].concern.text
    assert "40 kWh short" in text and "it has been stopping by itself at 60%" in text


def test_a_limit_that_was_lifted_is_found_out_where_there_is_headroom(tmp_path):
    peaks = {"2027-01": {"any time": 150}}
    depot = has_stopped_thrice(tmp_path, peaks)
    battery = arrive(depot, limit_soc=1.0)
    depot.run(8)
    depot.unplug("A")
    assert battery.soc == pytest.approx(0.7, abs=0.005)
    assert charge_limit_soc(depot.state.history.sessions) is None


@pytest.mark.parametrize("word", ["the vehicle's target", "a duty", "Charge now"])
def test_a_better_word_sets_the_limit_aside(tmp_path, word):
    depot = has_stopped_thrice(tmp_path)
    battery = arrive(depot, 1.0, target_soc=0.7 if word == "the vehicle's target" else None)
    if word == "a duty":
        depot.state.vehicles.departure_targets["TUG1"] = DepartureTarget(NOON + 8 * HOUR, 0.7)
    if word == "Charge now":
        depot.state.overrides.give(OverrideKind.CHARGE_NOW, by="lead", seconds=DAY, target="TUG1")
    depot.run(8)
    assert battery.soc >= 0.698


def test_a_limit_that_was_lifted_is_found_out_with_no_headroom_to_spare(tmp_path):
    depot = has_stopped_thrice(tmp_path)
    battery = arrive(depot, limit_soc=1.0)
    depot.run(8)
    depot.unplug("A")
    assert battery.soc > 0.69
    assert charge_limit_soc(depot.state.history.sessions) is None
