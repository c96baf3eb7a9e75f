"""What the dashboard and the exports read. Long results come a page at a time."""

import sqlite3
from typing import Any, NamedTuple

from gateway.state.history import History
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
    """The transactions that began in that time, oldest first."""
    return _plain(connection).execute(
        "SELECT charger_id, connector, id_tag, id, started, ended, charged_kwh, discharged_kwh "
        "FROM transactions WHERE started >= ? AND started < ? ORDER BY started, id",
        (start, end),
    )


def transactions_with(connection: sqlite3.Connection, ids: list[int]) -> list[ExportedTransaction]:
    """In that order, without any that have since been deleted."""
    query = f"SELECT {', '.join(ExportedTransaction._fields)} FROM transactions WHERE id = ?"
    return [ExportedTransaction(*row) for key in ids for row in connection.execute(query, (key,))]


def running(
    connection: sqlite3.Connection, began_after: float, start: float, end: float
) -> list[tuple[str, int | None, str | None]]:
    """The charger, connector and id tag of each transaction in that time, the largest first."""
    query = (
        "SELECT charger_id, connector, id_tag FROM transactions WHERE started >= ? AND started < ? "
        "AND (ended IS NULL OR ended > ?) ORDER BY charged_kwh DESC, id"
    )
    return _plain(connection).execute(query, (began_after, end, start)).fetchall()


def arrival_soc(
    connection: sqlite3.Connection, connector_id: str, started: float, within_s: float
) -> float | None:
    """Of the ended session that began nearest to that time."""
    row = connection.execute(
        "SELECT arrival_soc FROM stays WHERE outlet_id = ?1 "
        "AND arrival BETWEEN ?2 - ?3 AND ?2 + ?3 AND departure > ?2 "
        "ORDER BY abs(arrival - ?2) LIMIT 1",
        (connector_id, started, within_s),
    ).fetchone()
    return row[0] if row else None


def slot_rows(connection: sqlite3.Connection, start: float, end: float) -> list[Any]:
    query = (
        "SELECT start, site_kwh, load_kwh, metered_s, charged_kwh, discharged_kwh, estimated_s "
        "FROM slots WHERE start >= ? AND start < ? ORDER BY start"
    )
    return _plain(connection).execute(query, (start, end)).fetchall()


def peak_history(connection: sqlite3.Connection) -> History:
    """A history that holds only the peaks."""
    past = History()
    for period, charge, kw, start, window_s in connection.execute("SELECT * FROM peaks"):
        past.peaks.setdefault(period, {})[charge] = kw
        past.peak_windows[period, charge] = (start, window_s)
    return past


def _plain(connection: sqlite3.Connection) -> sqlite3.Cursor:
    """A cursor that gives tuples, which is much faster for many rows."""
    cursor = connection.cursor()
    cursor.row_factory = None
    return cursor


def first_record(connection: sqlite3.Connection) -> float | None:
    """When the stored energy or transactions begin."""
    firsts = (first_slot(connection, 0), first_transaction(connection, 0))
    return min((first for first in firsts if first is not None), default=None)


def first_transaction(connection: sqlite3.Connection, start: float) -> float | None:
    query = "SELECT min(started) FROM transactions WHERE started >= ?"
    first: float | None = connection.execute(query, (start,)).fetchone()[0]
    return first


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
