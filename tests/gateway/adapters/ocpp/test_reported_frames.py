"""The frames that were reported from the field, replayed as they are."""

import json
import time
from datetime import UTC, datetime

import pytest

from gateway.state.setpoints import SetpointResult
from tests.gateway.adapters.ocpp.harness import AC, SILENCE, near, schedule, until


@pytest.fixture
def replay(gateway, shared):
    listed = json.loads((shared / "samples/charger-quirks.json").read_text())
    quirks = {entry["name"]: entry for entry in listed}

    async def play(name, group=AC, *, now=None, before=None):
        """With `now`, the frames are moved so that this time of their day is the present."""
        await gateway.start(group)
        peer = await gateway.dial(quirks[name]["ocpp_version"])
        if before:
            await before(peer)
        steps = [step for step in quirks[name]["frames"] if step.get("from") == "charger"]
        frames = [_moved(step["frame"], now) for step in steps if step["frame"][0] == 2]
        replies = [await peer.frame(frame) for frame in frames]
        assert all(reply[0] == 3 for reply in replies)
        return peer, [reply[2] for reply in replies]

    return play


def _moved(value, now):
    if isinstance(value, dict):
        return {key: _moved(item, now) for key, item in value.items()}
    if isinstance(value, list):
        return [_moved(item, now) for item in value]
    if now and str(value).startswith("2030-"):
        ahead = datetime.fromisoformat(value) - datetime.fromisoformat(f"2030-03-04T{now}Z")
        return (datetime.now(UTC) + ahead).isoformat()
    return value


@pytest.mark.parametrize(
    ("name", "group", "kw"),
    [
        ("power_without_unit", AC, 7.2005),
        ("per_phase_only_in_kw", AC, 10.5),
        ("zero_filled_phases", AC | {"max_kw": 7.4}, 4.6),
        ("meter_values_on_connector_0", AC, 7),
        ("negative_limit_discharge", AC, -6.9),
        ("resume_ignores_limit", AC, 3.68),
    ],
)
async def test_power(gateway, replay, name, group, kw):
    await replay(name, group, now="10:01:00")
    assert gateway.kw() == pytest.approx(kw)


async def test_connector_0_of_a_station_with_several(gateway, replay):
    await replay("meter_values_on_connector_0", AC | {"connectors": 2})
    assert [gateway.kw(name) for name in gateway.state.connectors] == [None, None]
    assert gateway.adapter.facts("C1").station_kw == 7


async def test_no_boot_after_reconnect(gateway, replay):
    peer, _ = await replay("no_boot_after_reconnect")
    assert await gateway.setpoint(11) is SetpointResult.ACCEPTED
    assert peer.profiles("TxDefaultProfile")
    assert "transactionId" not in peer.profiles()[0]
    assert schedule(peer.profiles()[0])["chargingSchedulePeriod"][0]["limit"] == 15.9


async def test_a_boot_is_answered_while_a_call_is_pending(gateway):
    await gateway.start()
    peer = await gateway.dial(answers={"GetConfiguration": SILENCE})
    await peer.call("Heartbeat")
    await until(lambda: peer.calls)
    peer.answers.clear()
    answer = await peer.call("BootNotification", chargePointVendor="Acme", chargePointModel="G1")
    assert answer["status"] == "Accepted"
    await until(
        lambda: gateway.connector().fallback_stored and len(peer.asked("GetConfiguration")) > 1
    )


@pytest.mark.parametrize("now", [None, "10:11:00"])
async def test_kwh_labelled_wh(gateway, replay, now):
    await replay("kwh_labelled_wh", now=now)
    (row,) = gateway.rows()
    assert near(row.charged_kwh, 0.002, 1e-9)
    assert "energy_mismatch" in row.flags
    assert ("charger_energy", "C1") in gateway.alarms()


async def test_kwh_labelled_wh_with_its_scale(gateway, replay):
    await replay("kwh_labelled_wh", AC | {"energy_scale": 1000})
    assert (gateway.rows()[0].charged_kwh, gateway.alarms()) == (pytest.approx(2), set())


async def test_session_relative_register(gateway, replay, monkeypatch):
    ids = iter([41])
    monkeypatch.setattr("gateway.adapters.ocpp.listener.OcppListener._new_id", lambda _: next(ids))
    await replay("session_relative_register")
    assert [(row.charged_kwh, row.flags) for row in gateway.rows()] == [(0.3, "mixed_baselines")]


async def test_placeholder_zero_baseline(gateway, replay):
    peer, _ = await replay("placeholder_zero_baseline", now="10:01:00")
    assert gateway.rows()[0].charged_kwh == 0
    await peer.event("Ended", 2, "tx-a", wh=640_100)
    assert gateway.rows()[0].charged_kwh == pytest.approx(0.1)


async def test_empty_samples(gateway, replay):
    before = time.monotonic()
    await replay("empty_samples", before=lambda peer: peer.meter(41, watts=9000, ahead=-20))
    assert gateway.kw() == 9
    assert gateway.connector().reading.at < before


async def test_transaction_id_minus_one_with_two_candidates(gateway, replay):
    async def two_sessions(peer):
        for connector in (1, 2):
            await peer.start(connector, wh=7900, ahead=-600)

    await replay("transaction_id_minus_one", AC | {"connectors": 2}, before=two_sessions)
    assert [(row.ended is None, row.flags) for row in gateway.rows()] == [
        (True, ""),
        (True, ""),
        (False, "no_start unmatched"),
    ]


async def test_duplicate_start(gateway, replay):
    _, (first, second) = await replay("duplicate_start")
    assert first == second
    assert first["idTagInfo"]["status"] == "Accepted"
    assert len(gateway.rows()) == 1


async def test_offline_replay(gateway, replay):
    peer, _ = await replay("offline_replay", AC | {"connectors": 2}, now="11:05:00")
    await peer.event("Updated", 4, "tx-a", watts=22000)
    (row,) = gateway.rows()
    assert row.connector == 2
    assert near(row.ended, time.time() - 3600, 60)
    assert (gateway.connector("C1/2").session, gateway.kw("C1/2")) == (None, None)


async def test_local_time_marked_utc(gateway, replay):
    await replay("local_time_marked_utc", now="10:00:00")
    assert gateway.connector().status == "Charging"
