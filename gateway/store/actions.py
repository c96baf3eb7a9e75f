"""The log of what was done through the API."""

import sqlite3
from typing import NamedTuple


class AuditRecord(NamedTuple):
    """One line of the log: who did what, and when."""

    time: float
    by: str
    action: str
    target: str | None
    expires: float | None
    text: str


def save(action: AuditRecord, connection: sqlite3.Connection) -> None:
    connection.execute("INSERT INTO actions VALUES (?, ?, ?, ?, ?, ?)", action)


def latest(connection: sqlite3.Connection, count: int) -> list[AuditRecord]:
    """The newest first, without feeds and forecasts."""
    rows = connection.execute(
        "SELECT * FROM actions WHERE action NOT IN ('feed', 'forecast') ORDER BY time DESC LIMIT ?",
        (count,),
    )
    return [AuditRecord(*row) for row in rows]


def prune(connection: sqlite3.Connection, before: float) -> None:
    connection.execute("DELETE FROM actions WHERE time < ?", (before,))
