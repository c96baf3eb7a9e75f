"""What the routes answer from. However many screens ask, each answer is worked out once."""

import asyncio
import gzip
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Generic, NamedTuple, TypeVar

from gateway.runtime.composition import Runtime
from gateway.store.database import Job, StoreError
from gateway.web import billing, fleet, history, journal, power, programs, status
from gateway.web.schemas.energy import Sample
from gateway.web.values import encoded

T = TypeVar("T")

# A judgement: a smaller answer is sent sooner than it is compressed.
_WORTH_GZIP_BYTES = 20_000
# A request waits this long for a fresh answer, and then takes one that expired within the grace. A
# judgement: screens stay quick on a busy machine, and within the 5 s after which the page turns
# grey.
_PATIENCE_S, _GRACE_S = 0.1, 2.0
# A judgement: the month's figures move slowly, and take the longest to work out.
_MONEY_EVERY_S = 30.0
# The ten minutes that the dashboard's live chart shows.
_RECENT_S = 600
# A judgement: an export rests as long as it read, but a slow disk must not double its time.
_LONGEST_REST_S = 0.1


class CachedResponse(NamedTuple, Generic[T]):
    """One answer: its value, its JSON and, if that is large, the same compressed."""

    value: T
    body: bytes
    packed: bytes | None


class CacheEntry(Generic[T]):
    """An answer that is good for a while, and is made by one task for all who ask.

    If the next is slow in coming, the last one serves a little longer, unless a change voided it.
    """

    def __init__(self, make: Callable[[], Awaitable[T]], good_s: float) -> None:
        self._make, self._good_s = make, good_s
        self._making: asyncio.Task[CachedResponse[T]] | None = None
        self._answer: CachedResponse[T] | None = None
        self._expires = -math.inf

    async def get(self) -> CachedResponse[T]:
        if self._answer and time.monotonic() < self._expires:
            return self._answer
        making = self._renewal()
        await asyncio.wait([making], timeout=_PATIENCE_S)
        if not making.done() and self._answer and time.monotonic() < self._expires + _GRACE_S:
            return self._answer
        return await asyncio.shield(making)

    async def renew(self) -> None:
        await self._renewal()

    def forget(self) -> None:
        self._answer = self._making = None

    def _renewal(self) -> asyncio.Task[CachedResponse[T]]:
        if self._making is None or self._making.done():
            self._making = asyncio.create_task(self._made())
            # Whoever is still waiting reports a failure, and the next to ask tries again.
            self._making.add_done_callback(lambda task: task.cancelled() or task.exception())
        return self._making

    async def _made(self) -> CachedResponse[T]:
        value = await self._make()
        body = encoded(value)
        large = len(body) >= _WORTH_GZIP_BYTES
        answer = CachedResponse(
            value, body, await asyncio.to_thread(gzip.compress, body, 1) if large else None
        )
        if self._making is asyncio.current_task():
            self._answer, self._expires = answer, time.monotonic() + self._good_s
        return answer


class ResponseCache:
    """The read routes' answers, each entry by all screens, and the threads that read the store."""

    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        # Their own threads, so that a disk that hangs cannot take those of the adapters.
        self._readers = ThreadPoolExecutor(3, "web")
        self._exporting = asyncio.Lock()
        self._recent: deque[Sample] = deque(maxlen=_RECENT_S)
        # A large depot's status is dear to make, and a small one's is worth having fresh.
        good_s = min(0.8, 0.02 + len(runtime.site.connectors) / 2000)
        self.status = CacheEntry(partial(status.status, runtime), good_s)
        self.fleet = CacheEntry(partial(fleet.fleet, runtime), good_s)
        self.events = CacheEntry(partial(status.events, runtime), 1.0)
        self.power = CacheEntry(lambda: power.power(runtime, self.read, list(self._recent)), 2.0)
        self.log = CacheEntry(partial(journal.journal, runtime, self.read), 2.0)
        self.programs = CacheEntry(partial(programs.programs, runtime, self.read), _MONEY_EVERY_S)
        self.money = CacheEntry(partial(billing.money, runtime, self.read), 10 * _MONEY_EVERY_S)
        self.history = history.HistoryCache(runtime, self.read)

    async def read(self, job: Job[T]) -> T:
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._readers, self.runtime.store.read, job)

    async def read_slowly(self, job: Job[T]) -> T:
        """For exports. A busy thread slows the event loop, so they take turns and rest."""
        async with self._exporting:
            began = time.monotonic()
            result = await self.read(job)
            await asyncio.sleep(min(time.monotonic() - began, _LONGEST_REST_S))
        return result

    def changed(self) -> None:
        """Whoever made a change sees it in their next read."""
        for entry in (self.status, self.fleet, self.events, self.power, self.log):
            entry.forget()

    async def keep_sampling(self) -> None:
        while True:
            self._recent.append(power.sample(self.runtime))
            await asyncio.sleep(1)

    async def keep_money_fresh(self) -> None:
        """The month's money takes longest, so it is kept ready."""
        while True:
            began = time.monotonic()
            try:
                await self.money.renew()
            except StoreError:
                self.money.forget()  # the route then reports the fault
            # About 1% of a core, but renewed before the entry expires.
            rest_s = max(_MONEY_EVERY_S, 100 * (time.monotonic() - began))
            await asyncio.sleep(min(rest_s, 8 * _MONEY_EVERY_S))
