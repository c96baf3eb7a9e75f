"""One WebSocket to a station: calls in both directions, its liveness and its share of our time."""

import asyncio
import itertools
import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Protocol

from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

from protocols.ocpp import frames, schemas
from protocols.ocpp.batch import FrameWriter
from protocols.ocpp.frames import Answer, Call, CallError, CallResult, Failure, FrameError
from protocols.ocpp.logs import BoundedLog
from protocols.ocpp.message_log import MessageLog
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
# A judgement: a back end makes one call at a time, and has given up long before this many more.
_MOST_LATE_ANSWERS = 16
_RECHECK_SECONDS = 0.05

_call_ids = itertools.count(int(time.time() * 1000))


class NoAnswer(Exception):
    """The station did not answer in time, or its link is down."""


class Reply(NamedTuple):
    """The answer to a station's call. With `once_stored`, it waits for the write to disk."""

    payload: Payload
    once_stored: asyncio.Future[bool] | None = None


class Passage(Protocol):
    """The way to a back end, which then answers the station's calls. No method may wait."""

    def station_called(
        self, link: "StationConnection", call: Call, text: str, own: Reply | CallError
    ) -> None:
        """The call has been read, and `own` is what the gateway alone would have answered."""

    def station_sent(self, text: str) -> None:
        """A frame that takes no answer, and is none."""


class OpenCall(NamedTuple):
    """A call that has been written. Its answer is None if it is given up."""

    id: str
    answer: asyncio.Future[CallResult | Failure | None]
    deadline: float
    expedited_deadline: float | None

    def abandon(self) -> None:
        if not self.answer.done():
            self.answer.set_result(None)


class StationConnection:
    """One station's WebSocket: it matches answers to calls, limits the rate and detects silence."""

    def __init__(
        self,
        socket: ServerConnection,
        name: str,
        version: Version,
        options: Options,
        messages: MessageLog,
        writer: FrameWriter,
        passage: Passage | None = None,
    ) -> None:
        self.version = version
        self.spoken = asyncio.Event()
        self.flooded = False
        self.expedited = False
        self.log = BoundedLog()
        self._socket = socket
        self._name = name
        self._options = options
        self._messages = messages
        self._writer = writer
        self._loop = asyncio.get_running_loop()
        self._heard_at = self._counted_at = self._loop.time()
        self._allowance = float(BURST_FRAMES)
        self._one_call = asyncio.Lock()
        self._pending: OpenCall | None = None
        self._pinging: asyncio.Task[None] | None = None
        self._closed = False
        self._passage = passage
        self._passed: dict[str, Callable[[Answer], None]] = {}
        """By id, who takes the answer to each of the back end's calls."""
        self._unanswered = ("", 0.0)
        """The last call, while it is unanswered, and its time-out. It may have given way to a
        lease, but the back end's next call waits for it."""
        self._hold: tuple[asyncio.Future[Any], float] | None = None
        self._has_ponged = False
        self._pinged_at = -math.inf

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
        while hold := self._hold:
            await asyncio.wait([hold[0]], timeout=max(0.0, hold[1] - self._loop.time()))
            self._hold = None if self._hold is hold else self._hold
        async with self._one_call:
            if self._pending:  # one that was written at once, which takes no lock
                await asyncio.wait([self._pending.answer])
            if self._closed:
                raise NoAnswer(f"the link closed before {action}")
            return _payload(await self._settle(self._write(action, payload, can_wait)), action)

    def write_call(self, action: str, payload: Payload) -> OpenCall | None:
        """Write a call at once, unless it would have to wait. Hand it to `answer_to` next."""
        if self._closed or self._hold or self._pending or self._one_call.locked():
            return None
        schemas.require_valid(self.version, action, payload, response=False)
        return self._write(action, payload, can_wait=False)

    async def answer_to(self, call: OpenCall) -> Payload:
        """Raises CallError or NoAnswer."""
        return _payload(await self._settle(call), "a call")

    async def pass_call(self, call_id: str, text: str, answered: Callable[[Answer], None]) -> None:
        """Send a back end's call in its turn. An answer after the time-out is passed on too.

        Raises NoAnswer if the link has closed, so that it was never sent.
        """
        while not self._closed:
            async with self._one_call:
                if not self._closed and self._loop.time() >= self._unanswered[1]:
                    self._passed[call_id] = answered
                    if len(self._passed) > _MOST_LATE_ANSWERS:
                        del self._passed[next(iter(self._passed))]
                    await self._settle(self._open(call_id, text, can_wait=False))
                    return
            await asyncio.sleep(_RECHECK_SECONDS)
        raise NoAnswer("the link has closed")

    def _write(self, action: str, payload: Payload, can_wait: bool) -> OpenCall:
        call_id = str(next(_call_ids))
        return self._open(call_id, frames.write_call(call_id, action, payload), can_wait)

    def _open(self, call_id: str, text: str, can_wait: bool) -> OpenCall:
        now = self._loop.time()
        deadline = now + self._options.call_timeout_seconds
        expedited = now + _EXPEDITED_SECONDS if can_wait else None
        self._pending = call = OpenCall(call_id, self._loop.create_future(), deadline, expedited)
        self._unanswered = (call_id, deadline)
        if self.expedited and can_wait:
            self.expedite()
        self.send(text)
        return call

    async def _settle(self, call: OpenCall) -> CallResult | Failure | None:
        timer = self._loop.call_at(call.deadline, call.abandon)
        try:
            return await call.answer
        finally:
            timer.cancel()
            self._pending = None if self._pending is call else self._pending

    def hold_calls(self, until: asyncio.Future[Any], seconds: float) -> None:
        """Our own calls wait for that future, for that long at most."""
        self._hold = (until, self._loop.time() + seconds)

    def hold_for_answer(self) -> None:
        """Our next call waits a moment for the open one's answer, even if that is given up."""
        call = self._pending
        if call and not (call.answer.done() or call.id in self._passed or self._hold):
            answered = self._loop.create_future()
            self._passed[call.id] = answered.set_result
            self.hold_calls(answered, _EXPEDITED_SECONDS)

    def expedite(self) -> None:
        """Cut short the calls that can wait, until `expedited` is reset: an urgent one is next."""
        self.expedited = True
        if self._pending and self._pending.expedited_deadline is not None:
            self._loop.call_at(self._pending.expedited_deadline, self._pending.abandon)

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
            self._pending.abandon()

    def _receive(self, data: bytes, answer: Callable[[str, Payload], Reply]) -> float:
        """Handle one frame, and return how long to wait before the next."""
        self._spend(1 + len(data) // _BYTES_PER_EXTRA_FRAME)
        if self._allowance < -BURST_FRAMES:
            self.flooded = True
            self.drop(f"it keeps sending more than {FRAMES_PER_SECOND} frames a second")
            return 0
        self._messages.add(data, inbound=True)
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
            own = self._own_answer(frame, answer)
            if self._passage:
                self._passage.station_called(self, frame, data.decode(errors="replace"), own)
            else:
                self.reply(frame.id, own)
            self.spoken.set()
            return max(0.0, -self._allowance / FRAMES_PER_SECOND)
        if frame:
            self._take_answer(frame, data)
        elif self._passage:
            self._passage.station_sent(data.decode(errors="replace"))
        return 0

    def _take_answer(self, frame: CallResult | Failure, data: bytes) -> None:
        if frame.id == self._unanswered[0]:
            self._unanswered = ("", 0.0)
        if answered := self._passed.pop(frame.id, None):
            answered(Answer(frame, data.decode(errors="replace")))
        pending = self._pending
        if pending and frame.id == pending.id and not pending.answer.done():
            pending.answer.set_result(frame)

    def _spend(self, cost: int) -> None:
        self._heard_at = now = self._loop.time()
        earned = (now - self._counted_at) * FRAMES_PER_SECOND
        self._allowance = min(BURST_FRAMES, self._allowance + earned) - cost
        self._counted_at = now

    def _own_answer(self, call: Call, answer: Callable[[str, Payload], Reply]) -> Reply | CallError:
        try:
            if call.action not in schemas.actions(self.version):
                raise CallError("NotImplemented", "this action is not known")
            if problem := schemas.deviation(self.version, call.action, call.payload, False):
                self.log.warn(call.action, "Charger %s: %s; read anyway.", self._name, problem)
            reply = answer(call.action, call.payload)
            schemas.require_valid(self.version, call.action, reply.payload, response=True)
        except CallError as error:
            return error
        except Exception:  # One bad message must not end the link.
            self.log.warn("bug", "Charger %s: %s failed.", self._name, call.action, exc_info=True)
            return CallError("InternalError")
        return reply

    def reply(self, call_id: str, reply: Reply | CallError) -> None:
        if isinstance(reply, CallError):
            self._refuse(call_id, reply)
            return
        result = frames.write_result(call_id, reply.payload)
        if reply.once_stored is None:
            self.send(result)
        else:
            reply.once_stored.add_done_callback(partial(self._acknowledge, call_id, result))

    def _acknowledge(self, call_id: str, result: str, stored: asyncio.Future[bool]) -> None:
        if not stored.cancelled() and stored.result():
            self.send(result)
        else:
            self._refuse(call_id, CallError("InternalError", "not stored; send it again"))

    def _refuse(self, call_id: str, error: CallError) -> None:
        self.send(frames.write_error(self.version, call_id, error))

    def send(self, text: str) -> None:
        if self._closed or self._socket.transport.is_closing():
            return
        if self._socket.transport.get_write_buffer_size() > _MOST_UNSENT_BYTES:
            self.drop("it does not read what it is sent")
        else:
            self._messages.add(text.encode(errors="replace"), inbound=False)
            self._writer.write(self._socket, text)

    async def _watch(self) -> None:
        """Any frame or pong proves life. Some stations never pong, and some never beat.

        Each is pinged once at first. One that answers pings is dropped when it leaves one
        unanswered, and any other when it has missed its heartbeats.
        """
        beat, pong = self._options.heartbeat_seconds, self._options.pong_seconds
        while True:
            await asyncio.sleep(min(beat, pong / 2))
            now = self._loop.time()
            silence, waited = now - self._heard_at, now - self._pinged_at
            awaited = self._has_ponged and self._pinged_at > self._heard_at
            # A back end sets the heartbeat, so only an unanswered ping then shows a dead link.
            telling = self._passage is None or self._has_ponged
            if (awaited and waited >= pong and silence >= 2 * pong) or (
                telling and silence >= _SILENT_HEARTBEATS * beat
            ):
                self.drop(f"it has been silent for {silence:.0f} s")
                return
            if self._has_ponged:
                is_due = silence >= min(beat, pong) and not awaited
            else:
                is_due = self._pinging is None or min(silence, waited) >= beat
            if is_due:
                self._ping()

    def _ping(self) -> None:
        self._pinged_at = self._loop.time()
        if self._pinging:
            self._pinging.cancel()
        self._pinging = asyncio.create_task(self._await_pong())

    async def _await_pong(self) -> None:
        with suppress(ConnectionClosed):
            await (await self._socket.ping())
            self._heard_at, self._has_ponged = self._loop.time(), True


def _payload(answer: CallResult | Failure | None, action: str) -> Payload:
    if answer is None:
        raise NoAnswer(f"no answer to {action}")
    if isinstance(answer, Failure):
        raise CallError(answer.code)
    return answer.payload
