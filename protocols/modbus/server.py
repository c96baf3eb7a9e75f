"""Serves a list of points over Modbus TCP: every point is a float32, high word first."""

import logging
import math
import struct

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from protocols.field import ListenError, PointSource, try_bind

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_READS = (3, 4)
_WRITE_REGISTERS = 16
_BY = "the EMS (Modbus)"


class ModbusServer:
    """The gateway as a Modbus TCP server, whose registers the EMS reads and writes."""

    def __init__(self, source: PointSource, host: str, port: int, device_id: int) -> None:
        self._source, self._address, self._device_id = source, (host, port), device_id
        self._names = {2 * point.number: point.name for point in source.points}
        self._server: ModbusTcpServer | None = None

    async def start(self) -> None:
        try_bind(*self._address)
        # One block with no gaps, as a read that touches a gap would fail whole.
        block = SimData(0, count=max(self._names) + 2, datatype=DataType.REGISTERS)
        device = SimDevice(self._device_id, [block], action=self._act)
        self._server = ModbusTcpServer(device, address=self._address)
        try:
            await self._server.serve_forever(background=True)
        except RuntimeError:
            raise ListenError("the address is not available") from None

    async def stop(self) -> None:
        if self._server:
            await self._server.shutdown()  # type: ignore[no-untyped-call]
            self._server = None

    async def _act(
        self,
        function: int,
        _start: int,
        address: int,
        _count: int,
        registers: list[int],
        written: list[int] | list[bool] | None,
    ) -> ExcCodes | None:
        if function in _READS:
            values = self._source.values()
            for at in range(0, max(self._names) + 2, 2):
                value = values[self._names[at]] if at in self._names else None
                raw = struct.pack(">f", math.nan if value is None else value)
                registers[at : at + 2] = struct.unpack(">2H", raw)
            return None
        # Every other write, a coil's included, could replace half of a float.
        if function != _WRITE_REGISTERS or not written:
            return ExcCodes.ILLEGAL_FUNCTION
        return self._write(address, [int(word) for word in written])

    def _write(self, address: int, words: list[int]) -> ExcCodes | None:
        """All of the values are taken, or none."""
        names = [self._names.get(at, "") for at in range(address, address + len(words), 2)]
        if len(words) % 2 or not all(map(self._source.writable, names)):
            return ExcCodes.ILLEGAL_ADDRESS
        values = struct.unpack(f">{len(names)}f", struct.pack(f">{len(words)}H", *words))
        if not all(map(self._source.accepts, names, values)):
            return ExcCodes.ILLEGAL_VALUE
        for name, value in zip(names, values, strict=True):
            self._source.write(name, value, _BY)
        return None
