"""Keeps the duty registry's facts across restarts, in the table `agenda`."""

import sqlite3

from gateway.dispatch.duty_registry import StoredFact


def save(fact: StoredFact, connection: sqlite3.Connection) -> None:
    if fact.body is None:
        connection.execute("DELETE FROM agenda WHERE kind = ? AND key = ?", fact[:2])
    else:
        connection.execute("INSERT OR REPLACE INTO agenda VALUES (?, ?, ?, ?)", fact)


def load(connection: sqlite3.Connection) -> list[StoredFact]:
    return [StoredFact(*row) for row in connection.execute("SELECT * FROM agenda")]


def prune(connection: sqlite3.Connection, before: float) -> None:
    connection.execute("DELETE FROM agenda WHERE expires < ?", (before,))
