"""One Modbus TCP connection, shared by every point behind it: some devices take only one."""

import asyncio
import logging
import math
import time

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from protocols.field import LinkError, PointError

# pymodbus logs every failed poll. The errors raised here say the same, with a remedy.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_EXCEPTIONS = {
    1: "it does not offer that function. Try the other of 3 and 4.",
    2: "it has no such register. Check the address, which counts from 0, and the function.",
    3: "it refuses the request. Check the address and the type.",
    4: "it reports a failure of its own. Check the device.",
}
_BUSY = (5, 6)
_UNREACHED = (10, 11)  # from a gateway, about the unit behind it


class ModbusClient:
    """It connects when it is read, and afresh after any failure."""

    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        self._host, self._port, self._timeout_s = host, port, timeout_s
        self._client: AsyncModbusTcpClient | None = None
        self._turn = asyncio.Lock()
        self._silent: set[int] = set()
        self._answered = self._timed_out = -math.inf

    async def read(self, device_id: int, function: int, address: int, count: int) -> list[int]:
        await self._make_way(device_id)
        try:
            reply = await self._ask(device_id, function, address, count)
        finally:
            self._turn.release()
        if not reply.isError():
            if len(reply.registers) != count:
                raise PointError(f"register {address}: the reply is cut short. Check the device.")
            return reply.registers
        code = reply.exception_code
        if code in _UNREACHED:
            raise LinkError(f"unit {device_id} does not answer. Check device_id and its wiring.")
        if code in _BUSY:
            raise LinkError(f"unit {device_id} is busy. Raise poll_seconds.")
        why = _EXCEPTIONS.get(code, "see the device's manual.")
        raise PointError(f"register {address}: Modbus exception {code}, {why}")

    def close(self) -> None:
        if self._client:
            self._client.close()
            self._client = None

    async def _make_way(self, device_id: int) -> None:
        """Take the line. Dead units behind a gateway must leave time for those that answer."""
        while True:
            await self._turn.acquire()
            wait_s = self._timed_out + self._timeout_s - time.monotonic()
            others_answer = self._timed_out - self._answered < 2 * self._timeout_s
            if device_id not in self._silent or wait_s <= 0 or not others_answer:
                return
            self._turn.release()
            await asyncio.sleep(wait_s)

    async def _ask(self, device_id: int, function: int, address: int, count: int) -> ModbusPDU:
        try:
            client = await self._connected()
            read = client.read_holding_registers if function == 3 else client.read_input_registers
            async with asyncio.timeout(self._timeout_s):
                reply = await read(address, count=count, device_id=device_id)
        except (ModbusException, OSError):
            # A late reply must never be taken for the answer to the next request.
            self.close()
            self._silent.add(device_id)
            self._timed_out = time.monotonic()
            raise LinkError(
                f"unit {device_id} does not answer. Check device_id, and that no other client "
                "holds the device's only connection."
            ) from None
        finally:
            # pymodbus waits with wait_for, which can swallow a cancellation before Python 3.12.
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError
        self._silent.discard(device_id)
        self._answered = time.monotonic()
        return reply

    async def _connected(self) -> AsyncModbusTcpClient:
        if self._client is None or not self._client.connected:
            self.close()
            # Its own retries would take 12 s to notice silence, and never redo a first connect.
            self._client = AsyncModbusTcpClient(
                self._host, port=self._port, timeout=self._timeout_s, retries=0, reconnect_delay=0
            )
            if not await self._client.connect():
                raise LinkError("cannot connect. Check host, port and the network.")
        return self._client
