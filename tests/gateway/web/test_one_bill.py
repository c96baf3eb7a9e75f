"""/money, /history, the exports and `bill` give the same figures."""

import csv
import random

import pytest

from gateway.common.errors import InputError
from gateway.files.series import read_load
from gateway.state.records import PeakRecord
from tests.gateway.web.stored import StoredDepot, total

LINES = ("energy", "demand", "fixed", "minimum_topup", "tax", "total")
TARIFF = """
fixed_per_day = 3.337
export_rate = 0.031
minimum_per_month = {minimum}
[[energy]]
hours = "12:15-18:00"
rate = 0.1723
[[energy]]
tiers = [{{ up_to_kwh_per_kw = 5, rate = 0.0931 }}, {{ rate = 0.0717 }}]
[[demand]]
rate = 11.27
window_minutes = {window}
window = "{kind}"
ratchet = {{ percent = 80 }}
[[demand]]
name = 'on "peak", 1'
hours = "12:00-18:00"
rate = 17.43
"""
FURTHER_TERMS = """
[[demand]]
name = "year"
rate = 97.31
per = "year"
unit = "kVA"
[[coincident]]
name = "grid"
rate = 4.13
per = "month"
peaks_per_month = 2
known = ["2027-03-14 17:00-17:15"]
[[tax]]
name = "levy"
per_kwh = 0.0205
"""


def ragged_depot(folder, chance, window, kind, change, further=False):
    """Two days, in which a billing period starts and the clocks change."""
    tariff = TARIFF.format(window=window, kind=kind, minimum=chance.choice([0, 0, 15000]))
    if further:
        tariff = f"vat_percent = 19\npower_factor = 0.93\n{tariff}{FURTHER_TERMS}"
    depot = StoredDepot(folder, tariff, billing={"billing_day": int(change[-2:])})
    first = int(depot.at(change)) - 14 * 3600
    depot.now = first + 50 * 3600 + 400
    gap = 0
    for slot in range(first, int(depot.now), 300):
        gap = gap - 1 if gap else chance.choice([0] * 60 + [1, 2, 30])
        seconds = chance.choice([300] * 6 + [chance.uniform(0.01, 300), 240])
        # The highest loads fall where the meter was hardly read.
        other_kw = chance.uniform(-30, 200) * (4 if seconds < 100 else 1)
        if not gap:
            depot.meter(slot, slot + 300, other_kw, chance.uniform(-60, 100), seconds)
    for _ in range(40):
        start, tag = chance.uniform(first, depot.now), chance.choice(["tug1", "TUG2", "x", None])
        end = None if (end := start + chance.uniform(60, 30000)) > depot.now else end
        depot.session(chance.choice("ABC"), tag, start, end, chance.uniform(0, 60), chance.random())
    for number in range(3):
        start = chance.uniform(first, depot.now)
        depot.price_event(f"e{number}", start, start + chance.uniform(60, 9000), chance.random())
    label = depot.tariff.billing_period(depot.now).label
    for period, start in (("2027-01", depot.at("2027-01-20")), (label, depot.now // 3600 * 3600)):
        if chance.random() < 0.5:  # a peak whose energy is gone
            depot.save(PeakRecord(period, "any time", chance.uniform(300, 700), start, 60 * window))
    return depot


@pytest.mark.parametrize(
    ("seed", "window", "kind", "change", "further"),
    [
        (1, 15, "block", "2027-03-14", False),
        (2, 5, "block", "2027-11-07", False),
        (3, 30, "moving", "2027-03-14", False),
        (4, 20, "block", "2027-11-07", False),
        (5, 15, "block", "2027-03-14", True),
    ],
)
def test_every_figure_agrees_to_the_cent(tmp_path, seed, window, kind, change, further):
    depot = ragged_depot(tmp_path, random.Random(seed), window, kind, change, further)
    money = depot.money()
    month = depot.history(month=money["month"], limit=200)
    path, intervals = depot.export("intervals", money)
    (billed,) = depot.bill(path).values()
    assert month["bill"] == {line: billed[line] for line in (*LINES, "coincident")}
    assert money["bill_so_far"]["amount"] == billed["total"]
    assert sum(billed[line] for line in LINES[:-1]) == pytest.approx(billed["total"], abs=1e-6)
    assert [(p["name"], p["billed_kw"], p["cost"]) for p in month["peaks"]] == [
        (c["name"], c["billed_kw"], c["cost"])
        for c in billed["demand_charges"]
        if c["name"] != "grid"
    ]
    for key in ("start", "end", "metered_share"):
        assert money[key] == month[key]
    assert money["wear"]["amount"] == month["wear"]
    assert total(intervals, "site_kwh") == pytest.approx(month["site_kwh"], abs=0.001)
    assert billed["kwh"] - billed["export_kwh"] == pytest.approx(month["site_kwh"], abs=0.002)
    exported_kw = {row["time"]: row["site_kw"] for row in intervals}
    shown = [step for step in month["steps"] if step["site_kw"] is not None]
    assert [s["site_kw"] for s in shown] == [float(exported_kw[s["start"]]) for s in shown]

    _, vehicles = depot.export("vehicles", month)
    assert vehicles == [
        {key: "" if value is None else str(value) for key, value in row.items()}
        for row in month["vehicles"]
    ]
    _, sessions = depot.export("transactions", month)
    assert [row["start"] for row in sessions] == [s["start"] for s in month["sessions"]][::-1]
    assert total(sessions, "charged_kwh") == pytest.approx(total(vehicles, "charged_kwh"), abs=0.02)
    assert total(vehicles, "wear") == pytest.approx(month["wear"], abs=0.02)
    _, events = depot.export("events", month)
    assert [row["id"] for row in events] == [event["id"] for event in month["events"]][::-1]

    earlier = depot.history(month=month["previous"])
    both = depot.bill(depot.export("intervals")[0])
    assert [both[m["label"]]["total"] for m in (earlier, month)] == [
        m["bill"]["total"] for m in (earlier, month)
    ]
    assert total(depot.export("vehicles")[1], "energy_cost") == pytest.approx(
        total(earlier["vehicles"] + month["vehicles"], "energy_cost"), abs=0.04
    )


@pytest.fixture
def restarted(tmp_path):
    """An hour of 100 kW, and a quarter hour of which one minute was metered, at 400 kW."""
    depot = StoredDepot(tmp_path, billing={"earlier_peaks_kw": {"2027-05": 250}})
    depot.meter("2027-04-01T00:00", "2027-04-01T01:00", 60, 40)
    depot.meter("2027-04-01T01:00", "2027-04-01T01:05", 60, 340, seconds=60)
    return depot


def rewritten(path, rows, columns, **dialect):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore", **dialect)
        writer.writeheader()
        writer.writerows(rows)
    return path


def test_a_partly_metered_quarter_hour_sets_no_peak(restarted):
    path, rows = restarted.export("intervals")
    first_release = rewritten(path.with_name("old.csv"), rows, list(rows[0])[:6])
    commas = [{key: cell.replace(".", ",") for key, cell in row.items()} for row in rows]
    resaved = rewritten(path.with_name("de.csv"), commas[::-1], list(rows[0]), delimiter=";")
    for load, *options in ((path,), (path, "--column", "kw=site_kw"), (first_release,), (resaved,)):
        (month,) = restarted.bill(load, *options).values()
        assert (month["peak_kw"], month["total"]) == (100, 1500 + 10.67)
    (month,) = restarted.bill(path, "--column", "kw=other_kw").values()
    assert (month["peak_kw"], month["total"]) == (60, 900 + 6.1)
    assert set(read_load(path, None).values) == {60}  # a study adds the chargers itself


def test_an_edited_export_is_billed_as_it_reads_or_refused(restarted):
    path, rows = restarted.export("intervals")

    def edited(**cells):
        return rewritten(path, [rows[0] | cells, *rows[1:]], list(rows[0]))

    assert restarted.bill(edited(site_kw="120"))["2027-04"]["peak_kw"] == 120
    assert restarted.bill(edited(site_kw=""))["2027-04"]["energy"] == 8.17
    for cells, words in (
        ({"known_peaks_kw": "640"}, "line 2: known_peaks_kw is not like"),
        ({"time": "2027-04-01T00:07:00-04:00"}, "line 2: its time is not the start of a quarter"),
        ({"billing_day": "32"}, "line 2: billing_day is not from 1 to 31"),
        ({"site_kwh_05": "much"}, "line 2: 'much' under 'site_kwh_05' is not a number"),
    ):
        refusal = restarted.run_bill(edited(**cells)).exception
        assert isinstance(refusal, InputError)
        assert words in str(refusal)


def test_a_peak_in_the_site_file_goes_with_the_export(restarted):
    restarted.meter("2027-05-01T00:00", "2027-05-01T01:00", 100)
    month = restarted.history(month="2027-05")
    path, _ = restarted.export("intervals", month)
    assert month["bill"]["total"] == restarted.bill(path)["2027-05"]["total"] == 250 * 15 + 10
    assert restarted.bill(path, "--site", restarted.path)["2027-05"]["total"] == 250 * 15 + 10
    (peak,) = month["peaks"]
    assert (peak["kw"], peak["billed_kw"]) == (100, 250)
    assert "billed as 250 kW" in peak["text"]
