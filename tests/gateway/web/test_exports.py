import csv
import io
from functools import partial

from hypothesis import given
from hypothesis import strategies as st

from gateway.common.plain_text import spreadsheet_text
from gateway.state.records import EnergySlot
from gateway.store import control_records, transactions
from gateway.store.transactions import Transaction
from tests.gateway.web.harness import until

START = 1_700_000_100  # 2023-11-14T22:15:00Z


async def exported(harness, name, query=""):
    reply = await harness.call("GET", f"export/{name}.csv{query}")
    assert reply.status == 200, reply.text
    return list(csv.DictReader(io.StringIO(reply.body.decode("utf-8-sig"))))


async def test_every_transaction_comes_once_and_its_names_stay_text(harness):
    def fill(connection):
        for number in range(2500):
            tag = "=1+1" if number == 0 else "tug1"
            # Many begin in one second, also across the end of a page.
            transaction = Transaction(number + 1, "A", 1, 'Zürich, "1"', tag, START + number // 700)
            transactions.save(transaction, connection)

    await harness.runtime.store.commit(fill)
    rows = await exported(harness, "transactions")
    assert [int(row["id"]) for row in rows] == list(range(1, 2501))
    assert (rows[0]["id_tag"], rows[0]["transaction_id"]) == ("'=1+1", 'Zürich, "1"')
    assert (rows[1]["vehicle"], rows[1]["start"]) == ("TUG1", "2023-11-14T22:15:00+00:00")
    query = "?start=2023-11-14T22:15:01&end=2023-11-14T22:15:02"
    assert len(await exported(harness, "transactions", query)) == 700
    assert (
        await harness.call("GET", "export/events.csv?start=2024-01-02&end=2024-01-01")
    ).status == 422


async def test_intervals_leave_unmetered_power_empty_and_export_negative(harness):
    for slot in (
        EnergySlot(START, -1.0, 2.0, 300, 0.0, 3.0),
        EnergySlot(START + 900, charged_kwh=4.0),
        EnergySlot(START + 30 * 86400, 5.0, 5.0, 150),
    ):
        await harness.runtime.store.commit(partial(control_records.save, slot))
    rows = await exported(harness, "intervals", "?end=2024-01-01")
    assert [(row["site_kw"], row["charged_kwh"], row["metered_share"]) for row in rows] == [
        ("-12.0", "0.0", "0.333"),
        ("", "4.0", "0.0"),
        ("120.0", "0.0", "0.167"),
    ]


async def test_intervals_say_how_much_of_them_is_an_estimate(harness):
    for slot in (EnergySlot(START, 9, 3, 900, estimated_s=450), EnergySlot(START + 900, 9, 3, 900)):
        await harness.runtime.store.commit(partial(control_records.save, slot))
    rows = await exported(harness, "intervals", "?end=2024-01-01")
    assert [row["estimated_share"] for row in rows] == ["0.5", "0.0"]


async def test_events_and_actions_say_who_decided(harness):
    harness.announce("@sum")
    await harness.post("events/decision", id="@sum", decision="opt_out")
    (action,) = await until(lambda: exported(harness, "actions"))
    (event,) = await exported(harness, "events")
    assert (event["id"], event["decision"], event["decided_by"]) == (
        "'@sum",
        "opt_out",
        "shift lead",
    )
    assert (action["by"], action["target"]) == ("shift lead", "'@sum")


@given(st.text('=+-@ \t\r\n";,a1\0\u2028', max_size=8))
def test_no_cell_can_start_a_formula_under_either_separator(text):
    line = io.StringIO()
    csv.writer(line).writerow(["first", spreadsheet_text(text)])
    for separator in ",;":
        (cells,) = csv.reader(io.StringIO(line.getvalue()), delimiter=separator)
        assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]
