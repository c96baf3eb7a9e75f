"""The running gateway's own wiring to its store."""

import asyncio
import shutil
from contextlib import closing

import pytest

from benchmarks.live.process import until
from gateway import core
from gateway.control.clock import SimulatedClock
from gateway.files.tariff import site_tariff
from gateway.store.database import Store
from tests.sites import make_site
from tests.store.support import RELEASED, RELEASED_AT


@pytest.fixture
def site(tmp_path):
    return make_site(tmp_path, chargers=[{"ids": ["V21"], "current": "dc", "max_kw": 50}])


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    clock = SimulatedClock(RELEASED_AT)
    monkeypatch.setattr(core, "SystemClock", lambda: clock)
    return clock


def assert_restored(gateway):
    depot = gateway.depot
    assert round(depot.history.peaks["2026-12"]["any time"]) == 310
    assert [command.kind for command in depot.commands.active()] == ["stop"]
    assert depot.outlets["V21"].session.arrived < RELEASED_AT
    assert (len(gateway.utility.entries), len(gateway.utility.stand_downs())) == (1, 1)
    assert gateway.fleet.agenda.conditions.condition == "snow"


async def test_every_part_takes_up_a_store_that_is_read_late(tmp_path, site, clock):
    (folder := tmp_path / "folder").touch()
    (away := tmp_path / "away").mkdir()
    shutil.copyfile(RELEASED, away / "state.db")
    with (
        closing(Store(folder / "state.db")) as store,
        closing(core.Core(site, site_tariff(site), store)) as gateway,
    ):
        depot, foresight = gateway.depot, gateway.policy.foresight
        await gateway.ocpp.restore()
        assert depot.store_unread
        (tmp_path / "link").symlink_to(away)
        (tmp_path / "link").replace(folder)
        clock.advance(5)
        keeping = asyncio.create_task(gateway.keep_store())
        await until(lambda: keeping.done() or not depot.store_unread)
        assert keeping.cancel()
    assert_restored(gateway)
    assert gateway.policy.foresight is not foresight


async def test_every_part_is_restored_at_a_start(tmp_path, site):
    shutil.copyfile(RELEASED, tmp_path / "state.db")
    with (
        closing(Store(tmp_path / "state.db")) as store,
        closing(core.Core(site, site_tariff(site), store)) as gateway,
    ):
        await gateway.ocpp.restore()
    assert_restored(gateway)
