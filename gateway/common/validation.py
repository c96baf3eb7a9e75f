"""Checks the tables of a user's file against a model, and says what is wrong in its own terms."""

import difflib
from collections.abc import Iterator, Mapping
from datetime import date, time
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from gateway.common.errors import InputError

# A judgement: about one screen. Any more, and the first fault scrolls away.
_MOST_FAULTS_SHOWN = 20
# A value is never repeated in a message if its key holds one of these.
_SECRET_WORDS = ("password", "secret", "token", "key", "url", "value")

Model = TypeVar("Model", bound=BaseModel)


def validated(
    form: type[Model], tables: Any, source: Path | str, context: Mapping[str, Any] | None = None
) -> Model:
    """Raises InputError with a line for each fault, which starts with `source`."""
    try:
        return form.model_validate(tables, context=context)
    except ValidationError as error:
        # A misspelt key is the cause of the "missing" one, so it comes first.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        lines = list(dict.fromkeys(f"{source}: {_explain(f, form, tables)}" for f in faults))
        if len(lines) > _MOST_FAULTS_SHOWN:
            lines[_MOST_FAULTS_SHOWN:] = [f"and {len(lines) - _MOST_FAULTS_SHOWN} more."]
        raise InputError("\n".join(lines)) from None


def _explain(fault: ErrorDetails, form: type[BaseModel], tables: Any) -> str:
    keys = _keys_as_typed(fault, tables)
    place = f"{_place(keys, form, tables)}: " if keys else ""
    if fault["type"] == "extra_forbidden":
        return f"{place}unknown key. {_suggest(fault['loc'], form)}"
    if fault["type"] == "missing":
        return f"{place}this is required. Add it."
    if fault["type"] == "value_error":
        return f"{place}{fault['msg'].removeprefix('Value error, ').rstrip('.')}."
    given = fault["input"]
    private = any(word in str(key) for key in keys for word in _SECRET_WORDS)
    shown = "" if private or isinstance(given, dict | list) else f", not {_as_typed(given):.60}"
    return f"{place}{_wanted(fault, keys)}{shown}. Correct it."


def _as_typed(given: object) -> str:
    if isinstance(given, bool):
        return str(given).lower()
    return given.isoformat() if isinstance(given, date | time) else repr(given)


def _wanted(fault: ErrorDetails, keys: list[str | int]) -> str:
    if fault["type"] == "list_type" and isinstance(fault["input"], dict):
        return f"should be a list of tables, each headed [[{keys[-1]}]]"
    if fault["type"] in ("model_type", "dict_type"):
        return "should be one table"
    if fault["type"] in ("float_type", "int_type") and isinstance(fault["input"], str):
        return "should be a number, with no quotes and no unit"
    if fault["type"] == "datetime_type":
        return "should be a date and time without quotes, such as 2025-07-24T16:00:00"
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


def _place(keys: list[str | int], form: type[BaseModel], tables: Mapping[str, Any]) -> str:
    """As the file heads it: `[site] name`, `[[chargers]] number 2 max_kw`, or a bare key."""
    head, *rest = keys
    field, given = form.model_fields.get(str(head)), tables.get(str(head))
    if field is None:
        first = given[0] if isinstance(given, list) and given else given
        is_table, is_list = isinstance(first, dict), isinstance(given, list)
    else:
        is_table = any(_models_in(field.annotation))
        is_list = get_origin(field.annotation) in (list, tuple) and not isinstance(given, dict)
    if is_table:
        head = f"[[{head}]]" if is_list else f"[{head}]"
        if rest and isinstance(rest[0], int):
            head, rest = f"{head} number {rest[0] + 1}", rest[1:]
    inner = "".join(f", item {key + 1}" if isinstance(key, int) else f".{key}" for key in rest)
    return f"{head} {inner.lstrip('.')}".rstrip() if is_table else f"{head}{inner}"


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


def _suggest(path: tuple[str | int, ...], form: type[BaseModel]) -> str:
    models: list[type[BaseModel]] = [form]
    for key in path[:-1]:
        fields = [model.model_fields[key] for model in models if key in model.model_fields]
        models = [inner for field in fields for inner in _models_in(field.annotation)] or models
    known = list(dict.fromkeys(key for model in models for key in model.model_fields))
    typed = str(path[-1])
    if (field := form.model_fields.get(typed)) and not any(_models_in(field.annotation)):
        return "It is for the whole file. Move it above the first table."
    homes = [
        table
        for table, field in form.model_fields.items()
        if any(typed in model.model_fields for model in _models_in(field.annotation))
    ]
    cutoff = 0.8 if homes else 0.6  # a key of another table is more likely misplaced than misspelt
    if close := difflib.get_close_matches(typed.lower(), known, n=1, cutoff=cutoff):
        return f"Did you mean {close[0]}?"
    if homes:
        return f"It belongs under {' or '.join(f'[{table}]' for table in homes)}."
    return f"Remove it, or use one of: {', '.join(known)}."
