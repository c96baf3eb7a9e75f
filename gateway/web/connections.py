"""Takes connections, and chooses which one makes way when there are too many.

uvicorn would take any number, wait for ever for a request to be completed, and not see one until
its TLS handshake was done.
"""

import asyncio
import socket
import ssl
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import uvicorn
from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol
from uvicorn.server import ServerState

# A judgement: enough for every screen, and the chargers need the process's other file descriptors.
_MOST_CONNECTIONS = 256
# A judgement: a screen asks far more often, and a silent connection must not keep its place.
_IDLE_S = 20.0
# A stranger is a caller that has shown no token, as everyone is until their first request is read.
# A judgement: a quarter of the places is kept for them, so that viewers cannot shut out an
# operator.
_STRANGERS_PLACES = 64
# A judgement: with 64 places, a newcomer has at least 8 turns of the event loop to show its token,
# and the control cycle never waits behind more than 8 handshakes.
_ACCEPTS_A_TURN = 8
# A judgement: without a pause, a lack of file descriptors would make the loop spin.
_AFTER_A_FAILED_ACCEPT_S = 0.1
_ROLE_RANK = {None: 0, "viewer": 1, "feed": 1, "operator": 2}


@dataclass(eq=False)
class Caller:
    """One connection. A request finds it in its state."""

    socket: socket.socket
    host: str
    active_at: float
    role: str | None = None
    """That of the last token that it showed."""
    requests: dict[asyncio.Task[None], str] = field(default_factory=dict)
    """Those in progress, with their methods."""
    gone: asyncio.Event = field(default_factory=asyncio.Event)

    def hang_up(self) -> None:
        """Its task hears of this as of any hang-up, be it in a handshake or in an answer."""
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)


class _Http(H11Protocol):
    def __init__(self, config: uvicorn.Config, state: ServerState, caller: Caller) -> None:
        super().__init__(config, state, {"caller": caller})
        self._caller = caller

    def connection_lost(self, exc: Exception | None) -> None:
        """A change is carried through. Reads that nobody waits for would only pile up."""
        super().connection_lost(exc)
        self._caller.gone.set()
        for task, method in self._caller.requests.items():
            if method == "GET":
                task.cancel()


class Connections:
    """Accepts HTTP connections up to a limit, and drops the idle and the least entitled."""

    def __init__(self, app: ASGIApp, tls: ssl.SSLContext | None) -> None:
        self._app, self._tls = app, tls
        self._now: Callable[[], float] = asyncio.get_running_loop().time
        self._callers: set[Caller] = set()
        self._state = ServerState()
        self._config = uvicorn.Config(
            self._answer,
            interface="asgi3",
            http=H11Protocol,
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
        )
        self._config.load()

    async def serve(self, listening: socket.socket) -> None:
        """Until it is cancelled."""
        listening.setblocking(False)
        loop, pending = asyncio.get_running_loop(), asyncio.Event()
        try:
            async with asyncio.TaskGroup() as tasks:
                while True:
                    loop.add_reader(listening, pending.set)
                    await pending.wait()
                    loop.remove_reader(listening)
                    pending.clear()
                    await self._accept_some(listening, tasks)
        finally:
            loop.remove_reader(listening)
            for caller in self._callers:  # those whose tasks had not begun
                caller.socket.close()

    async def _accept_some(self, listening: socket.socket, tasks: asyncio.TaskGroup) -> None:
        for _ in range(_ACCEPTS_A_TURN):
            try:
                link, peer = listening.accept()
            except BlockingIOError:
                return
            except OSError:  # out of file descriptors, or the caller has given up
                self._make_way()
                await asyncio.sleep(_AFTER_A_FAILED_ACCEPT_S)
                return
            if len(self._callers) >= _MOST_CONNECTIONS:
                self._make_way()
            caller = Caller(link, peer[0], self._now())
            self._callers.add(caller)
            tasks.create_task(self._attend(caller))

    def _make_way(self) -> None:
        """Strangers go first, then viewers: the longest quiet, of the host that holds the most."""
        held = Counter((caller.host, caller.role) for caller in self._callers)

        def rank(caller: Caller) -> tuple[int, int, float]:
            return _ROLE_RANK[caller.role], -held[caller.host, caller.role], caller.active_at

        known = {caller for caller in self._callers if caller.role}
        crowded = len(known) > _MOST_CONNECTIONS - _STRANGERS_PLACES
        if weakest := min(known if crowded else self._callers, key=rank, default=None):
            self._callers.remove(weakest)
            weakest.hang_up()

    async def _attend(self, caller: Caller) -> None:
        http = _Http(self._config, self._state, caller)
        try:
            with suppress(OSError):
                caller.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                transport, _ = await asyncio.get_running_loop().connect_accepted_socket(
                    lambda: http,
                    caller.socket,
                    ssl=self._tls,
                    ssl_handshake_timeout=_IDLE_S if self._tls else None,
                )
                try:
                    await self._until_idle(caller)
                finally:
                    caller.hang_up()
                    if not transport.is_closing():
                        transport.abort()
        finally:
            self._callers.discard(caller)

    async def _until_idle(self, caller: Caller) -> None:
        while not caller.gone.is_set():
            left_s = _IDLE_S if caller.requests else caller.active_at + _IDLE_S - self._now()
            if left_s <= 0:
                return
            with suppress(TimeoutError):
                async with asyncio.timeout(left_s):
                    await caller.gone.wait()

    async def _answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        caller: Caller = scope["state"]["caller"]
        task = asyncio.current_task()
        if task is None or (caller.gone.is_set() and scope["method"] == "GET"):
            return
        caller.requests[task], caller.active_at = scope["method"], self._now()
        try:
            await self._app(scope, receive, send)
        except asyncio.CancelledError:
            if not caller.gone.is_set():  # uvicorn would log it as a fault
                raise
        finally:
            del caller.requests[task]
            caller.active_at = self._now()
