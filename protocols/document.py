"""Typed values out of other people's JSON, for vehicle telemetry and the flight feed."""

import json
import math
from datetime import UTC, datetime
from typing import Any

# A judgement: far more than any id or name needs. It bounds what reaches the store and the log.
_LONGEST_TEXT = 200
# A judgement: a time outside these is a mistake, such as milliseconds given for seconds.
_YEARS = range(1970, 2200)


class DocumentError(ValueError):
    """A message, or one part of it, cannot be read. The text names the cause and the remedy."""


def load_json(payload: bytes) -> Any:
    try:
        return json.loads(payload)
    except (ValueError, RecursionError) as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)
        raise DocumentError(f"it is not JSON ({cause:.100}); correct the sender") from None


def shown(value: object) -> str:
    """Enough of a value to find it by."""
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "a list"
    return f"{value!r:.40}"


def parse_time(name: str, given: object, *, utc_if_bare: bool = False) -> datetime:
    """ISO 8601 with an offset, or Unix seconds."""
    try:
        if isinstance(given, int | float) and not isinstance(given, bool):
            moment = datetime.fromtimestamp(given, UTC)
        else:
            moment = datetime.fromisoformat(given.strip().upper() if isinstance(given, str) else "")
    except (ValueError, OverflowError, OSError):
        moment = None
    if moment is None or moment.year not in _YEARS or not (moment.tzinfo or utc_if_bare):
        raise DocumentError(
            f"{name} is {shown(given)}; write a time with its offset, as 2027-01-13T12:00:00Z"
        )
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


class Fields:
    """Reads checked, typed values from one JSON object.

    Keys match in any case, and null or NaN is the same as absent.
    """

    def __init__(self, given: object, name: str = "the message") -> None:
        if not isinstance(given, dict):
            raise DocumentError(f"{name} is {shown(given)}; send a JSON object")
        self._given: dict[str, Any] = {key.lower(): value for key, value in given.items()}

    def __contains__(self, key: str) -> bool:
        return key.lower() in self._given

    def get(self, key: str) -> Any:
        value = self._given.get(key.lower())
        return None if isinstance(value, float) and math.isnan(value) else value

    def only(self, *keys: str) -> None:
        """For forms in which a misspelt key would silently change the meaning."""
        if stray := sorted(self._given.keys() - set(map(str.lower, keys))):
            raise DocumentError(f"the key {shown(stray[0])} is unknown; use {', '.join(keys)}")

    def need(self, *keys: str) -> None:
        for key in keys:
            if self.get(key) in (None, ""):
                raise DocumentError(f"{key} is missing; add it")

    def part(self, key: str) -> "Fields":
        return Fields({} if self.get(key) is None else self.get(key), key)

    def items(self, key: str) -> list[Any]:
        value = self.get(key)
        if value is not None and not isinstance(value, list):
            raise DocumentError(f"{key} is {shown(value)}; send a list")
        return value or []

    def number(self, key: str, least: float = -1e12, most: float = 1e12) -> float | None:
        value = self.get(key)
        if value is None:
            return None
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise DocumentError(f"{key} is {shown(value)}; send a number, with no quotes")
        if not least <= value <= most:
            raise DocumentError(f"{key} is {shown(value)}; it must be from {least:g} to {most:g}")
        return float(value)

    def text(self, key: str) -> str | None:
        value = self.get(key)
        if value is None:
            return None
        text = str(value).strip() if type(value) in (str, int) else None
        if text is None or len(text) > _LONGEST_TEXT or not text.isprintable():
            raise DocumentError(f"{key} is {shown(value)}; send a short line of text")
        return text or None

    def flag(self, key: str) -> bool | None:
        value = self.get(key)
        if value is not None and not isinstance(value, bool):
            raise DocumentError(f"{key} is {shown(value)}; send true or false")
        return value

    def time(self, key: str) -> datetime | None:
        return None if self.get(key) in (None, "") else parse_time(key, self.get(key))
