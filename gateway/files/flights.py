"""Flight schedules, with or without what really happened.

The steps: find the table, part this airport's arrivals from its departures, read their times, and
settle which were cancelled. A row is an arrival, a departure, or an aircraft's turn with both.
"""

import logging
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Container, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from pathlib import Path

from gateway.common.errors import InputError
from gateway.files.flight_arrivals import lands_elsewhere, parted
from gateway.files.flight_choice import code_in, from_airport, operated
from gateway.files.flight_columns import flight_table
from gateway.files.flight_status import (
    is_yes,
    with_status,
)
from gateway.files.flight_times import Flown, arrival_times, doubt_clock, turn_times
from gateway.files.numbers import is_missing
from gateway.files.options import FileOptions
from gateway.files.reading import Reading
from gateway.files.record_times import Times, read_times
from gateway.files.records import asking_at_once, names_in, parts_of, where, without
from gateway.files.table import Table, Unsettled
from optimizer.dispatch.aircraft import Body, aircraft_body

log = logging.getLogger(__name__)

# A judgement: more types than this would make the warning unreadable.
_MOST_NAMED = 20
_ARRIVAL_COLUMNS = [f"{k}_arrival{part}" for k in ("scheduled", "actual") for part in ("", "_date")]


@dataclass(frozen=True, slots=True)
class FlightRow:
    """One row of a flights file: a departure, an arrival, or both. Times are Unix seconds."""

    carrier: str
    flight: str
    scheduled_departure: float | None
    actual_departure: float | None = None
    cancelled: bool = False
    """Of the departure: the file says so, or it has actual departures and none for this one."""
    aircraft: str | None = None
    scheduled_arrival: float | None = None
    stand: str | None = None
    actual_arrival: float | None = None
    arrival_cancelled: bool = False
    registration: str | None = field(default=None, compare=False)

    @property
    def scheduled(self) -> float:
        """The time of the leg that the row is named for."""
        return self.scheduled_departure or self.scheduled_arrival or 0.0


def read_flights(
    path: Path,
    zone: tzinfo | None,
    options: FileOptions | None = None,
    airport: str | None = None,
    other_code: str | None = None,
) -> list[FlightRow]:
    """The flights at `airport`, or at the file's only one, in order of schedule."""
    own = (options or FileOptions()).of("flights")
    return asking_at_once(lambda tried: _flights(path, zone, tried, airport, other_code), own)


def name_unknown_aircraft(path: Path, rows: Iterable[FlightRow], known: Container[str]) -> None:
    """`known` holds the types that the site file gives a size, in capitals."""
    unknown = Counter(
        name
        for row in rows
        if (name := row.aircraft) and name.upper() not in known
        if aircraft_body(name) is Body.UNKNOWN
    )
    if unknown:
        log.warning(
            "%s: these aircraft types are unknown, and count as narrow: %s%s. Give each its size "
            'in the site file, as aircraft_types = { "%s" = "wide" } under [dispatch].',
            path,
            ", ".join(f"{name!r:.40} ({n:,})" for name, n in unknown.most_common(_MOST_NAMED)),
            " and more" * (len(unknown) > _MOST_NAMED),
            unknown.most_common(1)[0][0][:40],
        )


def _flights(
    path: Path, zone: tzinfo | None, options: FileOptions, *codes: str | None
) -> list[FlightRow]:
    whole = with_status(flight_table(path, options))
    airport = code_in(whole, codes)
    leaving, arriving = parted(whole, zone, airport)
    leaving = _from_here(leaving, zone, airport) if len(leaving) else leaving
    leaving, arriving = (operated(t, [c for c, _ in _names(t)]) for t in (leaving, arriving))
    if not (len(leaving) or len(arriving)):
        raise InputError(
            f"{path}: it holds only arrivals, and not the time at which they come in here. Export "
            "that too, as scheduled_arrival."
        )
    parts = [read(t, zone) for read, t in ((_departures, leaving), (_arrivals, arriving)) if len(t)]
    rows = [row for some, _ in parts for row in some]
    flights = dict.fromkeys(sorted(rows, key=lambda row: row.scheduled))
    if len(flights) < len(rows):
        log.warning("%s: %d rows that repeat another count once.", path, len(rows) - len(flights))
    options.tell(_reading(whole if len(arriving) else leaving, leaving, parts[0][1]))
    return list(flights)


def _from_here(table: Table, zone: tzinfo | None, airport: str | None) -> Table:
    """Neither a flight's arrival nor a turn's origin is here, so each loses that column."""
    elsewhere = lands_elsewhere(table, zone)
    if elsewhere:
        log.warning(
            "%s: %r is the arrival at the other airport, so it is left out.",
            *(table.path, table.heading("scheduled_arrival")),
        )
    if elsewhere or "scheduled_arrival" not in table:
        table = without(table, *_ARRIVAL_COLUMNS)
    elif elsewhere is False:
        table = without(table, "origin")
    try:
        return from_airport(table, airport)
    except Unsettled:
        with suppress(InputError):  # so that one answer can settle the clock too
            doubt_clock(table, read_times(table, ("scheduled_departure",), zone)[0])
        raise


def _departures(table: Table, zone: tzinfo | None) -> tuple[list[FlightRow], Times]:
    inbound, out = turn_times(table, zone)
    rows = [
        replace(
            row,
            scheduled_departure=float(out.scheduled[n]),
            actual_departure=_known(out.actual[n]),
            cancelled=bool(out.cancelled[n]),
        )
        for n, row in enumerate(_rows(table, inbound))
    ]
    return rows, out.planned


def _arrivals(table: Table, zone: tzinfo | None) -> tuple[list[FlightRow], Times]:
    inbound = arrival_times(table, zone)
    return _rows(table, inbound), inbound.planned


def _rows(table: Table, inbound: Flown) -> list[FlightRow]:
    """With all but the departure."""
    texts = zip(*(names_in(table, name) for name in ("aircraft", "stand", "tail")), strict=True)
    return [
        FlightRow(
            *name,
            None,
            aircraft=None if is_missing(aircraft) else aircraft,
            scheduled_arrival=_known(inbound.scheduled[n]),
            stand=None if is_missing(stand) else stand.removesuffix(".0"),
            actual_arrival=_known(inbound.actual[n]),
            arrival_cancelled=bool(inbound.cancelled[n]),
            registration=None if is_missing(tail) else tail,
        )
        for n, (name, (aircraft, stand, tail)) in enumerate(zip(_names(table), texts, strict=True))
    ]


def _reading(table: Table, leaving: Table, planned: Times) -> Reading:
    diverted = int(where(leaving.cells("diverted"), is_yes).sum())
    return Reading(
        table.path,
        "flights",
        "a row for each flight",
        parts_of(table),
        zone=planned.zone,
        zone_source=planned.source,
        notes=(f"Diverted flights did depart, and count ({diverted:,}).",) if diverted else (),
    )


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
