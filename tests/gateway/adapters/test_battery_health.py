"""What a battery says of its own health, from the message to the power that it gets."""

import msgpack
import pytest

from gateway.common.clock import SystemClock
from gateway.store.file import StoreFile
from gateway.store.maintenance import StoreMaintenance
from tests.gateway.adapters.test_mqtt import NEW_VDA, TUG1, complaints, hear, linked
from tests.sites import NOON, make_site


def health(code, **more):
    return {"percentage": 0.7, "power_supply_status": 1, "power_supply_health": code} | more


def depot_at(folder, kw=30):
    depot = linked(folder, kw=kw).plug_both()
    depot.start(depot.fixed_policy, [depot.fleet])
    return depot


def outcome(depot):
    """The fleet's kW, TUG1's battery alarms, and whether it is in service."""
    kw = depot.settle()
    kinds = [k for k, name in depot.state.alarms.active if name == "TUG1" and "battery" in k]
    return kw, kinds, "TUG1" not in depot.fleet.duty_registry.outages


WELL, STOPPED = (60, [], True), (30, ["battery_fault"], False)


async def test_each_ros_health_code_is_decided(tmp_path):
    depot = depot_at(tmp_path)
    wanted = {0: WELL, 1: WELL, 6: (30, ["battery_cold"], True)}
    for code in range(10):
        await hear(depot, health(code))
        assert outcome(depot) == wanted.get(code, STOPPED), code
        await hear(depot, health(1))
        assert outcome(depot) == WELL, code


async def test_an_overheated_battery_stops_discharging_in_the_next_cycle(tmp_path):
    depot = depot_at(tmp_path, kw=-20)
    assert depot.settle() == -40
    await hear(depot, {"power_supply_health": 2})
    assert [(sent.connector_id, sent.kw) for sent in depot.controller.cycle()] == [("A", 0)]
    assert "overheat" in depot.state.alarms.active["battery_fault", "TUG1"].message


async def test_the_alarm_for_a_dead_battery_allows_that_it_is_only_empty(tmp_path):
    depot = depot_at(tmp_path)
    await hear(depot, health(3, percentage=0.02))
    assert "only empty" in depot.state.alarms.active["battery_fault", "TUG1"].message


async def test_only_good_health_or_an_operator_ends_a_fault(tmp_path):
    depot = depot_at(tmp_path)
    await hear(depot, health(2, header={"stamp": {"sec": 1000}}))  # whatever its clock says
    for message in (health(0), {"state": "idle"}, health(1, header={"stamp": {"sec": NOON - 9}})):
        await hear(depot, message)
        assert outcome(depot) == STOPPED, message
    await hear(depot, health(6))
    depot.clock.advance(3600)
    assert outcome(depot) == STOPPED
    assert depot.fleet.return_to_service("TUG1")
    assert outcome(depot) == WELL


async def test_cold_lapses_when_the_vehicle_falls_silent(tmp_path):
    depot = depot_at(tmp_path)
    await hear(depot, health(6))
    depot.clock.advance(1801)
    assert outcome(depot) == WELL


def test_a_fault_outlasts_a_restart_but_not_its_vehicle(tmp_path):
    site, store = make_site(tmp_path), StoreFile(tmp_path / "state.db")
    StoreMaintenance(store, site, SystemClock()).state.batteries.reported("TUG1", "overheat", 0)
    state = StoreMaintenance(store, site, SystemClock()).state
    store.close()
    state.batteries.reported("TUG1", "good", 60)  # retained by the broker, from before the fault
    assert state.batteries.bars_power("TUG1")
    state.reconfigure(site.changed(vehicles=[]))
    assert not state.alarms.active


async def test_messagepack_is_read_like_json(tmp_path):
    depot = linked(tmp_path)
    packed = msgpack.packb(health(1, temperature=float("nan"), cell_voltage=[3.3] * 20))
    await depot.mqtt.received(TUG1, packed, False)
    assert (depot.state.vehicles.telemetry("TUG1").soc, complaints(depot)) == (0.7, [])
    await depot.mqtt.received(TUG1, packed[:-3], False)
    assert "json:dumps" in complaints(depot)[0]


@pytest.mark.parametrize(
    ("level", "in_service"), [("URGENT", True), ("CRITICAL", True), ("FATAL", False)]
)
async def test_only_a_fatal_vda_error_takes_a_vehicle_out(tmp_path, level, in_service):
    depot = depot_at(tmp_path)
    await hear(depot, NEW_VDA | {"errors": [{"errorLevel": level}]})
    assert outcome(depot) == (60, [], in_service)
