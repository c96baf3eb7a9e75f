"""Restores the live state from the store, and looks after the store while the service runs."""

import math
import sqlite3
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple, TypeVar

from gateway.common.clock import Clock, ClockStepDetector
from gateway.site.model import Site
from gateway.state.demand_tracker import DemandTracker
from gateway.state.history import History, LeaseTerms
from gateway.state.records import EnergySlot, Override, Record
from gateway.state.site_state import SiteState
from gateway.store import (
    actions,
    alarms,
    control_records,
    damage,
    duty_facts,
    events,
    relay,
    transactions,
)
from gateway.store.file import Job, StoreFile
from optimizer.durations import DAY_S

T = TypeVar("T")

_HISTORY_TABLES = ("imported_power", "peaks", "standstills", "stays", "terms")
# A judgement: by then a clock that was wrong at boot has been set.
_FIRST_PRUNE_S = 3600
# A judgement: a clock that is far ahead must not empty the store, and pruning still catches up.
_MOST_PRUNED_S = 7 * DAY_S
# A judgement: an unread store is tried often while it holds charging back, and seldom after.
_RETRY_S, _LATE_RETRY_S = 2.0, 30.0
LONGEST_CAUTION_S = 3600.0
"""How long an unread store keeps the chargers on the fallback. A judgement: time enough for a disk
to come back. After it, a fleet left uncharged is the greater harm."""


class StoredState(NamedTuple):
    """What a start reads from the store. A part that could not be read is None."""

    history: History | None
    overrides: list[Override] | None
    recent: list[EnergySlot] | None


class StoreMaintenance:
    """Builds the live state from the store, saves its records, and checks and prunes the store.

    Build it, build the controller on its `state`, and `attach` the controller's demand tracker.
    Then, about once a second: if `wants_reading`, `merge` what `read` gives; and `tend`.
    """

    def __init__(self, store: StoreFile, site: Site, clock: Clock) -> None:
        self._store, self._clock = store, clock
        self._steps = ClockStepDetector(clock)
        self._began = self._check_at = clock.monotonic()
        self._prune_at = self._began + _FIRST_PRUNE_S
        self._read_at = self._began + _RETRY_S
        self._stale = False
        still_on = store.read_or(alarms.still_on, None)
        if still_on is None:
            store.submit(partial(alarms.close_all, now=clock.now()))
        stored = self._read()
        self._history_unread = stored.history is None
        self._overrides_unread = stored.overrides is None
        self._recent = stored.recent or []
        self.state = SiteState(site, clock, record=self._record, history=stored.history)
        self.state.overrides.restore(stored.overrides or ())
        self.state.alarms.carry_over(still_on or ())
        self.state.batteries.restore(site.fleet)
        if self._history_unread or store.losses is not None:
            self.state.chargers.assume_leases(LONGEST_CAUTION_S)
        self._demand_tracker: DemandTracker

    def attach(self, demand_tracker: DemandTracker) -> None:
        self._demand_tracker = demand_tracker
        demand_tracker.restore(self._recent)
        self.tend()

    def wants_reading(self) -> bool:
        """Something could not be read, or was read by a clock that has since been set."""
        self._notice_step()
        due = self._clock.monotonic() >= self._read_at
        return due and (self._stale or self._store.missed is not None)

    def read(self) -> StoredState:
        """It blocks, and touches no live state, so it can run in a thread."""
        self._store.settle()
        self._store.missed = None
        return self._read()

    def merge(self, stored: StoredState) -> None:
        """Of two peaks or lease terms the larger holds, and of two overrides the later."""
        if self._stale and self._store.fault and not self._history_unread:
            # The disk has not taken the energy that moved with the clock, and would give it twice.
            self.state.overrides.restore(stored.overrides or ())
            self._overrides_unread &= stored.overrides is None
            self._read_at = self._clock.monotonic() + _LATE_RETRY_S
            return
        self._stale = False
        if self._notice_step():
            return
        self.state.overrides.restore(stored.overrides or ())
        if stored.history:
            self.state.history.merge(stored.history)
        self._demand_tracker.restore(stored.recent or ())
        self._history_unread &= stored.history is None
        self._overrides_unread &= stored.overrides is None
        pause_s = _RETRY_S if self._is_cautious() else _LATE_RETRY_S
        self._read_at = self._clock.monotonic() + pause_s
        self.tend()
        self.state.on_change()

    def tend(self) -> None:
        """Run the daily check and pruning when they are due, and update the store's alarms."""
        store, state, moment = self._store, self.state, self._clock.monotonic()
        if moment >= self._check_at:
            self._check_at = moment + DAY_S
            store.check()
        if moment >= self._prune_at:
            self._prune_at += DAY_S
            store.submit(partial(prune, self._clock.now(), state.site.store.retention_days))
        for override in state.overrides.take_lapsed():
            store.submit(partial(actions.save_lapse, override))
        state.store_unread = self._is_cautious()
        state.alarms.end_carried()
        state.alarms.set("store", "writes", store.fault and f"{store.fault} Control goes on.")
        state.alarms.set("store", "damaged", self._damage_message())
        state.alarms.set("store", "unread", self._unread_message())

    def _read(self) -> StoredState:
        now, read_or = self._clock.now(), self._store.read_or
        return StoredState(
            read_or(
                partial(_checked, _HISTORY_TABLES, partial(control_records.history, now=now)), None
            ),
            read_or(partial(_checked, ["commands"], control_records.latest_overrides), None),
            read_or(partial(control_records.last_slots, now=now), None),
        )

    def _notice_step(self) -> bool:
        if not self._steps.step_s():
            return False
        self._demand_tracker.follow_clock()  # so that the store is read with its energy in place
        self._store.submit(partial(actions.forget_lapses, self._clock.now()))
        self._stale, self._read_at = True, -math.inf
        return True

    def _is_cautious(self) -> bool:
        """Whether the chargers must share the fallback, since a stop or a peak may be unread."""
        unread = self._history_unread or self._overrides_unread
        return unread and self._clock.monotonic() - self._began < LONGEST_CAUTION_S

    def _record(self, record: Record) -> None:
        if isinstance(record, LeaseTerms) and self._history_unread:
            self._store.submit(partial(control_records.widen_terms, record))
        else:
            self._store.submit(partial(control_records.save, record))

    def _damage_message(self) -> str | None:
        store = self._store
        if store.losses is None:
            return None
        kept = f"is kept as {store.set_aside}" if store.set_aside else "cannot be replaced yet"
        return (
            f"The store was damaged, and all that is sound in it is in use. {store.losses}. The "
            f"damaged file {kept}. Check the disk, this month's peak and any stop. Then restore a "
            "backup, or restart to accept the store as it is."
        )

    def _unread_message(self) -> str | None:
        missed = self._store.missed
        if not (self._history_unread or self._overrides_unread):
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
    before = min(
        now - retention_days * DAY_S, math.inf if oldest is None else oldest + _MOST_PRUNED_S
    )
    for tables in (actions, duty_facts, control_records, events, relay, transactions):
        tables.prune(connection, before)
