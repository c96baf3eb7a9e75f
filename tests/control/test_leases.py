"""Orders expire, are few, and never take a battery below its floor."""

import itertools

import pytest

from gateway.control.commands import Kind
from gateway.control.guidance import Wish
from gateway.control.values import Intent, Needs, Telemetry
from tests.control.bench import Bench
from tests.sites import make_site


@pytest.mark.parametrize("dies_after", range(20, 60, 3))
def test_whenever_the_gateway_dies_the_limit_holds_down_to_the_fallback(tmp_path, dies_after):
    bench = Bench(make_site(tmp_path, policy={"lease_seconds": 30}))
    bench.load_kw = 150
    bench.wishes = {"B": Wish(0)}
    bench.plug("A")
    bench.run(9)
    bench.plug("B")
    bench.run(dies_after)
    bench.alive = False
    for _ in range(31):
        assert bench.ordered_kw("A") + bench.ordered_kw("B") <= 50.01
        bench.run(1)
    assert (bench.ordered_kw("A"), bench.ordered_kw("B")) == (10, 10)


def test_a_steady_charger_gets_one_write_a_lease_and_never_lapses(bench):
    bench.orders.clear()
    bench.load_kw, bench.noise_kw = 50, 5
    bench.wishes = {"A": Wish(15), "B": Wish(0)}
    bench.run(5)
    for _ in range(1800):
        bench.run(1)
        assert (bench.ordered_kw("A"), bench.ordered_kw("B")) == (15, 0)
    assert len(bench.orders) <= 2 * 8


def test_a_flickering_building_at_the_limit_costs_few_writes(bench):
    bench.load_kw, bench.noise_kw = 170, 1.5
    bench.run(60)
    bench.orders.clear()
    bench.run(1800)
    assert len(bench.orders) < 2 * 60


def test_ac_chargers_take_slow_turns_and_never_get_less_than_six_amps(tmp_path):
    chargers = [{"ids": ["A", "B", "C"], "current": "ac", "max_kw": 11}]
    bench = Bench(make_site(tmp_path, {"fallback_kw": 5}, chargers=chargers))
    bench.load_kw, bench.noise_kw = 191, 0.4
    batteries = [bench.plug(name) for name in "ABC"]
    bench.run(3600)
    assert all(order.kw == 0 or order.kw >= 4.14 - 1e-6 for order in bench.orders)
    assert all(battery.soc > 0.52 for battery in batteries)
    for name in "ABC":
        running = [order.kw > 0 for order in bench.orders if order.outlet_id == name]
        assert sum(a != b for a, b in itertools.pairwise(running)) <= 8


def test_the_only_minimum_goes_to_a_newcomer_below_its_reserve(tmp_path):
    chargers = [{"ids": ["A", "B"], "current": "ac", "max_kw": 11}]
    bench = Bench(make_site(tmp_path, {"fallback_kw": 4.5}, chargers=chargers))
    bench.load_kw = 195.2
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
    bench.wishes = {"A": Wish(-20)}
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
        lambda d: d.set_intent("TUG1", Intent(d.clock.now() + 9000, assigned=True)),
        lambda d: d.set_intent("TUG1", Intent(d.clock.now() + 29 * 60)),
        lambda d: d.vehicle_reported("TUG1", Telemetry(on_duty=True)),
        lambda d: d.vehicle_reported("TUG1", Telemetry(temperature_c=70.0)),
        lambda d: d.vehicle_reported("TUG1", Telemetry(soc=0.2)),
        lambda d: d.needs_reported("A", Needs(bidirectional=False)),
        lambda d: d.commands.give(Kind.PAUSE_V2G, by="shift lead", seconds=60),
        lambda d: d.commands.give(Kind.CHARGE_NOW, by="shift lead", target="TUG1", seconds=60),
    ],
)
def test_discharge_stops_on_the_next_cycle(bench, forbid):
    bench.wishes = {"A": Wish(-20)}
    bench.run(21)
    assert bench.ordered_kw("A") == -20
    forbid(bench.depot)
    bench.run(1)
    assert bench.ordered_kw("A") >= 0


@pytest.mark.parametrize("shown", [(0.0, None), (None, "soc")], ids=["import only", "soc only"])
def test_a_charger_that_does_not_meter_its_discharge_keeps_the_floor(tmp_path, shown):
    bench = Bench(make_site(tmp_path))
    battery, metered = bench.plug("A", "TUG1", soc=0.35), bench.depot.metered
    bench.depot.metered = lambda name, kw, soc, age_s: metered(name, shown[0], shown[1] and soc)
    bench.wishes = {"A": Wish(-20)}
    bench.run(1200)
    assert 0.30 <= battery.soc < 0.325


def test_a_vehicle_that_is_not_in_the_site_file_never_discharges(tmp_path):
    bench = Bench(make_site(tmp_path))
    bench.plug("A", "VISITOR", needs=Needs(bidirectional=True, soc=0.8, capacity_kwh=60))
    bench.wishes = {"A": Wish(-20)}
    bench.run(20)
    assert bench.kw() == 0


def test_discharge_follows_a_falling_building_load_so_as_not_to_export(bench):
    bench.wishes = {"A": Wish(-20), "B": Wish(-20)}
    bench.run(30)
    bench.load_kw = 12
    assert min(bench.run(30)[2:]) >= -0.01
    assert bench.kw() == pytest.approx(-12, abs=1)


def test_a_hot_battery_is_not_charged(bench):
    bench.depot.vehicle_reported("TUG1", Telemetry(temperature_c=58.0))
    bench.run(3)
    assert (bench.kw("A"), bench.kw("B")) == pytest.approx((0, 50), abs=0.1)
    assert ("battery_hot", "TUG1") in bench.alarms()


def test_telemetry_gives_an_ac_vehicle_its_state_of_charge(tmp_path):
    bench = Bench(make_site(tmp_path))
    bench.depot.session_started("A", "1")
    bench.depot.vehicle_reported("TUG2", Telemetry(soc=0.4, outlet_id="A"))
    bench.depot.vehicle_reported("TUG2", Telemetry(soc=0.9), age_s=3000)
    bench.run(1)
    (stay,) = bench.controller.snapshot.stays
    assert (stay.vehicle.id, stay.soc, stay.need_kwh) == ("TUG2", 0.4, pytest.approx(24))


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_a_step_of_the_clock_breaks_no_lease(bench, step_s):
    bench.wishes = {"A": Wish(0), "B": Wish(25)}
    bench.run(30)
    bench.clock.started += step_s
    for _ in range(600):
        bench.run(1)
        assert (bench.ordered_kw("A"), bench.ordered_kw("B")) == (0, 25)
        assert bench.orders[-1].expires <= bench.clock.now() + 300


def test_a_paused_charger_that_reconnects_waits_for_room_like_any_other(bench):
    bench.load_kw, bench.wishes = 150, {"A": Wish(0)}
    bench.run(60)
    bench.depot.charger_connected("A", "2.1")
    bench.answers["B"], bench.wishes = None, {}
    for _ in range(3):
        bench.run(1)
        assert bench.ordered_kw("A") + bench.ordered_kw("B") <= 50.01


def test_a_low_lease_that_is_in_doubt_holds_back_the_renewal_of_the_high_ones(tmp_path):
    bench = Bench(make_site(tmp_path, policy={"lease_seconds": 30}))
    bench.load_kw, bench.wishes = 150, {"B": Wish(0)}
    bench.plug("A")
    bench.plug("B")
    bench.run(70)
    bench.answers["B"] = None
    for _ in range(40):
        bench.depot.charger_connected("B", "2.1")
        bench.run(1)
        assert bench.ordered_kw("A") + bench.ordered_kw("B") <= 50.01


def test_a_cut_is_sent_although_renewals_are_held_back(tmp_path):
    bench = Bench(make_site(tmp_path))
    bench.wishes = {"B": Wish(0)}
    bench.plug("A")
    bench.plug("B")
    bench.run(30)
    bench.controller.leases._ends_low_too_soon = lambda *_: True
    bench.load_kw = 170
    assert max(bench.run(30)[3:]) <= 200.01


def test_a_reading_from_before_a_stop_absorbs_no_discharge(bench):
    bench.load_kw, bench.wishes = 5, {"A": Wish(0), "B": Wish(30)}
    bench.run(60)
    metered = bench.depot.metered
    bench.depot.metered = lambda name, *reading, age_s: name == "A" and metered(name, *reading)
    bench.wishes["B"] = Wish(0)
    bench.run(6)
    bench.stages["B"].battery.max_kw = 0
    bench.wishes = {"A": Wish(-20), "B": Wish(30)}
    assert min(bench.run(30)) >= -0.01
