import sqlite3
from contextlib import closing
from functools import partial

import pytest

from gateway.common.errors import InputError
from gateway.state.history import SessionRecord
from gateway.state.records import EnergySlot, Override, PeakRecord
from gateway.store import control_records, schema
from gateway.store.backup import back_up
from gateway.store.database import Store, StoreError

NOW = 1_800_000_000


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "state.db")) as store:
        yield store


def save(store, *records):
    for record in records:
        store.write(partial(control_records.save, record)).result()


def test_control_records_survive_a_restart(store):
    quarter = [EnergySlot(NOW - 900 + k, 10, 8, 300) for k in (0, 300, 600)]
    session = SessionRecord("A", "TUG1", NOW - 500, NOW - 100, 12.5, 0.4)
    save(
        store,
        *quarter,
        PeakRecord("2027-01", "flat", 120, NOW),
        PeakRecord("2027-01", "flat", 90, NOW),
        session,
    )
    store.close()
    with closing(Store(store.path)) as again:
        history = again.read(lambda connection: control_records.history(connection, NOW))
    assert history.peaks == {"2027-01": {"flat": 120}}
    assert (history.site_kw, history.base_load_kw) == ({NOW - 900: 120}, {NOW - 900: 96})
    assert history.sessions == [session]


def test_a_stream_of_ems_writes_is_one_row_and_a_withdrawal_another(store):
    save(store, *(Override("offset", "ems", k, "EMS", NOW + k, NOW + k + 10) for k in range(50)))
    assert store.read(control_records.latest_overrides)[0].value == 49
    save(store, Override("offset", "ems", 49, "EMS", NOW + 50, NOW + 50))
    assert store.read(control_records.latest_overrides)[0].expires == NOW + 50
    assert store.read(lambda c: c.execute("SELECT count(*) FROM commands").fetchone()[0]) == 2


def test_one_bad_record_does_not_cost_the_others(store):
    def half_done(connection):
        control_records.save(EnergySlot(0, 1), connection)
        raise ValueError("nonsense")

    futures = [
        store.write(half_done),
        store.write(partial(control_records.save, EnergySlot(300, 2))),
    ]
    with pytest.raises(StoreError):
        futures[0].result()
    futures[1].result()
    assert store.read(lambda c: control_records.slots(c, 0, 900, 300)) == [EnergySlot(300, 2)]
    assert store.fault is None


def test_a_full_disk_refuses_commits_and_keeps_the_records_for_later(store):
    store.write(lambda c: c.execute("PRAGMA max_page_count = 1")).result()
    for k in range(500):
        store.submit(partial(control_records.save, EnergySlot(300 * k, 0.1, 0.1, 300.5)))
    with pytest.raises(StoreError, match="free space"):
        save(store, PeakRecord("2027-01", "flat" * 5000, 1, NOW))
    assert "full" in store.fault

    store._connection.execute("PRAGMA max_page_count = 100000")
    save(store, PeakRecord("2027-01", "flat", 1, NOW))
    assert store.fault is None
    (total,) = store.read(lambda c: control_records.slots(c, 0, NOW, NOW))
    assert total.site_kwh == pytest.approx(50)


def test_a_commit_is_synced_so_that_it_outlives_a_power_cut(store):
    assert store.write(lambda c: c.execute("PRAGMA synchronous").fetchone()[0]).result() == 2


def test_a_store_that_was_opened_read_only_is_opened_again(store):
    store.write(lambda connection: None).result()
    store._connection.execute("PRAGMA query_only = ON")
    with pytest.raises(StoreError, match="readonly"):
        save(store, EnergySlot(0, 1))
    save(store, EnergySlot(0, 2))
    assert store.read(lambda c: control_records.slots(c, 0, 900)) == [EnergySlot(0, 2)]


def test_a_damaged_file_is_set_aside_whole(tmp_path):
    (tmp_path / "state.db").write_bytes(b"rubbish" * 999)
    with closing(Store(tmp_path / "state.db")) as store:
        save(store, EnergySlot(0, 1))
        assert store.set_aside.read_bytes() == b"rubbish" * 999


def test_a_store_that_cannot_open_is_a_fault_and_recovers(tmp_path):
    (tmp_path / "folder").touch()
    with closing(Store(tmp_path / "folder" / "state.db")) as store:
        assert "permissions" in store.fault
        assert store.read_or(control_records.latest_overrides, "nothing") == "nothing"
        (tmp_path / "folder").unlink()
        save(store, EnergySlot(0, 1))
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
        assert new.read(lambda c: control_records.slots(c, 0, 900)) == [EnergySlot(0, 7)]


def test_retention_deletes_old_intervals_and_keeps_peaks(store):
    save(store, EnergySlot(0, 1), EnergySlot(NOW, 2), PeakRecord("1970-01", "flat", 5, 0))
    store.write(lambda connection: control_records.prune(connection, 900)).result()
    assert store.read(lambda c: control_records.slots(c, 0, 2 * NOW)) == [EnergySlot(NOW, 2)]
    assert store.read(lambda c: control_records.history(c, NOW)).peaks == {"1970-01": {"flat": 5}}


def test_a_backup_of_a_running_store_is_whole_and_never_overwrites(store, tmp_path):
    save(store, EnergySlot(0, 3))
    back_up(store.path, tmp_path / "copy.db")
    with closing(sqlite3.connect(tmp_path / "copy.db")) as copy:
        assert control_records.slots(copy, 0, 900) == [EnergySlot(0, 3)]
    with pytest.raises(InputError, match="already exists"):
        back_up(store.path, tmp_path / "copy.db")
