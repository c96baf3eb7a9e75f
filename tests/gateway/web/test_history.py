"""Unless a test says otherwise, a kWh costs 0.10 and a kW of the month's peak 15."""

import shutil
from contextlib import closing
from datetime import datetime
from functools import partial

import pytest

from gateway.common.errors import InputError
from gateway.state.history import SessionRecord
from gateway.state.records import PeakRecord
from gateway.store import schema, transactions
from gateway.store.transactions import Transaction
from tests.gateway.store.support import RELEASED, RELEASED_AT
from tests.gateway.web.stored import StoredDepot

DEAR_EVENINGS = """
[[energy]]
hours = "18:00-24:00"
rate = 0.3
[[energy]]
rate = 0.1
"""


@pytest.mark.parametrize(
    ("zone", "day", "hours"),
    [
        ("America/New_York", "2027-03-14", 23),
        ("America/New_York", "2027-11-07", 25),
        ("America/Santiago", "2027-09-05", 23),  # it has no midnight
        ("Asia/Kathmandu", "2027-06-01", 24),
    ],
)
def test_a_day_is_as_long_as_the_sites_clock_makes_it(tmp_path, zone, day, hours):
    depot = StoredDepot(tmp_path, site={"timezone": zone})
    depot.meter(depot.at(day) - 3600, depot.at(day) + 26 * 3600, 100)
    shown = depot.history(day)
    assert (shown["site_kwh"], shown["metered_share"]) == (100 * hours, 1)
    assert len({step["start"] for step in shown["steps"]}) == 4 * hours
    assert depot.history(shown["previous"])["end"] == shown["start"]
    assert depot.history(shown["next"])["start"] == shown["end"] == shown["steps"][-1]["end"]
    assert depot.history(shown["previous"])["previous"] is None


def test_a_gap_is_never_zero_and_a_glimpse_is_no_peak(tmp_path):
    depot = StoredDepot(tmp_path)
    depot.now = depot.at("2027-04-02T01:00")
    depot.meter("2027-04-02T00:00", "2027-04-02T00:15", 100, seconds=250)
    depot.meter("2027-04-02T00:30", "2027-04-02T00:35", 495, seconds=60)
    today = depot.history()
    assert [step["site_kw"] for step in today["steps"]] == [100, None, None, None]
    assert (today["label"], today["next"], today["metered_share"]) == ("2027-04-02", None, 0.225)
    assert today["peaks"][0]["kw"] == 100
    for empty in (depot.history("2027-04-01"), depot.history(month="2026-01")):
        assert (empty["site_kwh"], empty["bill"], empty["peaks"]) == (None, None, [])


def test_a_peak_says_what_set_it_and_only_the_billed_one_costs(tmp_path):
    depot = StoredDepot(tmp_path, billing={"billing_day": 31})
    depot.meter("2027-02-28T10:00", "2027-02-28T10:15", 120, 90)
    depot.meter("2027-03-02T10:00", "2027-03-02T10:15", 150, -20)
    depot.session("A", "TUG1", "2027-02-26T09:00", "2027-02-28T10:05", 20)
    depot.session("C", "stranger", "2027-02-28T10:10", None, 30, connector=2)
    depot.session("B", "TUG2", "2027-02-28T09:00", "2027-02-28T10:00", 40)
    month = depot.history(month="2027-02")
    assert (month["start"][:10], month["end"][:10]) == ("2027-02-28", "2027-03-31")
    (peak,) = month["peaks"]
    assert [peak[key] for key in ("kw", "other_kw", "chargers_kw", "cost")] == [210, 120, 90, 3150]
    assert (peak["start"][11:16], peak["end"][11:16]) == ("10:00", "10:15")
    assert peak["text"].endswith("120 kW, and the chargers 90 kW, with 2 vehicles plugged in.")
    assert [(v["vehicle"], v["charger"]) for v in peak["vehicles"]] == [
        (None, "C/2"),
        ("TUG1", "A"),
    ]
    assert depot.history("2027-02-28")["peaks"] == [peak]
    (lower,) = depot.history("2027-03-02")["peaks"]
    assert (lower["kw"], lower["cost"], lower["vehicles"][0]["kw"]) == (130, None, -20)
    assert "vehicles gave back 20 kW" in lower["text"]

    # The store lost the energy of a higher one. One that the tariff no longer bills is left out.
    depot.save(PeakRecord("2027-02", "any time", 300, depot.at("2027-03-05T08:00"), 900))
    (lost,) = depot.history(month="2027-02")["peaks"]
    assert (lost["kw"], lost["cost"], lost["other_kw"]) == (300, 4500, None)
    depot.connection.execute("DELETE FROM peaks")
    depot.meter("2027-03-06T10:00", "2027-03-06T10:05", 400)
    depot.save(PeakRecord("2027-02", "any time", 400, depot.at("2027-03-06T10:00"), 300))
    assert depot.history(month="2027-02")["peaks"] == [peak]


def test_each_vehicle_pays_the_price_of_the_hours_in_which_the_chargers_ran(tmp_path):
    depot = StoredDepot(tmp_path, DEAR_EVENINGS)
    depot.meter("2027-04-30T18:00", "2027-04-30T19:00", 50, -10)
    depot.meter("2027-04-30T19:00", "2027-05-01T00:00", 50)
    depot.meter("2027-05-01T00:00", "2027-05-01T01:00", 50, 40)
    depot.session("A", "tug1", "2027-04-30T18:00", "2027-05-01T06:00", 40, 10)
    depot.session("B", "TUG2", "2027-04-30T20:00", "2027-04-30T21:00", 0)
    depot.session("C", None, "2027-04-30T22:00", None, 1, connector=2)
    arrival = depot.at("2027-04-30T18:00") + 0.01
    depot.save(SessionRecord("A", "TUG1", arrival, arrival + 43200, 30, 0.4))
    day = depot.history("2027-04-30")
    assert [list(row.values()) for row in day["vehicles"]] == [
        ["TUG1", 1, 40, 10, 40 * 0.1 - 10 * 0.3, 50 * 0.02],
        ["TUG2", 1, 0, 0, 0, 0],
        [None, 1, 1, 0, 0.1, 0.02],
    ]
    assert [(s["charger"], s["start_soc"], s["end_soc"]) for s in day["sessions"]] == [
        ("C/2", None, None),
        ("B", None, None),
        ("A", 0.4, 0.7),
    ]
    assert (day["charged_kwh"], day["discharged_kwh"], day["wear"]) == (0, 10, 1.02)
    assert (day["peaks"][0]["kw"], day["peaks"][0]["cost"]) == (50, None)
    assert depot.history("2027-05-01")["vehicles"] == []

    def found(**search):
        shown = depot.history("2027-04-30", **search)
        listed = [[row["vehicle"] for row in shown[key]] for key in ("vehicles", "sessions")]
        return shown["vehicle_count"], shown["session_count"], *listed

    assert found(find=" tUg", offset=1) == (2, 2, ["TUG2"], ["TUG1"])
    assert found(find="c/2") == (1, 1, [None], [None])
    assert found(limit=1) == (3, 3, ["TUG1"], [None])
    assert found(find="%") == (0, 0, [], [])


def test_a_day_or_month_that_cannot_be_shown_says_why(tmp_path):
    depot = StoredDepot(tmp_path, billing={"billing_day": 15})
    for asked, words in (
        ({"day": "2027-02-30"}, "Write it as 2028-01-01"),
        ({"day": "2027-W01-1"}, "is no day"),
        ({"day": ""}, "is no day"),
        ({"day": "0001-01-01"}, "is no day"),
        ({"month": "2027-13"}, "Write it as 2027-12"),
        ({"day": "9999-12-31"}, "has not begun"),
        ({"month": "2028-01"}, "The latest is 2027-12"),
        ({"day": "2027-01-01", "month": "2027-01"}, "not both"),
    ):
        with pytest.raises(InputError, match=words):
            depot.history(**asked)


def test_the_first_releases_store_is_shown_even_before_it_is_migrated(tmp_path):
    path = shutil.copy(RELEASED, tmp_path / "state.db")
    with closing(schema.open_for_reading(path)) as connection:
        depot = StoredDepot(tmp_path, connection=connection, site={"timezone": "UTC"})
        depot.now = RELEASED_AT
        month, today = depot.history(month="2026-12"), depot.history()
        assert (month["peaks"][0]["kw"], month["bill"]["demand"]) == (310, 310 * 15)
        assert (today["session_count"], len(today["events"])) == (3, 1)
        assert [s["start_soc"] for s in today["sessions"] if s["end"]] == [0.2]
        billed = depot.bill(depot.export("intervals")[0])["2026-12"]["total"]
        assert billed == month["bill"]["total"] == depot.money()["bill_so_far"]["amount"]


async def test_the_routes_answer_for_the_billing_period(harness):
    now = harness.runtime.state.clock.now()
    session = Transaction(1, "A", 1, "t", "TUG1", now, now)
    await harness.runtime.store.commit(partial(transactions.save, session))
    money = await harness.get("money")
    month = await harness.get(f"history?month={money['month']}&find=tug")
    assert datetime.fromisoformat(money["start"]).day == 1
    assert (month["start"], month["end"]) == (money["start"], money["end"])
    assert (month["session_count"], month["vehicles"][0]["vehicle"]) == (1, "TUG1")
    times = {key: money[key] for key in ("start", "end")}
    reply = await harness.call("GET", "export/vehicles.csv", params=times)
    assert reply.text.splitlines()[1].startswith("TUG1,1,")
    for query in ("day=yesterday", "limit=0", "offset=-1", "month=2999-01"):
        assert (await harness.call("GET", f"history?{query}")).status == 422
