"""Serves the API inside the service's event loop."""

import asyncio
import logging
import socket
import ssl
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from gateway.core import Core
from gateway.errors import InputError
from gateway.loop import keep_running
from gateway.web.app import make_app
from gateway.web.board import Board
from gateway.web.webhook import Webhook

log = logging.getLogger(__name__)

_MOST_CONNECTIONS = 256  # the chargers need the process's other file descriptors
_IDLE_S = 20.0


class _Uvicorn(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The service handles signals itself."""
        yield


class _Connection(H11Protocol):
    """uvicorn takes any number of connections, and waits for ever for a request to be completed."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._watch = self.loop.call_later(_IDLE_S, self._drop_if_idle, None)
        if len(self.connections) > _MOST_CONNECTIONS:
            transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._watch.cancel()
        super().connection_lost(exc)

    def _drop_if_idle(self, last_request: object) -> None:
        if self.cycle is last_request and (self.cycle is None or self.cycle.response_complete):
            self.transport.abort()
        else:
            self._watch = self.loop.call_later(_IDLE_S, self._drop_if_idle, self.cycle)


class WebServer:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._address, self._tls = core.site.web.listen, core.site.web.access.tls
        self._board, self._webhook = Board(core), Webhook(core)
        self._socket: socket.socket | None = None
        self._app = make_app(self._board, on_loopback=self._address.is_loopback)
        logging.getLogger("uvicorn.error").setLevel(logging.ERROR)  # it warns of every port scan

    async def start(self) -> None:
        # FastAPI builds its routes on first use, which would hold up a control cycle.
        await asyncio.to_thread(self._app.openapi)
        self._socket = self._listen()
        log.info("The dashboard is at %s://%s/", "https" if self._tls else "http", self._address)
        if not self._tls and not self._address.is_loopback:
            log.warning("[web] has no certificate, so its tokens cross the network unencrypted")

    async def run(self) -> None:
        chores: dict[str, Callable[[], Awaitable[None]]] = {
            "the alarm webhook": self._webhook.run,
            "the live chart": self._board.keep_sampling,
            "the month's money": self._board.keep_counting,
            "the web certificate": self._watch_the_scheme,
        }
        alarms = self._core.depot.alarms
        tasks = [asyncio.create_task(keep_running(n, run, alarms)) for n, run in chores.items()]
        try:
            await self._serve()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    def _listen(self) -> socket.socket:
        family = socket.AF_INET6 if ":" in self._address.host else socket.AF_INET
        try:
            return socket.create_server(self._address, family=family)
        except OSError as error:
            raise InputError(
                f"[web] listen: cannot listen on {self._address} ({error.strerror}). Stop "
                "whatever uses it, or choose another address."
            ) from None

    async def _serve(self) -> None:
        config = uvicorn.Config(
            self._app,
            http=_Connection,
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            backlog=_MOST_CONNECTIONS,
        )
        config.load()
        if self._tls:
            self._tls.sni_callback = self._use_the_latest_certificate
            config.ssl = self._tls
        server, listening, self._socket = _Uvicorn(config), self._socket or self._listen(), None
        serving = asyncio.create_task(server.serve([listening]))
        try:
            await asyncio.shield(serving)
        finally:
            server.should_exit = server.force_exit = True
            for connection in list(server.server_state.connections):
                connection.transport.abort()
            try:
                await serving
            finally:
                listening.close()

    def _use_the_latest_certificate(
        self, connection: ssl.SSLObject | ssl.SSLSocket, _name: str | None, _: ssl.SSLContext
    ) -> None:
        if latest := self._core.site.web.access.tls:
            connection.context = latest

    async def _watch_the_scheme(self) -> None:
        while True:
            changed = bool(self._core.site.web.certificate) != bool(self._tls)
            message = "The change between HTTP and HTTPS takes effect at the next restart."
            self._core.depot.alarms.set("site_file", "[web] TLS", message if changed else None)
            await asyncio.sleep(1)
