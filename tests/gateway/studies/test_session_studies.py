"""The live controller with its planner, on simulated time, and the two commands that show it."""

import csv
import json
import random
from concurrent.futures import Future
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from gateway.cli.main import app
from gateway.common.workers import InlineWorkers
from gateway.files.series import Series
from gateway.files.sessions import SessionRow
from gateway.files.tariff import site_tariff
from gateway.studies.hindsight import plan_in_hindsight
from gateway.studies.inputs import StudyInputs
from gateway.studies.simulation import SimulationSettings, simulate_sessions
from tests.sites import NOON, make_site, write_site, write_tariff

HOUR = 3600
START = NOON - 12 * HOUR


def inputs_of(site, base_load_kw):
    starts = START + 900.0 * np.arange(len(base_load_kw))
    load = Series(starts, 900, np.asarray(base_load_kw, dtype=float))
    return StudyInputs(site, site_tariff(site), START, START + 900 * len(base_load_kw), load)


def session(charger, vehicle, hours, soc, target_soc):
    arrival, departure = (START + HOUR * hour for hour in hours)
    return SessionRow(0, charger, arrival, departure, None, vehicle, soc, target_soc)


def any_depot(folder, seed, hours=20):
    rng = random.Random(seed)
    periods = [[rng.randrange(3) for _ in range(24)]] * 12
    write_tariff(
        folder,
        energyratestructure=[[{"rate": rate}] for rate in (rng.choice([-0.05, 0.05]), 0.1, 0.45)],
        energyweekdayschedule=periods,
        energyweekendschedule=periods,
        demandwindow=rng.choice([15, 30, 60]),
    )
    chargers = [
        {"ids": ["A", "B"], "current": "dc", "max_kw": 50, "max_discharge_kw": 30},
        {"ids": ["C"], "current": "ac", "max_kw": 11},
    ]
    site = make_site(folder, {"import_limit_kw": rng.choice([130, 300])}, chargers=chargers)
    rows = []
    for charger, vehicle in zip(site.connectors, site.fleet, strict=True):
        arrival = rng.randrange(8) / 4
        while (departure := arrival + rng.randrange(2, 30) / 4) < hours:
            socs = (round(rng.uniform(0.1, 0.9), 2), round(rng.uniform(0.4, 0.9), 2))
            rows.append(session(charger, vehicle, (arrival, departure), *socs))
            arrival = departure + rng.randrange(8) / 4
    base_load_kw = np.repeat([rng.choice([5, 60, 120]) for _ in range(hours)], 4)
    return inputs_of(site, base_load_kw), sorted(rows, key=lambda row: row.arrival)


@pytest.mark.parametrize("seed", range(8))
def test_no_limit_or_reserve_is_crossed_and_hindsight_is_never_beaten(tmp_path, seed):
    inputs, rows = any_depot(tmp_path, seed)
    live, best = (
        simulate_sessions(inputs, rows, SimulationSettings()),
        plan_in_hindsight(inputs, rows),
    )
    for result in (live, best):
        assert result.site_kw.min() >= -0.01
        assert result.site_kw.max() <= inputs.site.site.import_limit_kw + 0.01
        assert result.powers_kw["C"].min() >= 0
        for session in rows:
            there = (result.starts >= session.arrival) & (result.starts < session.departure)
            kw = result.powers_kw[session.charger][there]
            gains_kwh = np.where(kw > 0, kw * 0.95, kw / 0.95) * result.step_s / HOUR
            soc = session.arrival_soc + gains_kwh.cumsum() / 60
            assert (soc[kw < 0] >= 0.3 - 1e-4).all() and soc.max() <= 0.9 + 1e-4
            assert (kw[result.starts[there] >= session.departure - 1800] >= 0).all()
    assert best.cost + 5 * best.shortfall_kwh <= live.cost + 5 * live.shortfall_kwh + 1


@pytest.mark.long
def test_changing_the_future_does_not_change_the_past(tmp_path):
    inputs, rows = any_depot(tmp_path, 3, hours=50)
    cut = START + 30 * HOUR
    values = np.where(inputs.load.starts < cut, inputs.load.values, 110.0)
    other = replace(inputs, load=replace(inputs.load, values=values))
    fewer = [s for s in rows if s.arrival < cut or s.charger == "A"]
    first, second = (
        simulate_sessions(*case, SimulationSettings()) for case in ((inputs, rows), (other, fewer))
    )
    past = first.starts < cut
    for name, kw in first.powers_kw.items():
        assert kw[past].any() and (kw[past] == second.powers_kw[name][past]).all()
    assert (first.fleet_kw != second.fleet_kw).any()


def test_a_seed_repeats_a_run(tmp_path):
    case = any_depot(tmp_path, 1, hours=8)
    bills = [
        simulate_sessions(*case, SimulationSettings(seed=seed, flicker=0.05)).bill
        for seed in (4, 4, 5)
    ]
    assert bills[0] == bills[1] != bills[2]


@pytest.mark.parametrize("fault", [RuntimeError("it died"), None], ids=["dead", "never answers"])
def test_a_failing_solver_leaves_the_depot_charging(tmp_path, monkeypatch, fault):
    def submit(*_):
        future = Future()
        if fault:
            future.set_exception(fault)
        return future

    monkeypatch.setattr(InlineWorkers, "submit", submit)
    rows = [session("A", "TUG1", (0, 3), 0.3, 0.8), session("B", "TUG2", (1, 3), 0.2, 0.7)]
    result = simulate_sessions(
        inputs_of(make_site(tmp_path), [150] * 16), rows, SimulationSettings()
    )
    assert result.shortfall_kwh < 0.1 and result.site_kw.max() <= 200


def test_energy_is_kept_for_a_daily_peak_once_it_has_been_seen(tmp_path):
    """Two days of load come before the study, as history."""
    day_kw = [60] * 68 + [100] * 4 + [60] * 24
    inputs = inputs_of(make_site(tmp_path), day_kw * 3)
    inputs = replace(inputs, start=START + 48 * HOUR)
    rows = [session("A", "TUG1", (48, 72), 0.5, 0.6), session("B", "TUG2", (48, 72), 0.5, 0.6)]
    result = simulate_sessions(inputs, rows, SimulationSettings())
    assert result.months[0].peak_kw < 70 and result.shortfall_kwh < 0.1


def run(*arguments):
    result = CliRunner().invoke(app, [*map(str, arguments), "--json"], catch_exceptions=False)
    return json.loads(result.stdout)


def power_by_time(folder):
    total_kw = {}
    with (folder / "power.csv").open() as file:
        for row in csv.DictReader(file):
            total_kw[row["time"]] = total_kw.get(row["time"], 0.0) + float(row["kw"])
    return total_kw


def planned(folder, site, rows, *options):
    (folder / "sessions.csv").write_text("\n".join(rows).replace("@", "2027-01-13 "))
    result = run("plan", site, "--sessions", folder / "sessions.csv", "--out", folder, *options)
    return result, list(power_by_time(folder).values())


def test_plan_reaches_an_optimum_with_v2g_that_can_be_worked_out_by_hand(tmp_path):
    """Two tugs take 40 kW off an hour at 160 kW. At 90% each way, 49.4 kWh put that back."""
    dc = {"ids": ["A", "B"], "current": "dc", "max_kw": 50, "max_discharge_kw": 20}
    tugs = {"ids": ["TUG1", "TUG2"], "capacity_kwh": 60, "wear_cost_per_kwh": 0.02}
    site = write_site(tmp_path, chargers=[dc | {"efficiency": 0.9}], vehicles=[tugs])
    quarters = [(hour, minute) for hour in range(24) for minute in (0, 15, 30, 45)]
    rows = [f"2027-01-13 {h:02}:{m:02},{160 if h == 17 else 100}" for h, m in quarters]
    (tmp_path / "load.csv").write_text("\n".join(["time,kw", *rows]))
    rows = ["charger,arrival,departure,vehicle,arrival_soc,target_soc"]
    rows += ["A,@01:00,@23:00,TUG1,0.75,0.75", "B,@01:00,@23:00,TUG2,0.75,0.75"]
    result, fleet_kw = planned(tmp_path, site, rows, "--load", tmp_path / "load.csv")
    assert result["bill"] == pytest.approx(15 * 120 + 0.1 * (2460 - 40 + 40 / 0.81), abs=0.02)
    assert result["wear"] == pytest.approx(0.02 * 2 * 40 / 0.9, abs=0.02)
    assert result["shortfall_kwh"] == 0 and min(fleet_kw) == pytest.approx(-40, abs=0.01)


@pytest.mark.parametrize(
    ("demand_rate", "peak_kw", "dear_kwh"),
    [(15, 12.5, 25), (0.3, 18, 4)],
    ids=["level over eight hours", "up to the limit while power is cheap"],
)
def test_plan_reaches_an_optimum_of_charging_that_can_be_worked_out_by_hand(
    tmp_path, demand_rate, peak_kw, dear_kwh
):
    """Power costs 0.05 until 06:00, and then 0.25. Each kW of peak saves B 2 dear kWh, or 0.40."""
    write_tariff(
        tmp_path,
        energyratestructure=[[{"rate": 0.05}], [{"rate": 0.25}]],
        energyweekdayschedule=[[0] * 6 + [1] * 18] * 12,
        flatdemandstructure=[[{"rate": demand_rate}]],
    )
    site = write_site(
        tmp_path,
        {"import_limit_kw": 18, "fallback_kw": 0},
        meter=None,
        chargers=[{"ids": ["A", "B"], "current": "ac", "max_kw": 22, "efficiency": 1.0}],
        policy={"shortfall_cost_per_kwh": 10},
    )
    rows = ["charger,arrival,departure,energy_kwh", "A,@00:00,@08:00,60", "B,@04:00,@08:00,40"]
    result, fleet_kw = planned(tmp_path, site, rows)
    assert result["bill"] == pytest.approx(demand_rate * peak_kw + 5 + 0.2 * dear_kwh, abs=0.02)
    assert (max(fleet_kw), sum(fleet_kw) / 4) == pytest.approx((peak_kw, 100), abs=0.02)


def test_plan_reaches_the_optimum_of_the_v2g_case(shared, tmp_path):
    case = shared / "cases" / "v2g"
    files = ("--sessions", case / "sessions.csv", "--load", case / "load.csv", "--out", tmp_path)
    result = run("plan", case / "site.toml", *files)
    assert result["shortfall_kwh"] == 0
    assert 0.995 <= (14557 - result["bill"] - result["wear"]) / (14557 - 8732) <= 1.001
    assert min(power_by_time(tmp_path).values()) < 0


def test_plan_reaches_the_optimum_of_the_garage_case(shared, tmp_path):
    case = shared / "cases" / "jpl"
    result = run("plan", case / "site.toml", "--sessions", case / "sessions.csv", "--out", tmp_path)
    total_kw = power_by_time(tmp_path).values()
    assert 0.995 <= (0.30 * sum(total_kw) / 4 - result["bill"]) / (1602 + 4044) <= 1.001
    assert max(total_kw) <= 150


def test_a_long_v2g_plan_is_exact_or_else_in_groups_that_keep_every_limit(tmp_path, monkeypatch):
    inputs, rows = any_depot(tmp_path, 3, hours=50)
    whole = plan_in_hindsight(inputs, rows)
    monkeypatch.setattr("optimizer.planner.decompose._MOST_V2G_CELLS", 200)
    assert plan_in_hindsight(inputs, rows).cost == pytest.approx(whole.cost, abs=0.01)
    monkeypatch.setattr("optimizer.lp.border._MOST_PRODUCT_ENTRIES", 0)
    split = plan_in_hindsight(inputs, rows)
    assert (split.fleet_kw != whole.fleet_kw).any()
    assert -0.01 <= split.site_kw.min() <= split.site_kw.max() <= inputs.site.site.import_limit_kw
    assert split.discharged_kwh > 0
