"""Nothing acknowledged is lost, and nothing is counted twice."""

import asyncio
import sqlite3
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.state.setpoints import SetpointResult
from gateway.store import transactions
from gateway.store.registers import EnergyRegister, TransactionFlag
from tests.gateway.adapters.ocpp.harness import DC, near, stamp, until


async def test_the_answer_waits_for_the_disk_and_control_does_not(gateway):
    await gateway.start()
    peer = await gateway.dial("2.1")
    await peer.event("Started", 0, wh=1000)
    disk = threading.Event()
    gateway.store.submit(lambda _: disk.wait(30))
    update = asyncio.create_task(peer.event("Updated", 1, watts=9000, wh=1100))
    await until(lambda: gateway.kw() == 9)
    assert await gateway.setpoint(4) is SetpointResult.ACCEPTED
    assert not update.done()
    disk.set()
    await update
    assert near(gateway.rows()[0].charged_kwh, 0.1, 1e-9)


async def test_a_failing_store_refuses_and_the_retry_counts_once(gateway, monkeypatch):
    def full(rows, connection):
        error = sqlite3.OperationalError("database or disk is full")
        error.sqlite_errorcode = sqlite3.SQLITE_FULL
        raise error

    await gateway.start()
    peer = await gateway.dial()
    start = {"connectorId": 1, "idTag": "TUG7", "meterStart": 0, "timestamp": stamp()}
    with monkeypatch.context() as patch:
        patch.setattr(transactions, "_write", full)
        refusal = await peer.attempt("StartTransaction", start)
        assert refusal[2] == "InternalError"
        assert gateway.connector().session.vehicle.id == "TUG7"
        assert await gateway.setpoint(4) is SetpointResult.ACCEPTED
        assert "transactionId" not in peer.profiles()[-1]  # The charger has not been told one.
    answer = await peer.call("StartTransaction", **start)
    assert [row.id for row in gateway.rows()] == [answer["transactionId"]]
    await gateway.setpoint(4)
    assert peer.profiles()[-1]["transactionId"] == answer["transactionId"]


async def test_repeats_across_a_restart(gateway):
    await gateway.start()
    start = {"connectorId": 1, "idTag": "TUG7", "meterStart": 0, "timestamp": stamp(-900)}
    end, numbers = {"meterStop": 3000, "timestamp": stamp()}, set()
    for _ in range(2):
        peer = await gateway.dial()
        numbers.add(number := (await peer.call("StartTransaction", **start))["transactionId"])
        await peer.call("StopTransaction", transactionId=number, **end)
        await gateway.restart()
    assert [(row.id, row.charged_kwh) for row in gateway.rows()] == [(*numbers, 3)]
    assert gateway.connector().session is None
    assert await (await gateway.dial()).start() > number


@pytest.mark.parametrize("sequence", ["0123", "0011233", "2013", "3210", "0312", "1320"])
async def test_any_order_of_events_gives_the_same_row(gateway, sequence):
    await gateway.start()
    peer = await gateway.dial("2.0.1")
    times = [stamp(60 * index - 900) for index in range(4)]
    for index in map(int, sequence):
        kind = ("Started", "Updated", "Updated", "Ended")[index]
        await peer.event(kind, index, wh=9000 + 500 * index, timestamp=times[index], offline=True)
    assert [(row.charged_kwh, row.flags) for row in gateway.rows()] == [(1.5, "")]
    assert gateway.connector().session is None


async def test_a_repeat_or_a_replay_is_not_live(gateway):
    await gateway.start()
    peer, when = await gateway.dial("2.0.1"), stamp(-1)
    await peer.event("Started", 0, watts=3000, timestamp=when)
    await peer.event("Started", 0, watts=9000, timestamp=when)
    await peer.event("Updated", 1, watts=9000, offline=True)
    await peer.event("Updated", 2, watts=9000, ahead=-600)
    assert gateway.kw() == 3


async def test_available_ends_the_session_and_a_late_stop_completes_its_row(gateway):
    await gateway.start()
    peer = await gateway.dial()
    number = await peer.start(ahead=-3600)
    await peer.call("StatusNotification", connectorId=1, errorCode="NoError", status="Available")
    assert gateway.connector().session is None
    await peer.meter(number, watts=9000, wh=6000, ahead=-3000)
    assert (gateway.connector().session, gateway.rows()[0].flags) == (None, "no_end")
    await peer.call("StopTransaction", transactionId=number, meterStop=7000, timestamp=stamp(-2000))
    assert [(row.charged_kwh, row.flags) for row in gateway.rows()] == [(2, "")]
    await gateway.store.commit(lambda db: transactions.prune(db, 1e12))
    assert gateway.rows() == []


async def test_a_new_start_ends_the_last_and_an_id_may_be_used_again(gateway):
    await gateway.start()
    peer = await gateway.dial("2.1")
    await peer.event("Started", 0, "1", ahead=-9)
    await peer.event("Started", 0, "2", ahead=-6)
    await peer.event("Ended", 1, "2", ahead=-3)
    await peer.event("Started", 0, "2")
    rows = [(row.transaction_id, row.ended is None) for row in gateway.rows()]
    assert rows == [("1", False), ("2", False), ("2", True)]


async def test_a_spare_plug_does_not_end_the_session_on_its_evse(gateway):
    await gateway.start()
    peer = await gateway.dial("2.0.1")
    await peer.event("Started", 0)
    running = []
    for plug, status in [(1, "Occupied"), (2, "Available"), (1, "Available")]:
        await peer.call("StatusNotification", evseId=1, connectorId=plug, connectorStatus=status)
        running.append(gateway.connector().session is not None)
    assert running == [True, True, False]


async def test_only_flowing_power_takes_up_a_session_that_was_presumed_over(gateway):
    await gateway.start()
    peer = await gateway.dial()
    number = await peer.start()
    await peer.call("StatusNotification", connectorId=1, errorCode="NoError", status="Finishing")
    await peer.meter(number, watts=0)
    assert gateway.connector().session is None
    await peer.meter(number, watts=9000)
    assert (gateway.connector().session.transaction_id, gateway.kw()) == (str(number), 9)


async def test_a_connector_that_the_site_file_lacks_is_stored_and_alarms(gateway):
    await gateway.start()
    await (await gateway.dial()).start(connector=2)
    assert [row.connector for row in gateway.rows()] == [2]
    assert gateway.alarms() == {("charger_connector", "C1")}


async def test_needs_may_come_before_the_start(gateway):
    await gateway.start(DC | {"max_discharge_kw": 20})
    peer = await gateway.dial("2.1")
    needs = {"requestedEnergyTransfer": "DC_BPT", "dcChargingParameters": {"stateOfCharge": 40}}
    await peer.call("NotifyEVChargingNeeds", evseId=1, chargingNeeds=needs)
    await peer.event("Started", 0)
    session = gateway.connector().session
    assert (session.needs.bidirectional, session.soc(None)) == (True, 0.4)


async def test_power_from_a_charger_that_meters_only_energy(gateway):
    await gateway.start()
    peer = await gateway.dial()
    number = await peer.start(wh=5000, ahead=-36)
    assert gateway.kw() is None
    await peer.meter(number, wh=5100)
    assert near(gateway.kw(), 10, 1)


@pytest.mark.parametrize(
    ("values", "kwh", "flags"),
    [
        ([750, 0.3, 0.8, 751], 1, {TransactionFlag.MIXED_BASELINES}),
        ([0, 640, 640.5], 0.5, {TransactionFlag.IMPLAUSIBLE_STEP}),
        ([100, 101, 0, 102, 103], 3, {TransactionFlag.IMPLAUSIBLE_STEP}),
        ([100, 101, 0, 1], 2, {TransactionFlag.IMPLAUSIBLE_STEP}),
        ([100, 101, 4e6, 102], 2, {TransactionFlag.IMPLAUSIBLE_STEP}),
        ([100, 101.04, 101], 1.04, set()),
    ],
)
def test_registers(values, kwh, flags):
    register = EnergyRegister()
    raised = {register.read(value, 60 * index, 0, 50) for index, value in enumerate(values)}
    assert (register.kwh, raised - {None}) == (pytest.approx(kwh), flags)


@given(st.lists(st.floats(0, 1e6) | st.floats(0, 10), max_size=30))
def test_a_register_never_falls_nor_outruns_its_rating(values):
    register = EnergyRegister()
    for index, value in enumerate(values):
        before, since = register.kwh, register.stamp
        register.read(value, 600 * index, 0, 50)
        assert before <= register.kwh <= before + 63 * (600 * index - since + 120) / 3600
