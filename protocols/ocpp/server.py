"""The listening port: admits the configured stations and hands each its link."""

import asyncio
import logging
import ssl
import time
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager
from http import HTTPStatus
from urllib.parse import unquote

from websockets.asyncio.server import ServerConnection, serve
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from protocols.ocpp.access import refusal
from protocols.ocpp.frames import MAX_FRAME_BYTES
from protocols.ocpp.link import StationConnection
from protocols.ocpp.logs import BoundedLog
from protocols.ocpp.station import Station
from protocols.ocpp.values import Listener, Options, StationConfig, Version

# A judgement: a station that floods must not be back at once, nor stay out of control for long.
FLOOD_PAUSE_SECONDS = 10
# After a restart every station dials at once. A judgement: twice a fleet of 2,000.
_BACKLOG = 4096
# A judgement: several ordinary frames. See `_Socket` for why it is small.
_READ_BYTES = 16 * 1024

# The library logs a traceback for each port scan, and headers with passwords when debugging.
_library_log = logging.Logger("websockets", logging.CRITICAL)
# A judgement: handshakes queue up when all stations dial at once, and a goodbye that goes
# unanswered must not hold up a stop.
_HANDSHAKE_SECONDS, _CLOSE_SECONDS = 30, 1


class _Socket(ServerConnection):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        # All frames of one read are parsed in one go, so this bounds what a flood can hold up.
        if hasattr(transport, "max_size"):
            transport.max_size = _READ_BYTES
        super().connection_made(transport)


class CentralSystem:
    """The OCPP server: it checks who dials in, and keeps a `Station` for each charger."""

    def __init__(self, listener: Listener) -> None:
        self.stations: dict[str, Station] = {}
        self._listener = listener
        self._options = Options()
        self._log = BoundedLog()
        self._barred_until: dict[str, float] = {}

    def configure(self, configs: Iterable[StationConfig], options: Options) -> None:
        """Set the allowed stations. Only one that is gone, or has new credentials, is dropped."""
        self._options = options
        wanted = {config.id: config for config in configs}
        for name in self.stations.keys() - wanted.keys():
            self.stations.pop(name).disconnect()
        for name, config in wanted.items():
            if name in self.stations:
                self.stations[name].reconfigure(config, options)
            else:
                self.stations[name] = Station(config, self._listener, self._options)

    @asynccontextmanager
    async def listening(
        self, host: str, port: int, tls: ssl.SSLContext | None = None
    ) -> AsyncIterator[int]:
        """Serve while the block runs, and yield the port."""
        async with serve(
            self._serve,
            host,
            port,
            ssl=tls,
            process_request=self._admit,
            select_subprotocol=self._select_subprotocol,
            create_connection=_Socket,
            ping_interval=None,
            open_timeout=_HANDSHAKE_SECONDS,
            close_timeout=_CLOSE_SECONDS,
            max_size=MAX_FRAME_BYTES,
            max_queue=4,
            server_header=None,
            logger=_library_log,
            backlog=_BACKLOG,
        ) as server:
            try:
                yield next(iter(server.sockets)).getsockname()[1]
            finally:
                for station in self.stations.values():
                    if station.config.close_abruptly:
                        station.disconnect()
                # A peer that never finishes its handshake would otherwise hold up the stop.
                for socket in server.handlers:
                    if socket.request is None:
                        socket.transport.abort()

    def _name(self, request: Request) -> str:
        """The last part of the path, or all of it for an id that holds a slash."""
        path = request.path.partition("?")[0].strip("/")
        whole = unquote(path)
        return whole if whole in self.stations else unquote(path.rpartition("/")[2])

    def _admit(self, socket: ServerConnection, request: Request) -> Response | None:
        name = self._name(request)
        station = self.stations.get(name)
        if station is None:
            return self._refuse(socket, name, "its id is not configured", HTTPStatus.NOT_FOUND)
        if reason := _credentials_refusal(socket, station.config):
            response = self._refuse(socket, name, reason, HTTPStatus.UNAUTHORIZED)
            response.headers["WWW-Authenticate"] = 'Basic realm="OCPP", charset="UTF-8"'
            return response
        if time.monotonic() < self._barred_until.get(name, 0):
            return self._refuse(socket, name, "it has just flooded", HTTPStatus.TOO_MANY_REQUESTS)
        offered = ",".join(request.headers.get_all("Sec-WebSocket-Protocol")).split(",")
        if _choose_version(station.config, offered) is None:
            reason = (
                "it offers no OCPP version that is spoken with it"
                if any(offered)
                else "it names no OCPP version (set ocpp_version for it)"
            )
            return self._refuse(socket, name, reason, HTTPStatus.BAD_REQUEST)
        return None

    def _refuse(
        self, socket: ServerConnection, name: str, reason: str, status: HTTPStatus
    ) -> Response:
        # Unknown ids share a few topics, so that they cannot crowd known stations out of the log.
        topic = name if name in self.stations else f"/{hash(name) % 16}"
        host = (socket.remote_address or ("?",))[0]
        self._log.warn(topic + reason, "Charger %r at %s refused: %s.", name[:60], host, reason)
        return socket.respond(status, f"{status.phrase}\n")

    def _select_subprotocol(
        self, socket: ServerConnection, offered: Sequence[Subprotocol]
    ) -> Subprotocol | None:
        assert socket.request is not None
        version = _choose_version(self.stations[self._name(socket.request)].config, offered)
        return next((p for p in offered if version and p.lower() == version.subprotocol), None)

    async def _serve(self, socket: ServerConnection) -> None:
        assert socket.request is not None
        name = self._name(socket.request)
        station = self.stations.get(name)
        # The configuration may have been replaced during the handshake.
        if station is None or _credentials_refusal(socket, station.config):
            return
        if version := _choose_version(station.config, [socket.subprotocol or ""]):
            link = StationConnection(socket, name, version, self._options)
            await station.serve(link)
            if link.flooded:
                self._barred_until[name] = time.monotonic() + FLOOD_PAUSE_SECONDS


def _credentials_refusal(socket: ServerConnection, config: StationConfig) -> str | None:
    assert socket.request is not None
    authorization = next(iter(socket.request.headers.get_all("Authorization")), None)
    certificate = socket.transport.get_extra_info("peercert")
    return refusal(config.id, config.access, authorization, certificate)


def _choose_version(config: StationConfig, offered: Sequence[str]) -> Version | None:
    names = {name.strip().lower() for name in offered} - {""}
    if not names:
        return config.version
    allowed = [config.version] if config.version else list(Version)
    return next((version for version in allowed if version.subprotocol in names), None)
