"""Brings a grid to a row for each interval, whatever shape it came in."""

import re
from bisect import bisect
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

from gateway.files.grid import CellGrid, CellRow
from gateway.files.numbers import is_missing
from gateway.files.series.cells import is_date, is_number, is_time, is_written_time
from gateway.files.series.words import FLAG, names_times, plain
from gateway.files.stamps import parse_stamp
from gateway.files.table import HEADER_WITHIN_ROWS

PERIODS_A_DAY = (24, 48, 96, 144, 288, 1440)
_CLOCK = re.compile(
    r"(.*?)(?<![\d:])(\d\d?(?::\d\d|(?=\s*[ap]m)))(?::00)?(\s*[ap]m)?"
    r"(\s*(?:-|to)\s*\d[\d:apm ]*)?(.*)"
)
_NUMBERED = re.compile(r"(\D*?)(\d{1,4})(\D*)")
_YEAR_AND_MONTH = re.compile(r"(20\d\d)[-/]?(\d\d)")
_DATE_PARTS = (
    r"year|yyyy|jahr|jaar|annee|anno|ano|ar|rok",
    r"month|mm|monat|maand|mois|mese|mes|manad",
    r"day|dd|tag|dag|jour|giorno|dia",
    r"hour|hh|stunde|uur|heure|ora|hora",
    r"minutes?|min|minuut|minuto",
)


class Shaped(NamedTuple):
    grid: CellGrid
    layout: str
    values: tuple[str, ...] = ()
    """The only headings that can hold the intervals' values, where the shape tells."""


class _DayColumns(NamedTuple):
    time_heading: str
    times: list[str]
    places: dict[str, list[int]]
    """For each quantity, the column of each time."""


def periods_a_day(most: int) -> int | None:
    """From the highest period's number, which a clock change moves by an hour's worth."""
    return next((n for n in PERIODS_A_DAY if abs(most - n) in (0, n // 24)), None)


def reshaped(grid: CellGrid) -> Shaped:
    for number, header in enumerate(grid.rows[:HEADER_WITHIN_ROWS]):
        below = grid.rows[number + 1 : number + 6]
        if shaped := (
            _from_day_rows(grid, number, header.cells, below)
            or _from_day_columns(grid, number, below)
            or _with_one_date(grid, number)
        ):
            return shaped
    bare = _from_bare_day_rows(grid) or _from_bare_date_parts(grid)
    return bare or Shaped(_with_blocks(grid), "a row for each interval")


def _with_blocks(grid: CellGrid) -> CellGrid:
    """Where one header comes again over the same times, a column "block" tells A from B."""
    rows = grid.rows
    for number, header in enumerate(rows[: min(HEADER_WITHIN_ROWS, len(rows) - 1)]):
        first = rows[number + 1].cells[0]
        if not header.cells[1:] or not names_times(header.cells[0]) or not is_written_time(first):
            continue
        tops = [n for n, row in enumerate(rows[:-1]) if row.cells == header.cells]
        if not 1 < len(tops) <= 26 or any(rows[n + 1].cells[0] != first for n in tops):
            continue
        length = min(b - a for a, b in pairwise([*tops, len(rows)]))
        columns = zip(*(rows[top : top + length] for top in tops), strict=True)
        timed = (same for same in columns if same[0].cells[0][:1].isdecimal())
        if all(row.cells == same[0].cells for same in timed for row in same):
            return grid  # copies count once
        width, marked = len(header.cells), rows[:number]
        for n, row in enumerate(rows[number:], number):
            letter = "block" if n in tops else chr(ord("A") + bisect(tops, n) - 1)
            if n in tops or row.cells[0][:1].isdecimal():
                cells = row.cells + [""] * (width - len(row.cells))
                marked.append(CellRow(row.line, [*cells[:width], letter, *cells[width:]]))
            else:
                marked.append(row)
        return grid._replace(rows=marked)
    return grid


def _clock_columns(headings: list[str]) -> _DayColumns | None:
    stems: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for place, heading in enumerate(headings):
        found = _CLOCK.fullmatch(heading.lower()[:80])
        if (
            found
            and not re.search(r"\d", found[1])
            and is_time(clock := found[2] + (found[3] or ""))
        ):
            stems[f"{found[1]} {found[5]}".strip()].append((place, clock))
    longest = max(stems.values(), key=len, default=[])
    if len(longest) < 23:
        return None
    times = [clock for _, clock in longest]
    ranged = _CLOCK.findall(headings[longest[0][0]].lower()[:80])[0][3]
    ends = bool(parse_stamp(times[0]).second) and not ranged
    places = {stem: [p for p, _ in held] for stem, held in stems.items() if len(held) == len(times)}
    if ends:
        times = [time if parse_stamp(time).second else "24:00" for time in times]
    return _DayColumns("end time" if ends else "start time", times, places)


def _numbered_columns(headings: list[str]) -> _DayColumns | None:
    stems: dict[str, dict[int, int]] = defaultdict(dict)
    for place, heading in enumerate(headings):
        if found := _NUMBERED.fullmatch(heading[:80]):
            stems[f"{found[1]} {found[3]}".strip(" _-")].setdefault(int(found[2]), place)
    numbers = max(map(sorted, stems.values()), key=len, default=[])
    counted = numbers and numbers[0] <= 1 and numbers[-1] - numbers[0] == len(numbers) - 1
    if not counted or not periods_a_day(len(numbers)):
        return None
    places = {s: [held[n] for n in numbers] for s, held in stems.items() if sorted(held) == numbers}
    return _DayColumns("period", list(map(str, numbers)), places)


def _from_day_rows(
    grid: CellGrid, number: int, headings: list[str], below: list[CellRow]
) -> Shaped | None:
    day = len(headings) > 23 and (_clock_columns(headings) or _numbered_columns(headings))
    if not day:
        return None
    first = min(places[0] for places in day.places.values())
    if any(map(is_date, headings[:first])):
        return None  # a day's values that happen to count up
    # Beside a time of day, numbered columns are meters and not intervals.
    leads = [cell for row in below for cell in row.cells[:first] if is_written_time(cell)]
    clocks = {parse_stamp(cell).second or 0 for cell in leads}
    if day.time_heading == "period" and 0 in clocks and len(clocks) > 2:
        return None
    return _unfolded(grid, number, headings, day, grid.rows[number + 1 :])


def _from_bare_day_rows(grid: CellGrid) -> Shaped | None:
    """With no header: a date, and then as many numbers as a day has periods."""
    rows = [row.cells for row in grid.rows[:3]]
    first = next((i + 1 for i, cell in enumerate(rows[0][:6]) if is_date(cell)), 0) if rows else 0
    count = len(rows[0]) - first if first else 0
    if count not in PERIODS_A_DAY or not all(
        cells[first:] and is_date(cells[first - 1]) and all(map(is_number, cells[first:]))
        for cells in rows
    ):
        return None
    times = [str(n + 1) for n in range(count + count // 24)]
    day = _DayColumns("period", times, {"": list(range(first, first + len(times)))})
    return _unfolded(grid, 0, [""] * (first - 1) + ["date"], day, grid.rows)


def _from_bare_date_parts(grid: CellGrid) -> Shaped | None:
    """With no header: year, month, day, the period's number, and values."""
    number = next((n for n, row in enumerate(grid.rows[:3]) if len(row.cells) > 1), None)
    if number is None:
        return None
    first = grid.rows[number]
    if not first.cells[4:] or not re.fullmatch(r"20\d\d( \d\d?){3}", " ".join(first.cells[:4])):
        return None
    values = [f"column {n + 1}" for n in range(4, len(first.cells))]
    header = CellRow(first.line - 1, ["year", "month", "day", "period", *values])
    rows = [*grid.rows[:number], header, *grid.rows[number:]]
    return _with_one_date(grid._replace(rows=rows), number)


def _is_label(cell: str) -> bool:
    return cell[:1].isalpha() or is_date(cell)


def _unfolded(
    grid: CellGrid, number: int, headings: list[str], day: _DayColumns, days: list[CellRow]
) -> Shaped:
    taken = {place for places in day.places.values() for place in places}
    first = min(taken)
    # After the intervals come totals, which are dropped, and labels, which are kept.
    words = [c for row in days[:1] for c in enumerate(row.cells) if _is_label(c[1])]
    kept = [*range(first), *(i for i, _ in words if max(taken) < i < len(headings))]
    lead = [headings[i] or f"column {i + 1}" for i in kept]
    # A file of one day may give its date in the title alone.
    title_dates = [cell for row in grid.rows[:number] for cell in row.cells if is_date(cell)]
    undated = not any(is_time(cell) for row in days[:3] for cell in row.cells[:first])
    date = title_dates if undated and len(title_dates) == 1 else []
    lead += ["date"] * len(date)
    stems = ["" if names_times(stem) else stem for stem in day.places]
    values = [stem if FLAG.search(plain(stem)) else f"value {stem}".strip() for stem in stems]
    rows = [CellRow(grid.rows[number].line, [day.time_heading, *lead, *values])]
    columns = list(zip(day.times, zip(*day.places.values(), strict=True), strict=True))
    width = max(*taken, *kept) + 1
    for row in days:
        cells = row.cells + [""] * (width - len(row.cells))
        labels = [cells[i] for i in kept] + date
        if row.cells == headings or not any(re.search(r"\d", label) for label in labels):
            continue
        held = [[time, *labels, *(cells[i] for i in places)] for time, places in columns]
        while day.time_heading == "period" and held and is_missing(held[-1][len(labels) + 1]):
            held.pop()  # a day that the clocks shorten has fewer periods
        rows += [CellRow(row.line, interval) for interval in held]
    title = CellRow(rows[0].line, [" ".join(lead)])  # it may hold the unit
    unfolded = grid._replace(rows=[*grid.rows[:number], title, *rows])
    return Shaped(unfolded, "a row for each day", tuple(values))


def _from_day_columns(grid: CellGrid, number: int, below: list[CellRow]) -> Shaped | None:
    header = grid.rows[number]
    days = {i: cell for i, cell in enumerate(header.cells) if i and is_date(cell)}
    clocks = [row.cells[0] for row in below]
    if len(days) < 2 or len(below) < 5 or 1 not in days or is_time(header.cells[0]):
        return None
    if not all(c.isdecimal() and len(c) < 3 for c in clocks) and not all(
        is_time(cell) and parse_stamp(cell).days is None for cell in clocks
    ):
        return None
    timed = [row for row in grid.rows[number + 1 :] if row.cells[0][:1].isdecimal()]
    rows = [CellRow(header.line, header.cells[:1]), CellRow(header.line, ["date", "time", "value"])]
    for place, day in days.items():
        rows += [CellRow(r.line, [day, r.cells[0], *r.cells[place : place + 1]]) for r in timed]
    return Shaped(grid._replace(rows=[*grid.rows[:number], *rows]), "a column for each day")


def _with_year_apart(grid: CellGrid, number: int, labels: list[str], day: int) -> Shaped | None:
    """A month such as 202602 or 2026-02 beside the day's number is split into two parts."""
    first = next((row.cells for row in grid.rows[number + 1 : number + 2]), [])
    months = (
        place
        for place, (label, cell) in enumerate(zip(labels, first, strict=False))
        if re.search(rf"(\b|year)({_DATE_PARTS[1]})\b", label) and _YEAR_AND_MONTH.fullmatch(cell)
    )
    month = next(months, None)
    if month is None or not re.fullmatch(r"\d\d?", "".join(first[day : day + 1])):
        return None
    rows = grid.rows[:number]
    for row in grid.rows[number:]:
        found = _YEAR_AND_MONTH.fullmatch("".join(row.cells[month : month + 1]))
        parts = found.groups() if found else ("year", "month")
        cells = [*row.cells[:month], *parts, *row.cells[month + 1 :]]
        rows.append(CellRow(row.line, cells) if found or row is grid.rows[number] else row)
    return _with_one_date(grid._replace(rows=rows), number)


def _with_one_date(grid: CellGrid, number: int) -> Shaped | None:
    """Joins columns of year, month and day, and those of hour and minute."""
    header = grid.rows[number]
    labels = [plain(cell) for cell in header.cells[:40]]
    found = [[i for i, text in enumerate(labels) if re.fullmatch(p, text)] for p in _DATE_PARTS]
    if not all(found[:3]):
        return _with_year_apart(grid, number, labels, found[2][0]) if found[2] else None
    places = [held[0] for held in (found if all(found) else found[:3])]
    if any(is_written_time(c) and "-" in c for r in grid.rows[number + 1 :][:1] for c in r.cells):
        return None  # the file has a whole date as well

    def others(cells: list[str]) -> list[str]:
        return [cell for place, cell in enumerate(cells) if place not in places]

    form = "{}-{:0>2}-{:0>2}" + " {:0>2}:{:0>2}" * (len(places) > 3)
    rows = [CellRow(header.line, ["date", *others(header.cells)])]
    for row in grid.rows[number + 1 :]:
        parts = [row.cells[place] for place in places if place < len(row.cells)]
        dated = len(parts) == len(places) and parts[0].isdecimal()
        rows.append(CellRow(row.line, [form.format(*parts), *others(row.cells)]) if dated else row)
    return Shaped(grid._replace(rows=[*grid.rows[:number], *rows]), "a row for each interval")
