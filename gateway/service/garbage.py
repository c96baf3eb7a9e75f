"""When the service looks for objects that only refer to each other.

Python does so whenever the number of objects has grown by some amount. A cut of 2,000 chargers
makes 100,000 that are gone a moment later, so it would stop in the middle of every reaction, for a
third of its time, and find nothing. The service therefore waits for growth that lasts.
"""

import asyncio
import gc
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

# A judgement: a few MB of garbage at most.
_GROWTH_OBJECTS = 50_000
# A judgement: the chargers have answered a round of profiles long before this.
_LOOKS, _LOOK_EVERY_S = 5, 1.0
_FULL_EVERY = 10  # as in Python's own rule, the old objects are walked once in this many times
# Python's own rule stays as a backstop, at several times what the largest site makes in a burst.
_BACKSTOP_OBJECTS = 1_000_000


class GarbageCollector:
    """Collects once the number of objects has stayed up for several looks."""

    def __init__(self) -> None:
        self._grown_for = 0

    def look(self) -> None:
        grown, _, since_full = gc.get_count()
        self._grown_for = self._grown_for + 1 if grown > _GROWTH_OBJECTS else 0
        if self._grown_for >= _LOOKS:
            self._grown_for = 0
            gc.collect(2 if since_full >= _FULL_EVERY else 1)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            self.look()


@asynccontextmanager
async def collecting_garbage() -> AsyncIterator[None]:
    """Enter it once the service has started."""
    gc.freeze()  # the libraries' objects stay for good, and need not be walked again
    thresholds = gc.get_threshold()
    gc.set_threshold(_BACKSTOP_OBJECTS)
    task = asyncio.create_task(GarbageCollector().run())
    try:
        yield
    finally:
        task.cancel()
        gc.set_threshold(*thresholds)
