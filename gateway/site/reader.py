"""Reads a site file, and says in the user's own terms what is wrong with one."""

import difflib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from gateway.errors import InputError
from gateway.files.text import read_toml
from gateway.site.base import Locate
from gateway.site.model import Site

_MOST_FAULTS_SHOWN = 20
_SECRET_WORDS = ("password", "secret", "token", "key", "url", "value")


def load_site(path: Path, locate: Locate | None = None) -> Site:
    return parse_site(read_toml(locate(path.absolute()) if locate else path), path, locate)


def parse_site(tables: Mapping[str, Any], path: Path, locate: Locate | None = None) -> Site:
    """Check the tables of a site file that is, or would be, at `path`."""
    context = {"folder": path.absolute().parent, "locate": locate}
    try:
        return Site.model_validate(tables, context=context)
    except ValidationError as error:
        # A misspelt key is the cause of the "missing" one, so it comes first.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        lines = list(dict.fromkeys(f"{path}: {_explain(fault, tables)}" for fault in faults))
        if len(lines) > _MOST_FAULTS_SHOWN:
            lines[_MOST_FAULTS_SHOWN:] = [f"and {len(lines) - _MOST_FAULTS_SHOWN} more."]
        raise InputError("\n".join(lines)) from None


def store_path(site: Site, site_path: Path) -> Path:
    return site.store.path or state_folder(site_path) / "state.db"


def state_folder(site_path: Path) -> Path:
    of_the_unit = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    return Path(of_the_unit) if of_the_unit else site_path.absolute().parent


def _explain(fault: ErrorDetails, tables: Mapping[str, Any]) -> str:
    keys = _keys_as_typed(fault, tables)
    place = _place(keys, tables)
    if fault["type"] == "extra_forbidden":
        return f"{place}: unknown key. {_suggest(fault['loc'])}"
    if fault["type"] == "missing":
        return f"{place}: this is required. Add it."
    if fault["type"] == "value_error":
        reason = fault["msg"].removeprefix("Value error, ").rstrip(".")
        return f"{place}: {reason}." if place else f"{reason}."
    given = fault["input"]
    private = any(word in str(key) for key in keys for word in _SECRET_WORDS)
    shown = "" if private or isinstance(given, dict | list) else f", not {given!r:.60}"
    return f"{place}: {_wanted(fault, keys)}{shown}. Correct it."


def _wanted(fault: ErrorDetails, keys: list[str | int]) -> str:
    if fault["type"] == "list_type" and isinstance(fault["input"], dict):
        return f"should be a list of tables, each headed [[{keys[-1]}]]"
    if fault["type"] in ("model_type", "dict_type"):
        return "should be one table"
    if fault["type"] in ("float_type", "int_type") and isinstance(fault["input"], str):
        return "should be a number, with no quotes and no unit"
    return fault["msg"].removeprefix("Input ").removeprefix("Value ")


def _keys_as_typed(fault: ErrorDetails, tables: Mapping[str, Any]) -> list[str | int]:
    """The fault's path, without the names that pydantic adds for members of a union."""
    keys: list[str | int] = []
    node: Any = tables
    for key in fault["loc"]:
        if (isinstance(node, Mapping) and key in node) or (
            isinstance(node, list) and isinstance(key, int)
        ):
            node = node[key]  # type: ignore[index]
            keys.append(key)
        elif fault["type"] == "missing" and key == fault["loc"][-1]:
            keys.append(key)
    return keys


def _place(keys: list[str | int], tables: Mapping[str, Any]) -> str:
    if not keys:
        return ""
    table, *rest = keys
    head = f"[{table}]"
    if rest and isinstance(rest[0], int):
        head = f"[[{table}]] number {rest[0] + 1}"
        rest = rest[1:]
    elif table == "chargers" or isinstance(tables.get(str(table)), list):
        head = f"[[{table}]]"
    inner = "".join(f", item {key + 1}" if isinstance(key, int) else f".{key}" for key in rest)
    return f"{head} {inner.lstrip('.')}".rstrip()


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


def _suggest(path: tuple[str | int, ...]) -> str:
    models: list[type[BaseModel]] = [Site]
    for key in path[:-1]:
        fields = [model.model_fields[key] for model in models if key in model.model_fields]
        models = [inner for field in fields for inner in _models_in(field.annotation)] or models
    known = list(dict.fromkeys(key for model in models for key in model.model_fields))
    typed = str(path[-1])
    homes = [
        table
        for table, field in Site.model_fields.items()
        if any(typed in model.model_fields for model in _models_in(field.annotation))
    ]
    if close := difflib.get_close_matches(typed.lower(), known, n=1, cutoff=0.8 if homes else 0.6):
        return f"Did you mean {close[0]}?"
    if homes:
        return f"It belongs under {' or '.join(f'[{table}]' for table in homes)}."
    return f"Remove it, or use one of: {', '.join(known)}."
