"""The whole service on input that was not made here: load, tariff, event and chargers."""

import asyncio
import json
import os
import socket
from asyncio.subprocess import PIPE
from contextlib import AsyncExitStack, suppress
from datetime import datetime
from pathlib import Path

import pytest

from benchmarks.live.files import write_tables
from benchmarks.live.process import COMMAND, Gateway, free_ports, until
from benchmarks.live.small_depot import CHARGERS, MODBUS_POINT, PASSWORD
from simulators.vtn.v2 import Vtn

pytestmark = pytest.mark.interop

SCRIPT = Path(__file__).with_name("ocpp_chargers.js")
EVENT_ID = "71dd232a8dab3b1a7279"
# The campus idles between these on the first days of its year, which the replay runs through.
CAMPUS_KW = (100, 250)


async def end(process):
    with suppress(ProcessLookupError):
        process.kill()
    await process.wait()


async def next_load_kw(gateway, seen_kw):
    status = await gateway.shows(lambda s: s["site_kw"] and round(s["site_kw"]) not in seen_kw)
    return round(status["site_kw"])


def site_tables(shared, vtn, ems_port):
    ocpp_port, web_port = free_ports(2)
    dc = {"current": "dc", "power_side": "grid", "max_kw": 50, "password": PASSWORD}
    return {
        "site": {
            "name": "Campus",
            "timezone": "America/Los_Angeles",
            "tariff": str(shared / "data/tariffs/sce-tou-8-d.json"),
            "import_limit_kw": 1000,
            "fallback_kw": 30,
        },
        "meter": {
            "protocol": "modbus",
            "host": "127.0.0.1",
            "port": ems_port,
            "power": MODBUS_POINT,
        },
        "ocpp": {"listen": f"127.0.0.1:{ocpp_port}"},
        "openadr": {"url": vtn.url, "ven_name": "campus"},
        "web": {"listen": f"127.0.0.1:{web_port}"},
        "chargers": [
            dc | {"ids": ["V21"], "max_discharge_kw": 20},
            dc | {"ids": ["V201"]},
            {"ids": ["V16"], "current": "ac", "max_kw": 22, "password": PASSWORD},
        ],
        "vehicles": [
            {"ids": ["TUG1"], "capacity_kwh": 200},
            {"ids": ["TUG2", "TUG3"], "capacity_kwh": 60, "reserve_soc": 0.75},
        ],
    }


async def test_a_depot_runs_on_other_people_s_input(shared, tmp_path, free_port):
    ems_port, feed_port = free_port(), free_port(socket.SOCK_DGRAM)
    async with AsyncExitStack() as stack:
        ems = await asyncio.create_subprocess_exec(
            *COMMAND,
            *("sim", "ems", "--load", shared / "data/load/polito-campus-2015.csv"),
            *("--speed", "900", "--modbus", f"127.0.0.1:{ems_port}"),
            *("--chargers-listen", f"127.0.0.1:{feed_port}"),
        )
        stack.push_async_callback(end, ems)
        vtn = await stack.enter_async_context(Vtn())
        vtn.serve_xml((shared / "samples/openadr/epri_active.xml").read_bytes())
        tables = site_tables(shared, vtn, ems_port)
        gateway = await stack.enter_async_context(Gateway(write_tables(tmp_path, tables)))
        stack.callback(lambda: print(*gateway.log, sep="\n"))
        await gateway.start()
        campus_kw = set()
        while len(campus_kw) < 3:
            campus_kw.add(await next_load_kw(gateway, campus_kw))
        await until(lambda: vtn.answers)

        node = await asyncio.create_subprocess_exec(
            *("node", SCRIPT, f"ws://{tables['ocpp']['listen']}", PASSWORD),
            *(f"{name}={version}" for name, version in CHARGERS.items()),
            stdin=PIPE,
            stdout=PIPE,
            env=os.environ | {"METER_PORT": str(feed_port)},
        )
        stack.push_async_callback(end, node)

        def trades(status):
            """At the event's price one vehicle gives. The others are below their reserve."""
            giver, *takers = (charger["kw"] or 0 for charger in status["chargers"])
            return giver < 0 < min(takers)

        status = await gateway.shows(trades)
        node.stdin.close()
        seen = json.loads((await asyncio.wait_for(node.communicate(), 60))[0])
        assert await gateway.stop() == 0

    assert CAMPUS_KW[0] < min(campus_kw) < max(campus_kw) < CAMPUS_KW[1]
    assert status["mode"] == "normal"
    assert status["demand"]
    (event,) = status["events"]
    (interval,) = event["signals"][0]["intervals"]
    start, finish = (datetime.fromisoformat(interval[key]) for key in ("start", "end"))
    assert (event["id"], event["state"], interval["value"]) == (EVENT_ID, "active", 0.5)
    assert (finish - start).total_seconds() == 7200
    assert {(answer.event_id, answer.opt) for answer in vtn.answers} == {(EVENT_ID, "optIn")}
    assert seen.keys() == CHARGERS.keys()
    for charger in seen.values():
        assert charger["faults"] == []
        assert {profile["purpose"] for profile in charger["received"]} == {
            "TxDefaultProfile",
            "TxProfile",
        }
    assert min(seen["V21"]["exportWh"], seen["V201"]["importWh"], seen["V16"]["importWh"]) > 0
    assert not gateway.logged(" ERROR ") + gateway.logged("read anyway")
