"""Which columns of a table tell the time, and what its clock shows in each row."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gateway.common.errors import InputError
from gateway.files.series.account import Account
from gateway.files.series.cells import different, is_number, is_time, sample
from gateway.files.series.reshape import periods_a_day
from gateway.files.series.words import (
    NAME,
    PRICE,
    Part,
    flow_in,
    marks_ends,
    names_times,
    plain,
    units_in,
)
from gateway.files.stamps import parse_stamp, range_end
from gateway.files.table import Table, chosen_columns
from gateway.files.zone_names import zone_in
from gateway.files.zones import Moments
from optimizer.arrays import Floats
from optimizer.durations import DAY_S

_HOURS = re.compile(r"hour|^(he|hr|hh?)\b|stunde|heure|hora|\bora\b|uur|godz|hodina|timme")
_PERIODS = re.compile(r"period|interval|^(sp|mtu|isp|ptu|pte|slot)\b|quarter|時刻")
_TIME_LAST = re.compile(r"(hour|hr|period|interval|time|stamp|date|day|start|end(ing)?)\W*$")
_HALF_HOURS = re.compile(r"settlement period|half ?hour|trading period")
# The second of autumn's two hours is marked 02X, 2B or 2*.
_MARKED_NUMBER = re.compile(r"(?:he? ?)?(\d{1,4})(?:\.0+)?[xab*]?", re.IGNORECASE)
_TIGHT_RANGE = re.compile(r"(?<=\d:\d\d)-(?=\d\d?:\d\d(:00)?$)")


class _Candidate(NamedTuple):
    """The least is the best: a start before an end, and one that states its offset."""

    constant: bool
    rank: int
    bare: bool
    place: int


class Periods(NamedTuple):
    """Rows that are numbered within their day."""

    place: Floats
    """In the day, from 0."""
    length_s: float


@dataclass(eq=False)
class TimedTable:
    """A table whose columns "time", and some of "date", "period", "quarter", "end", "end_date" and
    "zone", are known. With a "period", "time" holds the date."""

    table: Table
    account: Account
    held: list[list[str]]
    """The different cells of each column."""
    taken: set[int]
    """Every column that holds times, used or not."""

    def cells(self, place: int) -> list[str]:
        return [row.cells[place] if place < len(row.cells) else "" for row in self.table.rows]

    @cached_property
    def moments(self) -> Moments:
        return self.account.settled(self.table, lambda table: table.moments("time")[0])

    @cached_property
    def periods(self) -> Periods | None:
        return _periods(self) if "period" in self.table else None

    @cached_property
    def lengths_s(self) -> Floats | None:
        """From each row's stated end, where the file has one that can be read."""
        table = self.table
        try:
            if "end" in table:
                ends = self.account.aside().settled(table, lambda t: t.moments("end")[0]).wall
                lengths_s = ends - self.moments.wall
                return np.where(lengths_s < 0, lengths_s % DAY_S, lengths_s)
            if not range_end(table.cells("time")[0]):
                return None
            cells = table.cells("time")
            pairs = ((parse_stamp(cell), parse_stamp(range_end(cell) or cell)) for cell in cells)
            return np.array([((b.second or 0) - (a.second or 0)) % DAY_S for a, b in pairs])
        except (InputError, ValueError):
            return None


def timed(table: Table, account: Account) -> TimedTable:
    found = TimedTable(table, account, [], set())
    found.held = [different(found.cells(place)) for place in range(len(table.headings))]
    named = chosen_columns(table.headings, ["time", "date"], table.options)
    kinds: dict[str, list[_Candidate]] = defaultdict(list)
    for place, heading in enumerate(table.headings):
        titled = names_times(heading) or place in named.values()
        _space_ranges(found, place)
        if kind := _kind(heading, found.held[place], titled, place):
            rank = {False: 0, None: 1, True: 2}[marks_ends(heading)] if titled else 3
            stated = bool((zone := zone_in(heading)) and zone.region.utcoffset(None) is not None)
            stated |= kind == "full" and _has_offset(found.held[place][0])
            constant = len(found.held[place]) == 1 and place not in named.values()
            rank = -1 if place in named.values() else rank
            kinds[kind].append(_Candidate(constant, rank, not stated, place))
    columns = _chosen(found, defaultdict(list, {k: sorted(v) for k, v in kinds.items()}))
    found.taken = {c.place for kind, held in kinds.items() if kind != "count" for c in held}
    found.taken |= {c.place for c in kinds["count"] if c.rank < 3} | set(columns.values())
    found.table = replace(table, columns=columns)
    for name, place in columns.items():
        account.parts[table.headings[place]] = name.replace("_", " ")
    return found


def _has_offset(cell: str) -> bool:
    return is_time(cell) and abs(parse_stamp(cell).offset_s) >= 0


def _space_ranges(found: TimedTable, place: int) -> None:
    """In 08:00-09:00 the second part is an offset, unless it changes from row to row."""
    held = found.held[place]
    if len({cell[m.end() :] for cell in held[:50] if (m := _TIGHT_RANGE.search(cell))}) > 2:
        for row in found.table.rows:
            row.cells[place : place + 1] = [
                _TIGHT_RANGE.sub(" - ", cell) for cell in row.cells[place : place + 1]
            ]
        found.held[place] = different(found.cells(place))


def _kind(heading: str, held: list[str], titled: bool, place: int) -> str | None:
    """One of full, date, clock, count and zone."""
    cells, label = sample(held), plain(heading)
    if not cells:
        return None
    # "Real-time demand" holds values, and "Delivery hour" does not.
    valued = flow_in(label) is not Part.UNKNOWN or PRICE.search(label)
    if valued and all(map(is_number, cells)) and not _TIME_LAST.search(label):
        return None
    if len(held) <= 1500 and all(map(_MARKED_NUMBER.fullmatch, held)):
        numbers = {int(_MARKED_NUMBER.findall(cell)[0]) for cell in held}
        if titled and max(numbers) >= 100 and all(n % 100 < 60 and n <= 2400 for n in numbers):
            return "clock"
        if titled or _HOURS.search(label) or _PERIODS.search(label):
            return None if units_in(heading) else "count"
        whole_day = periods_a_day(len(numbers)) and max(numbers) <= len(numbers)
        return "count" if whole_day and not units_in(heading) and not NAME.search(label) else None
    if len(held) <= 4 and _is_zone(label, held):
        return "zone"
    # A number is a time under a heading that says so, or as a first column that keeps changing.
    numeric = titled or (place == 0 and len(held) > 2 and not units_in(heading))
    stamps = [parse_stamp(c) for c in cells if is_time(c) and (numeric or not is_number(c))]
    if 2 * len(stamps) < len(cells):
        return None
    if not any(stamp.days for stamp in stamps):
        return "clock"
    # Midnight in UTC is still a date, while one date with several times of day is not.
    return "full" if any(stamp.second for stamp in stamps) else "date"


def _is_zone(label: str, held: list[str]) -> bool:
    if re.search(r"time ?zone|zeitzone|^tz\b|offset", label):
        return True
    # WEST is more often a price zone, and EST may be Estonia.
    of_places = NAME.search(label) or re.search(r"region|area|country|location|point|hub", label)
    return (
        not of_places
        and "WEST" not in held
        and all(re.fullmatch(r"[A-Z]{3,4}", c) and zone_in(c) for c in held)
    )


def _chosen(found: TimedTable, kinds: dict[str, list[_Candidate]]) -> dict[str, int]:
    table = found.table
    full, dates, clocks = kinds["full"], kinds["date"], kinds["clock"]
    counts = [count for count in kinds["count"] if not count.constant]
    rows_a_date = len(table) / len(found.held[dates[0].place]) if dates else 0
    if clocks and dates and (not full or clocks[0] < full[0]):
        columns = {"time": clocks[0].place, "date": dates[0].place}
        if ends := [clock.place for clock in clocks[1:] if clock.rank == 2 > clocks[0].rank]:
            columns |= {"end": ends[0]}
            if end_dates := [date.place for date in dates[1:] if date.rank == 2]:
                columns["end_date"] = end_dates[0]
    elif counts and rows_a_date > 1 and (not full or full[0].constant):
        counts = [c for c in counts if _starts_anew(found, c.place, dates[0].place)] or counts
        most_values = sorted(counts, key=lambda c: (c.rank == 3, -len(found.held[c.place])))
        columns = {"time": dates[0].place, "period": most_values[0].place}
        within = [c.place for c in most_values[1:] if len(found.held[c.place]) in (2, 4, 12)]
        if within and len(found.held[columns["period"]]) <= 25:
            columns["quarter"] = within[0]
    elif full or dates:
        first = min(full[:1] + dates[:1], key=lambda c: (c.constant, c.rank >= 0, c in dates))
        columns = {"time": first.place}
        if end := next((other for other in full if other.rank == 2 > first.rank), None):
            # A time that is not called a start may be the same end, on this clock or another.
            same = found.held[first.place][0] == found.held[end.place][0] or end.bare < first.bare
            columns["time" if same and first.rank == 1 else "end"] = end.place
    else:  # reading it gives the message that names the first cell which is no time
        named = (place for place, heading in enumerate(table.headings) if names_times(heading))
        columns = {"time": clocks[0].place if clocks else next(named, 0)}
    return columns | ({"zone": kinds["zone"][0].place} if kinds["zone"] else {})


def _starts_anew(found: TimedTable, place: int, date: int) -> bool:
    """Most days have each of its numbers, unlike those of hours that count through a month."""
    pairs = set(zip(found.cells(date), found.cells(place), strict=True))
    days, numbers = (
        len(found.held[date]),
        [int(_MARKED_NUMBER.findall(c)[0]) for c in found.held[place]],
    )
    return max(numbers) <= 25 or (min(numbers) <= 1 and 2 * len(pairs) > len(numbers) * days)


def _numbers(table: Table, name: str) -> Floats:
    cells = table.cells(name)
    numbers = {c: float(m[1]) if (m := _MARKED_NUMBER.fullmatch(c)) else np.nan for c in set(cells)}
    return np.array([numbers[cell] for cell in cells])


def _periods(found: TimedTable) -> Periods:
    table, account = found.table, found.account
    heading, numbers = table.heading("period"), _numbers(table, "period")
    least, most = int(np.nanmin(numbers)), int(np.nanmax(numbers))
    count = periods_a_day(most + (least == 0))
    if _HALF_HOURS.search(plain(heading)) and most <= 50:
        count = 48
    elif _HOURS.search(plain(heading)) and most <= 25:
        count = 24
    if count is None:
        raise table.error(
            0,
            f"{heading!r} counts to {most}, which does not tell how long a period is. Export "
            "whole days, or write each time like 2026-01-31 14:30.",
        )
    stamps = table.options.stamps
    ends = stamps == "end" if stamps else marks_ends(heading)
    # Hours that do not reach either end of the day are those of the clock.
    from_one = least > 0 and (most >= count or count != 24 or (least == 1 and ends is not False))
    index = numbers - (from_one or bool(ends))
    if from_one and ends is None and most < 23 and count == 24:
        account.warn(
            f"{heading!r} is read as counting from 1, so 1 is the hour after midnight. If it is "
            f"the hour from 01:00, pass {account.option('stamps', 'start')}."
        )
    account.note(f"{heading!r} numbers the {count} periods of a day.")
    if "quarter" not in table:
        return Periods(index, DAY_S / count)
    within = _numbers(table, "quarter")
    marks = np.unique(within[~np.isnan(within)])
    index = index * len(marks) + np.where(np.isnan(within), np.nan, np.searchsorted(marks, within))
    return Periods(index, DAY_S / count / len(marks))
