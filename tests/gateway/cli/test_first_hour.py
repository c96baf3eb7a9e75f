"""The starter's examples, and the bare `sim` commands as the README shows them."""

import asyncio
import json
import logging
import re
from contextlib import asynccontextmanager, suppress

import aiomqtt
import pytest
from typer.testing import CliRunner

from benchmarks.live.process import free_ports, until
from gateway.adapters.meter.clients import MeterClients
from gateway.adapters.meter.reader import PointReader
from gateway.cli.main import app
from gateway.cli.sim_chargers import meter_feed
from gateway.demo.own_site.work import made_up_flights
from gateway.demo.simulated_fleet import fleet_peer
from gateway.dispatch.settings import duty_rules_of, stated_kwh
from gateway.site.reader import load_site
from optimizer.dispatch.legs import Leg
from protocols.field import DeviceLinkError
from simulators.backend import SimulatedBackEnd
from simulators.vtn.server import Server
from tests.sites import METER, NOON, make_site

EXAMPLES = {
    "[meter]": lambda site: site.meter,
    "[openadr]": lambda site: site.openadr,
    "[[programs]]": lambda site: site.programs,
    "[mqtt]": lambda site: site.mqtt,
    "upstream =": lambda site: site.ocpp.upstream,
}


def invoke(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).stdout


def starter(folder, *examples):
    """With each example uncommented, from its first line to the end of its paragraph."""
    invoke("init", folder)
    text = (path := folder / "site.toml").read_text()
    for first in examples:
        (lines,) = re.findall(rf"(?m)^# {re.escape(first)}.*\n(?:# .*\n)*", text)
        text = text.replace(lines, re.sub(r"(?m)^# ", "", lines))
    path.write_text(text)
    return path


@pytest.mark.parametrize("examples", [*([name] for name in EXAMPLES), list(EXAMPLES)], ids=" ".join)
def test_each_example_of_the_starter_passes_check(tmp_path, examples):
    path = starter(tmp_path, *examples)
    warnings = json.loads(invoke("check", path, "--json"))["warnings"]
    assert [text for text in warnings if not re.search(r"no \[meter|systemd unit", text)] == []
    assert [name for name, given in EXAMPLES.items() if given(load_site(path))] == examples


def test_the_help_says_in_full_what_each_command_does():
    assert not re.search(r"(?m)\w,?\.\.\.$", invoke("--help") + invoke("sim", "--help"))


def test_the_first_made_up_flight_needs_no_more_than_the_starters_vehicles_begin_with(tmp_path):
    """Or the demo would open with a critical alarm."""
    site = load_site(starter(tmp_path))
    tugs = fleet_peer(site, [], [], None, NOON).ramp.tugs.values()
    first = Leg("", NOON, aircraft=made_up_flights(site, NOON)[0].aircraft)
    margin = 1 + 2.33 * site.dispatch.consumption_error
    for duty in duty_rules_of(site).duties(first):
        own = [tug for tug in tugs if tug.kind == duty.kind]
        spare_kwh = max((t.battery.soc - t.reserve_soc) * t.battery.capacity_kwh for t in own)
        assert margin * stated_kwh(duty, site) < spare_kwh, duty.kind


def test_a_study_needs_no_out_and_names_its_figures_in_words(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (flights := tmp_path / "flights.csv").write_text(
        "carrier,flight,scheduled_departure\nXX,1,2027-03-01 09:00\n"
    )
    told = invoke("simulate", starter(tmp_path), "--flights", flights, "--policy", "threshold")
    assert (tmp_path / "results" / "power.csv").exists()
    assert "Drawn down, kWh" in told and "Plug-ins" in told and "Lowest soc" not in told


def test_the_starter_has_the_usual_equipment_and_serves_both_sizes_of_aircraft(tmp_path):
    (flights := tmp_path / "flights.csv").write_text(
        "carrier,flight,aircraft,scheduled_arrival,scheduled_departure\n"
        "XX,1,A320,2027-03-01 08:00,2027-03-01 09:00\nXX,2,B789,2027-03-01 10:00,2027-03-01 12:00\n"
    )
    options = ("--flights", flights, "--policy", "least-laxity", "--out", tmp_path, "--json")
    result = json.loads(invoke("simulate", starter(tmp_path), *options))
    assert [kind["duties"] for kind in result["kinds"]] == [5, 2, 2, 2, 2, 3]
    assert result["late"] == []


@pytest.fixture
def simulators(monkeypatch):
    """Runs `sim` commands in the test's own loop, which spares each a process."""

    @asynccontextmanager
    async def running(*commands):
        tasks = []
        with monkeypatch.context() as patch:
            patch.setattr(asyncio, "run", lambda main: tasks.append(asyncio.create_task(main)))
            for words in commands:
                patch.setattr(f"gateway.cli.sim_{words[0]}.start_logging", lambda: None)
                invoke("sim", *words)
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    return running


@pytest.mark.parametrize("command", ["chargers", "fleet"])
async def test_the_simulated_meter_includes_the_simulated_chargers(
    tmp_path, simulators, caplog, command
):
    """A back end stands for the gateway, so the chargers run flat out."""
    caplog.set_level(logging.INFO, "gateway.cli")
    path, (modbus, broker) = starter(tmp_path, "[meter]", "[mqtt]"), free_ports(2)
    async with SimulatedBackEnd() as central:
        text = path.read_text().replace("5020", str(modbus)).replace("1883", str(broker))
        path.write_text(text)
        clients = MeterClients(["modbus"])
        power = PointReader(clients, load_site(path).meter, "power")

        async def metered():
            with suppress(DeviceLinkError):
                return await power.read() > 110

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(f"gateway.cli.sim_{command}.central_url", lambda *_: central.url)
            async with simulators(["ems", "--modbus", f"127.0.0.1:{modbus}"], [command, path]):
                await until(metered, 60)
                clients.close()
                if command == "fleet":
                    async with aiomqtt.Client("127.0.0.1", broker) as client:
                        await client.publish("depot/gateway", "online", qos=1)
                    assert "No broker ran" in caplog.text and "Plugged in:" in caplog.text
    assert "chargers dial ws://127.0.0.1" in caplog.text


@pytest.mark.parametrize(
    ("meter", "feed"),
    [
        (METER | {"port": 5020}, ("127.0.0.1", 5020)),
        (METER | {"host": "meter.invalid"}, None),
        (METER | {"includes_chargers": False}, None),
        (None, None),
    ],
)
def test_simulated_power_is_told_only_to_a_meter_on_this_machine(tmp_path, meter, feed):
    assert meter_feed(None, make_site(tmp_path, meter=meter)) == feed


@pytest.mark.parametrize(
    ("options", "served"),
    [
        ([], [("LOAD_DISPATCH", [150])]),
        (["--version", "3.1"], [("DISPATCH_SETPOINT", [150])]),
        (["--no-event"], []),
    ],
)
async def test_a_bare_vtn_serves_an_event(simulators, monkeypatch, options, served):
    started = []

    async def start(vtn):
        started.append(vtn)

    monkeypatch.setattr(Server, "start", start)
    async with simulators(["vtn", *options]):
        await until(lambda: started, 60)
    assert [(call.signal, call.values) for call in started[0].calls.values()] == served
