"""What the plan foresaw brings no new one."""

import pytest

from gateway.planning import scheduled_sessions
from gateway.state.session import ChargingNeeds
from gateway.state.vehicles import DepartureTarget, ScheduledSession
from simulators.physics import Battery
from tests.gateway.planning.support import HOUR, PlannedDepot
from tests.sites import NOON


def roomy(folder, **sections):
    """Its month already has a peak that no charging could pass."""
    depot = PlannedDepot(folder, **sections)
    period = depot.tariff.billing_period(NOON)
    peaks = {period.label: {charge.name: 290 for charge in depot.tariff.demand_charges(period)}}
    return PlannedDepot(folder, peaks=peaks, **sections)


def solves_in(depot, minutes):
    before = depot.planner.solves
    for _ in range(minutes):
        depot.kw = depot.step(100)
    return depot.planner.solves - before


@pytest.mark.parametrize(("need_kwh", "plans"), [(0, 0), (60, 1)])
def test_an_unplug_brings_a_plan_only_if_power_was_left_for_the_vehicle(tmp_path, need_kwh, plans):
    depot = roomy(tmp_path)
    depot.arrive("A", 100, hours=6)
    depot.arrive("B", need_kwh, hours=3)
    solves_in(depot, 2)
    depot.unplug("B")
    assert solves_in(depot, 2) == plans


def test_a_departure_that_only_draws_near_brings_no_plan(tmp_path):
    depot = roomy(tmp_path)
    depot.arrive("A", 10, hours=20 / 60)
    solves_in(depot, 1)
    assert solves_in(depot, 10) == 0


@pytest.mark.parametrize(
    ("change", "plans"),
    [
        ({}, 0),
        ({"soc": 0.28}, 1),
        ({"leaves_h": 0.6}, 1),
        ({"after_minutes": 11}, 1),
        ({"tag": "TUG1"}, 1),
    ],
)
def test_a_vehicle_that_comes_as_scheduled_charges_on_the_plan_there_is(tmp_path, change, plans):
    comes = {"soc": 0.3, "leaves_h": 1.0, "after_minutes": 4, "tag": "TUG2"} | change
    depot = roomy(tmp_path)
    vehicles, target_soc = depot.state.vehicles, 0.3 + 45 / 400
    stay = ScheduledSession("A", "TUG2", NOON + 240, NOON + HOUR, 0.3, target_soc)
    vehicles.set_scheduled_sessions([stay])
    solves_in(depot, comes["after_minutes"])
    target = DepartureTarget(NOON + comes["leaves_h"] * HOUR, target_soc)
    vehicles.set_departure_target(comes["tag"], target)
    vehicles.set_scheduled_sessions([])
    depot.plug("B", Battery(400, comes["soc"], taper_soc=1.0), comes["tag"], ChargingNeeds())
    assert solves_in(depot, 1) == plans
    assert 40 < depot.kw["B"] <= 50


@pytest.mark.parametrize(("takes_kw", "peak", "rests"), [(50, 0, 1), (15, 0, 0), (50, 1, 0)])
def test_a_study_skips_routine_plans_only_while_all_goes_to_plan_far_from_a_peak(
    tmp_path, takes_kw, peak, rests
):
    depot = PlannedDepot(tmp_path) if peak else roomy(tmp_path)
    depot.arrive("A", 150, hours=4)
    solves_in(depot, 1)
    depot.power_stages["A"].max_kw = takes_kw
    assert (solves_in(depot, 55) == 0) == rests


def test_far_sessions_that_are_alike_are_planned_as_one_at_the_same_cost(tmp_path, monkeypatch):
    tugs = [f"TUG{number}" for number in range(12)]
    depot = PlannedDepot(
        tmp_path,
        chargers=[{"ids": tugs, "current": "dc", "max_kw": 30, "max_discharge_kw": 20}],
        vehicles=[{"ids": tugs, "capacity_kwh": 80}],
    )
    stay = ScheduledSession("", "", 0, 0, 0.5, 0.85, 0.8)
    stays = [
        stay._replace(
            connector_id=name,
            vehicle_id=name,
            arrival=NOON + (1 + 4 * (n % 3)) * HOUR + 120 * n,
            departure=NOON + 17 * HOUR + 200 * n,
            arrival_soc=0.45 + n / 100,
        )
        for n, name in enumerate(tugs)
    ]
    depot.state.vehicles.set_scheduled_sessions(stays)
    solves_in(depot, 1)
    pooled = depot.planner.what_if(depot.controller.snapshot)
    monkeypatch.setattr(scheduled_sessions, "_POOLED_AFTER_S", 48 * HOUR)
    singly = depot.planner.what_if(depot.controller.snapshot)
    assert (len(pooled.sessions), len(singly.sessions)) == (4 + 2, 12)
    plans = [request.solve(()) for request in (pooled, singly)]
    assert plans[0].total == pytest.approx(plans[1].total, rel=1e-3)
    assert plans[0].peaks_kw == pytest.approx(plans[1].peaks_kw, abs=0.2)
