"""The site's limit and its circuits, with meters that lag, fail and lie."""

import math
from contextlib import closing

import pytest

from gateway.control.policy import PowerRequest
from gateway.state.overrides import EMS, OverrideKind
from gateway.state.session import ChargingNeeds
from gateway.state.setpoints import SetpointResult
from gateway.store import control_records, schema
from tests.gateway.control.bench import Bench
from tests.sites import METER, make_site


def test_a_jump_in_building_load_is_answered_in_two_seconds(bench):
    assert bench.kw() == pytest.approx(100, abs=0.1)
    bench.base_load_kw = 170
    assert max(bench.run(60)[2:]) <= 200.01
    assert bench.kw() == pytest.approx(30, abs=0.5)


def test_a_second_jump_is_answered_while_the_chargers_still_settle_from_the_first(tmp_path):
    bench = Bench(make_site(tmp_path), report_every=10)
    bench.plug("A")
    bench.plug("B")
    bench.run(42)
    bench.base_load_kw = 140
    bench.run(2)
    bench.base_load_kw = 175
    assert all(190 < kw <= 200.01 for kw in bench.run(20))


@pytest.mark.parametrize("report_every", [1, 10, 60])
def test_old_charger_readings_do_not_make_the_loop_oscillate(tmp_path, report_every):
    bench = Bench(make_site(tmp_path), report_every=report_every)
    bench.plug("A")
    bench.plug("B")
    for bench.base_load_kw in (140, 180, 120, 160):
        power = bench.run(100)
        assert max(power[3:]) <= 200.01
        assert min(power[45:]) >= 198


def test_one_charger_rises_only_when_the_other_is_metered_down(bench):
    bench.base_load_kw = 150
    bench.requests = {"B": PowerRequest(0)}
    bench.run(60)
    bench.stages["A"].ramp_kw_per_s = 5
    bench.requests = {"A": PowerRequest(0)}
    assert max(bench.run(90)) <= 200.01
    assert bench.kw("B") == pytest.approx(50, abs=2)


@pytest.mark.parametrize(
    "fault", ["silent", lambda kw: math.nan, lambda kw: None, lambda kw: 4e9, lambda kw: -4e4]
)
def test_without_a_believable_meter_the_chargers_share_the_fallback(bench, fault):
    bench.requests = {"A": PowerRequest(-20)}
    bench.run(20)
    assert bench.kw("A") == pytest.approx(-20)
    if fault == "silent":
        bench.meter_silent = True
    else:
        bench.meter = fault
    bench.run(12)
    assert bench.controller.snapshot.fail_safe
    assert bench.controller.snapshot.site_kw is None
    assert bench.kw("A") >= 0
    assert 0 < bench.kw() <= 20
    assert ("meter", "The site meter") in bench.alarms()

    bench.meter, bench.meter_silent = lambda kw: kw, False
    bench.run(20)
    assert not bench.controller.snapshot.fail_safe
    assert not bench.alarms()


def test_a_reading_that_grows_old_is_not_set_against_newer_chargers(tmp_path):
    bench = Bench(make_site(tmp_path), report_every=1)
    bench.plug("A")
    bench.plug("B")
    bench.run(40)
    bench.base_load_kw = 160
    bench.run(1)
    bench.meter_silent = True
    assert min(bench.run(7)) > 190


def test_a_frozen_meter_gives_no_headroom_and_is_found_out(bench):
    bench.base_load_kw = 140
    bench.requests = {"A": PowerRequest(0), "B": PowerRequest(0)}
    bench.run(60)
    bench.meter = lambda kw: 140.0
    bench.requests = {}
    assert max(bench.run(90)) <= 200.01
    assert bench.controller.snapshot.fail_safe


def test_a_steady_meter_is_put_to_the_proof_when_its_estimate_leaves_no_headroom(tmp_path):
    bench = Bench(make_site(tmp_path))
    bench.base_load_kw, bench.noise_kw = 180, 0
    bench.requests = {"A": PowerRequest(-20), "B": PowerRequest(0)}
    bench.stages["A"].max_discharge_kw = 0  # so the value that seemed to hold a discharge stays
    bench.plug("A", "TUG1")
    bench.plug("B")
    bench.run(1)
    bench.meter, bench.requests = lambda kw: math.nan, {"A": PowerRequest(0), "B": PowerRequest(0)}
    bench.stages["A"].max_kw = bench.stages["B"].max_kw = 0
    bench.run(1)
    bench.meter = lambda kw: kw
    bench.run(20)
    bench.stages["B"].max_kw, bench.requests = 50, {"A": PowerRequest(0)}
    assert max(bench.run(60)) == pytest.approx(200, abs=0.01)


@pytest.mark.parametrize("how", ["restart", "reload"])
def test_a_frozen_meter_stays_frozen_until_its_value_changes(bench, how):
    bench.meter = lambda kw: 140.0
    bench.run(610)
    if how == "reload":
        bench.state.reconfigure(bench.site)
    else:
        with closing(schema.open_for_writing(":memory:")) as store:
            for record in bench.records:
                control_records.save(record, store)
            now = bench.clock.now()
            bench = Bench(bench.site, now, history=control_records.history(store, now))
        bench.meter = lambda kw: 140.0
    bench.run(2)
    assert bench.controller.snapshot.fail_safe
    bench.meter = lambda kw: kw
    bench.run(1)
    assert not bench.controller.snapshot.fail_safe


def test_a_frozen_meter_gives_no_headroom_to_discharge(bench):
    bench.base_load_kw = 15
    bench.requests = {"A": PowerRequest(0), "B": PowerRequest(0)}
    bench.run(60)
    bench.meter = lambda kw: 15.0
    bench.requests = {"A": PowerRequest(-20), "B": PowerRequest(-20)}
    assert -0.01 <= min(bench.run(120)) < 5


def test_a_meter_that_froze_before_a_restart_gives_no_headroom_to_discharge(tmp_path):
    bench = Bench(make_site(tmp_path))
    bench.base_load_kw, bench.meter = 5, lambda kw: 70
    bench.state.chargers.session_started("A", "tx-A", "TUG1", resumed=True)
    bench.plug("A", "TUG1", soc=0.8)
    bench.requests = {"A": PowerRequest(-20)}
    assert min(bench.run(30)) > 0

    bench.base_load_kw, bench.meter = 70, lambda kw: kw
    bench.run(40)
    assert bench.kw("A") == pytest.approx(-20)


def test_a_vehicle_that_pauses_is_not_taken_for_a_fall_in_building_load(tmp_path):
    bench = Bench(make_site(tmp_path), report_every=10)
    bench.base_load_kw = 150
    battery = bench.plug("A")
    bench.plug("B")
    bench.run(101)
    battery.max_kw = 0
    for _ in range(8):
        bench.run(1)
        assert bench.setpoint_kw("A") + bench.setpoint_kw("B") <= 50.01


def test_chargers_that_draw_a_little_over_their_setpoints_still_keep_the_limit(bench):
    bench.base_load_kw, bench.gain = 130, 1.05
    bench.run(40)
    writes = len(bench.setpoints)
    assert all(199 < kw <= 200.01 for kw in bench.run(200))
    assert len(bench.setpoints) - writes <= 4
    assert not bench.alarms()


def test_the_service_starts_in_fail_safe(tmp_path):
    bench = Bench(make_site(tmp_path))
    bench.meter_silent = True
    bench.plug("A")
    bench.run(5)
    assert bench.kw() == pytest.approx(20)


def test_without_a_meter_the_chargers_are_the_whole_site(tmp_path):
    bench = Bench(make_site(tmp_path, {"import_limit_kw": 70}, meter=None))
    bench.base_load_kw = 0
    bench.plug("A")
    bench.plug("B")
    bench.run(30)
    assert not bench.controller.snapshot.fail_safe
    assert bench.controller.snapshot.site_kw == pytest.approx(70)


def test_a_charger_that_accepts_and_ignores_is_compensated_for(bench):
    bench.flat_out.add("A")
    bench.base_load_kw = 140
    assert max(bench.run(90)[12:]) <= 200.01
    assert bench.kw("B") == pytest.approx(10, abs=2)
    assert ("charger_disobeys", "A") in bench.alarms()

    bench.flat_out.clear()
    bench.run(60)
    assert not bench.alarms()
    assert bench.kw("A") == pytest.approx(30, abs=2)


@pytest.mark.parametrize("answer", [SetpointResult.REFUSED, SetpointResult.UNKNOWN, None])
def test_a_charger_that_does_not_take_its_setpoint_counts_at_its_old_one(bench, answer):
    bench.answers["A"] = answer
    bench.setpoints.clear()
    bench.base_load_kw = 140
    assert max(bench.run(60)[6:]) <= 200.01
    assert ("charger_disobeys", "A") in bench.alarms()
    assert sum(setpoint.connector_id == "A" for setpoint in bench.setpoints) < 10


def test_an_offline_charger_keeps_its_headroom_until_its_lease_ends(tmp_path):
    bench = Bench(make_site(tmp_path, {"import_limit_kw": 55}, meter=None))
    bench.base_load_kw = 0
    bench.requests = {"B": PowerRequest(0)}
    bench.plug("A")
    bench.plug("B")
    bench.run(30)
    bench.state.chargers.lost("A")
    bench.requests = {}
    assert max(bench.run(200)) <= 55.01
    assert bench.kw("B") == pytest.approx(5)
    assert max(bench.run(200)) <= 55.01
    assert (bench.kw("A"), bench.kw("B")) == pytest.approx((10, 45))
    assert ("charger_offline", "A") in bench.alarms()


def test_power_that_a_vehicle_does_not_take_goes_to_the_others(bench):
    bench.base_load_kw = 140
    bench.stages["A"].battery.max_kw = 10
    bench.run(120)
    assert bench.kw("B") > 45
    bench.stages["A"].battery.max_kw = 50
    assert max(bench.run(120)) <= 200.01
    assert bench.kw("A") == pytest.approx(30, abs=2)


def test_nested_circuits_phases_and_cabinets_all_hold(tmp_path):
    single = {"current": "ac", "max_kw": 7.36, "circuit": "panel"}
    site = make_site(
        tmp_path,
        {"fallback_kw": None},
        circuits=[
            {"id": "feeder", "limit_kw": 60, "other_load_kw": 10},
            {"id": "panel", "parent": "feeder", "limit_amps": 32},
        ],
        chargers=[
            single | {"ids": ["L1a", "L1b"], "phase": "L1"},
            single | {"ids": ["L2"], "phase": "L2"},
            {"ids": ["D"], "current": "dc", "max_kw": 40, "connectors": 2, "cabinet_kw": 45}
            | {"circuit": "feeder"},
        ],
    )
    bench = Bench(site)
    for name in site.connectors:
        bench.plug(name)
    for _ in range(90):
        bench.run(1)
        assert bench.kw("L1a", "L1b") <= 7.361
        assert bench.kw("D/1", "D/2") <= 45.001
        assert bench.kw() <= 50.001
    assert bench.kw() == pytest.approx(50, abs=1.5)


def test_a_circuit_has_headroom_for_the_next_vehicle_if_the_gateway_dies_at_a_departure(tmp_path):
    pair = {"ids": ["A", "B"], "current": "dc", "max_kw": 50, "circuit": "row"}
    bench = Bench(make_site(tmp_path, circuits=[{"id": "row", "limit_kw": 40}], chargers=[pair]))
    bench.requests = {"A": PowerRequest(0)}
    bench.plug("A", needs=ChargingNeeds(departure=bench.clock.now() + 600))
    bench.plug("B")
    bench.run(290)
    assert bench.kw("B") == pytest.approx(40)
    bench.run(30)
    assert bench.kw("B") + bench.site.connectors["A"].fallback_kw == pytest.approx(40)


def test_a_circuit_follows_its_own_meter_and_falls_back_without_it(tmp_path):
    site = make_site(
        tmp_path,
        circuits=[{"id": "feeder", "limit_kw": 60, "meter": METER}],
        chargers=[
            {"ids": ["A"], "current": "dc", "max_kw": 50, "circuit": "feeder"},
            {"ids": ["B"], "current": "dc", "max_kw": 50},
        ],
    )
    bench = Bench(site)
    bench.plug("A")
    bench.plug("B")
    for second in range(60):
        bench.state.circuit_read("feeder", 35 + second / 1e4 + bench.kw("A"))
        bench.run(1)
    assert (bench.kw("A"), bench.kw("B")) == pytest.approx((25, 50), abs=1.5)
    bench.run(15)
    assert (bench.kw("A"), bench.kw("B")) == pytest.approx((10, 50))


def test_the_ems_curtails_and_stops_until_its_override_lapses(bench):
    bench.state.overrides.give(OverrideKind.CURTAIL, by="EMS", target=EMS, value=30, seconds=60)
    bench.run(3)
    assert bench.kw() == pytest.approx(30)
    bench.requests = {"A": PowerRequest(-20)}
    bench.state.overrides.give(OverrideKind.STOP, by="EMS", target=EMS, seconds=20)
    bench.run(3)
    assert (bench.kw("A"), bench.kw("B")) == (0, 0)
    bench.requests = {}
    bench.run(120)
    assert bench.kw() == pytest.approx(100, abs=0.1)


def test_a_failing_planner_leaves_the_depot_charging(bench):
    bench.request_power = lambda snapshot: 1 / 0
    bench.state.overrides.give(
        OverrideKind.PEAK_TARGET, by="a plan", seconds=60, target="any time", value=300
    )
    bench.base_load_kw = 150
    bench.run(30)
    assert bench.kw() == pytest.approx(50, abs=1)
    assert ("internal", "the planner") in bench.alarms()


def test_shadow_mode_decides_and_sends_nothing(tmp_path):
    bench = Bench(make_site(tmp_path, policy={"mode": "shadow"}))
    bench.plug("A")
    bench.flat_out.add("A")
    bench.base_load_kw = 180
    bench.run(30)
    assert bench.controller.allocation.kw == pytest.approx([20], abs=0.1)
    assert not bench.setpoints


def test_a_raise_that_has_been_metered_does_not_hide_a_later_rise_of_the_building(tmp_path):
    bench = Bench(make_site(tmp_path))
    metered = bench.state.chargers.metered
    bench.state.chargers.metered = lambda name, *reading, age_s: (
        name == "A" and metered(name, *reading, 0.1)
    )
    bench.requests = {"A": PowerRequest(0)}
    bench.plug("A")
    bench.plug("B", max_kw=5)
    bench.run(60)
    bench.requests = {}
    bench.run(15)
    bench.base_load_kw += 40
    bench.run(5)
    assert bench.base_load_kw + bench.setpoint_kw("A") + bench.setpoint_kw("B") <= 200.01


def test_a_building_that_is_over_the_limit_by_itself_is_met_with_discharge_and_an_alarm(bench):
    bench.base_load_kw = 225
    assert max(bench.run(30)[5:]) <= 200.01
    assert max(bench.kw("A"), bench.kw("B")) < 0
    assert bench.alarms() == {("overload", "site")}


def test_a_circuit_keeps_the_fallback_of_an_empty_connector_free(tmp_path):
    pair = {"ids": ["A", "B"], "current": "dc", "max_kw": 50, "circuit": "row"}
    bench = Bench(make_site(tmp_path, circuits=[{"id": "row", "limit_kw": 40}], chargers=[pair]))
    bench.plug("A")
    bench.run(30)
    bench.alive = False
    bench.plug("B")
    assert max(bench.run(400)) - bench.base_load_kw == pytest.approx(40, abs=0.01)


def test_a_circuit_keeps_headroom_for_the_vehicle_that_may_replace_an_overdue_one(tmp_path):
    pair = {"ids": ["A", "B"], "current": "dc", "max_kw": 50, "circuit": "row"}
    bench = Bench(make_site(tmp_path, circuits=[{"id": "row", "limit_kw": 40}], chargers=[pair]))
    bench.requests = {"A": PowerRequest(0)}
    bench.plug("A", needs=ChargingNeeds(departure=bench.clock.now() + 10))
    bench.plug("B")
    bench.run(60)
    assert bench.kw("B") == pytest.approx(30)


def test_without_the_site_load_a_charger_that_leaves_pings_unanswered_keeps_its_fallback(tmp_path):
    bench = Bench(make_site(tmp_path))
    bench.meter_silent = True
    bench.plug("A")
    bench.run(10)
    bench.state.chargers.quiet("B")
    bench.run(3)
    assert bench.kw("A") == pytest.approx(10)


@pytest.mark.parametrize("meter", [None, METER])
def test_a_circuit_that_only_just_holds_the_fallbacks_keeps_a_leavers_for_it(tmp_path, meter):
    pair = {"ids": ["A", "B"], "current": "dc", "max_kw": 50, "circuit": "row"}
    row = {"id": "row", "limit_kw": 20} | ({"meter": meter} if meter else {})
    bench = Bench(make_site(tmp_path, circuits=[row], chargers=[pair]))
    bench.circuit_loads_kw = {"row": 0.0}
    bench.requests = {"A": PowerRequest(0)}
    bench.plug("A", needs=ChargingNeeds(departure=bench.clock.now() + 10))
    bench.plug("B")
    bench.run(60)
    assert bench.kw("B") == pytest.approx(10, abs=0.01)
    bench.requests = {"B": PowerRequest(0)}
    bench.run(60)
    assert bench.kw("A") == pytest.approx(20, abs=0.01)


def test_a_metered_circuit_has_a_margin_by_default(tmp_path):
    pair = {"ids": ["A", "B"], "current": "dc", "max_kw": 50, "circuit": "row"}
    row = {"id": "row", "limit_kw": 60, "meter": METER}
    bench = Bench(make_site(tmp_path, {"margin_kw": None}, circuits=[row], chargers=[pair]))
    bench.circuit_loads_kw = {"row": 10.0}
    bench.plug("A")
    bench.plug("B")
    bench.run(60)
    assert bench.kw() == pytest.approx(49.4, abs=0.02)


@pytest.mark.parametrize(("status", "kw"), [(None, 40), ("Charging", 40), ("Available", 50)])
def test_a_charger_that_has_not_said_whether_it_is_empty_counts_as_offline(tmp_path, status, kw):
    bench = Bench(make_site(tmp_path))
    bench.base_load_kw = 150
    bench.plug("A")
    bench.cut("B")
    bench.run(30)
    bench.state.chargers.connected("B", "1.6")
    if status:
        bench.state.chargers.status_reported("B", status)
    bench.run(40)
    assert bench.kw("A") == pytest.approx(kw, abs=0.1)
    bench.run(60)
    assert bench.kw("A") == pytest.approx(50, abs=0.1)


def test_a_noncompliant_charger_counts_in_full_until_it_reports_after_a_reconnect(tmp_path):
    bench = Bench(make_site(tmp_path), report_every=20)
    bench.meter_silent = True
    bench.flat_out.add("A")
    bench.plug("A", soc=0.1)
    bench.plug("B")
    bench.run(65)
    bench.state.chargers.connected("A", "2.1")
    bench.run(10)
    assert bench.kw("B") == 0
