"""The planner alone. What it answers is judged here step by step, with none of its own sums."""

import math
import random
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.plain_lp import plain_optimum
from optimizer.planner import (
    ChargingProblem,
    CircuitLimit,
    EventLimit,
    PeakCharge,
    PlanSession,
    solve,
)
from optimizer.planner.model import ChargingModel, DirectionMask
from optimizer.planner.session_steps import SessionSteps

QUARTER = 900
SLACK = 2e-3


def peak(steps, rate, floor_kw=0.0):
    steps = np.asarray(steps)
    count = len(steps)
    tiers = [(math.inf, rate)]
    return PeakCharge(
        "peak", "p", floor_kw, tiers, np.arange(count), steps, np.ones(count), np.zeros(count)
    )


def problem(buy, sessions, base_load_kw=100.0, limit_kw=500.0, **more):
    buy = np.asarray(buy, dtype=float)
    edges = QUARTER * np.arange(len(buy) + 1.0)
    return ChargingProblem(
        edges, base_load_kw + 0 * buy, buy, 0 * buy, limit_kw, 0.0, 5.0, sessions, **more
    )


def tug(steps, need_kwh=0.0, **more):
    return PlanSession(0, steps * QUARTER, 40, 1.0, need_kwh, 30)._replace(**more)


def any_problem(seed):
    """Negative prices, solar, overloads, events, circuits, odd times and hopeless targets."""
    rng = random.Random(seed)
    steps = rng.randrange(2, 40)

    def series(*choices):
        return np.repeat([rng.choice(choices) for _ in range(steps)], 3)[:steps].astype(float)

    def any_session():
        arrival = rng.uniform(-2, steps) * QUARTER
        departure = arrival + rng.uniform(0, 30) * QUARTER
        capacity, soc = rng.choice([20, 60, 300]), rng.uniform(0.05, 0.95)
        return PlanSession(
            arrival,
            departure,
            max_kw=rng.choice([0, 7, 50, 150]),
            efficiency=rng.choice([0.85, 0.95, 1.0]),
            need_kwh=(rng.uniform(0.2, 0.9) - soc) * capacity,
            chargeable_kwh=max(0.0, 0.9 - soc) * capacity,
            max_discharge_kw=rng.choice([0, 10, 50]),
            dischargeable_kwh=(soc - 0.3) * capacity,
            discharge_ends=departure - rng.choice([0, 1800]),
            knee_kwh=(0.8 - soc) * capacity,
            full_kwh=(1 - soc) * capacity,
            charge_wear=rng.choice([((1.0, 0.0),), ((0.5, 0.02), (0.5, 0.03))]),
            discharge_wear=rng.choice([0, 0.02]),
        )

    sessions = [any_session() for _ in range(rng.randrange(9))]
    some = np.array(sorted(rng.sample(range(steps), steps // 2)))
    event = EventLimit(some, np.full(len(some), rng.uniform(-50, 150)), rng.random() < 0.7, 2.0)
    weights = np.array([rng.choice([0, 1 / 3, 1.0]) for _ in sessions])
    return ChargingProblem(
        QUARTER * np.arange(steps + 1.0),
        series(0, 40, 120, 260, -30),
        series(0.05, 0.1, 0.5, *([-0.2] if seed % 3 == 0 else [])),
        series(0.0, 0.04, 0.6),
        import_limit_kw=rng.choice([150, 250, 900]),
        export_limit_kw=rng.choice([0, 0, 60]),
        shortfall_cost_per_kwh=rng.choice([0.3, 5, 20]),
        sessions=sessions,
        peaks=[peak(range(steps), 5, rng.choice([0, 200])), peak(some, 14)][: rng.randrange(3)],
        event_limits=[event][: rng.randrange(2)],
        circuits=[CircuitLimit(weights, np.full(steps, 30.0), np.full(steps, 20.0))][
            : rng.randrange(2)
        ],
    )


def assert_possible(given, plan):
    table = np.zeros((len(given.sessions), len(given.base_load_kw)))
    for index, session in enumerate(given.sessions):
        level_kwh = 0.0
        for step, kw in enumerate(plan.powers_kw[index], plan.first_steps[index]):
            table[index, step] = kw
            start, end = max(step * QUARTER, session.arrival), (step + 1) * QUARTER
            assert kw <= session.max_kw * (min(end, session.departure) - start) / QUARTER + SLACK
            giving_s = max(0, min(end, session.departure, session.discharge_ends) - start)
            assert -kw <= session.max_discharge_kw * giving_s / QUARTER + SLACK
            level_kwh += (kw * session.efficiency if kw > 0 else kw / session.efficiency) / 4
            assert level_kwh <= session.chargeable_kwh + SLACK
            assert kw >= 0 or level_kwh >= -session.dischargeable_kwh - SLACK
        missing_kwh = max(0.0, session.need_kwh - level_kwh)
        assert plan.shortfalls_kwh[index] == pytest.approx(missing_kwh, abs=SLACK)
    site_kw = given.base_load_kw + table.sum(axis=0)
    assert (site_kw <= np.maximum(given.import_limit_kw, given.base_load_kw) + 0.02).all()
    assert (site_kw >= np.minimum(-given.export_limit_kw, given.base_load_kw) - 0.02).all()
    for circuit in given.circuits:
        assert (circuit.weights @ table.clip(0) <= circuit.charge_kw + 0.02).all()
        assert (circuit.weights @ (-table).clip(0) <= circuit.discharge_kw + 0.02).all()


def one_way(given):
    return replace(
        given, sessions=[session._replace(max_discharge_kw=0) for session in given.sessions]
    )


@pytest.mark.parametrize("first_seed", range(0, 400, 50))
def test_any_problem_gets_a_possible_plan_and_v2g_never_makes_it_dearer(first_seed):
    for seed in range(first_seed, first_seed + 50):
        given = any_problem(seed)
        given = replace(
            given, base_load_kw=given.base_load_kw.clip(max=given.import_limit_kw + seed % 2 * 99)
        )
        plan, charging_only = solve(given), solve(one_way(given))
        assert plan.solved, seed
        assert_possible(given, plan)
        assert_possible(one_way(given), charging_only)
        # Relieving an overload is worth any cost.
        if given.base_load_kw.max() <= given.import_limit_kw:
            assert plan.total <= charging_only.total + 0.01, seed


@pytest.mark.parametrize("solvers", [("highs",), ()], ids=["second solver", "no solver"])
def test_a_plan_comes_back_without_the_first_solver(solvers):
    for seed in range(40):
        plan = solve(any_problem(seed), solvers)
        assert plan.solved == bool(solvers)
        assert_possible(any_problem(seed), plan)


def test_without_a_solver_vehicles_still_charge():
    assert solve(problem([0.1] * 4, [tug(4, 15)]), ()).powers_kw[0].tolist() == [40, 20, 0, 0]


def plain_problem(seed, count):
    rng = random.Random(seed)
    sessions = []
    for _ in range(count):
        first, soc = rng.randrange(30), rng.uniform(0.35, 0.75)
        times = (first * QUARTER, rng.randrange(first + 3, 49) * QUARTER)
        energies = (rng.uniform(0, 0.15) * 60, (0.9 - soc) * 60)
        wear = {"charge_wear": ((1.0, 0.02),), "discharge_wear": 0.02}
        sessions.append(PlanSession(*times, 30, 0.95, *energies, 20, (soc - 0.3) * 60, **wear))
    base_load_kw = count * (6 + 4 * np.sin(np.arange(48) / 7 + seed))
    buy = [0.07] * 16 + [0.19] * 16 + [0.07] * 16
    return problem(
        buy,
        sessions,
        base_load_kw,
        30 * count,
        peaks=[peak(range(48), 5), peak(range(16, 32), 14)],
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_is_that_of_a_separate_program(seed):
    given = plain_problem(seed, 12)
    assert solve(given).total == pytest.approx(plain_optimum(given), rel=1e-5)


def test_a_large_fleet_gets_the_optimum_or_failing_that_nearly_so_in_groups(monkeypatch):
    given = plain_problem(1, 260)
    plan, best, at_once = solve(given), plain_optimum(given), solve(given, ()).total
    assert_possible(given, plan)
    assert plan.total == pytest.approx(best, rel=1e-6)
    monkeypatch.setattr("optimizer.lp.border._MOST_PRODUCT_ENTRIES", 1000)
    assert solve(given).total == pytest.approx(best, rel=1e-6)
    monkeypatch.setattr("optimizer.planner.decompose._MOST_CIRCUIT_CELLS", -1)
    monkeypatch.setattr("optimizer.planner.decompose._LARGEST_GROUP", 70)
    in_groups = solve(given)
    assert_possible(given, in_groups)
    assert 0.995 <= (at_once - in_groups.total) / (at_once - best) < 0.9999


@pytest.mark.parametrize(("price", "sold_kwh"), [(0.10, 0), (0.12, 0), (0.13, 10), (0.50, 10)])
def test_discharge_has_to_beat_wear_losses_and_the_recharge(price, sold_kwh):
    # It breaks even at 0.08 / 0.91 + 2 x 0.016 / 0.954 = 0.1215.
    wear = {"charge_wear": ((1.0, 0.016),), "discharge_wear": 0.016}
    session = tug(8, efficiency=0.91**0.5, max_discharge_kw=40, dischargeable_kwh=20, **wear)
    plan = solve(problem([price] + [0.08] * 7, [session]))
    assert -plan.powers_kw[0][0] / 4 == pytest.approx(sold_kwh, abs=0.01)


def test_discharge_has_to_beat_the_peak_that_its_recharge_sets():
    session = tug(2, max_discharge_kw=40, dischargeable_kwh=20)
    assert solve(problem([0.5, 0.1], [session])).powers_kw[0] == pytest.approx([-40, 40], abs=0.01)
    dearer = problem([0.5, 0.1], [session], peaks=[peak([0, 1], 1)])
    assert solve(dearer).powers_kw[0] == pytest.approx([0, 0], abs=0.01)


def test_demand_below_the_months_peak_is_free():
    given = problem([0.1, 0.2, 0.2, 0.2], [tug(4, 10)], peaks=[peak(range(4), 15, floor_kw=130)])
    assert solve(given).powers_kw[0][0] == pytest.approx(30, abs=0.01)


def test_a_negative_price_fills_the_battery_and_burns_nothing():
    session = tug(1, efficiency=0.9, chargeable_kwh=4.5, max_discharge_kw=40, dischargeable_kwh=20)
    assert solve(problem([-1.0], [session])).powers_kw[0] == pytest.approx([20], abs=0.01)


def test_an_unreachable_target_is_a_shortfall():
    assert solve(problem([0.1], [tug(1, 25)])).shortfall_kwh == pytest.approx(15, abs=0.01)


@pytest.mark.parametrize("full", [{"chargeable_kwh": 0.0}, {"need_kwh": -5.0, "knee_kwh": -1.0}])
def test_a_vehicle_with_nothing_to_gain_has_no_power_in_the_program(full):
    """Such powers, pinned between two bounds, made the interior point method stall."""
    cells = SessionSteps(problem([0.2, 0.1, 0.3, 0.3], [tug(4, **full), tug(4, 10)]))
    everywhere = np.ones(len(cells), dtype=bool)
    model = ChargingModel(cells, DirectionMask(everywhere, everywhere, np.zeros(len(cells))))
    assert set(cells.session[model.charge.cells]) == {1}
    rests, charges = solve(cells.problem, ("piqp",)).powers_kw
    assert not rests.any() and charges == pytest.approx([0, 40, 0, 0], abs=SLACK)
