from concurrent.futures import Future

import pytest

from benchmarks.fleet_sites import work
from gateway.dispatch.scheduler import SolveSettings
from gateway.state.vehicles import DepartureTarget, Telemetry
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.legs import Leg
from optimizer.events import EventSignal, SignalKind
from tests.gateway.dispatch.support import HOUR, MORNING, Apron
from tests.sites import METER


def duty(name, hours, **more):
    return Duty(name, MORNING + hours * HOUR, 30, **({"energy_kwh": 8, "kind": "tug"} | more))


def busy(folder, **settings):
    apron = Apron(folder, **settings)
    for number in range(3):
        apron.duty_registry.flight(Leg(f"F{number}", MORNING + (1.2 + number / 10) * HOUR))
    apron.run(3)
    return apron


def test_duty_patterns_follow_the_aircraft_and_the_latest_time(tmp_path):
    after_arrival = {"kind": "tug", "starts_minutes_after_arrival": 10, "minutes": 50}
    wide = after_arrival | {"count": 3, "distance_km": 8, "aircraft": "wide"}
    registry = Apron(
        tmp_path, duties=[work("tug", 2, 45, 38, 7.7, aircraft="narrow"), wide]
    ).duty_registry
    registry.flight(Leg("N", MORNING + 2 * HOUR, aircraft="B738"))
    registry.flight(Leg("W", MORNING, arrives=True, aircraft="77W"))
    registry.flight(Leg("N", estimated=MORNING + 3 * HOUR))

    def minutes():
        return [
            (d.flight, (d.start - MORNING) / 60) for d in registry.duties(0, MORNING + 9 * HOUR)
        ]

    assert minutes() == [("W", 10)] * 3 + [("N", 135)] * 2
    registry.flight(Leg("W", cancelled=True))
    registry.hold(MORNING + 2 * HOUR, MORNING + 4 * HOUR)
    assert minutes() == [("N", 240)] * 2


def test_every_form_of_duty_gets_a_vehicle(tmp_path):
    apron = Apron(tmp_path, socs=[0.8] * 5)
    apron.duty_registry.duty(duty("tied", 1, vehicle="TUG04"))
    apron.duty_registry.duty(duty("free", 1))
    apron.duty_registry.duty(duty("movable", 1, latest=MORNING + 3 * HOUR))
    apron.duty_registry.demand("tug", MORNING + HOUR, [2, 1], energy_kwh=2)
    apron.run()
    assert apron.told["tied"] == "TUG04"
    assert len(apron.told) == 5 and {"free", "movable"} < apron.told.keys()


DISRUPTIONS = {
    "nothing": lambda apron: None,
    "a flight moves 10 minutes": lambda apron: apron.duty_registry.flight(
        Leg("F0", estimated=MORNING + 1.2 * HOUR + 600)
    ),
    "a flight moves 20 minutes": lambda apron: apron.duty_registry.flight(
        Leg("F0", estimated=MORNING + 1.2 * HOUR + 1200)
    ),
    "a vehicle runs low": lambda apron: setattr(apron.batteries["TUG03"], "soc", 0.17),
    "a charger fails": lambda apron: apron.state.chargers.status_reported("DC01", "Faulted"),
    "a hold": lambda apron: apron.duty_registry.hold(MORNING + 60),
    "snow": lambda apron: apron.duty_registry.weather("snow"),
    "a utility event": lambda apron: apron.state.set_event_signals(
        "utility", [EventSignal("E", SignalKind.FLEET_MAX, MORNING + HOUR, MORNING + 2 * HOUR, 0.0)]
    ),
}
HARMLESS = ("nothing", "a flight moves 10 minutes", "a flight moves 20 minutes")


@pytest.mark.parametrize("name", DISRUPTIONS)
def test_a_disruption_causes_a_new_schedule_at_once(tmp_path, name):
    apron = busy(tmp_path)
    before = apron.workers.solves
    DISRUPTIONS[name](apron)
    apron.run(1)
    assert apron.workers.solves - before == (name not in HARMLESS)


def test_a_flight_that_moves_to_where_its_vehicle_is_free_keeps_the_schedule(tmp_path):
    apron = busy(tmp_path)
    before, name = apron.workers.solves, next(name for name in apron.told if "F0" in name)
    apron.duty_registry.flight(Leg("F0", estimated=MORNING + 3 * HOUR))
    apron.run(1)
    assert apron.workers.solves == before and apron.dispatcher.up_to_date
    assert apron.dispatcher.orders[apron.told[name]].duty_start == MORNING + 2.25 * HOUR


@pytest.mark.parametrize(("rest_s", "hours"), [(0, 24), (7200, 12)])
def test_a_flight_that_moves_onto_its_vehicles_next_duty_brings_a_new_schedule(
    tmp_path, rest_s, hours
):
    apron = Apron(tmp_path, socs=[0.85, 0.45], solve_settings=SolveSettings(900, 0, rest_s))
    apron.duty_registry.flight(Leg("F0", MORNING + 2 * HOUR))
    apron.duty_registry.duty(duty("tied", 4, vehicle="TUG01"))
    apron.run(3)
    name = next(name for name in apron.told if "F0" in name)
    assert apron.told[name] == "TUG01"
    before = apron.workers.solves
    apron.duty_registry.flight(Leg("F0", estimated=MORNING + 4.5 * HOUR))
    apron.run(1)
    assert (apron.workers.solves - before, apron.told[name]) == (1, "TUG02")
    assert apron.dispatcher.work(MORNING, MORNING).problem.horizon == MORNING + hours * HOUR


def test_a_delay_changes_nobody_elses_order(tmp_path):
    apron = busy(tmp_path, socs=[0.7, 0.6, 0.5, 0.65])
    before = apron.told
    DISRUPTIONS["a flight moves 20 minutes"](apron)
    apron.run()
    assert len(before) == 3 and apron.told == before


@pytest.mark.parametrize("fault", [None, TimeoutError("slow")])
def test_the_greedy_rule_gives_orders_while_the_solver_does_not(tmp_path, fault):
    class Stuck:
        def submit(self, function, /, *args):
            future = Future()
            if fault:
                future.set_exception(fault)
            return future

    apron = busy(tmp_path, workers=Stuck(), socs=[0.7, 0.6, 0.5, 0.1])
    assert len(apron.told) == 3
    assert apron.dispatcher.orders["TUG04"].action == "plug"
    assert ("schedule_failed" in apron.alarms) == bool(fault)


@pytest.mark.parametrize("mishap", ["fails", "is taken"])
def test_a_driver_is_sent_elsewhere_when_the_charger(tmp_path, mishap):
    apron = busy(tmp_path, socs=[0.9, 0.9, 0.9, 0.1])
    first = apron.dispatcher.orders["TUG04"].charger
    if mishap == "fails":
        apron.state.chargers.status_reported(first, "Faulted")
    else:
        apron.state.chargers.session_started(first, "visitor")
    apron.run()
    assert apron.dispatcher.orders["TUG04"].charger not in (None, first)


@pytest.mark.parametrize("minutes", [10, 45])
def test_a_duty_stops_discharge_on_the_next_cycle(tmp_path, minutes):
    two_way = {"ids": ["V2G"], "current": "dc", "max_kw": 50, "max_discharge_kw": 20}
    apron = Apron(tmp_path, socs=[0.8], base_load_kw=100, chargers=[two_way])
    apron.connect("V2G", "TUG01")
    apron.duty_registry.duty(duty("evening", 12))
    event = EventSignal(
        "E", SignalKind.SITE_MAX, MORNING, MORNING + HOUR, 80.0, miss_cost_per_kwh=2.0
    )
    apron.state.set_event_signals("utility", [event])
    assert apron.run(4)["V2G"] < -15
    apron.duty_registry.duty(duty("urgent", minutes / 60, vehicle="TUG01"))
    (setpoint,) = apron.controller.cycle()
    assert setpoint.kw >= 0


def test_weather_raises_the_reserve_that_a_duty_must_leave(tmp_path):
    apron = Apron(tmp_path, socs=[0.345])
    apron.duty_registry.duty(duty("soon", 0.05))
    apron.run()
    assert "duty_at_risk" not in apron.alarms
    apron.duty_registry.weather("snow")
    apron.run()
    assert "duty_at_risk" in apron.alarms


def test_energy_comes_from_distance_payload_and_cold_and_telemetry_corrects_it(tmp_path):
    apron = Apron(tmp_path, socs=[0.9])
    vehicle_tracker, battery = apron.dispatcher._vehicle_tracker, apron.batteries["TUG01"]
    haul = duty("haul", 9, energy_kwh=None, distance_km=10, payload_kg=7500)
    mild_kwh = (10_000 * 9.81 * 0.015 + 0.6125 * 1.2 * (20 / 3.6) ** 2) * 10 / 3600 / 0.88
    assert vehicle_tracker.expected_kwh(haul) == pytest.approx(mild_kwh)
    apron.duty_registry.weather("clear", -10)
    assert vehicle_tracker.expected_kwh(haul) == pytest.approx(1.2 * mild_kwh)
    apron.duty_registry.weather("clear", 15)
    for number in range(12):
        battery.soc = 0.9
        apron.duty_registry.duty(duty(f"D{number}", (apron.clock.now() - MORNING) / HOUR))
        apron.run(1)
        apron.dispatcher.duty_reported("TUG01", f"D{number}")
        apron.clock.advance(1800)
        battery.use(1.5 * 8)
        apron.state.vehicles.reported("TUG01", Telemetry(soc=battery.soc))
        apron.dispatcher.duty_reported("TUG01", None)
    assert 1.3 * mild_kwh < vehicle_tracker.expected_kwh(haul) <= 1.5 * mild_kwh


def test_a_vehicle_out_of_service_hands_its_duty_on(tmp_path):
    apron = busy(tmp_path, socs=[0.7, 0.6, 0.5, 0.65])
    broken = apron.told["F0/tug.1"]
    apron.state.vehicles.reported(broken, Telemetry(state="fault"))
    apron.run()
    assert len(apron.told) == 3 and broken not in apron.told.values()


def test_a_restart_keeps_the_work_and_does_not_give_a_begun_duty_out_again(tmp_path):
    apron = busy(tmp_path)
    apron.duty_registry.duty(duty("begun", 0))
    apron.dispatcher.duty_reported("TUG01", "begun")
    again = Apron(tmp_path, saved=apron.records)
    again.run(3)
    assert again.dispatcher.orders["TUG01"].action == "finish"
    assert "begun" not in again.told and "F0/tug.1" in again.told


SECOND_THOUGHTS = {
    "cancelled": lambda registry: registry.cancel("D"),
    "put off for days": lambda registry: registry.duty(duty("D", 70, vehicle="TUG01")),
    "given to another": lambda registry: registry.duty(duty("D", 3, vehicle="TUG02")),
}


@pytest.mark.parametrize("cycles", [0, 1])
@pytest.mark.parametrize("name", SECOND_THOUGHTS)
def test_a_duty_that_is_taken_back_leaves_no_trace(tmp_path, name, cycles):
    two_way = {"ids": ["V2G"], "current": "dc", "max_kw": 50, "max_discharge_kw": 20}
    apron = Apron(tmp_path, socs=[0.8, 0.8], base_load_kw=100, chargers=[two_way])
    apron.connect("V2G", "TUG01")
    event = EventSignal(
        "E", SignalKind.SITE_MAX, MORNING, MORNING + HOUR, 80.0, miss_cost_per_kwh=2.0
    )
    apron.state.set_event_signals("utility", [event])
    assert apron.run(4)["V2G"] < -15
    apron.duty_registry.duty(duty("D", 0.1, vehicle="TUG01"))
    for _ in range(cycles):
        apron.controller.cycle()
    SECOND_THOUGHTS[name](apron.duty_registry)
    assert cycles or "TUG01" not in apron.state.vehicles.departure_targets
    assert apron.run(4)["V2G"] < -15 and "TUG01" not in apron.state.vehicles.departure_targets


def test_cancelling_one_duty_leaves_the_vehicle_called_to_its_other(tmp_path):
    apron = Apron(tmp_path)
    apron.duty_registry.duty(duty("first", 1, vehicle="TUG01"))
    apron.duty_registry.duty(duty("second", 2, vehicle="TUG01"))
    apron.duty_registry.cancel("first")
    assert apron.state.vehicles.departure_targets == {
        "TUG01": DepartureTarget(MORNING + 2 * HOUR, assigned=True)
    }


def faulted(folder):
    """TUG01 is the best choice for any duty, until it says `fault` once."""
    apron = Apron(folder, socs=[0.9, 0.2], meter=METER)
    apron.duty_registry.duty(duty("D", 1))
    apron.run()
    assert apron.told == {"D": "TUG01"}
    apron.state.vehicles.reported("TUG01", Telemetry(state="fault"))
    apron.run()
    return apron


def restarted(folder, apron):
    stored = {fact[:2]: fact for fact in apron.records}.values()
    again = Apron(
        folder, socs=[0.9, 0.2], meter=METER, saved=[fact for fact in stored if fact.body]
    )
    again.clock.started += apron.clock.elapsed_s
    return again


@pytest.mark.parametrize("interruption", ["silence", "reload", "restart"])
@pytest.mark.parametrize("teller", ["the vehicle", "an operator"])
def test_a_vehicle_stays_out_of_service_until_told_otherwise(tmp_path, interruption, teller):
    apron = faulted(tmp_path)
    if interruption == "reload":
        apron.state.reconfigure(apron.state.site.changed())
    elif interruption == "restart":
        apron = restarted(tmp_path, apron)
    apron.clock.advance(900)
    apron.run()
    assert "TUG01" not in apron.told.values()
    assert apron.dispatcher.orders["TUG01"].text == "Out of service."
    if teller == "the vehicle":
        apron.state.vehicles.reported("TUG01", Telemetry(state="idle"))
    else:
        assert apron.dispatcher.return_to_service(
            "TUG01"
        ) and not apron.dispatcher.return_to_service("TUG01")
    apron.duty_registry.duty(duty("E", 0.4, energy_kwh=30))
    apron.run()
    assert apron.told["E"] == "TUG01" and not restarted(tmp_path, apron).duty_registry.outages


def test_a_new_fault_outranks_the_operator(tmp_path):
    apron = faulted(tmp_path)
    apron.dispatcher.return_to_service("TUG01")
    apron.run(1)
    apron.state.vehicles.reported("TUG01", Telemetry(state="fault"))
    apron.run()
    assert "TUG01" not in apron.told.values()


def test_a_report_from_before_the_fault_does_not_end_it_after_a_restart(tmp_path):
    apron = restarted(tmp_path, faulted(tmp_path))
    apron.state.vehicles.reported("TUG01", Telemetry(state="idle"), age_s=120)
    apron.run()
    assert "TUG01" not in apron.told.values()


@pytest.mark.parametrize(("lost_soc", "solves"), [(0.0, 0), (0.1, 1)])
def test_a_routine_schedule_may_rest_only_while_the_fleet_keeps_up(tmp_path, lost_soc, solves):
    apron = Apron(tmp_path, socs=[0.9, 0.9], solve_settings=SolveSettings(900, 0, rest_s=1800))
    apron.duty_registry.duty(duty("later", 5))
    apron.run(3)
    before = apron.workers.solves
    apron.batteries["TUG02"].soc -= lost_soc
    apron.run(65)
    assert apron.workers.solves - before == solves
    apron.run(60)
    assert apron.workers.solves - before == 1


def test_drivers_who_follow_an_order_that_has_just_been_given_are_not_taken_to_ignore_it(tmp_path):
    apron = Apron(tmp_path)
    for number in range(25):
        name = f"rush{number}"
        apron.duty_registry.duty(Duty(name, apron.clock.now(), 1, 0.1, kind="tug"))
        apron.run(1)
        driver = apron.told[name]
        apron.dispatcher.duty_reported(driver, name)
        apron.dispatcher.duty_reported(driver, None)
    apron.run(1)
    assert "orders_ignored" not in apron.alarms
