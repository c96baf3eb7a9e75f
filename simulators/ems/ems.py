"""The simulated EMS: a meter, and the servers that show it."""

import asyncio
import contextlib
import math
import socket
import time
from collections.abc import Callable
from typing import Self

from simulators.ems.meter import SimulatedMeter

Address = tuple[str, int]

# A judgement: the chargers send five times a second, so after this their process has gone.
_CHARGERS_MAX_AGE_S = 3.0


class EmsError(ValueError):
    """An address cannot be used."""


class _ChargersFeed(asyncio.DatagramProtocol):
    """Simulated chargers in another process send their total kW as text."""

    def __init__(self) -> None:
        self._kw, self._heard = 0.0, -math.inf

    def datagram_received(self, data: bytes, addr: object) -> None:
        with contextlib.suppress(ValueError):
            if abs(kw := float(data)) < 1e9:
                self._kw, self._heard = kw, time.monotonic()

    def kw(self) -> float:
        return self._kw if time.monotonic() - self._heard < _CHARGERS_MAX_AGE_S else 0.0


class Ems(SimulatedMeter):
    """A simulated EMS that serves its meter over Modbus and BACnet.

    Serves while it is entered. A port of 0 is replaced by a free one.
    """

    def __init__(
        self,
        building_kw: float | Callable[[], float] = 100.0,
        chargers_kw: Callable[[], float] = lambda: 0.0,
        *,
        modbus: Address | None = ("127.0.0.1", 0),
        bacnet: Address | None = None,
        chargers_feed: Address | None = None,
        device_id: int = 1,
        flicker_kw: float = 0.05,
    ) -> None:
        super().__init__(building_kw, chargers_kw, flicker_kw)
        self.modbus, self.bacnet, self.chargers_feed = modbus, bacnet, chargers_feed
        self._device_id = device_id
        self._servers = contextlib.AsyncExitStack()

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as servers:
            if self.modbus:
                from simulators.ems.modbus import serve_modbus

                self.modbus = _free(self.modbus, socket.SOCK_STREAM)
                await servers.enter_async_context(serve_modbus(self, *self.modbus, self._device_id))
            if self.bacnet:
                from simulators.ems.bacnet import serve_bacnet

                self.bacnet = _free(self.bacnet, socket.SOCK_DGRAM)
                await servers.enter_async_context(serve_bacnet(self, *self.bacnet))
            if self.chargers_feed:
                self.chargers_feed = _free(self.chargers_feed, socket.SOCK_DGRAM)
                transport, feed = await asyncio.get_running_loop().create_datagram_endpoint(
                    _ChargersFeed, local_addr=self.chargers_feed
                )
                servers.callback(transport.close)
                self.chargers_kw = feed.kw
            self._servers = servers.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._servers.aclose()
        await asyncio.sleep(0)  # sockets close on the loop's next turn


def _free(address: Address, kind: socket.SocketKind) -> Address:
    try:
        with socket.socket(type=kind) as trial:
            if kind == socket.SOCK_STREAM:
                trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            trial.bind(tuple(address))
            host, port = trial.getsockname()
    except OSError as error:
        raise EmsError(f"cannot listen on {address[0]}:{address[1]} ({error.strerror})") from None
    return host, port
