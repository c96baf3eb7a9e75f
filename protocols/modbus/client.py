"""One Modbus TCP connection, shared by every point behind it: some devices take only one."""

import asyncio
import contextlib
import logging
import time
from collections import Counter

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from protocols.cancellation import honour_cancellation
from protocols.field import DeviceLinkError, PointError

# pymodbus logs every failed poll. The errors raised here say the same, with a remedy.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_EXCEPTIONS = {
    1: "it does not offer that function. Try the other of 3 and 4.",
    2: "it has no such register. Check the address, which counts from 0, and the function.",
    3: "it refuses the request. Check the address and the type.",
    4: "it reports a failure of its own. Check the device.",
}
# A unit counts as dead after this many time-outs in a row. A judgement: one may be a lost packet,
# and each further one holds up the units that answer.
_MISSES_UNTIL_DEAD = 2
_BUSY = (5, 6)  # Modbus exceptions: acknowledge, and device busy
_UNREACHED = (10, 11)  # from a gateway, about the unit behind it


class ModbusClient:
    """Reads registers from the units behind one host and port, a request at a time.

    It connects when it is read, and afresh after any failure.
    """

    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        self._host, self._port, self._timeout_s = host, port, timeout_s
        self._client: AsyncModbusTcpClient | None = None
        self._turn, self._dead_units_turn = asyncio.Lock(), asyncio.Lock()
        self._misses: Counter[int] = Counter()
        self._timed_out = 0.0

    async def read(self, device_id: int, function: int, address: int, count: int) -> list[int]:
        reply = await self._in_turn(device_id, function, address, count)
        if not reply.isError():
            if len(reply.registers) != count:
                raise PointError(f"register {address}: the reply is cut short. Check the device.")
            return list(reply.registers)
        code = reply.exception_code
        if code in _UNREACHED:
            raise DeviceLinkError(
                f"unit {device_id} does not answer. Check device_id and its wiring."
            )
        if code in _BUSY:
            raise DeviceLinkError(f"unit {device_id} is busy. Raise poll_seconds.")
        why = _EXCEPTIONS.get(code, "see the device's manual.")
        raise PointError(f"register {address}: Modbus exception {code}, {why}")

    def close(self) -> None:
        if self._client:
            self._client.close()
            self._client = None

    async def _in_turn(self, device_id: int, function: int, address: int, count: int) -> ModbusPDU:
        """Dead units behind a gateway queue up, and leave half the time to those that answer."""
        async with contextlib.AsyncExitStack() as held:
            if self._misses[device_id] >= _MISSES_UNTIL_DEAD:
                await held.enter_async_context(self._dead_units_turn)
                if any(not misses for misses in self._misses.values()):
                    await asyncio.sleep(self._timed_out + self._timeout_s - time.monotonic())
            await held.enter_async_context(self._turn)
            return await self._ask(device_id, function, address, count)

    async def _ask(self, device_id: int, function: int, address: int, count: int) -> ModbusPDU:
        try:
            client = await self._connected()
            read = client.read_holding_registers if function == 3 else client.read_input_registers
            async with asyncio.timeout(self._timeout_s):
                reply = await read(address, count=count, device_id=device_id)
        except (ModbusException, OSError):
            # A late reply must never be taken for the answer to the next request.
            self.close()
            self._misses[device_id] += 1
            self._timed_out = time.monotonic()
            raise DeviceLinkError(
                f"unit {device_id} does not answer. Check device_id, and that no other client "
                "holds the device's only connection."
            ) from None
        finally:
            honour_cancellation()
        self._misses[device_id] = 0
        return reply

    async def _connected(self) -> AsyncModbusTcpClient:
        if self._client is None or not self._client.connected:
            self.close()
            # Its own retries would take 12 s to notice silence, and never redo a first connect.
            self._client = AsyncModbusTcpClient(
                self._host, port=self._port, timeout=self._timeout_s, retries=0, reconnect_delay=0
            )
            if not await self._client.connect():
                raise DeviceLinkError("cannot connect. Check host, port and the network.")
        return self._client
