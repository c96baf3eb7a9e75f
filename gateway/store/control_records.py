"""Saves and loads the live state's records: energy, peaks, sessions, overrides and alarms.

Some tables keep older names, which docs/glossary.md lists: `stays` holds sessions, `commands`
overrides, `standstills` frozen readings and `terms` lease terms.
"""

import sqlite3

from gateway.state.demand_tracker import RECENT_S, add_quarter
from gateway.state.history import (
    POWER_KEPT_S,
    SESSIONS_KEPT_S,
    FrozenReading,
    History,
    LeaseTerms,
    SessionRecord,
)
from gateway.state.records import Alarm, EnergySlot, Override, PeakRecord, Record
from gateway.store.reports import peak_history
from optimizer.durations import QUARTER_S

_SLOT_AMOUNTS = (
    "site_kwh",
    "load_kwh",
    "metered_s",
    "charged_kwh",
    "discharged_kwh",
    "solar_kwh",
    "solar_s",
    "estimated_s",
)
_SAVE = {
    EnergySlot: "INSERT INTO slots VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) "
    "ON CONFLICT (start) DO UPDATE SET "
    + ", ".join(f"{name} = {name} + excluded.{name}" for name in _SLOT_AMOUNTS),
    PeakRecord: "INSERT INTO peaks VALUES (?1, ?2, ?3, ?4, ?5) "
    "ON CONFLICT (period, charge) DO UPDATE "
    "SET kw = ?3, start = ?4, window_s = ?5 WHERE ?3 > kw OR kw = ?6",
    SessionRecord: "INSERT OR REPLACE INTO stays VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
    FrozenReading: "INSERT OR REPLACE INTO standstills VALUES (?, ?, ?)",
    LeaseTerms: "INSERT OR REPLACE INTO terms VALUES (?, ?, ?, ?, ?)",
    Override: "INSERT INTO commands VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)",
    Alarm: "INSERT OR REPLACE INTO alarms VALUES (?, ?, ?, ?, ?, ?, ?)",
}


def save(record: Record, connection: sqlite3.Connection) -> None:
    if isinstance(record, Override) and _merged_with_last(record, connection):
        return
    connection.execute(_SAVE[type(record)], [getattr(record, n) for n in record.__slots__])
    if isinstance(record, EnergySlot) and _subtracts_energy(record):
        _clear_residue(record.start, connection)


def widen_terms(terms: LeaseTerms, connection: sqlite3.Connection) -> None:
    """Save lease terms that were worked out with no knowledge of the stored ones."""
    row = connection.execute("SELECT * FROM terms WHERE outlet_id = ?", (terms.connector_id,))
    save(terms.widened(next((LeaseTerms(*stored) for stored in row), terms)), connection)


def _subtracts_energy(slot: EnergySlot) -> bool:
    return min(slot.metered_s, slot.solar_s, slot.charged_kwh, slot.discharged_kwh) < 0


def _clear_residue(start: int, connection: sqlite3.Connection) -> None:
    """A step of the clock moves energy out of a slot. The rounding error left is no reading."""
    connection.execute(
        "UPDATE slots SET site_kwh = 0, load_kwh = 0, metered_s = 0, estimated_s = 0 "
        "WHERE start = ? AND metered_s < 1e-6",
        (start,),
    )
    connection.execute(
        "DELETE FROM slots WHERE start = ? "
        "AND max(metered_s, solar_s, charged_kwh, discharged_kwh) < 1e-6",
        (start,),
    )


def _merged_with_last(override: Override, connection: sqlite3.Connection) -> bool:
    """Updates the EMS's last row in place if this only renews it, or moves an offset.

    The EMS may write every second, which would fill the table. A new row still starts each hour,
    and after a step of the clock.
    """
    cursor = connection.execute(
        "UPDATE commands SET value = :value, expires = :expires WHERE id = "
        "(SELECT max(id) FROM commands WHERE kind = :kind AND target = :target) "
        "AND target = 'ems' AND given_by = :by AND expires > :issued AND :expires > :issued "
        "AND issued > :issued - 3600 AND (value = :value OR kind = 'offset') "
        "AND abs(coalesce(clock_offset_s - :clock_offset_s, 0)) < 1",
        {name: getattr(override, name) for name in Override.__slots__},
    )
    return cursor.rowcount > 0


def slots(
    connection: sqlite3.Connection, start: float, end: float, length_s: int = QUARTER_S
) -> list[EnergySlot]:
    """The stored energy, summed into intervals of that length."""
    sums = ", ".join(f"sum({name})" for name in _SLOT_AMOUNTS)
    rows = connection.execute(
        f"SELECT start - start % :length AS begins, {sums} FROM slots "
        "WHERE start >= :start AND start < :end GROUP BY begins ORDER BY begins",
        {"length": length_s, "start": start, "end": end},
    )
    return [EnergySlot(*row) for row in rows]


def last_slots(connection: sqlite3.Connection, now: float) -> list[EnergySlot]:
    """The last hours before the gateway stopped, however long ago that was."""
    last = connection.execute("SELECT max(start) FROM slots WHERE start <= ?", (now,)).fetchone()[0]
    return [] if last is None else slots(connection, last - RECENT_S, now + RECENT_S, 300)


def history(connection: sqlite3.Connection, now: float) -> History:
    past, oldest = peak_history(connection), now - POWER_KEPT_S
    imported = "SELECT series, start, kw FROM imported_power WHERE start >= ? AND start < ?"
    for series, start, kw in connection.execute(imported, (oldest, now)):
        (past.base_load_kw if series == "load" else past.solar_kw)[start] = kw
    for quarter in slots(connection, oldest, now - now % QUARTER_S):
        add_quarter(past, quarter)
    sessions = "SELECT * FROM stays WHERE departure >= ? AND departure <= ? ORDER BY departure"
    past.sessions = [
        SessionRecord(*row) for row in connection.execute(sessions, (now - SESSIONS_KEPT_S, now))
    ]
    energy = connection.execute("SELECT start, site_kwh, metered_s FROM slots ORDER BY start")
    energy.row_factory = None
    past.energy.fill(energy)
    for row in connection.execute("SELECT * FROM standstills"):
        past.frozen_readings[row[0]] = FrozenReading(*row)
    for row in connection.execute("SELECT * FROM terms"):
        past.lease_terms[row[0]] = LeaseTerms(*row)
    return past


def latest_overrides(connection: sqlite3.Connection) -> list[Override]:
    rows = connection.execute(
        "SELECT kind, target, value, given_by, issued, expires, clock_offset_s FROM commands "
        "WHERE id IN (SELECT max(id) FROM commands GROUP BY kind, target)"
    )
    return [Override(*row) for row in rows]


def prune(connection: sqlite3.Connection, before: float) -> None:
    for table, column in (
        ("slots", "start"),
        ("imported_power", "start"),
        ("stays", "departure"),
        ("commands", "expires"),
        ("alarms", "cleared"),
    ):
        connection.execute(f"DELETE FROM {table} WHERE {column} < ?", (before,))
