"""Flight schedules, with or without what really happened."""

import logging
import math
import re
import unicodedata
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

import numpy as np

from gateway.files.numbers import is_missing
from gateway.files.options import FileOptions
from gateway.files.table import Table, read_table
from optimizer.arrays import Floats
from optimizer.durations import DAY_S

log = logging.getLogger(__name__)

# A judgement: an actual departure further than this from its schedule is a wrong date.
_MOST_DELAY_S = 3 * DAY_S
# A judgement: flights leave hours late, but seldom hours early. A time of day that is earlier than
# this belongs to the next day.
_MOST_EARLY_S = 3 * 3600
COLUMNS = {
    "scheduled_departure": (
        *("sobt", "std", "sched dep", "scheduled dep", "sched departure", "crs dep"),
        *("departure scheduled", "planned departure", "scheduled", "departure"),
    ),
    "actual_departure": ("aobt", "atd", "actual dep", "departure actual", "actual", "dep time"),
    "scheduled_arrival": ("sibt", "sta", "sched arr", "scheduled arr", "arrival scheduled"),
    "carrier": ("airline", "carrier code", "airline code", "op unique carrier", "op carrier"),
    "flight": ("flight num", "flt", "op carrier fl num"),
    "aircraft": ("aircraft type", "ac type", "equipment"),
    "stand": ("parking position", "parking stand", "gate"),
    "date": ("flight date", "fl date", "day"),
}


@dataclass(frozen=True, slots=True)
class FlightRow:
    """One flight of a flights file. Times are Unix seconds."""

    carrier: str
    flight: str
    scheduled_departure: float
    actual_departure: float | None = None
    cancelled: bool = False
    """The file has actual departures, and none for this flight."""
    aircraft: str | None = None
    scheduled_arrival: float | None = None
    stand: str | None = None


def read_flights(path: Path, zone: tzinfo, options: FileOptions | None = None) -> list[FlightRow]:
    """In order of scheduled departure."""
    options = (options or FileOptions()).of("flights")
    table = read_table(path, COLUMNS, ("scheduled_departure",), options)
    scheduled, actual, arrival = _times(table, zone)
    if np.isnan(scheduled).any():
        row = int(np.isnan(scheduled).argmax())
        raise table.error(row, "it has no scheduled departure. Add it, or remove the row.")
    if (far := np.abs(actual - scheduled) > _MOST_DELAY_S).any():
        raise table.error(
            int(far.argmax()), "it left over 3 days from its schedule. Correct one of the dates."
        )
    reported = "actual_departure" in table
    if reported and np.isnan(actual).all():
        log.warning(
            "%s: no flight has an actual departure, so all count as cancelled. Remove that "
            "column if this is only a schedule.",
            path,
        )
    carriers, numbers, aircraft, stands = map(
        table.text, ("carrier", "flight", "aircraft", "stand")
    )
    flights = {
        FlightRow(
            *_named(carriers[row], _number(numbers[row]) or f"#{table.rows[row].line}"),
            float(scheduled[row]),
            _known(actual[row]),
            reported and math.isnan(actual[row]),
            aircraft[row] or None,
            _known(arrival[row]),
            None if is_missing(stands[row]) else stands[row].removesuffix(".0"),
        ): None
        for row in np.argsort(scheduled, kind="stable").tolist()
    }
    if len(flights) < len(table):
        log.warning("%s: %d rows that repeat another count once.", path, len(table) - len(flights))
    return list(flights)


def _times(table: Table, zone: tzinfo) -> list[Floats]:
    scheduled, actual, arrival = table.moments(
        "scheduled_departure", "actual_departure", "scheduled_arrival"
    )
    if not np.nan_to_num(scheduled.wall % DAY_S).any() and len(table) > 1:
        raise table.error(0, "the scheduled departures have no time of day. Add the times.")
    # With one date for the whole row, a time near midnight may belong to the day beside it.
    if table.date_column("actual_departure") == "date":
        early = actual.wall < scheduled.wall - _MOST_EARLY_S
        late = actual.wall > scheduled.wall + (DAY_S - _MOST_EARLY_S)
        actual = actual._replace(wall=actual.wall + DAY_S * early - DAY_S * late * _undated(table))
    if table.date_column("scheduled_arrival") == "date":
        arrival = arrival._replace(wall=arrival.wall - DAY_S * (arrival.wall > scheduled.wall))
    return [times.readings(table.options.zone or zone)[0] for times in (scheduled, actual, arrival)]


def _undated(table: Table) -> bool:
    return all(len(cell) <= len("12:00:00 PM") for cell in table.cells("actual_departure"))


def _number(cell: str) -> str:
    if re.fullmatch(r"\d[.,]\d+e\+0?\d", cell.lower()):  # a spreadsheet's scientific format
        return f"{float(cell.replace(',', '.')):.0f}"
    return "" if is_missing(cell) else cell


def _named(carrier: str, number: str) -> tuple[str, str]:
    """As feeds write them, whatever a spreadsheet did to their case and digits."""
    carrier, number = (
        re.sub(r"\.0$|[\s.,']", "", unicodedata.normalize("NFKC", text)).upper()
        for text in (carrier, number)
    )
    joined = re.fullmatch(r"([A-Z]{3}|[A-Z][A-Z\d]|\d[A-Z])(\d{1,4}[A-Z]?)", number)
    if joined and carrier in ("", joined[1]):
        return joined[1], joined[2]
    return carrier, number


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)
