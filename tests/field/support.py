"""A Modbus device made of bare bytes, and ways to wait."""

import asyncio
import contextlib
import struct

from gateway.control.clock import SystemClock
from gateway.control.depot import Depot


async def until(condition, timeout_s=30):
    async with asyncio.timeout(timeout_s):
        while not (result := condition()):
            await asyncio.sleep(0.01)
    return result


@contextlib.asynccontextmanager
async def running(adapter):
    task = asyncio.create_task(adapter.run())
    try:
        yield adapter
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


def live_depot(site):
    return Depot(site, SystemClock())


def words(layout, *values):
    raw = struct.pack(layout, *values)
    return list(struct.unpack(f">{len(raw) // 2}H", raw))


class Registers:
    """Answers functions 3 and 4 from `held`, and takes one client at a time."""

    def __init__(self, port=0):
        self.port, self.held, self.asked = port, {}, []
        self.silent_units, self.mangle = set(), lambda frame: frame
        self._writers = []

    def put(self, address, values, function=3, unit=1):
        self.held |= {(unit, function, address + i): word for i, word in enumerate(values)}

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for writer in self._writers:
            writer.close()

    async def _serve(self, reader, writer):
        for older in self._writers:
            older.close()
        self._writers = [writer]
        with contextlib.suppress(asyncio.IncompleteReadError, OSError), contextlib.closing(writer):
            while True:
                request = struct.unpack(">3H2B2H", await reader.readexactly(12))
                serial, _, _, unit, function, address, count = request
                self.asked.append((unit, function, address, count))
                found = [self.held.get((unit, function, address + i)) for i in range(count)]
                body = bytes([function | 0x80, 2])
                if None not in found:
                    body = struct.pack(f">2B{count}H", function, 2 * count, *found)
                if unit not in self.silent_units:
                    head = struct.pack(">3HB", serial, 0, len(body) + 1, unit)
                    writer.write(self.mangle(head + body))


def meter(port, protocol="modbus", **keys):
    power = {"address": 3059, "type": "float32", "unit": "kW"}
    table = {"protocol": protocol, "host": "127.0.0.1", "port": port, "poll_seconds": 0.05}
    table["power"] = power if protocol == "modbus" else {"object": "analog-input,1"}
    return {key: value for key, value in (table | keys).items() if value is not None}
