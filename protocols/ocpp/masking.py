"""Logged frames as text that anyone who may read the dashboard may see.

What is not known to be harmless is masked:

1. Fields that hold id tags, passwords, keys, certificates, personal or vendors' own data.
2. Fields that no version of the standard defines.
3. The value of a setting whose name suggests a secret, or whose name is missing.
4. All of an address but its scheme and host.
5. In a frame that is not JSON, all but the punctuation and the standard's field names.
6. The words of an error, which may quote its call, unless that call had nothing to mask.
7. The id tags and passwords of any of the frames, and those given, wherever else they stand.
"""

import json
import re
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from pydantic_core import from_json

from protocols.ocpp import lenient, schemas
from protocols.ocpp.frames import MAX_DEPTH
from protocols.ocpp.message_log import HEAD, LoggedFrame
from protocols.ocpp.secret_values import MASK, is_secret_setting, masked_text, setting_name
from protocols.ocpp.values import Payload

Kind = Literal["call", "result", "error"]

# From the schemas of 1.6, 2.0.1 and 2.1. Signed meter data holds the id tag too.
_IDS = (
    "idTag parentIdTag idToken groupIdToken idTokens additionalIdToken prioritizedEMAIDs "
    "customerIdentifier iccid imsi pspRef receiptId vatNumber vatCompany company personalMessage"
)
_CREDENTIALS = (
    "basicAuthPassword password apn vpn certificate certificateChain signingCertificate csr "
    "signature publicKey ocspResult exiRequest exiResponse signedMeterData"
)
_SECRET_FIELDS = frozenset(f"{_IDS} {_CREDENTIALS}".split())
_VENDORS_FIELDS = ("data", "customData")
_VALUE_FIELDS = ("value", "attributeValue", "actualValue")
_KINDS: dict[bytes, Kind] = {b"2": "call", b"3": "result", b"6": "call"}
# A judgement: a shorter secret would match parts of ordinary words and numbers.
_SHORTEST_SOUGHT = 4
_TOKEN = re.compile(r'"((?:[^"\\]|\\.)*+)"?(\s*:)?|[^\s"\[\]{}:,]+', re.DOTALL)


class Message(NamedTuple):
    """A frame that is fit to show."""

    time: float
    inbound: bool
    kind: Kind
    """A frame of no known type counts as an error."""
    action: str | None
    text: str


class _Word(str):
    """Text whose place in the frame has shown it to be harmless, which rule 7 leaves alone."""


def masked_messages(logged: Sequence[LoggedFrame], secrets: Iterable[str]) -> list[Message]:
    """Give the oldest first. It takes some milliseconds, so call it in a thread."""
    masker = _Masker(secrets)
    shapes = [masker.frame(frame) for frame in logged]
    messages = []
    for frame, shape in zip(logged, shapes, strict=True):
        head = HEAD.match(frame.data)
        if shape is None:
            text = _outline(frame.data, head.end() if head else 0)
        else:
            text = json.dumps(masker.scrubbed(shape), ensure_ascii=False, separators=(",", ":"))
        if frame.size > len(frame.data):
            text += f" (the start of {frame.size:,} bytes)"
        elif shape is None:
            text += " (not an OCPP-J message, so its values are masked)"
        kind = _KINDS.get(head[1], "error") if head else "error"
        messages.append(Message(frame.time, frame.inbound, kind, frame.action, text))
    return messages


def _outline(data: bytes, head_bytes: int) -> str:
    def shown(token: re.Match[str]) -> str:
        if token[2] and token[1] in schemas.field_names():
            return token[0]
        return MASK if token[1] is None else f'"{MASK}"{token[2] or ""}'

    head, rest = (part.decode(errors="replace") for part in (data[:head_bytes], data[head_bytes:]))
    return head + _TOKEN.sub(shown, rest)


class _Masker:
    """Masks frames by their structure, and remembers what it has masked."""

    def __init__(self, secrets: Iterable[str]) -> None:
        self._sought: set[str] = set()
        self._masked = 0
        self._harmless_calls: set[tuple[bool, str]] = set()
        for secret in secrets:
            self._hide(secret)

    def frame(self, frame: LoggedFrame) -> list[object] | None:
        """None if it cannot be read."""
        is_cut = frame.size > len(frame.data)
        try:
            parsed = from_json(frame.data.decode(errors="replace"), allow_partial=is_cut)
        except ValueError:
            return None
        match parsed:
            case [2 | 6 as kind, str() | int() as call_id, str(action), *rest]:
                before = self._masked
                payloads = [self._payload(part) for part in rest]
                self._harmless_calls.discard((frame.inbound, str(call_id)))
                if self._masked == before and not is_cut:
                    self._harmless_calls.add((frame.inbound, str(call_id)))
                return [kind, call_id, _Word(action), *payloads]
            case [3, str() | int() as call_id, *rest]:
                return [3, call_id, *map(self._payload, rest)]
            case [4 | 5 as kind, str() | int() as call_id, str(code), *rest]:
                harmless = kind == 4 and (not frame.inbound, str(call_id)) in self._harmless_calls
                words = [self._error_part(part, harmless) for part in rest]
                return [kind, call_id, code, *words]
        return None

    def _error_part(self, part: object, harmless: bool) -> object:
        if isinstance(part, str) and harmless:
            return masked_text(part)
        return MASK if part else part

    def _payload(self, part: object) -> object:
        return self._table(part, "", None, 0) if isinstance(part, dict) else part and self._hide()

    def _table(self, table: Payload, parent: str, setting: str | None, depth: int) -> Payload:
        setting = setting_name(table) or setting
        shown: Payload = {}
        for field, value in table.items():
            if field not in schemas.field_names() or field in _VENDORS_FIELDS:
                shown[field if field.isidentifier() else MASK] = self._hide()
            elif field in ("idToken", "groupIdToken") and isinstance(value, dict):
                shown[field] = self._table(value, "idToken", None, depth + 1)
            elif _is_secret(field, value, parent, setting):
                shown[field] = self._hide(value)
            else:
                shown[field] = self._value(value, field, setting, depth + 1)
        return shown

    def _value(self, value: object, field: str, setting: str | None, depth: int) -> object:
        if depth > MAX_DEPTH:
            return self._hide()
        if isinstance(value, dict):
            return self._table(value, field, setting, depth)
        if isinstance(value, list):
            return [self._value(item, field, setting, depth + 1) for item in value]
        if not isinstance(value, str):
            return value
        text = masked_text(value)
        self._masked += text != value
        return _Word(text) if field in ("key", "name", "timestamp") else text

    def _hide(self, secret: object = None) -> str:
        self._masked += 1
        if isinstance(secret, str | int) and len(str(secret)) >= _SHORTEST_SOUGHT:
            self._sought.add(str(secret).lower())
        return MASK

    def scrubbed(self, value: object) -> object:
        """Rule 7. Call it once all frames have been read."""
        if isinstance(value, dict):
            return {field: self.scrubbed(item) for field, item in value.items()}
        if isinstance(value, list):
            return [self.scrubbed(item) for item in value]
        if not isinstance(value, str) or isinstance(value, _Word):
            return value
        lowered = value.lower()
        for secret in sorted((s for s in self._sought if s in lowered), key=len, reverse=True):
            value = re.sub(re.escape(secret), MASK, value, flags=re.IGNORECASE)
        return value


def _is_secret(field: str, value: object, parent: str, setting: str | None) -> bool:
    if parent == "idToken":
        return field != "type"
    if field not in _VALUE_FIELDS:
        return field in _SECRET_FIELDS
    if parent == "sampledValue":  # On 1.6 it may be signed data in place of a number.
        return value != "" and lenient.number(value) is None
    return setting is None or is_secret_setting(setting, str(value))
