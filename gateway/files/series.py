"""Load, solar and price files."""

import logging
import re
from dataclasses import replace
from datetime import UTC, tzinfo
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gateway.common.errors import InputError
from gateway.common.text_files import decode, read_bytes
from gateway.files.green_button import read_green_button
from gateway.files.grid import MAX_BYTES, read_grids
from gateway.files.intervals import Readings, Series
from gateway.files.intervals_export import ExportedMetering, exported_metering, is_export
from gateway.files.layouts import marks_ends, series_tables
from gateway.files.options import FileOptions
from gateway.files.table import Table, chosen_columns, heading_key, listed
from gateway.files.zones import Moments, clock_text
from optimizer.arrays import Floats
from optimizer.durations import DAY_S

__all__ = ["Series", "read_billed_load", "read_load", "read_prices", "read_solar"]

log = logging.getLogger(__name__)

UNITS = {"kw": 1.0, "w": 1e-3, "mw": 1e3, "kwh": 1.0, "wh": 1e-3, "mwh": 1e3}
"""In kW or kWh."""
# A judgement: no site draws 10 GW, so such a value has the wrong unit.
_MOST_KW = 1e7
# A judgement: a median price above this is not in dollars, euros or pounds per kWh.
_MOST_PER_KWH = 3.0
_UNIT = re.compile(r"(?<![a-z])(kilo|mega|k|m|)(?:watts?|w)(?:[- ]?(h)(?:ours?|rs?)?)?(?![a-z])")
_OTHER = re.compile(r"va?rh?\b|kva|cost|price|charges?\b|[$€£]|factor|quality|temp|carbon|co2")
_POWER = re.compile(r"demand|load|power|leistung|puissance|vermogen|potenza|potencia")
_ENERGY = re.compile(r"usage|consum|consom|energ|verbrauch|verbruik")
_EXPORT = re.compile(r"receiv|export|generat|produc|feed|return|solar|\bpv|einspeis|teruglever")
_PRICE = re.compile(r"price|preis|prijs|prix|pre[cz]|lmp|rate|cost|/[km]wh|per.?[km]wh")
_REGISTER = re.compile(r"cumul|register|reading|index|stand\b")


class _Channel(NamedTuple):
    table: Table
    place: int

    @property
    def heading(self) -> str:
        return self.table.headings[self.place]

    @property
    def label(self) -> str:
        return self.heading.casefold().replace("_", " ")

    def numbers(self, unit: str = "") -> Floats:
        columns = self.table.columns | {"value": self.place}
        return replace(self.table, columns=columns).numbers("value", unit)


def read_load(path: Path, zone: tzinfo | None, options: FileOptions | None = None) -> Series:
    """Mean kW, net of any export. With no zone, the file's own clock is the result's.

    Of the gateway's own export it is the site without the chargers.
    """
    options = options or FileOptions()
    content = _content(path, zone, options)
    if isinstance(content, list) and is_export(content[0]) and "kw" not in options.columns:
        options = replace(options, columns={**options.columns, "kw": "other_kw"}, stamps="start")
        content = [replace(table, options=options) for table in content]
    return _power(content, path, zone, solar=False)


def read_billed_load(
    path: Path, zone: tzinfo | None, options: FileOptions
) -> tuple[Series | ExportedMetering, tzinfo]:
    """As `read_load`, with its zone. Of the gateway's own export, the whole site's metering."""
    content = _content(path, zone, options)
    column = options.columns.get("kw", "site_kw").strip().casefold()
    if isinstance(content, list) and is_export(content[0]) and column in ("site_kw", "other_kw"):
        rows = [
            row for table in content if table.headings == content[0].headings for row in table.rows
        ]
        table = replace(content[0], rows=rows, options=replace(options, stamps="start"))
        readings, _ = _readings(
            table, _Channel(table, table.headings.index(column)).numbers(), zone
        )
        return exported_metering(table, readings.rows, readings.times, column), readings.zone
    series = _power(content, path, zone, solar=False)
    return series, series.zone


def read_solar(path: Path, zone: tzinfo, options: FileOptions | None = None) -> Series:
    """Mean kW generated."""
    return _power(_content(path, zone, options or FileOptions()), path, zone, solar=True)


def read_prices(path: Path, zone: tzinfo, options: FileOptions | None = None) -> Series:
    """Prices per kWh."""
    options = replace(options or FileOptions(), stamps=None)
    grids = read_grids(read_bytes(path, MAX_BYTES), path, options)
    channels = _channels(series_tables(path, grids, options), "price")
    priced = [channel for channel in channels if _PRICE.search(channel.label)]
    channel = _only(priced or channels, "price", path)
    values = channel.numbers()
    readings, ends = _readings(channel.table, values * _per_kwh(channel, values), zone)
    return _with_gaps_noted(readings.spanned(ends).series(), path)


def _per_kwh(channel: _Channel, values: Floats) -> float:
    label = " ".join([channel.label, *_unit_cells(channel.table)])
    cents = re.search(r"¢|(?<![a-z])(c|ct|cents?|p|pence|öre|øre)(?![a-z])", label)
    scale = 0.01 if cents else 1.0
    if "mwh" in label:
        return scale / 1000
    known = np.abs(values[~np.isnan(values)])
    if "kwh" not in label and known.size and np.median(known) * scale > _MOST_PER_KWH:
        raise channel.table.error(
            0,
            f"{channel.heading!r} does not say what these prices are for. Head the column "
            "price_per_mwh, price_per_kwh or cents_per_kwh.",
        )
    return scale


def _content(path: Path, zone: tzinfo | None, options: FileOptions) -> Series | list[Table]:
    """A Green Button download as it stands, or else the file's tables."""
    data = read_bytes(path, MAX_BYTES)
    if data[:200].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n").startswith(b"<"):
        return read_green_button(decode(data, path)[0], path, zone)
    return series_tables(path, read_grids(data, path, options), options)


def _power(content: Series | list[Table], path: Path, zone: tzinfo | None, solar: bool) -> Series:
    if isinstance(content, Series):
        return _with_gaps_noted(content, path)
    channels, options = _channels(content, "kw"), content[0].options
    if len(channels) > 1:
        channels = [channel for channel in channels if not _OTHER.search(channel.label)] or channels
        channels = [c for c in channels if _is_electric(c.label)] or channels
    net = [c for c in channels if re.search(r"^net\b|^kw$", c.label)]
    exports = [channel for channel in channels if _EXPORT.search(channel.label)]
    imports = [channel for channel in channels if channel not in exports]
    if solar:
        return _with_gaps_noted(_kw(_only(exports or imports, "kw", path), zone), path)
    if not imports and not chosen_columns([exports[0].heading], ["kw"], options):
        raise InputError(
            f"{path}: {exports[0].heading!r} looks like generation, not load. If it is the load, "
            "pass --column kw=HEADING."
        )
    series = _kw(_only(net or imports or exports, "kw", path), zone)
    # What a solar meter generates is not what leaves the site.
    sent = [c for c in exports if not re.search(r"solar|\bpv|produc|generat", c.label)]
    if imports and exports and not net and not sent:
        log.warning("%s: %r is left out, since it may not be export.", path, exports[0].heading)
    if imports and not net and sent:
        received = _kw(_only(sent, "kw", path), series.zone)
        series = series.minus(replace(received, values=np.abs(received.values)))
    return _with_gaps_noted(series, path)


def _channels(tables: list[Table], name: str) -> list[_Channel]:
    """The columns that hold numbers, or the one that the user named."""
    options, found, named = tables[0].options, [], []
    for table in tables:
        named += [
            _Channel(table, i) for i in chosen_columns(table.headings, [name], options).values()
        ]
        for index in set(range(len(table.headings))) - set(table.columns.values()):
            cells = (row.cells[index] for row in table.rows if index < len(row.cells))
            if any(re.match(r"\W{0,3}\d", cell) for cell in cells):
                found.append(_Channel(table, index))
    if name in options.columns and not named and len(found) > 1:
        raise InputError(
            f"{tables[0].path}: no column is headed {options.columns[name]!r}. Give --column "
            f"{name}= one of {listed([channel.heading for channel in found])}."
        )
    if not found:
        raise tables[0].error(0, "no column holds numbers. Export the file again with its values.")
    return _joined(named or found)


def _joined(channels: list[_Channel]) -> list[_Channel]:
    """A header that is repeated for each day may have been edited in one place only."""
    joined: dict[object, _Channel] = {}
    for channel in channels:
        table = channel.table
        words = re.sub(r"[\W_]", "", channel.label)
        key = words, channel.place, table.columns["time"], table.columns.get("date")
        if first := joined.get(key):
            rows = sorted([*first.table.rows, *table.rows], key=lambda row: row.line)
            channel = first._replace(table=replace(first.table, rows=rows))
        joined[key] = channel
    return list(joined.values())


def _only(channels: list[_Channel], name: str, path: Path) -> _Channel:
    energy = [c for c in channels if any(unit.endswith("h") for unit in _units_in(c.label))]
    if len(channels) == 2 and len(energy) == 1 and name == "kw":
        other = next(channel for channel in channels if channel not in energy)
        if _units_in(other.label) and not _REGISTER.search(energy[0].label):
            return energy[0]  # the power beside it may be the interval's highest, not its mean
    if len(channels) > 1:
        raise InputError(
            f"{path}: the values may be any of {listed([c.heading for c in channels])}. Pass "
            f"--column {name}=HEADING."
        )
    return channels[0]


def _units_in(text: str) -> set[str]:
    found = _UNIT.findall(re.sub(r"(?<=[a-z]{3})(?=kwh?\b)", " ", text.casefold()))
    return {f"{prefix[:1]}w{hours}" for prefix, hours in found}


def _kind_unit(label: str) -> str | None:
    power, energy = _POWER.search(label), _ENERGY.search(label)
    return None if bool(power) == bool(energy) else "kw" if power else "kwh"


def _is_electric(label: str) -> bool:
    return bool(_units_in(label) or _kind_unit(label) or _EXPORT.search(label) or label == "net")


def _unit_cells(table: Table) -> set[str]:
    """The contents of a column of units."""
    names = ("unit", "units", "uom", "unitofmeasure", "einheit")
    places = [i for i, heading in enumerate(table.headings) if heading_key(heading) in names]
    cells = {row.cells[i] for i in places for row in table.rows if i < len(row.cells)}
    return {cell.casefold() for cell in cells if cell}


def _unit(channel: _Channel) -> str:
    table = channel.table
    if table.options.unit:
        return table.options.unit
    first = next(r.cells[channel.place] for r in table.rows if r.cells[channel.place :][:1] > [""])
    in_column = _unit_cells(table)
    units = _units_in(channel.label) or _units_in(" ".join(in_column)) or _units_in(first)
    if not units and not in_column and not _OTHER.search(channel.label):
        # A lone W in a title is more likely part of an address.
        units = _units_in(" ".join(table.titles)) - {"w"}
        usual = _kind_unit(channel.label)
        if usual and all(unit.endswith("h") != usual.endswith("h") for unit in units):
            units.add(usual)
        if len(units) == 1:
            log.warning(
                "%s: %r states no unit, and is read as %s. If it is not, pass --unit.",
                *(table.path, channel.heading, min(units).replace("w", "W").replace("m", "M")),
            )
    if len(units) != 1:
        raise InputError(
            f"{table.path}: {channel.heading!r} does not say whether it holds power or the energy "
            "of each interval. Pass --unit kW or --unit kWh (or W, Wh, MW, MWh)."
        )
    return units.pop()


def _kw(channel: _Channel, zone: tzinfo | None) -> Series:
    unit = _unit(channel)
    values = channel.numbers(unit) * UNITS[unit]
    readings, ends = _readings(channel.table, values, zone)
    if unit.endswith("h") and _is_register(readings.values, channel.label):
        log.warning(
            "%s: %r only rises, so it is read as a meter's running total.",
            *(channel.table.path, channel.heading),
        )
        readings = readings.only(~np.isnan(readings.values))
        used, lengths_s = np.diff(readings.values), np.diff(readings.times)
        readings = replace(readings.only(np.arange(len(used))), values=used, lengths_s=lengths_s)
    readings = readings.spanned(ends)
    if unit.endswith("h") and readings.lengths_s is not None:
        readings = replace(readings, values=readings.values * 3600 / readings.lengths_s)
    if (absurd := np.flatnonzero(np.abs(readings.values) > _MOST_KW)).size:
        raise channel.table.error(
            int(readings.rows[absurd[0]]),
            f"{readings.values[absurd[0]]:.4g} kW is more than any site draws. Correct it, or "
            "pass the right --unit.",
        )
    return readings.series()


def _is_register(values: Floats, label: str) -> bool:
    """Whether a column of energy is a meter's running total, and not each interval's own.

    It must never fall, and often rise. A short stretch of real load may do that too, so it takes
    one more sign: the heading says so, it starts far above its steps, or it goes on for 96 steps.
    The thresholds are judgements.
    """
    known = values[~np.isnan(values)]
    rises = np.diff(known)
    if rises.size < 3 or (rises < 0).any() or (rises > 0).mean() < 0.3:
        return False
    far_from_zero = rises.size >= 23 and known[0] > 200 * rises.mean()
    all_day = rises.size >= 96 and bool(np.ptp(rises) > 1e-6)
    return bool(_REGISTER.search(label)) or far_from_zero or all_day


def _readings(table: Table, values: Floats, zone: tzinfo | None) -> tuple[Readings, bool]:
    """The ordered rows, and whether their times are the ends of intervals."""
    (moments,) = table.moments("time")
    rows = np.flatnonzero(~np.isnan(moments.wall))
    untimed = np.flatnonzero(np.isnan(moments.wall) & ~np.isnan(values)).tolist()
    if untimed == [len(table) - 1] and rows.size:
        log.warning("%s: it has no time, so it is left out as a total.", table.place(-1))
    elif untimed or not rows.size:
        raise table.error(
            untimed[0] if untimed else 0, "it has no time. Add it, or remove the row."
        )
    if np.sign(np.diff(moments.wall[rows])).sum() < 0:
        rows = rows[::-1]
    moments = Moments(moments.wall[rows], moments.offsets_s[rows])
    zone = zone or table.options.zone or moments.own_zone()
    if zone is None and not np.isnan(moments.offsets_s).all():
        raise InputError(f"{table.path}: its offsets fit no one time zone. Pass --timezone.")
    ends = _marks_ends(table, moments.wall)
    clock = table.options.zone or zone or UTC
    # An interval that ends as the clocks change may be stamped by either clock.
    times, unreal = min(
        (moments.in_sequence(clock, nudge_s) for nudge_s in ((0, -1) if ends else (0,))),
        key=lambda result: result[1].sum() - np.unique(result[0]).size,
    )
    if (lost := rows[unreal & (np.nan_to_num(values[rows]) != 0)]).size:
        log.warning(
            "%s: the clocks of %s skip this time, so %d such rows are left out. If the file's "
            "clock has no daylight saving, pass --file-timezone (Etc/GMT+5 is UTC-5).",
            *(table.place(int(lost[0])), clock, lost.size),
        )
    if unreal.all():
        raise table.error(0, f"the clocks of {clock} skip these times. Pass --file-timezone.")
    readings = Readings(times, values[rows], rows, table.place, zone or UTC)
    return readings.only(~unreal).ordered(), ends


def _marks_ends(table: Table, wall: Floats) -> bool:
    if table.options.stamps:
        return table.options.stamps == "end"
    if (said := marks_ends(table.heading("time"))) is not None:
        return said
    if any(re.search(r"(^|[ T])24(:00|00$|$)", cell) for cell in table.cells("time")[:300]):
        return True
    first_s, last_s = wall.min() % DAY_S, wall.max() % DAY_S
    if last_s == 0 and 0 < first_s <= 3600 and len(wall) > 2:
        message = (
            f"{table.path}: the times run from just after midnight to midnight, so they may mark "
            "the end of each interval. Pass --stamps end or --stamps start."
        )
        if table.heading("time") != "time":
            raise InputError(message)
        log.warning("%s They are read as starts.", message)
    return False


def _with_gaps_noted(series: Series, path: Path) -> Series:
    gaps_s = np.diff(series.starts) - series.step_s
    if (gaps := np.flatnonzero(gaps_s > 0)).size:
        log.warning(
            "%s: %g hours have no value; the first gap starts at %s.",
            *(path, round(gaps_s.sum() / 3600, 2)),
            clock_text(series.starts[gaps[0]] + series.step_s, series.zone),
        )
    return series
