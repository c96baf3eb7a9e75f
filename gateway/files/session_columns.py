"""Finds the table of a sessions file, and tells a charger network's log from a typed file."""

import re
from dataclasses import replace
from pathlib import Path

from gateway.files.options import FileOptions
from gateway.files.records import by_word, record_columns, record_table, without, words_of
from gateway.files.session_amounts import DURATIONS
from gateway.files.table import Columns, Table, chosen_columns, heading_key, listed

COLUMNS = {
    "connector": ("port", "plug", "socket", "anschluss"),
    "charger": (
        *(
            "borne",
            "station",
            "charge point",
            "charging station",
            "evse",
            "outlet",
            "charge box",
            "cp",
        ),
        *("charging point", "ladepunkt", "ladestation", "laadpaal", "cargador"),
    ),
    "arrival": (
        *("arrive", "arrived", "start", "started", "session start", "plug in", "plugged in"),
        *("connect", "connected", "connection", "begin", "transaction start", "start plugin"),
        *("charge start", "charging start", "startzeit", "beginn", "date de debut", "debut"),
        *("inicio", "fecha inicio", "starttijd", "created"),
    ),
    "departure": (
        *("depart", "departed", "end", "ended", "session end", "stop", "plug out", "unplug"),
        *("unplugged", "disconnect", "disconnected", "disconnection", "transaction stop"),
        *("transaction end", "end plugout", "session stop", "stopped", "finished", "charge end"),
        *("charging end", "endzeit", "ende", "date de fin", "fin", "fecha fin", "eindtijd"),
    ),
    "metered_kwh": ("metered wh",),
    "energy_kwh": (
        *("energy", "kwh", "delivered kwh", "kwh delivered", "energy delivered", "total kwh"),
        *("energy delivered kwh", "total energy", "consumption", "energy wh", "wh", "kwh total"),
        *("total energy kwh", "energy provided", "energy consumed", "charged energy", "consum"),
        *("energy charged", "consumption kwh", "el kwh", "energie", "l energie", "energia"),
        *("verbrauch", "energiemenge", "verbruik", "volume"),
    ),
    "meter_start": ("start meter", "start value", "meter start wh", "meter start kwh"),
    "meter_stop": ("meter end", "stop meter", "stop value", "meter stop wh", "meter stop kwh"),
    **dict.fromkeys(DURATIONS, ()),
    "duration": (
        *("total duration", "connected duration", "connection duration", "session duration"),
        *("plugin duration", "duration hours", "duration minutes", "duration seconds", "stay"),
        *("connected time", "dauer", "duree"),
    ),
    "charging_time": ("charge time", "charging duration", "charge duration", "ladedauer"),
    "vehicle": ("ev", "tug", "asset", "id tag", "fahrzeug"),
    "arrival_soc": ("start soc", "soc start", "initial soc", "soc arrival", "soc in"),
    "target_soc": ("end soc", "soc end", "final soc", "departure soc", "soc target", "soc out"),
    "date": ("day", "session date", "datum"),
    "arrival_zone": ("start time zone",),
    "departure_zone": ("end time zone", "stop time zone"),
    "zone": ("time zone", "tz"),
    "stated_departure": ("requested departure", "planned departure", "expected departure"),
    "stated_kwh": ("stated wh", "requested kwh", "kwh requested", "requested energy"),
}
# Unless a disconnection stands beside it, "Connected Time" is more likely a duration.
_NO_CONNECTION = COLUMNS | {"arrival": [a for a in COLUMNS["arrival"] if "connect" not in a]}
STAYS = (*DURATIONS, "duration", "charging_time")
"""The columns that may stand in for an end, the best first."""
# Headings that only a charger or its network writes.
_NETWORK = re.compile(
    r"transaction|(port|plug|connector) type|type de prise|mac address|charge box|^cp ?id|^sdr id"
    r"|charg(e|ing) (time|duration|event)|(start|end) time zone|meter (start|stop)|rfid|roaming"
    r"|ladedauer|zahlerstand"
)
_IN_KWH = re.compile(r"(?i)k ?wh|\bwh\b")
_NOT_ENERGY = re.compile(r"(?i)/|per|price|cost|capacity|battery|pack|size|request|meter|max")
# Where no heading is known as a whole, one word in it may do, unless another speaks against it.
_NO_TIME = (
    r"soc\b|percent|batter|meter|value|wh\b|zone|reason|stat(e|us)|dur(at|ee)|dauer|zahler|type"
    r"|\b(id|day|month|year|weekday|jour|mois|annee|minute)\b|request|plan|expect"
)
_NO_NAME = r"typ|model|power|kw|ad+res|stat(e|us)|time|count|owner|group|vendor|city"
_WORDS = {
    "arrival": (
        r"start|begin|debut|demarr|inicio|inizio|\balk|arriv|plug(ged)? ?in|\bconnected"
        r"|\b(from|von|van|fra|fran)\b",
        _NO_TIME,
    ),
    "departure": (
        r"\b(end(ed|e|(uhr)?zeit|datum|time|date)?|fine?|fim|to|bis|tot|till?)\b|\b(eind|slut|lop)"
        r"|stop|finish|beendet|(lade|sitzungs)ende|depart|plug(ged)? ?out|unplug|disconnect",
        _NO_TIME,
    ),
    "connector": (r"conn?e[ck]?t+(or|eur)", _NO_NAME),
    "charger": (
        r"charger|charg\w* ?(point|box)|evse|station|borne|wallbox|lade(punkt|saule)|la+d+(er|are)"
        r"|laadp|colonnina|cargador|(point|punto) d[ei] (re|ri)?c",
        _NO_NAME,
    ),
}
_DATE = re.compile(r"dat[aeou]|fecha")
_CLOCK = re.compile(r"time|zeit|tijd|tid\b|heure|\bh?ora\b")
_ENERGY_WORDS = r"energ|consum|consom|verbr|forbr", r"pri[cjsx]|preis|[ck]ost|fee|rate|tarif|source"


def session_columns(cells: list[str], options: FileOptions) -> Columns:
    found = record_columns(cells, _NO_CONNECTION, options)
    if "arrival" not in found or any("disconnect" in cell.lower() for cell in cells):
        found = record_columns(cells, COLUMNS, options)
    # Under any other heading, the only column in kWh is the energy.
    in_kwh = [
        place
        for place, cell in enumerate(cells)
        if _IN_KWH.search(cell) and not _NOT_ENERGY.search(cell) and place not in found.values()
    ]
    named = [p for p in by_word(cells, found, *_ENERGY_WORDS) if not _NOT_ENERGY.search(cells[p])]
    amounts = {"energy_kwh", "metered_kwh", "meter_stop"}
    if len(energy := in_kwh or named) == 1 and not found.keys() & amounts:
        found["energy_kwh"] = energy[0]
    if found.keys() & amounts:
        _add_by_word(cells, found, chosen_columns(cells, COLUMNS, options))
    timed = ("arrival", "departure", "stated_departure")
    return {n: at for n, at in found.items() if n in COLUMNS or n.removesuffix("_date") in timed}


def _add_by_word(cells: list[str], found: Columns, chosen: Columns) -> None:
    """Only where there is no choice: one column, or for a time a date and a time of day."""
    for name, words in _WORDS.items():
        if name in chosen:
            continue
        places = by_word(cells, found, *words) + ([found[name]] if name in found else [])
        dates = [place for place in places if _DATE.search(words_of(cells[place]))]
        clocks = [place for place in places if _CLOCK.search(words_of(cells[place]))]
        if len(places) == 1:
            found[name] = places[0]
        elif len(dates) == len(clocks) == 1 and dates != clocks and f"{name}_date" not in found:
            found[f"{name}_date"], found[name] = dates[0], clocks[0]


def session_table(path: Path, options: FileOptions) -> Table:
    """The energy is "metered_kwh" if it is the charger's count, and else "energy_kwh"."""

    def lack(found: Columns, cells: list[str]) -> str | None:
        lacking = [] if "arrival" in found else ["arrival"]
        lacking += [] if found.keys() & {"departure", *STAYS} else ["departure"]
        if not lacking:
            return None
        lacking += [] if "charger" in found else ["charger"]
        lacking += [] if found.keys() & {"energy_kwh", "metered_kwh", "vehicle"} else ["energy_kwh"]
        return (
            f"no column is headed {' or '.join(lacking)}; it has {listed(cells)}. Rename the "
            f"headings, or pass {' '.join(f'--column {name}=HEADING' for name in lacking)}."
        )

    table = record_table(path, options, lambda cells: session_columns(cells, options), lack)
    if "metered_kwh" in table or ("meter_start" in table) != ("meter_stop" in table):
        table = without(table, "meter_start", "meter_stop")
    if "metered_kwh" in table and "energy_kwh" not in options.columns:
        return without(table, "energy_kwh")
    if "energy_kwh" not in table:
        return table
    table = without(table, "metered_kwh", "meter_start", "meter_stop")
    marked = any(_NETWORK.search(words_of(heading)) for heading in table.headings)
    if marked and energy_is_unsaid(table):
        columns = {"metered_kwh" if n == "energy_kwh" else n: at for n, at in table.columns.items()}
        return replace(table, columns=columns)
    return table


def is_log(table: Table) -> bool:
    """Whether another system wrote the file. One that is typed for this program says "arrival"."""
    return not heading_key(table.heading("arrival")).startswith("arrival")


def energy_is_unsaid(table: Table) -> bool:
    """Whether neither the heading nor the user says on which side of the charger it is."""
    names = {"energy_kwh", "metered_kwh"}
    headings = {table.heading(name).lower() for name in names if name in table}
    return is_log(table) and bool(headings - names) and not names & table.options.columns.keys()
