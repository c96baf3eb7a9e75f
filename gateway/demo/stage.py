"""Starts the simulators and the service, plays the show, and takes it all down again."""

import asyncio
import signal
import tempfile
import time
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.live import Live

from gateway.core import Core
from gateway.demo.past import BUILDING_KW, write_past
from gateway.demo.show import Show
from gateway.demo.site import write_site
from gateway.demo.view import view
from gateway.service import running
from gateway.simulated_chargers import charger_models
from simulators.chargers import SimulatedCharger
from simulators.ems import Ems
from simulators.vtn.v2 import Vtn

_ACT_S = 55.0
_WARM_UP_S = 30.0


async def perform(duration_s: float | None, console: Console) -> dict[str, Any]:
    """Run until the time is up or a signal comes. Returns what the simulators measured."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    story: list[str] = []

    def say(line: str) -> None:
        story.append(f"{time.strftime('%H:%M:%S', time.gmtime())}  {line}")
        if not console.is_terminal:
            console.print(story[-1], markup=False, highlight=False, soft_wrap=True)

    console.print("Starting the gateway and its simulators on this machine...")
    async with AsyncExitStack() as stack:
        chargers: dict[str, SimulatedCharger] = {}
        ems = Ems(BUILDING_KW, lambda: sum(charger.kw for charger in chargers.values()))
        await stack.enter_async_context(ems)
        vtn = await stack.enter_async_context(Vtn())
        assert ems.modbus is not None
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="depot-demo-")))
        path = write_site(folder, meter_port=ems.modbus[1], vtn_url=vtn.url)
        write_past(path, time.time())
        core = (await stack.enter_async_context(running(path))).core
        core.notice = "Demo: every device, and the day of history, is simulated."
        for model in charger_models(core.site):
            chargers[model.id] = SimulatedCharger(model, f"ws://{core.site.ocpp.listen}")
        address = f"http://{core.site.web.listen}/#token={core.site.web.tokens[0].token.reveal()}"
        footer = f"Dashboard, with a simulated day of history: {address}"
        console.print(footer, highlight=False, soft_wrap=True)
        show = Show(core.site, ems, vtn, chargers, say)
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(charger.run()) for charger in chargers.values()]
            await _warm_up(core, stop)
            tasks.append(group.create_task(show.run(min(duration_s or _ACT_S, _ACT_S))))
            if console.is_terminal:
                tasks.append(group.create_task(_draw(core, show, story, console)))
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), duration_s)
            for task in tasks:
                task.cancel()
        return show.figures()


async def _warm_up(core: Core, stop: asyncio.Event) -> None:
    """The show starts when the chargers have their fallbacks and the solver has answered once."""
    deadline = time.monotonic() + _WARM_UP_S
    while time.monotonic() < deadline and not stop.is_set():
        if core.policy.solves and all(o.fallback_stored for o in core.depot.outlets.values()):
            return
        await asyncio.sleep(0.05)


async def _draw(core: Core, show: Show, story: list[str], console: Console) -> None:
    with Live(console=console, auto_refresh=False) as live:
        while True:
            live.update(view(core, show, story, "Ctrl-C stops it all."), refresh=True)
            await asyncio.sleep(0.25)
