"""The service as a process, against simulated peers on real sockets."""

import asyncio
import time
from functools import partial

import pytest

from benchmarks.live.process import until
from benchmarks.live.yard import BUILDING_KW, LIMIT_KW
from simulators.ems.meter import Fault
from simulators.vtn.v2 import Vtn
from tests.gateway.service.support import (
    alarms,
    links,
    meter_an_earlier_quarter,
    zone_inside_a_month,
)

SILENCE_PROMISE_S = 15
LEASE_S = 10
RAMP_S = 1
FLOOR_SOC = 0.30


async def flat_out(yard):
    await yard.gateway.start()
    yard.plug_hurried()
    await yard.gateway.shows(lambda s: min(c["kw"] or 0 for c in s["chargers"]) > 40)
    await yard.gateway.shows(lambda s: abs((s["site_kw"] or 0) - yard.ems.site_kw) < 1)


@pytest.mark.usefixtures("no_demand_charge")
@pytest.mark.parametrize("bacnet", [False, True], ids=["modbus", "bacnet"])
async def test_a_jump_in_load_throttles_and_a_silent_meter_falls_back(make_yard, bacnet):
    yard = await make_yard(bacnet=bacnet)
    await flat_out(yard)
    yard.ems.building_kw = 240
    await until(lambda: LIMIT_KW - 15 < yard.ems.site_kw <= LIMIT_KW)
    status = await yard.gateway.shows(lambda s: sum(c["kw"] or 0 for c in s["chargers"]) < 60)
    assert status["mode"] == "normal"
    assert all(c["online"] and 0 < c["setpoint_kw"] < 50 for c in status["chargers"])

    yard.ems.fault = Fault.SILENT
    await until(yard.on_fallback, SILENCE_PROMISE_S)
    status = await yard.gateway.status()
    assert (status["mode"], status["site_kw"]) == ("fail-safe", None)

    yard.ems.fault, yard.ems.building_kw = None, BUILDING_KW
    await until(lambda: yard.fleet_kw > 100)
    await yard.gateway.shows(lambda s: not alarms(s))


@pytest.mark.usefixtures("no_demand_charge")
async def test_a_meter_that_turns_impossible_is_missing_until_it_is_mended(make_yard):
    yard = await make_yard()
    await flat_out(yard)
    for yard.ems.fault, cause in [(Fault.ZERO, "nothing"), (Fault.REVERSED, "export_positive")]:
        await until(yard.on_fallback)
        status = await yard.gateway.shows(alarms)
        assert (status["mode"], status["site_kw"]) == ("fail-safe", None)
        assert cause in status["alarms"][0]["message"]
        yard.ems.fault = None
        await until(lambda: yard.fleet_kw > 100)
        await yard.gateway.shows(lambda s: not alarms(s))


@pytest.mark.usefixtures("no_demand_charge")
async def test_within_one_lease_of_a_kill_the_chargers_are_on_their_fallback(make_yard):
    yard = await make_yard(policy={"lease_seconds": LEASE_S})
    await flat_out(yard)
    killed = time.monotonic()
    await yard.gateway.kill()
    assert yard.fleet_kw > 100
    await asyncio.sleep(killed + LEASE_S + RAMP_S - time.monotonic())
    assert yard.on_fallback()


async def test_an_event_discharges_down_to_the_floor_and_no_further(make_yard):
    yard = await make_yard()
    # A toy battery, which reaches its floor in seconds.
    yard.tables["vehicles"][0] |= {"capacity_kwh": 1.5, "v2g_min_soc": FLOOR_SOC}
    yard.write()
    yard.vtn.add("LOAD_DISPATCH", "setpoint", [BUILDING_KW - 20])
    await yard.gateway.start()
    await until(lambda: yard.vtn.answers)
    battery, charger = yard.plug("V21", 0.317, 480, capacity_kwh=1.5), yard.chargers["V21"]
    await until(lambda: charger.kw < -0.9)
    await until(lambda: charger.kw == 0)
    await asyncio.sleep(2)
    assert charger.kw == 0
    assert FLOOR_SOC <= battery.soc < 0.317


async def test_a_restart_keeps_the_peak_and_the_event_whatever_the_vtn_does(make_yard):
    yard = await make_yard(site={"timezone": zone_inside_a_month()})
    gateway, v21 = yard.gateway, yard.chargers["V21"]
    gateway.stored(partial(meter_an_earlier_quarter, 280))
    await yard.vtn.stop()
    await gateway.start()
    for name in yard.chargers:
        yard.plug(name, 0.8, 480)
    await gateway.shows(lambda s: links(s).get("OpenADR") is False)

    event_id = yard.vtn.add("LOAD_DISPATCH", "setpoint", [BUILDING_KW - 15])
    await yard.vtn.start()
    await until(lambda: yard.vtn.answers and abs(yard.ems.site_kw - (BUILDING_KW - 15)) < 1)
    assert yard.vtn.answers[-1].opt == "optIn"
    assert [charger.kw < 0 for charger in yard.chargers.values()] == [True, False, False]

    await yard.vtn.stop()
    await gateway.kill()
    gateway.stored(lambda store: store.execute("DELETE FROM slots WHERE metered_s = 300"))
    yard.ems.building_kw += 4  # so that only a new setpoint can meet the event
    await gateway.start()
    await until(lambda: v21.kw < -18)
    status = await gateway.status()
    assert [(event["id"], event["state"]) for event in status["events"]] == [(event_id, "active")]
    assert status["demand"][0]["peak_kw"] == pytest.approx(280)

    async with Vtn(port=yard.vtn.port) as forgetful:
        later_id = forgetful.add("LOAD_DISPATCH", "setpoint", [BUILDING_KW - 4])
        await until(lambda: forgetful.answers and abs(yard.ems.site_kw - (BUILDING_KW - 4)) < 1)
        await gateway.shows(lambda s: [event["id"] for event in s["events"]] == [later_id])
