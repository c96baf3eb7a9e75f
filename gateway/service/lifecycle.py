"""The service's life: start, reload and stop."""

import asyncio
import logging
import signal
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from pathlib import Path

from gateway.common.errors import InputError
from gateway.notifications.notifier import Notifier
from gateway.runtime.adapter_registry import ADAPTERS, Adapter, AdapterKind
from gateway.runtime.composition import Runtime
from gateway.runtime.systemd import notify
from gateway.service.checks import secrets_of
from gateway.service.configuration import Configuration, load_configuration
from gateway.service.garbage import collecting_garbage
from gateway.service.last_good import LastGoodConfiguration
from gateway.service.reload_socket import ReloadSocket, socket_path
from gateway.service.supervisor import Supervisor
from gateway.site.credentials import readable
from gateway.site.model import Site
from gateway.site.ocpp import FIXED_AT_START
from gateway.site.reader import store_path
from gateway.store.database import Store
from gateway.store.lock import sole_gateway

log = logging.getLogger(__name__)

# A judgement: long enough for whoever reloaded to see the alarm about credentials.
_NOTICE_S = 600.0
_FIXED_AT_START = {"ocpp": FIXED_AT_START, "web": ("listen",), "store": ("path",)}


class Service:
    """Starts, reloads and stops the adapters and servers around one `Runtime`."""

    def __init__(self, path: Path, runtime: Runtime, configuration: Configuration) -> None:
        self.runtime = runtime
        self._path = path
        self._alarms = runtime.state.alarms
        self._supervisor = Supervisor(self._alarms)
        self._at_start = configuration
        self._built_on: dict[str, object] = {}
        self._secrets: Path | None = None
        self._notice: asyncio.TimerHandle | None = None
        self._reloading = asyncio.Lock()

    async def start(self) -> None:
        """The chargers come first: until they have their fallback they may run flat out."""
        runtime, supervisor = self.runtime, self._supervisor
        runtime.dispatcher.duty_registry.load(*self._at_start.work)
        await supervisor.launch("the chargers' server", runtime.ocpp)
        supervisor.keep("the control cycle", runtime.loop.run)
        supervisor.keep("the store", runtime.keep_store)
        supervisor.keep("the notifications", Notifier(runtime.state, runtime.store).run)
        for kind in ADAPTERS:
            try:
                await self._launch(kind, kind.build(runtime.site, runtime), self._at_start)
            except InputError as error:
                self._alarms.set("site_file", kind.name, f"Running without {kind.name}. {error}")
        # The web stack is slow to import, so that happens while the chargers are being served.
        server, webhook = await asyncio.to_thread(_web_parts)
        await supervisor.launch("the alarm webhook", webhook(runtime))
        await supervisor.launch("the web server", server(runtime))
        if path := socket_path():
            await supervisor.launch("the reload socket", ReloadSocket(path, self.reload))

    async def reload(self, secrets: Path | None = None) -> str | None:
        """Take the site file as it is now, or keep the old one whole and return why.

        `secrets` holds fresh copies of the secrets that this process cannot read.
        """
        async with self._reloading:
            self._secrets = secrets or self._secrets
            locate = partial(
                readable, site_folder=self._path.absolute().parent, copies=self._secrets
            )
            try:
                new = await asyncio.to_thread(load_configuration, self._path, locate)
                changed = [
                    (kind, kind.build(new.site, self.runtime))
                    for kind in ADAPTERS
                    if self._built_on.get(kind.name) != _settings(kind, new)
                ]
            except InputError as error:
                refusal = f"The old site file stays in use. {error}"
                self.refuse(refusal)
                return refusal
            self._alarms.set("site_file", "reload", None)
            self._warn_of_unapplied_changes(new, secrets_are_fresh=secrets is not None)
            self.runtime.reconfigure(new.site, new.tariff)
            self.runtime.dispatcher.duty_registry.load(*new.work)
            for kind, _ in changed:
                await self._supervisor.cancel(kind.name)
            for kind, adapter in changed:
                await self._launch(kind, adapter, new)
            await self.keep_as_last_good(new)
            log.info("Reloaded %s", self._path)
            return None

    def refuse(self, message: str) -> None:
        """An alarm is logged only as it starts, and the next refusal may have another cause."""
        if ("site_file", "reload") in self._alarms.active:
            log.warning("%s", message)
        self._alarms.set("site_file", "reload", message)

    async def keep_as_last_good(self, configuration: Configuration) -> None:
        last_good = LastGoodConfiguration(self._path)
        try:
            await asyncio.to_thread(last_good.save, configuration)
        except OSError as error:
            log.warning(
                "%s: cannot keep a copy of the site here (%s), so a start with a wrong site file "
                "would fail, or use an older one. Mend that, and reload.",
                last_good.folder,
                error.strerror,
            )

    async def stop(self) -> None:
        async with self._reloading:
            self._alarms.freeze()
            await self._supervisor.stop()

    async def _launch(self, kind: AdapterKind, adapter: Adapter | None, on: Configuration) -> None:
        self._alarms.set("site_file", kind.name, None)
        self._built_on[kind.name] = _settings(kind, on)
        if adapter is not None:
            await self._supervisor.launch(kind.name, adapter)

    def _warn_of_unapplied_changes(self, new: Configuration, *, secrets_are_fresh: bool) -> None:
        for section, keys in _FIXED_AT_START.items():
            for key in keys:
                was, now = (
                    loaded.fingerprint(getattr(getattr(loaded.site, section), key))
                    for loaded in (self._at_start, new)
                )
                place = f"[{section}] {key}"
                message = f"The change to {place} takes effect at the next restart."
                self._alarms.set("site_file", place, message if was != now else None)
        copied = any(source.path != named for named, source in new.files.items())
        message = (
            "A signal cannot hand over secrets/, so a changed token, password or key there is not "
            "in use. Run `systemctl reload depot-gateway` with this release's unit, or restart."
        )
        self._alarms.set(
            "site_file", "secrets", message if copied and not secrets_are_fresh else None
        )
        self._warn_of_credentials(new.site)

    def _warn_of_credentials(self, site: Site) -> None:
        """Nobody but systemd knows whether one has changed, so this alarm ends by itself."""
        names = ", ".join(sorted({s.credential for s in secrets_of(site) if s.credential}))
        message = f"A reload does not renew systemd's credentials. Restart if one changed: {names}."
        alarm = partial(self._alarms.set, "site_file", "credentials")
        alarm(message if names else None)
        if self._notice:
            self._notice.cancel()
        self._notice = asyncio.get_running_loop().call_later(_NOTICE_S, alarm, None)


def _web_parts() -> tuple[Callable[[Runtime], Adapter], Callable[[Runtime], Adapter]]:
    from gateway.web.server import WebServer
    from gateway.web.webhook import Webhook

    return WebServer, Webhook


def _settings(kind: AdapterKind, configuration: Configuration) -> object:
    return configuration.fingerprint([getattr(configuration.site, s) for s in kind.sections])


def _load_or_fall_back(path: Path) -> tuple[Configuration, InputError | None]:
    try:
        return load_configuration(path), None
    except InputError as error:
        if last_good := LastGoodConfiguration(path).load():
            return last_good, error
        raise


@asynccontextmanager
async def running(path: Path) -> AsyncIterator[Service]:
    """Raises InputError for a wrong site file, if none has run here before."""
    configuration, fault = _load_or_fall_back(path)
    site, tariff = configuration.site, configuration.tariff
    for warning in tariff.warnings:
        log.warning("%s", warning)
    async with AsyncExitStack() as cleanup:
        cleanup.enter_context(sole_gateway(store_path(site, path)))
        store = Store(store_path(site, path))
        cleanup.callback(store.close)
        service = Service(path, Runtime(site, tariff, store), configuration)
        cleanup.callback(service.runtime.close)
        cleanup.push_async_callback(service.stop)
        if fault:
            service.refuse(f"Running on the last good site file. {fault} Then reload.")
        await service.start()
        if not fault:
            await service.keep_as_last_good(configuration)
        yield service


async def serve(path: Path) -> None:
    """Run until SIGTERM or SIGINT."""
    signals: asyncio.Queue[signal.Signals] = asyncio.Queue()
    for signal_number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(
            signal_number, signals.put_nowait, signal_number
        )
    async with running(path) as service, collecting_garbage():
        site = service.runtime.site
        shadow = ", in shadow mode: no setpoint is sent" if site.policy.mode == "shadow" else ""
        log.info("%s is running with %d connectors%s", site.site.name, len(site.connectors), shadow)
        notify("READY=1")
        while await signals.get() == signal.SIGHUP:
            await service.reload()
        notify("STOPPING=1")
        log.info("Stopping. Each charger goes to its fallback when its lease ends")
