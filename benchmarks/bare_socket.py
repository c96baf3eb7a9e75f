"""The least WebSocket client that a simulated charger needs.

The library's client takes longer to read a profile than the service takes to make and write one.
With 2,000 chargers in one process, a benchmark would be timing the chargers.
"""

import asyncio
import struct
from collections.abc import Callable, Mapping
from typing import cast

_TEXT, _CLOSE, _PING, _PONG = 0x1, 0x8, 0x9, 0xA
_FINAL = _MASKED = 0x80
_NO_MASK = bytes(4)  # a client must send a key, and this one leaves the payload as it is
_HANDSHAKE = {
    "Upgrade": "websocket",
    "Connection": "Upgrade",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "A" * 22 + "==",
}


class BareSocket(asyncio.Protocol):
    """Whole text frames on loopback, with no TLS, compression or fragments."""

    def __init__(self, on_text: Callable[["BareSocket", bytes], None]) -> None:
        loop = asyncio.get_running_loop()
        self.closed: asyncio.Future[None] = loop.create_future()
        self._opened: asyncio.Future[None] = loop.create_future()
        self._on_text, self._unread = on_text, b""

    async def open(self, port: int, path: str, headers: Mapping[str, str]) -> None:
        """Raises OSError."""
        await asyncio.get_running_loop().create_connection(lambda: self, "127.0.0.1", port)
        fields = {"Host": f"127.0.0.1:{port}", **_HANDSHAKE, **headers}
        lines = [f"GET {path} HTTP/1.1", *(f"{name}: {value}" for name, value in fields.items())]
        self._transport.write("\r\n".join([*lines, "", ""]).encode())
        await asyncio.wait([self._opened, self.closed], return_when=asyncio.FIRST_COMPLETED)
        if not self._opened.done():
            raise ConnectionRefusedError("the server did not take the handshake")

    def send(self, payload: bytes, opcode: int = _TEXT) -> None:
        size = len(payload)
        length = [_MASKED | size] if size < 126 else [_MASKED | 126, *struct.pack("!H", size)]
        if not self._transport.is_closing():
            self._transport.write(bytes([_FINAL | opcode, *length]) + _NO_MASK + payload)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed.set_result(None)

    def data_received(self, data: bytes) -> None:
        self._unread += data
        if not self._opened.done():
            head, ended, rest = self._unread.partition(b"\r\n\r\n")
            if not ended:
                return
            if head.split()[1] != b"101":
                self._transport.close()
                return
            self._unread = rest
            self._opened.set_result(None)
        while frame := self._next_frame():
            opcode, payload = frame
            if opcode == _TEXT:
                self._on_text(self, payload)
            elif opcode == _PING:
                self.send(payload, _PONG)
            elif opcode == _CLOSE:
                self._transport.close()

    def _next_frame(self) -> tuple[int, bytes] | None:
        unread = self._unread
        if len(unread) < 2:
            return None
        size, start = unread[1], {126: 4, 127: 10}.get(unread[1], 2)
        end = start + (int.from_bytes(unread[2:start]) if start > 2 else size)
        if len(unread) < end:
            return None
        self._unread = unread[end:]
        return unread[0] & 0xF, unread[start:end]
