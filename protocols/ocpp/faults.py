"""A station's faults. 1.6 explains one in its status, and 2.x in events of their own."""

from protocols.ocpp import lenient
from protocols.ocpp.values import Fault, Payload, Status

OUT_OF_ORDER = (Status.FAULTED, Status.UNAVAILABLE)
# The standardized variables of OCPP 2.x that are true while a component is at fault.
_PROBLEMS = ("Problem", "Tripped", "Overload")
_MOST_PROBLEMS = 16  # for each connector; a judgement, which bounds what a station can make us keep


def fault_in_status(payload: Payload, status: Status) -> Fault | None:
    """Of a 1.6 StatusNotification. With any other status, an error code is only a warning."""
    code = lenient.text(payload.get("errorCode"))
    code = None if code == "NoError" else code
    if status is not Status.FAULTED and not (code and status is Status.UNAVAILABLE):
        return None
    vendor = (lenient.text(payload.get(key)) for key in ("vendorErrorCode", "vendorId", "info"))
    return Fault(code or "Faulted", *vendor)


class Problems:
    """What a 2.x station has reported over one link and not cleared. Number 0 is the station."""

    def __init__(self) -> None:
        self._held: dict[int, dict[str, Fault]] = {}

    def hear(self, number: int, event: Payload) -> bool:
        """Take one event of a NotifyEvent. Returns whether it bears on a fault."""
        component = lenient.text(lenient.table(event.get("component")).get("name"))
        variable = lenient.text(lenient.table(event.get("variable")).get("name"))
        value = str(event.get("actualValue")).lower()
        code, info = lenient.text(event.get("techCode")), lenient.text(event.get("techInfo"))
        if variable == "AvailabilityState" and (code or info) and value in OUT_OF_ORDER:
            name = value.capitalize()
        elif variable in _PROBLEMS:
            name = f"{component or 'ChargingStation'}.{variable}"
        else:
            return False
        held = self._held.setdefault(number, {})
        if event.get("cleared") is True or value == "false":
            held.pop(name, None)
        elif name in held or len(held) < _MOST_PROBLEMS:
            held[name] = Fault(name, code, None, info)
        return True

    def forget(self, number: int) -> None:
        """It is back in order. Some stations never clear what they have reported."""
        self._held.pop(number, None)

    def first(self, number: int) -> Fault | None:
        """Later problems tend to follow from it."""
        return next(iter(self._held.get(number, {}).values()), None)
