"""Numbers, times and JSON as the API writes them."""

import json
import math
from datetime import datetime, tzinfo

_LAST_MOMENT = 2e11  # a device may state a time that no calendar holds


def stamp(moment: float | None, zone: tzinfo) -> str | None:
    if moment is None or not 0 <= moment < _LAST_MOMENT:
        return None
    return datetime.fromtimestamp(int(moment), zone).isoformat()


def rounded(value: float | None, digits: int = 3) -> float | None:
    return round(float(value), digits) + 0.0 if value is not None and math.isfinite(value) else None


def encoded(shape: object) -> bytes:
    """ASCII, so that half a surrogate pair in a device's name cannot break the whole answer."""
    try:
        return json.dumps(shape, separators=(",", ":"), allow_nan=False).encode()
    except ValueError:
        return encoded(json.loads(json.dumps(shape), parse_constant=lambda _: None))
