"""Works out what a file holds, from its headings and its first rows."""

import re
from collections import Counter
from contextlib import suppress
from itertools import pairwise, zip_longest
from pathlib import Path

from gateway.common.errors import InputError
from gateway.common.text_files import read_bytes
from gateway.files.flight_columns import flight_columns
from gateway.files.grid import MAX_BYTES, CellRow
from gateway.files.numbers import parse_number
from gateway.files.options import FileOptions
from gateway.files.records import is_aidx, record_grids, words_of
from gateway.files.series.words import (
    ENERGY,
    METER,
    PRICE,
    Part,
    flow_in,
    is_unit,
    names_times,
    plain,
    units_in,
)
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
# A judgement: a title may speak of anything, and a heading is no longer than this.
_HEADING_LETTERS = 50
_HALF_HOURS = 48
# Judgements: no sun shines at these minutes of the day, an inverter at rest shows under this share
# of its peak, and it rests in over this share of a day's rows.
_SMALL_HOURS, _IDLE_SHARE, _IDLE_ROWS = range(60, 180), 0.02, 0.15
_SPOT = re.compile(r"pris\b|spot\b|pro [km]wh|day ahead")
_FLIGHT = re.compile(r"flight|airline|airport|\bflug|\b(vuelo|vlucht|voo|volo)\b")
_USED = re.compile(r"usage|consum|consom|verbr|forbr|kulutus|\bload\b(?! ?zone)")
_SOLAR = re.compile(
    r"solar|(?<![a-z])pv(?![a-z])|generat|produ[ck]t|yield|erzeug|(?<!v)ertrag|inverter"
)
_LOAD = re.compile(r"usage|consum|consom|verbr|forbr|bezug|load|import|demand|deliver|\bnet\b|grid")


def kind_of_file(path: Path, options: FileOptions) -> str:
    """A role, or "tariff". A file with the signs of several kinds, or of none, is refused."""
    data = read_bytes(path, MAX_BYTES)
    head = data[:_HEAD_BYTES].replace(b"\0", b"").decode("latin-1")
    if path.suffix.lower() == ".toml" or _TARIFF.search(head):
        return "tariff"
    if head.lstrip("\xef\xbb\xbf\xfe\xff \t\r\n").startswith("<"):
        return "flights" if is_aidx(data) else "load"
    heads = [grid.rows[:HEADER_WITHIN_ROWS] for grid in record_grids(path, options)]
    for rows in heads:
        for number, row in enumerate(rows):
            if TIER_HEADING.search(",".join(row.cells)):
                return "tariff"
            if _heads_sessions(row.cells, rows[number + 1 :], options.of("sessions")):
                return "sessions"
            if _heads_flights(row.cells, options.of("flights")):
                return "flights"
    cells = {plain(cell) for rows in heads for row in rows for cell in row.cells}
    if heads and _is_uneven(heads[0]):
        kinds = _kinds_of_events(cells)
    else:
        width = max((len(row.cells) for rows in heads for row in rows), default=0)
        kinds = _kinds_of_series(cells, plain(path.stem), width)
        if kinds == ["solar"] and _flows_all_night(heads[0]):
            kinds = ["load", "solar"]
    if kinds[1:]:
        choices = " or ".join(f"--as {kind}" for kind in kinds)
        raise InputError(f"{path}: its headings do not say what it holds. Pass {choices}.")
    return kinds[0]


def _heads_flights(cells: list[str], options: FileOptions) -> bool:
    found = flight_columns(cells, options)
    times = [found[name] for name in ("scheduled_departure", "scheduled_arrival") if name in found]
    named = any(re.search(r"dep|arr|s[io]bt|^st[ad]\b", words_of(cells[place])) for place in times)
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
    starts = [
        _minute(row.cells[found["arrival"]]) for row in below if row.cells[found["arrival"] :]
    ]
    if _keeps_a_step({minute for minute in starts if minute is not None}):
        return False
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


def _is_uneven(rows: list[CellRow]) -> bool:
    """Whether the rows are events: their times keep no step, and lie at varying distances."""
    clocks = []
    for column in zip_longest(*(row.cells for row in rows), fillvalue=""):
        minutes = {n: at for n, cell in enumerate(column) if (at := _minute(cell)) is not None}
        if _keeps_a_step(distinct := set(minutes.values())):
            return False
        if len(distinct) > _FEW_ROWS:
            clocks.append(minutes)
    return len(clocks) > 1 and not any(
        _mostly_alike([end[n] - start[n] for n in start.keys() & end.keys()], 0.5)
        for start, end in pairwise(clocks[:2])
    )


def _flows_all_night(rows: list[CellRow]) -> bool:
    """Whether the rows cover the small hours, and no column of values rests as an array does."""
    timed = [r.cells for r in rows if any(_minute(cell) is not None for cell in r.cells)]
    if not any(_minute(cell) in _SMALL_HOURS for cells in timed for cell in cells):
        return False
    rests = []
    for column in zip(*timed, strict=False):
        with suppress(ValueError):
            values = [abs(parse_number(cell, "," if "," in cell else ".")) for cell in column]
            if len(set(values)) > 1 or not values[0]:
                idle = sum(not value > _IDLE_SHARE * max(values) for value in values)
                counts_up = values in (sorted(values), sorted(values, reverse=True))
                rests.append(counts_up or idle > _IDLE_ROWS * len(values))
    return bool(rests) and not any(rests)


def _keeps_a_step(minutes: set[int]) -> bool:
    steps = [later - earlier for earlier, later in pairwise(sorted(minutes))]
    return len(minutes) > _FEW_ROWS and _mostly_alike(steps, 0.8)


def _minute(cell: str) -> int | None:
    with suppress(ValueError):
        if ":" in cell and (second := parse_stamp(cell).second) is not None:
            return round(second / 60)
    return None


def _mostly_alike(values: list[int], share: float) -> bool:
    return max(Counter(values).values(), default=0) >= share * len(values)


def _kinds_of_events(cells: set[str]) -> list[str]:
    if any(map(_FLIGHT.search, cells)):
        return ["flights"]
    charged = any(units_in(cell) or ENERGY.search(cell) for cell in cells)
    return ["sessions"] if charged else ["sessions", "flights"]


def _kinds_of_series(cells: set[str], name: str, width: int) -> list[str]:
    priced = {cell for cell in cells if _is_price(cell)}
    if priced:
        return _kinds_with_prices(priced, {c for c in cells - priced if len(c) <= _HEADING_LETTERS})
    headings = [cell for cell in cells if len(cell) <= _HEADING_LETTERS]
    solar = any(map(_SOLAR.search, headings)) and not any(map(_LOAD.search, headings))
    if solar and "kw" not in cells:
        return ["solar"]
    if any(map(_is_metered, cells)):
        return ["load"]
    if _is_price(name):
        return ["prices"]
    # Meters give a row for each day with no word of what it holds, and markets name their prices.
    metered = width > _HALF_HOURS or units_in(name) or _USED.search(name)
    return ["load"] if metered else ["load", "prices", "solar", "sessions", "flights"]


def _kinds_with_prices(priced: set[str], others: set[str]) -> list[str]:
    """A bill lists prices beside a site's kWh, and a market lists its MWh beside prices."""
    amounts = {cell for cell in others if not units_in(cell) & {"mw", "mwh"}}
    sized = {cell for cell in amounts if units_in(cell)}
    if any(map(_USED.search, amounts)) or any(is_unit(c) or _names_a_flow(c) for c in sized):
        return ["load"]
    doubtful = sized or any(map(METER.search, amounts))
    return ["load", "prices"] if doubtful and len(priced) <= len(sized) + 1 else ["prices"]


def _is_price(text: str) -> bool:
    """A "rate" alone may be the name of a meter's tariff."""
    return bool(PRICE.search(re.sub(r"\brate\b|precip|precis", "", text)) or _SPOT.search(text))


def _names_a_flow(text: str) -> bool:
    return flow_in(text) not in (Part.UNKNOWN, Part.OTHER) and not names_times(text)


def _is_metered(text: str) -> bool:
    return bool(units_in(text) or METER.search(text) or _names_a_flow(text) or text == "nem12")
