"""OCPP-J frames: bytes to typed frames and back."""

import json
import re
from itertools import accumulate
from typing import NamedTuple

from pydantic_core import PydanticSerializationError, from_json, to_json

from protocols.ocpp.values import Payload, Version

# A judgement: far above any message that we use. A frame is parsed in one go, so its size and depth
# bound how long one station can hold up the rest.
MAX_FRAME_BYTES = 256 * 1024
MAX_DEPTH = 32
_MAX_ID_LENGTH = 200  # The standard says 36, but a longer id does no harm when echoed.

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_CALL_ID = re.compile(rb'\s*\[\s*2\s*,\s*"([ !#-\[\]-~]{1,%d})"' % _MAX_ID_LENGTH)
# OCPP 1.6J spells these codes differently, or lacks them.
_CODES_OF_16 = {
    "FormatViolation": "FormationViolation",
    "RpcFrameworkError": "FormationViolation",
    "OccurrenceConstraintViolation": "OccurenceConstraintViolation",
}
_encode_strictly = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


class Call(NamedTuple):
    """A CALL frame: a request."""

    id: str
    action: str
    payload: Payload


class CallResult(NamedTuple):
    """A CALLRESULT frame: the answer to a call."""

    id: str
    payload: Payload


class Failure(NamedTuple):
    """A CALLERROR frame: the peer could not handle a call."""

    id: str
    code: str


class Answer(NamedTuple):
    """The answer to a call, with the text in which it came."""

    frame: CallResult | Failure
    text: str


class FrameError(ValueError):
    """A frame that cannot be read. `call_id` is set when the sender can still be answered."""

    def __init__(self, cause: str, call_id: str | None) -> None:
        super().__init__(cause)
        self.call_id = call_id


class CallError(Exception):
    """A call ended in a CALLERROR, from either side. Codes are spelt as in 2.x."""

    def __init__(self, code: str, description: str = "") -> None:
        super().__init__(f"{code}: {description}" if description else code)
        self.code = code
        self.description = description


def read_frame(data: bytes) -> Call | CallResult | Failure | None:
    """Return None for the 2.1 frames that take no answer: CALLRESULTERROR and SEND."""
    match _parse(data):
        case [2, str() | int() as call_id, str(action), *rest] if _fits(call_id):
            # Some firmware writes an empty payload as null or [], or leaves it out.
            payload = rest[0] if rest and rest[0] else {}
            if isinstance(payload, dict):
                return Call(str(call_id), action, payload)
        case [3, str() | int() as call_id, *rest]:
            return CallResult(str(call_id), rest[0] if rest and isinstance(rest[0], dict) else {})
        case [4, str() | int() as call_id, *rest]:
            return Failure(str(call_id), str(rest[0])[:50] if rest else "GenericError")
        case [5 | 6, *_]:
            return None
    raise FrameError("it is not an OCPP-J message", _recover_id(data))


def _fits(call_id: str | int) -> bool:
    return len(str(call_id)) <= _MAX_ID_LENGTH


def _parse(data: bytes) -> object:
    if _too_deep(data):
        raise FrameError(f"it nests deeper than {MAX_DEPTH} levels", _recover_id(data))
    text = data if data.isascii() else data.decode(errors="replace")
    try:
        return from_json(text, cache_strings="keys")  # ids and timestamps would only fill the cache
    except ValueError:
        raise FrameError("it is not valid JSON", _recover_id(data)) from None


def _too_deep(data: bytes) -> bool:
    if data.count(b"[") + data.count(b"{") <= MAX_DEPTH:
        return False
    brackets = _STRING.sub(b"", data).translate(None, _NOT_BRACKETS)
    depths = accumulate(1 if bracket in b"[{" else -1 for bracket in brackets)
    return any(depth > MAX_DEPTH for depth in depths)


def _recover_id(data: bytes) -> str | None:
    found = _CALL_ID.match(data)
    return found[1].decode() if found else None


def _encode(frame: list[object]) -> str:
    """Plain ASCII, or ValueError for a number that JSON lacks. The quick writer knows neither rule,
    so a frame that may break one is left to the other."""
    try:
        text = to_json(frame).decode()
    except PydanticSerializationError:
        return _encode_strictly(frame)
    is_plain = text.isascii() and "NaN" not in text and "Infinity" not in text
    return text if is_plain else _encode_strictly(frame)


def write_call(call_id: str, action: str, payload: Payload) -> str:
    return _encode([2, call_id, action, payload])


def write_result(call_id: str, payload: Payload) -> str:
    return _encode([3, call_id, payload])


def write_error(version: Version, call_id: str, error: CallError) -> str:
    code = _CODES_OF_16.get(error.code, error.code) if version is Version.V16 else error.code
    return _encode([4, call_id, code, error.description[:255], {}])
