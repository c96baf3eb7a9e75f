"""The service's life: start, reload and stop."""

import asyncio
import gc
import logging
import signal
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from pathlib import Path

from gateway.core import Core
from gateway.errors import InputError
from gateway.fleet.files import filed_work
from gateway.links import LINKS, Adapter, LinkKind, Server
from gateway.loop import keep_running
from gateway.notify import notify
from gateway.site.checks import load_runnable
from gateway.site.model import Site
from gateway.site.ocpp import FIXED_AT_START
from gateway.site.reader import store_path
from gateway.store.database import Store
from gateway.store.keeper import keep_store
from gateway.store.lock import sole_gateway

log = logging.getLogger(__name__)

# A cycle of 2,000 chargers makes this many objects. At Python's 700 they would be walked several
# times before they are dropped, and set off full collections that stall every order.
_GC_ALLOCATIONS = 50_000


class Service:
    def __init__(self, path: Path, core: Core) -> None:
        self.core = core
        self._path = path
        self._tasks: dict[str, asyncio.Task[None]] = {}

    async def start(self) -> None:
        """The chargers come first: until they have their fallback they may run flat out."""
        core = self.core
        core.fleet.agenda.load(*filed_work(core.site))
        adapters = [(kind, kind.build(core.site, core)) for kind in LINKS]
        await self._launch("the chargers' server", core.ocpp)
        self._keep("the control cycle", core.loop.run)
        self._keep("the store", partial(keep_store, core.store, core.depot))
        for kind, adapter in adapters:
            await self._launch(kind.name, adapter)
        # The web stack is slow to import, so that happens while the chargers are being served.
        web = await asyncio.to_thread(_web_server)
        await self._launch("the web server", web(core))

    async def reload(self) -> None:
        """Take the site file as it is now, or keep the old one whole if it is wrong."""
        core, alarms = self.core, self.core.depot.alarms
        try:
            site, tariff = await asyncio.to_thread(load_runnable, self._path)
            work = await asyncio.to_thread(filed_work, site)
            changed = [(k, k.build(site, core)) for k in LINKS if _differs(k, core.site, site)]
        except InputError as error:
            alarms.set("site_file", "reload", f"The old site file stays in use. {error}")
            return
        alarms.set("site_file", "reload", None)
        for key in _needing_a_restart(core.site, site):
            alarms.set("site_file", key, f"The change to {key} takes effect at the next restart.")
        core.reconfigure(site, tariff)
        core.fleet.agenda.load(*work)
        for kind, _ in changed:
            await self._cancel(kind.name)
        for kind, adapter in changed:
            try:
                await self._launch(kind.name, adapter)
                alarms.set("site_file", kind.name, None)
            except InputError as error:
                alarms.set("site_file", kind.name, f"{error} Then restart.")
        log.info("Reloaded %s", self._path)

    async def stop(self) -> None:
        for name in reversed(list(self._tasks)):
            await self._cancel(name)

    async def _launch(self, name: str, adapter: Adapter | None) -> None:
        if isinstance(adapter, Server):
            await adapter.start()
        if adapter is not None:
            self._keep(name, adapter.run)
            await asyncio.sleep(0)  # a task that has not begun would not clean up when cancelled

    def _keep(self, name: str, run: Callable[[], Awaitable[None]]) -> None:
        self._tasks[name] = asyncio.create_task(keep_running(name, run, self.core.depot.alarms))

    async def _cancel(self, name: str) -> None:
        if task := self._tasks.pop(name, None):
            task.cancel()
            await asyncio.wait([task], timeout=5)


def _web_server() -> Callable[[Core], Adapter]:
    from gateway.web.server import WebServer

    return WebServer


def _differs(kind: LinkKind, old: Site, new: Site) -> bool:
    return any(getattr(old, section) != getattr(new, section) for section in kind.sections)


def _needing_a_restart(old: Site, new: Site) -> list[str]:
    fixed = {
        "ocpp": FIXED_AT_START,
        "web": ("listen",),
        "store": ("path",),
    }
    return [
        f"[{section}] {key}"
        for section, keys in fixed.items()
        for key in keys
        if getattr(getattr(old, section), key) != getattr(getattr(new, section), key)
    ]


@asynccontextmanager
async def running(path: Path) -> AsyncIterator[Service]:
    site, tariff = load_runnable(path)
    for warning in tariff.warnings:
        log.warning("%s", warning)
    async with AsyncExitStack() as cleanup:
        cleanup.enter_context(sole_gateway(store_path(site, path)))
        store = Store(store_path(site, path))
        cleanup.callback(store.close)
        service = Service(path, Core(site, tariff, store))
        cleanup.callback(service.core.close)
        cleanup.push_async_callback(service.stop)
        await service.start()
        yield service


async def serve(path: Path) -> None:
    """Run until SIGTERM or SIGINT."""
    signals: asyncio.Queue[signal.Signals] = asyncio.Queue()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, signals.put_nowait, number)
    gc.set_threshold(_GC_ALLOCATIONS)
    async with running(path) as service:
        gc.freeze()  # the libraries' objects stay for good, and need not be walked again
        site = service.core.site
        shadow = ", in shadow mode: no order is sent" if site.policy.mode == "shadow" else ""
        log.info("%s is running with %d connectors%s", site.site.name, len(site.outlets), shadow)
        notify("READY=1")
        while await signals.get() == signal.SIGHUP:
            await service.reload()
        notify("STOPPING=1")
        log.info("Stopping. Each charger goes to its fallback when its lease ends")
