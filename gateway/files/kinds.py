"""Works out what a file holds, from its headings and its first rows."""

import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

from gateway.common.text_files import read_bytes
from gateway.files.flight_columns import flight_columns
from gateway.files.grid import MAX_BYTES, CellRow
from gateway.files.options import FileOptions
from gateway.files.records import record_grids, words_of
from gateway.files.session_columns import STAYS, session_columns
from gateway.files.stamps import parse_stamp
from gateway.files.table import HEADER_WITHIN_ROWS, Columns
from gateway.files.urdb_csv import TIER_HEADING
from optimizer.durations import DAY_S

# Enough of a file to hold its first headings, or the first fields of a tariff's record.
_HEAD_BYTES = 100_000
# A judgement: so few sessions may be equally long by chance, so their headings must decide.
_FEW_ROWS = 6
_TARIFF = re.compile(
    r'(?im)"(energyrate|flatdemand|demandrate|fixedcharge)\w+"|^\[\[?(energy|demand)\]'
)
_SESSION = re.compile(r"session|plug|arrival|transaction|connect|charging")
_PER_ENERGY = re.compile(r"(/|per[ _]?|pro )[km]whr?")
_PRICE = re.compile(r"price|preis|pri[sx]\b|prijs|pre[cz]{1,2}i?o|hinta|lb?mp|\brrp\b|spot\b")
_METERED = re.compile(r"(?<![a-z])[km]?wh?(?![a-z])|usage|consum|consom|verbr|forbr|\bload\b")
_SOLAR = re.compile(r"solar|(?<![a-z])pv(?![a-z])|generat|produ[ck]t|yield|erzeug|ertrag|inverter")
_LOAD = re.compile(r"usage|consum|consom|verbr|forbr|bezug|load|import|demand|deliver|\bnet\b|grid")


def kind_of_file(path: Path, options: FileOptions) -> str:
    """A role, or "tariff". What shows no sign of another kind is load."""
    head = read_bytes(path, MAX_BYTES)[:_HEAD_BYTES].replace(b"\0", b"").decode("latin-1")
    if path.suffix.lower() == ".toml" or _TARIFF.search(head):
        return "tariff"
    if head.lstrip("\xef\xbb\xbf\xfe\xff \t\r\n").startswith("<"):
        return "load"
    heads = [grid.rows[:HEADER_WITHIN_ROWS] for grid in record_grids(path, options)]
    for rows in heads:
        for number, row in enumerate(rows):
            if TIER_HEADING.search(",".join(row.cells)):
                return "tariff"
            if _heads_sessions(row.cells, rows[number + 1 :], options.of("sessions")):
                return "sessions"
            if _heads_flights(row.cells, options.of("flights")):
                return "flights"
    cells = {cell.casefold() for rows in heads for row in rows for cell in row.cells}
    return _kind_of_series(cells)


def _heads_flights(cells: list[str], options: FileOptions) -> bool:
    found = flight_columns(cells, options)
    times = [found[name] for name in ("scheduled_departure", "scheduled_arrival") if name in found]
    named = any(re.search(r"dep|s[io]bt|^st[ad]\b", words_of(cells[place])) for place in times)
    signs = found.keys() & {"flight", "carrier", "origin", "aircraft", "tail", "actual_departure"}
    return (bool(times) and (named or "flight" in found)) or len(signs) >= 3


def _heads_sessions(cells: list[str], below: list[CellRow], options: FileOptions) -> bool:
    """Load, too, may come as a start, an end and an energy, but its intervals are alike."""
    found = session_columns(cells, options)
    amounts = {"energy_kwh", "metered_kwh", "meter_stop", "arrival_soc", "charger"}
    if "arrival" not in found or not found.keys() & {"departure", *STAYS}:
        return False
    if not found.keys() & amounts:
        return False
    if words_of(cells[found["arrival"]]).startswith(("arriv", "plug")):
        return True
    if (lengths_s := _lengths_s(found, below)).total() > _FEW_ROWS:
        return 2 * max(lengths_s.values()) < lengths_s.total()
    named = found.keys() & {"charger", "connector", "vehicle"}
    return bool(named or _SESSION.search(words_of(" ".join(cells))))


def _lengths_s(found: Columns, rows: list[CellRow]) -> Counter[float]:
    lengths_s = Counter[float]()
    for row in rows:
        with suppress(ValueError, LookupError):
            start, end = (parse_stamp(row.cells[found[name]]) for name in ("arrival", "departure"))
            lengths_s[((end.second or 0) - (start.second or 0)) % DAY_S] += 1
    return lengths_s


def _kind_of_series(cells: set[str]) -> str:
    priced = {cell for cell in cells if _PRICE.search(cell) or _PER_ENERGY.search(cell)}
    if priced and not any(map(_METERED.search, cells - priced)):
        return "prices"
    # A title may speak of anything, and a heading is short.
    headings = [cell for cell in cells if len(cell) <= 40]
    solar = any(map(_SOLAR.search, headings)) and not any(map(_LOAD.search, headings))
    return "solar" if solar and "kw" not in cells else "load"
