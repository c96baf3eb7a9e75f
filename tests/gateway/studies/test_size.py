"""Depots small enough that the answers can be worked out by hand."""

import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, date, datetime

import numpy as np
import pytest
from typer.testing import CliRunner

from benchmarks.fleet_sites import MIDNIGHT, chargers, site_in, study_of
from gateway.cli.main import app
from gateway.common.errors import InputError
from gateway.files.series import Series
from gateway.studies.size.depot import Depot, without_secrets
from gateway.studies.size.design import Design, Prices
from gateway.studies.size.evaluator import DesignEvaluator
from gateway.studies.size.events import EventIncome
from gateway.studies.size.pool import cluster_pool
from gateway.studies.size.questions import answers
from gateway.studies.size.samples import samples_of
from gateway.studies.size.sun import measured_sun
from optimizer.dispatch.duties import Duty
from optimizer.tariff import TariffCalendar
from simulators.fleet.traffic import TimeSpan

NAME = "</title><img src=x onerror=alert(1)>"
SITE = f"""
[site]
name = "{NAME}"
timezone = "UTC"
tariff = "tariff.toml"
import_limit_kw = 100
[[chargers]]
ids = ["A", "B", "C", "D"]
current = "dc"
max_kw = 20
efficiency = 1.0
"""
# Two at once, with 40 kWh between them in two hours: two chargers and 20 kW.
SESSIONS = """charger,arrival,departure,energy_kwh
A,2027-03-01 11:00,2027-03-01 13:00,20
C,2027-03-01 11:00,2027-03-01 13:00,20
D,2027-03-01 14:00,2027-03-01 16:00,10
"""


@pytest.fixture
def size(tmp_path):
    def run(*more, site=SITE):
        (tmp_path / "site.toml").write_text(site)
        (tmp_path / "tariff.toml").write_text("[[energy]]\nrate = 0.2\n[[demand]]\nrate = 1")
        (tmp_path / "sessions.csv").write_text(SESSIONS)
        given = [tmp_path / "site.toml", "--sessions", tmp_path / "sessions.csv", "--out", tmp_path]
        command = [sys.executable, "-m", "gateway", "size", *given, *more]
        return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=600)

    return run


@pytest.mark.long
def test_the_answers_of_a_small_depot(size, tmp_path):
    result = json.loads(size("--json", "--price", "solar=10", "--workers", "2").stdout)
    found = result["answers"]
    assert found["chargers"]["kinds"][0]["fewest"] == 2
    assert found["connection"]["smallest_kw"] in (20, 21)
    assert found["solar"]["best_kw"] == max(found["solar"]["tried_kw"])
    assert found["v2g"]["pays"] is None
    by_role = {role: design for design in result["designs"] for role in design["roles"]}
    assert by_role["as written"]["running_cost"] == pytest.approx(365 * 10 + 12 * 20, rel=0.01)
    one = next(design for design in result["designs"] if design["chargers"] == [1])
    assert (one["serves"], one["shortfall_kwh"]) == (False, 20)
    assert NAME not in (tmp_path / "sizing.html").read_text("utf-8")


@pytest.mark.long
def test_a_connection_that_is_too_small_is_enlarged(size):
    done = size("--ask", "connection", "--workers", "1", site=SITE.replace("= 100", "= 12"))
    assert "does not serve the fleet" in done.stderr
    assert any(f"connection: {kw} kW (now 12)" in done.stdout for kw in (20, 21))


@pytest.mark.parametrize(
    ("more", "why"),
    [
        (["--price", "wind=3"], "one of charger, v2g"),
        (["--price", "solar=nan"], "like solar=120"),
        (["--flights", "f.csv"], "either --sessions"),
    ],
)
def test_bad_options_are_refused(size, more, why):
    done = size(*more)
    assert done.returncode == 2 and why in done.stderr


@pytest.mark.interop
def test_a_dask_cluster_gives_the_same_result(size):
    distributed = pytest.importorskip("distributed")
    local = size("--ask", "chargers", "--json", "--workers", "1")
    with distributed.LocalCluster(
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        # The scheduler's status pages would otherwise listen on every address.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        n_workers=0,
        threads_per_worker=1,
    ) as cluster:
        address = cluster.scheduler_address
        with pytest.raises(InputError, match="has no workers"), cluster_pool(address, 5):
            pass
        cluster.scale(1)
        cluster.wait_for_workers(1, timeout=120)
        remote = size("--ask", "chargers", "--json", "--cluster", address)
        assert cluster.scheduler.n_tasks >= len(json.loads(remote.stdout)["designs"])
    assert json.loads(remote.stdout) == json.loads(local.stdout)


@pytest.mark.long
def test_simulate_confirms_the_site_file_of_the_fewest_vehicles(tmp_path, monkeypatch):
    """Two flights overlap and take two tugs each."""
    fleet = """
        [[vehicles]]
        ids = ["T1", "T2", "T3", "T4", "T5"]
        kind = "tug"
        capacity_kwh = 60
        [[duties]]
        kind = "tug"
        count = 2
        starts_minutes_before_departure = 45
        minutes = 30
        energy_kwh = 5
    """
    (tmp_path / "site.toml").write_text(SITE + fleet)
    (tmp_path / "tariff.toml").write_text("[[energy]]\nrate = 0.2")
    (tmp_path / "flights.csv").write_text(
        "carrier,flight,scheduled_departure,actual_departure\n"
        "XX,1,2027-03-01T07:00,2027-03-01T07:00\nXX,2,2027-03-01T07:10,2027-03-01T07:10\n"
    )

    def run(*command):
        more = "--flights", str(tmp_path / "flights.csv"), "--out", str(tmp_path / "out"), "--json"
        return json.loads(CliRunner().invoke(app, [*command, *more]).stdout)

    monkeypatch.setattr("gateway.studies.size.pool.local_pool", ThreadPoolExecutor)
    quick = "--ask", "vehicles", "--seeds", "1", "--workers", "1"
    result = run("size", str(tmp_path / "site.toml"), *quick)
    assert result["answers"]["vehicles"]["counts"] == {"tug": 4}
    confirmed, check = run("simulate", result["site_file"]), result["combined"]["check"]
    assert (confirmed["late_duties"], confirmed["reserve_breaches"]) == (0, 0)
    assert confirmed["drawn_down_kwh"] == check["drawn_down_kwh"] <= 0


def tugs(folder, count=2, **more):
    vehicles = [{"ids": [f"T{n}" for n in range(count)], "kind": "tug", "capacity_kwh": 60}]
    return site_in(folder, vehicles=vehicles, **{"chargers": chargers(2, 1)} | more)


@pytest.mark.long
def test_living_off_the_batteries_does_not_count_as_serving(tmp_path):
    """20 kWh of work fits the batteries, and a 0.5 kW connection puts back only 12."""
    duties = [Duty(f"d{n}", MIDNIGHT + 3600 * (6 + n), 30, 10, kind="tug") for n in range(2)]
    study = study_of(tugs(tmp_path), 1, duties=duties)
    samples = samples_of(study, days=1, months=1, seeds=1)
    with ThreadPoolExecutor(1) as pool:
        evaluator = DesignEvaluator(study, samples, pool, Prices(), 0)
        starved = evaluator.written._replace(limit_kw=0.5)
        assert evaluator.total(starved).missed == 0 and not evaluator.serves(starved)
        found = answers(evaluator, ["v2g"], EventIncome(evaluator))["v2g"]
    assert found.figures["pays"] is False and found.figures["extra_cost"] == 2 * 50 * 40


def test_the_busiest_days_of_months_spread_over_the_year_are_sampled(tmp_path):
    kwh = {day: 30 if day in (40, 41) else 20 if day in (140, 141) else 5 for day in range(185)}
    duties = [Duty(f"d{d}", MIDNIGHT + 86400 * d + 3600, 30, e, kind="tug") for d, e in kwh.items()]
    samples = samples_of(study_of(tugs(tmp_path), 185, duties=duties), days=2, months=2, seeds=2)
    assert [(s.first_day, s.seed, s.work_kwh) for s in samples] == [
        (day, seed, kwh)
        for day, kwh in ((date(2027, 4, 10), 60), (date(2027, 7, 19), 40))
        for seed in (0, 1)
    ]
    assert [duty.id for duty in samples[0].study.scenario.duties] == ["d40", "d41"]


def test_days_with_no_flight_data_are_not_sampled(tmp_path):
    duties = [Duty(f"d{d}", MIDNIGHT + 86400 * d + 3600, 30, 5, kind="tug") for d in (0, 69, 70)]
    gap = TimeSpan(MIDNIGHT + 86400, MIDNIGHT + 69 * 86400)
    study = replace(study_of(tugs(tmp_path), 71, duties=duties), gaps=[gap])
    samples = samples_of(study, days=3, months=3, seeds=1)
    assert [(s.first_day, s.days) for s in samples] == [(date(2027, 5, 9), 2)]


def test_a_design_changes_the_site_and_carries_no_password(tmp_path):
    site = tugs(
        tmp_path, chargers=[g | {"password": "a-long-shared-secret"} for g in chargers(2, 1)]
    )
    assert b"shared-secret" in pickle.dumps(site)
    assert b"shared-secret" not in pickle.dumps(without_secrets(site))
    changed = Depot(site).built(Design((3, 0), 5.0, 0, (3, 0), (2,)))
    assert [(c.max_kw, c.max_discharge_kw) for c in changed.connectors.values()] == [(50, 50)] * 3
    assert changed.site.import_limit_kw == 5


def test_an_array_of_another_year_lends_the_same_season():
    first = datetime(2020, 1, 1, tzinfo=UTC).timestamp()
    hours = np.arange(366 * 24)
    kw = np.where(hours % 24 == 12, np.where((hours // 24 > 150) & (hours // 24 < 240), 8, 2), 0)
    array = Series(first + 3600.0 * hours, 3600, kw.astype(float))
    moments = [
        datetime(2027, m, 5, h, tzinfo=UTC).timestamp() for m, h in ((1, 12), (7, 12), (7, 3))
    ]
    assert measured_sun(TariffCalendar(UTC), np.array(moments), array) == pytest.approx(
        [0.2125, 0.85, 0]
    )
