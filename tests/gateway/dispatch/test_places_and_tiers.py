"""What drivers are told where places, reserve tiers and the battery's state count."""

import pytest

from benchmarks.fleet_sites import chargers, work
from gateway.state.vehicles import Telemetry
from optimizer.dispatch.legs import Leg
from optimizer.events import EventSignal, SignalKind
from tests.gateway.dispatch.support import HOUR, MORNING, Apron
from tests.gateway.dispatch.test_dispatcher import duty
from tests.sites import METER

PLACES = [
    {"id": "West", "x_m": 0, "y_m": 0},
    {"id": "East", "x_m": 2000, "y_m": 0},
    {"id": "C71", "distances_m": {"East": 300}},
]
HUBS = [
    {"ids": [f"DC-{place}"], "current": "dc", "max_kw": 50, "place": place}
    for place in ("West", "East")
]


def with_places(folder, socs, whereabouts, **tables):
    apron = Apron(folder, socs, places=PLACES, chargers=HUBS, **tables)
    for name, place in zip(apron.batteries, whereabouts, strict=True):
        apron.state.vehicles.reported(name, Telemetry(place=place))
    return apron


def test_the_nearer_tug_is_told_its_stand_and_when_to_set_off(tmp_path):
    apron = with_places(tmp_path, (0.85, 0.6), ("West", "East"))
    apron.duty_registry.flight(Leg("F", MORNING + 1.2 * HOUR, stand="c71"))
    apron.run()
    order = apron.dispatcher.orders["TUG02"]
    assert order.stand == "C71" and "on stand C71 at 07:27" in order.text
    assert 30 < order.duty_start - order.set_off < 120
    assert apron.dispatcher.orders["TUG01"].duty is None


def test_a_free_tug_waits_at_the_stand_in_case_its_flight_is_early(tmp_path):
    apron = with_places(tmp_path, (0.85,), ("West",))
    apron.duty_registry.flight(Leg("F", MORNING + 1.05 * HOUR, stand="C71"))
    apron.run(14)
    order = apron.dispatcher.orders["TUG01"]
    assert order.text.startswith("Drive to the stand") and order.set_off <= apron.clock.now()
    apron.run(44)
    early = apron.clock.now() + 120
    apron.duty_registry.flight(Leg("F", estimated=early + 0.75 * HOUR))
    apron.run(1)
    assert apron.dispatcher.orders["TUG01"].duty_start == early


def test_a_duty_that_nobody_starts_is_ordered_once_and_raises_an_alarm(tmp_path):
    apron = Apron(tmp_path, (0.85,))
    apron.dispatcher.duty_reported("TUG01", None)
    apron.duty_registry.duty(duty("forgotten", 0.02))
    apron.run(6)
    order = apron.dispatcher.orders["TUG01"]
    assert order.action == "work" and "duty_at_risk" not in apron.alarms
    apron.run(14)
    assert apron.dispatcher.orders["TUG01"] == order and "duty_at_risk" in apron.alarms


def test_an_unlisted_stand_raises_an_alarm_and_is_still_served(tmp_path):
    apron = with_places(tmp_path, (0.8,), ("West",))
    apron.duty_registry.flight(Leg("F", MORNING + HOUR, stand="Z9"))
    apron.run()
    assert len(apron.told) == 1 and "unknown_stand" in apron.alarms


def test_work_waits_for_the_work_before_it_on_its_flight(tmp_path):
    tables = [work("tug", 1, 45, 38, 5, name="bags"), work("tug", 1, 10, 5, 5, after=["bags"])]
    apron = Apron(tmp_path, (0.8, 0.8), duties=tables)
    apron.duty_registry.flight(Leg("F", MORNING + HOUR))
    apron.run()
    bags, push = apron.dispatcher.summary()["duties"]
    assert push["start"] == bags["end"] and push["late_minutes"] == 3


@pytest.mark.parametrize(
    ("soc", "purpose", "alarms"),
    [
        (0.14, "charge", set()),
        (0.09, "emergency", {"vehicle_emergency"}),
        (0.05, "tow", {"vehicle_stranded"}),
    ],
)
def test_each_reserve_tier(tmp_path, soc, purpose, alarms):
    apron = with_places(tmp_path, (soc, 0.5), ("C71", "West"))
    apron.duty_registry.duty(duty("near", 0.2, energy_kwh=0.1, stand="C71"))
    apron.run()
    order = apron.dispatcher.orders["TUG01"]
    assert (order.action, order.charger, order.purpose) == ("plug", "DC-East", purpose)
    assert apron.told == {"near": "TUG02"}
    assert apron.alarms & {"vehicle_emergency", "vehicle_stranded"} == alarms


@pytest.mark.parametrize("tied_to", [None, "TUG01"])
def test_an_emergency_takes_the_only_charger_and_its_alarm_clears_there(tmp_path, tied_to):
    apron = Apron(tmp_path, (0.5, 0.6), chargers=chargers(1, 0))
    apron.connect("DC01", "TUG02")
    apron.duty_registry.duty(duty("later", 5, vehicle=tied_to))
    apron.run()
    apron.dispatcher.duty_reported("TUG01", "errand")
    apron.batteries["TUG01"].soc = 0.08
    apron.run()
    orders = apron.dispatcher.orders
    assert (orders["TUG01"].charger, orders["TUG02"].action) == ("DC01", "unplug")
    apron.unplug("DC01")
    apron.dispatcher.duty_reported("TUG01", None)
    apron.connect("DC01", "TUG01")
    assert apron.run(3)["DC01"] > 40 and "vehicle_emergency" not in apron.alarms


@pytest.mark.parametrize(
    ("state", "taker"),
    [({}, "TUG01"), ({"health": 0.7}, "TUG02"), ({"temperature_c": -20}, "TUG02")],
)
def test_a_worn_or_cold_battery_counts_for_less(tmp_path, state, taker):
    apron = Apron(tmp_path, (0.85, 0.8))
    apron.state.vehicles.reported("TUG01", Telemetry(**state))
    apron.duty_registry.duty(duty("haul", 0.1, energy_kwh=27))
    apron.run()
    assert apron.told == {"haul": taker}


def one_idle_tug(folder):
    two_way = [{"ids": ["DC01"], "current": "dc", "max_kw": 50, "max_discharge_kw": 20}]
    tables = {"chargers": two_way, "meter": METER, "dispatch": {"drive_minutes": 0}}
    apron = Apron(folder, (0.85,), base_load_kw=80, **tables)
    apron.duty_registry.duty(duty("evening", 10))
    return apron


def test_a_tug_is_called_for_an_event_and_stops_discharging_for_a_duty(tmp_path):
    apron = one_idle_tug(tmp_path)
    event = EventSignal("E", SignalKind.SITE_MAX, MORNING + 900, MORNING + HOUR, 65.0)
    apron.state.set_event_signals("utility", [event])
    apron.run()
    order = apron.dispatcher.orders["TUG01"]
    assert order.text.startswith("Plug in at DC01, to give power for the utility event from 07:15.")
    apron.connect("DC01", "TUG01")
    assert apron.run(64)["DC01"] <= -14.9
    apron.duty_registry.duty(duty("urgent", 0.4))
    assert apron.run(3)["DC01"] >= 0 and apron.told == {"urgent": "TUG01"}
