"""Keeps a copy of the last site file that ran, and of its files, to start on when one is wrong.

Copies are named by their digests and never changed. The index is replaced last and in one step, so
a crash or a full disk leaves the set before it whole.
"""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel, ValidationError

from gateway.common.errors import InputError
from gateway.service.checks import access_files
from gateway.service.configuration import Configuration, digest_of, load_configuration
from gateway.site.credentials import readable
from gateway.site.reader import state_folder

_INDEX = "index.json"


class _Copy(BaseModel):
    name: str
    digest: str
    grants_access: bool


class _Index(BaseModel):
    copies: dict[Path, _Copy]


class LastGoodConfiguration:
    """Saves the configuration that runs, and loads it when the site file has gone wrong."""

    def __init__(self, site_path: Path) -> None:
        self._site_path = site_path
        # Not beside the store, since a wrong site file cannot say where that is.
        self.folder = state_folder(site_path) / f"{site_path.name}.last-good"

    def save(self, configuration: Configuration) -> None:
        """Raises OSError."""
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        access, copies = access_files(configuration.site), {}
        for named, (source, digest) in configuration.files.items():
            data = source.read_bytes() if digest else b""
            if hashlib.sha256(data).hexdigest() != digest:
                raise OSError(0, f"{named} has changed since it was read, or is no plain file")
            name = f"{digest}{named.suffix}"  # readers go by the suffix
            self._write(name, data)
            copies[str(named)] = _Copy(name=name, digest=digest, grants_access=source in access)
        index = {"copies": {named: copy.model_dump() for named, copy in copies.items()}}
        self._sync()
        self._write(_INDEX, json.dumps(index, indent=2).encode())
        self._sync()
        in_use = {_INDEX, *(copy.name for copy in copies.values())}
        for path in self.folder.iterdir():
            if path.name not in in_use:
                path.unlink()

    def load(self) -> Configuration | None:
        """With today's secrets if they will do, so that a withdrawn token does not come back."""
        try:
            copies = _Index.model_validate_json((self.folder / _INDEX).read_bytes()).copies
        except (OSError, ValidationError):
            return None
        whole = all(digest_of(self.folder / copy.name) == copy.digest for copy in copies.values())
        if not whole or self._site_path.absolute() not in copies:
            return None
        for kept in ({p: c for p, c in copies.items() if not c.grants_access}, copies):
            with suppress(InputError):
                return self._load_from(kept)
        return None

    def _load_from(self, kept: dict[Path, _Copy]) -> Configuration:
        def locate(named: Path) -> Path:
            if named in kept:
                return self.folder / kept[named].name
            return readable(named, self._site_path.absolute().parent)

        return load_configuration(self._site_path, locate)

    def _write(self, name: str, data: bytes) -> None:
        if digest_of(self.folder / name) == hashlib.sha256(data).hexdigest():
            return
        draft = self.folder / "draft"
        draft.touch(mode=0o600)
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.folder / name)

    def _sync(self) -> None:
        folder = os.open(self.folder, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
