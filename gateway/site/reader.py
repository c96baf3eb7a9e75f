"""Reads a site file, and finds the state that belongs to it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gateway.common.text_files import read_toml
from gateway.common.validation import validated
from gateway.site.base import Locate
from gateway.site.model import Site


def load_site(path: Path, locate: Locate | None = None) -> Site:
    return parse_site(read_toml(locate(path.absolute()) if locate else path), path, locate)


def parse_site(tables: Mapping[str, Any], path: Path, locate: Locate | None = None) -> Site:
    """Check the tables of a site file that is, or would be, at `path`."""
    context = {"folder": path.absolute().parent, "locate": locate}
    return validated(Site, tables, path, context)


def store_path(site: Site, site_path: Path) -> Path:
    return site.store.path or state_folder(site_path) / "state.db"


def state_folder(site_path: Path) -> Path:
    of_the_unit = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    return Path(of_the_unit) if of_the_unit else site_path.absolute().parent
