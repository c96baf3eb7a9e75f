"""Finds the header of values over time: it is the row above the first rows that hold times."""

import logging
import re
from collections import Counter
from pathlib import Path

from gateway.common.errors import InputError
from gateway.files.grid import CellGrid, CellRow
from gateway.files.options import FileOptions
from gateway.files.series.cells import is_number, is_time, is_written_time
from gateway.files.series.words import names_times
from gateway.files.table import HEADER_WITHIN_ROWS, Columns, Table, find_tables, listed

log = logging.getLogger(__name__)

# Judgements: titles seldom have three dates in a column with numbers beside them, and units or
# formats take up to three rows under a header.
_RUN = 3
_UNIT_ROWS = 3
# Times stand among the first columns, and a wide file is not searched to its edge.
_TIMES_WITHIN_COLUMNS = 30


def series_tables(path: Path, grids: list[CellGrid], options: FileOptions) -> list[Table]:
    """A table for each distinct header. Which columns hold the times is still open."""
    headed = [found for grid in grids if (found := _headed(grid))]
    headers = {id(grid.rows[number].cells) for grid, number in headed}
    titles = {id(row.cells) for grid, number in headed for row in grid.rows[:number]}

    def locate(cells: list[str]) -> Columns | None:
        again = id(cells) not in titles and _names_times(cells) and not any(map(_is_value, cells))
        return {} if id(cells) in headers or again else None

    tables = find_tables(path, [grid for grid, _ in headed], locate, options)
    if not tables:
        first = next((grid.rows[0] for grid in grids if grid.rows), CellRow(1, []))
        raise InputError(
            f"{path}: found no column of times beside a column of values; line {first.line} has "
            f"{listed(first.cells)}. Head the times 'time', and write them like 2026-01-31 14:30."
        )
    # A note under the data, such as "Report date, today", can pass for a header.
    tables = [t for t in tables if any(map(is_time, t.rows[0].cells))] or tables
    for table in tables:
        table.headings = _distinct(table.headings)
        last = table.rows[-1].cells
        if len(table) > 1 and 2 * len(last) < len(table.headings) and not any(map(_is_value, last)):
            log.warning("%s: left out as a note or a total.", table.place(-1))
            table.rows = table.rows[:-1]
    return tables


def rows_above(table: Table) -> list[list[str]]:
    """The titles, and the header itself."""
    line = table.rows[0].line
    return [row.cells for row in table.grid.rows[:HEADER_WITHIN_ROWS] if row.line < line]


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_time(cell)


def _names_times(cells: list[str]) -> bool:
    return len(cells) > 1 and any(map(names_times, cells)) and not any(map(is_written_time, cells))


def _first_run(rows: list[CellRow]) -> tuple[int, int] | None:
    """The row and the column at which times begin."""
    heads = [row.cells for row in rows[: HEADER_WITHIN_ROWS + 4 * _RUN]]
    best, most = None, (False, 0)
    for looks_timed in (is_written_time, is_time):
        for number, cells in enumerate(heads[:HEADER_WITHIN_ROWS]):
            for place in range(min(len(cells), _TIMES_WITHIN_COLUMNS)):
                run = []
                for later in heads[number : number + 4 * _RUN]:
                    if place >= len(later) or not looks_timed(later[place]):
                        break
                    run.append(later)
                others = (c for later in run for c in later[:place] + later[place + 1 :])
                valued = len(run) == 4 * _RUN or any(map(is_number, others))
                if (merit := (valued, min(len(run), _RUN))) > most:
                    best, most = (number, place), merit
                if most == (True, _RUN):
                    return best
    return best


def _header_above(rows: list[CellRow], number: int, place: int) -> int | None:
    # Rows that hold values, such as one with a damaged time, are passed over.
    at = number - 1
    while at >= 0 and any(map(_is_value, rows[at].cells)) and not _names_times(rows[at].cells):
        at -= 1
    while at >= 0 and len(rows[at].cells) == 1 and at > number - _UNIT_ROWS:
        at -= 1
    if at < 0:
        first = rows[number - 1].cells if number else []
        return number - 1 if re.match(r"[^\W\d]", "".join(first[place : place + 1])) else None
    cells = rows[at].cells
    may_be_units = not any(cells[place : place + 1]) or all(len(cell) <= 12 for cell in cells)
    # A row of types, such as Date, Number, Number, repeats itself.
    if may_be_units and (not _names_times(cells) or len(set(cells)) < len(cells) - 1):
        for above in range(at - 1, max(at - 1 - _UNIT_ROWS, -1), -1):
            if _names_times(rows[above].cells) and len(rows[above].cells) >= len(cells):
                return above
    return at if len(cells) > max(place, 1) else None


def _headed(grid: CellGrid) -> tuple[CellGrid, int] | None:
    """The grid with a header, made up if it has none, and the header's place in it."""
    rows = grid.rows
    if (run := _first_run(rows)) is None:
        heads = enumerate(rows[:HEADER_WITHIN_ROWS])
        return next(((grid, number) for number, row in heads if _names_times(row.cells)), None)
    number, place = run
    widest = max((row.cells for row in rows[number : number + _RUN]), key=len)
    made_up = [f"column {n + 1}" for n in range(len(widest))]
    if (at := _header_above(rows, number, place)) is None:
        header = CellRow(rows[number].line - 1, made_up)
        with_header = grid._replace(rows=[*rows[:number], header, *rows[number:]])
        return (with_header, number) if len(widest) > 1 else None
    at = next(n for n, row in enumerate(rows) if row.cells == rows[at].cells)
    if grid.separator != ",":  # a remark with no heading may first come far down
        wider = (row.cells for row in rows[number:] if len(row.cells) > len(widest))
        remarked = (
            c for c in wider if is_time(c[place]) and not any(map(_is_value, c[len(widest) :]))
        )
        widest = max(remarked, key=len, default=widest)
        made_up = [f"column {n + 1}" for n in range(len(widest))]
    # After a comma, digits with no heading may be the decimals of the cell before them.
    unnamed = widest[len(rows[at].cells) :]
    if unnamed and not (grid.separator == "," and any(map(str.isdecimal, unnamed))):
        header = CellRow(rows[at].line, rows[at].cells + made_up[len(rows[at].cells) :])
        grid = grid._replace(rows=[*rows[:at], header, *rows[at + 1 :]])
    return grid, at


def _distinct(headings: list[str]) -> list[str]:
    """So that --column can name each: Usage, Usage #2."""
    seen: Counter[str] = Counter()
    named = []
    for place, heading in enumerate(headings):
        seen[heading] += 1
        again = f"{heading} #{seen[heading]}" if seen[heading] > 1 else heading
        named.append(again if heading else f"column {place + 1}")
    return named
