"""A charger's faults, and links that die without a word."""

import asyncio
from dataclasses import replace

import pytest

from gateway.adapters.ocpp import adapter
from simulators.chargers import Fault
from tests.gateway.adapters.ocpp.harness import VERSIONS, stamp, until


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_fault_carries_its_codes_and_text_from_start_to_end(gateway, version):
    await gateway.start()
    heard = []
    gateway.state.alarms.listeners.append(lambda a: a.kind == "charger_fault" and heard.append(a))
    charger = gateway.simulate(version)
    for status, code, component in (
        ("Faulted", "GroundFailure", "RCD"),
        ("Unavailable", "HighTemperature", "TemperatureSensor"),
    ):
        heard.clear()
        charger.set_fault(Fault(code, "E42", "Acme", "Tripped\nat 31 mA", status))
        await until(lambda status=status: gateway.connector().status == status)
        charger.set_fault(False)
        await until(lambda: len(heard) == 2)
        codes = f"{component}.Problem, vendor code E42"
        codes = f"{code}, vendor code Acme E42" if version == "1.6" else codes
        for alarm in heard:
            assert alarm.message.startswith(f'C1 reports a fault: {codes}, "Tripped at 31 mA". ')
        assert [alarm.cleared is None for alarm in heard] == [True, False]


async def test_a_station_s_fault_shows_at_its_connector_and_a_warning_is_no_fault(gateway):
    await gateway.start()
    peer, chargers = await gateway.dial(), gateway.state.chargers
    for status, code in (("Unavailable", "NoError"), ("Available", "WeakSignal")):
        await peer.call("StatusNotification", connectorId=1, status=status, errorCode=code)
        assert chargers.fault_at(gateway.connector()) is None
    await peer.call("StatusNotification", connectorId=0, status="Faulted", errorCode="OverVoltage")
    assert chargers.fault_at(gateway.connector())[0].text == "OverVoltage"
    assert "OverVoltage" in gateway.state.alarms.active["charger_station_fault", "C1"].message
    await peer.call("StatusNotification", connectorId=0, status="Available", errorCode="NoError")
    assert chargers.fault_at(gateway.connector()) is None


async def test_a_link_that_stops_answering_pings_is_dropped_long_before_a_heartbeat(
    gateway, monkeypatch
):
    options_of = adapter.options_of
    monkeypatch.setattr(
        adapter, "options_of", lambda site: replace(options_of(site), pong_seconds=0.1)
    )
    await gateway.start()
    peer = await gateway.dial()
    await peer.call("Heartbeat")
    link = gateway.adapter._system.stations["C1"].link
    await until(lambda: link._has_ponged)
    peer.socket.transport.pause_reading()
    began = asyncio.get_running_loop().time()
    await until(lambda: not gateway.connector().online)
    assert asyncio.get_running_loop().time() - began < gateway.site.ocpp.heartbeat_seconds


async def test_a_transaction_that_is_suspended_by_a_fault_does_not_end_that_fault(gateway):
    await gateway.start()
    peer = await gateway.dial("2.0.1")
    await peer.call("StatusNotification", evseId=1, connectorId=1, connectorStatus="Faulted")
    for number, (stage, state, status) in enumerate(
        (("Started", "SuspendedEVSE", "Faulted"), ("Updated", "Charging", "Charging"))
    ):
        await peer.call(
            "TransactionEvent",
            eventType=stage,
            timestamp=stamp(),
            triggerReason="ChargingStateChanged",
            seqNo=number,
            transactionInfo={"transactionId": "t1", "chargingState": state},
            evse={"id": 1},
        )
        assert gateway.connector().status == status
        assert (("charger_fault", "C1") in gateway.alarms()) == (status == "Faulted")
