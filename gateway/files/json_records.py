"""Turns the list of records in a JSON file, as airports and networks serve it, into a table."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gateway.common.errors import InputError
from gateway.files.grid import MAX_ROWS, CellGrid, CellRow

# A judgement: more than any feed's fields, so that records with odd keys cannot fill the memory.
_MOST_FIELDS = 200
_MOST_CELLS = 10 * MAX_ROWS


def json_grid(text: str, path: Path) -> CellGrid:
    """A column for each field of the longest list. The "line" of a row counts the records."""
    try:
        document = json.loads(text)
        records = [dict(_fields(each, "")) for each in max(_lists(document), key=len, default=[])]
    except (ValueError, RecursionError):
        raise InputError(f"{path}: this is not valid JSON. Download it again.") from None
    headings = list(dict.fromkeys(name for record in records for name in record))
    if not headings or len(headings) > _MOST_FIELDS or len(headings) * len(records) > _MOST_CELLS:
        raise InputError(
            f"{path}: it holds no list of records with up to {_MOST_FIELDS} fields and "
            f"{_MOST_CELLS:,} values in all. Save the table as CSV or .xlsx."
        )
    rows = [
        CellRow(number, [record.get(name, "") for name in headings])
        for number, record in enumerate(records, 1)
        if any(record.values())
    ]
    return CellGrid([CellRow(0, headings), *rows], sheet="records")


def _lists(node: object) -> Iterator[list[dict[str, Any]]]:
    if isinstance(node, list) and all(isinstance(each, dict) for each in node):
        yield node
    elif isinstance(node, dict):
        for inner in node.values():
            yield from _lists(inner)


def _fields(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            yield prefix + key, "" if value is None else str(value).strip()
