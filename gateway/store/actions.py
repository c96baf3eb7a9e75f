"""The log of what was done through the API."""

import sqlite3
from typing import NamedTuple

from gateway.state.overrides import OverrideKind
from gateway.state.records import Override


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


def save_lapse(override: Override, connection: sqlite3.Connection) -> None:
    """Log that an override ran out, unless the log has that already."""
    target = override.target if override.kind == OverrideKind.CHARGE_NOW else None
    what = {"stop": "The stop", "pause_v2g": "The pause of V2G"}.get(
        override.kind, f"The override to charge {target} now"
    )
    text = f"{what} that {override.by} gave has run out."
    logged = "SELECT 1 FROM actions WHERE time = ? AND text = ?"
    if not connection.execute(logged, (override.expires, text)).fetchone():
        save(AuditRecord(override.expires, "the gateway", "lapse", target, None, text), connection)


def forget_lapses(after: float, connection: sqlite3.Connection) -> None:
    """A clock that was ahead took these overrides to have run out."""
    connection.execute("DELETE FROM actions WHERE time > ? AND action = 'lapse'", (after,))


def latest(connection: sqlite3.Connection, count: int) -> list[AuditRecord]:
    """The newest first, without feeds and forecasts."""
    rows = connection.execute(
        "SELECT * FROM actions WHERE action NOT IN ('feed', 'forecast') ORDER BY time DESC LIMIT ?",
        (count,),
    )
    return [AuditRecord(*row) for row in rows]


def prune(connection: sqlite3.Connection, before: float) -> None:
    connection.execute("DELETE FROM actions WHERE time < ?", (before,))
