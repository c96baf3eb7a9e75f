"""Whatever a charger sends, it gets an answer or a refusal, and nobody else suffers."""

import json
import math
import random
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from websockets.exceptions import ConnectionClosed, InvalidStatus

from protocols.ocpp import link
from protocols.ocpp.frames import (
    MAX_DEPTH,
    MAX_FRAME_BYTES,
    Call,
    FrameError,
    read_frame,
    write_call,
)
from tests.gateway.adapters.ocpp.harness import AC, DC, VERSIONS, stamp, until

JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=4),
    max_leaves=10,
)
FRAME = b'[2,"c1","MeterValues",{"connectorId":1,"meterValue":[{"sampledValue":[{"value":"1"}]}]}]'


def read_or_refuse(data):
    try:
        frame = read_frame(data)
    except FrameError as error:
        json.dumps(error.call_id, ensure_ascii=False).encode()
        return
    if isinstance(frame, Call):
        assert (type(frame.id), type(frame.action), type(frame.payload)) == (str, str, dict)


@given(st.integers(1, 7), st.lists(JSON, max_size=4))
def test_any_json_is_read_or_refused(kind, rest):
    read_or_refuse(json.dumps([kind, *rest]).encode())


@pytest.mark.parametrize("value", [7400.1, 1e-7, 2**70, None, "NaN", "Zürich", "\ud800", '"\n'])
def test_a_frame_is_written_as_plain_json(value):
    text = write_call("1", "DataTransfer", {"data": value})
    assert text.isascii()
    assert json.loads(text) == [2, "1", "DataTransfer", {"data": value}]


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
def test_a_number_that_json_lacks_is_never_written(value):
    with pytest.raises(ValueError, match="JSON"):
        write_call("1", "SetChargingProfile", {"limit": value})


def test_any_damage_is_read_or_refused():
    dice = random.Random(1)
    for _ in range(20_000):
        data = bytearray(FRAME)
        for _ in range(dice.randint(1, 4)):
            at = dice.randrange(len(data))
            patch = dice.choice([dice.randbytes(2), b"", b"[" * 40, b'"', b"\\", b"9" * 400])
            data[at : at + dice.randint(0, 3)] = patch
        read_or_refuse(bytes(data))


def test_depth_counts_brackets_outside_strings_only():
    assert read_frame(json.dumps([2, "a", "DataTransfer", {"data": '\\"[{' * 500}]).encode())
    with pytest.raises(FrameError, match="deeper"):
        read_frame(b'[2,"a","DataTransfer",{"data":%s}]' % (b"[" * MAX_DEPTH + b"]" * MAX_DEPTH))


@pytest.mark.parametrize(
    ("version", "text", "code"),
    [
        ("1.6", '[2,"x","MeterValues",{"transactionId":,"meterValue":[]}]', "FormationViolation"),
        ("2.1", '[2,"x","Heartbeat",{', "RpcFrameworkError"),
        ("2.0.1", '[2,"x",["Heartbeat"],{}]', "RpcFrameworkError"),
        ("2.0.1", '[2,"x","Heartbeat",' + "[" * 100_000, "RpcFrameworkError"),
        ("2.1", '[2,"x","../Invented",{}]', "NotImplemented"),
        ("2.1", '[2,"x","StartTransaction",{}]', "NotImplemented"),
        ("2.1", '[2,"x","Get15118EVCertificate",{}]', "NotSupported"),
    ],
    ids=range(7),
)
async def test_a_bad_call_is_refused_and_the_link_stays(gateway, version, text, code):
    await gateway.start()
    peer = await gateway.dial(version)
    for unanswerable in ("", "null", "[]", '[3,"nobody",{}]', '[6,"s","Stream",{}]', b"\xff"):
        await peer.socket.send(unanswerable)
    await peer.socket.send(text)
    assert await peer.call("Heartbeat")
    assert peer.replies["x"][:3] == [4, "x", code]
    assert len(peer.replies) == 2


async def test_deviations_are_read_anyway_and_logged_once(gateway, caplog):
    await gateway.start()
    peer = await gateway.dial()
    for _ in range(3):
        await peer.call(
            "MeterValues",
            connectorId="1",
            vendorField=1,
            meterValue={
                "timestamp": "yesterday",
                "sampledValue": [{"value": 7, "measurand": "Power.Active.Import", "unit": "KW"}],
            },
        )
    assert gateway.kw() == 7
    assert caplog.text.count("read anyway") == 1
    assert (await peer.frame([2, "n", "Heartbeat", None]))[0] == 3


def _messages(version):
    sample = {"value": 7, "measurand": "Power.Active.Import", "phase": "L1", "unit": "W"}
    register = {"value": 900, "unitOfMeasure": {"unit": "Wh", "multiplier": 0}}
    meter = [{"timestamp": stamp(), "sampledValue": [sample, register]}]
    common = {"timestamp": stamp(), "connectorId": 1, "evseId": 1, "transactionId": 5}
    token = {"idToken": {"idToken": "TUG1"}, "idTag": "TUG1"}
    yield "BootNotification", {"chargingStation": {"model": "m"}, "chargePointVendor": "v"}
    yield "Authorize", token
    yield "MeterValues", common | {"meterValue": meter}
    for status in ("Charging", "Available"):
        yield "StatusNotification", common | {"status": status, "connectorStatus": status}
    if version == "1.6":
        yield "StartTransaction", common | {"idTag": "TUG1", "meterStart": 800}
        yield "StopTransaction", common | {"meterStop": 900, "transactionData": meter}
        return
    info = {"transactionId": "t", "chargingState": "Charging", "stoppedReason": "Local"}
    for kind in ("Started", "Updated", "Ended"):
        event = {"eventType": kind, "seqNo": 1, "transactionInfo": info, "evse": {"id": 1}}
        yield "TransactionEvent", common | token | event | {"meterValue": meter, "offline": False}
    limits = {"energyAmount": 9, "evMaxCurrent": 16, "stateOfCharge": 5, "maxDischargePower": 1}
    needs = dict.fromkeys(("acChargingParameters", "v2xChargingParameters"), limits)
    needs |= {"departureTime": stamp(), "requestedEnergyTransfer": "AC_BPT"}
    yield "NotifyEVChargingNeeds", common | {"chargingNeeds": needs}
    component = {"component": {"name": "Connector", "evse": {"id": 1}}, "actualValue": "Faulted"}
    yield "NotifyEvent", {"eventData": [component | {"variable": {"name": "AvailabilityState"}}]}


ODD = [
    None,
    True,
    -1,
    0,
    2,
    10**14,
    10**400,
    1e308,
    float("nan"),
    "",
    "NaN",
    "x" * 300,
    "\0",
    [],
    {},
]
ODD += [[[]], {"id": []}, "0001-01-01T00:00:00+23:00", "9999-12-31T23:59:59Z", "1970-01-01"]


def _spoilt(value, dice):
    if dice.random() < 0.12:
        return dice.choice(ODD)
    if isinstance(value, dict):
        return {k: _spoilt(item, dice) for k, item in value.items() if dice.random() > 0.05}
    return [_spoilt(item, dice) for item in value] if isinstance(value, list) else value


@pytest.mark.parametrize("version", VERSIONS)
async def test_spoilt_payloads_are_all_acknowledged(gateway, version, monkeypatch):
    monkeypatch.setattr(link, "BURST_FRAMES", 10**6)
    await gateway.start(AC | {"connectors": 2, "max_discharge_kw": 5})
    gateway.control()
    peer, dice = await gateway.dial(version), random.Random(version)
    messages = list(_messages(version))
    for index in range(1500):
        action, payload = dice.choice(messages)
        spoilt = {key: _spoilt(value, dice) for key, value in payload.items()}
        await peer.socket.send(json.dumps([2, str(index), action, spoilt]))
    await until(lambda: len(peer.replies) == 1500)
    assert [reply for reply in peer.replies.values() if reply[0] != 3] == []
    assert all(row.charged_kwh >= 0 for row in gateway.rows())
    await gateway.restart()
    assert gateway.store.fault is None


@pytest.mark.parametrize("compression", [None, "deflate"])
async def test_an_oversized_frame_ends_the_link(gateway, caplog, compression):
    await gateway.start()
    peer = await gateway.dial(compression=compression)
    with suppress(ConnectionClosed):
        await peer.socket.send(
            json.dumps([2, "x", "DataTransfer", {"data": "x" * MAX_FRAME_BYTES}])
        )
    await until(lambda: peer.closed and "a frame of more than" in caplog.text)
    assert not peer.replies


async def test_a_flood_is_refused_and_then_dropped_while_others_are_served(gateway):
    await gateway.start(DC | {"ids": ["C1", "noisy"]})
    quiet, noisy = await gateway.dial(), await gateway.dial(name="noisy")
    assert await quiet.call("Heartbeat")
    for index in range(20 * link.BURST_FRAMES):
        noisy.socket.protocol.send_text(b'[2,"%d","Heartbeat",{}]' % index)
    noisy.socket.transport.writelines(noisy.socket.protocol.data_to_send())
    await quiet.socket.send('[2,"turn","Heartbeat",{}]')
    await until(lambda: "turn" in quiet.replies)
    await until(lambda: noisy.closed)
    assert len(noisy.replies) < 10 * link.BURST_FRAMES
    with pytest.raises(InvalidStatus, match="429"):
        await gateway.dial(name="noisy")
    assert await quiet.call("Heartbeat")


async def test_over_the_rate_transaction_messages_are_slowed_and_others_refused(
    gateway, monkeypatch
):
    monkeypatch.setattr(link, "BURST_FRAMES", 20)
    monkeypatch.setattr(link, "FRAMES_PER_SECOND", 10)
    await gateway.start(policy={"mode": "shadow"})
    peer = await gateway.dial("2.1")
    for index in range(30):
        await peer.socket.send(json.dumps([2, str(index), "Heartbeat", {}]))
    await peer.event("Started", 0)
    assert {reply[2] for reply in peer.replies.values() if reply[0] == 4} == {"GenericError"}
    assert len(gateway.rows()) == 1
