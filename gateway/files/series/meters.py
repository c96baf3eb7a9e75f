"""Tells apart the meters or price zones whose rows share one column."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from gateway.files.row_choice import is_chosen
from gateway.files.series import relations, words
from gateway.files.series.account import Account
from gateway.files.series.channels import Channel, holds_numbers
from gateway.files.series.price_areas import own_area
from gateway.files.series.words import plain
from gateway.files.table import listed

# A judgement: a clock change repeats an hour, while a second meter repeats most of the file.
_SIDE_BY_SIDE = 1.25


def pieces(channel: Channel, account: Account, adds: bool = True) -> list[Channel]:
    """The channel split until each piece has each time once. The pieces are to be added up.

    Meters that follow each other, rate bands, and meters that the user chose are all kept. Other
    rows that stand side by side may be other sites or parts of one, so it asks.
    """
    timed = channel.timed
    headings = timed.table.headings
    times = _times(channel)
    place, gain = _telling_apart(channel, times)
    if place is None:
        _note_a_meter_change(channel, account)
        return [channel]
    groups: dict[str, list[int]] = defaultdict(list)
    cells = timed.cells(place)
    for row in channel.rows.tolist():
        groups[cells[row]].append(row)
    heading, names = headings[place], list(groups)
    bands = all(words.BAND.search(plain(name)) for name in names)
    totals = [name for name in names if plain(name) in ("lmp", "total")]
    if totals:
        account.warn(f"of {heading!r}, only {totals[0]!r} is read. The others are its parts.")
        names = totals[:1]
    elif adds and (whole := _the_whole(channel, groups, account)):
        account.warn(f"of {heading!r}, only {whole!r} is read, since the others come to it.")
        names = [whole]
    elif not adds and (own := _own_prices(names, heading, account)):
        names = [own]
    elif adds and (bands or gain < _SIDE_BY_SIDE or is_chosen(heading, account.options)):
        account.warn(f"the rows of {listed(names)} under {heading!r} are added up.")
    else:
        several = (
            " Give it several times to add them up, if each is a part of the electricity used."
        )
        several *= adds
        # A gas meter beside that of electricity fills fewer columns.
        names.sort(key=lambda name: -sum(map(bool, timed.table.rows[groups[name][-1]].cells)))
        account.ask(
            f"rows {heading}",
            f"{heading!r} has {len(names)} values for the same times. Choose one, as in "
            f"{account.option('rows', f'{heading}={names[0]}')}, from {listed(names, 30)}."
            + several,
        )
        names = names[:1]
    parts = (replace(channel, rows=np.array(groups[name])) for name in names)
    return [piece for part in parts for piece in pieces(part, account, adds)]


def _the_whole(channel: Channel, groups: dict[str, list[int]], account: Account) -> str | None:
    """The rows that are the net or the sum of the others."""
    if len(groups) < 3 or account.options.rows or account.reading.kind != "load":
        return None
    values = relations.by_row(channel, account)
    columns = [values[rows] for rows in groups.values()]
    place = relations.the_net(columns)
    place = relations.the_sum(columns) if place is None else place
    return None if place is None else list(groups)[place]


def _own_prices(names: list[str], heading: str, account: Account) -> str | None:
    """The only rows that hold prices, or those of the site's area."""
    priced = [name for name in names if words.PRICE.search(plain(name))]
    names = priced if any(map(words.units_in, priced)) else names
    if (own := 0 if len(names) == 1 else own_area(names, account.zone)) is None:
        return None
    account.warn(
        f"of {heading!r}, only {names[own]!r} is read, as the price at the site. For other rows, "
        f"pass {account.option('rows', f'{heading}=VALUE')}."
    )
    return names[own]


def _times(channel: Channel) -> list[float]:
    timed = channel.timed
    times = timed.moments.wall - np.nan_to_num(timed.moments.offsets_s)
    if timed.periods:
        times = times + timed.periods.place * timed.periods.length_s
    return list(np.nan_to_num(times[channel.rows]).tolist())


def _own_cells(channel: Channel, place: int) -> list[str]:
    rows = channel.timed.table.rows
    cells = (rows[row].cells for row in channel.rows.tolist())
    return [held[place] if place < len(held) else "" for held in cells]


def _telling_apart(channel: Channel, times: list[float]) -> tuple[int | None, float]:
    """The column that best explains why times repeat, and how many rows it finds for a time."""
    timed, distinct = channel.timed, len(set(times))
    if distinct == len(times):
        return None, 1.0
    values = _own_cells(channel, channel.place)
    copies = len(set(zip(times, values, strict=True))) == distinct
    best: tuple[float, bool, int] | None = None
    for place, held in enumerate(timed.held):
        label = plain(timed.table.headings[place])
        if place in timed.taken or place == channel.place or len(held) < 2:
            continue
        numeric, names_it = holds_numbers(held), words.NAME.search(label)
        if words.FLAG.search(label) or (
            numeric and not names_it and len(held) > len(times) / distinct + 1
        ):
            continue
        gain = len(set(zip(times, _own_cells(channel, place), strict=True))) / distinct
        changed = gain > 1 and words.METER.search(label) and not copies
        if gain >= _SIDE_BY_SIDE or changed:
            merit = (gain, not numeric, -place)
            best = max(best or merit, merit)
    return (-best[2], best[0]) if best else (None, 1.0)


def _note_a_meter_change(channel: Channel, account: Account) -> None:
    for place, held in enumerate(channel.timed.held):
        heading = channel.timed.table.headings[place]
        few = 1 < len(held) <= max(2, len(channel.rows) // 24) and place != channel.place
        if not few or not words.METER.search(plain(heading)) or words.units_in(heading):
            continue
        if len(names := list(dict.fromkeys(filter(None, _own_cells(channel, place))))) > 1:
            account.warn(
                f"{heading!r} changes ({listed(names)}), and the rows are read as one meter. "
                f"For one alone, pass {account.option('rows', f'{heading}={names[-1]}')}."
            )
