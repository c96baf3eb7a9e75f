"""URDB's CSV dump, which has a row for each rate and a column for each field of each tier."""

import csv
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gateway.common.text_files import decode, read_bytes
from gateway.files.grid import MAX_BYTES, CellRow, read_grids
from gateway.files.numbers import AmbiguousNumber, decimal_mark, parse_number
from gateway.files.options import FileOptions
from gateway.files.urdb_records import Fields, RecordError, chosen

TIER_HEADING = re.compile(r"([a-z]{1,20}structure)/period(\d\d?)/tier(\d\d?)([a-z]+)", re.I)
_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_HEADING = re.compile(rf"(.+?)[_/]?(\d\d?|{'|'.join(_MONTH_NAMES)})")
_MONTHLY = {
    "flatdemandmonth": "flatdemandmonths",
    "lookbackmonth": "lookbackmonths",
    "fueladjustmentsmonthly": "fueladjustmentsmonthly",
    "demandratchetpercentage": "demandratchetpercentage",
}
_NUMERIC = re.compile(
    r".*(rate|adj|sell|min|max|charge|firstmeter|percent|window|range|history)"
    r"|(flatdemandmonth|fueladjustments|demandratchet).*"
)
# What pandas and R write for an empty cell.
_EMPTY = ("", "na", "nan", "none", "null")


def read_row(path: Path, label: str | None) -> tuple[int, Fields]:
    """The line of the rate that is meant, and its fields in the shape that the API gives."""
    data = read_bytes(path, MAX_BYTES)
    rows = _workbook_rows(data, path) if data.startswith(b"PK") else _text_rows(data, path)
    header = next((row for row in rows if any(map(TIER_HEADING.fullmatch, row.cells))), None)
    if header is None:
        raise RecordError(
            "it is not URDB's CSV dump, as it has no heading such as "
            "energyratestructure/period0/tier0rate. Give a URDB record, or a typed .toml tariff"
        )
    headings = [cell.lower() for cell in header.cells]
    rates = [(row.line, _cells(row, headings)) for row in rows if row.cells != header.cells]
    rates = [(line, cells) for line, cells in rates if len(cells) > 1 or _has_tiers(cells)]
    names = [(cells.get("label", ""), cells.get("name", "")) for _, cells in rates]
    line, cells = rates[chosen(names, label)]
    return line, _nested(_typed(cells, line), headings)


def _has_tiers(cells: dict[str, str]) -> bool:
    return any(map(TIER_HEADING.fullmatch, cells))


def _workbook_rows(data: bytes, path: Path) -> Iterator[CellRow]:
    for grid in read_grids(data, path, FileOptions()):
        if any(TIER_HEADING.fullmatch(cell) for row in grid.rows for cell in row.cells):
            yield from grid.rows


def _text_rows(data: bytes, path: Path) -> Iterator[CellRow]:
    """The reader of data files would take a description's line breaks for a quote left open."""
    text, _ = decode(data, path)
    if not (found := re.search("structure/period", text, re.I)):
        return
    header = text[text.rfind("\n", 0, found.start()) + 1 :].partition("\n")[0]
    separator = max(",;\t|", key=header.count)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield CellRow(line, [cell.strip() for cell in cells])
            line = reader.line_num + 1
    except csv.Error:
        raise RecordError(
            f'line {line} has a quote (") that is not closed, or a very long cell; correct it'
        ) from None


def _cells(row: CellRow, headings: list[str]) -> dict[str, str]:
    """Those that are filled."""
    if any(row.cells[len(headings) :]):
        raise RecordError(
            f"line {row.line} has {len(row.cells)} cells under {len(headings)} headings; put "
            "quotes round any value that holds a comma"
        )
    cells: dict[str, str] = {}
    for heading, cell in zip(headings, row.cells, strict=False):
        if cell and cell.lower() not in _EMPTY and cells.setdefault(heading, cell) != cell:
            raise RecordError(f"two columns are headed {heading!r:.60}; remove one")
    cells.pop("", None)
    return cells


def _typed(cells: dict[str, str], line: int) -> Fields:
    """What is not the number or the list that it should be stays text, and is refused later."""
    numeric = {heading: cell for heading, cell in cells.items() if _NUMERIC.fullmatch(heading)}
    mark = decimal_mark(numeric.values()) or (None if "," in "".join(numeric.values()) else ".")
    fields: Fields = dict(cells)
    for heading, cell in cells.items():
        try:
            if cell.startswith("["):
                # Older dumps were written by Python 2, whose long integers end in L.
                fields[heading] = json.loads(re.sub(r"(?<=\d)L", "", cell).lower())
            elif heading in numeric:
                fields[heading] = parse_number(cell, mark)
        except AmbiguousNumber:
            raise RecordError(
                f"line {line}: {cell!r} under {heading} may have a decimal or a thousands mark; "
                "write it with a decimal point and no thousands mark"
            ) from None
        except (ValueError, RecursionError):
            if TIER_HEADING.fullmatch(heading):
                raise RecordError(
                    f"line {line}: {heading} should be a number, not {cell!r:.40}; correct it"
                ) from None
    return fields


def _nested(cells: Fields, headings: list[str]) -> Fields:
    fields: Fields = {}
    structures: dict[str, list[list[Fields]]] = {}
    monthly: dict[str, list[Any]] = {}
    for heading, value in cells.items():
        if tier := TIER_HEADING.fullmatch(heading):
            periods, p, t = structures.setdefault(tier[1], []), int(tier[2]), int(tier[3])
            periods += [[] for _ in range(len(periods), p + 1)]
            periods[p] += [{} for _ in range(len(periods[p]), t + 1)]
            periods[p][t][tier[4]] = value
        elif (month := _MONTH_HEADING.fullmatch(heading)) and month[1] in _MONTHLY:
            # A month's period must be stated. Any other blank month means none.
            blank = None if month[1] == "flatdemandmonth" else 0
            monthly.setdefault(_MONTHLY[month[1]], [blank] * 12)[_month(month, headings)] = value
        else:
            fields[heading] = value
    return fields | structures | monthly


def _month(heading: re.Match[str], headings: list[str]) -> int:
    """From 0. The dump numbers some of its monthly columns from 0, and others from 1."""
    if heading[2] in _MONTH_NAMES:
        return _MONTH_NAMES.index(heading[2])
    stem = heading.string[: heading.start(2)]
    month = int(heading[2]) - (f"{stem}0" not in headings)
    if not 0 <= month < 12:
        raise RecordError(f"the heading {heading.string} names no month; correct it")
    return month
