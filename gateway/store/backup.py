"""A consistent copy of the store, safe to take while the service runs."""

import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from gateway.errors import InputError
from gateway.store import schema


def back_up(source: Path, target: Path) -> None:
    """The copy gets its name only once it is whole and checked."""
    if not source.is_file():
        raise InputError(f"{source}: there is no store here. Check [store] path, or give --store.")
    if target.exists():
        raise InputError(f"{target}: this already exists. Name a new file for the backup.")
    try:
        with tempfile.TemporaryDirectory(dir=target.absolute().parent) as folder:
            draft = Path(folder) / target.name
            _copy(source, draft)
            draft.chmod(0o600)
            with draft.open("rb") as written:
                os.fsync(written.fileno())
            draft.rename(target)
    except OSError as error:
        raise InputError(
            f"{target}: cannot write the backup ({error.strerror}). Choose another folder."
        ) from None
    except sqlite3.Error as error:
        raise InputError(
            f"{source}: cannot copy the store ({error}). Check free space and permissions; "
            "if it is damaged, restore an earlier backup."
        ) from None


def _copy(source: Path, draft: Path) -> None:
    with (
        closing(schema.connect(source, read_only=True)) as original,
        closing(schema.connect(draft)) as copy,
    ):
        original.backup(copy)
        copy.execute("PRAGMA journal_mode = DELETE")
        verdict = copy.execute("PRAGMA integrity_check").fetchone()[0]
    if verdict != "ok":
        raise sqlite3.DatabaseError(verdict)
