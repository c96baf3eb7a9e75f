"""A consistent copy of the store, safe to take while the service runs, and the way back."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

from gateway.common.errors import InputError
from gateway.store import copies, damage, schema
from gateway.store.lock import sole_gateway


def back_up(source: Path, target: Path) -> damage.Salvage | None:
    """The copy gets its name only once it is whole and checked. Of a damaged store it holds what
    is sound, and the result says what that left out.
    """
    if not _is_file(source):
        raise InputError(f"{source}: there is no store here. Check [store] path, or give --store.")
    if os.path.lexists(target):
        raise InputError(f"{target}: this already exists. Name a new file for the backup.")
    try:
        if _copied_whole(source, target):
            return None
        salvage = damage.salvage(source)
        with closing(salvage.connection) as sound:
            if not any(sound.execute(f"SELECT 1 FROM {t}").fetchone() for t in schema.tables()):
                raise InputError(
                    f"{source}: this is damaged, and no row of it can be read. Check that it is "
                    "the store; if so, restore an earlier backup."
                )
            with copies.drafted(sound, target) as draft:
                draft.rename(target)
    except OSError as error:
        raise InputError(
            f"{target}: cannot write the backup ({error.strerror}). Choose another folder."
        ) from None
    except sqlite3.Error as error:
        raise InputError(
            f"{source}: cannot copy the store ({error}). Check free space and permissions."
        ) from None
    return salvage


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError as error:
        raise InputError(
            f"{path}: cannot look here ({error.strerror}). Run this as root or as the service's "
            "user."
        ) from None


def _copied_whole(source: Path, target: Path) -> bool:
    try:
        with (
            closing(schema.open_for_reading(source, alone=True, any_release=True)) as original,
            copies.drafted(original, target) as draft,
        ):
            if sound := _is_sound(draft):
                draft.rename(target)
    except sqlite3.DatabaseError as error:
        if not damage.may_be_damage(error):
            raise
        return False
    return sound


def _is_sound(path: Path) -> bool:
    with closing(schema.open_for_reading(path, any_release=True)) as connection:
        return damage.is_sound(connection)


def restore(backup: Path, store: Path) -> Path | None:
    """Returns where the store that it replaced is kept. A refusal changes nothing."""
    if not _is_file(backup):
        raise InputError(f"{backup}: there is no such file. Check the path.")
    if _is_file(store) and backup.samefile(store):
        raise InputError(f"{backup}: this is the store itself. Name a file that `backup` wrote.")
    with sole_gateway(store), closing(_checked(backup)) as source:
        try:
            with copies.drafted(source, store.resolve()) as draft:
                return copies.put_in_place(draft, store, "replaced")
        except (OSError, sqlite3.Error) as error:
            raise InputError(
                f"{store}: cannot write the store ({error}). Run this as root or as the service's "
                "user, and check the disk's free space."
            ) from None


def _checked(backup: Path) -> sqlite3.Connection:
    source, problem = None, "it is damaged"
    try:
        source = schema.open_for_reading(backup, alone=True, any_release=True)
        if not schema.is_ours(source):
            problem = "depot-gateway did not write it"
        elif schema.version(source) > schema.VERSION:
            problem = "a newer depot-gateway wrote it"
        elif damage.is_sound(source):
            return source
    except sqlite3.Error as error:
        problem = str(error)
    if source:
        source.close()
    raise InputError(
        f"{backup}: this is not a sound store for this release ({problem}), so nothing was "
        "changed. Name another backup."
    )
