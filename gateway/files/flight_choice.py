"""Which rows of a flights file are departures from this airport, each counted once."""

import logging
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from gateway.files.flight_status import is_yes
from gateway.files.numbers import is_missing
from gateway.files.records import only, say, where, without
from gateway.files.row_choice import is_chosen
from gateway.files.table import Table, Unsettled
from protocols.flights.codes import same_airport

log = logging.getLogger(__name__)

# A judgement: enough airports to find one's own among, in a message that stays readable.
_MOST_LISTED = 12
# A judgement: fewer flights may all touch one airport by chance.
_FEWEST_FOR_HUB = 20
UNTIMED_ARRIVALS = "left out as arrivals whose time here is not given"


def code_in(table: Table, codes: Sequence[str | None]) -> str | None:
    """Of the airport's codes, the one that the file uses, or else the first."""
    cells = {cell for name in ("origin", "destination", "airport") for cell in table.cells(name)}
    used = (code for code in codes if code and any(is_airport(cell, code) for cell in cells))
    return next(used, codes[0])


def from_airport(table: Table, airport: str | None) -> Table:
    """The rows of one origin: the file's only one, the one of --rows, or the site's `airport`."""
    if "destination" not in table:  # a board's "Airport" is then the other end of each flight
        table = without(table, "airport")
    name = "origin" if any(table.cells("origin")) else "airport"
    origins = _origins(table, name)
    counts = Counter(origin for origin in origins if not is_missing(origin))
    if not counts:
        counts.update(re.findall(r"Origin Airport:.*\((\w{3})\)", "\n".join(table.titles))[:1])
    elif is_chosen(table.heading(name), table.options):
        return table
    if airport and any(is_airport(origin, airport) for origin in counts):
        here = where(origins, lambda origin: is_missing(origin) or is_airport(origin, airport))
        say(table, ~here, f"left out as flights that do not depart from {airport}")
        return only(table, here)
    if airport and all(is_airport(cell, airport) for cell in set(table.cells("destination"))):
        say(table, np.ones(len(table), dtype=bool), UNTIMED_ARRIVALS)
        return only(table, np.zeros(len(table), dtype=bool))
    if not airport and (own := hub(origins, table.cells("destination"))):
        here = where(origins, own.__eq__)
        option = table.options.option("rows", f"{table.heading(name)}=AIRPORT")
        what = f"{UNTIMED_ARRIVALS}, since every flight is from or to {own}"
        say(table, ~here, what, advice=f" For another airport, pass {option}.")
        return only(table, here)
    if len(counts) > 1 and name in table:
        raise _several(table, name, origins, airport)
    if airport and counts:
        log.warning(
            "%s: its flights depart from %r, and [dispatch] airport is %s. Check that it is this "
            "airport's file.",
            *(table.path, min(counts), airport),
        )
    return table


def hub(origins: list[str], destinations: list[str]) -> str | None:
    """The one airport at an end of every flight, if some of them arrive there and some depart."""
    ways = set(zip(origins, map(str.upper, destinations), strict=True))
    hubs = set(origins).intersection(*ways) - {""}
    both_ways = len(set(origins)) > 1 and len(origins) >= _FEWEST_FOR_HUB
    return hubs.pop() if both_ways and len(hubs) == 1 else None


def _origins(table: Table, name: str) -> list[str]:
    """A US on-time download may number its origins, and give codes only for its destinations."""
    codes = dict(zip(table.cells("destination_number"), table.cells("destination"), strict=True))
    return [(codes.get(cell) or cell).upper() if cell else "" for cell in table.cells(name)]


def is_airport(cell: str, airport: str) -> bool:
    """The cell may also be a name, with the code in brackets."""
    return any(same_airport(code, airport) for code in (cell, *re.findall(r"\((\w+)\)", cell)))


def _several(table: Table, name: str, origins: list[str], airport: str | None) -> Unsettled:
    counts = Counter(zip(table.cells(name), origins, strict=True))
    named = [
        f"{cell!r:.40} ({'' if cell.upper() == code else code + ', '}{count:,})"
        for (cell, code), count in sorted(counts.items(), key=lambda pair: (-pair[1], pair[0]))
    ]
    more = f" and {len(named) - _MOST_LISTED} more" if named[_MOST_LISTED:] else ""
    lead = f"no flight departs from {airport}. " if airport else ""
    choice = f"{table.heading(name)}={'NUMBER' if table.cells(name)[0].isdecimal() else 'CODE'}"
    return Unsettled(
        f"{table.path}: {lead}{table.heading(name)!r} holds several airports, with these counts of "
        f"flights: {', '.join(named[:_MOST_LISTED])}{more}. Pass "
        f"{table.options.option('rows', choice)}, or set [dispatch] airport "
        "in the site file.",
        rows=(*table.options.rows, (table.heading(name), counts.most_common(1)[0][0][0])),
    )


def operated(table: Table, carriers: list[str]) -> Table:
    """Without code shares: rows so marked, and other carriers' rows for the same aircraft."""
    shared = where(table.cells("code_share"), lambda c: is_yes(c) or c.lower() == "iscodeshared")
    flights, mains = np.array(table.cells("flight")), np.array(table.cells("main_flight"))
    shared |= (mains != "") & (mains != flights) & where(mains.tolist(), set(flights).__contains__)
    names = ("date", "scheduled_departure_date", "scheduled_departure", "destination")
    departures = list(zip(*map(table.cells, names), strict=True))
    # Some files mark the operating flight too, if it has code shares.
    unmarked = {departure for departure, mark in zip(departures, shared, strict=True) if not mark}
    first: dict[tuple[str, ...], str] = {}
    doubtful = np.zeros(len(table), dtype=bool)
    rows = zip(departures, table.cells("tail"), table.cells("stand"), carriers, strict=True)
    for row, (departure, tail, stand, carrier) in enumerate(rows):
        if shared[row]:
            shared[row] = departure in unmarked
            unmarked.add(departure)
        if shared[row] or (is_missing(tail) and not departure[-1]):
            continue
        aircraft = next((cell for cell in (tail, stand) if not is_missing(cell)), "")
        if first.setdefault((*departure, aircraft), carrier) != carrier:
            shared[row] = bool(aircraft)
            doubtful[row] = not aircraft and "tail" not in table and "code_share" not in table
    say(table, shared, "left out as code shares of other flights")
    say(
        table,
        doubtful,
        "another carrier leaves for the same place at the same time, and both count",
        advice=" If these are code shares, remove them.",
    )
    return only(table, ~shared)
