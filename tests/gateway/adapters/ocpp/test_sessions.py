"""Whole sessions with simulated chargers of each version."""

import time

import pytest

from gateway.adapters.ocpp import ChargerError
from gateway.state.setpoints import SetpointResult
from simulators.chargers import Quirk
from simulators.physics import Battery
from tests.gateway.adapters.ocpp.harness import AC, DC, VERSIONS, near, until

V2G = DC | {"max_discharge_kw": 20}


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("group", [DC, AC], ids=["dc", "ac"])
async def test_a_session_from_fallback_to_the_store(gateway, version, group):
    await gateway.start(group)
    charger = await gateway.charging(version)
    assert gateway.connector().session.vehicle.id == "TUG1"
    await until(lambda: near(charger.kw, 5) and near(gateway.kw(), 5))
    assert await gateway.setpoint(20) is SetpointResult.ACCEPTED
    await until(lambda: near(charger.kw, 20, 0.07) and near(gateway.kw(), 20, 0.07))
    assert charger.kw <= 20
    charger.unplug()
    await until(lambda: gateway.connector().session is None and not charger.firmware.queue)
    (row,) = gateway.rows()
    assert (row.id_tag, row.reason, row.flags) == ("TUG1", "EVDisconnected", "")
    assert row.charged_kwh == pytest.approx(charger.charged_kwh, abs=0.001)
    facts = gateway.adapter.facts("C1")
    assert (facts.version, facts.profile_writes_today) == (version, 2)
    assert facts.capabilities.max_periods == 24


async def test_leases_end_on_the_fallback_with_the_gateway_gone(gateway):
    kinds = {
        "A": ("1.6", [], {}),
        "B": ("2.0.1", [], {}),
        "C": ("2.1", [], {"dynamic_profiles": True}),
        "D": ("1.6", [Quirk.IGNORES_EXPIRY], {}),
        "E": ("2.1", [Quirk.ONE_PERIOD_ONLY], {}),
    }
    await gateway.start(DC | {"ids": list(kinds)})
    chargers = [
        await gateway.charging(version, *quirks, name=name, **changes)
        for name, (version, quirks, changes) in kinds.items()
    ]
    for name in kinds:
        assert await gateway.setpoint(30, name, seconds=60) is SetpointResult.ACCEPTED
    await gateway.stop()
    for charger in chargers:
        hardware = charger.hardware
        powers = [
            hardware.setpoint_kw(hardware.connectors[1], time.time() + s) for s in (0, 60, 1e6)
        ]
        assert powers == [30, 5, 5], charger.model.id


async def test_discharge_follows_a_bidirectional_request_and_then_goes_to_zero(gateway):
    await gateway.start(V2G)
    departure = time.time() + 7200
    charger = await gateway.charging(
        "2.1", soc=0.7, plug={"departure": departure, "target_soc": 0.8}
    )
    session = gateway.connector().session
    await until(lambda: session.needs.bidirectional and near(session.soc(None), 0.7))
    assert near(session.needs.departure, departure, 1)
    assert near(session.needs.energy_kwh, 6)
    assert (session.needs.target_soc, session.needs.max_discharge_kw) == (0.8, 20)
    assert await gateway.setpoint(-15, seconds=120, zero_at=60) is SetpointResult.ACCEPTED
    await until(lambda: near(gateway.kw(), -15) and gateway.rows()[0].discharged_kwh > 0)
    hardware = charger.hardware
    later = [hardware.setpoint_kw(hardware.connectors[1], time.time() + s) for s in (60, 120)]
    assert later == [0, 5]


@pytest.mark.parametrize(
    ("version", "tag"), [("1.6", "TUG1"), ("2.0.1", "TUG1"), ("2.1", "STRANGER")]
)
async def test_no_discharge_without_a_way_and_a_permission(gateway, version, tag):
    await gateway.start(V2G)
    charger = await gateway.charging(version, tag=tag, plug={"target_soc": 0.8})
    assert await gateway.setpoint(-10) is SetpointResult.REFUSED
    assert not gateway.connector().session.needs.bidirectional
    assert charger.discharged_kwh == 0


async def test_needs_of_a_vehicle_that_only_charges(gateway):
    await gateway.start()
    await gateway.charging("2.0.1", plug={"target_soc": 0.9})
    session = gateway.connector().session
    await until(lambda: session.needs.capacity_kwh == 60)
    assert near(session.needs.energy_kwh, 24)
    assert session.needs.max_kw == 50


async def test_dynamic_profiles_change_without_a_write(gateway):
    await gateway.start(V2G)
    charger = await gateway.charging("2.1", dynamic_profiles=True)
    await until(lambda: gateway.connector().session.needs.bidirectional)
    first = gateway.send(-10)
    await gateway.answer(first)
    for serial, (kw, writes) in enumerate([(-12, 2), (-3, 2), (25, 3), (0, 3)]):
        setpoint = first._replace(kw=kw, serial=serial)
        gateway.adapter.send([setpoint])
        assert await gateway.answer(setpoint) is SetpointResult.ACCEPTED
        await until(lambda: near(charger.kw, kw))  # noqa: B023
        assert charger.hardware.profiles.writes == writes
    hardware = charger.hardware
    assert hardware.setpoint_kw(hardware.connectors[1], first.expires) == 5


@pytest.mark.parametrize("version", VERSIONS)
async def test_connectors_have_their_own_sessions_and_share_a_cabinet(gateway, version):
    await gateway.start(DC | {"connectors": 2, "cabinet_kw": 60})
    charger = await gateway.charging(version)
    charger.plug(Battery(60, 0.4), "TUG2", connector=2)
    gateway.control()
    await until(lambda: near((gateway.kw("C1/1") or 0) + (gateway.kw("C1/2") or 0), 60, 2))
    assert charger.kw <= 60.001
    charger.unplug(1)
    await until(lambda: gateway.connector("C1/1").session is None and near(charger.kw, 50))
    assert gateway.connector("C1/2").session.vehicle.id == "TUG2"


@pytest.mark.parametrize("version", VERSIONS)
async def test_remote_start_stop_and_reset(gateway, version):
    await gateway.start(V2G)
    adapter = gateway.adapter
    with pytest.raises(ChargerError, match="offline"):
        await adapter.reset("C1")
    charger = gateway.simulate(version)
    await until(lambda: gateway.connector().fallback_stored)
    with pytest.raises(ChargerError, match="refused to start"):
        await adapter.remote_start("C1", "TUG2")
    with pytest.raises(ChargerError, match="too long"):
        await adapter.remote_start("C1", "x" * 300)
    charger.plug(Battery(60, 0.5), None)
    await adapter.remote_start("C1", "TUG2")
    session = await until(lambda: gateway.connector().session)
    await until(lambda: not charger.firmware.queue)
    await until(lambda: session.needs.bidirectional == (version == "2.1"))
    await adapter.remote_stop("C1")
    await until(lambda: [row.reason for row in gateway.rows()] == ["Remote"])
    await adapter.reset("C1")
    await until(lambda: charger.connections == 2 and gateway.connector().session)


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_running_transaction_survives_a_restart_with_no_boot(gateway, version):
    await gateway.start(V2G)
    charger = await gateway.charging(version, plug={"target_soc": 0.8})
    before = gateway.connector().session
    await until(lambda: version == "1.6" or before.needs.energy_kwh)
    charger.cut_network()
    await gateway.restart()
    session = gateway.connector().session
    assert (session.transaction_id, session.vehicle.id) == (before.transaction_id, "TUG1")
    charger.restore_network()
    await until(lambda: gateway.connector().fallback_stored)
    assert session.needs.bidirectional == (version == "2.1")
    assert await gateway.setpoint(30) is SetpointResult.ACCEPTED
    charger.unplug()
    await until(lambda: not charger.firmware.queue)
    (row,) = gateway.rows()
    assert row.charged_kwh == pytest.approx(charger.charged_kwh, abs=0.001)


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_transaction_first_seen_mid_way_comes_under_control(gateway, version):
    await gateway.start()
    charger = await gateway.charging(version)
    await gateway.stop()
    for path in gateway.folder.glob("state.db*"):
        path.unlink()
    await gateway.restart()
    await until(lambda: gateway.connector().fallback_stored and gateway.rows())
    assert await gateway.setpoint(30) is SetpointResult.ACCEPTED
    await until(lambda: near(charger.kw, 30))
    assert [row.flags for row in gateway.rows()] == ["no_start"]


@pytest.mark.parametrize(
    ("policy", "tag", "starts"),
    [("accept", "STRANGER", True), ("refuse", "STRANGER", False), ("refuse", "tug1", True)],
)
@pytest.mark.parametrize("version", ["1.6", "2.1"])
async def test_the_id_tag_policy(gateway, version, policy, tag, starts):
    await gateway.start(ocpp={"unknown_id_tags": policy})
    charger = gateway.simulate(version)
    charger.plug(Battery(60, 0.5), tag)
    await until(lambda: not charger.firmware.to_authorize)
    assert (charger.hardware.connectors[1].transaction is not None) == starts


async def test_shadow_mode_listens_and_never_calls(gateway):
    await gateway.start(policy={"mode": "shadow"})
    peer = await gateway.dial()
    await peer.call("BootNotification", chargePointVendor="Acme", chargePointModel="G1")
    await peer.meter(await peer.start(), watts=9000)
    assert await gateway.setpoint(5) is SetpointResult.REFUSED
    with pytest.raises(ChargerError, match="shadow"):
        await gateway.adapter.reset("C1")
    await peer.call("Heartbeat")
    assert (gateway.kw(), peer.calls) == (9, [])
    gateway.reload()
    await until(lambda: gateway.connector().fallback_stored)
