"""What the routes answer from. However many screens ask, each answer is worked out once."""

import asyncio
import gzip
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

from gateway.core import Core
from gateway.store.database import Job, StoreError
from gateway.web import chargers, journal, money, power, shapes, status
from gateway.web.values import encoded

T = TypeVar("T")

_WORTH_PACKING_BYTES = 20_000
_MONEY_EVERY_S = 30.0
_RECENT_S = 600


class Answer(NamedTuple, Generic[T]):
    value: T
    body: bytes
    packed: bytes | None


class Shared(Generic[T]):
    """An answer that is good for a while. Those who ask while it is being made wait for it."""

    def __init__(self, make: Callable[[], Awaitable[T]], good_s: float) -> None:
        self._make, self._good_s = make, good_s
        self._lock = asyncio.Lock()
        self._answer: Answer[T] | None = None
        self._expires = -math.inf
        self._changes = 0

    async def get(self) -> Answer[T]:
        if self._answer is None or time.monotonic() >= self._expires:
            async with self._lock:
                if self._answer is None or time.monotonic() >= self._expires:
                    return await self.renew()
        return self._answer

    async def renew(self) -> Answer[T]:
        changes = self._changes
        value = await self._make()
        body = encoded(value)
        large = len(body) >= _WORTH_PACKING_BYTES
        packed = await asyncio.to_thread(gzip.compress, body, 1) if large else None
        self._answer = Answer(value, body, packed)
        if changes == self._changes:
            self._expires = time.monotonic() + self._good_s
        return self._answer

    def forget(self) -> None:
        self._changes += 1
        self._expires = -math.inf


class Board:
    def __init__(self, core: Core) -> None:
        self.core = core
        self._recent: deque[shapes.Sample] = deque(maxlen=_RECENT_S)
        # A large depot's status is dear to make, and a small one's is worth having fresh.
        good_s = min(0.8, 0.02 + len(core.site.outlets) / 2000)
        self.status = Shared(partial(status.status, core), good_s)
        self.fleet = Shared(partial(chargers.fleet, core), good_s)
        self.events = Shared(partial(status.events, core), 1.0)
        self.power = Shared(lambda: power.power(core, self.read, list(self._recent)), 2.0)
        self.log = Shared(partial(journal.journal, core, self.read), 2.0)
        self.money = Shared(partial(money.money, core, self.read), 10 * _MONEY_EVERY_S)

    async def read(self, job: Job[T]) -> T:
        return await asyncio.to_thread(self.core.store.read, job)

    def changed(self) -> None:
        """Whoever made a change sees it in their next read."""
        for shared in (self.status, self.fleet, self.events, self.power, self.log):
            shared.forget()

    async def keep_sampling(self) -> None:
        while True:
            self._recent.append(power.sample(self.core))
            await asyncio.sleep(1)

    async def keep_counting(self) -> None:
        """The month's money takes longest, so it is kept ready."""
        while True:
            began = time.monotonic()
            try:
                await self.money.renew()
            except StoreError:
                self.money.forget()  # the route then reports the fault
            rest_s = max(_MONEY_EVERY_S, 100 * (time.monotonic() - began))
            await asyncio.sleep(min(rest_s, 8 * _MONEY_EVERY_S))
