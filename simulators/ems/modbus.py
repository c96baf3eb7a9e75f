"""The meter on Modbus TCP: float32, high word first, where a Schneider meter has its own."""

import struct
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from simulators.ems.meter import POINTS, Fault, SimulatedMeter


@asynccontextmanager
async def serve_modbus(
    meter: SimulatedMeter, host: str, port: int, device_id: int
) -> AsyncIterator[None]:
    first = min(point.address for point in POINTS)
    count = max(point.address for point in POINTS) + 2 - first

    async def act(
        function: int, start: int, _address: int, _count: int, registers: list[int], _new: object
    ) -> ExcCodes | None:
        if function not in (3, 4):
            return ExcCodes.ILLEGAL_FUNCTION
        if meter.fault is Fault.FLAGGED:
            return ExcCodes.DEVICE_FAILURE
        for point, value in zip(POINTS, meter.values(), strict=True):
            at = point.address - start
            registers[at : at + 2] = struct.unpack(">2H", struct.pack(">f", value))
        return None

    def unless_silent(sending: bool, packet: bytes) -> bytes:
        return b"" if sending and meter.fault is Fault.SILENT else packet

    block = SimData(first, count=count, datatype=DataType.REGISTERS)
    server = ModbusTcpServer(
        SimDevice(device_id, [block], action=act), address=(host, port), trace_packet=unless_silent
    )
    await server.serve_forever(background=True)
    try:
        yield
    finally:
        await server.shutdown()  # type: ignore[no-untyped-call]
