"""When a vehicle may not give energy back, whatever the plan asks."""

from collections import deque

import pytest

from gateway.control.policy import PowerRequest
from gateway.state.session import ChargingNeeds
from gateway.state.vehicles import Telemetry
from tests.gateway.control.bench import Bench
from tests.sites import make_site


def without_soc(bench):
    """The charger meters power only, as on AC."""
    metered = bench.state.chargers.metered
    bench.state.chargers.metered = lambda name, kw, soc, age_s: metered(name, kw, None, age_s)


@pytest.mark.parametrize("late_s", [0, 100, 280])
def test_energy_is_counted_from_when_a_late_state_of_charge_was_read(tmp_path, late_s):
    bench = Bench(make_site(tmp_path))
    without_soc(bench)
    battery = bench.plug("A", "TUG1", soc=0.42)
    bench.requests = {"A": PowerRequest(-20)}
    on_the_way = deque()
    for _ in range(180):
        on_the_way.append(round(battery.soc, 2))
        if len(on_the_way) > late_s // 10:
            bench.state.vehicles.reported("TUG1", Telemetry(soc=on_the_way.popleft()), late_s)
        bench.run(10)
    assert 0.30 <= battery.soc < 0.32


@pytest.mark.parametrize("before", ["the plug-in", "a restart"])
def test_a_state_of_charge_from_before_the_count_began_allows_no_discharge(tmp_path, before):
    bench = Bench(make_site(tmp_path))
    bench.requests = {"A": PowerRequest(-20)}
    bench.plug("A", "TUG1", soc=0.5, needs=ChargingNeeds(bidirectional=True))
    if before == "a restart":
        without_soc(bench)
        bench.run(280)
        bench.restart(bench.site)
        bench.state.chargers.needs_reported("A", ChargingNeeds(bidirectional=True))
    without_soc(bench)
    bench.state.vehicles.reported("TUG1", Telemetry(soc=0.8), age_s=200)
    assert min(bench.run(30)) > 99.9
    bench.state.vehicles.reported("TUG1", Telemetry(soc=0.5), age_s=20)
    assert min(bench.run(30)) < 80.1


@pytest.mark.parametrize(("step_s", "restated"), [(-3600, False), (3600, True)])
def test_a_stated_departure_moves_with_a_step_of_the_hosts_clock(tmp_path, step_s, restated):
    bench = Bench(make_site(tmp_path))
    leaves = bench.clock.now() + 30 * 60 + 100
    bench.plug(
        "A", "TUG1", soc=0.9, needs=ChargingNeeds(bidirectional=True, departure=leaves, soc=0.9)
    )
    bench.requests = {"A": PowerRequest(-20)}
    bench.run(30)
    bench.clock.started += step_s
    if restated:  # by the new clock, before a cycle has seen the step
        bench.state.chargers.needs_reported("A", ChargingNeeds(departure=leaves + step_s))
    bench.run(75)
    assert bench.kw("A") == 0


def test_a_charger_that_stops_reporting_is_not_credited_with_more_than_its_setpoint(tmp_path):
    bench = Bench(make_site(tmp_path))
    without_soc(bench)
    battery = bench.plug("A", "TUG1")
    bench.run(30)
    bench.state.chargers.metered = lambda *_, **__: None
    bench.requests = {"A": PowerRequest(0)}
    bench.run(100)
    assert bench.controller.snapshot.sessions[0].soc == pytest.approx(battery.soc, abs=0.003)


@pytest.mark.parametrize("guard_minutes", [0, 10, 30])
def test_an_overdue_vehicle_never_discharges(tmp_path, guard_minutes):
    bench = Bench(make_site(tmp_path, policy={"v2g_guard_minutes": guard_minutes}))
    leaves = bench.clock.now() + 60 * guard_minutes + 60
    bench.plug(
        "A", "TUG1", soc=0.9, needs=ChargingNeeds(bidirectional=True, departure=leaves, soc=0.9)
    )
    bench.requests = {"A": PowerRequest(-20)}
    assert min(bench.run(62)) == pytest.approx(80, abs=0.1)
    assert min(bench.run(60 * guard_minutes + 120)) > 99.9


@pytest.mark.parametrize("brought_forward_s", [0, 20])
def test_a_discharge_lease_ends_at_the_guard_without_the_gateway(tmp_path, brought_forward_s):
    bench = Bench(make_site(tmp_path))
    leaves = bench.clock.now() + 30 * 60 + 100
    bench.plug(
        "A", "TUG1", soc=0.9, needs=ChargingNeeds(bidirectional=True, departure=leaves, soc=0.9)
    )
    bench.requests = {"A": PowerRequest(-20)}
    bench.run(30)
    bench.state.chargers.needs_reported("A", ChargingNeeds(departure=leaves - brought_forward_s))
    bench.run(1)
    bench.alive = False
    bench.run(68 - brought_forward_s)
    assert bench.setpoint_kw("A") == -20
    bench.run(1)
    assert bench.setpoint_kw("A") == 0


def test_a_reserve_above_the_v2g_floor_is_kept_too(tmp_path):
    vehicles = [{"ids": ["TUG1"], "capacity_kwh": 60, "reserve_soc": 0.45}]
    bench = Bench(make_site(tmp_path, vehicles=vehicles))
    battery = bench.plug("A", "TUG1", soc=0.48)
    bench.requests = {"A": PowerRequest(-20)}
    for _ in range(40):
        bench.run(10)
        assert battery.soc >= 0.45
    assert battery.soc < 0.47


def test_discharge_needs_a_state_of_charge_from_the_last_quarter_hour(tmp_path):
    bench = Bench(make_site(tmp_path))
    without_soc(bench)
    battery = bench.plug("A", "TUG1", soc=0.9)
    bench.requests = {"A": PowerRequest(-5)}
    bench.run(890)
    assert bench.kw("A") == -5
    bench.run(15)
    assert bench.kw("A") == 0
    bench.state.vehicles.reported("TUG1", Telemetry(soc=battery.soc))
    bench.run(5)
    assert bench.kw("A") == -5


def test_a_state_of_charge_from_before_a_charger_ran_free_allows_no_discharge(tmp_path):
    bench = Bench(make_site(tmp_path), report_every=10)
    without_soc(bench)
    bench.requests = {"A": PowerRequest(0)}
    bench.plug("A", "TUG1", soc=0.5)
    bench.flat_out.add("A")
    bench.run(60)
    bench.flat_out.clear()
    bench.run(20)
    bench.requests = {"A": PowerRequest(-20)}
    bench.run(20)
    assert bench.kw("A") == 0
    bench.state.vehicles.reported("TUG1", Telemetry(soc=0.51))
    bench.run(20)
    assert bench.kw("A") == pytest.approx(-20)
