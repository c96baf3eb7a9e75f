import sqlite3
from contextlib import closing
from functools import partial

import pytest

from gateway.control.history import PastStay
from gateway.control.records import Command, Peak, Slot
from gateway.errors import InputError
from gateway.store import books, schema
from gateway.store.backup import back_up
from gateway.store.database import Store, StoreError

NOW = 1_800_000_000


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "state.db")) as store:
        yield store


def save(store, *records):
    for record in records:
        store.write(partial(books.save, record)).result()


def test_the_books_survive_a_restart(store):
    quarter = [Slot(NOW - 900 + k, 10, 8, 300) for k in (0, 300, 600)]
    stay = PastStay("A", "TUG1", NOW - 500, NOW - 100, 12.5, 0.4)
    save(store, *quarter, Peak("2027-01", "flat", 120, NOW), Peak("2027-01", "flat", 90, NOW), stay)
    store.close()
    with closing(Store(store.path)) as again:
        history = again.read(lambda connection: books.history(connection, NOW))
    assert history.peaks == {"2027-01": {"flat": 120}}
    assert (history.site_kw, history.load_kw) == ({NOW - 900: 120}, {NOW - 900: 96})
    assert history.stays == [stay]


def test_a_stream_of_ems_writes_is_one_row_and_a_withdrawal_another(store):
    save(store, *(Command("offset", "ems", k, "EMS", NOW + k, NOW + k + 10) for k in range(50)))
    assert store.read(books.latest_commands)[0].value == 49
    save(store, Command("offset", "ems", 49, "EMS", NOW + 50, NOW + 50))
    assert store.read(books.latest_commands)[0].expires == NOW + 50
    assert store.read(lambda c: c.execute("SELECT count(*) FROM commands").fetchone()[0]) == 2


def test_one_bad_record_does_not_cost_the_others(store):
    def half_done(connection):
        books.save(Slot(0, 1), connection)
        raise ValueError("nonsense")

    futures = [store.write(half_done), store.write(partial(books.save, Slot(300, 2)))]
    with pytest.raises(StoreError):
        futures[0].result()
    futures[1].result()
    assert store.read(lambda c: books.slots(c, 0, 900, 300)) == [Slot(300, 2)]
    assert store.fault is None


def test_a_full_disk_refuses_commits_and_keeps_the_books_for_later(store):
    store.write(lambda c: c.execute("PRAGMA max_page_count = 1")).result()
    for k in range(500):
        store.submit(partial(books.save, Slot(300 * k, 0.1, 0.1, 300.5)))
    with pytest.raises(StoreError, match="free space"):
        save(store, Peak("2027-01", "flat" * 5000, 1, NOW))
    assert "full" in store.fault

    store._connection.execute("PRAGMA max_page_count = 100000")
    save(store, Peak("2027-01", "flat", 1, NOW))
    assert store.fault is None
    (total,) = store.read(lambda c: books.slots(c, 0, NOW, NOW))
    assert total.site_kwh == pytest.approx(50)


def test_a_commit_is_synced_so_that_it_outlives_a_power_cut(store):
    assert store.write(lambda c: c.execute("PRAGMA synchronous").fetchone()[0]).result() == 2


def test_a_store_that_was_opened_read_only_is_opened_again(store):
    store.write(lambda connection: None).result()
    store._connection.execute("PRAGMA query_only = ON")
    with pytest.raises(StoreError, match="readonly"):
        save(store, Slot(0, 1))
    save(store, Slot(0, 2))
    assert store.read(lambda c: books.slots(c, 0, 900)) == [Slot(0, 2)]


def test_a_damaged_file_is_set_aside_whole(tmp_path):
    (tmp_path / "state.db").write_bytes(b"rubbish" * 999)
    with closing(Store(tmp_path / "state.db")) as store:
        save(store, Slot(0, 1))
        assert store.set_aside.read_bytes() == b"rubbish" * 999


def test_a_store_that_cannot_open_is_a_fault_and_recovers(tmp_path):
    (tmp_path / "folder").touch()
    with closing(Store(tmp_path / "folder" / "state.db")) as store:
        assert "permissions" in store.fault
        assert store.read_or(books.latest_commands, "nothing") == "nothing"
        (tmp_path / "folder").unlink()
        save(store, Slot(0, 1))
        assert store.fault is None


@pytest.mark.parametrize(
    ("change", "told"),
    [("user_version = 999", "a newer depot-gateway"), ("application_id = 7", "another program")],
)
def test_a_store_that_is_not_ours_to_change_is_refused(tmp_path, change, told):
    with closing(schema.open_for_writing(tmp_path / "state.db")) as connection:
        connection.execute(f"PRAGMA {change}")
    with pytest.raises(InputError, match=told):
        Store(tmp_path / "state.db")


def test_an_older_schema_is_migrated_with_its_data(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(schema, "_MIGRATIONS", schema._MIGRATIONS[:1])
        with closing(Store(tmp_path / "state.db")) as old:
            old.submit(lambda c: c.execute("INSERT INTO slots VALUES (0, 7, 0, 0, 0, 0, 0, 0)"))
    with closing(Store(tmp_path / "state.db")) as new:
        assert new.read(lambda c: c.execute("PRAGMA user_version").fetchone()[0]) == schema.VERSION
        assert new.read(lambda c: books.slots(c, 0, 900)) == [Slot(0, 7)]


def test_retention_deletes_old_intervals_and_keeps_peaks(store):
    save(store, Slot(0, 1), Slot(NOW, 2), Peak("1970-01", "flat", 5, 0))
    store.write(lambda connection: books.prune(connection, 900)).result()
    assert store.read(lambda c: books.slots(c, 0, 2 * NOW)) == [Slot(NOW, 2)]
    assert store.read(lambda c: books.history(c, NOW)).peaks == {"1970-01": {"flat": 5}}


def test_a_backup_of_a_running_store_is_whole_and_never_overwrites(store, tmp_path):
    save(store, Slot(0, 3))
    back_up(store.path, tmp_path / "copy.db")
    with closing(sqlite3.connect(tmp_path / "copy.db")) as copy:
        assert books.slots(copy, 0, 900) == [Slot(0, 3)]
    with pytest.raises(InputError, match="already exists"):
        back_up(store.path, tmp_path / "copy.db")
