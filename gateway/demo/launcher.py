"""Starts the simulators and the service, plays the script, and takes it all down again."""

import asyncio
import time
from contextlib import AsyncExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

import aiomqtt
from rich.console import Console

from gateway.demo.script import DemoScript
from gateway.demo.seed_history import seed_history
from gateway.demo.simulated_chargers import charger_models
from gateway.demo.site import reserve, write_site
from gateway.demo.stage import own_folder, play, stop_on_signal, warm_up
from gateway.demo.vehicles import BUILDING_KW
from gateway.demo.view import TerminalView
from gateway.service.lifecycle import running
from simulators.broker import Broker
from simulators.chargers import SimulatedCharger
from simulators.ems import Ems
from simulators.vtn.v2 import Vtn

# A judgement: the whole story fits in under a minute, and each part lasts long enough to be seen.
_ROUND_S = 45.0
_NOTHING = {
    "events": 0,
    "charged_kwh": 0.0,
    "discharged_kwh": 0.0,
    "load_jump_answered_seconds": None,
    "fleet_orders": 0,
}


async def run_demo(duration_s: float | None, port: int | None, console: Console) -> dict[str, Any]:
    """Run until the time is up or a signal comes. Returns what the simulators measured."""
    stop = stop_on_signal()
    async with AsyncExitStack() as stack:
        chargers: dict[str, SimulatedCharger] = {}
        ems = Ems(BUILDING_KW, lambda: sum(charger.kw for charger in chargers.values()))
        await stack.enter_async_context(ems)
        vtn = await stack.enter_async_context(Vtn())
        broker = await stack.enter_async_context(Broker())
        assert ems.modbus is not None
        peers = {"meter_port": ems.modbus[1], "vtn_url": vtn.url, "broker_port": broker.port}
        folder = stack.enter_context(own_folder())
        path = await _prepare(folder, peers, port, stop)
        if stop.is_set():
            return dict(_NOTHING)
        runtime = (await stack.enter_async_context(running(path))).runtime
        runtime.notice = "Demo: all devices and the history are simulated"
        for model in charger_models(runtime.site):
            chargers[model.id] = SimulatedCharger(model, f"ws://{runtime.site.ocpp.listen}")
        view = TerminalView(runtime, console)
        connect = partial(aiomqtt.Client, broker.host, broker.port)
        script = DemoScript(runtime.site, ems, vtn, chargers, connect, view.say)
        async with play(stop, duration_s) as start:
            start(view.follow(script), *(charger.run() for charger in chargers.values()))
            await warm_up(runtime, stop)
            start(script.run(min(duration_s or _ROUND_S, _ROUND_S)))
        return script.figures()


async def _prepare(
    folder: Path, peers: dict[str, object], port: int | None, stop: asyncio.Event
) -> Path:
    """The site file and its history. The gateway's ports are held meanwhile, so none is lost."""
    with reserve(port) as web, reserve(0) as ocpp:
        ports = {"web_port": web.getsockname()[1], "ocpp_port": ocpp.getsockname()[1]}
        now = time.time()
        path = write_site(folder, now, peers | ports)
        with closing(seed_history(path, now)) as steps:
            for _ in steps:
                await asyncio.sleep(0)
                if stop.is_set():
                    break
    return path
