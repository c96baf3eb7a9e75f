"""Keeps the fleet's agenda across restarts."""

import sqlite3

from gateway.fleet.agenda import Entry


def save(entry: Entry, connection: sqlite3.Connection) -> None:
    if entry.body is None:
        connection.execute("DELETE FROM agenda WHERE kind = ? AND key = ?", entry[:2])
    else:
        connection.execute("INSERT OR REPLACE INTO agenda VALUES (?, ?, ?, ?)", entry)


def load(connection: sqlite3.Connection) -> list[Entry]:
    return [Entry(*row) for row in connection.execute("SELECT * FROM agenda")]


def prune(connection: sqlite3.Connection, before: float) -> None:
    connection.execute("DELETE FROM agenda WHERE expires < ?", (before,))
