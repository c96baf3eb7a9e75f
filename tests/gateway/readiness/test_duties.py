"""Vehicles that have work, plugged in or not."""

from gateway.state.overrides import OverrideKind
from optimizer.events import EventSignal, SignalKind
from tests.gateway.readiness.support import TUGS, VEHICLES, Depot


def test_silent_vehicles_with_work_are_unknown_and_each_raises_an_alarm(tmp_path):
    depot = Depot(tmp_path)
    depot.duty("bags", minutes=180)
    assessment = depot.run(150, step_s=30)
    assert assessment.verdict == "unknown"
    assert assessment.summary == "4 vehicles with work are silent."
    assert depot.alarms("vehicle_silent").keys() == set(TUGS.values())
    assert "TUG1 has work from 15:00" in depot.alarms("vehicle_silent")["TUG1"]
    depot.reporting = dict.fromkeys(TUGS.values(), 0.7)
    assessment = depot.run(30)
    assert (assessment.verdict, len(assessment.vehicles)) == ("yes", 4)
    assert not depot.alarms("vehicle_silent")
    del depot.reporting["TUG2"]
    assert depot.run(900, step_s=150).verdict == "unknown"
    (message,) = depot.alarms("vehicle_silent").values()
    assert "TUG2 has work" in message
    assert "not reported its charge since 12:02" in message
    depot.reporting["TUG2"] = 0.7
    assert depot.run().verdict == "yes"
    assert "not seen at present" in depot.alarms("vehicle_silent")["TUG2"]


def test_a_dead_feed_does_not_raise_an_alarm_for_every_vehicle_of_a_large_fleet(tmp_path):
    depot = Depot(tmp_path, vehicles=[VEHICLES | {"ids": [f"T{n}" for n in range(60)]}])
    depot.duty("bags", minutes=180)
    assert len(depot.run(180, step_s=60).concerns) == 60
    alarms = depot.alarms("vehicle_silent")
    assert len(alarms) == 21
    assert "40 more are silent" in alarms["others"]


def test_a_duty_within_a_stop_is_late_for_a_tug_that_lacks_the_energy(tmp_path):
    depot = Depot(tmp_path)
    depot.reporting = {"TUG1": 0.2}
    depot.duty("bags", minutes=70, kwh=25, vehicle="TUG1")
    assert depot.run(30).vehicles["TUG1"].outlook == "on_track"
    foreseen = depot.readiness.with_override(OverrideKind.STOP, seconds=7200)
    assert "short for duty bags at 13:10: charging is stopped" in foreseen.summary
    assert not depot.state.overrides.active()
    depot.stop(minutes=120)
    (late,) = depot.run(90).concerns
    assert (late.kind, late.vehicle, late.duty) == ("late", "TUG1", "bags")
    assert 70 < late.late_minutes < 120
    assert "stopped until 14:00: resume it" in depot.alarms("duty_late")["bags"]
    assert depot.readiness.with_override(OverrideKind.STOP, seconds=7200 - 76).verdict == "no"
    assert depot.readiness.with_override(OverrideKind.STOP, seconds=0).verdict == "unknown"
    depot.resume()
    assert depot.run(30).verdict == "yes"
    assert not depot.alarms("duty_late")


def test_a_duty_that_is_forecast_late_hours_ahead_raises_an_alarm_until_it_is_cancelled(tmp_path):
    depot = Depot(tmp_path)
    depot.reporting = {"TUG1": 0.8}
    depot.duty("first", minutes=180, vehicle="TUG1")
    depot.duty("second", minutes=181, vehicle="TUG1")
    assert depot.run(90).verdict == "no"
    assert "will start 29 min late with TUG1" in depot.alarms("duty_late")["second"]
    depot.dispatcher.duty_registry.cancel("second")
    assert depot.run().verdict == "yes"
    assert not depot.alarms("duty_late")


def test_a_departure_set_after_a_duty_does_not_hide_that_duty(tmp_path):
    depot = Depot(tmp_path)
    dear = EventSignal("dear", SignalKind.PRICE, depot.at(0), depot.at(120), 0.9)
    depot.state.set_event_signals("test", [dear])
    depot.arrive("A", 60, minutes=600)
    depot.duty("bags", minutes=70, kwh=25, vehicle="TUG1")
    assert depot.run(30).verdict == "yes"
    foreseen = depot.readiness.with_override(
        OverrideKind.DEPARTURE, seconds=1, target="TUG1", value=depot.at(900)
    )
    depot.leaves("TUG1", minutes=900)
    for assessment in (foreseen, depot.run(30)):
        assert assessment.verdict == "no"
        assert "short for duty bags at 13:10: an operator has set" in assessment.concerns[0].text
