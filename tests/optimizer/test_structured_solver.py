"""The structured solver, against HiGHS on the planner's own programs."""

from dataclasses import replace

import numpy as np
import pytest

from optimizer.lp import LinearProgram
from optimizer.planner import CircuitLimit, Scenario, solve
from optimizer.planner.model import ChargingModel, DirectionMask
from optimizer.planner.session_steps import SessionSteps
from tests.optimizer.awkward_problems import awkward_problem
from tests.optimizer.test_planner import (
    QUARTER,
    any_problem,
    assert_possible,
    peak,
    plain_problem,
    problem,
    tug,
)

STRUCTURED = ("structured",)


def program_of(given):
    cells = SessionSteps(given)
    everywhere = np.ones(len(cells), dtype=bool)
    mask = DirectionMask(everywhere, everywhere, -cells["dischargeable_kwh"].clip(0) - 1e-7)
    return ChargingModel(cells, mask).lp, len(cells)


def uncertain(given, seed):
    """With scenarios of the load, and departures that may come early."""
    rng, steps = np.random.default_rng(seed), len(given.buy)
    none = np.zeros(steps)
    scenarios = [
        Scenario(odds, np.r_[0, kw * rng.uniform(-0.3, 1, steps - 1)], none, none)
        for odds, kw in ((0.45, -10), (0.45, 8), (0.1, 30))
    ]
    sessions = [
        s._replace(early_departures=(((s.arrival + s.departure) / 2, 0.1),)) for s in given.sessions
    ]
    return replace(given, scenarios=scenarios, sessions=sessions, recurrence=3.0)


@pytest.mark.parametrize("first_seed", [1000, 1030])
def test_it_reaches_the_optimum_of_highs_on_the_whole_model(first_seed):
    tried = 0
    for seed in range(first_seed, first_seed + 30):
        given = any_problem(seed)
        program, cells = program_of(uncertain(given, seed) if seed % 2 else given)
        if cells:
            best, found = (program.solve(solvers) for solvers in (("highs",), STRUCTURED))
            assert found is not None, seed
            assert program.cost_of(found) == pytest.approx(program.cost_of(best), 1e-6, 1e-4), seed
            tried += 1
    assert tried > 20


@pytest.mark.parametrize(
    ("seeds", "most_sessions"),
    [(range(25), 40), ([75, 324, 531], 40), ([5008], 250)],
    ids=["any", "ratchets", "import held at its bound"],
)
def test_it_reaches_the_optimum_of_highs_on_awkward_problems(seeds, most_sessions, monkeypatch):
    monkeypatch.setattr("optimizer.lp.border._BATCH_ENTRIES", 100)
    monkeypatch.setattr("optimizer.lp.border._SECTION_SIZE", 20_000)
    for seed in seeds:
        program, _ = program_of(awkward_problem(seed, most_sessions))
        best, found = (program.solve(solvers) for solvers in (("highs",), STRUCTURED))
        assert found is not None, seed
        assert program.cost_of(found) == pytest.approx(program.cost_of(best), 1e-6, 1e-4), seed


def test_it_plans_a_small_fleet_that_the_general_solvers_fail_on(monkeypatch):
    for name in ("by_piqp", "by_highs"):
        monkeypatch.setattr(f"optimizer.lp.program.{name}", lambda _: None)
    plan = solve(problem([0.2, 0.1], [tug(2, 10)]))
    assert plan.solved and plan.powers_kw[0] == pytest.approx([0, 40], abs=1e-3)


def test_it_leaves_a_fleet_on_shared_cabinets_to_piqp_which_is_quicker_there():
    given, limit_kw = plain_problem(2, 300), np.full(48, 25.0)
    cabinets = [
        CircuitLimit(1.0 * (np.arange(300) // 2 == number), limit_kw, limit_kw)
        for number in range(150)
    ]
    given = replace(given, circuits=cabinets)
    program, _ = program_of(given)
    assert program.solve(("structured if quick",)) is None
    plan = solve(given)
    assert_possible(given, plan)
    assert plan.total == pytest.approx(program.cost_of(program.solve(("piqp",))), rel=1e-4)


def test_its_plans_are_repaired_like_any_other():
    for seed in range(1100, 1130, 3):  # these may have negative prices
        assert_possible(given := any_problem(seed), solve(given, STRUCTURED))


def test_a_peak_over_many_days_is_one_peak():
    days = 5
    sessions = [
        tug(96 * day + 20, 10 + 4 * day, arrival=96 * day * QUARTER, max_discharge_kw=5)
        for day in range(days)
    ]
    given = problem([0.1] * 96 * days, sessions, peaks=[peak(range(96 * days), 10)])
    plan = solve(given, STRUCTURED)
    assert plan.solved
    assert plan.peaks_kw == [pytest.approx(100 + 26 / 5, abs=1e-3)]


@pytest.mark.parametrize(
    ("cost", "high", "at_least"),
    [(1.0, 1.0, 2.0), (-1.0, np.inf, 1.0)],
    ids=["no solution", "no bound"],
)
def test_it_gives_no_answer_where_there_is_no_optimum(cost, high, at_least):
    program = LinearProgram()
    x, y = program.variables(1, cost=cost, high=high), program.variables(1, high=5.0)
    program.at_most(np.array([-at_least]), [(x, -1.0)], places=np.array([0]))
    program.at_most(np.array([3.0]), [(x, -1.0), (y, 1.0)])
    assert program.solve(STRUCTURED) is None
