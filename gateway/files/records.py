"""What files of sessions and of flights share: finding their columns, and leaving rows out."""

import logging
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from gateway.common.errors import InputError
from gateway.common.plain_text import as_typed
from gateway.common.text_files import read_bytes
from gateway.files.grid import MAX_BYTES, CellGrid, CellRow, read_grids
from gateway.files.options import READERS, FileOptions
from gateway.files.table import (
    HEADER_WITHIN_ROWS,
    Columns,
    Locate,
    Table,
    Unsettled,
    chosen_columns,
    find_columns,
    find_tables,
)
from optimizer.arrays import Bools

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")
Aliases = Mapping[str, Sequence[str]]
"""For each of our names, the other headings that mean the same, the likeliest first."""

# What a heading may add to a name: its clock, or how its values are written.
_ASIDES = re.compile(r"\b(utc|gmt|zulu|local|lt|cest|cet|[ecmp][sd]t|hh mm( ss)?|hhmm)\b")


def words_of(heading: str) -> str:
    """In lower case, with no accents, and with a space wherever one word ends."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=UTC)(?=[A-Z])", " ", heading)
    letters = unicodedata.normalize("NFKD", spaced).casefold()
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(re.sub(r"[^\w()\[\]]|_", " ", bare).split())


def record_columns(cells: list[str], aliases: Aliases, options: FileOptions) -> Columns:
    """The user's choices, and then the best heading for each other name."""
    chosen = chosen_columns(cells, aliases, options)
    plain = [
        "" if place in chosen.values() else _ASIDES.sub("", words_of(cell)).strip()
        for place, cell in enumerate(cells)
    ]
    # A chosen column keeps our own name, so that a column of dates beside it is still found.
    for name, place in chosen.items():
        plain[place] = name
    return find_columns(plain, aliases, FileOptions()) | chosen


def by_word(cells: list[str], found: Columns, word: str, unless: str) -> list[int]:
    """The columns that are not yet taken and whose headings hold a word, but not another.

    A cell with a number in it is a value or a title.
    """
    return [
        place
        for place, text in enumerate(map(words_of, cells))
        if place not in found.values()
        and re.search(word, text)
        and not re.search(rf"\d\d|{unless}", text + " percent" * ("%" in cells[place]))
    ]


def asking_at_once(read: Callable[[FileOptions], _Result], options: FileOptions) -> _Result:
    """After a question, it reads on with a trial answer, so that one message holds them all."""
    try:
        return read(options)
    except Unsettled as first:
        questions = [first]
    # Warnings that follow from a trial answer would mislead.
    readers = logging.getLogger(READERS[0])
    level = readers.level
    readers.setLevel(logging.ERROR)
    try:
        while len(questions) == len({min(question.trial) for question in questions}):
            options = replace(options, listener=None, **questions[-1].trial)
            try:
                read(options)
            except Unsettled as question:
                questions.append(question)
                continue
            except InputError:  # the trial answer may be its cause
                pass
            break
    finally:
        readers.setLevel(level)
    raise InputError("\n".join(dict.fromkeys(map(str, questions))))


def is_aidx(data: bytes) -> bool:
    return data[:200].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<") and b"IATA_AIDX_" in data


def record_grids(path: Path, options: FileOptions) -> list[CellGrid]:
    data = read_bytes(path, MAX_BYTES)
    if not is_aidx(data):
        return read_grids(data, path, options)
    from gateway.files.aidx_file import aidx_grid  # lxml is slow to import

    return [aidx_grid(data, path)]


def record_table(
    path: Path,
    options: FileOptions,
    locate: Callable[[list[str]], Columns],
    lack: Callable[[Columns, list[str]], str | None],
) -> Table:
    """`lack` says what keeps a row with these columns from being the header, if anything."""

    def header(cells: list[str]) -> Columns | None:
        found = locate(cells)
        return None if lack(found, cells) else found

    grids = record_grids(path, options)
    tables = find_tables(path, [_with_margin(grid, header) for grid in grids], header, options)
    if not tables:
        heads = [row for grid in grids for row in grid.rows[:HEADER_WITHIN_ROWS]]
        best = max(heads or [CellRow(1, [])], key=lambda row: len(locate(row.cells)))
        raise InputError(f"{path}, line {best.line}: {lack(locate(best.cells), best.cells)}")
    if len(tables) > 1:
        raise tables[1].error(0, "a second table with other columns starts here. Keep one a file.")
    for name, heading in options.own.columns.items():
        if not chosen_columns(tables[0].headings, [name], options) and name not in tables[0]:
            raise InputError(f"{path}: no column is headed {heading!r}. Correct --column.")
    return tables[0]


def _with_margin(grid: CellGrid, locate: Locate) -> CellGrid:
    """Heads the remarks that people write to the right of a table, beyond an empty column.

    A cell that has spilt over, because a value holds the separator, leaves no such column.
    """
    heads = enumerate(grid.rows[:HEADER_WITHIN_ROWS])
    number, header = next(((n, row) for n, row in heads if locate(row.cells)), (0, None))
    if header is None:
        return grid
    width = len(header.cells)
    margins = [row.cells[width:] for row in grid.rows[number:] if row.cells[width:]]
    if not margins or any(margin[0] for margin in margins):
        return grid
    wide = header.cells + [""] * max(map(len, margins))
    rows = [row._replace(cells=wide) if row.cells == header.cells else row for row in grid.rows]
    return grid._replace(rows=rows)


def without(table: Table, *names: str) -> Table:
    return replace(table, columns={n: at for n, at in table.columns.items() if n not in names})


def names_in(table: Table, name: str) -> list[str]:
    """A column of text, without the apostrophes that keep a spreadsheet from running it."""
    return list(map(as_typed, table.text(name)))


def where(cells: Sequence[str], test: Callable[[str], object]) -> Bools:
    """Each distinct cell is tested once."""
    verdicts = {cell: bool(test(cell)) for cell in set(cells)}
    return np.array([verdicts[cell] for cell in cells], dtype=bool)


def say(table: Table, rows: Bools, what: str, more: str = "", advice: str = "") -> None:
    """Warns of these rows, if there are any, by the first one's line and their count."""
    if count := int(rows.sum()):
        counted = f"{count:,} row{'s' * (count > 1)}{more}"
        log.warning("%s: %s (%s).%s", table.place(int(rows.argmax())), what, counted, advice)


def only(table: Table, kept: Bools) -> Table:
    return replace(table, rows=[row for row, keep in zip(table.rows, kept, strict=True) if keep])


def parts_of(table: Table) -> dict[str, str]:
    """The part that each heading plays, in the file's order."""
    places = sorted(table.columns.items(), key=lambda pair: pair[1])
    return {table.headings[place]: name for name, place in places}
