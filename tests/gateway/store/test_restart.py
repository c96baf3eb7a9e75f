"""The running gateway's own wiring to its store."""

import asyncio
import shutil
from contextlib import closing

import pytest

from benchmarks.live.process import until
from gateway.common.clock import SimulatedClock
from gateway.files.tariff import site_tariff
from gateway.runtime import composition
from gateway.store.database import Store
from tests.gateway.store.support import RELEASED, RELEASED_AT
from tests.sites import make_site


@pytest.fixture
def site(tmp_path):
    return make_site(tmp_path, chargers=[{"ids": ["V21"], "current": "dc", "max_kw": 50}])


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    clock = SimulatedClock(RELEASED_AT)
    monkeypatch.setattr(composition, "SystemClock", lambda: clock)
    return clock


def assert_restored(gateway):
    state = gateway.state
    assert round(state.history.peaks["2026-12"]["any time"]) == 310
    assert [override.kind for override in state.overrides.active()] == ["stop"]
    assert state.connectors["V21"].session.arrived < RELEASED_AT
    assert (
        len(gateway.event_manager.registry.records),
        len(gateway.event_manager.registry.opt_outs()),
    ) == (
        1,
        1,
    )
    assert gateway.dispatcher.duty_registry.conditions.condition == "snow"


async def test_every_part_takes_up_a_store_that_is_read_late(tmp_path, site, clock):
    (folder := tmp_path / "folder").touch()
    (away := tmp_path / "away").mkdir()
    shutil.copyfile(RELEASED, away / "state.db")
    with (
        closing(Store(folder / "state.db")) as store,
        closing(composition.Runtime(site, site_tariff(site), store)) as gateway,
    ):
        state, forecasts = gateway.state, gateway.policy.forecasts
        await gateway.ocpp.restore()
        assert state.store_unread
        (tmp_path / "link").symlink_to(away)
        (tmp_path / "link").replace(folder)
        clock.advance(5)
        keeping = asyncio.create_task(gateway.keep_store())
        await until(lambda: keeping.done() or not state.store_unread)
        assert keeping.cancel()
    assert_restored(gateway)
    assert gateway.policy.forecasts is not forecasts


async def test_every_part_is_restored_at_a_start(tmp_path, site):
    shutil.copyfile(RELEASED, tmp_path / "state.db")
    with (
        closing(Store(tmp_path / "state.db")) as store,
        closing(composition.Runtime(site, site_tariff(site), store)) as gateway,
    ):
        await gateway.ocpp.restore()
    assert_restored(gateway)
