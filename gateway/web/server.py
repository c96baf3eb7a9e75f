"""Serves the API inside the service's event loop."""

import asyncio
import logging
import os
import socket
import ssl
from collections.abc import Awaitable, Callable

from gateway.common.errors import InputError
from gateway.runtime.composition import Runtime
from gateway.runtime.control_loop import keep_running
from gateway.web.app import make_app
from gateway.web.cache import ResponseCache
from gateway.web.connections import Connections

log = logging.getLogger(__name__)


class WebServer:
    """The adapter that serves the API and the dashboard on `[web] listen`."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._address, self._tls = runtime.site.web.listen, runtime.site.web.access.tls
        self._cache = ResponseCache(runtime)
        if self._tls:
            self._tls.sni_callback = self._use_the_latest_certificate
        self._app = make_app(self._cache, on_loopback=self._address.is_loopback)
        logging.getLogger("uvicorn.error").setLevel(logging.ERROR)  # it warns of every port scan

    async def start(self) -> None:
        # FastAPI builds its routes on first use, which would hold up a control cycle.
        await asyncio.to_thread(self._app.openapi)
        self._socket = self._listen()
        log.info("The dashboard is at %s://%s/", "https" if self._tls else "http", self._address)
        if not self._tls and not self._address.is_loopback:
            log.warning("[web] has no certificate, so its tokens cross the network unencrypted")

    async def run(self) -> None:
        background: dict[str, Callable[[], Awaitable[None]]] = {
            "the live chart": self._cache.keep_sampling,
            "the month's money": self._cache.keep_money_fresh,
            "the web certificate": self._watch_the_scheme,
        }
        alarms = self._runtime.state.alarms
        tasks = [asyncio.create_task(keep_running(n, run, alarms)) for n, run in background.items()]
        try:
            with self._socket:
                await Connections(self._app, self._tls).serve(self._socket)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    def _listen(self) -> socket.socket:
        family = socket.AF_INET6 if ":" in self._address.host else socket.AF_INET
        try:
            return socket.create_server(self._address, family=family, backlog=socket.SOMAXCONN)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise InputError(
                f"[web] listen: cannot listen on {self._address} ({cause}). Stop whatever uses "
                "it, or choose another address."
            ) from None

    def _use_the_latest_certificate(
        self, connection: ssl.SSLObject | ssl.SSLSocket, _name: str | None, _: ssl.SSLContext
    ) -> None:
        if latest := self._runtime.site.web.access.tls:
            connection.context = latest

    async def _watch_the_scheme(self) -> None:
        while True:
            changed = bool(self._runtime.site.web.certificate) != bool(self._tls)
            message = "The change between HTTP and HTTPS takes effect at the next restart."
            self._runtime.state.alarms.set("site_file", "[web] TLS", message if changed else None)
            await asyncio.sleep(1)
