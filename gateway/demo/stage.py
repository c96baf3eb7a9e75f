"""What both demos need around them: a folder, a way to stop, and jobs that end together."""

import asyncio
import logging
import os
import signal
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import Any

from gateway.runtime.composition import Runtime

# A judgement: time for a slow machine to start the solver. After it the demo goes on anyway.
_WARM_UP_S = 30.0
# With these, the service would use the state and the sockets of an installed gateway.
_UNIT_VARIABLES = ("STATE_DIRECTORY", "RUNTIME_DIRECTORY", "CREDENTIALS_DIRECTORY", "NOTIFY_SOCKET")


def stop_on_signal() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


@contextmanager
def own_folder() -> Iterator[Path]:
    """The only place that the demo's service writes to. It is deleted afterwards."""
    for name in _UNIT_VARIABLES:
        os.environ.pop(name, None)
    with tempfile.TemporaryDirectory(prefix="depot-demo-") as folder:
        yield Path(folder)


@asynccontextmanager
async def play(stop: asyncio.Event, duration_s: float | None) -> AsyncIterator[Callable[..., None]]:
    """Gives a function that starts jobs. After the block, they run until the time is up."""
    async with asyncio.TaskGroup() as group:
        tasks: list[asyncio.Task[None]] = []

        def start(*jobs: Coroutine[Any, Any, None]) -> None:
            tasks.extend(map(group.create_task, jobs))

        yield start
        with suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), duration_s)
        # An MQTT client that is stopped in mid-handshake complains through asyncio's log.
        logging.getLogger("asyncio").setLevel(logging.CRITICAL)
        for task in tasks:
            task.cancel()


async def warm_up(runtime: Runtime, stop: asyncio.Event) -> None:
    """Wait until the links are up and the solver has answered once."""
    deadline, state = time.monotonic() + _WARM_UP_S, runtime.state
    shadow = runtime.site.policy.mode == "shadow"
    while time.monotonic() < deadline and not stop.is_set():
        linked = all(link.up for link in state.links.by_name.values())
        stored = shadow or all(c.fallback_stored for c in state.connectors.values())
        if linked and runtime.policy.solves and stored:
            return
        await asyncio.sleep(0.05)
