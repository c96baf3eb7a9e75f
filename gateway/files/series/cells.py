"""What a cell looks like, before its column is read in earnest."""

import re
from collections.abc import Iterable

from gateway.files.numbers import is_missing, parse_number
from gateway.files.stamps import parse_stamp

_UNIT_AFTER = re.compile(r"(?<=\d)\s*[km]?wh?$", re.IGNORECASE)
# A judgement: enough different cells to tell a column's kind, however long the file is.
_SAMPLE = 24


def is_number(cell: str) -> bool:
    try:
        return abs(parse_number(_UNIT_AFTER.sub("", cell), ".")) >= 0
    except ValueError:
        return False


def is_time(cell: str) -> bool:
    """It may be a number too, as a spreadsheet's day count is."""
    try:
        parse_stamp(cell)
    except ValueError:
        return False
    return True


def is_written_time(cell: str) -> bool:
    """A date or a time that is not likely to be a number."""
    return is_time(cell) and (not is_number(cell) or (cell.isdecimal() and len(cell) >= 8))


def is_date(cell: str) -> bool:
    """A date with no time of day."""
    return is_written_time(cell) and bool((stamp := parse_stamp(cell)).days and not stamp.second)


def different(cells: Iterable[str]) -> list[str]:
    """The cells that are not missing, each once, in the file's order."""
    return [cell for cell in dict.fromkeys(cells) if len(cell) > 9 or not is_missing(cell)]


def sample(cells: list[str]) -> list[str]:
    return cells if len(cells) <= _SAMPLE else cells[:4] + cells[4 :: len(cells) // _SAMPLE]
