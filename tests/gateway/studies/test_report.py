import re
import shutil
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from playwright.async_api import async_playwright
from typer.testing import CliRunner

from benchmarks import example_data
from gateway.cli.main import app
from gateway.common.bundled import CONFIG_DIR
from gateway.files.series import Series, read_load
from gateway.files.sessions import read_sessions
from gateway.files.tariff import site_tariff
from gateway.site.reader import load_site
from gateway.studies.example import sessions_for_load
from gateway.studies.report import write_report
from gateway.studies.report.chart import chart
from gateway.studies.report.findings import Findings
from gateway.studies.report.sources import Sources
from gateway.studies.result import StudyResult
from optimizer.tariff import Tax
from tests.sites import NOON, make_site, write_site, write_tariff

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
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


def test_taxes_are_a_line_of_the_saving(study):
    site, results, told = study
    taxed = replace(results["optimal"].tariff, taxes=(Tax("VAT", share=0.2),))
    results = {name: replace(result, tariff=taxed) for name, result in results.items()}
    *lines, total = Findings(site, results, told).savings
    assert {line.name: line.total for line in lines}["Taxes"] == pytest.approx(0.2 * 1199.75)
    assert sum(line.total for line in lines) == pytest.approx(total.total)


def test_a_saving_that_flatters_is_explained(study):
    site, results, told = study
    results["optimal"] = replace(results["optimal"], shortfall_kwh=12)
    cautions = " ".join(Findings(site, results, told).cautions)
    assert all(text in cautions for text in ("only part of 2027-01", "12 kWh less", "210 kW"))


def test_the_page_stands_alone_and_names_stay_text(study, tmp_path):
    write_report(path := tmp_path / "report.html", Findings(*study))
    page = path.read_text("utf-8")
    assert MARKUP not in page and "1,248 USD" in page
    markup = re.sub(r"(?s)<script>.*?</script>", "", page)
    assert re.findall(r'(?:src|href)="(.*?)"', markup) == ["data:,"]


@pytest.fixture
def week(study):
    """Behind a building, with the peak on the first day and a smaller one on the last."""
    site, results, told = study

    def stretched(run):
        kw, soc = np.zeros(672), np.full(672, 0.5)
        kw[:4], kw[-4:] = run.powers_kw["A"], run.powers_kw["A"] / 2
        return replace(
            run, base_load_kw=np.resize(run.base_load_kw, 672), powers_kw={"A": kw}, soc=soc
        )

    sources = Sources.of({"Load": Path(f"/data/{MARKUP.replace('/', '')}.csv")}, [MARKUP])
    return Findings(
        site, {name: stretched(run) for name, run in results.items()}, told, (), sources
    )


def test_each_view_has_its_whole_length_and_the_peak(week):
    assert chart(week)["views"] == {
        "day": ["2027-01-13 12:00", "2027-01-15 00:00"],
        "week": ["2027-01-13 12:00", "2027-01-20 11:45"],
        "all": ["2027-01-13 12:00", "2027-01-20 11:45"],
    }


def test_the_first_card_and_the_headline_quote_the_total_of_the_table(study, tmp_path):
    write_report(path := tmp_path / "report.html", findings := Findings(*study))
    page = " ".join(path.read_text("utf-8").split())
    before, after = (f"{study[1][name].cost:,.0f}" for name in ("uncontrolled", "optimal"))
    assert f"costs {before} with uncontrolled charging and {after} with the gateway" in page
    assert f"<td>{before}</td><td>{after}</td><td>1,248</td>" in page
    assert "uncontrolled charging adds 902 to it. The saving is more than that" in page
    assert findings.headline == (
        f"Saving: 1,248 USD (39.4%) in 1 hour. With wear, the site costs {before} uncontrolled and "
        f"{after} with the gateway. Demand is billed by the whole month, so do not scale it up."
    )


@pytest.mark.long
@pytest.mark.skipif(not CHROMIUM, reason="no chromium is on the PATH")
async def test_it_reads_in_dark_on_a_phone_and_on_paper(week, tmp_path):
    write_report(path := tmp_path / "report.html", week)
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=CHROMIUM)
        page, faults = await browser.new_page(color_scheme="dark"), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog))
        page.set_default_timeout(60_000)
        await page.goto(path.as_uri())
        await page.wait_for_selector('[data-view="day"][aria-pressed="true"]')
        assert await page.locator("g.trace.scatter").count() == 8

        async def is_light(selector, colour):
            written = await page.eval_on_selector(selector, f"e => getComputedStyle(e).{colour}")
            return sum(map(int, re.findall(r"\d+", written)[:3])) > 384

        assert not await is_light("section", "backgroundColor")
        assert await is_light("td", "color") and await is_light(".xtick text", "fill")

        # What the page draws for the printer is measured as it prints.
        await page.evaluate(
            """addEventListener("beforeprint", () => {
              window.printed = document.querySelector("#chart svg").getBoundingClientRect().width;
            })"""
        )
        await page.pdf(format="A4")
        assert 500 < await page.evaluate("printed") <= 180 / 25.4 * 96
        await page.emulate_media(media="print")
        assert not await is_light("td", "color") and not await is_light(".xtick text", "fill")

        await page.emulate_media(media="screen", color_scheme="light")
        await page.set_viewport_size({"width": 360, "height": 740})
        await page.wait_for_function(
            """[document.documentElement, ...document.querySelectorAll("section, .card, td")]
              .every((part) => part.scrollWidth <= part.clientWidth)"""
        )
        saving = page.locator("#savings .strong td").nth(2)
        assert await saving.evaluate("e => getComputedStyle(e, '::before').content") == '"Saving"'
        await browser.close()
    assert not faults


def test_a_study_names_its_files_and_their_faults_and_no_plain_rule_discharges(tmp_path):
    """The load has a gap, and passes the site's 200 kW while a full vehicle is plugged in."""
    hours = [f"2027-01-13 {h:02}:00,{230 if h == 6 else 80}" for h in (0, 1, 5, 6, 7)]
    (tmp_path / "meter.csv").write_text("\n".join(["time,kw", *hours]))
    (tmp_path / "stays.csv").write_text(
        "charger,arrival,departure,vehicle,arrival_soc,target_soc\n"
        "A,2027-01-13 05:00,2027-01-13 08:00,TUG1,0.7,0.8\n"
    )
    files = ["--load", tmp_path / "meter.csv", "--sessions", tmp_path / "stays.csv"]
    words = ["simulate", write_site(tmp_path), *files, "--compare", "--out", tmp_path]
    told = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)

    assert "building alone draws up to 230 kW" in told.stderr
    (line,) = re.findall(r"(?m)^Saving: ([\d,]+ USD) \(.*%\) in 8 hours\. ", told.stdout)
    discharged = re.findall(r"[\d.]+", re.search("Discharged, kWh(.*)", told.stdout)[1])
    uncontrolled, threshold, least_laxity, optimal, capped, *_ = map(float, discharged)
    assert (uncontrolled, threshold, least_laxity, capped) == (0, 0, 0, 0) and optimal > 0
    page = re.sub(r"(?s)<script>.*?</script>", "", (tmp_path / "report.html").read_text("utf-8"))
    assert re.findall("<dd>(.*?)</dd>", page) == [
        "site.toml",
        "tariff.json",
        "meter.csv",
        "stays.csv",
    ]
    for text in (f'"saving">{line}', "meter.csv: 3 hours have no value", "a copy of a nearby week"):
        assert text in page
    assert str(tmp_path) not in page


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
