"""Utility events and opt-out periods (the table `stand_downs`) in the store."""

import logging
import math
import sqlite3
from concurrent.futures import Future
from typing import TypeVar

from pydantic import TypeAdapter, ValidationError

from gateway.demand_response.records import EventRecord, OptOutPeriod
from gateway.store.database import Store

log = logging.getLogger(__name__)

T = TypeVar("T")
_EVENT_RECORD = TypeAdapter(EventRecord)
_OPT_OUT_PERIOD = TypeAdapter(OptOutPeriod)


class SqliteEventRepository:
    """Saves and loads the event manager's records."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._written: Future[None] | None = None

    @property
    def writing(self) -> bool:
        return self._written is not None and not self._written.done()

    def load(self, since: float) -> tuple[list[EventRecord], list[OptOutPeriod]]:
        def read(connection: sqlite3.Connection) -> tuple[list[EventRecord], list[OptOutPeriod]]:
            rows = connection.execute("SELECT record FROM stand_downs WHERE ends >= ?", (since,))
            return events(connection, since), _decoded(_OPT_OUT_PERIOD, rows)

        return self._store.read_or(read, (list[EventRecord](), list[OptOutPeriod]()))

    def save(self, record: EventRecord | OptOutPeriod) -> None:
        # Encoded now, because the event manager may change the record before it is written.
        row: tuple[object, ...]
        if isinstance(record, EventRecord):
            sql = "REPLACE INTO utility_events VALUES (?, ?, ?, ?, ?)"
            ends = None if record.end == math.inf else record.end
            text = _EVENT_RECORD.dump_json(record).decode()
            row = (record.source, record.event.id, record.received, ends, text)
        else:
            sql = "REPLACE INTO stand_downs VALUES (?, ?, ?)"
            row = (record.id, record.end, _OPT_OUT_PERIOD.dump_json(record).decode())
        self._store.submit(lambda connection: connection.execute(sql, row))
        # Jobs are taken in order, so this one ends with or after the row's first attempt.
        self._written = self._store.write(lambda connection: None)


def events(connection: sqlite3.Connection, since: float) -> list[EventRecord]:
    """Those that had not ended by then, in order of arrival."""
    sql = "SELECT record FROM utility_events WHERE ends IS NULL OR ends >= ? ORDER BY received"
    return _decoded(_EVENT_RECORD, connection.execute(sql, (since,)))


def prune(connection: sqlite3.Connection, before: float) -> None:
    connection.execute("DELETE FROM utility_events WHERE ends < ?", (before,))
    connection.execute("DELETE FROM stand_downs WHERE ends < ?", (before,))


def _decoded(adapter: TypeAdapter[T], rows: sqlite3.Cursor) -> list[T]:
    records = []
    for (text,) in rows:
        try:
            records.append(adapter.validate_json(text))
        except ValidationError:
            log.error("A stored utility event is unreadable, and is left out: %.80s", text)
    return records
