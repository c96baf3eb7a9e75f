"""Starts and runs on a disk that fails and then recovers, and on a clock that is then set."""

import shutil
import sqlite3
from contextlib import closing
from functools import partial

import pytest

from benchmarks.faults.disk import State
from gateway.state.overrides import EMS, OverrideKind
from gateway.state.records import PeakRecord
from gateway.store import actions, control_records, schema
from gateway.store.maintenance import LONGEST_CAUTION_S
from tests.gateway.store.support import RELEASED, RELEASED_AT, Life, root_page
from tests.sites import NOON, make_site

FAILING = [State.FULL, State.READ_ONLY, State.UNREADABLE]
LATER = NOON + 1000


@pytest.fixture
def used(disk, site):
    """A gateway was killed with a peak of 310 kW and a stop by the EMS."""
    life = Life(disk, site, NOON - 5)
    life.run(905, base_load_kw=310)
    life.state.overrides.give(OverrideKind.STOP, by="EMS", seconds=36000, target=EMS)
    disk.kill()
    return disk


def stored_kwh(disk):
    return disk.query(lambda c: c.execute("SELECT total(site_kwh) FROM slots").fetchone()[0])


def test_a_kill_loses_five_seconds_of_energy_at_most(disk, site):
    life = Life(disk, site, NOON)
    for _ in range(20):
        life.run(5)
        assert stored_kwh(disk) >= 100 * (life.clock.elapsed_s - 10) / 3600 - 1e-6


def test_a_kill_keeps_the_peak_and_the_overrides(used, site):
    with closing(sqlite3.connect(used.path, isolation_level=None)) as connection:
        connection.execute("DELETE FROM slots")
    life = Life(used, site, LATER)
    assert (life.peak_kw, life.stopped, life.alarms) == (310, True, set())


@pytest.mark.parametrize("state", [State.FULL, State.READ_ONLY])
def test_a_disk_that_cannot_be_written_is_read_at_the_start(used, site, state):
    used.state = state
    life = Life(used, site, LATER)
    assert (life.peak_kw, life.stopped, life.state.store_unread) == (310, True, False)
    assert life.alarms == {"writes"}


@pytest.mark.parametrize("state", FAILING)
@pytest.mark.parametrize(("base_load_kw", "peak_kw"), [(100, 310), (350, 350)])
def test_when_the_disk_recovers_nothing_is_lost(used, site, state, base_load_kw, peak_kw):
    used.state = state
    life = Life(used, site, LATER)
    life.run(1800, base_load_kw)
    used.state = State.SOUND
    life.run(10)
    assert (life.peak_kw, life.stopped, life.alarms) == (peak_kw, True, set())
    assert stored_kwh(used) == pytest.approx(used.recorded_kwh)
    again = Life(used, site, LATER + 1900)
    assert (again.peak_kw, again.stopped) == (peak_kw, True)


def test_while_the_store_is_unread_the_chargers_share_the_fallback_but_not_for_ever(used, site):
    used.state = State.UNREADABLE
    life = Life(used, site, LATER)
    life.run(60)
    assert life.controller.snapshot.headroom.charge_kw <= site.fallback_kw
    assert life.alarms == {"unread", "writes"}
    life.clock.advance(LONGEST_CAUTION_S)
    life.run(60)
    assert life.controller.snapshot.headroom.charge_kw > 200
    assert life.alarms == {"unread", "writes"}
    used.state = State.SOUND
    life.run(35)
    assert (life.peak_kw, life.stopped, life.alarms) == (310, True, set())


def test_a_first_start_on_a_full_disk_has_nothing_to_wait_for(disk, site):
    disk.state = State.FULL
    life = Life(disk, site, NOON)
    assert (life.state.store_unread, life.alarms) == (False, {"writes"})


def test_a_command_given_while_the_store_was_unread_is_the_later(used, site):
    used.state = State.UNREADABLE
    life = Life(used, site, LATER)
    life.state.overrides.give(OverrideKind.STOP, by="EMS", seconds=30, target=EMS)
    used.state = State.SOUND
    life.run(60)
    assert not life.stopped


def test_terms_from_a_start_with_the_store_unread_only_widen_the_stored(disk, tmp_path):
    def with_terms(lease_s, max_kw):
        chargers = [{"ids": ["A"], "current": "dc", "max_kw": max_kw}]
        return make_site(tmp_path, policy={"lease_seconds": lease_s}, chargers=chargers)

    Life(disk, with_terms(900, 30), NOON)
    disk.state = State.UNREADABLE
    life = Life(disk, with_terms(60, 50), NOON + 10)
    disk.state = State.SOUND
    life.run(10)
    for history in (life.state.history, disk.query(partial(control_records.history, now=NOON))):
        assert (history.lease_terms["A"].lease_s, history.lease_terms["A"].max_kw) == (900, 50)


def test_a_disk_that_fills_in_a_run_alarms_and_control_goes_on(disk, site):
    life = Life(disk, site, NOON - 5)
    disk.state = State.FULL
    life.run(905, base_load_kw=200)
    assert (life.alarms, life.peak_kw) == ({"writes"}, 200)
    assert life.controller.snapshot.headroom.charge_kw == pytest.approx(200, abs=21)
    disk.state = State.SOUND
    life.run(5)
    assert life.alarms == set()
    assert Life(disk, site, LATER).peak_kw == 200


def test_the_history_is_read_again_when_a_clock_that_was_a_year_behind_is_set(disk, site):
    shutil.copy(RELEASED, disk.path)
    life = Life(disk, site, RELEASED_AT - 365 * 86400)
    life.run(60)
    base_load_kw = life.state.history.base_load_kw
    assert not base_load_kw
    life.clock.started += 365 * 86400
    life.run(10)
    assert (len(base_load_kw), life.peak_kw, len(life.state.history.sessions)) == (441, 310, 1)
    assert disk.query(lambda c: control_records.slots(c, 0, RELEASED_AT - 9 * 86400)) == []


@pytest.mark.parametrize("killed", [True, False])
def test_a_store_is_read_where_sqlite_cannot_make_its_shared_index(tmp_path, killed):
    live, path = tmp_path / "live.db", tmp_path / "state.db"
    shutil.copy(RELEASED, live)
    with closing(schema.open_for_writing(live)) as connection:
        control_records.save(PeakRecord("2026-12", "any time", 333, RELEASED_AT), connection)
        shutil.copy(RELEASED, path)
        if killed:
            shutil.copy(f"{live}-wal", f"{path}-wal")
    (tmp_path / "state.db-shm").symlink_to(tmp_path / "nowhere" / "index")
    with pytest.raises(sqlite3.OperationalError):
        schema.open_for_reading(path)
    with closing(schema.open_for_reading(path, alone=True)) as connection:
        peaks = control_records.history(connection, RELEASED_AT).peaks
    assert peaks == {"2026-12": {"any time": 333 if killed else pytest.approx(310)}}
    assert not killed or (tmp_path / "state.db-wal").stat().st_size


@pytest.mark.parametrize("fault", ["unreadable", "damaged"])
def test_a_charger_whose_terms_are_not_known_may_hold_full_power(disk, site, fault):
    life = Life(disk, site, NOON)
    life.state.chargers.fallback_answered("B", stored=True)
    life.run(10)
    disk.kill()
    if fault == "damaged":
        disk.zero_page(root_page(disk.path, "terms"))
    disk.state = State.UNREADABLE if fault == "unreadable" else State.SOUND
    life = Life(disk, site, LATER)
    life.run(400)
    connector = life.state.connectors["B"]
    assert connector.bounds(life.clock.monotonic()) == (-20, 50)
    disk.state = State.SOUND
    life.run(10 if fault == "unreadable" else int(LONGEST_CAUTION_S))
    assert connector.bounds(life.clock.monotonic()) == (0, 10)


def test_energy_is_not_doubled_by_steps_of_the_clock_on_a_full_disk(disk, site):
    life = Life(disk, site, NOON)
    life.run(400)
    disk.state = State.FULL
    life.run(30)
    for step_s in (5400, -5400):
        life.clock.started += step_s
        life.run(10)
    assert life.state.history.energy.total(int(NOON), int(NOON) + 300)[1] <= 300


def test_a_stop_that_runs_out_is_logged_once_even_while_the_gateway_is_down(disk, site):
    def logged():
        entries = disk.query(partial(actions.latest, count=9))
        return [(round(entry.time - given), entry.action, entry.text) for entry in entries]

    life = Life(disk, site, NOON)
    overrides, given = life.state.overrides, life.clock.now()
    overrides.give(OverrideKind.STOP, by="Kim", seconds=10)
    overrides.give(OverrideKind.CHARGE_NOW, by="Kim", seconds=600, target="TUG1")
    overrides.give(OverrideKind.PAUSE_V2G, by="Kim", seconds=10)
    overrides.withdraw(OverrideKind.PAUSE_V2G, by="Kim")
    life.run(20)
    stop = (10, "lapse", "The stop that Kim gave has run out.")
    assert logged() == [stop]
    ahead = Life(disk, site, LATER)
    ahead.run(5)
    charge = (600, "lapse", "The override to charge TUG1 now that Kim gave has run out.")
    assert logged() == [charge, stop]
    ahead.clock.started -= 900  # its clock was wrong, and is set
    ahead.run(10)
    assert logged() == [stop]
    ahead.run(500)
    assert logged() == [charge, stop]
