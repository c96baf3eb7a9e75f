"""What is kept of a station's messages and settings, and what is masked."""

import json
import tracemalloc

import pytest

from protocols.ocpp.known_settings import MOST_SETTINGS
from protocols.ocpp.masking import masked_messages
from protocols.ocpp.message_log import MOST_FRAME_BYTES, MOST_FRAMES, MessageLog
from protocols.ocpp.refused import MOST_UNKNOWN, Attempt, RefusedStations

SECRET = "Hunter2Secret"
PASSWORD = {"component": {"name": "SecurityCtrlr"}, "variable": {"name": "BasicAuthPassword"}}
INTERVAL = {"component": {"name": "SampledDataCtrlr"}, "variable": {"name": "TxUpdatedInterval"}}


def add(log, *frames):
    """Calls with the id "us" are the gateway's, and so are the answers to any other."""
    for frame in frames:
        if isinstance(frame, str):
            log.add(frame.encode(), inbound=True)
        else:
            log.add(json.dumps(frame).encode(), inbound=(frame[0] in (2, 6)) != (frame[1] == "us"))
    return log


def shown(*frames, secrets=()):
    return masked_messages(add(MessageLog(), *frames).frames(), secrets)


def call(action, **payload):
    return [2, "1", action, payload]


def sample(**fields):
    return call("MeterValues", meterValue=[{"sampledValue": [{"value": "7.5"}, fields]}])


@pytest.mark.parametrize(
    ("frame", "kept"),
    [
        (call("ChangeConfiguration", key="AuthorizationKey", value=SECRET), "AuthorizationKey"),
        (call("ChangeConfiguration", value=SECRET, key="vendor_wifi_psk"), "vendor_wifi_psk"),
        (call("ChangeConfiguration", value=SECRET), "value"),
        (call("ChangeConfiguration", key="Url", value=f"wss://a:{SECRET}@h:1/x"), "***@h:1/***"),
        (call("ChangeConfiguration", key="Server", value=f"me:{SECRET}@host"), "***@host"),
        ([3, "1", {"configurationKey": [{"key": "FreeIdTag", "value": SECRET}]}], "FreeIdTag"),
        (call("SetVariables", setVariableData=[PASSWORD | {"attributeValue": SECRET}]), "Basic"),
        (
            call(
                "NotifyReport", reportData=[PASSWORD | {"variableAttribute": [{"value": SECRET}]}]
            ),
            "SecurityCtrlr",
        ),
        (
            call("NotifyEvent", eventData=[{"variable": {"name": "Token"}, "actualValue": SECRET}]),
            "Token",
        ),
        (call("StartTransaction", idTag=SECRET, meterStart=500), '"meterStart":500'),
        (call("StartTransaction", IdTag=SECRET, rfid=[SECRET]), '"rfid":"***"'),
        ([3, "1", {"idTagInfo": {"status": "Blocked", "parentIdTag": SECRET}}], "Blocked"),
        (
            call("Authorize", idToken={"idToken": "x", "type": "eMAID", "additionalInfo": SECRET}),
            "eMAID",
        ),
        ([3, "1", {"idTokenInfo": {"groupIdToken": SECRET}}], "groupIdToken"),
        (call("SendLocalList", localAuthorizationList=[{"idTag": SECRET}]), "idTag"),
        (call("SignCertificate", csr=SECRET, certificateType="V2GCertificate"), "V2GCertificate"),
        (call("SecurityEventNotification", techInfo=f"-----BEGIN KEY {SECRET}"), "techInfo"),
        (call("GetDiagnostics", location=f"ftp://me:a/ {SECRET}@b@logs/in"), "ftp://***@logs/"),
        (call("UpdateFirmware", location=f"https://files/f.bin?sig={SECRET}"), "https://files/"),
        (call("SetNetworkProfile", connectionData={"vpn": {"key": SECRET}}), "vpn"),
        (call("DataTransfer", vendorId="Acme", data=SECRET), "Acme"),
        (sample(value=f"OCMF|{SECRET}", format="SignedData"), '"7.5"'),
        (sample(value=3, signedMeterValue={"signedMeterData": SECRET}), '"value":3'),
        ([2, "1", "Authorize", SECRET], "Authorize"),
        ([4, "1", "FormatViolation", f"Bad {SECRET}", {"cause": SECRET}], "FormatViolation"),
        (f'[2,"1","Authorize",{{"idTag":"{SECRET}",}}]', '"Authorize",{"idTag":"***",}]'),
        (f'[2,"1","Authorize",{{"idTag":{SECRET}}}]', '"idTag":***'),
        (f'[2,"1","Authorize",{{"idTag:"{SECRET}"}}]', "not an OCPP-J message"),
        (f'[2,"1","Authorize",{{"idTag":"a\\"{SECRET}', "idTag"),
        (f'{{"{SECRET}":1}}', "not an OCPP-J message"),
        (SECRET, "not an OCPP-J message"),
        (call("ChangeConfiguration", value=SECRET, info="x" * 5000, key="Key"), "the start of 5,"),
        (f'[2,"1","Authorize",{{"info":{"[" * 150}"{SECRET}"{"]" * 150}}}]', "Authorize"),
    ],
)
def test_a_secret_is_masked_and_the_rest_is_kept(frame, kept):
    (message,) = shown(frame)
    assert SECRET not in message.text
    assert kept in message.text


def test_a_secret_is_masked_wherever_it_is_repeated():
    messages = shown(
        call("StatusNotification", info=f"Card {SECRET.upper()} unread, login site-password"),
        call("Authorize", idTag=SECRET),
        [2, "us", "ChangeConfiguration", {"key": "SimPin", "value": "123"}],
        [4, "us", "GenericError", "123 is too short", {}],
        secrets=["site-password"],
    )
    assert "Card *** unread, login ***" in messages[0].text
    assert messages[3].text == '[4,"us","GenericError","***",{}]'


def test_harmless_frames_are_shown_whole_and_answers_name_their_action():
    frames = [
        call("StatusNotification", errorCode="GroundFailure", info="RCD at 12:30"),
        [3, "1", {}],
        [2, "us", "ChangeConfiguration", {"key": "WebSocketPingInterval", "value": "30"}],
        [4, "us", "NotSupported", "No such key", {}],
        [2, "us", "SetVariables", {"setVariableData": [INTERVAL | {"attributeValue": "10"}]}],
    ]
    messages = shown(*frames)
    assert [json.loads(message.text) for message in messages] == frames
    assert [message[1:4] for message in messages[:4]] == [
        (True, "call", "StatusNotification"),
        (False, "result", "StatusNotification"),
        (False, "call", "ChangeConfiguration"),
        (True, "error", "ChangeConfiguration"),
    ]


def test_the_log_is_bounded_and_meter_values_never_push_out_a_fault():
    tracemalloc.start()
    log = MessageLog()
    log.share_room(2000)
    add(log, call("StatusNotification", errorCode="GroundFailure"))
    for _ in range(150):
        add(log, sample(value="1" * 500), [3, "1", {}])
    assert log.frames()[0].action == "StatusNotification"
    for number in range(150):
        add(log, [2, str(number), "DataTransfer", {"data": "x" * 100}])
    held_bytes = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held_bytes < 40_000
    add(log, call("DataTransfer", data="x" * 200_000))
    assert len(log.frames()[-1].data) == MOST_FRAME_BYTES
    roomy = add(MessageLog(), *[call("Heartbeat"), call("Authorize")] * 300)
    assert len(roomy.frames()) == MOST_FRAMES


def test_settings_are_those_that_the_station_stated_or_accepted():
    def change(key, value, status):
        asked = [2, "us", "ChangeConfiguration", {"key": key, "value": value}]
        add(log, asked, [3, "us", {"status": status}])

    def state(**values):
        keys = [{"key": key, "value": value} for key, value in values.items()]
        add(log, [2, "us", "GetConfiguration", {}], [3, "us", {"configurationKey": keys}])

    log = MessageLog()
    state(A="1", B="1", C="1", AuthorizationKey=SECRET, LocalAuthListEnabled="true")
    change("A", "2", "Accepted")
    change("B", "2", "Rejected")
    change("C", "2", "RebootRequired")
    state(C="2")
    assert dict(log.settings.listed()) == {
        "A": "2",
        "AuthorizationKey": "***",
        "B": "1",
        "C": "1 (2 once it has rebooted)",
        "LocalAuthListEnabled": "true",
    }
    add(log, call("BootNotification"))
    assert dict(log.settings.listed())["C"] == "2"
    state(**{f"K{number}": "1" for number in range(500)})
    assert len(log.settings.listed()) == MOST_SETTINGS


def test_a_report_gives_the_actual_value_of_each_variable():
    power = {"component": {"name": "EVSE", "evse": {"id": 2}}, "variable": {"name": "Power"}}
    values = [{"value": "7"}, {"type": "MaxSet", "value": "50"}]
    items = [power | {"variableAttribute": values}, PASSWORD | {"variableAttribute": values}, 5]
    log = add(MessageLog(), call("NotifyReport", reportData=items))
    assert log.settings.listed() == [
        ("EVSE[2].Power", "7"),
        ("SecurityCtrlr.BasicAuthPassword", "***"),
    ]


def test_invented_ids_cannot_crowd_out_a_known_charger():
    refused = RefusedStations()
    for number in range(500):
        refused.note(Attempt(str(number), "127.0.0.1", "", (), False, None), known=number == 0)
    assert (refused.listed()[0].attempt.id, len(refused.listed())) == ("0", MOST_UNKNOWN + 1)
