"""Vehicles that are plugged in: stops, limits, what they really take, and departures that pass."""

import random
from dataclasses import fields
from itertools import pairwise

import pytest

from gateway.control.snapshot import SessionSnapshot, Snapshot
from gateway.planning import staleness
from gateway.state.faults import Fault
from gateway.state.overrides import EMS, OverrideKind
from gateway.state.records import Alarm
from gateway.state.session import ChargingNeeds
from tests.gateway.readiness.support import CHARGERS, Depot


def short_kwh(assessment):
    return sum(concern.shortfall_kwh for concern in assessment.concerns)


def test_resume_restarts_charging_at_once_and_ends_the_alarm(tmp_path):
    depot = Depot(tmp_path)
    assert depot.run().verdict == "no_work"
    depot.arrive("A", 34, minutes=42)
    depot.stop(minutes=60)
    assert short_kwh(depot.run(45)) == pytest.approx(34)
    assert depot.alarms("vehicle_short") == {
        "TUG1": "TUG1 at A will be 34 kWh short at 12:42: charging is stopped until 13:00. "
        "Resume charging, or send another vehicle."
    }
    assert depot.readiness.with_override(OverrideKind.STOP, seconds=0).verdict == "yes"
    depot.resume()
    assert depot.run().verdict == "yes"
    assert depot.kw["A"] > 45
    assert not depot.alarms("vehicle_short")


@pytest.mark.parametrize(
    ("free_kw", "stop_minutes", "needs", "expected_kwh"),
    [
        (60, 120, [(30, 165)] * 3, 90 - 45),
        (200, 15, [(33, 62)], 0),
        (200, 7, [(33, 47)], 0),
        (200, 30, [(33, 62)], 33 - 50 * 32 / 60),
        (60, 0, [(45, 60), (40, 480), (10, 30)], 0),
    ],
)
def test_a_stop_counts_to_its_true_end_and_the_limit_is_shared(
    tmp_path, free_kw, stop_minutes, needs, expected_kwh
):
    depot = Depot(tmp_path, free_kw)
    for name, (kwh, minutes) in zip("ABC", needs, strict=False):
        depot.arrive(name, kwh, minutes)
    depot.run(1, step_s=1)
    foreseen = depot.readiness.with_override(OverrideKind.STOP, seconds=60 * stop_minutes)
    if stop_minutes:
        depot.stop(stop_minutes)
    after = depot.run(2, step_s=1)
    assert [short_kwh(foreseen), short_kwh(after)] == pytest.approx([expected_kwh] * 2, abs=0.5)
    assert after.verdict == ("no" if expected_kwh else "yes")


def test_without_a_planner_a_circuit_is_still_shared(tmp_path, monkeypatch):
    chargers = [CHARGERS | {"ids": ["A", "B"], "circuit": "east"}, CHARGERS | {"ids": ["C"]}]
    depot = Depot(tmp_path, chargers=chargers, circuits=[{"id": "east", "limit_kw": 60}])
    monkeypatch.setattr("optimizer.lp.LinearProgram.solve", lambda *_: None)
    for name in "ABC":
        depot.arrive(name, 40, minutes=60)
    assessment = depot.run()
    assert short_kwh(assessment) == pytest.approx(20, abs=0.5)
    assert assessment.vehicles["TUG3"].outlook == "on_track"
    assert "east leaves too little power" in assessment.concerns[0].text


def test_a_building_at_the_limit_now_is_no_shortfall_if_it_is_forecast_to_fall(tmp_path):
    depot = Depot(tmp_path, free_kw=2)
    depot.planner.accept_forecast({int(depot.at(15 * n)): 40.0 for n in range(16, 96)})
    depot.arrive("A", 60, minutes=600)
    assert depot.run().verdict == "yes"


def test_a_vehicle_counts_at_what_it_really_takes(tmp_path):
    depot = Depot(tmp_path)
    depot.arrive("A", 6, minutes=180, max_kw=0.0)
    depot.arrive("B", 40, minutes=60, max_kw=10.0)
    depot.state.overrides.give(OverrideKind.CHARGE_NOW, by="test", seconds=3600, target="TUG1")
    assert depot.run(60).vehicles["TUG1"].outlook == "unknown"
    vehicles = depot.run(120).vehicles
    idle, slow = vehicles["TUG1"], vehicles["TUG2"]
    assert (idle.outlook, idle.shortfall_kwh) == ("at_risk", pytest.approx(6))
    assert "it takes no power" in idle.note
    assert depot.controller.reasons()["A"] == "It is offered power, and takes none."
    assert slow.shortfall_kwh == pytest.approx(30, abs=0.5)
    assert "it takes only 10 kW" in slow.note


def test_a_charger_that_is_faulted_or_offline_is_no_evidence(tmp_path):
    depot = Depot(tmp_path)
    depot.arrive("A", 20, minutes=300, max_kw=0.0)
    depot.arrive("B", 40, minutes=50)
    depot.state.chargers.fault_reported("A", Fault("HighTemperature"))
    depot.state.chargers.status_reported("A", "Unavailable")
    broken = depot.run(30).vehicles["TUG1"]
    assert broken.shortfall_kwh == pytest.approx(20)
    assert broken.concern.remedy == "Move it to another charger."
    assert depot.controller.reasons()["A"] == "Not charging: its charger is out of order."
    depot.state.chargers.lost("B")
    assert depot.run().vehicles["TUG2"].outlook == "unknown"
    snapshot = depot.controller.snapshot
    assert snapshot.site_kw > 140
    assert snapshot.other_kw == pytest.approx(100)


@pytest.mark.parametrize("given_by", ["vehicle", "operator"])
def test_a_departure_that_passes_leaves_it_at_risk_and_charging(tmp_path, given_by):
    depot = Depot(tmp_path)
    depot.arrive("A", 31, minutes=1 if given_by == "vehicle" else 720)
    if given_by == "operator":
        depot.leaves("TUG1", minutes=1)
    assessment = depot.run(90)
    assert assessment.summary == "TUG1 at A was needed at 12:01, and is still 30 kWh short."
    assert (assessment.verdict, depot.kw["A"]) == ("no", pytest.approx(50))
    depot.leaves("TUG1", minutes=120)
    assert depot.run().verdict == "yes"


@pytest.mark.parametrize(
    ("minutes", "status", "verdict"),
    [(5, "Available", "no"), (300, "Finishing", "no"), (300, "Available", "no_work")],
)
def test_ending_a_session_does_not_make_a_vehicle_ready(tmp_path, minutes, status, verdict):
    depot = Depot(tmp_path)
    depot.arrive("A", 30, minutes)
    depot.run()
    depot.unplug("A")
    depot.state.chargers.status_reported("A", status)
    assert depot.run().verdict == verdict
    depot.state.chargers.status_reported("A", "Available")
    depot.clock.advance(1800)
    assert depot.run().verdict == "no_work"


def test_a_vehicle_held_back_for_the_peak_says_so_and_the_remedy_works(tmp_path):
    depot = Depot(tmp_path, peak_kw=116, policy={"shortfall_cost_per_kwh": 0.5})
    depot.arrive("A", 40, minutes=60)
    (concern,) = depot.run().concerns
    assert depot.kw["A"] == pytest.approx(16, abs=1)
    assert "a higher peak" in concern.text
    assert concern.remedy.startswith("Use Charge now")
    order = {"seconds": 3600, "target": "TUG1"}
    assert depot.readiness.with_override(OverrideKind.CHARGE_NOW, **order).verdict == "yes"
    depot.state.overrides.give(OverrideKind.CHARGE_NOW, by="test", **order)
    assert (depot.run().verdict, depot.kw["A"]) == ("yes", pytest.approx(50))


@pytest.mark.parametrize(
    ("target", "minutes", "short"), [("TUG2", 10, 0), ("B", 45, 20), ("TUG2", 120, 30)]
)
def test_charge_now_counts_against_the_others_for_as_long_as_it_lasts(
    tmp_path, target, minutes, short
):
    depot = Depot(tmp_path, free_kw=60)
    depot.arrive("A", 40, minutes=60)
    depot.arrive("B", 60, minutes=600)
    depot.state.chargers.needs_reported("B", ChargingNeeds(soc=0.2, target_soc=0.2))
    assert depot.run().verdict == "yes"
    order = {"seconds": 60 * minutes, "target": target}
    foreseen = depot.readiness.with_override(OverrideKind.CHARGE_NOW, **order)
    depot.state.overrides.give(OverrideKind.CHARGE_NOW, by="test", **order)
    for assessment in (foreseen, depot.run()):
        assert short_kwh(assessment) == pytest.approx(short, abs=2)
        for concern in assessment.concerns:
            assert concern.vehicle == "TUG1"
            assert concern.text.endswith("Charge now gives the power to TUG2.")
    assert depot.kw == pytest.approx({"A": 10, "B": 50}, abs=1)


def test_a_shortfall_that_swings_with_noisy_readings_is_one_alarm(tmp_path):
    depot, rng, verdicts = Depot(tmp_path, free_kw=30), random.Random(3), []
    depot.arrive("A", 45, minutes=90)
    battery, error = depot.power_stages["A"].battery, 0.0
    for _ in range(25):
        before, error = error, rng.uniform(-0.03, 0.03)
        battery.soc += error - before
        verdicts.append(depot.run(60, base_load_kw=100 + rng.uniform(-5, 5), step_s=30).verdict)
    assert sum(one != other for one, other in pairwise(verdicts)) >= 6
    logged = [r for r in depot.records if isinstance(r, Alarm) and r.kind == "vehicle_short"]
    assert [(alarm.subject, alarm.cleared) for alarm in logged] == [("TUG1", None)]
    battery.soc += 0.1
    assert depot.run(60, step_s=30).verdict == "yes"
    assert "not seen at present" in depot.alarms("vehicle_short")["TUG1"]
    depot.run(600, step_s=100)
    assert not depot.alarms("vehicle_short")


def test_each_change_of_what_a_plan_was_made_from_brings_one_new_plan(tmp_path):
    depot = Depot(tmp_path)
    depot.arrive("A", 30, minutes=600)
    give = depot.state.overrides.give
    battery = depot.power_stages["A"].battery
    changes = {
        "a stop": lambda: depot.stop(60),
        "a longer stop": lambda: depot.stop(120),
        "resume": depot.resume,
        "a curtailment": lambda: give(
            OverrideKind.CURTAIL, by="ems", seconds=900, target=EMS, value=20
        ),
        "a looser one": lambda: give(
            OverrideKind.CURTAIL, by="ems", seconds=900, target=EMS, value=90
        ),
        "a corrected charge": lambda: battery.use(10),
        "a near departure": lambda: depot.leaves("TUG1", 12),
        "a nearer one": lambda: depot.leaves("TUG1", 8),
    }
    depot.run()
    for name, change in changes.items():
        before = depot.planner.solves
        change()
        depot.run(30)
        assert depot.planner.solves == before + 1, name


def test_no_field_of_a_snapshot_is_forgotten_by_the_rule_for_new_plans():
    names = {field.name for field in fields(Snapshot)} | set(SessionSnapshot._fields)
    readers = (staleness.facts, staleness.levels, staleness._departure)
    codes = [reader.__code__ for reader in readers]
    codes += [inner for code in codes for inner in code.co_consts if hasattr(inner, "co_names")]
    watched = {name for code in codes for name in code.co_names}
    assert names - watched - staleness.NOT_WATCHED == set()
    assert names >= staleness.NOT_WATCHED
