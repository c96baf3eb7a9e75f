"""A station's recent frames, kept as they were sent. They hold secrets: see masking.py.

Every frame of every station passes here, so only its first bytes are read. Heartbeats and periodic
meter values have half of the room to themselves, so that they cannot push out a boot or a fault.
"""

import itertools
import re
import time
from collections import deque
from typing import NamedTuple

from protocols.ocpp.known_settings import KnownSettings

# A judgement: an eighth of the 250 MB that the service takes with 2,000 chargers. Each of them then
# keeps some minutes of its traffic.
_ALL_STATIONS_BYTES = 32 * 2**20
# A judgement: as many frames as a person will read, with room for them at an ordinary size.
MOST_FRAMES, _MOST_BYTES = 200, 128 * 1024
# A judgement: meter values with every measurand fit, and a certificate chain need not.
MOST_FRAME_BYTES = 4096
_OVERHEAD_BYTES = 250  # what CPython spends on a `LoggedFrame` and its parts, rounded up
# A judgement: each side has one call open at a time, and a few more may be answered late.
_MOST_OPEN_CALLS = 8

HEAD = re.compile(rb'\s*\[\s*([2-6])\s*,\s*("[^"]{0,200}"|\d{1,200})(?:\s*,\s*"(\w{1,50})")?')
"""A frame's type, its id, and its action or error code."""
_ROUTINE_ACTIONS = ("Heartbeat", "MeterValues")
_ROUTINE_TRIGGER = b'"MeterValue'  # a TransactionEvent's MeterValuePeriodic or MeterValueClock

_serials = itertools.count()


class LoggedFrame(NamedTuple):
    """One frame, or the start of a long one."""

    serial: int
    time: float
    inbound: bool
    action: str | None
    """For an answer, that of its call."""
    data: bytes
    size: int


class _Ring:
    """The newest frames that fit."""

    def __init__(self) -> None:
        self.frames: deque[LoggedFrame] = deque()
        self._bytes = 0

    def add(self, frame: LoggedFrame, room_bytes: int) -> None:
        self.frames.append(frame)
        self._bytes += len(frame.data) + _OVERHEAD_BYTES
        while self._bytes > room_bytes or len(self.frames) > MOST_FRAMES // 2:
            self._bytes -= len(self.frames.popleft().data) + _OVERHEAD_BYTES


class MessageLog:
    """What one station and the gateway have lately sent each other, across links."""

    def __init__(self) -> None:
        self.settings = KnownSettings()
        self._room_bytes = _MOST_BYTES
        self._routine, self._notable = _Ring(), _Ring()
        self._open: dict[tuple[bool, bytes], tuple[str, _Ring, bytes]] = {}
        """By direction and id: each unanswered call's action, its ring and what is kept of it."""

    def share_room(self, stations: int) -> None:
        self._room_bytes = min(_MOST_BYTES, _ALL_STATIONS_BYTES // stations)

    def add(self, data: bytes, *, inbound: bool) -> None:
        action, ring, kept = None, self._notable, data[:MOST_FRAME_BYTES]
        if head := HEAD.match(kept):
            kind, call_id, word = head[1], head[2].strip(b'"'), head[3]
            if kind in b"26" and word:
                action = word.decode()
                if action in _ROUTINE_ACTIONS or _ROUTINE_TRIGGER in kept:
                    ring = self._routine
                self._open[inbound, call_id] = (action, ring, kept)
                if len(self._open) > _MOST_OPEN_CALLS:
                    del self._open[next(iter(self._open))]
                if inbound:
                    self.settings.station_called(action, data)
            elif call := self._open.pop((not inbound, call_id), None):
                action = call[0]
                ring = call[1] if kind == b"3" else self._notable
                if inbound:
                    self.settings.station_answered(action, call[2], data)
        frame = LoggedFrame(next(_serials), time.time(), inbound, action, kept, len(data))
        ring.add(frame, self._room_bytes // 2)

    def frames(self) -> list[LoggedFrame]:
        """The oldest first."""
        return sorted([*self._routine.frames, *self._notable.frames])
