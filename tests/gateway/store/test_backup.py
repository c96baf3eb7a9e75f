"""`backup` and `restore`, from the command line."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest
from typer.testing import CliRunner

from gateway.cli.main import app
from gateway.common.errors import InputError
from gateway.state.records import PeakRecord
from gateway.store import control_records, schema
from gateway.store.lock import sole_gateway
from tests.gateway.store.support import RELEASED, root_page, rows, with_page
from tests.sites import write_site

WHOLE = RELEASED.read_bytes()


@pytest.fixture
def run(tmp_path):
    site = write_site(tmp_path, store={"path": "state.db"})

    def run(override, file):
        words = [override, str(site), str(file), "--json"]
        return CliRunner().invoke(app, words, catch_exceptions=False)

    return run


@pytest.fixture
def backup(tmp_path):
    (tmp_path / "backups").mkdir()
    return shutil.copyfile(RELEASED, tmp_path / "backups" / "old.db")


def peak_kw(path):
    with closing(sqlite3.connect(path)) as connection:
        return round(connection.execute("SELECT max(kw) FROM peaks").fetchone()[0])


def crash(path):
    """Leave a store whose newest peak is only in its log."""
    with closing(schema.open_for_writing(live := path.with_name("live"))) as connection:
        control_records.save(PeakRecord("2027-01", "any time", 444, 0), connection)
        for suffix in ("", "-wal", "-shm"):
            shutil.copy(f"{live}{suffix}", f"{path}{suffix}")


def test_a_backup_of_a_damaged_store_saves_what_is_sound_and_says_so(run, tmp_path):
    (tmp_path / "state.db").write_bytes(damaged := with_page(WHOLE, root_page(RELEASED, "stays")))
    result = run("backup", tmp_path / "copy.db")
    told = json.loads(result.stdout)
    assert (told["damaged"], told["damaged_tables"]) == (True, ["stays"])
    assert "missing from: stays" in result.stderr
    assert (peak_kw(tmp_path / "copy.db"), len(rows(tmp_path / "copy.db")["slots"])) == (310, 574)
    assert (tmp_path / "state.db").read_bytes() == damaged
    assert run("restore", tmp_path / "copy.db").exit_code == 0


def test_a_backup_of_an_older_store_is_one_that_the_older_release_opens(run, tmp_path):
    (tmp_path / "state.db").write_bytes(WHOLE)
    assert not json.loads(run("backup", tmp_path / "copy.db").stdout)["damaged"]
    assert rows(tmp_path / "copy.db") == rows(RELEASED)


def test_a_backup_of_rubbish_is_refused(run, tmp_path):
    (tmp_path / "state.db").write_bytes(b"rubbish" * 999)
    with pytest.raises(InputError, match="no row"):
        run("backup", tmp_path / "copy.db")
    assert not (tmp_path / "copy.db").exists()


def test_a_restore_done_twice_keeps_each_store_and_leaves_no_old_log(run, backup, tmp_path):
    crash(store := tmp_path / "state.db")
    first, second = (json.loads(run("restore", backup).stdout)["replaced"] for _ in range(2))
    assert not list(tmp_path.glob("state.db-*"))
    assert [peak_kw(path) for path in (store, first, second)] == [310, 444, 310]
    assert rows(store) == rows(RELEASED)
    assert backup.read_bytes() == WHOLE


def test_a_restore_can_be_undone_with_the_store_that_it_kept(run, backup, tmp_path):
    crash(store := tmp_path / "state.db")
    run("restore", json.loads(run("restore", backup).stdout)["replaced"])
    assert peak_kw(store) == 444


def test_a_restore_needs_no_store_and_drops_a_log_that_has_none(run, backup, tmp_path):
    crash(store := tmp_path / "state.db")
    store.unlink()
    assert json.loads(run("restore", backup).stdout)["replaced"] is None
    assert peak_kw(store) == 310


def test_a_restore_is_refused_while_the_service_runs(run, backup, tmp_path):
    crash(store := tmp_path / "state.db")
    with sole_gateway(store), pytest.raises(InputError, match="Stop it first"):
        run("restore", backup)
    assert peak_kw(store) == 444


def with_header(at, number):
    return WHOLE[:at] + number.to_bytes(4) + WHOLE[at + 4 :]


@pytest.mark.parametrize(
    ("content", "told"),
    [
        (None, "no such file"),
        (b"", "did not write it"),
        (b"time,kw\n" * 99, "not a database"),
        (WHOLE[:50_000], "not a sound store"),
        (with_page(WHOLE, root_page(RELEASED, "actions")), "not a sound store"),
        (with_header(60, 999), "a newer depot-gateway"),
        (with_header(68, 7), "did not write it"),
    ],
    ids=["missing", "empty", "text", "cut short", "damaged", "newer", "foreign"],
)
def test_a_restore_refuses_what_is_no_sound_store(run, tmp_path, content, told):
    crash(store := tmp_path / "state.db")
    if content is not None:
        (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=told):
        run("restore", tmp_path / "file")
    assert peak_kw(store) == 444
    assert not list(tmp_path.glob("*replaced*"))


def test_a_restore_refuses_the_store_itself(run, tmp_path):
    crash(store := tmp_path / "state.db")
    with pytest.raises(InputError, match="the store itself"):
        run("restore", store)
