"""The channels of a file: each column of numbers, split by what its rows say that they hold."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gateway.common.errors import InputError
from gateway.files.series import words
from gateway.files.series.account import Account
from gateway.files.series.cells import is_number, sample
from gateway.files.series.header import rows_above
from gateway.files.series.time_columns import TimedTable
from gateway.files.series.words import Part, flow_in, plain, units_in
from gateway.files.table import Table, chosen_columns, listed
from optimizer.arrays import Floats, Ints

# A judgement: a column that says what its row holds has a few different cells, and short ones.
_MOST_KINDS = 40
_LONGEST_KIND = 80
_DIRECTIONS = (Part.IMPORT, Part.EXPORT, Part.NET, Part.GENERATION)


@dataclass(frozen=True, eq=False)
class Channel:
    """One quantity: a column, in all rows or in those of one kind."""

    timed: TimedTable
    place: int
    rows: Ints
    part: Part
    said: str = ""
    """What other columns say of these rows, such as their direction or unit."""
    choice: tuple[str, ...] = ()
    """Each HEADING=VALUE that --rows needs to keep these rows, if they are not all."""

    @property
    def heading(self) -> str:
        return self.timed.table.headings[self.place]

    @property
    def name(self) -> str:
        kinds = ", ".join(pair.partition("=")[2] for pair in self.choice)
        return f"{self.heading} where {kinds}" if kinds else self.heading

    @cached_property
    def above(self) -> str:
        """The titles that stand over this column."""
        titles = rows_above(self.timed.table)[:-1] if self.place else []
        return " ; ".join(cell for cells in titles for cell in cells[self.place : self.place + 1])

    @cached_property
    def units(self) -> set[str]:
        """Those that the file states for it."""
        over = " ".join(cell for cell in self.above.split(" ; ") if words.is_unit(cell))
        texts = (self.heading, self.said, self.timed.held[self.place][0], over)
        return next(filter(None, map(units_in, texts)), set())

    @property
    def is_energy(self) -> bool:
        return any(unit.endswith("h") for unit in self.units)

    def numbers(self, account: Account) -> Floats:
        table, unit = self.timed.table, min(self.units, default="")
        rows = [table.rows[row] for row in self.rows.tolist()]
        own = replace(table, columns={"value": self.place}, rows=rows)
        return account.settled(own, lambda settled: settled.numbers("value", unit))

    def option(self, name: str, account: Account, rivals: list["Channel"]) -> str:
        """What picks it from among `rivals`."""
        options = []
        if any(rival.heading != self.heading for rival in rivals):
            options.append(account.option("column", f"{name}={self.heading}"))
        if any(rival.choice != self.choice for rival in rivals):
            options += [account.option("rows", pair) for pair in self.choice]
        return " ".join(options)


def joined(tables: list[Table]) -> list[Table]:
    """A header that is repeated for each day may have been edited in one place only."""
    kept: list[Table] = []
    for table in tables:
        keys = [re.sub(r"[\W_]", "", heading.casefold()) for heading in table.headings]
        for number, first in enumerate(kept):
            pairs = zip(first.headings, keys, strict=False)
            if all(re.sub(r"[\W_]", "", heading.casefold()) == key for heading, key in pairs):
                rows = sorted([*first.rows, *table.rows], key=lambda row: row.line)
                headings = first.headings + table.headings[len(first.headings) :]
                kept[number] = replace(first, rows=rows, headings=headings)
                break
        else:
            kept.append(table)
    return kept


def channels_of(timed: TimedTable, only: tuple[str, ...] = (), split: bool = True) -> list[Channel]:
    """`only` names the columns that may hold values. Without `split`, each has all rows."""
    headings = timed.table.headings
    free = [p for p in range(len(headings)) if p not in timed.taken and timed.held[p]]
    numeric = [p for p in free if holds_numbers(timed.held[p])]
    telling = [p for p in free if p not in numeric and _tells_the_kind(timed, p)]
    unit_columns = [p for p in telling if any(map(words.is_unit, timed.held[p]))]
    if len(unit_columns) > 1:  # each belongs to the column before it
        telling = [p for p in telling if p not in unit_columns]
    kinds = _kinds_of_row(timed, telling, split)
    found = []
    for place in (p for p in numeric if not only or headings[p] in only):
        own = (
            " ".join(timed.held[place + 1])
            if len(unit_columns) > 1 and place + 1 in unit_columns
            else ""
        )
        cells = timed.cells(place) if len(kinds) > 1 else []
        for rows, said, choice in kinds:
            if not cells or any(re.search(r"\d", cells[row]) for row in rows):
                channel = Channel(timed, place, rows, Part.UNKNOWN, f"{said} {own}".strip(), choice)
                found.append(replace(channel, part=_part(channel, len(numeric) > 1)))
    return found


def named(channels: list[Channel], name: str, account: Account) -> list[Channel]:
    """Those under the heading that the user gave with --column."""
    options = account.options
    found = [c for c in channels if chosen_columns([c.heading], [name], options)]
    found = found or summands(channels, name, account)
    headings = list(dict.fromkeys(channel.heading for channel in channels))
    values = {c.heading for c in channels if c.part not in (Part.LABEL, Part.OTHER)}
    if name in options.columns and not found and len(values) > 1:
        raise InputError(
            f"{account.path}: no column is headed {options.columns[name]!r}. The columns of "
            f"numbers are {listed(headings)}. Correct --column {name}=, or leave it out."
        )
    return found


def summands(channels: list[Channel], name: str, account: Account) -> list[Channel]:
    """Those that the user joined with plus signs, as in --column kw=Hall+Yard."""
    given = f"+{account.options.columns.get(name, '')}+".casefold()
    given = re.sub(r"\s*\+\s*", "+", given)
    keys = {c: re.sub(r"\s*\+\s*", "+", c.heading.casefold()) for c in channels}
    found = [channel for channel in channels if f"+{keys[channel]}+" in given]
    distinct = {keys[channel] for channel in found}
    whole = len("+".join(distinct)) + 2 == len(given)
    return found if whole and len(distinct) > 1 and name != "price" else []


def holds_numbers(held: list[str]) -> bool:
    cells = sample(held)
    return 2 * sum(map(is_number, cells)) >= len(cells) > 0


def _tells_the_kind(timed: TimedTable, place: int) -> bool:
    held, label = timed.held[place], plain(timed.table.headings[place])
    if len(held) > _MOST_KINDS or max(map(len, held)) > _LONGEST_KIND or words.FLAG.search(label):
        return False
    if words.UNIT_COLUMN.search(label) or any(units_in(cell) - {"w"} for cell in held):
        return True
    flows = set(map(flow_in, held))
    # One name in every row, such as that of the site or its rate, says nothing of direction.
    if words.NAME.search(label) or re.search(r"rate|tari|plan", label):
        return len(flows) > 1 and bool(flows & set(_DIRECTIONS))
    return flows != {Part.UNKNOWN} and flows != {Part.OTHER}


def _kinds_of_row(
    timed: TimedTable, telling: list[int], split: bool
) -> list[tuple[Ints, str, tuple[str, ...]]]:
    """The rows of each direction and unit, what is said of them, and how to choose them."""
    varying = [place for place in telling if len(timed.held[place]) > 1]
    if not varying or not split:
        said = " ; ".join(cell for place in telling for cell in timed.held[place])
        return [(np.arange(len(timed.table)), said, ())]
    by_cells: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for row, cells in enumerate(zip(*map(timed.cells, telling), strict=True)):
        by_cells[cells].append(row)
    by_meaning: dict[object, list[tuple[str, ...]]] = defaultdict(list)
    for cells in by_cells:
        text = " ; ".join(cells)
        flow = Part.USE if flow_in(text) is Part.UNKNOWN else flow_in(text)
        by_meaning[flow, frozenset(units_in(text))].append(cells)
    kinds = []
    for alike in by_meaning.values():
        rows = np.sort(np.concatenate([by_cells[cells] for cells in alike]))
        pairs = [pair for cells in alike for pair in zip(telling, cells, strict=True)]
        choice = [f"{timed.table.headings[p]}={cell}" for p, cell in pairs if p in varying and cell]
        kinds.append((rows, " ; ".join(alike[0]), tuple(dict.fromkeys(choice))))
    return kinds


def _part(channel: Channel, among_others: bool) -> Part:
    label, held = plain(channel.heading), channel.timed.held[channel.place]
    own, of_rows = flow_in(label), flow_in(channel.said)
    stated = units_in(label)
    if _is_label(label, held, len(channel.timed.table)) and not stated and among_others:
        return Part.LABEL
    # "Charge (kWh)" is energy, and "Charge ($)" or "Rate per kWh" is money.
    priced = re.search(r"/ ?[km]wh|per.?[km]wh|price|cost|[$€£]", label) or not stated
    if (words.MONEY.search(label) and priced) or re.search(r"[$€£]", held[0]):
        return Part.MONEY
    if Part.OTHER in (own, of_rows):
        return Part.OTHER
    if own in _DIRECTIONS or of_rows is Part.UNKNOWN:
        above = flow_in(channel.above) if own is Part.UNKNOWN and among_others else own
        return above if above in (Part.IMPORT, Part.EXPORT, Part.OTHER) else own
    return of_rows


def _is_label(label: str, held: list[str], rows: int) -> bool:
    """An id, a flag, a part of the date, or the row's own number."""
    flag = words.FLAG.search(label) and flow_in(label) is Part.UNKNOWN
    if flag or words.CALENDAR.search(label):
        return True
    cells = sample(held)
    if not all(cell.strip("'").removesuffix(".0").isdecimal() or "E+" in cell for cell in cells):
        return False
    few = len(held) <= max(1, rows // 12)
    if few and (words.NAME.search(label) or min(map(len, cells)) >= 8):
        return True
    if flow_in(label) is not Part.UNKNOWN:
        return False
    if len(held) < max(rows, 3):
        return (
            len(held) == 1 < rows
            and len(held[0].removesuffix(".0")) > 3
            and not words.VALUE.search(label)
        )
    return held[0].isdecimal() and held[1:9] == [str(int(held[0]) + n) for n in range(1, rows)[:8]]
