"""The store of the first release: whole, and with each of its pages damaged."""

import random
import shutil
import sqlite3
from contextlib import closing
from functools import partial

import pytest

from benchmarks.faults.disk import PAGE_BYTES, State
from gateway.state.records import PeakRecord
from gateway.store import control_records, damage, duty_facts, events, schema, transactions
from gateway.store.file import StoreFile
from tests.gateway.store.support import RELEASED, RELEASED_AT, Life, root_page, rows, with_page

WHOLE = RELEASED.read_bytes()
PAGES = len(WHOLE) // PAGE_BYTES
ROWS = rows(RELEASED)


def missing(path):
    """How many of the release's rows each table lacks. Later columns are left out."""
    found = rows(path)
    counts = {
        name: len(set(held) - {row[: len(held[0])] for row in found[name]})
        for name, held in ROWS.items()
    }
    return {name: count for name, count in counts.items() if count}


@pytest.mark.parametrize("state", [State.SOUND, State.READ_ONLY])
def test_the_store_of_the_first_release_opens_whole(disk, site, state):
    assert len(ROWS) == 13 and all(ROWS.values())
    disk.path.write_bytes(WHOLE)
    disk.state = state
    life = Life(disk, site, RELEASED_AT)
    assert (life.peak_kw, life.stopped, life.state.store_unread) == (310, True, False)
    assert life.alarms == (set() if state is State.SOUND else {"writes"})
    history = life.state.history
    assert (len(history.base_load_kw), len(history.sessions), len(history.frozen_readings)) == (
        441,
        1,
        1,
    )
    saved = disk.query(partial(transactions.load, charger_ids=["V16", "V201", "V21"]))
    assert [t.charger_id for t in saved.transactions if t.ended is None] == ["V21", "V16"]
    assert all(t.progress.start_key for t in saved.transactions)
    (event,) = disk.query(partial(events.events, since=0))
    assert event.accepted and len(event.event.signals[0].intervals) == 96
    assert {fact.kind for fact in disk.query(duty_facts.load)} == {"hold", "weather"}
    disk.kill()
    assert missing(disk.path) == {}


@pytest.mark.parametrize("page", range(PAGES))
def test_with_any_page_zeroed_it_starts_alarms_and_keeps_the_peak(disk, site, page):
    disk.path.write_bytes(with_page(WHOLE, page))
    life = Life(disk, site, RELEASED_AT)
    assert (life.alarms, life.peak_kw, life.state.store_unread) == ({"damaged"}, 310, False)
    assert life.stopped == (page != root_page(RELEASED, "commands"))
    assert len(list(disk.path.parent.glob("state.db.damaged-*"))) == 1
    disk.kill()
    lost = missing(disk.path)
    assert len(lost) <= 1 and sum(lost.values()) <= 200  # what one page can hold
    if page in (0, root_page(RELEASED, "slots"), root_page(RELEASED, "commands_by_kind")):
        assert lost == {}
    assert all(name in life.state.alarms.active["store", "damaged"].message for name in lost)
    again = Life(disk, site, RELEASED_AT + 60)
    assert (again.alarms, again.peak_kw) == (set(), 310)


def test_a_salvage_invents_no_row(tmp_path):
    (path := tmp_path / "state.db").write_bytes(with_page(WHOLE, 0))
    with closing(damage.salvage(path).connection) as sound:
        count = "SELECT count(*) FROM {}"
        counts = {name: sound.execute(count.format(name)).fetchone()[0] for name in schema.tables()}
    assert counts == {name: len(ROWS.get(name, ())) for name in counts}


@pytest.mark.parametrize("seed", range(30))
def test_it_starts_on_a_store_that_is_garbled_or_cut_short(disk, site, seed):
    rng, data = random.Random(seed), bytearray(WHOLE)
    at = rng.randrange(PAGES) * PAGE_BYTES + rng.choice([0, rng.randrange(PAGE_BYTES)])
    data[at : at + 3 * PAGE_BYTES] = rng.randbytes(3 * PAGE_BYTES)
    disk.path.write_bytes(data if seed % 5 else WHOLE[: max(at, 200)])
    life = Life(disk, site, RELEASED_AT)
    assert (life.alarms, life.state.store_unread) == ({"damaged"}, False)
    assert Life(disk, site, RELEASED_AT + 60).alarms == set()


@pytest.mark.parametrize(
    ("at", "garble"),
    [(47, b"\x77"), (WHOLE.index(b"CREATE TABLE agenda") + 7, b"\xed\xab")],
    ids=["header", "schema"],
)
def test_a_garbled_header_or_schema_costs_no_row(disk, site, at, garble):
    disk.path.write_bytes(WHOLE[:at] + garble + WHOLE[at + len(garble) :])
    assert Life(disk, site, RELEASED_AT).alarms == {"damaged"}
    disk.kill()
    assert missing(disk.path) == {}


@pytest.mark.parametrize(
    "change", ["standstills SET since", "commands SET expires", "peaks SET kw"]
)
def test_a_garbled_value_never_reaches_control(disk, site, change):
    disk.path.write_bytes(WHOLE)
    with closing(sqlite3.connect(disk.path, isolation_level=None)) as connection:
        connection.execute(f"UPDATE {change} = 'rubbish'")
    life = Life(disk, site, RELEASED_AT)
    assert (life.alarms, life.peak_kw) == ({"damaged"}, 310)


def test_what_a_kill_left_in_the_log_is_salvaged_too(tmp_path):
    (live := tmp_path / "live.db").write_bytes(WHOLE)
    with closing(schema.open_for_writing(live)) as connection:
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        control_records.save(PeakRecord("2026-12", "any time", 333, RELEASED_AT), connection)
        (path := tmp_path / "state.db").write_bytes(with_page(live.read_bytes(), 0))
        shutil.copy(f"{live}-wal", f"{path}-wal")
    with closing(StoreFile(path)) as store:
        history = store.read(partial(control_records.history, now=RELEASED_AT))
    assert history.peaks == {"2026-12": {"any time": 333}}


def test_rows_that_were_deleted_do_not_come_back(tmp_path):
    (path := tmp_path / "state.db").write_bytes(WHOLE)
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute("PRAGMA secure_delete = OFF")
        connection.execute("DELETE FROM slots WHERE start < ?", (RELEASED_AT - 86400,))
    left = rows(path)["slots"]
    path.write_bytes(with_page(path.read_bytes(), root_page(path, "slots")))
    with closing(damage.salvage(path).connection) as sound:
        assert sound.execute("SELECT count(*) FROM slots").fetchone()[0] == len(left)


def test_a_damaged_store_on_a_full_disk_is_read_at_once_and_replaced_later(disk, site):
    disk.path.write_bytes(damaged := with_page(WHOLE, root_page(RELEASED, "peaks")))
    disk.state = State.FULL
    life = Life(disk, site, RELEASED_AT)
    assert (life.alarms, life.peak_kw, life.stopped) == ({"damaged", "writes"}, 310, True)
    assert disk.path.read_bytes() == damaged
    disk.state = State.SOUND
    life.run(10)
    assert life.alarms == {"damaged"}
    (aside,) = disk.path.parent.glob("state.db.damaged-*")
    assert aside.read_bytes() == damaged
    assert disk.query(lambda c: c.execute("SELECT kw FROM peaks").fetchone()[0]) == pytest.approx(
        310
    )


def test_damage_that_comes_while_it_runs_is_found_within_a_day(disk, site):
    disk.path.write_bytes(WHOLE)
    life = Life(disk, site, RELEASED_AT)
    with disk.path.open("r+b") as file:
        file.seek(root_page(RELEASED, "actions") * PAGE_BYTES)
        file.write(bytes(PAGE_BYTES))
    life.clock.advance(86400)
    life.run(10)
    assert (life.alarms, life.peak_kw) == ({"damaged"}, 310)
