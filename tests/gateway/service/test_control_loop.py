"""A cycle does not begin just ahead of a meter reading."""

import asyncio
from types import SimpleNamespace

import pytest

from gateway.runtime import control_loop


@pytest.fixture
def loop(monkeypatch):
    """Its cycles are slow, and a meter has been asked."""
    monkeypatch.setattr(control_loop, "_LONGEST_METER_WAIT_S", 3600)
    controller = SimpleNamespace(state=SimpleNamespace(awaited_meters={0}))
    loop = control_loop.ControlLoop(controller, print)
    loop.durations_s.append(3600)
    return loop


@pytest.mark.parametrize("news", ["the same load", "another meter's jump"])
async def test_it_waits_until_a_meter_has_answered(loop, news):
    state, waiting = loop._controller.state, asyncio.create_task(loop._await_meters())
    state.on_change()
    for _ in range(10):
        await asyncio.sleep(0)
    assert not waiting.done()
    (state.awaited_meters.clear if news == "the same load" else state.on_load_change)()
    await asyncio.wait_for(waiting, 60)


async def test_it_does_not_wait_long_for_a_dead_one(loop):
    loop.durations_s.append(0.002)
    await asyncio.wait_for(loop._await_meters(), 60)
