"""Finds damage in a store, and copies all that is sound into a new one."""

import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from gateway.store import pages, schema
from gateway.store.schema import Column, TableSchema

# SQLite does not check a long value's overflow pages. Zeroed, they read as NULs, which JSON lacks.
_JSON_COLUMNS = ("record", "state", "body")
# Beyond this the copy spills into a temporary file. A judgement: a small store is then salvaged
# even on a full disk, and a large one cannot exhaust memory.
_SALVAGE_CACHE_KB = 100_000


class Salvage(NamedTuple):
    """What could be rescued from a damaged store."""

    connection: sqlite3.Connection
    """A sound store with no file of its own."""
    tables: list[str]
    """Those that may have lost rows."""

    @property
    def losses(self) -> str:
        if len(self.tables) == len(schema.tables()):
            return "Rows may be missing from any table"
        if self.tables:
            return f"Rows may be missing from: {', '.join(self.tables)}"
        return "No row was lost"


def is_damage(error: Exception) -> bool:
    return schema.error_code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def may_be_damage(error: Exception) -> bool:
    """A garbled header or schema gives a plain error, such as "no such table"."""
    return is_damage(error) or schema.error_code(error) == sqlite3.SQLITE_ERROR


def is_sound(connection: sqlite3.Connection) -> bool:
    """It reads every page. A fault of the disk is raised, as it says nothing of the file."""
    try:
        result = connection.execute("PRAGMA integrity_check(1)").fetchone()[0]
        return result == "ok" and has_sound_rows(connection, schema.tables())
    except sqlite3.DatabaseError as error:
        if may_be_damage(error):
            return False
        raise


def has_sound_rows(connection: sqlite3.Connection, names: Iterable[str]) -> bool:
    """SQLite gives a garbled value as one of another type, with no error."""
    tests = {name: _sound_row(schema.tables()[name]) for name in names}
    queries = (f"SELECT 1 FROM {name} WHERE NOT ({test})" for name, test in tests.items())
    return not any(connection.execute(query).fetchone() for query in queries)


def salvage(path: Path) -> Salvage:
    """SQLite copies the sound tables, and the rest are gathered page by page."""
    copy = schema.connect("")
    try:
        copy.execute(f"PRAGMA cache_size = -{_SALVAGE_CACHE_KB}")
        schema.migrate(copy)
        copy.execute("BEGIN")
        broken = [name for name in schema.tables() if not _copy_table(path, name, copy)]
        for rows in pages.rows_by_page(path) if broken else ():
            _gather(rows, broken, copy)
        copy.execute("COMMIT")
    except BaseException:
        copy.close()
        raise
    return Salvage(copy, broken)


def _sound_row(table: TableSchema) -> str:
    tests = []
    for column in table.columns:
        kinds = "'text'" if column.is_text else "'integer', 'real'"
        kinds += "" if column.required else ", 'null'"
        tests.append(f"typeof({column.name}) IN ({kinds})")
        if column.name in _JSON_COLUMNS:
            tests.append(f"NOT instr(CAST({column.name} AS BLOB), x'00')")
    return " AND ".join(tests)


def _copy_table(path: Path, name: str, copy: sqlite3.Connection) -> bool:
    """Returns whether it was whole."""
    table, whole = schema.tables()[name], True
    try:
        with closing(schema.open_for_reading(path, alone=True)) as source:
            for row in source.execute(f"SELECT * FROM {name}"):
                whole &= _fits(row, table) and _insert(name, row, copy)
    except sqlite3.DatabaseError as error:
        if not may_be_damage(error):
            raise
        return False
    return whole


def _gather(
    rows: Iterable[pages.SalvagedRow], wanted: Sequence[str], copy: sqlite3.Connection
) -> None:
    """No two tables have rows of one shape, so a row's shape says whose it is."""
    for row in rows:
        if row.values[:1] in (["table"], ["index"]):
            return  # a page of SQLite's own schema
        for name in wanted:
            if values := _as_row_of(schema.tables()[name], row):
                _insert(name, values, copy)


def _as_row_of(table: TableSchema, row: pages.SalvagedRow) -> list[object] | None:
    if len(row.values) not in table.widths or table.has_rowid != (row.rowid is not None):
        return None
    values: list[object] = [*row.values, *(c.default for c in table.columns[len(row.values) :])]
    if table.keyed_by_rowid:
        if values[0] is not None:
            return None
        values[0] = row.rowid
    return values if _fits(values, table) else None


def _fits(values: Sequence[object], table: TableSchema) -> bool:
    return len(values) == len(table.columns) and all(map(_suits, values, table.columns))


def _suits(value: object, column: Column) -> bool:
    if isinstance(value, str):
        return column.is_text and not (column.name in _JSON_COLUMNS and "\0" in value)
    if value is None:
        return not column.required
    return isinstance(value, int | float) and not column.is_text


def _insert(name: str, values: Sequence[object], copy: sqlite3.Connection) -> bool:
    marks = ", ".join("?" * len(values))
    return copy.execute(f"INSERT OR IGNORE INTO {name} VALUES ({marks})", values).rowcount > 0
