"""Restores the live state from the store, and looks after the store while the service runs."""

import math
import sqlite3
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple, TypeVar

from gateway.control.accounts import Accounts
from gateway.control.clock import Clock, StepWatch
from gateway.control.depot import Depot
from gateway.control.history import History, Terms
from gateway.control.records import Command, Record, Slot
from gateway.site.model import Site
from gateway.store import actions, agenda, books, damage, events, transactions
from gateway.store.file import Job, StoreFile
from optimizer.durations import DAY_S

T = TypeVar("T")

_HISTORY_TABLES = ("imported_power", "peaks", "standstills", "stays", "terms")
_FIRST_PRUNE_S = 3600  # by then a wrong clock at boot has been set
_RETRY_S, _LATE_RETRY_S = 2.0, 30.0
LONGEST_CAUTION_S = 3600.0
"""Time enough for a disk to come back. After it, a fleet left uncharged is the greater harm."""


class Stored(NamedTuple):
    """A part that could not be read is None."""

    history: History | None
    commands: list[Command] | None
    recent: list[Slot] | None


class Keeper:
    """Build it, build the controller on its `depot`, and `attach` the controller's accounts.

    Then, about once a second: if `wants_reading`, `merge` what `read` gives; and `tend`.
    """

    def __init__(self, store: StoreFile, site: Site, clock: Clock) -> None:
        self._store, self._clock = store, clock
        self._steps = StepWatch(clock)
        self._began = self._check_at = clock.monotonic()
        self._prune_at = self._began + _FIRST_PRUNE_S
        self._read_at = self._began + _RETRY_S
        self._stale = False
        store.submit(partial(books.close_alarms, now=clock.now()))
        stored = self._read()
        self._history_unread = stored.history is None
        self._commands_unread = stored.commands is None
        self._recent = stored.recent or []
        self.depot = Depot(site, clock, record=self._record, history=stored.history)
        self.depot.commands.restore(stored.commands or ())
        if self._history_unread or store.losses is not None:
            self.depot.assume_leases(LONGEST_CAUTION_S)
        self._accounts: Accounts

    def attach(self, accounts: Accounts) -> None:
        self._accounts = accounts
        accounts.restore(self._recent)
        self.tend()

    def wants_reading(self) -> bool:
        """Something could not be read, or was read by a clock that has since been set."""
        self._notice_step()
        due = self._clock.monotonic() >= self._read_at
        return due and (self._stale or self._store.missed is not None)

    def read(self) -> Stored:
        """It blocks, and touches no live state, so it can run in a thread."""
        self._store.settle()
        self._store.missed = None
        return self._read()

    def merge(self, stored: Stored) -> None:
        """Of two peaks or terms the larger holds, and of two commands the later."""
        self._stale = False
        if self._notice_step():
            return
        self.depot.commands.restore(stored.commands or ())
        if stored.history:
            self.depot.history.merge(stored.history)
        self._accounts.restore(stored.recent or ())
        self._history_unread &= stored.history is None
        self._commands_unread &= stored.commands is None
        pause_s = _RETRY_S if self._is_cautious() else _LATE_RETRY_S
        self._read_at = self._clock.monotonic() + pause_s
        self.tend()
        self.depot.on_change()

    def tend(self) -> None:
        store, depot, moment = self._store, self.depot, self._clock.monotonic()
        if moment >= self._check_at:
            self._check_at = moment + DAY_S
            store.check()
        if moment >= self._prune_at:
            self._prune_at += DAY_S
            store.submit(partial(prune, self._clock.now(), depot.site.store.retention_days))
        depot.store_unread = self._is_cautious()
        depot.alarms.set("store", "writes", store.fault and f"{store.fault} Control goes on.")
        depot.alarms.set("store", "damaged", self._damage())
        depot.alarms.set("store", "unread", self._unread())

    def _read(self) -> Stored:
        now, read_or = self._clock.now(), self._store.read_or
        return Stored(
            read_or(partial(_checked, _HISTORY_TABLES, partial(books.history, now=now)), None),
            read_or(partial(_checked, ["commands"], books.latest_commands), None),
            read_or(partial(books.last_slots, now=now), None),
        )

    def _notice_step(self) -> bool:
        if not self._steps.step_s():
            return False
        self._accounts.follow_clock()  # so that the store is read with its energy in place
        self._stale, self._read_at = True, -math.inf
        return True

    def _is_cautious(self) -> bool:
        unread = self._history_unread or self._commands_unread
        return unread and self._clock.monotonic() - self._began < LONGEST_CAUTION_S

    def _record(self, record: Record) -> None:
        if isinstance(record, Terms) and self._history_unread:
            self._store.submit(partial(books.widen_terms, record))
        else:
            self._store.submit(partial(books.save, record))

    def _damage(self) -> str | None:
        store = self._store
        if store.losses is None:
            return None
        kept = f"is kept as {store.set_aside}" if store.set_aside else "cannot be replaced yet"
        return (
            f"The store was damaged, and all that is sound in it is in use. {store.losses}. The "
            f"damaged file {kept}. Check the disk, this month's peak and any stop. Then restore a "
            "backup, or restart to accept the store as it is."
        )

    def _unread(self) -> str | None:
        missed = self._store.missed
        if not (self._history_unread or self._commands_unread):
            return missed and f"Some of the store has not been read yet. {missed}"
        meanwhile = "Control goes on without them"
        if self._is_cautious():
            meanwhile = "For up to an hour the chargers share the fallback, and none discharges"
        return f"The stored peaks and stops have not been read. {meanwhile}. {missed or ''}".strip()


def _checked(tables: Iterable[str], job: Job[T], connection: sqlite3.Connection) -> T:
    """The check of every page comes later, and by then a garbled value would be in use."""
    if not damage.has_sound_rows(connection, tables):
        raise ValueError("a stored value is garbled")
    return job(connection)


def prune(now: float, retention_days: int, connection: sqlite3.Connection) -> None:
    """Delete what is past retention, a week at a time: a clock gone wild cannot empty the store."""
    oldest = connection.execute("SELECT min(start) FROM slots").fetchone()[0]
    before = min(now - retention_days * DAY_S, math.inf if oldest is None else oldest + 7 * DAY_S)
    for tables in (actions, agenda, books, events, transactions):
        tables.prune(connection, before)
