"""What a fleet study says of each kind, vehicle and late duty, and which days and energy count."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from benchmarks.fleet_sites import MIDNIGHT, chargers, names, site_in, study_of, work
from gateway.cli.main import app
from gateway.files.series import Series
from gateway.files.tariff import site_tariff
from gateway.studies.fleet.days import not_counted
from gateway.studies.fleet.inputs import fleet_study
from gateway.studies.report import write_report
from gateway.studies.report.findings import Findings
from gateway.studies.simulation import SimulationSettings
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.legs import Leg
from simulators.fleet.traffic import TimeSpan
from tests.gateway.dispatch.support import HOUR
from tests.sites import write_site

ONE = MIDNIGHT + HOUR
FAR = {
    "places": [{"id": "Depot", "x_m": 0.0, "y_m": 0.0}, {"id": "S1", "x_m": 4000.0, "y_m": 0.0}],
    "dispatch": {"depot": "Depot"},
}


def small_site(folder, tugs=1, **tables):
    usual = {
        "chargers": chargers(1, 0, fast_kw=20),
        "vehicles": [{"ids": names("TUG", tugs), "kind": "tug", "capacity_kwh": 60}],
        "duties": [work("tug", 1, 30, 10, 2), work("tug", 1, 10, 10, 2)],
    }
    return site_in(folder, **usual | tables)


def job(name, start, kwh=2, **more):
    return Duty(name, start, 30, kwh, kind="tug", **more)


def night(site, policy="optimal", start_soc=0.7, **scenario):
    study = study_of(site, 1, start_soc=start_soc, **scenario)
    return study.run(replace(study.inputs, end=MIDNIGHT + 2 * HOUR), SimulationSettings(policy))


def flight(scheduled, actual, **more):
    return Leg("F", arrives=False, scheduled=scheduled, actual=actual, **more)


@pytest.mark.parametrize(
    ("cause", "site", "run"),
    [
        ("all_busy", {}, {"duties": [job("a", ONE), job("b", ONE + 600)]}),
        ("all_busy", {}, {"duties": [job("a", ONE), job("b", ONE + 1770)], "policy": "threshold"}),
        ("no_charge", {}, {"duties": [job("b", MIDNIGHT + 600, 20)], "start_soc": 0.2}),
        ("waiting", {"tugs": 2}, {"duties": [job("a", ONE), job("b", ONE + 600, after=("a",))]}),
        (
            "hold",
            {},
            {
                "flown": [flight(ONE + 1800, ONE + 1800)],
                "holds": [TimeSpan(ONE + 900, ONE + 2700)],
            },
        ),
        (
            "late_news",
            FAR | {"duties": [work("tug", 1, 30, 10, 2)]},
            {"flown": [flight(ONE + 1.25 * HOUR, ONE + 1800, stand="S1")]},
        ),
        ("drive", FAR, {"duties": [job("b", MIDNIGHT + 60, stand="S1")]}),
        (
            "schedule",
            {},
            {"duties": [job("a", ONE), Duty("own", ONE + 1500, 1, 1, vehicle="TUG01")]},
        ),
        (
            "charging",
            {"chargers": chargers(1, 0, fast_kw=30)},
            {"duties": [job("b", ONE)], "start_soc": 0.16, "policy": "threshold"},
        ),
    ],
)
def test_a_late_duty_is_listed_with_its_cause(tmp_path, cause, site, run):
    figures = night(small_site(tmp_path, **site), **run).figures()
    assert [duty["cause"] for duty in figures["late"]] == [cause]
    assert figures["late"][0]["late_minutes"] == figures["late_minutes"] > 0


def test_a_duty_that_is_never_done_is_listed_too(tmp_path):
    duties, broken = [job("a", ONE), job("b", ONE + 24 * HOUR)], {"DC01": [TimeSpan(MIDNIGHT)]}
    result = night(small_site(tmp_path), "threshold", 0.16, duties=duties, outages=broken)
    late = result.figures()["late"]
    assert [(duty["cause"], duty["start"]) for duty in late] == [
        ("no_charge", None),
        ("after_the_end", None),
    ]


def test_simulate_gives_results_by_kind_vehicle_and_duty_in_every_form(tmp_path):
    fleet = [{"ids": [f"={kind}"], "kind": kind, "capacity_kwh": 60} for kind in ("tug", "belt")]
    site = write_site(tmp_path, vehicles=fleet)
    (duties := tmp_path / "duties.csv").write_text(
        "id,kind,start,minutes,energy_kwh\n"
        "a,tug,2027-03-01 08:00,30,2\nb,tug,2027-03-01 08:10,30,2\nc,belt,2027-03-01 08:00,30,2\n"
    )
    words = ["simulate", site, "--duties", duties, "--policy", "threshold", "--out", tmp_path]
    text, as_json = (
        CliRunner().invoke(app, [*map(str, words), *more], catch_exceptions=False).stdout
        for more in ([], ["--json"])
    )
    figures = json.loads(as_json)
    for key, named in (("kinds", ["tug", "belt"]), ("vehicles", ["=tug", "=belt"])):
        rows = [(row[key[:-1]], row["duties"], row["late_duties"]) for row in figures[key]]
        assert rows == list(zip(named, (2, 1), (1, 0), strict=True))
    (late,) = csv.DictReader((tmp_path / "late_duties.csv").read_text().splitlines())
    assert (late["duty"], late["vehicle"], late["late_minutes"]) == ("b", "'=tug", "20.0")
    assert all(words in text for words in ("By kind", "By vehicle", "could do it was busy"))


def test_the_charge_that_is_left_at_the_end_counts_both_ways(tmp_path):
    site, duties = small_site(tmp_path), [job("<a>", ONE, 10), job("<b>", ONE + 60)]
    fuller, emptier = (night(site, p, 0.5, duties=duties) for p in ("uncontrolled", "threshold"))
    assert fuller.extras["drawn_down_kwh"] < -5 and emptier.extras["drawn_down_kwh"] > 5
    for result in (fuller, emptier):
        worth = result.extras["drawn_down_kwh"] * 0.06 / 0.95
        assert result.cost - result.bill - result.wear == pytest.approx(worth, abs=0.01)
    findings = Findings(site, {"uncontrolled": fuller, "optimal": emptier}, "all")
    savings = {line.name: line.total for line in findings.savings}
    # On one price, all that the emptier fleet saves on energy it has merely not bought yet.
    assert savings["Energy"] == pytest.approx(-savings["Charge left at the end"], abs=0.01)
    assert savings.pop("Total") == pytest.approx(sum(savings.values()))
    write_report(tmp_path / "report.html", findings)
    page = (tmp_path / "report.html").read_text()
    assert all(text in page for text in ('id="kinds"', 'id="vehicles"', "<th>&lt;b&gt;</th>"))


@pytest.mark.parametrize(
    "policy", ["uncontrolled", pytest.param("optimal", marks=pytest.mark.long)]
)
def test_days_with_no_flight_data_are_not_counted(tmp_path, policy):
    """Nine days of load, with a peak at noon, and flights on the third and the sixth."""
    site = small_site(tmp_path, 2, chargers=[chargers(2, 0)[0] | {"max_discharge_kw": 20}])
    starts = MIDNIGHT + 900 * np.arange(9 * 96)
    load = Series(starts, 900, np.where(starts % 86400 // HOUR == 12, 130.0, 100.0), site.zone)
    (flights := tmp_path / "flights.csv").write_text(
        "carrier,flight,scheduled_departure,actual_departure\n"
        "XX,1,2027-03-03 23:50,2027-03-04 00:50\nXX,2,2027-03-06 08:00,2027-03-06 08:00\n"
    )
    study = fleet_study(site, site_tariff(site), load, flights, None)
    result = study.run(study.inputs, SimulationSettings(policy))
    days = (result.starts - MIDNIGHT) // 86400 + 1
    assert set(days[result.site_kw != 0]) == {3, 6} and result.days == 2
    assert sum(month.kwh for month in result.months) == pytest.approx(2 * 2430, abs=80)
    assert (result.extras["duties"], result.extras["late_duties"]) == (4, 0)
    assert set(days[result.fleet_kw < 0]) == ({3, 6} if policy == "optimal" else set())
    around, between = not_counted(study.inputs, study.gaps)
    assert "2027-03-03 to 2027-03-06" in around and "2027-03-04 to 2027-03-05" in between
