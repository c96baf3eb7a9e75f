import csv
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from optimizer.battery import WearModel, power_derating, usable_capacity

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
    assert [usable_capacity(c) for c in (-10, 25, 50)] == [0.8, 1, 0.95]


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


def test_within_a_factor_of_two_of_the_published_cell_models(shared):
    conditions = defaultdict(list)
    with (shared / "data" / "wear" / "reference.csv").open() as file:
        for row in csv.DictReader(file):
            figure = row["loss_pct_5y" if row["test"] == "storage" else "efc_to_80"]
            if figure:
                keys = ("test", "temp_c", "mean_soc", "dod", "c_rate")
                conditions[row["model"][:3], *map(row.get, keys)].append((float(figure), row))
    outside, checked = [], 0
    for (chemistry, *condition), cells in conditions.items():
        if all(row["in_declared_range"] == "0" for _, row in cells):
            continue
        checked += 1
        figures = [figure for figure, _ in cells]
        if not min(figures) / 2 <= modelled(chemistry, cells[0][1]) <= 2 * max(figures):
            outside.append((chemistry, *condition))
    assert checked == 40
    # These cells last longer at 10 °C than at 25 °C, and here cold is never cheaper.
    assert outside == [("nmc", "continuous", "10", "0.5", "0.8", "1")]
