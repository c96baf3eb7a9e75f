"""The cells of a CSV file or a workbook, as text."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from datetime import date, time, timedelta
from pathlib import Path
from typing import NamedTuple

from gateway.common.errors import InputError
from gateway.common.text_files import decode
from gateway.files.json_records import json_table
from gateway.files.options import FileOptions

# A judgement: a year of one-minute rows fits, and a wrong or hostile file cannot exhaust memory.
MAX_BYTES = 50_000_000
MAX_ROWS = 600_000
_MAX_CELLS = 6_000_000
_MAX_UNPACKED_BYTES = 100_000_000
_SEPARATORS = "\t;|,"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_INVISIBLE = str.maketrans({"\xa0": " ", "\u202f": " ", "\u200b": None, "\u200e": None})


class CellRow(NamedTuple):
    """One row of a file as text, with its line number for messages."""

    line: int
    cells: list[str]
    """Trimmed, and without the empty ones at the end."""


class CellGrid(NamedTuple):
    """The rows of a CSV file or of one sheet, before any header is found."""

    rows: list[CellRow]
    """Those that are not blank."""
    sheet: str | None = None
    separator: str | None = None
    guessed_encoding: bool = False


def read_grids(data: bytes, path: Path, options: FileOptions) -> list[CellGrid]:
    """One for a text file, and one for each visible sheet of a workbook."""
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, path, options.sheet)
    if data.startswith((_OLD_EXCEL, b"%PDF", b"\x1f\x8b")):
        raise InputError(
            f"{path}: this is an old or locked workbook, a PDF or an archive. Save the table as "
            ".xlsx or CSV, with no password."
        )
    text, guessed = decode(data, path, options.encoding)
    if re.match(r"\s*(\[\s*)?\{", text):
        return [_json_grid(text, path)]
    if text.lstrip().startswith("<"):
        raise InputError(f"{path}: this is markup, not a table. Save it as CSV or .xlsx.")
    if text.count("\n") > MAX_ROWS or max(map(text.count, _SEPARATORS)) > _MAX_CELLS:
        raise _too_large(path)
    separator = _separator(text)
    return [CellGrid(list(_csv_rows(text, separator, path)), None, separator, guessed)]


def _json_grid(text: str, path: Path) -> CellGrid:
    """The "line" of a row counts the records."""
    titles, headings, records = json_table(text, path, _MAX_CELLS)
    if len(records) > MAX_ROWS:
        raise _too_large(path)
    rows = [CellRow(line, _trimmed(cells)) for line, cells in enumerate(records, 1) if any(cells)]
    above = [CellRow(0, [title]) for title in titles]
    return CellGrid([*above, CellRow(0, headings), *rows], sheet="records")


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path}: it is over the limit of {MAX_ROWS:,} rows or {_MAX_CELLS:,} cells. Export a "
        "shorter period, longer intervals or fewer columns."
    )


def _separator(text: str) -> str:
    if declared := re.match(r'"?sep=(.)"?\s*\n', text, re.IGNORECASE):
        return declared[1]
    lines = [re.sub(r'"[^"]*"', "", line) for line in text[:65536].split("\n")[:400]]
    # Another mark that the header lacks is inside the cells, if the commas line up under it.
    commas = {line.count(",") for line in lines[:-1] if line.strip()}
    if (
        lines[2:]
        and len(commas) == 1
        and min(commas) > 1
        and not any(mark in lines[0] for mark in "\t;|")
    ):
        return ","
    used = Counter(mark for line in lines for mark in _SEPARATORS if mark in line)
    # Commas also occur inside numbers and dates, so any other mark on most lines wins.
    most = max(used.values(), default=0)
    return next(mark for mark in _SEPARATORS if used[mark] > 0.6 * most or mark == ",")


def _csv_rows(text: str, separator: str, path: Path) -> Iterator[CellRow]:
    plain = text if text.isascii() else text.translate(_INVISIBLE)
    reader = csv.reader(io.StringIO(plain), delimiter=separator, skipinitialspace=True)
    line, has_formulas = 1, '="' in plain
    try:
        for cells in reader:
            # A quote left open swallows the rows after it.
            if reader.line_num > line and any(
                re.search(r"\n.*\d:\d\d", cell) and separator in cell for cell in cells
            ):
                raise csv.Error
            if has_formulas:  # ="007" keeps a spreadsheet from changing a cell
                cells = [re.sub(r'^="([^"]*)"$', r"\1", cell) for cell in cells]
            if trimmed := _trimmed(cells):
                yield CellRow(line, trimmed)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'{path}, line {line}: a quote (") is opened and not closed, or a cell is very long. '
            "Correct that line."
        ) from None


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _workbook(data: bytes, path: Path, sheet: str | None) -> list[CellGrid]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{path}: it unpacks to over {_MAX_UNPACKED_BYTES / 1e6:g} MB, the limit for "
                    "a workbook. Save the sheet as CSV."
                )
        with warnings.catch_warnings(action="ignore"):
            return list(_sheets(data, path, sheet))
    except InputError:
        raise
    except Exception:  # openpyxl has no one error for a damaged file
        raise InputError(
            f"{path}: this is not a readable .xlsx workbook. If it is an archive, unpack it; "
            "otherwise save it again as .xlsx or CSV."
        ) from None


def _sheets(data: bytes, path: Path, wanted: str | None) -> Iterator[CellGrid]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    named = [s for s in book.worksheets if s.title.casefold() == (wanted or "").casefold()]
    if wanted and not named and len(visible) > 1:
        titles = ", ".join(repr(sheet.title) for sheet in visible)
        raise InputError(f"{path}: it has no sheet {wanted!r}. Give --sheet one of {titles}.")
    cells = 0
    for sheet in named or visible:
        sheet.reset_dimensions()
        rows: list[CellRow] = []
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            cells += len(values)
            if len(rows) > MAX_ROWS or cells > _MAX_CELLS:
                raise _too_large(path)
            if trimmed := _trimmed([_as_text(value) for value in values]):
                rows.append(CellRow(line, trimmed))
        yield CellGrid(rows, sheet.title)


def _as_text(value: object) -> str:
    if isinstance(value, float):
        # 1.234 as text might be a thousand and more; 1.2340 cannot.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value)).removesuffix(".0")
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return "{:02d}:{:02d}".format(*divmod(round(value.total_seconds() / 60), 60))
    return "" if value is None else str(value).translate(_INVISIBLE)
