"""The service's running parts. One that fails, or cannot open its port, never stops the rest."""

import asyncio
from collections.abc import Awaitable, Callable

from gateway.common.errors import InputError
from gateway.runtime.adapter_registry import Adapter, ListeningAdapter
from gateway.runtime.control_loop import keep_running
from gateway.state.alarms import Alarms

# How often a taken port is tried again: the unit's RestartSec=.
_RETRY_S = 2.0
# A judgement: time to close a link. One part that hangs must not use up the unit's
# TimeoutStopSec=30.
_CANCEL_S = 5.0


class Supervisor:
    """Owns the background tasks: starts each, restarts one that fails, and ends them."""

    def __init__(self, alarms: Alarms) -> None:
        self._alarms = alarms
        self._tasks: dict[str, asyncio.Task[None]] = {}

    def keep(self, name: str, run: Callable[[], Awaitable[None]]) -> None:
        self._tasks[name] = asyncio.create_task(keep_running(name, run, self._alarms))

    async def launch(self, name: str, adapter: Adapter) -> None:
        """Returns once it runs, or has failed to open its port and goes on trying."""
        tried = asyncio.Event()

        async def run() -> None:
            try:
                while isinstance(adapter, ListeningAdapter) and not await self._open(name, adapter):
                    tried.set()
                    await asyncio.sleep(_RETRY_S)
            finally:
                tried.set()
            await adapter.run()

        self.keep(name, run)
        await tried.wait()

    async def cancel(self, name: str) -> None:
        """For a part that is removed or replaced, whose alarms nobody else would clear."""
        await self._end(name)
        for kind in ("port", "internal"):
            self._alarms.set(kind, name, None)

    async def stop(self) -> None:
        for name in reversed(list(self._tasks)):
            await self._end(name)

    async def _end(self, name: str) -> None:
        if task := self._tasks.pop(name, None):
            task.cancel()
            await asyncio.wait([task], timeout=_CANCEL_S)

    async def _open(self, name: str, server: ListeningAdapter) -> bool:
        try:
            await server.start()
        except InputError as error:
            self._alarms.set("port", name, f"Running without {name}, and trying again. {error}")
            return False
        self._alarms.set("port", name, None)
        return True
