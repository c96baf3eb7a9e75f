"""Finds a quantity in a device's chain of SunSpec models."""

from collections.abc import Awaitable, Callable
from typing import Literal

from protocols.field import PointError
from protocols.modbus.registers import Register

Quantity = Literal["meter.W", "meter.AphA", "meter.AphB", "meter.AphC", "inverter.W"]
Read = Callable[[int, int], Awaitable[list[int]]]

_BASES = (40000, 0, 50000)  # where SunSpec lets the chain begin
_MARKER = [0x5375, 0x6E53]  # "SunS"
_END = 0xFFFF
# A judgement: far more than a device has. It ends the walk along a broken chain.
_MOST_MODELS = 100
_INTEGER_MODELS = {"meter": (201, 202, 203, 204), "inverter": (101, 102, 103)}
_FLOAT_MODELS = {"meter": (211, 212, 213, 214), "inverter": (111, 112, 113)}
# By SunSpec's model definitions, from the id register: the integer, its scale factor, the float.
_OFFSETS: dict[Quantity, tuple[int, int, int]] = {
    "meter.W": (18, 22, 28),
    "meter.AphA": (3, 6, 4),
    "meter.AphB": (4, 6, 6),
    "meter.AphC": (5, 6, 8),
    "inverter.W": (14, 15, 22),
}


async def locate(read: Read, quantity: Quantity) -> Register:
    """In the first model that has it. `read` takes an address and a count."""
    family = quantity.partition(".")[0]
    integer, scale, real = _OFFSETS[quantity]
    address = await _first_model(read)
    seen: list[int] = []
    while len(seen) < _MOST_MODELS and address + real + 2 <= 0xFFFF:
        model, length = await read(address, 2)
        if model in _INTEGER_MODELS[family]:
            return Register(address + integer, "int16", scale_address=address + scale)
        if model in _FLOAT_MODELS[family]:
            return Register(address + real, "float32")
        if model in (_END, 0):
            break
        seen.append(model)
        address += 2 + length
    raise PointError(f"it has no SunSpec {family} model, only {seen}. Check device_id.")


async def _first_model(read: Read) -> int:
    for base in _BASES:
        try:
            if await read(base, 2) == _MARKER:
                return base + 2
        except PointError:
            continue
    raise PointError("it shows no SunSpec marker. Enable SunSpec on it, and check device_id.")
