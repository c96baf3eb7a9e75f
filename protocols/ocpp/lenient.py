"""Read fields of payloads that may break their schema. Whatever makes no sense is None."""

from protocols.ocpp.values import Payload

# A judgement: beyond any real reading, and small enough for a float to hold whole numbers exactly.
_LARGEST = 1e15


def number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, (float, int, str)):
        return None
    try:
        result = float(value)
    except (ValueError, OverflowError):
        return None
    return result if -_LARGEST < result < _LARGEST else None


def integer(value: object) -> int | None:
    result = number(value)
    return int(result) if result is not None and result.is_integer() else None


def text(value: object) -> str | None:
    if isinstance(value, bool) or not isinstance(value, (str, int)):
        return None
    return str(value).strip()[:255] or None


def table(value: object) -> Payload:
    return value if isinstance(value, dict) else {}


def tables(value: object) -> list[Payload]:
    """A list of objects, also when a lone object stands in for it."""
    if isinstance(value, list):
        return [item for item in value if isinstance(item, dict)]
    return [value] if isinstance(value, dict) else []
