"""No vehicle is sent to a charger whose plug does not fit it."""

import random
from dataclasses import replace
from datetime import date
from unittest.mock import Mock

import pytest

from benchmarks.fleet_cases import day_profile, duty, tug
from benchmarks.fleet_sites import MIDNIGHT, names, site_in, study_of
from gateway.demo.simulated_fleet import park_the_emptiest
from gateway.studies.example import daily_sessions
from gateway.studies.fleet import study as fleet_study
from gateway.studies.fleet.scenario import FleetScenario
from gateway.studies.simulation import SimulationSettings
from optimizer.dispatch import routes
from optimizer.dispatch.dayplan import plan_day
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.greedy import greedy
from optimizer.dispatch.model import ChargerPool, DispatchProblem
from optimizer.dispatch.needs import sure_kw
from optimizer.dispatch.solve import plan
from simulators.fleet.model import Habit, HeardOrder, RampConditions, SimulatedVehicle
from simulators.fleet.ramp import Ramp
from simulators.fleet.traffic import TimeSpan
from simulators.physics import Battery
from tests.gateway.dispatch.support import HOUR, MORNING, Apron, assert_sound

PLUGS = [frozenset(kinds) for kinds in ("a", "b", "c", "ab", "bc")]
TWO_KINDS = {
    "chargers": [
        {"ids": ["DC01"], "current": "dc", "max_kw": 50, "kinds": ["loader"]},
        {"ids": ["DC02"], "current": "dc", "max_kw": 20, "kinds": ["tug"]},
    ],
    "vehicles": [
        {"ids": ["TUG01", "TUG02"], "kind": "tug", "capacity_kwh": 60},
        {"ids": ["LOADER"], "kind": "loader", "capacity_kwh": 60},
    ],
}


@pytest.mark.parametrize(
    ("told", "plugged_at", "wrong"), [("FAST", None, 1), ("SLOW", "SLOW", 0), (None, "SLOW", 0)]
)
def test_a_wrong_plug_does_not_go_in_and_drivers_left_alone_know_it(told, plugged_at, wrong):
    vehicle, sockets = SimulatedVehicle("A", "tug", Battery(60, 0.1)), Mock()
    conditions = RampConditions(Habit(), plugs={"FAST": ["loader"]})
    ramp = Ramp([vehicle], [], {"FAST": 50, "SLOW": 7}, {}, sockets, conditions)
    vehicle.advice = HeardOrder(charger=told) if told else None
    ramp.act(0, 300)
    ramp.advance(300)
    assert (vehicle.charger, ramp.tally.wrong_plugs) == (plugged_at, wrong)
    assert sockets.plug.call_count == 1 - wrong


def problem_with_plugs(seed, tied=False):
    """Three kinds and three pools with plugs drawn by chance, so a kind may have none."""
    chance = random.Random(seed)
    vehicles = [
        tug(f"T{n}", chance.uniform(22 if tied else 10, 45), "abc"[n % 3]) for n in range(6)
    ]
    duties = []
    for number in range(12):
        vehicle, start = vehicles[number % 6], (7.5 + number // 6 * 2 + chance.random()) * HOUR
        own = vehicle.id if tied or chance.random() < 0.3 else None
        one = duty(f"D{number}", start, chance.uniform(5, 18), 30)
        duties.append(one._replace(kind=vehicle.kind, vehicle=own))
    pools = [
        ChargerPool(chance.randint(1, 2 - tied), kw, 0.95, kinds=kinds)
        for kw, kinds in zip((50.0, 30.0, 11.0), chance.sample(PLUGS, 3), strict=True)
    ]
    return DispatchProblem(
        vehicles, pools, sorted(duties, key=lambda one: one.start), day_profile(6, 6, 200.0)
    )


def assert_plugs_fit(problem, schedule):
    sent = [stop for stop in schedule.stops if stop.new]
    kinds = {vehicle.id: vehicle.kind for vehicle in problem.vehicles}
    assert sent and all(kinds[stop.vehicle] in problem.pools[stop.pool].kinds for stop in sent)


@pytest.mark.parametrize("seed", range(15))
def test_the_greedy_rule_uses_only_plugs_that_fit(seed):
    problem = plan_day(problem_with_plugs(seed))
    assert_sound(problem, schedule := greedy(problem))
    assert_plugs_fit(problem, schedule)


@pytest.mark.parametrize("seed", range(3))
def test_so_does_cp_sat_even_for_one_that_is_plugged_in_where_the_file_says_it_cannot_be(seed):
    problem = problem_with_plugs(seed)
    stranger = next(v for v in problem.vehicles if not problem.pools[0].fits(v.kind))
    vehicles = [v._replace(pool=0) if v is stranger else v for v in problem.vehicles]
    problem, schedule = plan(replace(problem, vehicles=vehicles), groups=3)
    assert_plugs_fit(problem, schedule)


@pytest.mark.parametrize("seed", range(4))
def test_so_do_tied_routes(seed):
    routed = routes.schedule_routes(plan_day(problem_with_plugs(seed, tied=True)))
    assert_plugs_fit(routed.problem, routed.schedule)


@pytest.mark.parametrize("seed", range(4))
def test_so_does_parking_for_discharge(seed):
    problem = problem_with_plugs(seed)
    problem = replace(
        problem,
        vehicles=[v._replace(energy_kwh=50, max_discharge_kw=20.0) for v in problem.vehicles],
        pools=[pool._replace(max_discharge_kw=10.0) for pool in problem.pools],
        duties=[],
        profile=replace(problem.profile, error_kw=200.0),
    )
    problem = plan_day(problem)
    assert_plugs_fit(problem, greedy(problem))


def test_the_day_plan_counts_only_on_chargers_that_fit_and_shares_those():
    vehicles = [tug(f"T{n}", 10, "aabbc"[n]) for n in range(5)]
    duties = [duty(f"D{n}", 8 * HOUR, 35)._replace(kind=v.kind) for n, v in enumerate(vehicles)]
    pools = [ChargerPool(1, 10.0, 0.95, kinds=PLUGS[3]), ChargerPool(5, 50.0, 0.95, kinds=PLUGS[2])]
    problem = plan_day(DispatchProblem(vehicles, pools, duties, day_profile(6, 4, 500.0)))
    planned = problem.aggregates
    assert 8 < (planned["a"].kw + planned["b"].kw).max() <= 10 < planned["c"].kw.max()
    assert sure_kw(problem)[0].max() <= 10 < sure_kw(problem)[4].min()


def test_a_duty_keeps_the_energy_for_the_way_to_a_charger_that_fits(tmp_path):
    places = [{"id": name, "x_m": x_m, "y_m": 0.0} for name, x_m in (("Near", 0.0), ("Far", 3e3))]
    groups = [g | {"place": p["id"]} for g, p in zip(TWO_KINDS["chargers"], places, strict=True)]
    apron = Apron(tmp_path, (0.7, 0.7), **TWO_KINDS | {"chargers": groups, "places": places})
    for kind in ("tug", "loader"):
        apron.duty_registry.duty(Duty(kind, MORNING + HOUR, 30, 5, kind=kind, stand="Near"))
    apron.run()
    back_kwh = {d.id: d.way_back_kwh for d in apron.dispatcher.work(0, 0).problem.duties}
    assert back_kwh["tug"] > back_kwh["loader"] == 0


@pytest.mark.parametrize("soc", [0.08, 0.03])
def test_an_emergency_or_a_tow_goes_to_a_plug_that_fits(tmp_path, soc):
    apron = Apron(tmp_path, (soc, 0.7), **TWO_KINDS)
    apron.duty_registry.duty(Duty("later", MORNING + 5 * HOUR, 30, 5, kind="tug"))
    apron.connect("DC02", "TUG02")
    apron.run()
    orders = apron.dispatcher.orders
    assert (orders["TUG01"].charger, orders["TUG02"].action) == ("DC02", "unplug")


def test_an_order_is_withdrawn_when_a_reload_says_that_the_plug_does_not_fit(tmp_path):
    any_plug = [{**group, "kinds": None} for group in TWO_KINDS["chargers"]]
    apron = Apron(tmp_path, (0.13, 0.7), **TWO_KINDS | {"chargers": any_plug})
    apron.duty_registry.duty(Duty("soon", MORNING + HOUR, 30, 20, vehicle="TUG01"))
    apron.run()
    assert apron.dispatcher.orders["TUG01"].charger == "DC01"
    apron.state.site = apron.state.site.changed(chargers=TWO_KINDS["chargers"])
    apron.state.chargers.reconfigure(apron.state.site)
    apron.run()
    assert apron.dispatcher.orders["TUG01"].charger == "DC02"


def test_one_that_is_plugged_in_all_the_same_charges_and_raises_an_alarm(tmp_path):
    apron = Apron(tmp_path, (0.2, 0.7), **TWO_KINDS)
    apron.duty_registry.duty(Duty("soon", MORNING + HOUR, 30, 25, vehicle="TUG01"))
    apron.connect("DC01", "TUG01")
    assert apron.run(6)["DC01"] > 0 and "wrong_plug" in apron.alarms


def test_demos_and_examples_seat_each_vehicle_where_it_fits(tmp_path):
    site = site_in(tmp_path, **TWO_KINDS)
    fitting = {("TUG01", "DC02"), ("LOADER", "DC01")}
    assert {(vehicle.id, connector.id) for vehicle, connector in site.regulars} == fitting
    sessions = daily_sessions(site, date(2027, 3, 1), 1, 0)
    assert {(session.vehicle, session.charger) for session in sessions} == fitting
    peer = Mock(ramp=FleetScenario(site).ramp(Mock(), TimeSpan(MIDNIGHT, MIDNIGHT)))
    park_the_emptiest(site, peer)
    assert [(t.id, t.charger) for t in peer.ramp.tugs.values() if t.charger] == [("TUG01", "DC02")]


@pytest.mark.parametrize(
    ("seed", "policy"),
    [
        (0, "optimal"),
        (1, "threshold"),
        (2, "uncontrolled"),
        (3, "least-laxity"),
        pytest.param(4, "optimal", marks=pytest.mark.long),
    ],
)
def test_no_driver_of_a_study_comes_to_a_plug_that_does_not_fit(
    tmp_path, monkeypatch, seed, policy
):
    chance = random.Random(seed)
    plugs = chance.sample([["a"], ["b", "c"], ["a", "b"]], 3)
    site = site_in(
        tmp_path,
        chargers=[
            {"ids": [f"DC{kw}"], "current": "dc", "max_kw": kw, "kinds": kinds}
            for kw, kinds in zip((60, 40, 20), plugs, strict=True)
        ],
        vehicles=[{"ids": names(kind, 2), "kind": kind, "capacity_kwh": 40} for kind in "abc"],
    )
    duties = [
        Duty(f"D{n}", MIDNIGHT + 600 * n + chance.randrange(600), 20, 7, kind="abc"[n % 3])
        for n in range(21)
    ]
    study, scored = study_of(site, 1, duties=duties), Mock(wraps=fleet_study.fleet_result)
    monkeypatch.setattr(fleet_study, "fleet_result", scored)
    inputs = replace(study.inputs, end=MIDNIGHT + 4 * HOUR)
    result = study.run(inputs, SimulationSettings(policy, seed))
    ramp = next(each for each in scored.call_args.args if isinstance(each, Ramp))
    assert ramp.tally.wrong_plugs == 0
    assert all(kind.plug_ins for kind in result.fleet.kinds)
