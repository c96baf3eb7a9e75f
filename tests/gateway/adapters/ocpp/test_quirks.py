"""Each quirk of the simulated chargers, and its right outcome."""

import json
import math
import time

import pytest

from benchmarks.live.small_depot import MODBUS_POINT
from gateway.adapters.ocpp import adapter
from gateway.control import alarm_monitor
from gateway.state import connector
from gateway.state.setpoints import SetpointResult
from protocols.ocpp import clock
from simulators.chargers import Quirk
from simulators.chargers.profiles import Period, Profile
from simulators.physics import Battery
from tests.gateway.adapters.ocpp.harness import AC, DC, near, until

BOTH = pytest.mark.parametrize("version", ["1.6", "2.0.1"])


def test_every_listed_quirk_is_a_switch(shared):
    listed = json.loads((shared / "samples/charger-quirks.json").read_text())
    assert {entry["name"] for entry in listed} <= set(Quirk)


async def finish(gateway, charger, kw=20, wh=2):
    """Charge a little under a setpoint, unplug, and return the stored rows."""
    assert await gateway.setpoint(kw) is SetpointResult.ACCEPTED
    await until(lambda: near(gateway.kw(), kw, 0.07) and charger.charged_kwh > wh / 1000)
    charger.unplug()
    await until(lambda: not charger.firmware.queue and gateway.connector().session is None)
    return gateway.rows()


@pytest.mark.parametrize(
    ("quirk", "version", "group"),
    [
        (Quirk.NO_BOOT_AFTER_RECONNECT, "1.6", DC),
        (Quirk.CALLS_BEFORE_BOOT_STALL, "1.6", DC),
        (Quirk.MISSING_SUBPROTOCOL, "1.6", DC | {"ocpp_version": "1.6"}),
        (Quirk.INVALID_JSON_CALL, "1.6", DC),
        (Quirk.LOCAL_TIME_MARKED_UTC, "1.6", DC),
        (Quirk.POWER_WITHOUT_UNIT, "2.0.1", DC),
        (Quirk.PER_PHASE_ONLY_IN_KW, "1.6", AC),
        (Quirk.ZERO_FILLED_PHASES, "1.6", AC | {"phases": 1}),
        (Quirk.EMPTY_SAMPLES, "1.6", DC),
        (Quirk.EMPTY_SAMPLES, "2.1", DC),
        (Quirk.METER_VALUES_ON_CONNECTOR_0, "1.6", DC),
        (Quirk.NO_SOC_MEASURAND, "2.0.1", DC),
        (Quirk.DUPLICATE_START, "1.6", DC),
        (Quirk.DUPLICATE_START, "2.1", DC),
        (Quirk.AMPS_ONLY, "1.6", DC),
        (Quirk.RATE_UNIT_KEY_UNKNOWN, "1.6", AC),
        (Quirk.RATE_UNIT_KEY_UNKNOWN, "2.0.1", DC),
        (Quirk.ADVERTISED_STACK_LEVEL_REFUSED, "1.6", DC | {"stack_level": 3}),
        (Quirk.KWH_LABELLED_WH, "2.0.1", DC | {"energy_scale": 1000}),
    ],
)
async def test_a_session_goes_as_if_the_quirk_were_not_there(
    gateway, monkeypatch, quirk, version, group
):
    # Else a power that is not understood would be worked out from the energy register.
    monkeypatch.setattr("gateway.adapters.ocpp.listener._SHORTEST_SLOPE_S", math.inf)
    await gateway.start(group)
    charger = await gateway.charging(version, quirk)
    (row,) = await finish(gateway, charger, wh=1)
    assert row.charged_kwh == pytest.approx(charger.charged_kwh, abs=0.001)
    assert (row.flags, row.reason) == ("", "EVDisconnected")
    assert (charger.connections, gateway.alarms()) == (1, set())


async def test_missing_subprotocol_is_refused_unless_the_version_is_fixed(gateway, caplog):
    await gateway.start()
    charger = gateway.simulate("1.6", Quirk.MISSING_SUBPROTOCOL)
    await until(lambda: "set ocpp_version" in caplog.text)
    assert charger.connections == 0


async def test_no_pong_stays_and_silence_goes(gateway):
    await gateway.start(DC | {"ids": ["C1", "mute", "pongs"]}, ocpp={"heartbeat_seconds": 1})
    charger = gateway.simulate("1.6", Quirk.NO_PONG)
    pongs, mute = await gateway.dial(name="pongs"), await gateway.dial(name="mute")
    mute.socket.transport.pause_reading()
    await until(lambda: gateway.connector("mute").online)
    await until(lambda: not gateway.connector("mute").online)
    assert (charger.connections, gateway.connector().online, pongs.closed) == (1, True, False)


async def test_with_no_site_load_a_link_that_stops_answering_keeps_its_fallback_free(
    gateway, monkeypatch
):
    monkeypatch.setattr(adapter, "_PROBE_S", 0.2)
    monkeypatch.setattr(connector, "_QUIET_S", 1.0)
    unread = {"protocol": "modbus", "host": "127.0.0.1", "power": MODBUS_POINT}
    pair = DC | {"ids": ["C1", "idle"], "fallback_kw": 15}
    await gateway.start(pair, site={"fallback_kw": 30}, meter=unread)
    idle = gateway.simulate("1.6", name="idle")
    charger = await gateway.charging("1.6")
    gateway.control()
    await until(lambda: near(charger.kw, 30))
    socket = gateway.adapter._system.stations["idle"].link._socket
    socket.transport.pause_reading()
    await until(lambda: near(charger.kw, 15))
    assert gateway.connector("idle").online
    socket.transport.resume_reading()
    await until(lambda: near(charger.kw, 30))
    assert idle.connections == 1


async def test_reconnect_over_stale_socket(gateway):
    await gateway.start()
    charger = await gateway.charging("1.6", Quirk.RECONNECT_OVER_STALE_SOCKET)
    charger.cut_network()
    await until(lambda: charger.firmware.queue)
    lost = gateway.send(10)
    charger.restore_network()
    assert await gateway.answer(lost) is not SetpointResult.ACCEPTED
    await until(lambda: charger.connections == 2)
    assert len(await finish(gateway, charger)) == 1
    assert gateway.connector().online


async def test_no_reconnect_after_clean_close(gateway, monkeypatch):
    monkeypatch.setattr(alarm_monitor, "_OFFLINE_GRACE_S", 0)
    await gateway.start(DC, DC | {"ids": ["C2"], "close_abruptly": True}, limit_kw=70)
    quirk = Quirk.NO_RECONNECT_AFTER_CLEAN_CLOSE
    gone = await gateway.charging("1.6", quirk)
    back = await gateway.charging("1.6", quirk, name="C2")
    await gateway.restart()
    gateway.control()
    await until(lambda: back.kw > 6 and gateway.alarms() == {("charger_offline", "C1")})
    assert gone.connections == 1
    assert back.kw <= 20  # The missing one may still hold any lease from before.


@pytest.mark.parametrize(
    ("quirk", "version", "flag"),
    [
        (Quirk.SESSION_RELATIVE_REGISTER, "1.6", "mixed_baselines"),
        (Quirk.PLACEHOLDER_ZERO_BASELINE, "2.0.1", "implausible_step"),
        (Quirk.PLACEHOLDER_ZERO_BASELINE, "1.6", "implausible_step"),
    ],
)
async def test_a_register_that_changes_its_baseline(gateway, quirk, version, flag):
    await gateway.start()
    charger = await gateway.charging(version, quirk)
    (row,) = await finish(gateway, charger)
    assert 0 < row.charged_kwh <= charger.charged_kwh + 0.001
    assert row.flags == flag


async def test_transaction_id_minus_one(gateway):
    await gateway.start()
    charger = await gateway.charging("1.6", Quirk.TRANSACTION_ID_MINUS_ONE)
    await until(gateway.kw)
    (row,) = await finish(gateway, charger)
    assert (row.reason, row.flags) == ("EVDisconnected", "")


@BOTH
async def test_offline_replay(gateway, version):
    await gateway.start()
    charger = await gateway.charging(version, Quirk.OFFLINE_REPLAY)
    charger.cut_network()
    await until(lambda: len(charger.firmware.queue) > 2)
    charger.plug(Battery(60, 0.3), "TUG2")
    charger.plug(Battery(60, 0.3), "TUG7")
    charger.restore_network()
    await until(lambda: charger.online and not charger.firmware.queue)
    assert gateway.connector().session.vehicle.id == "TUG7"
    rows = sorted(await finish(gateway, charger))
    assert [(row.id_tag, row.flags) for row in rows] == [("TUG1", ""), ("TUG2", ""), ("TUG7", "")]
    assert sum(row.charged_kwh for row in rows) == pytest.approx(charger.charged_kwh, abs=0.001)


@pytest.mark.parametrize(("version", "skew"), [("1.6", 7200), ("2.1", -3600), ("1.6", -1.7e9)])
async def test_leases_follow_a_wrong_clock(gateway, monkeypatch, version, skew):
    monkeypatch.setattr(clock, "_PROOF_SECONDS", 0.2)
    await gateway.start(limit_kw=30, policy={"lease_seconds": 60})
    charger = await gateway.charging(version, clock_skew_seconds=skew)
    gateway.control()
    await until(lambda: near(charger.kw, 30) and near(gateway.kw(), 30))
    assert gateway.alarms() == {("charger_clock", "C1")}
    hardware = charger.hardware
    assert hardware.setpoint_kw(hardware.connectors[1], hardware.now() + 62) == 5


async def test_six_amp_floor(gateway):
    await gateway.start(AC | {"ids": ["C1", "C2"], "fallback_kw": 0}, limit_kw=6)
    chargers = [await gateway.charging("1.6", Quirk.SIX_AMP_FLOOR, name=n) for n in ("C1", "C2")]
    assert await gateway.setpoint(2.76) is SetpointResult.ACCEPTED  # 4 A goes out as 0
    assert chargers[0].hardware.profiles.stored[2001].periods[0].kw == 0
    gateway.control()
    await until(lambda: max(charger.kw for charger in chargers) >= 4.14 - 1e-6)
    assert sorted(charger.kw for charger in chargers)[0] == 0
    assert sum(charger.kw for charger in chargers) <= 6


@pytest.fixture
def quick_to_judge(monkeypatch):
    monkeypatch.setattr(connector, "_SETTLE_S", 0.3)
    monkeypatch.setattr(alarm_monitor, "_SLOW_RAMP_S", 0.3)


@pytest.mark.parametrize("quirk", [Quirk.ZERO_LIMIT_NOT_OBEYED, Quirk.IGNORES_PROFILES])
async def test_the_others_make_way_for_a_non_compliant_charger(gateway, quick_to_judge, quirk):
    await gateway.start(DC | {"ids": ["C1", "C2"]}, limit_kw=70)
    rogue, other = await gateway.charging("1.6", quirk), await gateway.charging("2.1", name="C2")
    gateway.policy.kw["C1"] = 0
    gateway.control()
    await until(lambda: ("charger_disobeys", "C1") in gateway.alarms() and 10 < other.kw <= 20)
    assert rogue.kw == 50


async def test_resume_ignores_limit(gateway, quick_to_judge):
    await gateway.start(AC)
    charger = await gateway.charging("1.6", Quirk.RESUME_IGNORES_LIMIT)
    gateway.policy.kw["C1"] = 0
    gateway.control()
    await until(lambda: charger.kw == 0)
    gateway.policy.kw["C1"] = 5.52
    await until(lambda: charger.kw > 10)
    await until(lambda: near(charger.kw, 5.52, 0.07))
    # The fallback, the pause, the limit that was ignored, and the same limit again.
    assert charger.hardware.profiles.writes >= 4


async def test_profile_lost_with_connection(gateway):
    await gateway.start(DC | {"loses_profile_offline": True}, DC | {"ids": ["C2"]}, limit_kw=70)
    charger = await gateway.charging("1.6", Quirk.PROFILE_LOST_WITH_CONNECTION)
    other = await gateway.charging("1.6", name="C2")
    gateway.policy.kw["C1"] = 10
    gateway.control()
    await until(lambda: near(charger.kw, 10) and other.kw > 25)
    charger.cut_network()
    await until(lambda: near(charger.kw, 50) and other.kw <= 20)
    charger.restore_network()
    await until(lambda: near(charger.kw, 10) and len(charger.hardware.profiles.stored) == 2)


@BOTH
async def test_stored_zero_blocks_sessions(gateway, version):
    await gateway.start(AC | {"fallback_kw": None, "needs_nonzero_fallback": True})
    charger = await gateway.charging(version, Quirk.STORED_ZERO_BLOCKS_SESSIONS)
    assert await gateway.setpoint(0) is SetpointResult.ACCEPTED
    charger.plug(Battery(60, 0.5), "TUG2")
    await until(lambda: charger.kw > 4 and len(gateway.rows()) == 2)
    assert gateway.rows()[1].ended is None


@BOTH
async def test_another_system_s_default_cannot_outrank_the_fallback(gateway, version):
    await gateway.start()
    charger = gateway.simulate(version)
    leftover = Profile(7, 1, "TxDefaultProfile", 2, "Absolute", [Period(0, 50)], start=0)
    charger.hardware.profiles.stored[7] = leftover
    await until(lambda: gateway.connector().fallback_stored)
    assert list(charger.hardware.profiles.stored) == [1001]


async def test_relative_max_profile_callerror(gateway):
    await gateway.start(DC | {"max_discharge_kw": 20, "negative_limit_discharge": True})
    charger = await gateway.charging("1.6", Quirk.RELATIVE_MAX_PROFILE_CALLERROR)
    assert await gateway.setpoint(12) is SetpointResult.ACCEPTED
    # This model answers a negative limit with a CALLERROR.
    assert await gateway.setpoint(-7) is SetpointResult.REFUSED
    await until(lambda: near(charger.kw, 12))
    assert {profile.kind for profile in charger.hardware.profiles.stored.values()} == {"Absolute"}


async def test_clear_fails_at_level_0(gateway):
    await gateway.start()
    charger = await gateway.charging("1.6", Quirk.CLEAR_FAILS_AT_LEVEL_0)
    for kw in (0, 12):
        assert await gateway.setpoint(kw) is SetpointResult.ACCEPTED
    await until(lambda: near(charger.kw, 12))
    assert len(charger.hardware.profiles.stored) == 2


@BOTH
async def test_negative_limit_discharge_is_an_opt_in(gateway, version):
    group = DC | {"max_discharge_kw": 20}
    await gateway.start(group | {"negative_limit_discharge": True}, group | {"ids": ["C2"]})
    for name in ("C1", "C2"):
        plug = {"departure": time.time() + 9000}
        await gateway.charging(version, Quirk.NEGATIVE_LIMIT_DISCHARGE, name=name, plug=plug)
    assert [gateway.connector(n).session.needs.bidirectional for n in ("C1", "C2")] == [True, False]
    assert await gateway.setpoint(-7, "C2") is SetpointResult.REFUSED
    assert await gateway.setpoint(-7) is SetpointResult.ACCEPTED
    await until(lambda: near(gateway.kw(), -7))
