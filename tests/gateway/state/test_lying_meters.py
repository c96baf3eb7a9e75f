"""Meters that lie, and sound ones that only look as if they did."""

import math

import pytest

from gateway.control.policy import PowerRequest
from gateway.state.history import History
from tests.gateway.control.bench import Bench
from tests.sites import METER, NOON, make_site

ALARM = ("meter", "The site meter")
LIES = {
    "zero": (lambda kw: 0.0, "reads nothing"),
    "a thousandth": (lambda kw: kw / 1000, "unit"),
    "a hundredth": (lambda kw: kw / 100, "unit"),
    "the wrong sign": (lambda kw: -kw, "export_positive"),
}


def full_site(tmp_path, report_every=10, base_load_kw=370, **meter):
    site = make_site(tmp_path, {"import_limit_kw": 400}, meter=METER | meter)
    bench = Bench(site, report_every=report_every)
    bench.base_load_kw, bench.noise_kw = base_load_kw, 0.3
    return bench


def ever_doubted(bench, seconds):
    doubted = False
    for _ in range(seconds):
        bench.run(1)
        doubted |= bench.controller.snapshot.fail_safe
    return doubted


@pytest.mark.parametrize("report_every", [1, 10, 60])
@pytest.mark.parametrize("lie", LIES)
def test_an_impossible_reading_is_missing_at_once(tmp_path, lie, report_every):
    bench = full_site(tmp_path, report_every)
    bench.plug("A", soc=0.0)
    bench.run(125)
    bench.meter, cause = LIES[lie]
    bench.run(1)
    assert bench.controller.snapshot.fail_safe
    assert cause in bench.state.alarms.active[ALARM].message
    assert max(bench.run(900)) <= 400
    assert bench.kw() == pytest.approx(20)

    bench.meter = lambda kw: kw
    bench.run(60)
    assert not bench.alarms()
    assert bench.kw() == pytest.approx(30, abs=2)


@pytest.mark.parametrize("lie", LIES)
def test_a_meter_that_was_caught_is_not_believed_because_the_chargers_stop(tmp_path, lie):
    bench = full_site(tmp_path)
    bench.plug("A")
    bench.run(30)
    bench.meter = LIES[lie][0]
    bench.run(5)
    bench.stages["A"].battery.max_kw = 0
    bench.run(60)
    bench.reload(bench.site)
    bench.run(60)
    assert bench.controller.snapshot.fail_safe


@pytest.mark.parametrize("sound_for_s", [0, 60])
@pytest.mark.parametrize("lie", ["zero", "a thousandth", "the wrong sign"])
def test_a_meter_that_fails_with_no_vehicle_there_gives_no_headroom(tmp_path, lie, sound_for_s):
    bench = full_site(tmp_path)
    bench.run(sound_for_s)
    bench.meter = LIES[lie][0]
    bench.run(60)
    bench.plug("A")
    bench.plug("B")
    assert max(bench.run(40)) <= 400.7
    assert ALARM in bench.alarms()


def test_a_scale_that_the_chargers_alone_exceed_is_found_out(tmp_path):
    bench = full_site(tmp_path)
    bench.plug("A")
    bench.plug("B")
    bench.run(30)
    bench.meter = lambda kw: kw / 10
    assert max(bench.run(300)[35:]) <= 400


@pytest.mark.parametrize("includes_chargers", [True, False])
def test_the_least_load_in_the_site_file_rules_a_reading_out(tmp_path, includes_chargers):
    bench = full_site(tmp_path, min_load_kw=60, includes_chargers=includes_chargers)
    unseen = (lambda: 0) if includes_chargers else bench.kw
    bench.meter = lambda kw: kw - unseen()
    bench.plug("A")
    bench.run(30)
    bench.meter = lambda kw: (kw - unseen()) / 10
    assert max(bench.run(60)) <= 400.7
    assert "min_load_kw" in bench.state.alarms.active[ALARM].message


@pytest.mark.parametrize("lie", ["zero", "a thousandth"])
@pytest.mark.parametrize("solar", [{"solar_kw": 100}, {"solar": METER["power"]}], ids=str)
def test_a_reading_of_nothing_gives_no_headroom_where_solar_could_explain_it(tmp_path, solar, lie):
    bench = full_site(tmp_path, **solar)
    bench.plug("A")
    bench.run(30)
    bench.meter = LIES[lie][0]
    assert max(bench.run(300)) <= 400.7


def test_more_export_than_the_solar_rating_is_missing_at_once(tmp_path):
    bench = full_site(tmp_path, solar_kw=100)
    bench.run(30)
    bench.meter = lambda kw: -kw
    bench.run(1)
    assert "solar_kw" in bench.state.alarms.active[ALARM].message


@pytest.mark.parametrize("known_by", ["rating", "point", "export limit", "history"])
def test_a_sound_meter_with_solar_and_discharge_is_never_doubted(tmp_path, known_by):
    meter = {"rating": {"solar_kw": 150}, "point": {"solar": METER["power"]}}.get(known_by, {})
    limits = {"export_limit_kw": 150} if known_by == "export limit" else {}
    history = History(base_load_kw={int(NOON) - 86400: -30.0}) if known_by == "history" else None
    bench = Bench(make_site(tmp_path, limits, meter=METER | meter), history=history)
    bench.noise_kw = 0.3
    bench.plug("A", "TUG1")
    bench.plug("B", "TUG2")
    for bench.base_load_kw, kw in [
        (120, 50),
        (-145, 50),
        (-100, 50),
        (0, 0),
        (45, -20),
        (-100, -20),
    ]:
        bench.requests = {"A": PowerRequest(kw), "B": PowerRequest(kw)}
        assert not ever_doubted(bench, 70)


@pytest.mark.parametrize("base_load_kw", [-30, -90])
def test_solar_that_nothing_tells_of_is_learnt_once_the_meter_follows_the_chargers(
    tmp_path, base_load_kw
):
    bench = full_site(tmp_path, base_load_kw=60)
    bench.plug("A", soc=0.0)
    bench.run(30)
    bench.base_load_kw = base_load_kw
    bench.run(45)
    for bench.base_load_kw in (base_load_kw, 40, -150):
        bench.reload(bench.site)
        assert not ever_doubted(bench, 60)
    assert bench.kw() == 50


def test_a_reversed_meter_with_unrated_solar_is_caught_at_the_limit_and_stays_so(tmp_path):
    bench = full_site(tmp_path, solar=METER["power"])
    bench.plug("A", soc=0.0)
    bench.run(30)
    bench.meter = lambda kw: -kw
    assert sum(kw > 400.7 for kw in bench.run(300)) <= 3
    assert sum(getattr(record, "kind", "") == "meter" for record in bench.records) == 1


@pytest.mark.parametrize("charging_s", [2, 60])
@pytest.mark.parametrize("export_limit_kw", [0, 100])
@pytest.mark.parametrize("lie", ["zero", "a thousandth", "a hundredth"])
def test_a_collapse_is_missing_at_once_where_no_solar_is_known(
    tmp_path, lie, export_limit_kw, charging_s
):
    site = make_site(tmp_path, {"import_limit_kw": 400, "export_limit_kw": export_limit_kw})
    bench = Bench(site, report_every=10)
    bench.base_load_kw, bench.noise_kw = 370, 0.3
    bench.run(1)
    bench.plug("A", soc=0.0)
    bench.run(charging_s)
    bench.meter, bench.base_load_kw = LIES[lie][0], 379
    assert max(bench.run(300)[2:]) <= 400
    assert ALARM in bench.alarms()


def test_solar_may_export_more_than_the_import_limit(tmp_path):
    bench = full_site(tmp_path, base_load_kw=-600, solar_kw=700)
    assert not ever_doubted(bench, 30)


@pytest.mark.parametrize("report_every", [1, 10, 60])
@pytest.mark.parametrize("base_load_kw", [0, 3])
def test_a_vehicle_that_stops_unannounced_is_no_lie(tmp_path, base_load_kw, report_every):
    bench = full_site(tmp_path, report_every, base_load_kw)
    battery = bench.plug("A")
    assert not ever_doubted(bench, 121)
    assert bench.kw() == 50
    battery.max_kw = 0
    assert not ever_doubted(bench, 200)


def test_a_meter_that_refreshes_twice_a_minute_is_no_lie(tmp_path):
    bench = full_site(tmp_path, base_load_kw=10)
    shown = {}
    bench.meter = lambda kw: shown.setdefault(bench.clock.elapsed_s // 30, kw)
    bench.plug("A", "TUG1")
    for kw in (50, 0, 50, -9, 50):
        bench.requests = {"A": PowerRequest(kw)}
        assert not ever_doubted(bench, 91)


def test_one_charger_that_overstates_its_power_does_not_discredit_the_meter(tmp_path):
    bench = full_site(tmp_path, base_load_kw=60)
    metered = bench.state.chargers.metered
    bench.state.chargers.metered = lambda name, kw, soc, age_s: metered(name, 9 * kw, soc, age_s)
    bench.plug("A")
    assert not ever_doubted(bench, 120)


def on_a_circuit(tmp_path, circuit, **charger):
    chargers = [{"ids": ["A"], "current": "dc", "max_kw": 50, "circuit": "feeder"} | charger]
    circuits = [{"id": "feeder", "meter": METER} | circuit]
    bench = Bench(make_site(tmp_path, circuits=circuits, chargers=chargers))
    bench.plug("A")
    return bench


def run_circuit(bench, seconds, other_kw, shown=lambda kw: kw):
    for second in range(seconds):
        flicker_kw = second / 1e4 if other_kw else 0
        bench.state.circuit_read("feeder", shown(other_kw + flicker_kw + bench.kw()))
        bench.run(1)
        yield other_kw + bench.kw()


@pytest.mark.parametrize("lie", LIES)
def test_a_circuits_meter_is_judged_in_the_same_way(tmp_path, lie):
    bench = on_a_circuit(tmp_path, {"limit_kw": 60})
    assert max(run_circuit(bench, 40, 35)) == pytest.approx(60, abs=0.1)
    assert max(run_circuit(bench, 100, 35, LIES[lie][0])) <= 60.01
    assert bench.alarms() == {("meter", "The meter of circuit feeder")}


def test_an_idle_circuit_with_no_fallback_starts_although_its_meter_reads_nothing(tmp_path):
    bench = on_a_circuit(tmp_path, {"limit_kw": 60}, current="ac", max_kw=22, fallback_kw=0)
    assert list(run_circuit(bench, 40, 0))[-1] == 22
    assert not bench.alarms()


def test_one_phase_is_not_overloaded_when_the_meter_gives_only_the_total(tmp_path):
    charger = {"current": "ac", "max_kw": 7.36, "phase": "L2", "fallback_kw": 2}
    bench = on_a_circuit(tmp_path, {"limit_amps": 20}, **charger)
    assert max(run_circuit(bench, 120, 0)) == pytest.approx(4.6)
    assert not bench.alarms()


def test_one_gap_in_a_chargers_reports_does_not_make_its_next_silence_usual(tmp_path):
    bench = Bench(make_site(tmp_path), report_every=10)
    bench.base_load_kw = 140
    battery, metered = bench.plug("A"), bench.state.chargers.metered
    bench.plug("B")

    def only_b(name, *reading, age_s):
        if name == "B":
            metered(name, *reading, age_s)

    for bench.state.chargers.metered, seconds in [(metered, 100), (only_b, 70), (metered, 10)]:
        bench.run(seconds)
    bench.state.chargers.metered, battery.max_kw = only_b, 0
    setpoint_kw = -math.inf
    for _ in range(80):
        bench.run(1)
        setpoint_kw = max(setpoint_kw, bench.setpoint_kw("A") + bench.setpoint_kw("B"))
    assert setpoint_kw <= 60.01


def test_a_slow_rise_of_the_building_is_not_put_down_to_a_quiet_discharge_ending(tmp_path):
    bench = Bench(make_site(tmp_path))
    bench.base_load_kw, bench.requests = 160, {"A": PowerRequest(-20)}
    bench.plug("A", "TUG1", soc=0.9)
    bench.plug("B")
    bench.run(40)
    metered = bench.state.chargers.metered
    bench.state.chargers.metered = lambda name, *reading, age_s: (
        name == "B" and metered(name, *reading, 0.1)
    )
    for _ in range(60):
        bench.base_load_kw += 0.25
        bench.run(1)
    bench.run(10)
    assert bench.base_load_kw + bench.setpoint_kw("B") <= 200.01


def test_a_meter_is_not_put_to_the_proof_on_top_of_chargers_that_are_out_of_reach(tmp_path):
    bench = Bench(make_site(tmp_path))
    bench.base_load_kw, bench.requests = 180, {"B": PowerRequest(0)}
    bench.plug("A")
    bench.plug("B")
    bench.run(40)
    bench.cut("A")
    bench.run(5)
    bench.meter, bench.requests = lambda kw: 0.0, {}
    assert max(bench.run(100)) <= 200.01


def test_a_vehicle_that_stops_just_as_the_building_dips_casts_no_doubt(tmp_path):
    bench = full_site(tmp_path, base_load_kw=-36, solar_kw=40)
    bench.plug("A", soc=0.0)
    bench.run(65)
    bench.stages["A"].max_kw = bench.stages["A"].kw = 0
    bench.base_load_kw = -39.5
    assert not ever_doubted(bench, 40)


def test_an_estimate_that_followed_a_lie_is_not_carried_on_when_the_meter_is_mended(tmp_path):
    bench = full_site(tmp_path, base_load_kw=370, solar_kw=60)
    bench.run(30)
    bench.meter = lambda kw: kw / 1000
    bench.run(30)
    bench.plug("A", soc=0.0)
    bench.stages["A"].max_kw = 5
    bench.run(8)
    bench.meter = lambda kw: kw
    bench.run(2)
    assert bench.setpoint_kw("A") <= 31


WIRING = ("meter_wiring", "The site meter")


def charge_in_steps(bench, powers_kw):
    for kw in powers_kw:
        bench.requests = {"A": PowerRequest(kw)}
        bench.run(65)


def test_a_meter_that_never_shows_the_chargers_steps_raises_an_alarm_until_it_does(tmp_path):
    bench = full_site(tmp_path, base_load_kw=100)
    bench.meter = lambda kw: kw - bench.kw()
    bench.plug("A")
    charge_in_steps(bench, [0, 15, 3])
    assert not bench.alarms()
    bench.reload(bench.site)
    charge_in_steps(bench, [14])
    assert bench.alarms() == {WIRING}
    assert "includes_chargers = false" in bench.state.alarms.active[WIRING].message
    assert not bench.controller.snapshot.fail_safe

    bench.meter = lambda kw: kw
    charge_in_steps(bench, [0, 15])
    assert bench.alarms() == {WIRING}
    charge_in_steps(bench, [0])
    assert not bench.alarms()


def test_a_meter_that_control_holds_level_is_not_said_to_miss_the_chargers(tmp_path):
    bench = full_site(tmp_path, base_load_kw=350)
    bench.plug("A", soc=0.0)
    for second in range(400):
        bench.base_load_kw += 0.4 if second % 200 < 100 else -0.4
        bench.run(1)
        assert not bench.alarms()
