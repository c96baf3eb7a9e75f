"""Writes plain values as TOML. Keys whose value is None are left out, as TOML has no null."""

import json
import re
from collections.abc import Mapping
from datetime import date
from pathlib import Path


def toml_document(tables: Mapping[str, object]) -> str:
    """Each value is a table or a list of tables, and gets its own header."""
    parts = []
    for name, given in tables.items():
        header = f"[[{_key(name)}]]" if isinstance(given, list) else f"[{_key(name)}]"
        for table in given if isinstance(given, list) else [given]:
            parts.append("\n".join([header, *_pairs(table), ""]))
    return "\n".join(parts)


def toml_value(value: object) -> str:
    """On one line."""
    match value:
        case dict():
            return f"{{ {', '.join(_pairs(value))} }}"
        case list() | tuple():
            return f"[{', '.join(map(toml_value, value))}]"
        case date():
            return value.isoformat()
        case Path():
            return toml_value(str(value))
    # TOML writes strings, numbers and booleans as JSON does, but for DEL and surrogate pairs.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _pairs(table: object) -> list[str]:
    items = table.items() if isinstance(table, Mapping) else ()
    return [f"{_key(key)} = {toml_value(value)}" for key, value in items if value is not None]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_value(name)
