"""Opens the SQLite file and brings it up to this release's schema."""

import sqlite3
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from gateway.common.errors import InputError

_MIGRATIONS = sorted((Path(__file__).parent / "migrations").glob("[0-9][0-9][0-9]_*.sql"))
_APPLICATION_ID = 0x44504757  # "DPGW"
VERSION = int(_MIGRATIONS[-1].name[:3])
# A judgement: time for another process's write, such as an import, to finish.
_BUSY_TIMEOUT_S = 10
_CANNOT_SHARE = (
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_READONLY,
)


class Column(NamedTuple):
    """One column of a table, as far as a salvage needs to know it."""

    name: str
    is_text: bool
    required: bool
    default: float | None


class TableSchema(NamedTuple):
    """One table's shape, by which its rows are checked and recognised."""

    columns: list[Column]
    widths: set[int]
    """How many columns it has had. A row keeps its width until it is written again."""
    has_rowid: bool
    keyed_by_rowid: bool


class _Connection(sqlite3.Connection):
    def execute(self, sql: str, parameters: Any = (), /) -> sqlite3.Cursor:
        try:
            return super().execute(sql, parameters)
        except UnicodeDecodeError:  # Python fails on SQLite's own report of a garbled schema
            error = sqlite3.DatabaseError("malformed database schema")
            error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
            raise error from None


def connect(path: Path | str, options: str = "") -> sqlite3.Connection:
    """A connection that starts no transaction by itself. `options` are those of a file's URI."""
    target = f"{Path(path).absolute().as_uri()}?{options}" if options else path
    connection = sqlite3.connect(
        target,
        timeout=_BUSY_TIMEOUT_S,
        isolation_level=None,
        check_same_thread=False,
        uri=bool(options),
        factory=_Connection,
    )
    connection.row_factory = sqlite3.Row
    # One garbled name must not make its whole table unreadable.
    connection.text_factory = lambda text: text.decode(errors="replace")
    return connection


def open_for_writing(path: Path | str) -> sqlite3.Connection:
    connection = connect(path)
    try:
        _refuse_foreign_or_newer(connection, path)
        connection.execute("PRAGMA journal_mode = WAL")
        # An acknowledged transaction has to survive a power cut, not only a crash.
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA foreign_keys = ON")
        migrate(connection)
    except BaseException:
        connection.close()
        raise
    return connection


def open_for_reading(
    path: Path, *, alone: bool = False, any_release: bool = False
) -> sqlite3.Connection:
    """It shows this release's tables, even if the file could not be migrated yet.

    To share a store SQLite has to write an index beside it, which a full or read-only disk
    refuses. `alone` says that this process has no writer, so that it can be read without one.
    """
    try:
        return _reader(path, "mode=ro", any_release)
    except sqlite3.OperationalError as error:
        if not alone or error_code(error) not in _CANNOT_SHARE:
            raise
    wal = Path(f"{path.resolve()}-wal")
    has_log = wal.exists() and wal.stat().st_size > 0
    return _reader(path, "mode=ro&vfs=unix-none" if has_log else "immutable=1&mode=ro", any_release)


def _reader(path: Path, options: str, any_release: bool) -> sqlite3.Connection:
    connection = connect(path, options)
    try:
        if "unix-none" in options:  # in this mode the log's index is kept in memory
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        if not any_release:
            _refuse_foreign_or_newer(connection, path)
        if version(connection) < VERSION:
            _show_as_migrated(connection)
    except BaseException:
        connection.close()
        raise
    return connection


def _show_as_migrated(connection: sqlite3.Connection) -> None:
    """Migrations only add tables and columns, so views with the defaults can stand in for them."""
    connection.execute("PRAGMA temp_store = MEMORY")
    for name, table in tables().items():
        width = len(connection.execute(f"PRAGMA main.table_info({name})").fetchall())
        if width < len(table.columns):
            added = (
                f"{'NULL' if column.default is None else column.default} AS {column.name}"
                for column in table.columns[width:]
            )
            source = f"*, {', '.join(added)} FROM main.{name}" if width else None
            select = source or f"{', '.join(added)} WHERE 0"
            connection.execute(f"CREATE TEMP VIEW {name} AS SELECT {select}")


@cache
def tables() -> dict[str, TableSchema]:
    """This release's tables, as its migrations make them."""
    found: dict[str, TableSchema] = {}
    with closing(connect(":memory:")) as model:
        for migration in _MIGRATIONS:
            model.executescript(migration.read_text(encoding="utf-8"))
            listed = model.execute("SELECT name, sql FROM sqlite_schema WHERE type = 'table'")
            for name, sql in listed.fetchall():
                info = model.execute(f"PRAGMA table_info({name})").fetchall()
                columns = [
                    Column(
                        column, kind == "TEXT", bool(required or key), default and float(default)
                    )
                    for _, column, kind, required, default, key in info
                ]
                widths = {len(columns), *(found[name].widths if name in found else ())}
                keyed = "INTEGER PRIMARY KEY" in sql
                found[name] = TableSchema(columns, widths, "WITHOUT ROWID" not in sql, keyed)
    return found


def error_code(error: Exception) -> int:
    """SQLite's primary result code, or 0."""
    return (getattr(error, "sqlite_errorcode", 0) or 0) & 0xFF


def version(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA user_version").fetchone()[0])


def is_ours(connection: sqlite3.Connection) -> bool:
    return bool(connection.execute("PRAGMA application_id").fetchone()[0] == _APPLICATION_ID)


def _refuse_foreign_or_newer(connection: sqlite3.Connection, path: Path | str) -> None:
    if not is_ours(connection) and connection.execute("SELECT 1 FROM sqlite_schema").fetchone():
        raise InputError(f"{path}: this is another program's database. Change [store] path.")
    if version(connection) > VERSION:
        raise InputError(
            f"{path}: a newer depot-gateway wrote this store (schema {version(connection)}; this "
            f"release knows {VERSION}). Upgrade, or restore a backup made by this release."
        )


def migrate(connection: sqlite3.Connection) -> None:
    for migration in _MIGRATIONS:
        number = int(migration.name[:3])
        if number > version(connection):
            connection.executescript(
                f"BEGIN IMMEDIATE;\n{migration.read_text(encoding='utf-8')}\n"
                f"PRAGMA application_id = {_APPLICATION_ID};\n"
                f"PRAGMA user_version = {number};\nCOMMIT;"
            )
