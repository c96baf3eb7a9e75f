"""Keeps the rows that --rows names: one meter, price zone or airport among several."""

from copy import copy
from pathlib import Path
from typing import Protocol, TypeVar

from gateway.common.errors import InputError
from gateway.files.grid import CellRow
from gateway.files.options import FileOptions

# A judgement: enough values to recognise the column by, in a message that stays readable.
_MOST_LISTED = 20


class _Headed(Protocol):
    path: Path
    headings: list[str]
    rows: list[CellRow]


_Table = TypeVar("_Table", bound=_Headed)


def chosen_rows(tables: list[_Table], options: FileOptions) -> list[_Table]:
    """A choice with no role passes over a file that lacks its heading."""
    for heading in dict.fromkeys(_plain(heading) for heading, _ in options.rows):
        wanted = [value for other, value in options.rows if _plain(other) == heading]
        if any(_cells(table, heading) for table in tables):
            options.rows_met.update(name for name, _ in options.rows if _plain(name) == heading)
            tables = _holding(tables, heading, wanted)
        elif own := [other for other, _ in options.own.rows if _plain(other) == heading]:
            raise InputError(
                f"{tables[0].path}: no column is headed {own[0]!r}. Give --rows one of "
                f"{_listed(tables[0].headings)}."
            )
    return tables


def is_chosen(heading: str, options: FileOptions) -> bool:
    """Whether the user chose among the values of this column."""
    return any(_plain(heading) == _plain(other) for other, _ in options.rows)


def _holding(tables: list[_Table], heading: str, wanted: list[str]) -> list[_Table]:
    columns = [_cells(table, heading) for table in tables]
    held = {cell: _plain(cell) for cell in sorted({c for cells in columns for c in cells})}
    for value in wanted:
        if _plain(value) not in held.values():
            raise InputError(
                f"{tables[0].path}: no row has {value!r} under {heading!r}. Give --rows one of "
                f"{_listed(list(held))}."
            )
    keys = set(map(_plain, wanted))
    kept = list(map(copy, tables))
    for table, cells in zip(kept, columns, strict=True):
        if cells:
            table.rows = [row for row, c in zip(table.rows, cells, strict=True) if held[c] in keys]
    return [table for table in kept if table.rows]


def _cells(table: _Headed, heading: str) -> list[str]:
    """Empty if the table has no such column."""
    headings = list(map(_plain, table.headings))
    if heading not in headings:
        return []
    place = headings.index(heading)
    return [row.cells[place] if place < len(row.cells) else "" for row in table.rows]


def _plain(text: str) -> str:
    return " ".join(text.casefold().split()).removeprefix("\0").removeprefix('="').removesuffix('"')


def _listed(texts: list[str]) -> str:
    more = f" and {len(texts) - _MOST_LISTED} more" if texts[_MOST_LISTED:] else ""
    return ", ".join(f"{text!r:.40}" for text in texts[:_MOST_LISTED]) + more
