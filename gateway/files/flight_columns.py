"""Finds the table of a flights file, and gives it one column of dates."""

import re
from dataclasses import replace
from pathlib import Path

from gateway.files.grid import CellRow
from gateway.files.options import FileOptions
from gateway.files.records import by_word, record_columns, record_table, without, words_of
from gateway.files.table import Columns, Table, listed

COLUMNS = {
    "date": (
        *("flight date", "fl date", "date of flight", "operation date", "datum", "fecha", "data"),
        *("dato", "date du vol"),
    ),
    "scheduled_departure": (
        *("sobt", "std", "sched dep", "scheduled dep", "sched departure", "crs dep"),
        *("departure scheduled", "dep scheduled", "planned departure", "scheduled off block"),
        *(
            "filed off block",
            "partida prevista",
            "scheduled out",
            "scheduled",
            "schedule",
            "sched",
            "sch",
            "departure",
        ),
    ),
    "actual_departure": (
        *("aobt", "atd", "actual dep", "departure actual", "dep actual", "actual off block"),
        *(
            "actual out",
            "actual",
            "dep time",
            "departure time",
            "istzeit",
            "hora real",
            "partida real",
        ),
    ),
    "scheduled_arrival": (
        *("sibt", "sta", "sched arr", "scheduled arr", "sched arrival", "arrival scheduled"),
        *("arr scheduled", "planned arrival", "scheduled in block", "scheduled on block"),
    ),
    "actual_arrival": (
        *("aibt", "ata", "actual arr", "arrival actual", "arr actual", "actual in block"),
        *("actual on block", "arr time", "arrival time"),
    ),
    "arrival_cancelled": (),
    "carrier": (
        *("airline code", "carrier code", "airline", "op unique carrier", "op carrier"),
        *("reporting airline", "unique carrier", "mkt unique carrier", "mkt carrier"),
        *(
            "marketing airline network",
            "operating airline",
            "airline iata",
            "al code",
            "icao empresa aerea",
        ),
    ),
    "flight": (
        *("flight num", "flt", "op carrier fl num", "flight number reporting airline", "fl num"),
        *("mkt carrier fl num", "flight number marketing airline", "fl number", "flight nr"),
        *("flight iata", "flight code", "flug", "flugnummer", "vol", "vuelo", "volo", "vlucht"),
        *("voo", "numero voo", "callsign"),
    ),
    "aircraft": ("aircraft type", "ac type", "equipment"),
    "stand": ("parking position", "parking stand", "gate"),
    "origin": (
        *("origin code", "origin iata", "origin airport", "adep", "departure airport"),
        *("dep airport", "dep iata", "departure iata", "from", "origen", "origine", "von"),
        "icao aerodromo origem",
    ),
    "destination": (
        *("dest", "destination airport", "ades", "arrival airport", "arr airport", "arr iata"),
        *("arrival iata", "to", "destino", "ziel", "nach"),
    ),
    "destination_number": ("dest airport id",),
    "airport": ("airport code", "reporting airport"),
    "direction": (
        *("a d", "d a", "arr dep", "dep arr", "arrival departure", "flight direction", "movement"),
        *("movement type", "adi", "leg", "richtung", "sens", "flight type", "type"),
    ),
    "cancelled": ("canceled", "is cancelled", "is canceled", "cancellation", "cancelled flag"),
    "status": (
        *("flight status", "status code", "remark", "remarks", "state", "statut", "estado"),
        *("stato", "bemerkung", "situacao voo"),
    ),
    "delay": ("dep delay", "departure delay", "delay min", "delay minutes"),
    "elapsed": ("actual elapsed time",),
    "take_off": ("wheels off",),
    "diverted": (),
    "code_share": ("codeshare status", "is codeshare", "is codeshared"),
    "main_flight": ("master flight", "operating flight"),
    "tail": ("tail num", "registration", "reg", "aircraft registration"),
    "zone": ("time zone", "tz"),
    "year": (),
    "month": (),
    "day": ("day of month",),
}
# A departure board heads its times so. They count only beside a column of flights.
_BOARD = {
    "scheduled_departure": (
        *("time", "date time", "planned", "planzeit", "zeit", "abflug", "heure", "hora", "ora"),
        *("hora programada", "tijd", "tid"),
    )
}
# Where no heading is known as a whole, the words in it may do.
_PLACE = r"(?=.*(airport|aerop|aerod|iata|icao|station|\bapt\b))"
_NO_PLACE = r"time|date|delay|terminal|gate|group|country|state|zone|\b(lat|lon|seq|market|wac)"
_NO_TIME = r"delay|day|hour|block$|blk|terminal|gate|airport|station|runway|estim"
_WORDS = {
    "origin": (rf"\borig|\b(abflug|start)(ort|flughafen)|^{_PLACE}.*\b(dep|from)", _NO_PLACE),
    "destination": (rf"\bdest|\bziel|^{_PLACE}.*\b(arr|to\b)", _NO_PLACE),
    "scheduled_departure": (r"^(?=.*\b(sched|plan|progr|prev)).*\b(dep|salida|partenza)", _NO_TIME),
    "actual_departure": (r"^(?=.*\b(actual|real)).*\b(dep|salida|partenza)", _NO_TIME),
}


def flight_columns(cells: list[str], options: FileOptions) -> Columns:
    found = record_columns(cells, COLUMNS, options)
    if "flight" not in found and "carrier" in found and "stand" in found:
        found |= record_columns(cells, {"flight": ("id",)}, options)
    for name, words in _WORDS.items():
        places = [] if name in found else by_word(cells, found, *words)
        # An airport may be given by several codes, and any of them tells the rows apart.
        if len(places) == 1 or (places and name in ("origin", "destination")):
            found[name] = min(places, key=lambda place: "iata" not in cells[place].lower())
    if "scheduled_departure" not in found and "flight" in found:
        board = record_columns(cells, _BOARD, options)
        found = {name: place for name, place in found.items() if place not in board.values()}
        found |= board
    timed = ("scheduled_departure", "actual_departure", "scheduled_arrival", "actual_arrival")
    return {
        name: place
        for name, place in found.items()
        if name in COLUMNS or name.removesuffix("_date") in timed
    }


def headed_departure(heading: str) -> bool:
    """Unlike "Scheduled" or "STA/STD", which may stand over the times of both ways."""
    words = words_of(heading)
    both = re.search(r"\barr|\b(sta|ata|[sa]ibt)\b|ankunft", words)
    return bool(re.search(r"dep|[sa]td|[sa]obt|off|out|abflug|part", words)) and not both


def flight_table(path: Path, options: FileOptions) -> Table:
    def lack(found: Columns, cells: list[str]) -> str | None:
        if "scheduled_departure" in found:
            return None
        left = "actual_departure" in found and headed_departure(cells[found["actual_departure"]])
        if "scheduled_arrival" in found and not left:
            return None
        if "actual_departure" in found:
            actual = cells[found["actual_departure"]]
            return (
                f"it has actual departures, {actual!r}, and no column is known to hold scheduled "
                "ones. Export those too, or pass --column scheduled_departure=HEADING."
            )
        return (
            f"no column is headed scheduled_departure or scheduled_arrival; it has "
            f"{listed(cells)}. Rename the heading, or pass --column scheduled_departure=HEADING."
        )

    return _dated(record_table(path, options, lambda cells: flight_columns(cells, options), lack))


def _dated(table: Table) -> Table:
    """A date may stand as year, month and day, or under the heading "Day"."""
    parts = ("year", "month", "day")
    if "date" in table or "day" not in table:
        return without(table, *parts)
    if any(len(cell) > len("31.0") for cell in table.cells("day")):
        columns = table.columns | {"date": table.columns["day"]}
        return without(replace(table, columns=columns), *parts)
    if not all(name in table for name in parts):
        return without(table, *parts)
    width = len(table.headings)
    numbers = ([re.sub(r"[.,]0+$", "", cell) for cell in table.cells(name)] for name in parts)
    rows = [
        CellRow(row.line, [*row.cells, *[""] * (width - len(row.cells)), "-".join(date)])
        for row, *date in zip(table.rows, *numbers, strict=True)
    ]
    headings = [*table.headings, ", ".join(map(table.heading, parts))]
    joined = replace(table, headings=headings, columns=table.columns | {"date": width}, rows=rows)
    return without(joined, *parts)
