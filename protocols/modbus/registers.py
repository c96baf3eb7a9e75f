"""Numbers in Modbus registers."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from protocols.field import PointError

DataType = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]

_FORMATS: dict[DataType, str] = {
    "int16": ">h",
    "uint16": ">H",
    "int32": ">i",
    "uint32": ">I",
    "int64": ">q",
    "uint64": ">Q",
    "float32": ">f",
    "float64": ">d",
}
WORDS = {name: struct.calcsize(code) // 2 for name, code in _FORMATS.items()}
_LARGEST_EXPONENT = 10  # SunSpec's range for a scale factor


def decode(words: Sequence[int], kind: DataType, order: Order = "ABCD") -> float | None:
    """None for NaN, infinity, and the integers with which meters say "not available"."""
    in_order = reversed(words) if order in ("CDAB", "DCBA") else words
    byte_order: Literal["big", "little"] = "little" if order in ("BADC", "DCBA") else "big"
    raw = b"".join(word.to_bytes(2, byte_order) for word in in_order)
    (value,) = struct.unpack(_FORMATS[kind], raw)
    if kind.startswith("float"):
        return float(value) if math.isfinite(value) else None
    bits = 8 * len(raw)
    marker = 2**bits - 1 if kind.startswith("u") else -(2 ** (bits - 1))
    return None if value == marker else float(value)


@dataclass(frozen=True, slots=True)
class Register:
    """Where a number lies in a Modbus device, and how it is encoded."""

    address: int
    type: DataType
    function: int = 3
    order: Order = "ABCD"
    scale_address: int | None = None

    @property
    def span(self) -> range:
        """What to read. A scale factor may change at any time, so it comes with the value."""
        ends = [self.address, self.address + WORDS[self.type] - 1]
        ends += [] if self.scale_address is None else [self.scale_address]
        return range(min(ends), max(ends) + 1)

    def value(self, words: Sequence[int]) -> float:
        """From the words of `span`."""
        start = self.address - self.span.start
        value = decode(words[start : start + WORDS[self.type]], self.type, self.order)
        if value is None:
            raise PointError(f"register {self.address} says that it has no value. Check the meter.")
        if self.scale_address is None:
            return value
        exponent = decode([words[self.scale_address - self.span.start]], "int16", self.order)
        if exponent is None or abs(exponent) > _LARGEST_EXPONENT:
            raise PointError(
                f"register {self.scale_address} holds no scale factor. Check its address."
            )
        return float(value * 10**exponent)
