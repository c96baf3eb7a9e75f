"""The one reader of tables: finds the header among titles and notes, and types the columns."""

import logging
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from gateway.common.errors import InputError
from gateway.common.text_files import read_bytes
from gateway.files import stamps
from gateway.files.grid import MAX_BYTES, CellGrid, CellRow, read_grids
from gateway.files.numbers import AmbiguousNumber, decimal_mark, is_missing, parse_number
from gateway.files.options import FileOptions
from gateway.files.row_choice import chosen_rows
from gateway.files.stamps import Stamp, parse_stamp
from gateway.files.swapped_dates import Swap, swapped, swaps_in
from gateway.files.zones import Moments
from optimizer.arrays import Floats
from optimizer.durations import DAY_S

log = logging.getLogger(__name__)

Columns = dict[str, int]
Locate = Callable[[list[str]], Columns | None]
"""Given a row, the place of each of our columns if that row is a header."""

# A judgement: more than any portal's titles and notes, and a wrong file is not searched to its end.
HEADER_WITHIN_ROWS = 100
_ENDINGS = ("", "time", "datetime", "timestamp", "at", "id", "name", "number", "no", "pct")
_TOTAL = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|totaal|totale|average|mean|min(imum)?|max(imum)?)\b"
    r"[^\d]{0,20}",
    re.IGNORECASE,
)
_DATED = re.compile(r"\d:\d\d|\d[-/.]\d+[-/.]\d")
_DIGIT = re.compile(r"\d")
_DIVIDERS = ("Data for period", "```")


class Unsettled(InputError):
    """A question that an option settles. With the options in `trial`, reading could go on."""

    def __init__(self, message: object, **trial: Any) -> None:
        super().__init__(str(message))
        self.trial = trial


def heading_key(heading: str) -> str:
    """A heading without its case, spacing, or the unit or clock that follows it."""
    text = unicodedata.normalize("NFKC", heading).casefold()
    text = re.sub(r"(?<=\S)\s*[(\[].*|[\s_](utc|gmt|local)$", "", text)
    return re.sub(r"[\W_]", "", text)


def find_columns(
    cells: list[str], aliases: Mapping[str, Sequence[str]], options: FileOptions
) -> Columns:
    """The best heading for each name. A column of dates beside one of times is NAME_date."""
    keys = [heading_key(cell) for cell in cells]
    whole = [heading_key(re.sub(r"[(\[]", " ", cell)) for cell in cells]
    found = chosen_columns(cells, aliases, options)

    def take(name: str, spellings: list[str]) -> None:
        for key, among in product(spellings, (whole, keys)):
            if name not in found and key in among and among.index(key) not in found.values():
                found[name] = among.index(key)

    for name in aliases:
        take(name, [heading_key(name)])
    for name, others in aliases.items():
        stems = [heading_key(alias) for alias in (name, *others)]
        take(name, [stem + ending for stem in stems for ending in _ENDINGS])
        take(f"{name}_date" if name in found else name, [f"{stem}date" for stem in stems])
    return found


def chosen_columns(cells: list[str], names: Collection[str], options: FileOptions) -> Columns:
    """Those that the user named with --column."""
    headings = [" ".join(cell.casefold().split()) for cell in cells]
    wanted = {name: " ".join(text.casefold().split()) for name, text in options.columns.items()}
    return {
        n: headings.index(text) for n, text in wanted.items() if n in names and text in headings
    }


@dataclass
class Table:
    """The rows under one header, with columns read by our names as text, numbers or times."""

    path: Path
    grid: CellGrid
    options: FileOptions
    headings: list[str]
    columns: Columns
    titles: list[str]
    """The cells above the header."""
    rows: list[CellRow] = field(default_factory=list)
    doubted: set[Swap] = field(default_factory=set)
    """What has been said of its dates, which may be read several times."""

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def heading(self, name: str) -> str:
        return self.headings[self.columns[name]]

    def place(self, row: int) -> str:
        sheet = f"sheet {self.grid.sheet!r}, row" if self.grid.sheet else "line"
        return f"{self.path}, {sheet} {self.rows[row].line}"

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.place(row)}: {message}")

    def cells(self, name: str) -> list[str]:
        """As written; all empty if the file has no such column."""
        if (index := self.columns.get(name)) is None:
            return [""] * len(self.rows)
        return [row.cells[index] if index < len(row.cells) else "" for row in self.rows]

    def text(self, name: str) -> list[str]:
        cells = [unicodedata.normalize("NFC", cell) for cell in self.cells(name)]
        if self.grid.guessed_encoding and not all(cell.isascii() for cell in cells):
            log.warning(
                "%s is not UTF-8, so column %r was read as Windows-1252. If that is wrong, pass "
                "--encoding.",
                *(self.path, self.heading(name)),
            )
        return [re.sub(r'^="(.*)"$', r"\1", cell) if "=" in cell else cell for cell in cells]

    def numbers(self, name: str, unit: str = "") -> Floats:
        """NaN where there is no value. Cells may end in `unit`."""
        cells = self.cells(name)
        mark = self._decimal_mark(cells, unit)
        values = dict.fromkeys(cells, math.nan)  # each distinct cell is read once
        for cell in values:
            try:
                values[cell] = parse_number(cell, mark, unit)
            except AmbiguousNumber:
                raise Unsettled(
                    f"{self.place(cells.index(cell))}: {cell!r} may have a decimal or a thousands "
                    "mark. Pass --decimal comma or --decimal point.",
                    decimal="point",
                ) from None
            except ValueError:
                raise self.error(
                    cells.index(cell),
                    f"{cell!r:.50} under {self.heading(name)!r} is not a number. Correct it.",
                ) from None
        return np.array([values[cell] for cell in cells], dtype=float)

    def _decimal_mark(self, cells: list[str], unit: str) -> str | None:
        if mark := decimal_mark(cells, unit):
            return mark
        if self.options.decimal:
            return "," if self.options.decimal == "comma" else "."
        if mark := decimal_mark(cell for row in self.rows[:2000] for cell in row.cells):
            return mark
        # Semicolons are the sign of a locale in which a point may group thousands.
        if self.grid.separator != ";":
            return None if any("," in cell for cell in cells) else "."
        return None if any("." in cell for cell in cells) else ","

    def moments(self, *names: str) -> list[Moments]:
        """Columns of times. They are read together, since they share one order of day and month."""
        columns = [self._stamps(name) for name in names]
        dated = [(row, s.days) for c in columns for row, s in enumerate(c) if s and s.days]
        order = self._date_order(dated)
        written = [
            np.array([s.days[order] if s and s.days else math.nan for s in column], dtype=float)
            for column in columns
        ]
        results = []
        for name, column, days in zip(names, columns, self._unswapped(written), strict=True):
            wall = DAY_S * days + np.array([(s and s.second) or 0 for s in column], dtype=float)
            offsets_s = np.array([s.offset_s if s else math.nan for s in column])
            if name in self and re.search(r"(?<![a-z/])(utc|gmt)\b(?! ?[-+/])", self._label(name)):
                offsets_s = np.nan_to_num(offsets_s)
            results.append(Moments(np.round(wall), offsets_s))
        return results

    def _unswapped(self, columns: list[Floats]) -> list[Floats]:
        """The columns of days, with day and month put back if they have changed places."""
        swaps = swaps_in(columns)
        if swaps[0] is Swap.NOWHERE or self.options.date_order == "ymd":
            return columns
        other = swapped(columns[0])
        moved = np.abs(other - columns[0]) > 0
        row = int(moved.argmax())
        written, meant = (stamps.day_text(int(days[row])) for days in (columns[0], other))
        again = "Export the file again without opening it in a spreadsheet"
        keep = f"If the dates are right, pass {self.options.option('date-order', 'ymd')}."
        if swaps[0] is Swap.IN_PART:
            raise InputError(
                f"{self.path}: its dates jump by months, since day and month have changed places "
                f"in some rows and not in others. {again}, or correct those dates. {keep}"
            )
        if swaps[0] is Swap.PERHAPS:
            doubt = (
                f"its days lie a month apart, so day and month may have changed places. If "
                f"{written} should be {meant}, correct the dates."
            )
        else:
            doubt = (
                "its dates jump by months, since day and month have changed places wherever the "
                f"day is 12 or less. They are put back, so {written} is read as {meant} "
                f"({moved.sum():,} rows). {keep}"
            )
        if swaps[0] not in self.doubted:
            self.doubted.add(swaps[0])
            log.warning("%s: %s", self.place(row), doubt)
        return [
            swapped(days) if swap is Swap.THROUGHOUT else days
            for days, swap in zip(columns, swaps, strict=True)
        ]

    def _label(self, name: str) -> str:
        return self.heading(name).lower()

    def date_column(self, name: str) -> str | None:
        return next((other for other in (f"{name}_date", "date") if other in self), None)

    def _stamps(self, name: str) -> list[Stamp | None]:
        if name not in self:
            return [None] * len(self.rows)
        dates = self.date_column(name)
        in_hours = bool(re.search(r"hour|^he$|stunde", self._label(name)))
        column: list[Stamp | None] = []
        for row, (cell, day) in enumerate(
            zip(self.cells(name), self.cells(dates or ""), strict=True)
        ):
            if is_missing(cell) or cell.lower().startswith("cancel"):
                column.append(None)
                continue
            if dates and cell.isdecimal() and len(cell) <= 4:
                hourly = in_hours and len(cell) <= 2
                cell = f"{cell}:00" if hourly else f"{cell:0>4}"[:2] + ":" + f"{cell:0>4}"[2:]
            stamp = self._stamp(row, cell, name)
            if stamp.days is None and dates:
                stamp = stamp._replace(days=self._stamp(row, day, dates).days)
            if stamp.days is None:
                raise self.error(row, f"{cell!r} has no date. Add the date, or a date column.")
            column.append(stamp)
        return column

    def _stamp(self, row: int, cell: str, name: str) -> Stamp:
        try:
            return parse_stamp(cell)
        except ValueError:
            raise self.error(
                row,
                f"{cell!r:.50} under {self.heading(name)!r} is not a date and time from 1990 to "
                "2100. Write it like 2026-01-31 14:30.",
            ) from None

    def _date_order(self, dated: list[tuple[int, dict[str, int]]]) -> str:
        firsts = list({id(days): (row, days) for row, days in reversed(dated)}.values())
        dates = [days for _, days in firsts]
        orders = stamps.possible_orders(dates)
        if len(orders) == 1:
            return orders[0]
        if not orders:
            usual = max(stamps.ORDERS, key=lambda order: sum(order in days for days in dates))
            row = min(row for row, days in firsts if usual not in days)
            raise self.error(
                row,
                "day and month are in another order here than in other rows. Export the file "
                "again without opening it in a spreadsheet, or write dates like 2026-01-31.",
            )
        if self.options.date_order in orders:
            return self.options.date_order
        if len(unbroken := [order for order in orders if stamps.consecutive(dates, order)]) == 1:
            return unbroken[0]
        row, days = min(
            (pair for pair in firsts if len(set(pair[1].values())) > 1), key=lambda pair: pair[0]
        )
        readings = " or ".join(stamps.day_text(days[order]) for order in orders)
        raise Unsettled(
            f"{self.place(row)}: the date may be {readings}. Pass --date-order "
            f"{' or '.join(orders)}, or write dates like 2026-01-31.",
            date_order=min(orders, key=lambda order: np.ptp([days[order] for days in dates])),
        )


def read_table(
    path: Path,
    columns: Mapping[str, Sequence[str]],
    required: Collection[str],
    options: FileOptions | None = None,
) -> Table:
    """`columns` gives, for each of our names, the other headings that mean the same."""
    settled = options or FileOptions()

    def locate(cells: list[str]) -> Columns | None:
        found = find_columns(cells, columns, settled)
        return found if all(name in found for name in required) else None

    grids = read_grids(read_bytes(path, MAX_BYTES), path, settled)
    tables = find_tables(path, grids, locate, settled)
    if not tables:
        heads = [row for grid in grids for row in grid.rows[:HEADER_WITHIN_ROWS]]
        heads = heads or [CellRow(1, [])]
        best = max(heads, key=lambda row: len(find_columns(row.cells, columns, settled)))
        lacking = [n for n in required if n not in find_columns(best.cells, columns, settled)]
        raise InputError(
            f"{path}: no column is headed {' or '.join(lacking)}; line {best.line} has "
            f"{listed(best.cells)}. Rename the heading, or pass --column {lacking[0]}=HEADING."
        )
    if len(tables) > 1:
        raise tables[1].error(0, "a second table with other columns starts here. Keep one a file.")
    return tables[0]


def listed(cells: Sequence[str], most: int = 12) -> str:
    return ", ".join(f"{cell!r:.40}" for cell in cells[:most]) or "nothing"


def find_tables(
    path: Path, grids: list[CellGrid], locate: Locate, options: FileOptions
) -> list[Table]:
    """A table for each distinct header, with the rows under every repeat of it."""
    found = [tables for grid in grids if (tables := _split(path, grid, locate, options))]
    filled = [kept for tables in found if (kept := [table for table in tables if table.rows])]
    if found and not filled:
        raise InputError(f"{path}: it has a header and no rows. Export it again with data.")
    if len(filled) > 1:
        sheets = listed([str(tables[0].grid.sheet) for tables in filled])
        raise InputError(f"{path}: several sheets hold such data: {sheets}. Pass --sheet NAME.")
    return chosen_rows(filled[0], options) if filled else []


def _split(path: Path, grid: CellGrid, locate: Locate, options: FileOptions) -> list[Table]:
    tables: dict[tuple[str, ...], Table] = {}
    table: Table | None = None
    skipped: list[int] = []
    for number, row in enumerate(grid.rows):
        if table is None and number >= HEADER_WITHIN_ROWS:
            break
        if table is not None and _is_data(row.cells):
            table.rows.append(row)
            _check_width(table)
        elif (columns := locate(row.cells)) is not None and not _is_units(row.cells, table):
            titles = [cell for above in grid.rows[:number][:20] for cell in above.cells]
            fresh = Table(path, grid, options, list(row.cells), columns, titles)
            table = tables.setdefault(tuple(row.cells), fresh)
            _check_distinct(table, row.line)
        elif table is None or any(cell.startswith(_DIVIDERS) for cell in row.cells):
            continue
        elif _is_units(row.cells, table):
            for index, unit in enumerate(row.cells[: len(table.headings)]):
                table.headings[index] += f" ({unit})" if unit else ""
        elif len(row.cells) >= max(3, len(table.headings)) and not _is_total(row.cells):
            table.rows.append(row)
        else:
            skipped.append(row.line)
    if skipped:
        more = f" and {len(skipped) - 1} more" if skipped[1:] else ""
        log.warning("%s: left out as a note or a total: line %d%s.", path, skipped[0], more)
    return list(tables.values())


def _is_data(cells: list[str]) -> bool:
    """A damaged row counts as data, so that it is refused and not lost."""
    if len(cells) == 1:
        return cells[0][0].isdecimal()
    if cells[0][:1].isdecimal() and _DATED.search(cells[0]):
        return True
    if any(cell.startswith(_DIVIDERS) for cell in cells):
        return False
    if any(map(_DATED.search, cells)):
        return True
    return not _is_total(cells) and any(_DIGIT.match(cell.lstrip("-+($€£'")) for cell in cells)


def _is_total(cells: list[str]) -> bool:
    return any(map(_TOTAL.fullmatch, cells)) and not any(map(_DATED.search, cells))


def _is_units(cells: list[str], table: Table | None) -> bool:
    return (
        table is not None
        and not table.rows
        and cells != table.headings
        and all(len(cell) <= 40 for cell in cells)
        and len(cells) <= len(table.headings)
        and not any(heading_key(cell) in ("time", "date", "timestamp") for cell in cells[:1])
    )


def _check_width(table: Table) -> None:
    count = len(table.rows[-1].cells)
    if count > len(table.headings):
        raise table.error(
            -1,
            f"it has {count} cells under {len(table.headings)} headings. Give each column a "
            "heading, and put quotes round any value that holds a comma.",
        )


def _check_distinct(table: Table, line: int) -> None:
    for index in table.columns.values():
        heading = table.headings[index]
        if heading and table.headings.count(heading) > 1:
            raise InputError(
                f"{table.path}, line {line}: two columns are headed {heading!r}. Rename or remove "
                "the one that is not meant."
            )
