"""The store's one writer. It works in a thread, so that the control cycle never waits on disk."""

import asyncio
import logging
import queue
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from gateway.store import schema

log = logging.getLogger(__name__)

T = TypeVar("T")
Job = Callable[[sqlite3.Connection], T]

_RETRY_S = 2.0
_MOST_A_BATCH = 1000
_MOST_HELD = 200_000  # days of the books, kept in memory while the disk refuses them
_DISK_FAULTS = {
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_CORRUPT,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_NOTADB,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_READONLY,
}


class StoreError(Exception):
    """The store could not do it. Nothing of that job was written."""


class _Task(NamedTuple):
    job: Job[Any]
    future: Future[Any] | None


class Store:
    """Jobs are functions of a connection. Those waiting share one transaction and one sync."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.fault: str | None = None
        """Why writes fail now, with the remedy."""
        self.set_aside: Path | None = None
        """Where a damaged file was moved when this store was opened."""
        self._connection: sqlite3.Connection | None = None
        self._tasks: queue.SimpleQueue[_Task | None] = queue.SimpleQueue()
        self._held: deque[_Task] = deque(maxlen=_MOST_HELD)
        self._open()
        self._thread = threading.Thread(target=self._work, name="store", daemon=True)
        self._thread.start()

    async def commit(self, job: Job[T]) -> T:
        """Returns once the job is on disk; raises StoreError if it is not."""
        return await asyncio.wrap_future(self.write(job))

    def write(self, job: Job[T]) -> Future[T]:
        """`commit`, for callers without an event loop."""
        future: Future[T] = Future()
        future.set_running_or_notify_cancel()
        self._tasks.put(_Task(job, future))
        return future

    def submit(self, job: Job[object]) -> None:
        """Write in the background. While the disk fails, the job is kept and tried again."""
        self._tasks.put(_Task(job, None))

    def read(self, job: Job[T]) -> T:
        """Run a query on a connection of its own. It blocks: use a thread once running."""
        try:
            with closing(schema.connect(self.path, read_only=True)) as connection:
                return job(connection)
        except sqlite3.Error as error:
            raise StoreError(self._explain(error)) from error

    def read_or(self, job: Job[T], default: T) -> T:
        """For start-up, where control has to go on without the store."""
        try:
            return self.read(job)
        except StoreError as error:
            log.error("%s", error)
            return default

    def close(self) -> None:
        """Finish what is waiting."""
        self._tasks.put(None)
        self._thread.join(timeout=20)

    def _open(self) -> None:
        try:
            try:
                self._connection = self._checked_connection()
            except sqlite3.DatabaseError as error:
                if _code(error) not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                    raise
                self._move_aside()
                self._connection = self._checked_connection()
        except (OSError, sqlite3.Error) as error:
            self.fault = self._explain(error)

    def _checked_connection(self) -> sqlite3.Connection:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        return schema.open_for_writing(self.path)

    def _move_aside(self) -> None:
        self.set_aside = self.path.with_name(f"{self.path.name}.damaged-{time.time_ns()}")
        for suffix in ("-wal", "-shm", ""):
            with suppress(FileNotFoundError):
                Path(f"{self.path}{suffix}").rename(f"{self.set_aside}{suffix}")

    def _explain(self, error: Exception) -> str:
        damaged = _code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
        remedy = "Restore a backup" if damaged else "Check the disk's free space and permissions"
        return f"The store {self.path} fails ({error}). {remedy}."

    def _work(self) -> None:
        closed = False
        while not closed:
            batch: list[_Task | None] = []
            with suppress(queue.Empty):
                batch.append(self._tasks.get(timeout=_RETRY_S if self.fault else None))
                while len(batch) < _MOST_A_BATCH and batch[-1] is not None:
                    batch.append(self._tasks.get_nowait())
            closed = None in batch
            tasks = [*self._held, *filter(None, batch)]
            self._held.clear()
            self._write(tasks)
        if self._connection is not None:
            self._connection.close()

    def _write(self, tasks: list[_Task]) -> None:
        if self._connection is None:
            self._open()
        try:
            if self._connection is None:
                raise StoreError(self.fault)
            outcomes = self._transact(self._connection, tasks)
        except (sqlite3.Error, StoreError) as error:
            self.fault = str(error) if isinstance(error, StoreError) else self._explain(error)
            for task in tasks:
                if task.future is None:
                    self._held.append(task)
                else:
                    task.future.set_exception(StoreError(self.fault))
            return
        if tasks:
            self.fault = None
        for task, (result, failure) in zip(tasks, outcomes, strict=True):
            if task.future is not None and failure is not None:
                task.future.set_exception(StoreError(f"The store refused a record: {failure}"))
            elif task.future is not None:
                task.future.set_result(result)

    @staticmethod
    def _transact(
        connection: sqlite3.Connection, tasks: list[_Task]
    ) -> list[tuple[object, Exception | None]]:
        outcomes: list[tuple[object, Exception | None]] = []
        try:
            connection.execute("BEGIN IMMEDIATE")
            for task in tasks:
                connection.execute("SAVEPOINT job")
                try:
                    outcomes.append((task.job(connection), None))
                except Exception as error:  # one bad record must not cost the others
                    if _code(error) in _DISK_FAULTS:
                        raise
                    log.exception("The store refused a record")
                    connection.execute("ROLLBACK TO job")
                    outcomes.append((None, error))
                connection.execute("RELEASE job")
            connection.execute("COMMIT")
        finally:
            if connection.in_transaction:
                connection.execute("ROLLBACK")
        return outcomes


def _code(error: Exception) -> int:
    """SQLite's primary result code, or 0."""
    return (getattr(error, "sqlite_errorcode", 0) or 0) & 0xFF
