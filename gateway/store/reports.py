"""What the dashboard and the exports read. Long results come a page at a time."""

import sqlite3
from typing import Any, NamedTuple

from gateway.state.overrides import EMS
from gateway.state.records import Override
from gateway.store.transactions import ExportedTransaction

# A judgement: rows in one read. Many more would hold up the event loop while they are formatted.
_PAGE = 1000


class Page(NamedTuple):
    """A cursor into a long listing.

    Where a listing goes on: after that time and, among rows of that time, that row.
    """

    after: float
    end: float
    row: int = -1


def transactions(
    connection: sqlite3.Connection, page: Page
) -> tuple[list[ExportedTransaction], Page | None]:
    rows, following = _page(
        connection, "transactions", ", ".join(ExportedTransaction._fields), "started", page
    )
    return [ExportedTransaction(*row) for row in rows], following


def actions(connection: sqlite3.Connection, page: Page) -> tuple[list[Any], Page | None]:
    return _page(connection, "actions", "*", "time", page)


def _page(
    connection: sqlite3.Connection, table: str, columns: str, time: str, page: Page
) -> tuple[list[Any], Page | None]:
    rows = connection.execute(
        f"SELECT {time}, rowid, {columns} FROM {table} WHERE {time} >= ?1 AND {time} < ?2 "
        f"AND ({time} > ?1 OR rowid > ?3) ORDER BY {time}, rowid LIMIT {_PAGE}",
        page,
    ).fetchall()
    following = Page(rows[-1][0], page.end, rows[-1][1]) if len(rows) == _PAGE else None
    return [row[2:] for row in rows], following


def usage(connection: sqlite3.Connection, start: float, end: float) -> sqlite3.Cursor:
    """The transactions that began in that time and moved energy."""
    cursor = connection.cursor()
    cursor.row_factory = None
    return cursor.execute(
        "SELECT charger_id, id_tag, started, ended, charged_kwh, discharged_kwh FROM transactions "
        "WHERE started >= ? AND started < ? AND charged_kwh + discharged_kwh > 0",
        (start, end),
    )


def first_slot(connection: sqlite3.Connection, start: float) -> float | None:
    query = "SELECT min(start) FROM slots WHERE start >= ?"
    first: float | None = connection.execute(query, (start,)).fetchone()[0]
    return first


def latest_ems_overrides(connection: sqlite3.Connection, count: int) -> list[Override]:
    rows = connection.execute(
        "SELECT kind, target, value, given_by, issued, expires FROM commands "
        "WHERE target = ? AND kind NOT IN ('charge_now', 'departure') ORDER BY id DESC LIMIT ?",
        (EMS, count),
    )
    return [Override(*row) for row in rows]
