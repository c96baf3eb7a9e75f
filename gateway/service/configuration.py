"""A site file and the files that it names, as they were at one moment."""

import hashlib
import logging
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel

from gateway.common.errors import InputError
from gateway.dispatch.files import filed_work
from gateway.service.checks import load_runnable
from gateway.site.base import Locate
from gateway.site.credentials import readable
from gateway.site.model import Site
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.legs import Leg
from optimizer.tariff import Tariff

log = logging.getLogger(__name__)


class SourceFile(NamedTuple):
    """A file that went into a configuration, with a digest of what it held."""

    path: Path
    """The file that was read: the one that is named, or a copy of it."""
    digest: str | None


@dataclass(frozen=True)
class Configuration:
    """All that a start or a reload reads from files: the site, its tariff, flights and duties."""

    site: Site
    tariff: Tariff
    work: tuple[list[Leg], list[Duty]]
    files: dict[Path, SourceFile]
    """By the path that is named. The site file is among them."""

    def fingerprint(self, setting: object) -> object:
        """Equal between two loads if the setting is, and so is what its files hold."""
        if isinstance(setting, BaseModel):
            return [self.fingerprint(getattr(setting, key)) for key in type(setting).model_fields]
        if isinstance(setting, list | tuple):
            return [self.fingerprint(item) for item in setting]
        if isinstance(setting, Path):
            return next((s.digest for s in self.files.values() if s.path == setting), setting)
        return setting


def load_configuration(path: Path, locate: Locate | None = None) -> Configuration:
    """Raises InputError for whatever keeps the site from running."""
    files: dict[Path, SourceFile] = {}
    find = locate or partial(readable, site_folder=path.absolute().parent)

    def note(named: Path) -> Path:
        if named not in files:
            found = find(named)
            files[named] = SourceFile(found, digest_of(found))
        return files[named].path

    try:
        site, tariff = load_runnable(path, note)
        return Configuration(site, tariff, filed_work(site), files)
    except InputError as error:
        message = str(error)
        for named, source in files.items():
            message = message.replace(str(source.path), str(named))
        raise InputError(message) from None
    except Exception as error:  # a file that trips a reader must not take control down with it
        log.exception("Fault in reading %s", path)
        raise InputError(
            f"{path}: it, or a file that it names, set off a fault ({type(error).__name__}). Undo "
            "the last change, and please report it, with the log."
        ) from None


def digest_of(path: Path) -> str | None:
    """None for what cannot be read, or not read twice."""
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None
