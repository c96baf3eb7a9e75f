"""What a charger says of a fault, and for how long that stands."""

from dataclasses import dataclass
from typing import NamedTuple

from gateway.common.plain_text import printable

UNEXPLAINED = "Faulted"
"""The error code of a fault that came with none."""


class Fault(NamedTuple):
    """A charger's own account of a fault. All of it is the charger's text."""

    error_code: str = UNEXPLAINED
    vendor_error_code: str | None = None
    vendor_id: str | None = None
    info: str | None = None

    def printable(self) -> "Fault":
        details = (self.vendor_error_code, self.vendor_id, self.info)
        return Fault(printable(self.error_code), *(each and printable(each) for each in details))

    @property
    def text(self) -> str:
        vendor = " ".join(filter(None, [self.vendor_id, self.vendor_error_code]))
        parts = [
            self.error_code != UNEXPLAINED and self.error_code,
            self.vendor_error_code and f"vendor code {vendor}",
            self.info and f'"{self.info}"',
        ]
        return ", ".join(part for part in parts if part) or "no error code given"

    @property
    def message(self) -> str:
        """For an alarm, after the name of the charger."""
        return f"reports a fault: {self.text}. Have it looked at, and use another charger."


@dataclass(slots=True)
class FaultState:
    """The fault of one connector, or of a whole station.

    There is one while its status is Faulted, or while it states a cause. The last cause is kept
    for as long as either holds, since a status and its cause may come and go in any order.
    """

    fault: Fault | None = None
    is_faulted: bool = False
    _is_stated: bool = False

    def hear_status(self, *, is_faulted: bool) -> None:
        self.is_faulted = is_faulted
        self._settle(self.fault)

    def hear_cause(self, cause: Fault | None) -> None:
        self._is_stated = cause is not None
        self._settle(cause or self.fault)

    def _settle(self, cause: Fault | None) -> None:
        self.fault = (cause or Fault()) if self.is_faulted or self._is_stated else None
