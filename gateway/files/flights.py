"""Flight schedules, with or without what really happened.

The steps: find the table, keep this airport's departures, read their times, and settle which were
cancelled.
"""

import logging
import math
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np

from gateway.common.errors import InputError
from gateway.files.flight_choice import departing, from_airport, operated
from gateway.files.flight_columns import flight_table
from gateway.files.flight_status import is_yes, says_cancelled, stated_fates, with_status
from gateway.files.grid import CellRow
from gateway.files.numbers import is_missing
from gateway.files.options import FileOptions
from gateway.files.reading import Reading
from gateway.files.record_times import Times, read_times
from gateway.files.records import asking_at_once, names_in, parts_of, say, where, without, words_of
from gateway.files.table import Table, Unsettled
from optimizer.arrays import Bools, Floats
from optimizer.durations import DAY_S

log = logging.getLogger(__name__)

# A judgement: an actual departure further than this from its schedule is a wrong date.
_MOST_DELAY_S = 3 * DAY_S
# A judgement: flights leave hours late, but seldom hours early. A time of day that is earlier than
# this belongs to the next day.
_MOST_EARLY_S = 3 * 3600
# A judgement: most flights land within this time, and most aircraft stand for less.
_USUAL_FLIGHT_S = 12 * 3600
# A judgement: few airports send off a fiftieth of their flights from 00:30 to 04:30, and it takes
# some dozens of flights to tell.
_NIGHT_S, _NIGHT_SHARE, _ENOUGH_FLIGHTS = (1800, 16_200), 0.02, 50
_TIMES = ("scheduled_departure", "actual_departure", "scheduled_arrival")


@dataclass(frozen=True, slots=True)
class FlightRow:
    """One flight of a flights file. Times are Unix seconds."""

    carrier: str
    flight: str
    scheduled_departure: float
    actual_departure: float | None = None
    cancelled: bool = False
    """The file says so, or it has actual departures and none for this flight."""
    aircraft: str | None = None
    scheduled_arrival: float | None = None
    stand: str | None = None


def read_flights(
    path: Path, zone: tzinfo | None, options: FileOptions | None = None, airport: str | None = None
) -> list[FlightRow]:
    """The departures from `airport`, or from the file's only one, in order of schedule."""
    own = (options or FileOptions()).of("flights")
    return asking_at_once(lambda tried: _flights(path, zone, tried, airport), own)


def _flights(
    path: Path, zone: tzinfo | None, options: FileOptions, airport: str | None
) -> list[FlightRow]:
    table = _as_legs(with_status(departing(flight_table(path, options))), zone)
    try:
        table = from_airport(table, airport)
    except Unsettled:
        with suppress(InputError):  # so that one answer can settle the clock too
            _doubt_clock(table, read_times(table, _TIMES[:1], zone)[0])
        raise
    table = operated(table, [carrier for carrier, _ in _names(table)])
    table, struck = _without_words_for_times(table)
    planned, flown, inbound = read_times(table, _TIMES, zone)
    planned = _with_unscheduled(table, planned, flown)
    scheduled = _scheduled(table, planned)
    _doubt_clock(table, planned)
    cancelled, goes = stated_fates(table)
    say(table, cancelled, "flights are marked as cancelled")
    cancelled |= struck | _zeroed(table, planned, flown, cancelled | goes)
    actual = np.where(cancelled, np.nan, _actual(table, planned, flown))
    if (far := np.abs(actual - scheduled) > _MOST_DELAY_S).any():
        raise table.error(
            int(far.argmax()), "it left over 3 days from its schedule. Correct one of the dates."
        )
    if "actual_departure" in table:
        if np.isnan(actual).all() and not (cancelled | goes).any():
            log.warning(
                "%s: no flight has an actual departure, so all count as cancelled. Remove that "
                "column if this is only a schedule.",
                path,
            )
        cancelled |= np.isnan(actual) & ~goes
    arrival = _inbound(planned, inbound)
    names, aircraft, stands = _names(table), names_in(table, "aircraft"), names_in(table, "stand")
    flights = {
        FlightRow(
            names[row][0],
            names[row][1],
            float(scheduled[row]),
            _known(actual[row]),
            bool(cancelled[row]),
            aircraft[row] or None,
            _known(arrival[row]),
            None if is_missing(stands[row]) else stands[row].removesuffix(".0"),
        ): None
        for row in np.argsort(scheduled, kind="stable").tolist()
    }
    if len(flights) < len(table):
        log.warning("%s: %d rows that repeat another count once.", path, len(table) - len(flights))
    options.tell(_reading(table, planned))
    return list(flights)


def _reading(table: Table, planned: Times) -> Reading:
    diverted = int(where(table.cells("diverted"), is_yes).sum())
    return Reading(
        table.path,
        "flights",
        "a row for each flight",
        parts_of(table),
        zone=planned.zone,
        zone_source=planned.source,
        notes=(f"Diverted flights did depart, and count ({diverted:,}).",) if diverted else (),
    )


def _as_legs(table: Table, zone: tzinfo | None) -> Table:
    """A row with an arrival is a flight to another airport, or an aircraft's turn at this one.

    A flight's arrival is not here, and a turn's origin is not here, so each loses that column.
    """
    if "scheduled_arrival" not in table or not ("origin" in table or "destination" in table):
        return table
    planned, inbound = read_times(table, ("scheduled_departure", "scheduled_arrival"), zone)
    after_s = inbound.wall - planned.wall
    after_s = np.where(inbound.undated, after_s % DAY_S, after_s)[~np.isnan(after_s)]
    if 2 * ((after_s > 0) & (after_s < _USUAL_FLIGHT_S)).sum() <= len(after_s):
        return without(table, "origin") if len(after_s) else table
    log.warning(
        "%s: %r is the arrival at the other airport, so it is left out.",
        *(table.path, table.heading("scheduled_arrival")),
    )
    return without(table, "scheduled_arrival", "scheduled_arrival_date")


def _without_words_for_times(table: Table) -> tuple[Table, Bools]:
    """Boards write "cancelled" in place of the actual time."""
    struck = where(table.cells("actual_departure"), lambda c: c[:1] > "9" and says_cancelled(c))
    rows = list(table.rows)
    for row in np.flatnonzero(struck).tolist():
        cells = list(rows[row].cells)
        cells[table.columns["actual_departure"]] = ""
        rows[row] = CellRow(rows[row].line, cells)
    return replace(table, rows=rows), struck


def _with_unscheduled(table: Table, planned: Times, flown: Times) -> Times:
    """A charter or a ferry flight may have no schedule, and still needs its tugs."""
    extra = np.isnan(planned.wall) & ~np.isnan(flown.wall) & ~flown.undated
    if extra.all() or planned.zone != flown.zone:
        return planned
    say(table, extra, "it has no scheduled departure, so its actual one stands for it")
    return replace(
        planned,
        wall=np.where(extra, flown.wall, planned.wall),
        offsets_s=np.where(extra, flown.offsets_s, planned.offsets_s),
    )


def _scheduled(table: Table, planned: Times) -> Floats:
    if np.isnan(planned.wall).any():
        row = int(np.isnan(planned.wall).argmax())
        raise table.error(row, "it has no scheduled departure. Add it, or remove the row.")
    if not (planned.wall % DAY_S).any() and len(table) > 1:
        raise table.error(0, "the scheduled departures have no time of day. Add the times.")
    return planned.instants()[0]


def _doubt_clock(table: Table, planned: Times) -> None:
    """Airlines plan in UTC and often do not say so, which puts flights in the dead of night."""
    if planned.source != "site" or len(table) < _ENOUGH_FLIGHTS:
        return
    if_utc = 2 * planned.wall - planned.instants()[0]
    written, moved = (
        (wall % DAY_S > _NIGHT_S[0]) & (wall % DAY_S < _NIGHT_S[1])
        for wall in (planned.wall, if_utc)
    )
    if written.mean() > _NIGHT_SHARE and 4 * moved.sum() < written.sum():
        option = table.options.option("file-timezone", "UTC")
        say(
            table,
            written,
            "on the site's clock, flights leave between 00:30 and 04:30",
            advice=f" Few would if the times were UTC. If they are, pass {option}.",
        )


def _amounts(table: Table, name: str) -> Floats:
    """A column that only bears another out is done without, if it holds no numbers."""
    try:
        return table.numbers(name)
    except InputError:
        return np.full(len(table), np.nan)


def _zeroed(table: Table, planned: Times, flown: Times, settled: Bools) -> Bools:
    """The US "detailed statistics" give a cancelled flight 00:00, and a true midnight 24:00."""
    zero = flown.undated & (flown.wall == planned.wall // DAY_S * DAY_S) & ~settled
    delays_s = 60 * _amounts(table, "delay")
    unflown = np.where(
        np.isnan(delays_s),
        "date" in table and "mm dd yyyy" in words_of(table.heading("date")),
        (delays_s == 0) & (planned.wall % DAY_S > 0),
    )
    unflown |= (_amounts(table, "elapsed") == 0) & ~(np.abs(delays_s) > 0)
    say(table, zero & unflown, "it left at 00:00, which stands for a cancelled flight")
    far = np.abs(planned.wall % DAY_S - DAY_S / 2) < DAY_S / 2 - _MOST_EARLY_S
    say(
        table,
        zero & ~unflown & far & np.isnan(delays_s),
        "it is taken to have left at 00:00, hours from its schedule",
        advice=" If it was cancelled, empty that cell.",
    )
    grounded = where(table.cells("take_off"), lambda cell: re.fullmatch(r"0?0:00(:00)?", cell))
    grounded &= (_amounts(table, "elapsed") == 0) & ~settled & ~(zero & unflown)
    say(table, grounded, "it left the stand and never took off, so it counts as cancelled")
    return np.asarray(zero & unflown | grounded)


def _actual(table: Table, planned: Times, flown: Times) -> Floats:
    """With one date for the whole row, the delay or the nearness to midnight settles the day."""
    delays_s = 60 * _amounts(table, "delay")
    if "actual_departure" not in table:
        in_minutes = "delay" in table and re.search(
            "min|dep ?delay", words_of(table.heading("delay"))
        )
        return planned.instants()[0] + (delays_s if in_minutes else np.nan)
    late_s = flown.instants()[0] - planned.instants()[0]
    days = -((late_s + _MOST_EARLY_S) // DAY_S)
    by_delay = np.round((delays_s - late_s) / DAY_S)
    # The two may differ by the hour of a clock change.
    days = np.where(np.abs(late_s + DAY_S * by_delay - delays_s) <= 3600, by_delay, days)
    return flown.moved(DAY_S * np.where(flown.undated, days, 0)).instants()[0]


def _inbound(planned: Times, inbound: Times) -> Floats:
    """When the aircraft comes in, before it departs."""
    day_before = inbound.undated & (inbound.wall > planned.wall)
    return inbound.moved(np.where(day_before, -DAY_S, 0.0)).instants()[0]


def _names(table: Table) -> list[tuple[str, str]]:
    cells = zip(table.text("carrier"), table.text("flight"), table.rows, strict=True)
    return [_named(carrier, _number(number) or f"#{row.line}") for carrier, number, row in cells]


def _number(cell: str) -> str:
    if re.fullmatch(r"\d[.,]\d+e\+0?\d", cell.lower()):  # a spreadsheet's scientific format
        return f"{float(cell.replace(',', '.')):.0f}"
    return "" if is_missing(cell) and not re.fullmatch(r"#\d+", cell) else cell


def _named(carrier: str, number: str) -> tuple[str, str]:
    """As feeds write them, whatever a spreadsheet did to their case and digits."""
    carrier, number = (
        re.sub(r"\.0$|[\s.,']", "", unicodedata.normalize("NFKC", text)).upper()
        for text in (carrier, number)
    )
    joined = re.fullmatch(r"([A-Z]{3}|[A-Z][A-Z\d]|\d[A-Z])(\d{1,4}[A-Z]?)", number)
    if joined and carrier in ("", joined[1]):
        return joined[1], joined[2]
    return carrier, re.sub(r"^0+(?=\d+$)", "", number)


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)
