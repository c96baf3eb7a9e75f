"""`sim ems`, as a process."""

import asyncio
import os
import socket
import sys
from asyncio.subprocess import PIPE

import pytest

from gateway.adapters.meter.probe import probe_meters
from tests.gateway.adapters.support import meter
from tests.sites import make_site


async def test_it_replays_a_load_file_on_both_protocols(tmp_path, free_port):
    load, home = tmp_path / "load.csv", tmp_path / "home"
    load.write_text("time,kw\n2027-01-13T00:00Z,141\n2027-01-13T00:15Z,90\n2027-01-13T00:30Z,9\n")
    home.mkdir()
    modbus, bacnet = free_port(), free_port(socket.SOCK_DGRAM)
    options = ["--load", load, "--modbus", f"127.0.0.1:{modbus}", "--bacnet", f"127.0.0.1:{bacnet}"]
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "gateway", "sim", "ems", *options),
        stdout=PIPE,
        stderr=PIPE,
        env=os.environ | {"HOME": str(home)},
    )
    try:
        assert b"Modbus" in await asyncio.wait_for(process.stdout.readline(), 60)
        site = make_site(tmp_path, meter=meter(modbus), extra_meters=[meter(bacnet, "bacnet")])
        assert [found.value for found in await probe_meters(site)] == pytest.approx([141] * 2, 1e-3)
    finally:
        process.terminate()
        _, errors = await asyncio.wait_for(process.communicate(), 30)
    assert (process.returncode, errors, list(home.iterdir())) == (0, b"", [])
