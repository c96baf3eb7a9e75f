"""What each signal asks, and which event holds where they overlap."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.event_month import DEMAND_RATE_PER_KW, tariff
from optimizer.events import in_force
from tests.gateway.demand_response.bench import T0, EventBench, call, make_site

DISPATCH, CONTROL = "LOAD_DISPATCH", "LOAD_CONTROL"


@pytest.mark.parametrize(
    ("signal", "program", "expected"),
    [
        (("SIMPLE", "level", 0), {}, {}),
        (("simple", "delta", 1), {}, {"fleet_max": 20}),
        (("SIMPLE", "level", 2), {}, {"fleet_max": 0}),
        (("SIMPLE", "level", 3), {}, {"fleet_max": -40}),
        (("SIMPLE", "level", 2), {"level_kw": (10, 25, 60)}, {"site_max": 215}),
        (("ALERT_GRID_EMERGENCY", "text", "Emergency"), {}, {"fleet_max": -40}),
        (("ELECTRICITY_PRICE", "price", -0.1), {}, {"price": -0.1}),
        (("ENERGY_PRICE", "price", 120), {"price_unit": "per_mwh"}, {"price": 0.12}),
        (("ENERGY_PRICE", "priceRelative", 0.3), {}, {"price_adder": 0.3}),
        (("ENERGY_PRICE", "priceMultiplier", 2), {}, {"price_factor": 2}),
        (("EXPORT_PRICE", "price", 0.4), {}, {"export_price": 0.4}),
        (("DEMAND_CHARGE", "price", 12), {}, {"price_adder": 6}),
        ((DISPATCH, "setpoint", 150), {}, {"site_max": 150}),
        ((DISPATCH, "setpoint", 150_000), {"power_unit": "W"}, {"site_max": 150}),
        ((DISPATCH, "setpoint", 150, "kW"), {"power_unit": "W"}, {"site_max": 150}),
        ((DISPATCH, "setpoint", 150), {"setpoint": "target"}, {"site_max": 150, "site_min": 150}),
        ((DISPATCH, "setpoint", -30), {"boundary": "fleet"}, {"fleet_max": -30}),
        ((DISPATCH, "setpoint", -40), {}, {"site_max": -25}),
        ((DISPATCH, "setpoint", -40), {"allow_export": False}, {"site_max": 0}),
        ((DISPATCH, "delta", 30), {}, {"site_max": 210}),
        ((DISPATCH, "delta", -30), {}, {"site_max": 210}),
        ((DISPATCH, "delta", 30), {"shed_sign": "negative"}, {"site_min": 270}),
        (
            (DISPATCH, "delta", 30),
            {"shed_sign": "positive", "boundary": "fleet"},
            {"fleet_max": 10},
        ),
        ((DISPATCH, "delta", 0), {}, {}),
        ((DISPATCH, "multiplier", 0.9), {}, {"site_max": 216}),
        ((DISPATCH, "level", -2), {}, {"fleet_max": 32}),
        ((DISPATCH, "level", 5), {}, {"fleet_min": 70}),
        ((CONTROL, "x-loadControlCapacity", 0.25), {}, {"fleet_max": 25}),
        ((CONTROL, "x-loadControlLevelOffset", -1), {}, {"fleet_max": 36}),
        ((CONTROL, "x-loadControlPercentOffset", -0.1), {}, {"site_max": 216}),
        ((CONTROL, "x-loadControlSetpoint", 9), {"control_setpoint_is_kw": True}, {"site_max": 9}),
        (("CHARGE_STATE", "setpoint", 80, "kWh"), {}, {"fleet_min": 15}),
        (("CHARGE_STATE", "delta", -10), {}, {"fleet_max": -5}),
        (("CHARGE_STATE", "multiplier", 0.9), {}, {"fleet_min": 20}),
        (("CHARGE_STATE_SETPOINT", "setpoint", 70, "percent"), {}, {"fleet_min": 10}),
        (("BID_PRICE", "price", 1), {}, {}),
        (("BID_ENERGY", "setpoint", 1), {}, {}),
        (("BID_LOAD", "setpoint", 30), {}, {}),
        (("BID_LOAD", "setpoint", 30), {"bid_load_sheds": True}, {"site_max": 210}),
        (("DISPATCH_SETPOINT", "setpoint", 0), {}, {"site_max": 0}),
        (("DISPATCH_SETPOINT_RELATIVE", "delta", 30), {}, {"site_max": 210}),
        (("IMPORT_CAPACITY_LIMIT", "limit", 10), {"setpoint": "target"}, {"site_max": 10}),
        (("EXPORT_CAPACITY_LIMIT", "limit", 4), {}, {"site_min": -4}),
        (("CHARGE_LIMIT", "mode", 30, "percent"), {}, {"fleet_max": 30}),
        (("DISCHARGE_LIMIT", "mode", 25, "percent"), {}, {"fleet_min": -10}),
        (("FLEET_TARGET", "mode", -50, "percent"), {}, {"fleet_max": -20, "fleet_min": -20}),
        (("CONNECT", "mode", 0), {}, {"fleet_max": 0, "fleet_min": 0}),
    ],
)
def test_signals(signal, program, expected):
    name, kind, value, *unit = signal
    bench = EventBench(make_site([program], export_limit_kw=25))
    bench.hear(call(name, kind, [value], unit=next(iter(unit), None), hours=2))
    assert bench.event_signals() == [
        (signal_kind, 1, 3, kw) for signal_kind, kw in expected.items()
    ]
    assert bench.answer() == (0, True, 200)
    assert all(
        event_signal.miss_cost_per_kwh < 5 * 0.8 for event_signal in bench.state.event_signals
    )


@pytest.mark.parametrize(
    ("event", "why"),
    [
        (call("x-custom"), "not one that the gateway can act on"),
        (call(unit="other"), "is not in kW"),
        (call("CONTROL_SETPOINT"), "control_setpoint_is_kw"),
        (call(kind="level", values=[11]), "outside -10 to 10"),
    ],
)
def test_an_unsupported_signal_is_declined_alone_and_ignored_beside_another(event, why):
    bench = EventBench()
    bench.hear(event, call("PRICE", "price", id="b", beside=event.signals))
    assert (bench.answer("a"), bench.answer("b")) == ((0, False, 460), (0, True, 200))
    assert why in bench.shown("a")["reason"]
    assert why in bench.shown("b")["notes"][0]


def test_a_figure_outranks_the_level_beside_it():
    bench = EventBench()
    bench.hear(call(beside=call("SIMPLE", "level", [3]).signals))
    assert bench.event_signals() == [("site_max", 1, 2, 150)]


@pytest.mark.parametrize(("delta_from", "cap_kw"), [("baseline", 180), ("present", 210)])
def test_a_delta_is_measured_from_a_reference_that_stops_at_the_start(delta_from, cap_kw):
    bench = EventBench(make_site([{"delta_from": delta_from}]))
    bench.remember(base_load_kw=200, fleet_kw=10)
    bench.hear(call(kind="delta", values=[-30]))
    bench.run_to(1)
    bench.fleet_kw = 0
    bench.run_to(1.75)
    assert bench.event_signals() == [("site_max", 1, 2, cap_kw)]


def test_without_site_load_the_chargers_shed_a_delta_themselves():
    bench = EventBench()
    bench.base_load_kw = None
    bench.hear(call(kind="delta", values=[-30], at=0))
    bench.fleet_kw = 10
    bench.run_to(0.25)
    assert bench.event_signals() == [("fleet_max", 0, 1, 10)]
    bench.base_load_kw = 200
    bench.run_to(0.5)
    assert bench.event_signals() == [("site_max", 0, 1, 210)]


def test_a_multiplied_demand_charge_starts_from_the_tariffs():
    bench = EventBench()
    bench.manager.accountant.tariff = tariff(bench.state.site)
    bench.hear(call("DEMAND_CHARGE", "priceMultiplier", [1.5], hours=2))
    assert bench.event_signals() == [("price_adder", 1, 3, 0.5 * DEMAND_RATE_PER_KW / 2)]


def test_a_lower_priority_resumes_after_a_higher_and_spares_prices_and_limits():
    bench = EventBench()
    bench.hear(
        call(values=[100], hours=4),
        call(values=[180], at=2, id="b", rank=1),
        call("PRICE", "price", [0.5], hours=4, id="c"),
        call("IMPORT_CAPACITY_LIMIT", "limit", [170], at=2.5, hours=0.25, id="d"),
    )
    assert bench.event_signals() == [
        ("price", 1, 5, 0.5),
        ("site_max", 1, 2, 100),
        ("site_max", 2, 3, 180),
        ("site_max", 2.5, 2.75, 170),
        ("site_max", 3, 5, 100),
    ]


def test_at_equal_priority_both_caps_hold_and_the_newer_price_wins():
    bench = EventBench()
    bench.hear(call(values=[100]), call("PRICE", "price", [0.2], hours=2, id="p"))
    bench.run_to(0.5)
    bench.hear(call(values=[180], id="b"), call("PRICE", "price", [0.9], id="q"), complete=False)
    assert bench.event_signals() == [
        ("price", 1, 2, 0.9),
        ("price", 2, 3, 0.2),
        ("site_max", 1, 2, 100),
        ("site_max", 1, 2, 180),
    ]


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(1, 6), st.none() | st.integers(1, 4)), max_size=6))
def test_exactly_the_highest_priority_holds_at_every_moment(periods):
    bench = EventBench()
    bench.hear(*(call(at=at, hours=n, id=str(r), rank=r) for r, (at, n) in enumerate(periods)))
    for hour in range(12):
        running = [str(r) for r, (at, n) in enumerate(periods) if at <= hour < at + (n or 99)]
        assert [
            s.event_id for s in in_force(bench.state.event_signals, T0 + 3600 * hour)
        ] == running[:1]
    assert all(signal.start < signal.end for signal in bench.state.event_signals)
