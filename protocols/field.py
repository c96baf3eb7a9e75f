"""What Modbus and BACnet have in common: errors, and the points that a server offers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol


class LinkError(Exception):
    """The device did not answer. The message names the cause and the remedy."""


class PointError(Exception):
    """The device answered, but not with a valid value. The message names cause and remedy."""


class ListenError(Exception):
    """A server cannot use its address. The message is the system's reason."""


@dataclass(frozen=True, slots=True)
class ServedPoint:
    name: str
    number: int
    """The BACnet instance. The Modbus address is twice this."""
    unit: Literal["kW", "kWh", "min", "flag", "count"]
    description: str


class Panel(Protocol):
    """The values behind a server's points, by name. No call waits."""

    @property
    def points(self) -> Sequence[ServedPoint]: ...

    def values(self) -> Mapping[str, float | None]:
        """None is unknown."""

    def writable(self, name: str) -> bool: ...

    def accepts(self, name: str, value: float) -> bool: ...

    def write(self, name: str, value: float | None, by: str) -> None:
        """Take a value that it accepts. None releases the point."""
