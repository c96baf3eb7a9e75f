"""The energies, durations and states of charge in a file of sessions."""

import logging
import math
import re

import numpy as np

from gateway.common.errors import InputError
from gateway.files.numbers import is_missing
from gateway.files.records import words_of
from gateway.files.table import Table
from optimizer.arrays import Floats
from optimizer.durations import DAY_S

log = logging.getLogger(__name__)

# A judgement: beyond this, a session's energy is mistyped or in Wh.
MOST_KWH = 10_000
# A judgement: no fleet's usual session takes a megawatt hour, and nearly all take a kilowatt hour.
USUAL_MOST_KWH = 1000
_KWH = {"MWh": 1e3, "kWh": 1.0, "Wh": 1e-3}
_SECONDS = {"d": DAY_S, "h": 3600, "m": 60, "s": 1}
DURATIONS = {"duration_h": 3600, "duration_min": 60, "duration_s": 1}
"""The names by which --column gives a duration its unit."""
_UNIT_WORDS = {
    "h": "h|hrs?|hours?|std|heures?",
    "m": "mins?|minute[ns]?",
    "s": "s|secs?|se[ck]ond\\w*",
}
_CLOCK = re.compile(
    r"(?:(\d+)(?: ?d(?:ays?)?,? |[.:](?=\d+:\d+:)))?(\d+):(\d\d?)(?::(\d\d?(?:\.\d+)?))?"
)
_PART = re.compile(r"(\d+(?:\.\d+)?) ?([dhms])[a-z]*,? ?")


def energies(table: Table, name: str) -> tuple[Floats, str]:
    """In kWh, and the unit that they were written in."""
    if name == "metered_kwh" and name not in table:
        unit = _energy_unit(table, "meter_stop")
        values = table.numbers("meter_stop") - table.numbers("meter_start")
        name = "meter_stop"
    else:
        unit = _energy_unit(table, name)
        values = table.numbers(name, (unit or "kWh").lower())
    if unit is None and (values > 0).any() and np.median(values[values > 0]) > USUAL_MOST_KWH:
        unit = "Wh"
        log.warning(
            "%s: %r states no unit, and by its size is read as Wh. If it is not, pass %s.",
            *(table.path, table.heading(name), table.options.option("unit", "kWh")),
        )
    return values * _KWH[unit or "kWh"], unit or "kWh"


def _energy_unit(table: Table, name: str) -> str | None:
    if name not in table:
        return None
    if table.options.unit and name != "stated_kwh":
        if unit := next((unit for unit in _KWH if unit.lower() == table.options.unit), None):
            return unit
        raise InputError(f"{table.path}: a session's energy is in kWh, Wh or MWh. Correct --unit.")
    text = " ".join([table.heading(name), next(filter(None, table.cells(name)), "")]).lower()
    signs = {"kWh": r"k[ _]?w[ _.·]?h|kilowatt", "MWh": r"(\bm |m)wh", "Wh": r"wh(?![a-z])|watt.?h"}
    return next((unit for unit, sign in signs.items() if re.search(sign, text)), None)


def durations_s(table: Table, name: str) -> Floats | None:
    """None for plain numbers whose unit is not stated."""
    cells, words = table.cells(name), words_of(table.heading(name))
    if any(re.search(r"\d(:| ?[dhms])", cell.lower()) for cell in cells):
        in_minutes = "mm ss" in words and "h" not in words.partition("mm ss")[0][-3:]
        spans = {cell: _span_s(cell.lower(), in_minutes) for cell in set(cells)}
        for row, cell in enumerate(cells):
            if math.isnan(spans[cell]) and not is_missing(cell):
                raise table.error(row, f"{cell!r:.50} is not a duration. Write it like 2:30:00.")
        return np.array([spans[cell] for cell in cells])
    units = [_SECONDS[u] for u, names in _UNIT_WORDS.items() if re.search(rf"\b({names})\b", words)]
    unit_s = DURATIONS.get(name) or (units[0] if len(units) == 1 else None)
    return np.round(table.numbers(name) * unit_s) if unit_s else None


def _span_s(cell: str, in_minutes: bool) -> float:
    if clock := _CLOCK.fullmatch(cell):
        parts = zip(clock.groups("0"), _SECONDS.values(), strict=True)
        seconds = sum(float(part) * unit_s for part, unit_s in parts)
        return seconds / 60 if in_minutes and not clock[4] else seconds
    words = re.sub(r"^pt?|(?<=d)t", "", cell)  # as ISO 8601 writes it
    if not words or len(words) > 50 or _PART.sub("", words):
        return math.nan
    return sum(float(number) * _SECONDS[unit] for number, unit in _PART.findall(words))


def states_of_charge(table: Table) -> list[Floats]:
    """Both columns are fractions, or both are percentages."""
    names = ("arrival_soc", "target_soc")
    columns = [table.numbers(name, "%") for name in names]
    given = np.concatenate(columns)
    in_percent = (given > 1).sum() > (given <= 1).sum()
    socs = []
    for name, values in zip(names, columns, strict=True):
        marked = np.array([cell.endswith("%") for cell in table.cells(name)])
        socs.append(np.where(marked | in_percent, values / 100, values))
        if (wrong := (socs[-1] < 0) | (socs[-1] > 1)).any():
            row = int(wrong.argmax())
            raise table.error(
                row,
                f"{name} is {values[row]:g}. Write every state of charge from 0 to 1, or every "
                "one from 0 to 100.",
            )
    return socs
