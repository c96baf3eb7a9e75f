"""Debian's mbpoll and npm's @bacnet-js/client, against the service and simulated chargers."""

import asyncio
import contextlib
import json
import re
import socket
import time
from asyncio.subprocess import PIPE, STDOUT
from pathlib import Path
from types import SimpleNamespace

import pytest

from gateway.adapters.ems.points import POINTS
from gateway.adapters.meter.probe import probe_meters
from gateway.demo.simulated_chargers import charger_models
from gateway.service import lifecycle
from gateway.state.overrides import OverrideKind
from simulators.chargers import SimulatedCharger
from simulators.ems import Ems
from simulators.physics import Battery
from tests.gateway.adapters.support import meter
from tests.gateway.demand_response.support import running, until
from tests.sites import make_site, write_site

pytestmark = pytest.mark.interop

NUMBER = {point.name: point.number for point in POINTS}
PROMISED_S = 3
CHARGERS = {"ids": ["A", "B"], "current": "dc", "max_kw": 50, "password": "a-long-shared-secret"}


@pytest.fixture
async def depot(tmp_path, free_port):
    """Two tugs that an operator wants charged now, at 100 kW together."""
    chargers, ocpp = [], f"127.0.0.1:{free_port()}"
    modbus_port, bacnet = free_port(), f"127.0.0.1:{free_port(socket.SOCK_DGRAM)}"

    def kw():
        return sum(charger.kw for charger in chargers)

    @contextlib.asynccontextmanager
    async def started():
        async with lifecycle.running(path) as gateway, contextlib.AsyncExitStack() as stack:
            if not chargers:
                for number, model in enumerate(charger_models(gateway.runtime.site), 1):
                    chargers.append(SimulatedCharger(model, f"ws://{ocpp}"))
                    await stack.enter_async_context(running(chargers[-1]))
                    chargers[-1].plug(Battery(60, 0.3), f"TUG{number}")
                    overrides = gateway.runtime.state.overrides
                    overrides.give(
                        OverrideKind.CHARGE_NOW, by="a test", seconds=600, target=model.id
                    )
                await until(lambda: (gateway.runtime.controller.snapshot.site_kw or 0) > 149)
                await until(
                    lambda: all(s.kw == 50 for s in gateway.runtime.controller.snapshot.sessions)
                )
            yield

    async with Ems(50, kw) as ems:
        path = write_site(
            tmp_path,
            meter=meter(ems.modbus[1], poll_seconds=None),
            chargers=[CHARGERS],
            ocpp={"listen": ocpp, "meter_interval_seconds": 1},
            web={"listen": f"127.0.0.1:{free_port()}"},
            ems={
                "modbus_listen": f"127.0.0.1:{modbus_port}",
                "bacnet_listen": bacnet,
                "bacnet_device_id": 7001,
                "writable": ["curtailment"],
            },
        )
        yield SimpleNamespace(started=started, kw=kw, modbus_port=modbus_port, bacnet=bacnet)


async def curtailed(depot, kw):
    """The delay is the promise to the EMS, so here a test is timed."""
    began = time.monotonic()
    await until(lambda: depot.kw() <= kw + 0.01)
    print(f"curtailed in {time.monotonic() - began:.2f} s")
    return time.monotonic() - began < PROMISED_S


async def mbpoll(depot, address, *, count=None, write=None, kind="4:float"):
    options = f"-1 -0 -B -o 10 -p {depot.modbus_port} -t {kind} -r {address}".split()
    options += ["-c", str(count), "127.0.0.1"] if count else ["127.0.0.1", "--", str(write)]
    process = await asyncio.create_subprocess_exec("mbpoll", *options, stdout=PIPE, stderr=STDOUT)
    text = (await process.communicate())[0].decode()
    if process.returncode:
        return re.search(r"failed: (.*)", text)[1]
    return [float(value) for value in re.findall(r"^\[\d+\]:\s+(\S+)", text, re.MULTILINE)]


@pytest.fixture
async def bacnet_js(free_port):
    script, port = Path(__file__).with_name("bacnet_ems.js"), free_port(socket.SOCK_DGRAM)
    node = await asyncio.create_subprocess_exec("node", script, str(port), stdin=PIPE, stdout=PIPE)

    async def call(*request):
        node.stdin.write(json.dumps(request).encode() + b"\n")
        reply = json.loads(await asyncio.wait_for(node.stdout.readline(), 30))
        return reply.get("error") or reply["value"]

    call.port = port
    yield call
    node.kill()
    await node.wait()


async def test_mbpoll_reads_and_curtails_and_that_survives_a_restart(depot):
    async with depot.started():
        for kind in ("4:float", "3:float"):
            values = await mbpoll(depot, 0, count=53, kind=kind)
            assert values[NUMBER["fleet_kw"]] == 100
            assert values[NUMBER["site_kw"]] == pytest.approx(150, abs=1)
        for name in NUMBER.keys() - {"curtailment"}:
            assert await mbpoll(depot, 2 * NUMBER[name], write=1) == "Illegal data address"
        assert await mbpoll(depot, 100, write=-5) == "Illegal data value"
        assert await mbpoll(depot, 100, write=1, kind="4") == "Illegal function"
        assert depot.kw() == pytest.approx(100)
        assert await mbpoll(depot, 100, write=30) == []
        assert await curtailed(depot, 30)
    async with depot.started():
        assert await mbpoll(depot, 100, count=1) == [30]


async def test_bacnet_js_reads_curtails_and_releases(depot, bacnet_js, tmp_path):
    to, curtailment = depot.bacnet, NUMBER["curtailment"]
    async with depot.started():
        assert await bacnet_js("whoIs", to) == 7001
        assert len((await bacnet_js("readAll", to, 8, 7001))["76"]) == len(POINTS) + 2
        assert (await bacnet_js("readAll", to, 2, NUMBER["fleet_kw"]))["85"] == [100]
        for name in NUMBER.keys() - {"curtailment"}:
            assert "Class:2 - Code:40" in await bacnet_js("write", to, NUMBER[name], 1)
            # The package reads this service's error as a plain one, and so garbles its code.
            assert "BacnetError" in await bacnet_js("writeMultiple", to, NUMBER[name], 1)
        assert "Code:37" in await bacnet_js("write", to, curtailment, -5)
        assert await bacnet_js("write", to, curtailment, 30) is None
        assert await curtailed(depot, 30)
        assert await bacnet_js("writeMultiple", to, curtailment, None) is None
        assert await bacnet_js("read", to, curtailment) == -1
        await until(lambda: depot.kw() > 99)
    (finding,) = await probe_meters(make_site(tmp_path, meter=meter(bacnet_js.port, "bacnet")))
    assert (finding.value, finding.problem) == (pytest.approx(123.4), None)
