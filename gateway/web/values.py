"""Numbers, times and JSON as the API writes them."""

import asyncio
import json
import math
from collections.abc import AsyncIterator, Awaitable, Iterable
from datetime import datetime, tzinfo
from typing import Protocol, TypeVar

from gateway.store.database import Job

T = TypeVar("T")

_LAST_MOMENT = 2e11  # a device may state a time that no calendar holds
# A judgement: items between pauses. With many more, the control cycle would start late.
_AT_A_TIME = 200


class Reader(Protocol):
    """How a route reads the store."""

    def __call__(self, job: Job[T]) -> Awaitable[T]:
        """Run a query of the store off the event loop."""


def stamp(moment: float | None, zone: tzinfo) -> str | None:
    if moment is None or not 0 <= moment < _LAST_MOMENT:
        return None
    return datetime.fromtimestamp(int(moment), zone).isoformat()


def unix(moment: datetime, zone: tzinfo) -> float:
    """A time with no offset is on the site's clock."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()


def rounded(value: float | None, digits: int = 3) -> float | None:
    return round(float(value), digits) + 0.0 if value is not None and math.isfinite(value) else None


def encoded(shape: object) -> bytes:
    """ASCII, so that half a surrogate pair in a device's name cannot break the whole answer."""
    try:
        return json.dumps(shape, separators=(",", ":"), allow_nan=False).encode()
    except ValueError:
        return encoded(json.loads(json.dumps(shape), parse_constant=lambda _: None))


async def gently(items: Iterable[T]) -> AsyncIterator[T]:
    """The items as they are now, with pauses in which the control cycle can run."""
    for count, item in enumerate(list(items), 1):
        yield item
        if count % _AT_A_TIME == 0:
            await asyncio.sleep(0)
