"""The gateway's store on a disk that can fail, for a campaign on simulated time.

It drives the product's `StoreMaintenance` and `StoreFile` as `Runtime` does, with no thread and no
event loop, on a real SQLite file in a temporary folder. Only the disk's refusals are played.

    disk = Disk()                             # one for a run; `close` it at the end
    depot = disk.start(site, clock)           # at each start of the gateway
    controller = Controller(depot, tariff, policy, step_s=step_s)
    disk.attach(controller)
    ...
    if disk.tend():                           # at each step, before the cycle
        ...                                   # it has read again: `Runtime` renews the forecasts
    controller.cycle()
    ...
    disk.state = State.FULL                   # at any time; State.SOUND ends the fault
    disk.kill()                               # loses all that the disk had not taken
    disk.zero_page(rng.randrange(disk.pages)) # only while the gateway is down

`query` looks at what is on the disk, whatever its state. `recorded_kwh` is all the site energy that
the gateway has handed over, written or not. Transactions are the campaign's own business.
"""

import os
import sqlite3
import tempfile
from collections.abc import Sequence
from contextlib import closing
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TypeVar

from gateway.common.clock import Clock
from gateway.control.controller import Controller
from gateway.site.model import Site
from gateway.state.records import EnergySlot
from gateway.state.site_state import SiteState
from gateway.store import damage, schema
from gateway.store.file import Job, StoreFile, StoreJob
from gateway.store.maintenance import StoreMaintenance

T = TypeVar("T")

PAGE_BYTES = 4096
_IN_MEMORY = "/dev/shm"  # no power is cut here, so waiting for a real disk would prove nothing


class State(StrEnum):
    SOUND = "sound"
    FULL = "full"
    READ_ONLY = "read-only"
    UNREADABLE = "unreadable"
    """Reads fail too. A start on it sets `SiteState.store_unread`."""


_ERRORS = {
    State.FULL: (sqlite3.SQLITE_FULL, "database or disk is full"),
    State.READ_ONLY: (sqlite3.SQLITE_READONLY, "attempt to write a readonly database"),
    State.UNREADABLE: (sqlite3.SQLITE_IOERR, "disk I/O error"),
}


class Disk:
    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(
            dir=_IN_MEMORY if os.access(_IN_MEMORY, os.W_OK) else None
        )
        self.path = Path(self._folder.name) / "state.db"
        self.state = State.SOUND
        self.recorded_kwh = 0.0
        self._store: StoreFile | None = None
        self._maintenance: StoreMaintenance

    def start(self, site: Site, clock: Clock) -> SiteState:
        self.kill()
        self._store = _File(self)
        self._maintenance = StoreMaintenance(self._store, site, clock)
        return self._maintenance.state

    def attach(self, controller: Controller) -> None:
        self._maintenance.attach(controller.demand_tracker)

    def tend(self) -> bool:
        """Returns whether the store was read again."""
        assert self._store is not None
        if self._store.fault and self.state is State.SOUND:
            self._store.settle()  # the service's writer tries again every 2 s
        if reads := self._maintenance.wants_reading():
            self._maintenance.merge(self._maintenance.read())
        self._maintenance.tend()
        return reads

    def kill(self) -> None:
        if self._store:
            self._store.close()
            self._store = None

    @property
    def pages(self) -> int:
        return self.path.stat().st_size // PAGE_BYTES if self.path.exists() else 0

    def zero_page(self, index: int) -> None:
        assert self._store is None, "kill the gateway first"
        with self.path.open("r+b") as file:
            file.seek(index * PAGE_BYTES)
            file.write(bytes(PAGE_BYTES))

    def query(self, job: Job[T]) -> T:
        """Of a damaged file, it sees the rows that are left."""
        if not self.path.exists():
            with closing(schema.open_for_writing(":memory:")) as nothing:
                return job(nothing)
        try:
            with closing(schema.open_for_reading(self.path)) as connection:
                return job(connection)
        except sqlite3.DatabaseError as error:
            if not damage.is_damage(error):
                raise
        with closing(damage.salvage(self.path).connection) as sound:
            return job(sound)

    def close(self) -> None:
        self.kill()
        self._folder.cleanup()

    def refuse(self) -> None:
        """Raise what SQLite would, unless the disk is sound."""
        if self.state in _ERRORS:
            code, text = _ERRORS[self.state]
            error = sqlite3.OperationalError(text)
            error.sqlite_errorcode = code
            raise error


class _File(StoreFile):
    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        super().__init__(disk.path)

    def submit(self, job: Job[object]) -> None:
        if isinstance(job, partial) and job.args and isinstance(job.args[0], EnergySlot):
            self._disk.recorded_kwh += job.args[0].site_kwh
        super().submit(job)

    def _open_for_writing(self) -> sqlite3.Connection:
        self._disk.refuse()
        return super()._open_for_writing()

    def _open_for_reading(self) -> sqlite3.Connection:
        if self._disk.state is State.UNREADABLE:
            self._disk.refuse()
        return super()._open_for_reading()

    def _replace_with(self, sound: sqlite3.Connection) -> Path | None:
        self._disk.refuse()
        return super()._replace_with(sound)

    def _transact(self, tasks: Sequence[StoreJob]) -> list[tuple[object, Exception | None]]:
        self._disk.refuse()
        return super()._transact(tasks)
