"""One WebSocket to a station: calls in both directions, its liveness and its share of our time."""

import asyncio
import itertools
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from websockets.asyncio.server import ServerConnection, broadcast
from websockets.exceptions import ConnectionClosed

from protocols.ocpp import frames, schemas
from protocols.ocpp.frames import Call, CallError, CallResult, Failure, FrameError
from protocols.ocpp.logs import BoundedLog
from protocols.ocpp.values import Options, Payload, Version

# Each station's share of the one event loop. A judgement: far above ordinary traffic, with a burst
# that lets an offline queue through. Much more would let one faulty station delay the rest.
FRAMES_PER_SECOND = 100
BURST_FRAMES = 1000
_BYTES_PER_EXTRA_FRAME = 2048
_FRAMES_PER_TURN = 4
# A judgement: hundreds of our messages. A station that is this far behind has stopped reading.
_MOST_UNSENT_BYTES = 256 * 1024
# A judgement: it leaves time for a ping to be answered after a missed heartbeat.
_SILENT_HEARTBEATS = 3
# How long a background call may hold up a lease. A judgement: a sound station answers within it,
# and control counts one that leaves a setpoint unanswered for 3 s as not compliant.
_EXPEDITED_SECONDS = 1.0
# A station discards these after a few refusals, so over the rate they are slowed instead.
_NEVER_REFUSED = {"TransactionEvent", "StartTransaction", "StopTransaction", "MeterValues"}

_call_ids = itertools.count(int(time.time() * 1000))


class NoAnswer(Exception):
    """The station did not answer in time, or its link is down."""


class Reply(NamedTuple):
    """The answer to a station's call. With `once_stored`, it waits for the write to disk."""

    payload: Payload
    once_stored: asyncio.Future[bool] | None = None


class _Pending(NamedTuple):
    id: str
    answer: asyncio.Future[CallResult | Failure | None]
    expedited_deadline: float | None


class StationConnection:
    """One station's WebSocket: it matches answers to calls, limits the rate and detects silence."""

    def __init__(
        self, socket: ServerConnection, name: str, version: Version, options: Options
    ) -> None:
        self.version = version
        self.spoken = asyncio.Event()
        self.flooded = False
        self.expedited = False
        self.log = BoundedLog()
        self._socket = socket
        self._name = name
        self._options = options
        self._loop = asyncio.get_running_loop()
        self._heard_at = self._counted_at = self._loop.time()
        self._allowance = float(BURST_FRAMES)
        self._one_call = asyncio.Lock()
        self._pending: _Pending | None = None
        self._pinging: asyncio.Task[None] | None = None
        self._closed = False

    async def serve(self, answer: Callable[[str, Payload], Reply]) -> None:
        """Read frames until the link ends."""
        watcher = asyncio.create_task(self._watch())
        try:
            for count in itertools.count(1):
                data = await self._socket.recv(decode=False)
                assert isinstance(data, bytes)
                if self._closed:
                    return
                pause_seconds = self._receive(data, answer)
                # Buffered frames arrive without a wait, so the other stations need a turn.
                if pause_seconds or count % _FRAMES_PER_TURN == 0:
                    await asyncio.sleep(pause_seconds)
        except ConnectionClosed as closed:
            if closed.sent and closed.sent.code == 1009:
                self.drop(f"it sent a frame of more than {frames.MAX_FRAME_BYTES} bytes")
        finally:
            watcher.cancel()
            self._end()

    def drop(self, reason: str | None = None) -> None:
        """End the link at once, with no closing handshake."""
        if reason:
            self.log.warn("drop", "Charger %s: link dropped, as %s.", self._name, reason)
        self._socket.transport.abort()
        self._end()

    async def call(self, action: str, payload: Payload, *, can_wait: bool = False) -> Payload:
        """Raises CallError or NoAnswer. A call that `can_wait` gives way to `expedite`."""
        schemas.require_valid(self.version, action, payload, response=False)
        async with self._one_call:
            if self._closed:
                raise NoAnswer(f"the link closed before {action}")
            deadline = self._loop.time() + _EXPEDITED_SECONDS if can_wait else None
            self._pending = pending = _Pending(
                str(next(_call_ids)), self._loop.create_future(), deadline
            )
            timer = self._loop.call_later(self._options.call_timeout_seconds, _give_up, pending)
            if self.expedited:
                self.expedite()
            try:
                self._send(frames.write_call(pending.id, action, payload))
                answer = await pending.answer
            finally:
                timer.cancel()
                self._pending = None
        if answer is None:
            raise NoAnswer(f"no answer to {action}")
        if isinstance(answer, Failure):
            raise CallError(answer.code)
        return answer.payload

    def expedite(self) -> None:
        """Cut short the calls that can wait, until `expedited` is reset: an urgent one is next."""
        self.expedited = True
        if self._pending and self._pending.expedited_deadline is not None:
            self._loop.call_at(self._pending.expedited_deadline, _give_up, self._pending)

    def probe(self, seconds: float) -> bool:
        """Call it every `seconds`. Returns False while the station leaves a ping unanswered."""
        if self._loop.time() - self._heard_at < seconds:
            return True
        if self._pinging and not self._pinging.done():
            return False
        self._ping()
        return True

    def _end(self) -> None:
        self._closed = True
        if self._pinging:
            self._pinging.cancel()
        if self._pending:
            _give_up(self._pending)

    def _receive(self, data: bytes, answer: Callable[[str, Payload], Reply]) -> float:
        """Handle one frame, and return how long to wait before the next."""
        self._spend(1 + len(data) // _BYTES_PER_EXTRA_FRAME)
        if self._allowance < -BURST_FRAMES:
            self.flooded = True
            self.drop(f"it keeps sending more than {FRAMES_PER_SECOND} frames a second")
            return 0
        try:
            frame = frames.read_frame(data)
        except FrameError as error:
            self.log.warn("frame", "Charger %s: frame refused, as %s.", self._name, error)
            if error.call_id:
                self._refuse(error.call_id, CallError("RpcFrameworkError", str(error)))
            return 0
        if isinstance(frame, Call):
            if self._allowance < 0 and frame.action not in _NEVER_REFUSED:
                self.log.warn("rate", "Charger %s: calls refused, as too frequent.", self._name)
                self._refuse(frame.id, CallError("GenericError", "too many messages"))
                return 0
            self._answer(frame, answer)
            return max(0.0, -self._allowance / FRAMES_PER_SECOND)
        pending = self._pending
        if frame and pending and frame.id == pending.id and not pending.answer.done():
            pending.answer.set_result(frame)
        return 0

    def _spend(self, cost: int) -> None:
        self._heard_at = now = self._loop.time()
        earned = (now - self._counted_at) * FRAMES_PER_SECOND
        self._allowance = min(BURST_FRAMES, self._allowance + earned) - cost
        self._counted_at = now

    def _answer(self, call: Call, answer: Callable[[str, Payload], Reply]) -> None:
        try:
            if call.action not in schemas.actions(self.version):
                raise CallError("NotImplemented", "this action is not known")
            if problem := schemas.deviation(self.version, call.action, call.payload, False):
                self.log.warn(call.action, "Charger %s: %s; read anyway.", self._name, problem)
            reply = answer(call.action, call.payload)
            schemas.require_valid(self.version, call.action, reply.payload, response=True)
        except CallError as error:
            self._refuse(call.id, error)
        except Exception:  # One bad message must not end the link.
            self.log.warn("bug", "Charger %s: %s failed.", self._name, call.action, exc_info=True)
            self._refuse(call.id, CallError("InternalError"))
        else:
            result = frames.write_result(call.id, reply.payload)
            if reply.once_stored is None:
                self._send(result)
            else:
                reply.once_stored.add_done_callback(partial(self._acknowledge, call.id, result))
        self.spoken.set()

    def _acknowledge(self, call_id: str, result: str, stored: asyncio.Future[bool]) -> None:
        if not stored.cancelled() and stored.result():
            self._send(result)
        else:
            self._refuse(call_id, CallError("InternalError", "not stored; send it again"))

    def _refuse(self, call_id: str, error: CallError) -> None:
        self._send(frames.write_error(self.version, call_id, error))

    def _send(self, text: str) -> None:
        if self._closed or self._socket.transport.is_closing():
            return
        if self._socket.transport.get_write_buffer_size() > _MOST_UNSENT_BYTES:
            self.drop("it does not read what it is sent")
        else:
            broadcast((self._socket,), text)  # The library's one way to send without waiting.

    async def _watch(self) -> None:
        """Any frame or pong proves life. Some stations never pong, and some never beat."""
        interval = self._options.heartbeat_seconds
        while True:
            await asyncio.sleep(interval)
            silence = self._loop.time() - self._heard_at
            if silence >= _SILENT_HEARTBEATS * interval:
                self.drop(f"it has been silent for {silence:.0f} s")
                return
            if silence >= interval:
                self._ping()

    def _ping(self) -> None:
        if self._pinging:
            self._pinging.cancel()
        self._pinging = asyncio.create_task(self._await_pong())

    async def _await_pong(self) -> None:
        with suppress(ConnectionClosed):
            await (await self._socket.ping())
            self._heard_at = self._loop.time()


def _give_up(pending: _Pending) -> None:
    if not pending.answer.done():
        pending.answer.set_result(None)
