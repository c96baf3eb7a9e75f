import re
import shutil
import subprocess
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from benchmarks import example_data
from gateway.common.bundled import CONFIG_DIR
from gateway.files.series import Series, read_load
from gateway.files.sessions import read_sessions
from gateway.files.tariff import site_tariff
from gateway.site.reader import load_site
from gateway.studies.example import sessions_for_load
from gateway.studies.report import write_report
from gateway.studies.report.findings import Findings
from gateway.studies.result import StudyResult
from tests.sites import NOON, make_site, write_tariff

MARKUP = "</title><img src=x onerror=alert(1)>"


@pytest.fixture
def study(tmp_path):
    write_tariff(tmp_path, name=MARKUP)
    site = make_site(tmp_path, {"name": MARKUP})

    def run(kw, wear, **more):
        base_load_kw, soc = np.array([100.0, 150, 100, 100]), np.array([np.nan, 0.5, 0.6, 0.8])
        powers_kw = {"A": np.array(kw, dtype=float)}
        result = StudyResult(
            "", site_tariff(site), NOON, 900, base_load_kw, powers_kw, soc, wear, 0
        )
        return replace(result, **more)

    event = {"id": MARKUP, "start": None, "decision": "opt_in", "reason": MARKUP}
    results = {
        "uncontrolled": run([0, 60, 0, 0], 1),
        "optimal without V2G": run([20, 0, 20, 20], 1, event_income=10, events=[event]),
        "optimal": run([30, -20, 30, 30], 3, event_income=50, events=[event], extras={"duties": 7}),
    }
    return site, results, "nothing"


def test_the_saving_is_split_and_adds_up(study):
    lines = {line.name: (line.total, line.by_v2g) for line in Findings(*study).savings}
    assert lines == {
        "Energy": pytest.approx((-0.25, -0.25)),
        "Demand": pytest.approx((1200, 300)),
        "Utility events": (50, 40),
        "Battery wear": (-2, -2),
        "Total": pytest.approx((1247.75, 337.75)),
    }


def test_a_saving_that_flatters_is_explained(study):
    site, results, told = study
    results["optimal"] = replace(results["optimal"], shortfall_kwh=12)
    cautions = " ".join(Findings(site, results, told).cautions)
    assert all(text in cautions for text in ("only part of 2027-01", "12 kWh less", "210 kW"))


def test_the_page_stands_alone_and_names_stay_text(study, tmp_path):
    write_report(path := tmp_path / "report.html", *study)
    page = path.read_text("utf-8")
    assert MARKUP not in page and "1,248 USD" in page
    markup = re.sub(r"(?s)<script>.*?</script>", "", page)
    assert re.findall(r'(?:src|href)="(.*?)"', markup) == ["data:,"]


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_chart_is_drawn_in_a_browser(study, tmp_path):
    write_report(path := tmp_path / "report.html", *study)
    flags = ["--headless", "--no-sandbox", "--disable-background-networking", "--dump-dom"]
    command = ["chromium", *flags, f"--user-data-dir={tmp_path / 'profile'}", path.as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
    assert shown.count('<g class="trace scatter') == 8
    assert 'data-view="day" aria-pressed="true"' in shown


def test_the_example_is_what_its_generator_writes_and_reads_without_warnings(caplog):
    folder = CONFIG_DIR / "example"
    assert (folder / "load.csv").read_text().splitlines() == list(example_data.load_rows())
    assert (folder / "sessions.csv").read_text().splitlines() == list(example_data.session_rows())
    site = load_site(folder / "site.toml")
    load = read_load(folder / "load.csv", site.zone)
    assert max(row.departure for row in read_sessions(folder / "sessions.csv", site)) <= load.end
    assert not caplog.text


@pytest.mark.parametrize("vehicles", [True, False])
@pytest.mark.parametrize(("days", "first", "last"), [(80, "03-01", "03-31"), (9, "01-20", "01-28")])
def test_invented_sessions_fill_the_last_whole_month_of_a_load(vehicles, days, first, last):
    site = load_site(CONFIG_DIR / "example" / "site.toml")
    site = site if vehicles else site.changed(vehicles=[])
    start = datetime(2026, 1, 20, tzinfo=site.zone).timestamp()
    load = Series(start + 900.0 * np.arange(96 * days), 900, np.ones(96 * days))
    sessions = sessions_for_load(site, site_tariff(site), load, seed=0)
    dates = [f"{datetime.fromtimestamp(session.arrival, site.zone):%m-%d}" for session in sessions]
    assert (dates[0], dates[-1]) == (first, last)
    assert max(session.departure for session in sessions) <= load.end
    for charger in site.connectors:
        times = [t for s in sessions if s.charger == charger for t in (s.arrival, s.departure)]
        assert times and times == sorted(times)
