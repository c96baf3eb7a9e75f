"""A station's settings, as far as its own messages have shown them, whoever asked."""

from collections.abc import Iterator
from contextlib import suppress

from protocols.ocpp import frames, lenient
from protocols.ocpp.frames import FrameError
from protocols.ocpp.secret_values import masked_setting, setting_name
from protocols.ocpp.values import Payload

# A judgement: about twice the keys of OCPP 1.6, and the longest list of measurands in use. A faulty
# station must not fill the memory.
MOST_SETTINGS, _LONGEST_NAME, _LONGEST_VALUE = 150, 120, 500


class KnownSettings:
    """It sends nothing. A secret is masked before it is kept."""

    def __init__(self) -> None:
        self._in_force: dict[str, str] = {}
        self._after_boot: dict[str, str] = {}

    def listed(self) -> list[tuple[str, str]]:
        """Each name with its value, in order of name."""
        values = dict(self._in_force)
        for name, value in self._after_boot.items():
            values[name] = f"{values.get(name, 'unknown')} ({value} once it has rebooted)"
        return sorted(values.items())

    def station_called(self, action: str, data: bytes) -> None:
        if action == "BootNotification":
            self._in_force |= self._after_boot
            self._after_boot = {}
        elif action == "NotifyReport":
            for item in lenient.tables(_payload(data).get("reportData")):
                for attribute in _actual(item.get("variableAttribute"), "type"):
                    self._note(item, attribute.get("value"))

    def station_answered(self, action: str, call: bytes, answer: bytes) -> None:
        if action == "GetConfiguration":
            for item in lenient.tables(_payload(answer).get("configurationKey")):
                self._note(item, item.get("value"))
        elif action == "GetVariables":
            for item in _actual(_payload(answer).get("getVariableResult"), "attributeType"):
                if item.get("attributeStatus") == "Accepted":
                    self._note(item, item.get("attributeValue"))
        elif action == "ChangeConfiguration":
            asked = _payload(call)
            self._changed(asked, asked.get("value"), _payload(answer).get("status"))
        elif action == "SetVariables":
            results = _actual(_payload(answer).get("setVariableResult"), "attributeType")
            statuses = {setting_name(item): item.get("attributeStatus") for item in results}
            for item in _actual(_payload(call).get("setVariableData"), "attributeType"):
                self._changed(item, item.get("attributeValue"), statuses.get(setting_name(item)))

    def _changed(self, item: Payload, value: object, status: object) -> None:
        if status == "Accepted":
            self._after_boot.pop((setting_name(item) or "")[:_LONGEST_NAME], None)
            self._note(item, value)
        elif status == "RebootRequired":
            self._note(item, value, after_boot=True)

    def _note(self, item: Payload, value: object, *, after_boot: bool = False) -> None:
        if not (whole_name := setting_name(item)) or not isinstance(value, str | int | float):
            return
        name, shown = whole_name[:_LONGEST_NAME], masked_setting(whole_name, str(value))
        known = name in self._in_force or name in self._after_boot
        if not known and len(self._in_force) + len(self._after_boot) >= MOST_SETTINGS:
            return
        if after_boot:
            self._after_boot[name] = shown[:_LONGEST_VALUE]
        elif name not in self._after_boot:  # A station reports such a value as if it held already.
            self._in_force[name] = shown[:_LONGEST_VALUE]


def _payload(data: bytes) -> Payload:
    with suppress(FrameError):
        if isinstance(frame := frames.read_frame(data), frames.Call | frames.CallResult):
            return frame.payload
    return {}


def _actual(items: object, type_key: str) -> Iterator[Payload]:
    """On 2.x a variable may also have a target, a least and a most value."""
    return (item for item in lenient.tables(items) if item.get(type_key, "Actual") == "Actual")
