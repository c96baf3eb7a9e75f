"""Serves the API inside the service's event loop."""

import asyncio
import logging
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn

from gateway.core import Core
from gateway.errors import InputError
from gateway.web.app import make_app

log = logging.getLogger(__name__)


class _Uvicorn(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The service handles signals itself."""
        yield


class WebServer:
    def __init__(self, core: Core) -> None:
        self._address = core.site.web.listen
        config = uvicorn.Config(
            make_app(core), log_config=None, access_log=False, lifespan="off", ws="none"
        )
        self._server = _Uvicorn(config)

    async def start(self) -> None:
        family = socket.AF_INET6 if ":" in self._address.host else socket.AF_INET
        try:
            self._socket = socket.create_server(self._address, family=family)
        except OSError as error:
            raise InputError(
                f"[web] listen: cannot listen on {self._address} ({error.strerror}). Stop "
                "whatever uses it, or choose another address."
            ) from None
        log.info("The dashboard is at http://%s/", self._address)

    async def run(self) -> None:
        serving = asyncio.create_task(self._server.serve([self._socket]))
        try:
            await asyncio.shield(serving)
        finally:
            self._server.should_exit = self._server.force_exit = True
            await serving
