"""The times of sessions and flights, whose date and zone may each stand in another column."""

import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo

import numpy as np

from gateway.files.grid import CellRow
from gateway.files.numbers import is_missing
from gateway.files.reading import ZoneSource
from gateway.files.records import where, words_of
from gateway.files.stamps import Stamp, parse_stamp
from gateway.files.table import Table
from gateway.files.zone_names import NamedZone, zone_in
from gateway.files.zones import Moments
from optimizer.arrays import Bools, Floats

log = logging.getLogger(__name__)

_UTC = re.compile(r"utc|gmt", re.IGNORECASE)
_HHMM = re.compile(r"(\d{1,4})([.,]0+)?")


@dataclass(frozen=True, eq=False)
class Times:
    """One column, with the clock of each row."""

    wall: Floats
    """As written, in seconds since 1970. NaN where there is none."""
    offsets_s: Floats
    """Those that the cells themselves state."""
    clocks: Mapping[tzinfo, Bools]
    source: ZoneSource
    undated: Bools
    """The rows that give a time of day, and borrow a date that is not the column's own."""

    def moved(self, seconds: Floats) -> "Times":
        return replace(self, wall=self.wall + seconds)

    def instants(self) -> tuple[Floats, Floats]:
        """Unix seconds, as `Moments.readings` gives them."""
        first, second = self.wall.copy(), self.wall.copy()
        for clock, rows in self.clocks.items():
            first[rows], second[rows] = Moments(self.wall[rows], self.offsets_s[rows]).readings(
                clock
            )
        return first, second

    @property
    def zone(self) -> tzinfo | None:
        """The one clock of all the rows, if there is one."""
        if self.source == "offsets":
            return Moments(self.wall, self.offsets_s).own_zone()
        return next(iter(self.clocks)) if len(self.clocks) == 1 else None


def read_times(
    table: Table, names: Sequence[str], zone: tzinfo | None, *, forgiving: bool = False
) -> list[Times]:
    """The first name lends its date and its zone to those that have none.

    `zone` is the site's. With `forgiving`, a cell that is no time counts as empty.
    """
    columns, headings, cells, undated = {}, list[str](), list[list[str]](), []
    for name in filter(table.__contains__, names):
        source, clocks, dates = _spelled(table, name, names[0])
        legible = _legible(clocks, table.cells(dates or "")) if forgiving else None
        if legible is not None and legible.any():
            clocks = [cell if fine else "" for cell, fine in zip(clocks, legible, strict=True)]
        columns[name] = len(cells)
        # Zones are settled below, so the table is not shown one in a heading.
        headings.append(_UTC.sub("", table.heading(source)))
        cells.append(clocks)
        if dates:
            columns[f"{name}_date"] = len(cells)
            headings.append(_UTC.sub("", table.heading(dates)))
            cells.append(table.cells(dates))
        if dates and dates != f"{name}_date":
            undated.append((name, where(clocks, _is_clock)))
    rows = [CellRow(row.line, own) for row, *own in zip(table.rows, *cells, strict=True)]
    options = replace(table.options, date_order=_date_order(table))
    plain = replace(table, headings=headings, columns=columns, rows=rows, options=options)
    times = []
    for name, moments in zip(names, plain.moments(*names), strict=True):
        by_row, stated = _clocks(table, name, names[0], moments, zone)
        borrowed = dict(undated).get(name, np.zeros(len(table), dtype=bool))
        times.append(Times(moments.wall, moments.offsets_s.astype(float), by_row, stated, borrowed))
    return times


def _spelled(table: Table, name: str, lead: str) -> tuple[str, list[str], str | None]:
    """The column that holds the times, its cells as they can be parsed, and that of the dates."""
    dates = next(
        (other for other in (f"{name}_date", "date", f"{lead}_date") if other in table), ""
    )
    cells = table.cells(name)
    if not dates and name != lead and ":" in (first := next(filter(None, cells), "")):
        dates = lead if _is_clock(first) else ""
    if dates == f"{name}_date" and all(len(cell) <= 2 for cell in cells):
        whole = _without_zone_names(table.cells(dates))
        if any(stamp and stamp.second for stamp in map(_stamp, whole[:50])):
            return dates, whole, None  # the hour alone, beside the whole time
    if name == lead and not dates and _HHMM.fullmatch(cells[0]):
        raise table.error(
            0,
            f"{cells[0]!r} under {table.heading(name)!r} has no date. Export the file with a whole "
            "date, or pass --column date=HEADING.",
        )
    if dates:
        cells = [hhmm[1] if (hhmm := _HHMM.fullmatch(cell)) else cell for cell in cells]
    return name, _without_zone_names(cells), dates or None


def _without_zone_names(cells: list[str]) -> list[str]:
    """JavaScript writes the zone's name after the offset."""
    return [re.sub(r"(?<=[-+]\d{4}) \(.*\)$", "", c) if c[-1:] == ")" else c for c in cells]


def _stamp(cell: str) -> Stamp | None:
    if len(cell) <= len("2400") and cell.isdecimal():
        return Stamp(None, 0.0)
    try:
        return parse_stamp(cell)
    except ValueError:
        return None


def _legible(clocks: list[str], dates: list[str]) -> Bools:
    dated = where(dates, _stamp) if any(dates) else True
    return np.asarray(where(clocks, _stamp) & (dated | ~where(clocks, _is_clock)))


def _is_clock(cell: str) -> bool:
    return (stamp := _stamp(cell)) is not None and not stamp.days


def _date_order(table: Table) -> str | None:
    """The user's, or else what a heading shows. Only the US on-time files have "CRS" times."""
    headings = " ".join(words_of(table.headings[place]) for place in table.columns.values())
    if re.search(r"\bmm dd yy|\bcrs ?dep", headings):
        return table.options.own.date_order or "mdy"
    if re.search(r"\b(dd mm yy|jj mm aa)", headings):
        return table.options.own.date_order or "dmy"
    return table.options.date_order


def _clocks(
    table: Table, name: str, lead: str, moments: Moments, site: tzinfo | None
) -> tuple[dict[tzinfo, Bools], ZoneSource]:
    usual = table.options.zone or site or UTC
    source: ZoneSource = "option" if table.options.zone else "site" if site else "none"
    bare = np.isnan(moments.offsets_s) & ~np.isnan(moments.wall)
    if not bare.any():
        return {usual: ~bare}, "offsets"
    column = next((c for c in (f"{name}_zone", "zone", f"{lead}_zone") if c in table), None)
    labels = table.cells(column or "")
    if heading := _zoned_heading(table, name, site):
        labels = [heading] * len(table)
    distinct, index = np.unique(labels, return_inverse=True)
    named = {label: _named(label, site) for label in distinct.tolist()}
    if any(named.values()):
        source = "heading" if heading else "column"
    own, option = table.options.own.zone, table.options.option("file-timezone", "ZONE")
    clocks: dict[tzinfo, Bools] = {}
    for number, (label, zone) in enumerate(named.items()):
        rows, clock = index == number, zone.exact if zone else usual
        if not (zone or own or is_missing(label) or label.lower().startswith(("lo", "lt"))):
            raise table.error(
                int(rows.argmax()),
                f"{label!r:.40} is not a known time zone. Write it like America/New_York, or pass "
                f"{option}.",
            )
        by_name = not re.search(r"\d", label)
        if zone and by_name and _out_of_season(zone, named.values(), moments.wall[rows]):
            clock = own or zone.region
            if name == lead and not own:
                log.warning(
                    "%s: %r is out of season on some dates, so it is read as the clock of %s. If "
                    "the file keeps one offset all year, pass %s (Etc/GMT+5 is UTC-5).",
                    *(table.path, label, clock, option),
                )
        clocks[clock] = clocks.get(clock, False) | rows
    return clocks, source


def _zoned_heading(table: Table, name: str, site: tzinfo | None) -> str | None:
    """The heading of the times, or of their dates, if it names a zone."""
    for other in filter(table.__contains__, (name, f"{name}_date", "date")):
        if _named(heading := table.heading(other), site):
            return heading
        if re.search(r"\b(local|lt)\b", words_of(heading)):
            break
    return None


def _named(text: str, site: tzinfo | None) -> NamedZone | None:
    spaced = re.sub(r"(?<=[a-z])(?=UTC|Utc)|(?<=UTC)(?=[A-Z])", " ", text)
    if zone := zone_in(re.sub(r"(?i)zulu|\(z\)", " UTC ", spaced), site):
        return zone
    seasons = (datetime(2025, month, 15, tzinfo=site) for month in (1, 7))
    return NamedZone(site, site, site) if site and text in map(datetime.tzname, seasons) else None


def _out_of_season(zone: NamedZone, others: Iterable[NamedZone | None], wall: Floats) -> bool:
    """Whether a name such as EST stands on dates when its region keeps the other offset.

    A file that has both seasons' names is believed, but no clock keeps summer time in winter.
    """
    offset = zone.exact.utcoffset(None)
    if offset is None:
        return False
    kin = [each.exact.utcoffset(None) for each in others if each and each.region == zone.region]
    if any(other is not None and other > offset for other in kin):
        return False
    known = wall[~np.isnan(wall)]
    first, second = Moments(known, np.full(len(known), np.nan)).readings(zone.region)
    stated = known - offset.total_seconds()
    return bool(((stated != first) & (stated != second)).any())
