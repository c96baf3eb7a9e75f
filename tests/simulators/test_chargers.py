"""The simulated charger's reading of the standard, and the command that runs it."""

import asyncio
import json
import math
import socket
import sys

import pytest
import typer
from typer.testing import CliRunner

from gateway.cli.sim_chargers import sim_chargers
from gateway.common.errors import InputError
from gateway.demo.simulated_chargers import charger_models
from simulators.chargers import ChargerModel, Quirk
from simulators.chargers.hardware import Hardware, PluggedVehicle
from simulators.chargers.model import timestamp
from simulators.chargers.profiles import Refused
from simulators.physics import Battery
from tests.gateway.adapters.ocpp.harness import AC, PASSWORD, near, until

START = 1_900_000_000


def profile(number, purpose, *steps, level=0, **schedule):
    periods = [{"start_period": start, "limit": kw * 1000} for start, kw in steps]
    common = {"charging_rate_unit": "W", "start_schedule": timestamp(START)}
    return {
        "id": number,
        "stack_level": level,
        "charging_profile_purpose": purpose,
        "charging_profile_kind": "Absolute",
        "transaction_id": "t" if purpose == "TxProfile" else None,
        "charging_schedule": [common | {"charging_schedule_period": periods} | schedule],
    }


@pytest.fixture
def hardware():
    hardware = Hardware(ChargerModel("C1", ramp_kw_per_s=math.inf))
    hardware.begin(hardware.connectors[1], PluggedVehicle(Battery(60, 0.1), "TUG1")).id = "t"
    return hardware


def test_stacking_and_expiry(hardware):
    hardware.set_profile(0, profile(1, "TxDefaultProfile", (0, 4), duration=400))
    hardware.set_profile(1, profile(2, "TxProfile", (0, 11), (200, 7), duration=300))
    hardware.set_profile(1, profile(3, "TxProfile", (0, 30), level=1, duration=100))
    setpoints = [
        hardware.setpoint_kw(hardware.connectors[1], START + s) for s in range(-50, 500, 100)
    ]
    assert setpoints == [math.inf, 30, 11, 7, 4, math.inf]


def test_it_runs_flat_out_under_the_station_s_maximum(hardware):
    hardware.advance()
    assert hardware.connectors[1].stage.kw == 50
    cap = profile(1, "ChargingStationMaxProfile", (0, 12), start_schedule=timestamp(0))
    hardware.set_profile(0, cap)
    hardware.advance()
    assert hardware.connectors[1].stage.kw == 12


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        (profile(2, "TxProfile", (5, 1)), "InvalidSchedule"),
        (profile(2, "TxProfile", (0, -1)), "InvalidSchedule"),
        (profile(2, "TxProfile", (0, 1), start_schedule=None), "InvalidSchedule"),
        (profile(2, "TxProfile", (0, 1), charging_rate_unit="A"), "UnsupportedRateUnit"),
        (profile(2, "TxProfile", (0, 1), level=9), "InvalidStackLevel"),
        (profile(2, "TxProfile", (0, 1)) | {"transaction_id": "other"}, "TxNotFound"),
        (profile(2, "TxDefaultProfile", (0, 1)), "DuplicateProfile"),
    ],
)
def test_what_it_refuses(hardware, fields, reason):
    hardware.set_profile(0, profile(1, "TxDefaultProfile", (0, 4)))
    with pytest.raises(Refused, match=reason):
        hardware.set_profile(1, fields)


async def test_a_fallback_at_the_minimum_charges_despite_rounding_to_amps(gateway):
    await gateway.start(AC | {"max_kw": 7.2, "min_kw": 1.44, "fallback_kw": 1.44})
    (model,) = charger_models(gateway.site)
    charger = await gateway.charging(min_kw=model.min_kw)
    await until(lambda: charger.kw == pytest.approx(6.2 * 0.23))


def command(*arguments):
    app = typer.Typer()
    app.command()(sim_chargers)
    return CliRunner().invoke(app, arguments)


@pytest.mark.parametrize(
    "arguments",
    ["", "--id A --ocpp 3", "--id A --quirk odd", "--id A --url http://x", "--id A --ems 5"],
)
def test_bad_arguments_are_explained(arguments):
    assert isinstance(command(*arguments.split()).exception, InputError)


async def test_the_command_charges_and_feeds_a_meter(gateway):
    await gateway.start()
    program = "import typer, gateway.cli.sim_chargers as m; typer.run(m.sim_chargers)"
    with socket.socket(type=socket.SOCK_DGRAM) as meter:
        meter.bind(("127.0.0.1", 0))
        meter.setblocking(False)
        options = f"--url {gateway.url} --id C1 --password {PASSWORD} --json"
        options += f" --ems 127.0.0.1:{meter.getsockname()[1]}"
        process = await asyncio.create_subprocess_exec(
            sys.executable, "-c", program, *options.split(), stdout=asyncio.subprocess.PIPE
        )
        try:
            async with asyncio.timeout(60):
                while float(await asyncio.get_running_loop().sock_recv(meter, 99)) != 5:
                    pass
        finally:
            process.terminate()
            output, _ = await process.communicate()
    assert (process.returncode, json.loads(output)["chargers"][0]["kw"]) == (0, 5)


@pytest.mark.parametrize(("quirks", "kw"), [([Quirk.UNLIMITED_AFTER_REBOOT], 50), ([], 0)])
async def test_a_model_may_run_unlimited_from_a_reboot_until_its_boot(gateway, quirks, kw):
    await gateway.start()
    charger = await gateway.charging("1.6", *quirks)
    charger.cut_network()
    charger.reboot()
    await until(lambda: near(charger.kw, kw))
    charger.restore_network()
    await until(lambda: near(charger.kw, 5) and near(gateway.kw(), 5))
