"""Reads the stored alarms. `control_records` saves and prunes them."""

import math
import sqlite3

from gateway.state.records import Alarm

_SEARCHED = (
    "kind || ' ' || replace(kind, '_', ' ') || ' ' || subject || ' ' || message || ' ' "
    "|| coalesce(acknowledged_by, '')"
)


def still_on(connection: sqlite3.Connection) -> list[Alarm]:
    """Oldest first. Raises TypeError if one is garbled."""
    rows = connection.execute("SELECT * FROM alarms WHERE cleared IS NULL ORDER BY since")
    alarms = [Alarm(*row) for row in rows]
    for alarm in alarms:
        texts = (alarm.kind, alarm.subject, alarm.message, alarm.acknowledged_by or "")
        times = (alarm.since, alarm.acknowledged or 0.0)
        if not (all(isinstance(text, str) for text in texts) and all(map(math.isfinite, times))):
            raise TypeError("a stored alarm is garbled")
    return alarms


def close_all(connection: sqlite3.Connection, now: float) -> None:
    """For a start that could not read them. Those that still hold are raised afresh."""
    connection.execute("UPDATE alarms SET cleared = ? WHERE cleared IS NULL", (now,))


def latest(connection: sqlite3.Connection, count: int) -> list[Alarm]:
    rows = connection.execute("SELECT * FROM alarms ORDER BY since DESC LIMIT ?", (count,))
    return [Alarm(*row) for row in rows]


def past(
    connection: sqlite3.Connection, before: float, find: str, limit: int
) -> tuple[list[Alarm], bool]:
    """Cleared alarms that began before that time, newest first, and whether there are more.

    The API gives times in whole seconds, so a page runs on to the end of its last second. The next
    page would otherwise skip the rest of a burst.
    """
    rows = connection.execute(
        "SELECT * FROM alarms WHERE since < ? AND cleared IS NOT NULL "
        f"AND {_SEARCHED} GLOB ? ORDER BY since DESC",
        (before, f"*{''.join(map(_in_any_case, find))}*"),
    )
    page: list[Alarm] = []
    for row in rows:
        if len(page) >= limit and row["since"] < math.floor(page[-1].since):
            return page, True
        page.append(Alarm(*row))
    return page, False


def _in_any_case(letter: str) -> str:
    """A GLOB pattern for this one character. LIKE knows the case of ASCII letters only."""
    cases = {case for case in (letter, letter.lower(), letter.upper()) if len(case) == 1}
    return f"[{''.join(cases)}]" if len(cases) > 1 or letter in "*?[" else letter
