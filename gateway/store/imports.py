"""History from users' files. Importing the same file again changes nothing."""

import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import astuple
from pathlib import Path

from gateway.common.errors import InputError
from gateway.state.history import SessionRecord
from gateway.store import schema

# A session that overlaps a stored one is the same session, as the gateway or another export saw it.
_ADD_SESSION = """
INSERT OR REPLACE INTO stays SELECT ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11 WHERE NOT EXISTS (
    SELECT 1 FROM (
        SELECT departure FROM stays WHERE outlet_id = ?1 AND arrival < ?4 AND arrival != ?3
        ORDER BY arrival DESC LIMIT 1
    ) WHERE departure > ?3
)
"""


def save_history(
    path: Path, power_kw: Mapping[str, Mapping[int, float]], sessions: Sequence[SessionRecord]
) -> int:
    """Writes all or nothing, beside a running service. Returns how many sessions it wrote."""
    rows = [(name, start, kw) for name, series in power_kw.items() for start, kw in series.items()]
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with closing(schema.open_for_writing(path)) as connection:
            connection.execute("BEGIN IMMEDIATE")
            connection.executemany("INSERT OR REPLACE INTO imported_power VALUES (?, ?, ?)", rows)
            written = connection.executemany(_ADD_SESSION, map(astuple, sessions)).rowcount
            connection.execute("COMMIT")
    except (OSError, sqlite3.Error) as error:
        raise InputError(
            f"{path}: cannot write to the store ({error}), so nothing was imported. Run this as "
            "the service's user, and check --store and the disk's free space."
        ) from None
    return written
