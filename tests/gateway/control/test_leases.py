"""Setpoints expire, are few, and never take a battery below its floor."""

import itertools

import pytest

from gateway.control.policy import PowerRequest
from gateway.state.overrides import OverrideKind
from gateway.state.session import ChargingNeeds
from gateway.state.vehicles import DepartureTarget, Telemetry
from tests.gateway.control.bench import Bench
from tests.sites import make_site


@pytest.mark.parametrize("dies_after", range(20, 60, 3))
def test_whenever_the_gateway_dies_the_limit_holds_down_to_the_fallback(tmp_path, dies_after):
    bench = Bench(make_site(tmp_path, policy={"lease_seconds": 30}))
    bench.base_load_kw = 150
    bench.requests = {"B": PowerRequest(0)}
    bench.plug("A")
    bench.run(9)
    bench.plug("B")
    bench.run(dies_after)
    bench.alive = False
    for _ in range(31):
        assert bench.setpoint_kw("A") + bench.setpoint_kw("B") <= 50.01
        bench.run(1)
    assert (bench.setpoint_kw("A"), bench.setpoint_kw("B")) == (10, 10)


def test_a_steady_charger_gets_one_write_a_lease_and_never_lapses(bench):
    bench.setpoints.clear()
    bench.base_load_kw, bench.noise_kw = 50, 5
    bench.requests = {"A": PowerRequest(15), "B": PowerRequest(0)}
    bench.run(5)
    for _ in range(1800):
        bench.run(1)
        assert (bench.setpoint_kw("A"), bench.setpoint_kw("B")) == (15, 0)
    assert len(bench.setpoints) <= 2 * 8


def test_a_flickering_building_at_the_limit_costs_few_writes(bench):
    bench.base_load_kw, bench.noise_kw = 170, 1.5
    bench.run(60)
    bench.setpoints.clear()
    bench.run(1800)
    assert len(bench.setpoints) < 2 * 60


def test_ac_chargers_take_slow_turns_and_never_get_less_than_six_amps(tmp_path):
    chargers = [{"ids": ["A", "B", "C"], "current": "ac", "max_kw": 11}]
    bench = Bench(make_site(tmp_path, {"fallback_kw": 5}, chargers=chargers))
    bench.base_load_kw, bench.noise_kw = 191, 0.4
    batteries = [bench.plug(name) for name in "ABC"]
    bench.run(3600)
    assert all(setpoint.kw == 0 or setpoint.kw >= 4.14 - 1e-6 for setpoint in bench.setpoints)
    assert all(battery.soc > 0.52 for battery in batteries)
    for name in "ABC":
        running = [setpoint.kw > 0 for setpoint in bench.setpoints if setpoint.connector_id == name]
        assert sum(a != b for a, b in itertools.pairwise(running)) <= 8


def test_the_only_minimum_goes_to_a_newcomer_below_its_reserve(tmp_path):
    chargers = [{"ids": ["A", "B"], "current": "ac", "max_kw": 11}]
    bench = Bench(make_site(tmp_path, {"fallback_kw": 4.5}, chargers=chargers))
    bench.base_load_kw = 195.2
    bench.plug("A", "TUG1")
    bench.run(60)
    assert bench.kw("A") == pytest.approx(4.8, abs=0.05)
    bench.plug("B", "TUG2", soc=0.05)
    bench.run(60)
    assert (bench.kw("A"), bench.kw("B")) == pytest.approx((0, 4.8), abs=0.05)


@pytest.mark.parametrize("alive", [True, False])
def test_discharge_ends_above_the_floor_with_or_without_the_gateway(tmp_path, alive):
    bench = Bench(make_site(tmp_path))
    battery = bench.plug("A", "TUG1", soc=0.325)
    bench.requests = {"A": PowerRequest(-20)}
    bench.run(10)
    assert bench.kw("A") == -20
    bench.alive = alive
    for _ in range(600):
        bench.run(1)
        assert battery.soc >= 0.30
    assert bench.kw("A") >= 0


@pytest.mark.parametrize(
    "forbid",
    [
        lambda d: d.vehicles.set_departure_target(
            "TUG1", DepartureTarget(d.clock.now() + 9000, assigned=True)
        ),
        lambda d: d.vehicles.set_departure_target("TUG1", DepartureTarget(d.clock.now() + 29 * 60)),
        lambda d: d.vehicles.reported("TUG1", Telemetry(on_duty=True)),
        lambda d: d.vehicles.reported("TUG1", Telemetry(temperature_c=70.0)),
        lambda d: d.vehicles.reported("TUG1", Telemetry(soc=0.2)),
        lambda d: d.chargers.needs_reported("A", ChargingNeeds(bidirectional=False)),
        lambda d: d.overrides.give(OverrideKind.PAUSE_V2G, by="shift lead", seconds=60),
        lambda d: d.overrides.give(
            OverrideKind.CHARGE_NOW, by="shift lead", target="TUG1", seconds=60
        ),
    ],
)
def test_discharge_stops_on_the_next_cycle(bench, forbid):
    bench.requests = {"A": PowerRequest(-20)}
    bench.run(21)
    assert bench.setpoint_kw("A") == -20
    forbid(bench.state)
    bench.run(1)
    assert bench.setpoint_kw("A") >= 0


@pytest.mark.parametrize("shown", [(0.0, None), (None, "soc")], ids=["import only", "soc only"])
def test_a_charger_that_does_not_meter_its_discharge_keeps_the_floor(tmp_path, shown):
    bench = Bench(make_site(tmp_path))
    battery, metered = bench.plug("A", "TUG1", soc=0.35), bench.state.chargers.metered
    bench.state.chargers.metered = lambda name, kw, soc, age_s: metered(
        name, shown[0], shown[1] and soc
    )
    bench.requests = {"A": PowerRequest(-20)}
    bench.run(1200)
    assert 0.30 <= battery.soc < 0.325


def test_a_vehicle_that_is_not_in_the_site_file_never_discharges(tmp_path):
    bench = Bench(make_site(tmp_path))
    bench.plug("A", "VISITOR", needs=ChargingNeeds(bidirectional=True, soc=0.8, capacity_kwh=60))
    bench.requests = {"A": PowerRequest(-20)}
    bench.run(20)
    assert bench.kw() == 0


def test_discharge_follows_a_falling_building_load_so_as_not_to_export(bench):
    bench.requests = {"A": PowerRequest(-20), "B": PowerRequest(-20)}
    bench.run(30)
    bench.base_load_kw = 12
    assert min(bench.run(30)[2:]) >= -0.01
    assert bench.kw() == pytest.approx(-12, abs=1)


def test_a_hot_battery_is_not_charged(bench):
    bench.state.vehicles.reported("TUG1", Telemetry(temperature_c=58.0))
    bench.run(3)
    assert (bench.kw("A"), bench.kw("B")) == pytest.approx((0, 50), abs=0.1)
    assert ("battery_hot", "TUG1") in bench.alarms()


def test_telemetry_gives_an_ac_vehicle_its_state_of_charge(tmp_path):
    bench = Bench(make_site(tmp_path))
    bench.state.chargers.session_started("A", "1")
    bench.state.vehicles.reported("TUG2", Telemetry(soc=0.4, connector_id="A"))
    bench.state.vehicles.reported("TUG2", Telemetry(soc=0.9), age_s=3000)
    bench.run(1)
    (session,) = bench.controller.snapshot.sessions
    assert (session.vehicle.id, session.soc, session.need_kwh) == ("TUG2", 0.4, pytest.approx(24))


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_a_step_of_the_clock_breaks_no_lease(bench, step_s):
    bench.requests = {"A": PowerRequest(0), "B": PowerRequest(25)}
    bench.run(30)
    bench.clock.started += step_s
    for _ in range(600):
        bench.run(1)
        assert (bench.setpoint_kw("A"), bench.setpoint_kw("B")) == (0, 25)
        assert bench.setpoints[-1].expires <= bench.clock.now() + 300


def test_a_paused_charger_that_reconnects_waits_for_headroom_like_any_other(bench):
    bench.base_load_kw, bench.requests = 150, {"A": PowerRequest(0)}
    bench.run(60)
    bench.state.chargers.connected("A", "2.1")
    bench.answers["B"], bench.requests = None, {}
    for _ in range(3):
        bench.run(1)
        assert bench.setpoint_kw("A") + bench.setpoint_kw("B") <= 50.01


def test_a_low_lease_that_is_in_doubt_holds_back_the_renewal_of_the_high_ones(tmp_path):
    bench = Bench(make_site(tmp_path, policy={"lease_seconds": 30}))
    bench.base_load_kw, bench.requests = 150, {"B": PowerRequest(0)}
    bench.plug("A")
    bench.plug("B")
    bench.run(70)
    bench.answers["B"] = None
    for _ in range(40):
        bench.state.chargers.connected("B", "2.1")
        bench.run(1)
        assert bench.setpoint_kw("A") + bench.setpoint_kw("B") <= 50.01


def test_a_cut_is_sent_although_renewals_are_held_back(tmp_path):
    bench = Bench(make_site(tmp_path))
    bench.requests = {"B": PowerRequest(0)}
    bench.plug("A")
    bench.plug("B")
    bench.run(30)
    bench.controller.leases._ends_low_too_soon = lambda *_: True
    bench.base_load_kw = 170
    assert max(bench.run(30)[3:]) <= 200.01


def test_a_reading_from_before_a_stop_absorbs_no_discharge(bench):
    bench.base_load_kw, bench.requests = 5, {"A": PowerRequest(0), "B": PowerRequest(30)}
    bench.run(60)
    metered = bench.state.chargers.metered
    bench.state.chargers.metered = lambda name, *reading, age_s: (
        name == "A" and metered(name, *reading)
    )
    bench.requests["B"] = PowerRequest(0)
    bench.run(6)
    bench.stages["B"].battery.max_kw = 0
    bench.requests = {"A": PowerRequest(-20), "B": PowerRequest(30)}
    assert min(bench.run(30)) >= -0.01
