"""The unit's user cannot read `secrets/`, so it is handed a copy of each file there."""

import os
from collections.abc import Iterator
from pathlib import Path

SECRETS = "secrets"


def credential_name(path: Path, site_folder: Path) -> str | None:
    """As systemd names the files of a folder in LoadCredential=. None outside `secrets/`."""
    parts = Path(os.path.relpath(path, site_folder)).parts
    return "_".join(parts) if len(parts) > 1 and parts[0] == SECRETS else None


def secret_files(site_folder: Path) -> Iterator[Path]:
    """Those that systemd hands over: it passes by links and hidden names."""
    for folder, folders, names in os.walk(site_folder / SECRETS):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for path in (Path(folder, name) for name in sorted(names) if not name.startswith(".")):
            if path.is_file() and not path.is_symlink():
                yield path


def readable(path: Path, site_folder: Path, copies: Path | None = None) -> Path:
    """The file, or else its copy: by default the one that systemd made at the start."""
    folder = copies or os.environ.get("CREDENTIALS_DIRECTORY")
    if not folder or os.access(path, os.R_OK):
        return path
    name = credential_name(path, site_folder)
    return Path(folder, name) if name and os.access(Path(folder, name), os.F_OK) else path
