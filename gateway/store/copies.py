"""Writes whole copies of a store, and puts one in the place of the live file."""

import os
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from itertools import count
from pathlib import Path

from gateway.store import schema


@contextmanager
def drafted(source: sqlite3.Connection, beside: Path) -> Iterator[Path]:
    """A copy in one file, safely on the disk of that path. It is deleted unless it is moved."""
    with tempfile.TemporaryDirectory(dir=beside.absolute().parent) as folder:
        draft = Path(folder) / beside.name
        with closing(schema.connect(draft)) as copy:
            source.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")
        draft.chmod(0o600)
        _sync(draft)
        yield draft


def put_in_place(draft: Path, store: Path, why: str) -> Path | None:
    """Returns where the old store is kept. Nothing may have it open for writing.

    The store's name never stands for no file, so a crash half-way cannot start an empty one.
    """
    store = store.resolve()
    files, wal = [""] if store.exists() else [], Path(f"{store}-wal")
    if wal.exists() and wal.stat().st_size:
        files.append("-wal")
    like = (store if store.exists() else store.parent).stat()
    with suppress(PermissionError):  # root restores for the service's user
        os.chown(draft, like.st_uid, like.st_gid)
    aside = _unused_name(store, why)
    for suffix in files:
        _keep(Path(f"{store}{suffix}"), Path(f"{aside}{suffix}"))
    # SQLite would apply an old log to the new file.
    for suffix in ("-wal", "-shm", "-journal"):
        Path(f"{store}{suffix}").unlink(missing_ok=True)
    _sync(store.parent)
    draft.replace(store)
    _sync(store.parent)
    return aside if "" in files else None


def _unused_name(store: Path, why: str) -> Path:
    stem = f"{store}.{why}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"
    names = (f"{stem}-{number}" if number > 1 else stem for number in count(1))
    return Path(next(n for n in names if not (os.path.lexists(n) or os.path.lexists(f"{n}-wal"))))


def _keep(file: Path, name: Path) -> None:
    try:
        os.link(file, name)
    except OSError:  # some file systems have no hard links
        try:
            shutil.copy2(file, name)
        except OSError:
            name.unlink(missing_ok=True)
            raise


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
