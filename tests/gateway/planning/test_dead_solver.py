"""What the depot does while the planner fails: the peak targets hold, and vehicles are ready."""

from types import SimpleNamespace

import pytest

from gateway.control.policy import PolicyOutput
from gateway.files.tariff import site_tariff
from gateway.files.urdb import ANY_TIME
from gateway.state.records import Override
from gateway.state.session import ChargingNeeds
from gateway.state.vehicles import DepartureTarget
from simulators.physics import Battery
from tests.gateway.planning.support import FEBRUARY, HOUR, PlannedDepot
from tests.sites import NOON, write_tariff

FAULTS = ["dead", "hung", "no optimum", "raises"]


@pytest.mark.parametrize("fault", FAULTS)
def test_the_last_targets_hold_for_a_newcomer_and_outlast_the_plan(tmp_path, monkeypatch, fault):
    """A needs 120 kWh in 3 hours. The building then takes 10 kW more than was planned for."""
    depot = PlannedDepot(tmp_path)
    depot.arrive("A", 120, 3)
    depot.run(1 / 60)
    (target_kw,) = depot.controller.policy_output.peak_targets_kw.values()
    assert 130 < target_kw < 145
    depot.fail(fault, monkeypatch)
    depot.arrive("B", 40, 5)
    depot.run(2.5, 110)
    assert list(depot.controller.policy_output.peak_targets_kw.values()) == [
        pytest.approx(target_kw, abs=0.05)
    ]
    depot.run(2.5, 110)
    assert depot.peak_kw() == pytest.approx(target_kw, abs=0.5) and "B" in depot.ready()
    assert depot.short_kwh["A"] == pytest.approx(120 - 3 * (target_kw - 110), abs=1)
    alarm = ("internal", "the planner") if fault == "raises" else ("planner", "solver")
    assert alarm in depot.state.alarms.active


@pytest.mark.parametrize("fault", ["dead", "hung"])
def test_the_last_plan_is_followed_then_the_least_slack_goes_first(tmp_path, monkeypatch, fault):
    """Power is cheap from 16:00, so the plan waits. 40 kW are free under the billed peak."""
    hours = [[0] * 16 + [1] * 8] * 12
    rates = [[{"rate": 0.5}], [{"rate": 0.05}]]
    write_tariff(tmp_path, energyratestructure=rates, energyweekdayschedule=hours)
    depot = PlannedDepot(tmp_path, peaks={"2027-01": {ANY_TIME: 140}})
    depot.arrive("A", 40, 11)
    depot.arrive("B", 40, 8)
    depot.run(1 / 60)
    depot.fail(fault, monkeypatch)
    depot.run(1.9)
    assert depot.step(100) == {"A": 0, "B": 0}
    assert ("planner", "solver") in depot.state.alarms.active
    depot.run(0.2)
    assert depot.step(100) == pytest.approx({"A": 0, "B": 40}, abs=0.1)
    depot.fault = None
    depot.run(0.1)
    assert depot.step(100) == {"A": 0, "B": 0} and not depot.state.alarms.active


@pytest.mark.parametrize(
    ("vehicles", "peak_kw"),
    [
        ({"A": (30, 1), "B": (40, 2)}, 140),  # 70 kWh fit into two hours of 40 kW
        ({"A": (60, 2), "B": (60, 2)}, 160),  # 120 kWh in two hours
        ({"A": (45, 1), "B": (30, 2)}, 145),  # A alone needs 45 kW, and B can follow it
        ({"A": (40, 1), "B": (70, 2)}, 160),  # B can take 50 kWh after A, so 20 kWh come before
    ],
)
@pytest.mark.parametrize("fault", ["hung", "raises"])
def test_with_no_target_the_billed_peak_rises_only_as_far_as_readiness_needs(
    tmp_path, monkeypatch, fault, vehicles, peak_kw
):
    depot = PlannedDepot(tmp_path, peaks={"2027-01": {ANY_TIME: 140}})
    depot.fail(fault, monkeypatch)
    for name, (kwh, hours) in vehicles.items():
        depot.arrive(name, kwh, hours)
    depot.run(2)
    assert depot.peak_kw() == pytest.approx(peak_kw, abs=1) and depot.ready() == {"A", "B"}


def test_a_vehicle_that_cannot_be_ready_raises_the_target_for_nobody_else(tmp_path):
    depot = PlannedDepot(tmp_path, peaks={"2027-01": {ANY_TIME: 140}})
    depot.fault = "dead"
    depot.arrive("A", 100, 0.5)
    depot.arrive("B", 40, 2)
    depot.run(2)
    assert depot.peak_kw() == pytest.approx(150, abs=1)
    assert depot.short_kwh == pytest.approx({"A": 75, "B": 0}, abs=0.5)


def test_energy_that_no_duty_depends_on_raises_no_target(tmp_path):
    depot = PlannedDepot(tmp_path, peaks={"2027-01": {ANY_TIME: 120}})
    depot.fault = "dead"
    depot.arrive("A", 40, 1)
    depot.state.vehicles.set_departure_target(
        "TUG1", DepartureTarget(NOON + HOUR, 0.4, least_soc=0.325)
    )
    depot.run(1)
    assert depot.peak_kw() == pytest.approx(120, abs=0.5)


def test_with_no_target_the_ratchets_floor_is_used(tmp_path):
    write_tariff(tmp_path, lookbackpercent=0.8, lookbackrange=11)
    depot = PlannedDepot(tmp_path, peaks={"2026-12": {ANY_TIME: 175}})
    depot.fault = "hung"
    depot.arrive("A", 40, 8)
    depot.run(0.5)
    assert depot.peak_kw() == pytest.approx(0.8 * 175, abs=0.5)


@pytest.mark.parametrize("fault", ["dead", "raises"])
def test_the_last_target_goes_on_into_a_new_month(tmp_path, monkeypatch, fault):
    depot = PlannedDepot(tmp_path, FEBRUARY - HOUR, {"2027-01": {ANY_TIME: 140}})
    depot.run(1 / 60)
    depot.fail(fault, monkeypatch)
    depot.arrive("A", 100, 4)
    depot.run(4)
    peaks_kw = depot.peak_kw("2027-01"), depot.peak_kw("2027-02")
    assert peaks_kw == pytest.approx((140, 140), abs=0.5) and depot.ready() == {"A"}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_target_holds_for_a_newcomer_that_wants_more(tmp_path, monkeypatch, fault):
    """The hour holds 40 kWh under the peak. They go to the one that cannot wait."""
    depot = PlannedDepot(tmp_path, peaks={"2027-01": {ANY_TIME: 140}})
    depot.arrive("A", 60, 4)
    depot.run(1 / 60)
    depot.fail(fault, monkeypatch)
    depot.arrive("B", 50, 1)
    depot.run(4)
    assert depot.peak_kw() == pytest.approx(140, abs=0.5)
    assert depot.short_kwh == pytest.approx({"A": 0, "B": 10}, abs=1)


@pytest.mark.parametrize("fault", ["dead", "raises"])
def test_the_target_outlives_a_restart(tmp_path, monkeypatch, fault):
    before = PlannedDepot(tmp_path)
    before.arrive("A", 120, 3)
    before.run(1 / 60)
    (target_kw,) = before.controller.policy_output.peak_targets_kw.values()
    depot = PlannedDepot(tmp_path, NOON + 900)
    depot.state.overrides.restore(r for r in before.records if isinstance(r, Override))
    depot.fail(fault, monkeypatch)
    depot.arrive("A", 50, 1)
    depot.arrive("B", 50, 1)
    depot.run(1)
    assert (
        depot.peak_kw() == pytest.approx(target_kw, abs=0.5) and not depot.state.overrides.active()
    )


def test_a_target_made_for_an_empty_depot_does_not_starve_the_fleet(tmp_path):
    depot = PlannedDepot(tmp_path)
    depot.run(0.5)
    assert depot.controller.policy_output.peak_targets_kw[ANY_TIME] < 101
    depot.fault = "dead"
    depot.arrive("A", 60, 3)
    depot.run(3)
    assert depot.peak_kw() == pytest.approx(120, abs=1) and depot.ready() == {"A"}


def test_a_full_circuit_leaves_its_share_of_the_target_to_the_others(tmp_path):
    charger = {"current": "dc", "max_kw": 50, "efficiency": 1.0}
    depot = PlannedDepot(
        tmp_path,
        peaks={"2027-01": {ANY_TIME: 140}},
        circuits=[{"id": "thin", "limit_kw": 15}],
        chargers=[charger | {"ids": ["A"], "circuit": "thin"}, charger | {"ids": ["B"]}],
    )
    depot.fault = "dead"
    depot.arrive("A", 30, 3)
    depot.arrive("B", 30, 9)
    assert depot.step(100) == pytest.approx({"A": 15, "B": 25}, abs=0.1)


def test_a_policy_that_raises_keeps_its_own_last_target(tmp_path):
    depot = PlannedDepot(tmp_path)
    outputs = [PolicyOutput({}, {ANY_TIME: 130})]
    depot.start(SimpleNamespace(request_power=lambda _: outputs.pop()))
    depot.arrive("A", 100, 1)
    depot.run(1)
    assert depot.peak_kw() == pytest.approx(130, abs=0.5)


def test_hours_that_a_charge_does_not_bill_are_used_first(tmp_path):
    """Demand is billed until 13:00. The hour after that holds 50 of the 60 kWh."""
    billed = [[1] * 13 + [0] * 11] * 12
    write_tariff(
        tmp_path,
        flatdemandstructure=[[{"rate": 0}]],
        demandratestructure=[[{"rate": 0}], [{"rate": 20}]],
        demandweekdayschedule=billed,
        demandweekendschedule=billed,
    )
    depot = PlannedDepot(tmp_path)
    depot.fault = "dead"
    depot.arrive("A", 60, 2)
    depot.run(2)
    assert depot.peak_kw() == pytest.approx(110, abs=1) and depot.ready() == {"A"}


@pytest.mark.parametrize("disruption", ["reload", -3 * 86400, -1800, 3 * 86400])
def test_the_targets_outlast_a_reload_and_a_clock_step(tmp_path, disruption):
    depot = PlannedDepot(tmp_path)
    depot.arrive("A", 120, 3)
    depot.run(1 / 60)
    targets_kw = depot.controller.policy_output.peak_targets_kw
    depot.fault = "dead"
    depot.unplug("A")
    if disruption == "reload":
        depot.state.reconfigure(depot.state.site)
        depot.controller.demand_tracker.use(tariff := site_tariff(depot.state.site))
        depot.planner.reconfigure(tariff)
    else:
        depot.clock.started += disruption
    depot.arrive("B", 30, 5)
    depot.run(0.5)
    assert depot.controller.policy_output.peak_targets_kw == pytest.approx(targets_kw, abs=0.05)
    assert depot.peak_kw() == pytest.approx(targets_kw[ANY_TIME], abs=0.5)


def test_a_departure_brought_forward_is_not_left_to_the_old_plan(tmp_path):
    depot = PlannedDepot(tmp_path, peaks={"2027-01": {ANY_TIME: 140}})
    depot.arrive("A", 30, 10)
    depot.run(1 / 60)
    depot.fault = "dead"
    depot.state.chargers.needs_reported("A", ChargingNeeds(departure=depot.clock.now() + HOUR))
    depot.run(1)
    assert depot.power_stages["A"].battery.soc * 400 == pytest.approx(120 + 30, abs=1)
    assert depot.peak_kw() < 140.5


def test_a_vehicle_that_says_nothing_charges_on_a_chargers_minimum(tmp_path):
    """It is taken to need half of 11 kW for four hours, over its usual stay of four hours."""
    chargers = [{"ids": ["A"], "current": "ac", "max_kw": 11}]
    depot = PlannedDepot(tmp_path, chargers=chargers, policy={"usual_stay_minutes": 240})
    depot.fault = "dead"
    depot.plug("A", Battery(400, 0.3), reports_soc=False)
    depot.run(4)
    assert depot.power_stages["A"].battery.soc * 400 == pytest.approx(120 + 0.95 * 22, abs=1)
    assert depot.peak_kw() < 107
