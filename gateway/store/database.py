"""The store's one writer. It works in a thread, so that the control cycle never waits on disk."""

import asyncio
import queue
import threading
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from gateway.store.file import Job as Job
from gateway.store.file import StoreError as StoreError
from gateway.store.file import StoreFile, StoreJob

T = TypeVar("T")

# A judgement: a disk that is back is soon noticed, and one that is not is seldom tried.
_RETRY_S = 2.0
# A judgement: many jobs share one sync, and the first of them does not wait long for it.
_MOST_A_BATCH = 1000
# Within the unit's TimeoutStopSec=30, so that a disk that hangs does not get the service killed.
_CLOSING_S = 20.0


class Store(StoreFile):
    """The store as the service uses it: a `StoreFile` whose writes run in a thread of their own.

    Jobs that are waiting share one transaction and one sync.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._tasks: queue.SimpleQueue[StoreJob | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="store", daemon=True)
        self._thread.start()

    async def commit(self, job: Job[T]) -> T:
        """Returns once the job is on disk; raises StoreError if it is not."""
        return await asyncio.wrap_future(self.write(job))

    def settle(self) -> None:
        settled = self.write(lambda _: None)
        while self._thread.is_alive() and not settled.done():
            with suppress(TimeoutError):
                settled.exception(timeout=_RETRY_S)

    def check(self) -> None:
        """In the background, as a large store takes a while."""
        threading.Thread(target=super().check, name="store check", daemon=True).start()

    def close(self) -> None:
        """Finish what is waiting."""
        self._tasks.put(None)
        self._thread.join(timeout=_CLOSING_S)

    def _put(self, task: StoreJob) -> None:
        self._tasks.put(task)

    def _work(self) -> None:
        closed = False
        while not closed:
            batch: list[StoreJob | None] = []
            with suppress(queue.Empty):
                batch.append(self._tasks.get(timeout=_RETRY_S if self.fault else None))
                while len(batch) < _MOST_A_BATCH and batch[-1] is not None:
                    batch.append(self._tasks.get_nowait())
            closed = None in batch
            self._write([*filter(None, batch)])
        super().close()
