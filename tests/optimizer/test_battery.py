import csv
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from optimizer.battery import WearModel, power_derating
from optimizer.soc_paths import SocPaths

PACK = WearModel(60, 9000)


def test_the_worked_example():
    """Sell 10 kWh at 0.3C and 25 °C, 91% round trip, and buy it back at 0.08."""
    battery_kwh = 10 / 0.91**0.5
    wear = 2 * battery_kwh * PACK.cost_per_kwh(18, 25, depth=battery_kwh / 60)
    energy = 0.08 * 10 / 0.91
    assert (energy, wear) == pytest.approx((0.88, 0.34), abs=0.005)
    gains = [10 * price - energy - wear for price in (0.10, 0.15, 0.50)]
    assert gains == pytest.approx([-0.22, 0.28, 3.78], abs=0.005)


@pytest.mark.parametrize(
    ("kw", "temperature_c", "factor"),
    [(30, 25, 1), (60, 25, 1.15), (120, 25, 1.6), (180, 25, 2.6), (30, 40, 1.82), (30, -5, 2)],
)
def test_factors(kw, temperature_c, factor):
    assert PACK.cost_per_kwh(kw, temperature_c) == pytest.approx(0.01875 * factor, rel=0.01)


@given(st.floats(1, 400), st.floats(-40, 60))
def test_segments_are_convex_and_cold_is_never_cheaper(max_kw, temperature_c):
    widths, costs = np.array(PACK.segments(max_kw, temperature_c)).T
    assert widths.sum() == pytest.approx(max_kw)
    assert (np.diff(costs) > -1e-6).all()
    assert widths @ costs == pytest.approx(max_kw * PACK.cost_per_kwh(max_kw, temperature_c))
    assert PACK.cost_per_kwh(max_kw, temperature_c) >= PACK.cost_per_kwh(max_kw)


def test_deep_cycles_and_early_charging_cost_more():
    def cost(*socs):
        return PACK.trajectory_cost(np.array(socs), 7200)

    assert cost(0.3, 0.5, 0.7, 0.5, 0.3) > cost(0.4, 0.6, 0.4, 0.6, 0.4)
    assert cost(0.3, 0.8, 0.8) > cost(0.3, 0.3, 0.8) > cost(0.3, 0.3) > 0


def test_a_flat_cost_replaces_the_whole_model():
    flat = WearModel(60, 9000, flat_cost_per_kwh=0.02)
    assert flat.trajectory_cost(np.array([0.3, 0.8, 0.8, 0.7]), 60, 45) == pytest.approx(0.72)
    assert flat.segments(200) == [(200, 0.02)]


def test_temperature_limits():
    assert [power_derating(c) for c in (4, 5, 45, 46)] == [0.5, 1, 1, 0.7]


def modelled(chemistry, row):
    """Percent lost in five years at rest, or equivalent full cycles to the end of life."""
    pack = WearModel(60, 9000, chemistry=chemistry)
    temperature_c = float(row["temp_c"])
    daily = 24 * pack.calendar_cost_per_hour(float(row["mean_soc"]), temperature_c)
    if row["test"] == "storage":
        return 20 * 5 * 365 * daily / 9000
    cycles = float(row["efc_per_day"])
    per_kwh = pack.cost_per_kwh(60 * float(row["c_rate"]), temperature_c, float(row["dod"]))
    return cycles * 9000 / (daily + cycles * 2 * 60 * per_kwh)


@pytest.fixture(scope="module")
def published(shared):
    """The rows of the four cell models, for each condition that a model is declared valid in."""
    conditions = defaultdict(list)
    with (shared / "data" / "wear" / "reference.csv").open() as file:
        for row in csv.DictReader(file):
            if figure := row["loss_pct_5y" if row["test"] == "storage" else "efc_to_80"]:
                keys = ("test", "temp_c", "mean_soc", "dod", "c_rate")
                conditions[*map(row.get, keys)].append(row | {"figure": float(figure)})
    valid = [
        rows for rows in conditions.values() if {r["in_declared_range"] for r in rows} != {"0"}
    ]
    assert len(valid) == 21
    return valid


@pytest.mark.parametrize("chemistry", ["lfp", "nmc"])
def test_within_a_factor_of_two_of_the_published_cell_models(published, chemistry):
    for rows in published:
        figures = [row["figure"] for row in rows]
        assert min(figures) / 2 <= modelled(chemistry, rows[0]) <= 2 * max(figures), rows[0]


@pytest.mark.parametrize("chemistry", ["lfp", "nmc"])
def test_against_its_own_chemistry_it_strays_only_by_making_cycling_dear(published, chemistry):
    """The reference pack's 5,000 cycles and its heat factor are fixed by the worked example and
    `test_factors`. At 40 °C they alone give under half the life of either LFP cell."""
    for rows in published:
        figures = [row["figure"] for row in rows if row["model"].startswith(chemistry)]
        ours = modelled(chemistry, rows[0])
        assert ours <= 2 * max(figures), rows[0]
        if rows[0]["test"] == "storage":
            assert ours >= min(figures) / 2, rows[0]


def test_paths_wear_as_much_together_as_each_alone():
    rng = np.random.default_rng(1)
    paths = [rng.choice([0.2, 0.5, 0.8, rng.random()], count) for count in (1, 9, 2, 30, 1, 5, 12)]
    alone = sum(PACK.trajectory_cost(path, 900) for path in paths)
    assert PACK.cost_of_paths(paths, 900) == pytest.approx(alone)


def test_a_ripple_does_not_split_a_deep_cycle():
    paths = SocPaths([np.array([0.2, 0.6, 0.6, 0.5, 0.8]), np.array([0.9, 0.9])], 900)
    assert paths.mean_depths() == pytest.approx([(0.6**2 + 2 * 0.1**2) / 0.8, 0])
