"""Parts the rows of a flights file that only arrive here from those that depart.

The arrivals are handed on *mirrored*: their times stand in the columns of a departure's, and their
origin in that of its destination. So one reader of times, statuses and code shares serves both.
"""

import re
from dataclasses import replace
from datetime import tzinfo

import numpy as np

from gateway.files.flight_choice import UNTIMED_ARRIVALS, hub, is_airport
from gateway.files.flight_columns import headed_departure
from gateway.files.numbers import is_missing
from gateway.files.record_times import read_times
from gateway.files.records import only, say, where, without, words_of
from gateway.files.table import Table, Unsettled
from optimizer.arrays import Bools
from optimizer.durations import DAY_S

_ARRIVES = re.compile(r"a|i|in|arr|(arriv|inbound|ankunft|llegada|aankomst|ankomst|chegada).*")
_DEPARTS = re.compile(r"d|o|out|dep|(depart|outbound|abflug|salida|vertrek|avgang|part[ei]).*")
# A judgement: most flights land within this time, and most aircraft stand for less.
_USUAL_FLIGHT_S = 12 * 3600
_OF_DEPARTURES = ("delay", "elapsed", "take_off")


def parted(table: Table, zone: tzinfo | None, airport: str | None) -> tuple[Table, Table]:
    """The rows that may depart from here, and the mirrored rows that arrive here."""
    table, arrives = _marked(table)
    arrives |= "scheduled_departure" not in table or _is_board(table, airport)
    arrives |= _given(table, "arrival") & ~_given(table, "departure")
    origins, destinations = (_airports(table, end) for end in ("origin", "destination"))
    leaving = {origin for origin, lands in zip(origins, arrives, strict=True) if not lands}
    here = airport or hub(origins, destinations) or (min(leaving) if len(leaving) == 1 else "")
    to_here, from_here, own = (
        where(cells, lambda cell: is_airport(cell, here))
        for cells in (destinations, origins, table.cells("airport"))
    )
    flies_on = lands_elsewhere(table, zone)
    if flies_on:
        arrives |= to_here & ~from_here & _given(table, "arrival")
    # Of a turn, the destination is where the aircraft goes next.
    flown = arrives & where(origins, bool) & where(destinations, bool) & (flies_on is not False)
    if (arrives & (to_here | from_here)).any():
        elsewhere = flown & ~to_here
    else:
        elsewhere = _unplaced(table, flown, destinations)
    # An operator of several airports names the reporting one in each row.
    if own.any() and ("origin" in table or "destination" in table):
        elsewhere |= arrives & ~own
    say(table, elsewhere, "left out as arrivals at other airports")
    return only(table, ~arrives), _timed(mirrored(only(table, arrives & ~elsewhere)))


def lands_elsewhere(table: Table, zone: tzinfo | None) -> bool | None:
    """Whether a row with both times is a flight between two airports, or a turn at this one.

    None if no row tells.
    """
    both = ("scheduled_departure", "scheduled_arrival")
    placed = "origin" in table or "destination" in table
    table = only(table, _given(table, "departure") & _given(table, "arrival"))
    if not (placed and len(table) and all(name in table for name in both)):
        return None
    planned, inbound = read_times(table, both, zone)
    after_s = inbound.wall - planned.wall
    after_s = np.where(inbound.undated, after_s % DAY_S, after_s)[~np.isnan(after_s)]
    flown = (after_s > 0) & (after_s < _USUAL_FLIGHT_S)
    return bool(2 * flown.sum() > len(after_s)) if len(after_s) else None


def mirrored(table: Table) -> Table:
    """A board heads the times of both ways alike, and those stay where they are."""
    columns, shared = dict(table.columns), _shares_times(table)
    swaps = [("origin", "destination")] if "origin" in table else []
    swaps += [("arrival_cancelled", "cancelled")] if "arrival_cancelled" in table else []
    for kind in ("scheduled", "actual"):
        own, other = f"{kind}_arrival", f"{kind}_departure"
        if not shared or any(table.cells(own)):
            swaps += [(own + part, other + part) for part in ("", "_date")]
    for one, other in swaps:
        places = {one: columns.pop(other, None), other: columns.pop(one, None)}
        columns |= {name: place for name, place in places.items() if place is not None}
    if "date" not in columns and "scheduled_departure_date" not in columns:
        lent = columns.get("scheduled_arrival_date")
        columns |= {} if lent is None else {"date": lent}
    return without(replace(table, columns=columns), *(() if shared else _OF_DEPARTURES))


def _timed(arrivals: Table) -> Table:
    timed = _given(arrivals, "departure")
    say(arrivals, ~timed, UNTIMED_ARRIVALS)
    return only(arrivals, timed)


def _unplaced(table: Table, flown: Bools, destinations: list[str]) -> Bools:
    """Arrivals at several airports are left out, unless there is nothing else."""
    if len({end for end, lands in zip(destinations, flown, strict=True) if lands}) < 2:
        return np.zeros(len(table), dtype=bool)
    if flown.all():
        heading = table.heading("destination")
        raise Unsettled(
            f"{table.path}: its flights arrive at several airports. Pass "
            f"{table.options.option('rows', f'{heading}=CODE')}, or set [dispatch] airport in the "
            "site file to one of them.",
            rows=(*table.options.rows, (heading, table.cells("destination")[0])),
        )
    return flown


def _given(table: Table, end: str) -> Bools:
    """The rows with a scheduled time for that end, or an actual one with its date."""
    dated = where(table.cells(f"actual_{end}"), re.compile(r"\d.{9}").match)
    return ~where(table.cells(f"scheduled_{end}"), is_missing) | dated


def _airports(table: Table, end: str) -> list[str]:
    return ["" if is_missing(cell) else cell.upper() for cell in table.cells(end)]


def _shares_times(table: Table) -> bool:
    """Whether the scheduled times are not headed as departures alone."""
    names = filter(table.__contains__, ("scheduled_departure", "actual_departure"))
    return not any(headed_departure(table.heading(name)) for name in names)


def _marked(table: Table) -> tuple[Table, Bools]:
    """The rows that a column marks as arrivals."""
    table = _with_direction(table)
    cells = table.cells("direction")
    arrives = where(cells, lambda cell: _ARRIVES.fullmatch(words_of(cell)))
    departs = where(cells, lambda cell: _DEPARTS.fullmatch(words_of(cell)))
    # "D" and "I" together stand for domestic and international.
    if 2 * (arrives | departs).sum() <= len(table) or {"D", "I"} <= set(cells):
        return without(table, "direction"), np.zeros(len(table), dtype=bool)
    return table, arrives


def _with_direction(table: Table) -> Table:
    """A column that holds nothing but arrivals and departures is known whatever its heading."""
    taken = {place for name, place in table.columns.items() if name != "direction"}
    for place, heading in enumerate(table.headings):
        if place in taken or re.search("term|gate|concourse|pier|hall|stat", heading.lower()):
            continue
        column = replace(table, columns=table.columns | {"direction": place})
        if len(values := set(column.cells("direction"))) == 2:
            arrives, departs = sorted(
                map(words_of, values), key=lambda v: not _ARRIVES.fullmatch(v)
            )
            if _ARRIVES.fullmatch(arrives) and _DEPARTS.fullmatch(departs) and arrives != "i":
                return column
    return table


def _is_board(table: Table, airport: str | None) -> bool:
    """Its times are not headed as departures, and its title or its many origins give it away."""
    if not _shares_times(table) or any(
        name in table for name in ("direction", "destination", "scheduled_arrival")
    ):
        return False
    origins = set(_airports(table, "origin")) - {""}
    if airport and any(is_airport(origin, airport) for origin in origins):
        return False
    title = " ".join(table.titles).lower()
    titled = "arrival" in title and "depart" not in title
    return titled or len(origins) > 1
