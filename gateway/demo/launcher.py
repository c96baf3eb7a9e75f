"""Starts the simulators and the service, plays the script, and takes it all down again."""

import asyncio
import logging
import signal
import tempfile
import time
from contextlib import AsyncExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import aiomqtt
from rich.console import Console

from gateway.demo.script import DemoScript
from gateway.demo.seed_history import seed_history
from gateway.demo.simulated_chargers import charger_models
from gateway.demo.site import reserve, write_site
from gateway.demo.vehicles import BUILDING_KW
from gateway.demo.view import TerminalView
from gateway.runtime.composition import Runtime
from gateway.service.lifecycle import running
from simulators.broker import Broker
from simulators.chargers import SimulatedCharger
from simulators.ems import Ems
from simulators.vtn.v2 import Vtn

# A judgement: the whole story fits in under a minute, and each part lasts long enough to be seen.
_ROUND_S = 45.0
# A judgement: time for a slow machine to start the solver. After it the script starts anyway.
_WARM_UP_S = 30.0
_NOTHING = {
    "events": 0,
    "charged_kwh": 0.0,
    "discharged_kwh": 0.0,
    "load_jump_answered_seconds": None,
    "fleet_orders": 0,
}


async def run_demo(duration_s: float | None, port: int | None, console: Console) -> dict[str, Any]:
    """Run until the time is up or a signal comes. Returns what the simulators measured."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with AsyncExitStack() as stack:
        chargers: dict[str, SimulatedCharger] = {}
        ems = Ems(BUILDING_KW, lambda: sum(charger.kw for charger in chargers.values()))
        await stack.enter_async_context(ems)
        vtn = await stack.enter_async_context(Vtn())
        broker = await stack.enter_async_context(Broker())
        assert ems.modbus is not None
        peers = {"meter_port": ems.modbus[1], "vtn_url": vtn.url, "broker_port": broker.port}
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="depot-demo-")))
        path = await _prepare(folder, peers, port, stop)
        if stop.is_set():
            return dict(_NOTHING)
        runtime = (await stack.enter_async_context(running(path))).runtime
        runtime.notice = "Demo: all devices and the day of history are simulated"
        for model in charger_models(runtime.site):
            chargers[model.id] = SimulatedCharger(model, f"ws://{runtime.site.ocpp.listen}")
        view = TerminalView(runtime, console)
        connect = partial(aiomqtt.Client, broker.host, broker.port)
        script = DemoScript(runtime.site, ems, vtn, chargers, connect, view.say)
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(charger.run()) for charger in chargers.values()]
            tasks.append(group.create_task(view.follow(script)))
            await _warm_up(runtime, stop)
            tasks.append(group.create_task(script.run(min(duration_s or _ROUND_S, _ROUND_S))))
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), duration_s)
            # An MQTT client that is stopped in mid-handshake complains through asyncio's log.
            logging.getLogger("asyncio").setLevel(logging.CRITICAL)
            for task in tasks:
                task.cancel()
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


async def _warm_up(runtime: Runtime, stop: asyncio.Event) -> None:
    """The script starts when the links are up and the solver has answered once."""
    deadline, state = time.monotonic() + _WARM_UP_S, runtime.state
    while time.monotonic() < deadline and not stop.is_set():
        linked = all(link.up for link in state.links.by_name.values())
        stored = all(connector.fallback_stored for connector in state.connectors.values())
        if linked and runtime.policy.solves and stored:
            return
        await asyncio.sleep(0.05)
