"""The listening port: admits the configured stations and hands each its link."""

import asyncio
import ssl
import time
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from http import HTTPStatus
from urllib.parse import unquote

from websockets.asyncio.server import ServerConnection, serve
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from protocols.ocpp.access import common_name, refusal
from protocols.ocpp.batch import FrameWriter
from protocols.ocpp.frames import MAX_FRAME_BYTES
from protocols.ocpp.link import StationConnection
from protocols.ocpp.logs import BoundedLog, library_log
from protocols.ocpp.refused import LONGEST_TEXT, Attempt, RefusedStations
from protocols.ocpp.relay import Relay
from protocols.ocpp.relay.dialling import USER_AGENT
from protocols.ocpp.station import Station
from protocols.ocpp.values import Listener, Options, StationConfig, Version

# A judgement: a station that floods must not be back at once, nor stay out of control for long.
FLOOD_PAUSE_SECONDS = 10
# After a restart every station dials at once. A judgement: twice a fleet of 2,000.
_BACKLOG = 4096
# A judgement: several ordinary frames. See `_Socket` for why it is small.
_READ_BYTES = 16 * 1024

# A judgement: handshakes queue up when all stations dial at once, and a goodbye that goes
# unanswered must not hold up a stop.
_HANDSHAKE_SECONDS, _CLOSE_SECONDS = 30, 1
# The other refusals pass by themselves.
_NEEDS_SETTING_UP = (HTTPStatus.NOT_FOUND, HTTPStatus.UNAUTHORIZED, HTTPStatus.BAD_REQUEST)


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
        self.relays: Mapping[str, Relay] = {}
        """For the stations that have a back end. It counts from a station's next link."""
        self.refused = RefusedStations()
        self.writer = FrameWriter()
        self._listener = listener
        self.options = Options()
        self._log = BoundedLog()
        self._barred_until: dict[str, float] = {}

    def configure(self, configs: Iterable[StationConfig], options: Options) -> None:
        """Set the allowed stations. Only one that is gone, or has new credentials, is dropped."""
        self.options = options
        wanted = {config.id: config for config in configs}
        for name in self.stations.keys() - wanted.keys():
            self.stations.pop(name).disconnect()
        for name, config in wanted.items():
            if name in self.stations:
                self.stations[name].reconfigure(config, options)
            else:
                self.stations[name] = Station(config, self._listener, self.options)
            self.stations[name].messages.share_room(len(wanted))
        self.refused.configure(wanted)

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
            logger=library_log,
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
        if USER_AGENT in request.headers.get_all("User-Agent"):
            return socket.respond(HTTPStatus.LOOP_DETECTED, "The gateway has dialled itself\n")
        if reason := _credentials_refusal(socket, station.config):
            response = self._refuse(socket, name, reason, HTTPStatus.UNAUTHORIZED)
            response.headers["WWW-Authenticate"] = 'Basic realm="OCPP", charset="UTF-8"'
            return response
        if time.monotonic() < self._barred_until.get(name, 0):
            return self._refuse(socket, name, "it has just flooded", HTTPStatus.TOO_MANY_REQUESTS)
        if (relay := self.relays.get(name)) and relay.turns_station_away:
            reason = "its back end is away, and in shadow mode nobody stands in"
            return self._refuse(socket, name, reason, HTTPStatus.SERVICE_UNAVAILABLE)
        offered = _offered(request)
        if not _versions(station.config, offered):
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
        if status in _NEEDS_SETTING_UP and (attempt := _attempt(socket, name, host, reason)):
            self.refused.note(attempt, known=name in self.stations)
        return socket.respond(status, f"{status.phrase}\n")

    def _select_subprotocol(
        self, socket: ServerConnection, offered: Sequence[Subprotocol]
    ) -> Subprotocol | None:
        assert socket.request is not None
        name = self._name(socket.request)
        versions = _versions(self.stations[name].config, offered)
        if (relay := self.relays.get(name)) and relay.back_ends_version in versions:
            versions = [relay.back_ends_version]
        return next((p for v in versions for p in offered if p.lower() == v.subprotocol), None)

    async def _serve(self, socket: ServerConnection) -> None:
        assert socket.request is not None
        name = self._name(socket.request)
        station = self.stations.get(name)
        # The configuration may have been replaced during the handshake.
        if station is None or _credentials_refusal(socket, station.config):
            return
        if not (agreed := _versions(station.config, [socket.subprotocol or ""])):
            return
        relay = self.relays.get(name)
        self.refused.admitted(name)
        link = StationConnection(
            socket, name, agreed[0], self.options, station.messages, self.writer, relay
        )
        if relay:
            versions = _versions(station.config, _offered(socket.request))
            relay.attach(link, versions, _authorization(socket.request))
        try:
            await station.serve(link)
        finally:
            if relay:
                relay.detach(link)
        if link.flooded:
            self._barred_until[name] = time.monotonic() + FLOOD_PAUSE_SECONDS


def _attempt(socket: ServerConnection, name: str, host: str, reason: str) -> Attempt | None:
    """None for what is no WebSocket handshake, such as a browser's request or a port scan."""
    request = socket.request
    if request is None or "Sec-WebSocket-Key" not in request.headers:
        return None
    offered = {each.strip().lower() for each in _offered(request)} - {""}
    spoken = [version.subprotocol for version in Version if version.subprotocol in offered]
    certificate_name = common_name(socket.transport.get_extra_info("peercert"))
    return Attempt(
        name[:LONGEST_TEXT],
        host,
        reason,
        tuple(spoken or (each[:LONGEST_TEXT] for each in sorted(offered)[:1])),
        _authorization(request) is not None,
        certificate_name and certificate_name[:LONGEST_TEXT],
    )


def _authorization(request: Request) -> str | None:
    return next(iter(request.headers.get_all("Authorization")), None)


def _offered(request: Request) -> list[str]:
    return ",".join(request.headers.get_all("Sec-WebSocket-Protocol")).split(",")


def _credentials_refusal(socket: ServerConnection, config: StationConfig) -> str | None:
    assert socket.request is not None
    certificate = socket.transport.get_extra_info("peercert")
    return refusal(config.id, config.access, _authorization(socket.request), certificate)


def _versions(config: StationConfig, offered: Sequence[str]) -> list[Version]:
    """Those that may be spoken with it, the best first."""
    names = {name.strip().lower() for name in offered} - {""}
    allowed = [config.version] if config.version else list(Version)
    if not names:
        return allowed if config.version else []
    return [version for version in allowed if version.subprotocol in names]
