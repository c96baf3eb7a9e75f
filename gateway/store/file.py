"""The store's file: opening it, writing to it, and what to do when the disk or the file fails.

1. A job that the disk refuses is held and tried again, unless somebody waits for its outcome.
2. A file that cannot be written is still read.
3. A damaged file is replaced by a copy of all that is sound in it, and is kept aside. Until the
   disk takes that copy, reads are answered from it.
"""

import logging
import sqlite3
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from gateway.common.errors import InputError
from gateway.store import copies, damage, schema

log = logging.getLogger(__name__)

T = TypeVar("T")
Job = Callable[[sqlite3.Connection], T]
_Outcome = tuple[object, Exception | None]

# Jobs kept in memory while the disk refuses them. A judgement: days of records, within a bound on
# memory. Past it the oldest are dropped.
_MOST_HELD = 200_000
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


class StoreJob(NamedTuple):
    """A write that is waiting, with a future if somebody needs its outcome."""

    job: Job[Any]
    future: Future[Any] | None


class StoreFile:
    """The SQLite file, kept usable through a failing disk and through damage.

    Jobs are functions of a connection. Here they run at once; `Store` gives them a thread.
    """

    def __init__(self, path: Path) -> None:
        """Raises InputError if the file is another program's, or a newer release's."""
        self.path = path
        self.fault: str | None = None
        """Why writes fail now, with the remedy."""
        self.losses: str | None = None
        """What damage to the file has cost, once any was found."""
        self.set_aside: Path | None = None
        """Where the damaged file is kept."""
        self.missed: str | None = None
        """Why a `read_or` last gave its default. Whoever reads everything again clears it."""
        self._connection: sqlite3.Connection | None = None
        self._salvage: damage.Salvage | None = None
        self._suspect = False
        self._held: deque[StoreJob] = deque(maxlen=_MOST_HELD)
        self._opening = threading.RLock()
        try:
            self._mending(self._writer)
        except (OSError, sqlite3.Error) as error:
            self.fault = self._explain(error)

    def write(self, job: Job[T]) -> Future[T]:
        """The future is done once the job is on disk, and fails with StoreError if it is not."""
        future: Future[T] = Future()
        future.set_running_or_notify_cancel()
        self._put(StoreJob(job, future))
        return future

    def submit(self, job: Job[object]) -> None:
        """Write in the background. While the disk fails, the job is kept and tried again."""
        self._put(StoreJob(job, None))

    def settle(self) -> None:
        """Wait until all that was submitted has been tried, and suspected damage checked."""
        self.write(lambda _: None).exception()

    def read(self, job: Job[T]) -> T:
        """Run a query on a connection of its own. It blocks: use a thread once running."""
        try:
            return self._read(job)
        except (OSError, sqlite3.Error, InputError) as error:
            self._suspect |= damage.is_damage(error)
            raise StoreError(self._explain(error)) from error

    def read_or(self, job: Job[T], default: T) -> T:
        """For restoring, where control has to go on without the store. Damage is mended first."""
        # Garbled rows give wrong types, and no error of SQLite's.
        with suppress(StoreError, TypeError, ValueError):
            return self.read(job)
        self._suspect = True
        self.settle()
        try:
            return self.read(job)
        except (StoreError, TypeError, ValueError) as error:
            self.missed = str(error) if isinstance(error, StoreError) else self._explain(error)
            return default

    def check(self) -> None:
        """Read every page, and mend any damage."""
        with suppress(StoreError):
            sound = self.read(damage.is_sound)
            self._suspect |= not sound
        if self._suspect:
            self.settle()

    def close(self) -> None:
        with self._opening:
            self._disconnect()
            if self._salvage:
                self._salvage.connection.close()
                self._salvage = None

    def _put(self, task: StoreJob) -> None:
        self._write([task])

    # All that touches the disk goes through these four.

    def _open_for_writing(self) -> sqlite3.Connection:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        return schema.open_for_writing(self.path)

    def _open_for_reading(self) -> sqlite3.Connection:
        alone = self._connection is None
        if alone and self.path not in self.path.parent.iterdir():
            return schema.open_for_writing(":memory:")  # no store was ever written here
        return schema.open_for_reading(self.path, alone=alone)

    def _replace_with(self, sound: sqlite3.Connection) -> Path | None:
        with copies.drafted(sound, self.path.resolve()) as draft:
            return copies.put_in_place(draft, self.path, "damaged")

    def _transact(self, tasks: Sequence[StoreJob]) -> list[_Outcome]:
        connection, outcomes = self._writer(), list[_Outcome]()
        try:
            connection.execute("BEGIN IMMEDIATE")
            for task in tasks:
                connection.execute("SAVEPOINT job")
                try:
                    outcomes.append((task.job(connection), None))
                except Exception as error:  # one bad record must not cost the others
                    if schema.error_code(error) in _DISK_FAULTS:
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

    def _read(self, job: Job[T]) -> T:
        with ExitStack() as opening:
            opening.enter_context(self._opening)
            if self._salvage:
                return job(self._salvage.connection)
            with closing(self._open_for_reading()) as connection:
                if self._connection is not None:  # otherwise it may be reading with no locks
                    opening.close()
                return job(connection)

    def _write(self, new: Sequence[StoreJob]) -> None:
        tasks = [*self._held, *new]
        self._held.clear()
        try:
            outcomes = self._mending(lambda: self._transact(tasks))
        except (OSError, sqlite3.Error, InputError) as error:
            self.fault = self._explain(error)
            # SQLite opens a file that it may not write as read-only, and it stays so.
            if schema.error_code(error) not in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_BUSY):
                self._disconnect()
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

    def _writer(self) -> sqlite3.Connection:
        if self._connection is None:
            with self._opening:
                self._connection = self._open_for_writing()
        return self._connection

    def _disconnect(self) -> None:
        with self._opening:
            if self._connection is not None:
                self._connection.close()
                self._connection = None

    def _mending(self, attempt: Callable[[], T]) -> T:
        """Make the attempt, and make it again if it met damage that could be mended."""
        if not (self._suspect or self._salvage):
            try:
                return attempt()
            except sqlite3.DatabaseError as error:
                if not damage.may_be_damage(error):
                    raise
        self._mend()
        return attempt()

    def _mend(self) -> None:
        with self._opening:
            self._suspect = False
            self._disconnect()
            if self._salvage is None and self._is_damaged():
                self._salvage = damage.salvage(self.path)
                self.losses = self._salvage.losses
            if self._salvage:
                self.set_aside = self._replace_with(self._salvage.connection)
                self._salvage.connection.close()
                self._salvage = None

    def _is_damaged(self) -> bool:
        try:
            return not self._read(damage.is_sound)
        except (OSError, sqlite3.Error) as error:
            return damage.may_be_damage(error)

    def _explain(self, error: Exception) -> str:
        if isinstance(error, InputError):
            return str(error)
        remedy = "Check the disk's free space and permissions"
        if damage.is_damage(error):
            remedy = "Restore a backup if this lasts"
        return f"The store {self.path} fails ({error}). {remedy}."
