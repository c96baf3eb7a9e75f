import random
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.fleet_cases import airport_day, day_profile, duty, small_morning, tug
from benchmarks.fleet_exact import exact_cost
from optimizer.dispatch.cost import cost_of, fleet_kw
from optimizer.dispatch.dayplan import plan_day
from optimizer.dispatch.greedy import greedy
from optimizer.dispatch.model import ChargerPool, CostSettings, DispatchProblem
from optimizer.dispatch.needs import least_energy_kwh
from optimizer.dispatch.retime import with_shifts
from optimizer.dispatch.solve import plan, solve
from tests.gateway.dispatch.support import HOUR, assert_sound

FAST = ChargerPool(1, 50.0, 0.95)


def starts(schedule):
    return {assignment.duty.id: assignment.start for assignment in schedule.assignments}


def takers(schedule):
    return {assignment.duty.id: assignment.vehicle for assignment in schedule.assignments}


def mixed_problem(seed):
    """Two kinds, with tied, free, movable and droppable duties, and often too little of all."""
    chance = random.Random(seed)
    vehicles = [
        tug(f"T{n}", chance.uniform(10, 50), "ab"[n % 2]) for n in range(chance.randint(2, 8))
    ]
    duties = []
    for number in range(chance.randint(1, 20)):
        start, vehicle = 6 * HOUR + 60 * chance.randrange(420), chance.choice(vehicles)
        forms = [{}, {"vehicle": vehicle.id}, {"miss_cost": 20.0}]
        forms.append({"earliest": start - HOUR, "due": start + HOUR})
        one = duty(f"D{number}", start, chance.uniform(1, 25), chance.randint(5, 90))
        duties.append(one._replace(kind=vehicle.kind, **chance.choice(forms)))
    return DispatchProblem(
        vehicles,
        [
            ChargerPool(chance.randint(0, 2), 50.0, 0.95),
            ChargerPool(chance.randint(1, 3), 7.2, 0.92),
        ],
        sorted(duties, key=lambda one: one.start),
        day_profile(6, 8, chance.choice([15.0, 200.0])),
        CostSettings(drive_s=chance.choice([0.0, 300.0, 1200.0])),
    )


@pytest.mark.parametrize("seed", range(60))
def test_the_greedy_rule_breaks_no_rule(seed):
    problem = plan_day(mixed_problem(seed))
    assert_sound(problem, greedy(problem))


@pytest.mark.parametrize("seed", range(12))
def test_cp_sat_breaks_no_rule_and_does_no_harm(seed):
    problem, schedule = plan(mixed_problem(seed), groups=2)
    assert_sound(problem, schedule)
    assert cost_of(problem, schedule).total <= cost_of(problem, greedy(problem)).total + 1e-6


@pytest.mark.parametrize("seed", [0, 1])
def test_a_small_instance_matches_the_exact_solve(seed):
    problem = small_morning(seed, vehicles=2, duties=3)
    best = exact_cost(problem)
    assert cost_of(problem, greedy(problem)).total > 1.05 * best
    assert cost_of(problem, solve(problem)).total == pytest.approx(best, rel=0.02)


def test_a_large_fleet_is_solved_in_neighbourhoods_with_every_duty_on_time():
    problem, schedule = plan(airport_day(200, 800), groups=4)
    assert_sound(problem, schedule)
    assert starts(schedule) == {one.id: one.start for one in problem.duties}


def test_tomorrows_work_is_charged_for_at_night():
    duties = [duty(f"D{n}", (31 + n) * HOUR, 15) for n in range(4)]
    problem = DispatchProblem(
        [tug("A", 30), tug("B", 30)], [FAST], duties, day_profile(20, 16, 100, 60)
    )
    problem, schedule = plan(problem, groups=0)
    kwh = fleet_kw(problem, schedule) * problem.profile.hours
    assert starts(schedule) == {one.id: one.start for one in duties}
    assert kwh[problem.profile.price == 0.06].sum() > 0.8 * kwh.sum()
    assert not kwh[problem.profile.price == 0.16].any()


@pytest.mark.parametrize("pull", ["solar", "event"])
def test_charging_follows_the_sun_and_avoids_an_event(pull):
    profile = day_profile(12, 8, 100, 60)
    window = (profile.edges[:-1] >= 15 * HOUR) & (profile.edges[:-1] < 17 * HOUR)
    if pull == "solar":
        profile = replace(profile, base_load_kw=-40.0 * window)
    else:
        allowed_kw = np.where(window, np.inf, 0.0)
        profile = replace(profile, event_kw=allowed_kw, event_cost_per_kwh=2.0 * ~window)
    duties = [duty(f"D{n}", (17.5 + 0.7 * n) * HOUR) for n in range(3)]
    problem = DispatchProblem([tug("A", 21)], [FAST], duties, profile)
    problem, schedule = plan(problem, groups=0)
    kw = fleet_kw(problem, schedule)
    assert starts(schedule) == {one.id: one.start for one in duties}
    assert kw[window].sum() > 0.8 * kw.sum()


@pytest.mark.parametrize("movable", [{"due": 8 * HOUR}, {"earliest": 6 * HOUR}])
def test_a_movable_duty_makes_way_for_a_fixed_one(movable):
    duties = [duty("movable", 7 * HOUR - 60)._replace(**movable), duty("fixed", 7 * HOUR)]
    _, schedule = plan(
        DispatchProblem([tug("A", 50)], [FAST], duties, day_profile(6, 4, 100)), groups=0
    )
    assert starts(schedule)["fixed"] == 7 * HOUR
    assert duties[0].earliest <= starts(schedule)["movable"] <= duties[0].due


def test_a_duty_that_may_be_dropped_is_never_late():
    duties = [duty("must", 7 * HOUR), duty("may", 7.1 * HOUR)._replace(miss_cost=5.0)]
    _, schedule = plan(
        DispatchProblem([tug("A", 50)], [FAST], duties, day_profile(6, 4, 100)), groups=0
    )
    assert starts(schedule) == {"must": 7 * HOUR}


def test_the_only_vehicle_fit_for_a_large_duty_is_kept_for_it():
    duties = [duty("small", 7 * HOUR), duty("large", 9 * HOUR, 30)]
    problem = DispatchProblem(
        [tug("full", 53), tug("half", 25)], [], duties, day_profile(6, 4, 100)
    )
    assert takers(greedy(problem)) == {"small": "half", "large": "full"}


def test_a_new_duty_leaves_the_standing_orders_alone():
    problem = plan_day(airport_day(20, 12))
    problem = replace(
        problem, vehicles=[v._replace(energy_kwh=v.energy_kwh + 12) for v in problem.vehicles]
    )
    told = {a.vehicle: a.duty.id for a in reversed(greedy(problem).assignments)}
    standing = {name: vehicle for vehicle, name in told.items()}
    extra = duty("extra", problem.duties[0].start - 60)
    disrupted = replace(problem, duties=[extra, *problem.duties])
    assert not standing.items() <= takers(greedy(disrupted)).items()
    assert standing.items() <= takers(greedy(replace(disrupted, standing=standing))).items()


def test_the_margin_grows_with_the_root_of_the_duties_between_charges():
    def margin_kwh(count):
        duties = [duty(f"D{n}", 6 * HOUR + 2280 * n, 5)._replace(vehicle="A") for n in range(count)]
        problem = DispatchProblem(
            [tug("A", 50)], [ChargerPool(0, 50.0, 0.95)], duties, day_profile(6, 4, 100)
        )
        return least_energy_kwh(problem)[0, 0] - 9 - 5 * count

    assert margin_kwh(4) == pytest.approx(2 * margin_kwh(1))
    assert margin_kwh(1) >= 2.33 * 0.15 * 5


def test_a_schedule_that_takes_a_shifted_duty_stays_sound():
    problem = plan_day(airport_day(12, 48))
    schedule, chance, kept = greedy(problem), random.Random(0), 0
    for _ in range(200):
        one, shift_s = chance.choice(problem.duties), 60 * chance.randint(-90, 180)
        at = one.start + shift_s
        moved = {one.id: one._replace(start=at, earliest=at, due=at)}
        if shifted := with_shifts(problem, schedule, moved, problem.now):
            assert_sound(*shifted)
            assert starts(shifted[1]) == starts(schedule) | {one.id: at}
            kept += 1
    assert 40 < kept < 160


def test_kinds_share_the_chargers_that_can_discharge_in_the_day_plan():
    vehicles = [tug(kind, 54, kind)._replace(max_discharge_kw=20.0) for kind in "abcd"]
    profile = day_profile(12, 8, 500.0)
    base_load_kw = 100.0 * (np.arange(32) // 2 == 4)
    profile = replace(profile, base_load_kw=base_load_kw, least_kw=-base_load_kw)
    pools = [ChargerPool(1, 20.0, 0.95, max_discharge_kw=20.0), ChargerPool(3, 20.0, 0.95)]
    planned = plan_day(DispatchProblem(vehicles, pools, [], profile, CostSettings()))
    assert 80 <= planned.profile.peaks[0].level_kw < 90
