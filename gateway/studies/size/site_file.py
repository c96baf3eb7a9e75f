"""Writes a design as a site file, with the user's other tables and none of their secrets."""

import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from gateway.common.errors import InputError
from gateway.common.text_files import read_toml
from gateway.common.toml_text import toml_document
from gateway.site.base import Secret
from gateway.site.credentials import SECRETS
from gateway.site.model import Site
from gateway.studies.size.depot import OWN_FALLBACKS, Changes

# Keys that hold an address with a secret in it, for which no random text can stand.
_SECRET_ADDRESSES = ("url", "alarm_webhook")
# Keys that are empty or off where they are left out.
_PLAIN_DEFAULTS = ("max_discharge_kw", "id_tags", "after", *OWN_FALLBACKS.keys() - {"fallback_kw"})


class SiteFile:
    """The user's site file, read before the study so that a later edit cannot mix with it."""

    def __init__(self, source: Path, site: Site, out: Path) -> None:
        self._given, self._site = read_toml(source), site
        self._folder, self._out = source.absolute().parent, out
        self.path = out / "sized-site.toml"
        if self.path.exists() and self.path.samefile(source):
            self.path = out / "resized-site.toml"
        self._stand_ins: list[str] = []
        self._left_out: list[str] = []

    def write(self, changes: Changes, solar_kw: float) -> list[str]:
        """Returns what its reader must know, which also heads the file."""
        try:
            tables = self._changed(self._moved(self._given, self._site, ()), changes)
            notes = self._notes(changes)
            solar = [f"It also has {solar_kw:g} kW of solar, which has no key."] * bool(solar_kw)
            head = "".join(f"# {n}\n" for n in ("The design that `size` found.", *solar, *notes))
            self.path.write_text(f"{head}\n{toml_document(tables)}", encoding="utf-8")
        except OSError as error:
            raise InputError(
                f"{error.filename}: cannot write it ({error.strerror}). Change --out."
            ) from None
        return notes

    def _changed(self, tables: dict[str, Any], changes: Changes) -> dict[str, Any]:
        tables["site"] |= changes.site
        for name, rows in changes.tables.items():
            tables[name] = [
                tables[name][number]
                | {k: (v or None) if k in _PLAIN_DEFAULTS else v for k, v in keys.items()}
                for number, keys in rows
            ]
        if names := tables.get("mqtt", {}).get("vehicle_names"):
            left = {name for table in tables["vehicles"] for name in table["ids"]}
            tables["mqtt"]["vehicle_names"] = {k: v for k, v in names.items() if v in left}
        return tables

    def _moved(self, given: Any, read: object, place: tuple[str, ...]) -> Any:
        """A value as the new file has it. `read` is what the site's model made of it."""
        if isinstance(read, Secret) and read.value is not None:
            return self._stand_in(place)
        if place[-1:] == ("url",) and "?" in str(given):  # a feed's key may be in its query
            self._left_out.append(f"the query of {'-'.join(place)}")
            return given.partition("?")[0]
        is_map = place[-1:] == ("model",) and str(given).endswith(".toml")
        if isinstance(read, Path) or is_map:
            return self._path(given)
        if isinstance(given, dict) and isinstance(read, BaseModel | Mapping):
            known = dict(read)
            table = {k: self._moved(v, known.get(k), (*place, k)) for k, v in given.items()}
            # A table is of no use without the address that it sends to.
            return None if table.get("url", "") is None else table
        if isinstance(given, list) and isinstance(read, list | tuple):
            pairs = enumerate(zip(given, read, strict=True), 1)
            items = (self._moved(item, known, (*place, str(n))) for n, (item, known) in pairs)
            return [item for item in items if item is not None]
        return given

    def _path(self, given: str) -> str:
        if Path(given).is_absolute():
            return given
        path = self._folder / given
        return os.path.relpath(path.parent.resolve() / path.name, self._out.resolve())

    def _stand_in(self, place: tuple[str, ...]) -> dict[str, str] | None:
        """A new random secret, which lets nobody in. One that is there already is kept."""
        name = "-".join(place)
        if place[-1] in _SECRET_ADDRESSES:
            self._left_out.append(name)
            return None
        self._stand_ins.append(name)
        path = self._out / SECRETS / name
        path.parent.mkdir(mode=0o700, exist_ok=True)
        if not path.exists():
            path.touch(mode=0o600)
            path.write_text(secrets.token_urlsafe(24), encoding="utf-8")
        return {"file": f"{SECRETS}/{name}"}

    def _notes(self, changes: Changes) -> list[str]:
        notes = []
        if self._stand_ins:
            notes.append(
                f"Passwords and tokens are not copied. {SECRETS}/ holds random ones; write the "
                "real ones there before the gateway runs on this file."
            )
        if self._left_out:
            notes.append(f"Secret addresses are left out: {', '.join(self._left_out)}.")
        if len(changes.tables["duties"]) < len(self._site.duties):
            notes.append("Kinds with no work are left out, and so are their [[duties]].")
        if changes.drops_fallbacks:
            notes.append(
                f"The fallbacks do not fit this design, so {', '.join(OWN_FALLBACKS)} are left "
                "out of [[chargers]]. Set them again before the gateway runs on this file."
            )
        return notes
