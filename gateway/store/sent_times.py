"""Keeps when the newest word on each subject of the flight feeds was sent, in `link_documents`."""

import json
import sqlite3
from collections.abc import Mapping

Subject = tuple[str, str]

_LINK = "flight feeds"


def save(times: Mapping[Subject, float | None], connection: sqlite3.Connection) -> None:
    """None deletes one."""
    for subject, sent in times.items():
        row = (_LINK, json.dumps(subject))
        if sent is None:
            connection.execute("DELETE FROM link_documents WHERE link = ? AND key = ?", row)
        else:
            connection.execute("REPLACE INTO link_documents VALUES (?, ?, ?)", (*row, repr(sent)))


def load(connection: sqlite3.Connection) -> dict[Subject, float]:
    rows = connection.execute("SELECT key, body FROM link_documents WHERE link = ?", (_LINK,))
    return {tuple(json.loads(key)): float(body) for key, body in rows}
