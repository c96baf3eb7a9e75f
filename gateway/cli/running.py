"""Runs a simulator's jobs until the user, or the clock, stops them."""

import asyncio
import resource
import signal
from collections.abc import Coroutine, Iterable
from contextlib import suppress
from typing import Any


def allow_many_sockets() -> None:
    """There is one for each charger, and the usual limit is 1,024."""
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))


async def until_stopped(jobs: Iterable[Coroutine[Any, Any, None]], seconds: float | None) -> None:
    stop = asyncio.Event()
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(signal_number, stop.set)
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(job) for job in jobs]
        with suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), seconds)
        for task in tasks:
            task.cancel()
