"""A lease for a charger at rest is written before any task runs, and followed up as any other."""

import asyncio

import pytest

from gateway.state.setpoints import SetpointResult
from tests.gateway.adapters.ocpp.harness import DC, SILENCE, until
from tests.gateway.adapters.ocpp.test_setpoints import limits, running


@pytest.fixture
async def peer(gateway):
    """It has taken one lease."""
    peer = await running(gateway, "2.0.1")
    assert await gateway.setpoint(40) is SetpointResult.ACCEPTED
    return peer


def station_of(gateway):
    return gateway.adapter._system.stations["C1"]


async def send_at_rest(gateway, kw):
    await until(station_of(gateway)._is_at_rest)
    return gateway.send(kw)


async def test_it_is_written_at_once_and_a_second_waits_for_its_answer(gateway, peer):
    first, second = await send_at_rest(gateway, 30), gateway.send(20)
    last = station_of(gateway).messages.frames()[-1]
    assert (last.inbound, b"30000" in last.data) == (False, True)
    assert await gateway.answer(first) is await gateway.answer(second) is SetpointResult.ACCEPTED
    assert limits(peer) == [40_000, 30_000, 20_000]


async def test_one_that_is_refused_is_tried_in_other_dialects(gateway, peer):
    peer.answers["SetChargingProfile"] = lambda request: {
        "status": "Accepted" if request["chargingProfile"]["stackLevel"] == 1 else "Rejected"
    }
    assert await gateway.setpoint(30) is SetpointResult.ACCEPTED
    assert peer.profiles()[-1]["stackLevel"] == 1


async def test_one_that_is_refused_never_follows_a_newer_one(gateway, peer):
    def refuse_once(_):
        peer.answers.clear()
        return {"status": "Rejected"}

    peer.answers["SetChargingProfile"] = refuse_once
    first, second = await send_at_rest(gateway, 30), gateway.send(20)
    assert await gateway.answer(first) is SetpointResult.REFUSED
    assert await gateway.answer(second) is SetpointResult.ACCEPTED
    assert limits(peer) == [40_000, 30_000, 20_000]


@pytest.mark.parametrize("turns", [0, 3])
async def test_it_may_be_in_force_if_the_link_is_lost(gateway, peer, turns):
    peer.answers["SetChargingProfile"] = SILENCE
    sent = await send_at_rest(gateway, 30)
    for _ in range(turns):
        await asyncio.sleep(0)
    station_of(gateway).disconnect()
    assert await gateway.answer(sent) is SetpointResult.UNKNOWN


async def test_an_operators_command_waits_for_its_answer_and_may_be_given_up(gateway, peer):
    peer.answers["SetChargingProfile"] = SILENCE
    sent, link = await send_at_rest(gateway, 30), station_of(gateway).link
    command = asyncio.create_task(gateway.adapter.reset("C1"))
    await until(lambda: len(peer.profiles()) == 2)
    await peer.call("Heartbeat")
    assert not peer.asked("Reset")
    command.cancel()
    await peer.socket.send(f'[3,"{link._pending.id}",{{"status":"Accepted"}}]')
    assert await gateway.answer(sent) is SetpointResult.ACCEPTED


async def test_the_set_up_after_a_reload_waits_for_its_answer(gateway, peer, monkeypatch):
    monkeypatch.setattr("protocols.ocpp.link._EXPEDITED_SECONDS", 30)
    peer.answers["SetChargingProfile"] = SILENCE
    await send_at_rest(gateway, 30)
    await until(lambda: len(peer.profiles()) == 2)
    calls, call_id = len(peer.calls), station_of(gateway).link._pending.id
    gateway.reload(DC | {"stack_level": 1})
    await peer.call("Heartbeat")
    assert len(peer.calls) == calls
    await peer.socket.send(f'[3,"{call_id}",{{"status":"Accepted"}}]')
    await until(lambda: len(peer.calls) > calls, seconds=20)
