"""Opens the SQLite file and brings it up to this release's schema."""

import sqlite3
from pathlib import Path

from gateway.errors import InputError

_MIGRATIONS = sorted((Path(__file__).parent / "migrations").glob("[0-9][0-9][0-9]_*.sql"))
_APPLICATION_ID = 0x44504757  # "DPGW"
VERSION = int(_MIGRATIONS[-1].name[:3])


def connect(path: Path | str, *, read_only: bool = False) -> sqlite3.Connection:
    """A connection that starts no transaction by itself."""
    target = f"{Path(path).absolute().as_uri()}?mode=ro" if read_only else path
    connection = sqlite3.connect(
        target, timeout=10, isolation_level=None, check_same_thread=False, uri=read_only
    )
    connection.row_factory = sqlite3.Row
    return connection


def open_for_writing(path: Path | str) -> sqlite3.Connection:
    connection = connect(path)
    try:
        _refuse_strangers(connection, path)
        connection.execute("PRAGMA journal_mode = WAL")
        # An acknowledged transaction has to survive a power cut, not only a crash.
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA foreign_keys = ON")
        _migrate(connection)
    except BaseException:
        connection.close()
        raise
    return connection


def _version(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA user_version").fetchone()[0])


def _refuse_strangers(connection: sqlite3.Connection, path: Path | str) -> None:
    ours = connection.execute("PRAGMA application_id").fetchone()[0] == _APPLICATION_ID
    if not ours and connection.execute("SELECT 1 FROM sqlite_schema").fetchone():
        raise InputError(f"{path}: this is another program's database. Change [store] path.")
    if _version(connection) > VERSION:
        raise InputError(
            f"{path}: a newer depot-gateway wrote this store (schema {_version(connection)}; this "
            f"release knows {VERSION}). Upgrade, or restore a backup made by this release."
        )


def _migrate(connection: sqlite3.Connection) -> None:
    for migration in _MIGRATIONS:
        number = int(migration.name[:3])
        if number > _version(connection):
            connection.executescript(
                f"BEGIN IMMEDIATE;\n{migration.read_text(encoding='utf-8')}\n"
                f"PRAGMA application_id = {_APPLICATION_ID};\n"
                f"PRAGMA user_version = {number};\nCOMMIT;"
            )
