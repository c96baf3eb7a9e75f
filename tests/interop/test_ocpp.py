"""Chargers built on npm's ocpp-rpc, in strict mode, against the real controller."""

import asyncio
import json
from asyncio.subprocess import PIPE
from pathlib import Path

import pytest

from gateway.state.setpoints import SetpointResult
from tests.gateway.adapters.ocpp.harness import AC, DC, PASSWORD, Gateway, near, until

pytestmark = pytest.mark.interop

SCRIPT = Path(__file__).with_name("ocpp_chargers.js")
REQUESTS_KW = {"V21": -15, "V201": 30, "V16": 11}


@pytest.fixture
async def gateway(tmp_path, free_port):
    gateway = Gateway(tmp_path, free_port())
    await gateway.start(
        DC | {"ids": ["V21"], "max_discharge_kw": 20},
        DC | {"ids": ["V201"]},
        AC | {"ids": ["V16"]},
        site={"export_limit_kw": 50},
    )
    yield gateway
    await gateway.close()


async def test_strict_chargers_accept_every_frame(gateway):
    chargers = ["V21=2.1", "V201=2.0.1", "V16=1.6"]
    node = await asyncio.create_subprocess_exec(
        "node", SCRIPT, gateway.url, PASSWORD, *chargers, stdin=PIPE, stdout=PIPE
    )
    try:
        await until(lambda: all(gateway.kw(name) for name in REQUESTS_KW))
        await until(lambda: gateway.connector("V21").session.needs.bidirectional)
        gateway.policy.kw = REQUESTS_KW
        gateway.control()
        await until(
            lambda: all(near(gateway.kw(name), kw, 0.1) for name, kw in REQUESTS_KW.items())
        )
        for name in REQUESTS_KW:
            await gateway.adapter.remote_start(name, "TUG1")
            await gateway.adapter.remote_stop(name)
            await gateway.adapter.reset(name)
        assert SetpointResult.ACCEPTED in gateway.state.answers.values()
    finally:
        node.stdin.close()
        output, _ = await asyncio.wait_for(node.communicate(), 30)
    seen, rows = json.loads(output), {row.charger_id: row for row in gateway.rows()}
    for name, charger in seen.items():
        assert charger["faults"] == []
        assert charger["received"][0]["purpose"] == "TxDefaultProfile"
        assert len(charger["calls"]) >= 7
        assert rows[name].ended is not None
        assert near(rows[name].discharged_kwh, charger["exportWh"] / 1000, 1e-6)
    assert seen["V21"]["received"][-1]["setpoint"] == -15_000
    assert seen["V21"]["exportWh"] > 0
    assert (seen["V16"]["received"][-1]["unit"], seen["V16"]["received"][-1]["limit"]) == (
        "A",
        15.9,
    )
