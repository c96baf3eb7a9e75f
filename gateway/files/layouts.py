"""Where a file of values over time keeps its times and its values."""

import re
from dataclasses import replace
from pathlib import Path

from gateway.common.errors import InputError
from gateway.files.grid import CellGrid, CellRow
from gateway.files.numbers import parse_number
from gateway.files.options import FileOptions
from gateway.files.stamps import parse_stamp
from gateway.files.table import (
    HEADER_WITHIN_ROWS,
    Columns,
    Table,
    chosen_columns,
    find_tables,
    heading_key,
    listed,
)

_STARTS = re.compile(r"start|begin|from$|^von$|^van$|debut|début|inicio")
_ENDS = re.compile(r"^end|end(ing|e|time|date|datetime)?$|^to$|^until$|^bis$|^tot$|^fin$|^he$")
_TIMES = re.compile(
    r"time|date|^hour$|^ts$|^dt$|^period$|^interval$|^mtu$|zeit|datum|tijd|heure|horodat|fecha"
    r"|^hora$|^ora$|^data$|^day$"
)
_NOT_TIMES = re.compile(r"zone|update|created|revis|length|duration|kw|mw|wh$")
_CLOCK_HEADING = re.compile(r"(\d\d?:\d\d)(:00)?(\s*[ap]m)?(\s*(-|to)\s*\d.*)?", re.IGNORECASE)


def series_tables(path: Path, grids: list[CellGrid], options: FileOptions) -> list[Table]:
    """Tables with the column "time", and "date" where that stands apart."""
    grids = [_unfolded(grid) for grid in grids]

    def locate(cells: list[str]) -> Columns | None:
        if len(cells) < 2 or any(_is_time(cell) or _is_number(cell) for cell in cells):
            return None
        return chosen_columns(cells, ["time"], options) or _time_headings(cells)

    tables = find_tables(path, grids, locate, options) or find_tables(
        path, [_headed(grid) for grid in grids], _by_mark, options
    )
    if not tables:
        first = next((grid.rows[0] for grid in grids if grid.rows), CellRow(1, []))
        raise InputError(
            f"{path}: found no column of times beside a column of values; line {first.line} has "
            f"{listed(first.cells)}. Head the times 'time', or pass --column time=HEADING."
        )
    # A line of the title, such as "Report date, today", can pass for a header.
    tables = [t for t in tables if _has_times(t)] or tables
    for table in tables:
        table.headings = [heading.removeprefix("\0") for heading in table.headings]
        _choose_times(table, named=bool(chosen_columns(table.headings, ["time"], options)))
    return tables


def marks_ends(heading: str) -> bool | None:
    """Whether the heading says that times end their interval, or None if it does not say."""
    key = re.sub(r"[\W_]", "", re.sub(r"\b(utc|gmt|local)\b", "", heading.casefold()))
    return False if _STARTS.search(key) else True if _ENDS.search(key) else None


def _is_time(cell: str) -> bool:
    try:
        parse_stamp(cell)
    except ValueError:
        return False
    return True


def _is_number(cell: str) -> bool:
    try:
        return abs(parse_number(cell, ".")) >= 0
    except ValueError:
        return False


def _has_times(table: Table) -> bool:
    rows = table.rows[:9]
    timed = [any(_is_time(c) and not _is_number(c) for c in row.cells) for row in rows]
    return 2 * sum(timed) > len(rows)


def _may_hold_times(heading: str) -> bool:
    key = heading_key(heading)
    named = _TIMES.search(key) or marks_ends(heading) is not None
    return bool(named) and not _NOT_TIMES.search(key) and len(key) <= 32


def _time_headings(cells: list[str]) -> Columns | None:
    places = [index for index, cell in enumerate(cells) if _may_hold_times(cell)]
    return {"time": places[0]} if places and len(places) < sum(map(bool, cells)) else None


def _by_mark(cells: list[str]) -> Columns | None:
    """Finds the heading that `_headed` marked with a leading NUL, which no real cell holds."""
    return next(({"time": i} for i, cell in enumerate(cells) if cell.startswith("\0")), None)


def _headed(grid: CellGrid) -> CellGrid:
    """Where no heading is known: marks the column of times above the first rows that have one."""
    for number, row in enumerate(grid.rows[:HEADER_WITHIN_ROWS]):
        for index, cell in enumerate(row.cells):
            run = [later.cells for later in grid.rows[number : number + 3]]
            if _is_number(cell) or not all(
                len(cells) > max(index, 1) and _is_time(cells[index]) for cells in run
            ):
                continue
            above = grid.rows[number - 1].cells if number else []
            if len(above) < len(row.cells):
                above = [f"column {n + 1}" for n in range(max(map(len, run)))]
            header = CellRow(
                row.line - 1, [*above[:index], f"\0{above[index]}", *above[index + 1 :]]
            )
            titles = grid.rows[: max(0, number - 1)]
            return grid._replace(rows=[*titles, header, *grid.rows[number:]])
    return grid


def _choose_times(table: Table, named: bool) -> None:
    """Among several columns of times: a start before an end, and one that states its offset."""
    sample = replace(table, rows=table.rows[:: max(1, len(table) // 7)][:9] + table.rows[:3])
    full: list[tuple[int, bool, int]] = []
    clocks: list[tuple[int, bool, int]] = []
    dates: list[int] = []
    for index, heading in enumerate(table.headings):
        cells = replace(sample, columns={"": index}).cells("")
        titled = _may_hold_times(heading) or index == table.columns["time"]
        found = [parse_stamp(c) for c in cells if _is_time(c) and (titled or not _is_number(c))]
        rank = {False: 0, None: 1, True: 2}[marks_ends(heading)] if titled else 3
        rank = -1 if named and index == table.columns["time"] else rank
        stated = "utc" in heading.lower() or any(abs(s.offset_s) >= 0 for s in found)
        if found and found[0].days and any(stamp.second for stamp in found):
            full.append((rank, not stated, index))
        elif found and found[0].days:
            dates.append(index)
        elif found or (titled and all(cell.isdecimal() for cell in cells) and _is_clock(heading)):
            clocks.append((rank, not stated, index))
    if clocks and dates and (not full or min(clocks) < min(full)):
        table.columns = {"time": min(clocks)[2], "date": dates[0]}
    elif full or dates:
        table.columns = {"time": min(full)[2] if full else dates[0]}
    for index in [*dates, *(place for *_, place in full + clocks)]:
        table.columns[f"time {index}"] = index


def _is_clock(heading: str) -> bool:
    return bool(re.search(r"hour|time|^he$", heading.lower()))


def _unfolded(grid: CellGrid) -> CellGrid:
    """Turns a row for each day and a column for each interval into a row for each interval."""
    for number, header in enumerate(grid.rows[:HEADER_WITHIN_ROWS]):
        found = [(i, _CLOCK_HEADING.fullmatch(cell)) for i, cell in enumerate(header.cells)]
        clocks = {i: clock[1] + (clock[3] or "") for i, clock in found if clock}
        if len(clocks) < 24 or not all(map(_is_time, clocks.values())):
            continue
        first, last = min(clocks), max(clocks)
        ends = bool(parse_stamp(clocks[first]).second)
        if ends and not parse_stamp(clocks[last]).second:
            clocks[last] = "24:00"
        lead = [cell or f"column {n + 1}" for n, cell in enumerate(header.cells[:first])]
        units = [cell for cell in lead if heading_key(cell) in ("unit", "units", "uom")]
        rows = [
            CellRow(header.line, ["date", "end time" if ends else "start time", "value", *units])
        ]
        for row in grid.rows[number + 1 :]:
            cells = row.cells + [""] * len(header.cells)
            days = [cell for cell in cells[:first] if _is_time(cell) and not _is_number(cell)]
            unit = [cells[lead.index(heading)] for heading in units]
            day = days[0] if days else cells[0]
            if re.search(r"\d", day):
                rows += [CellRow(row.line, [day, t, cells[i], *unit]) for i, t in clocks.items()]
        title = CellRow(header.line, [" ".join(lead)])  # it may hold the unit
        return grid._replace(rows=[*grid.rows[:number], title, *rows])
    return grid
