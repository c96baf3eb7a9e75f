"""How the numbers of several columns or blocks bear on each other. The shares are judgements."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gateway.common.errors import InputError
from gateway.files.series.account import Account
from gateway.files.series.channels import Channel, holds_numbers
from optimizer.arrays import Bools, Floats
from optimizer.durations import DAY_S

# Fewer rows than this may fit by chance.
_TELLING_ROWS = 6
_ROUNDING = 0.02
_MOST_CHANGES = 4


def by_row(channel: Channel, account: Account) -> Floats:
    """Its numbers in every row of its table, and NaN where it has none."""
    values = np.full(len(channel.timed.table), np.nan)
    try:
        values[channel.rows] = channel.numbers(account.aside())
    except InputError:  # said when the channel is read in earnest
        values[:] = np.nan
    return values


def take_turns(columns: list[Floats], wall: Floats) -> bool:
    """They change over at set times of day, as rate bands do. Import and export follow the sun."""
    used = np.nan_to_num(columns) != 0
    if used.sum() < _TELLING_ROWS or used.sum(axis=0).max() > 1:
        return False
    turn = np.where(used.any(axis=0), used.argmax(axis=0), np.nan)
    changes_s = wall[1:][np.abs(np.diff(turn)) > 0] % DAY_S
    return 0 < np.unique(changes_s).size <= _MOST_CHANGES


def others_turn(channel: Channel, fellows: Sequence[Channel], account: Account) -> Bools:
    """The rows of the fellows that take turns with it, in which its blank means zero."""
    own = by_row(channel, account)
    ours, turn = np.nan_to_num(own) != 0, np.zeros(len(own), dtype=bool)
    for fellow in fellows:
        if (fellow.timed, fellow.choice) != (channel.timed, channel.choice) or fellow is channel:
            continue
        values = by_row(fellow, account)
        theirs = np.nan_to_num(values) != 0
        blank_then = 2 * (theirs & np.isnan(own)).sum() > theirs.sum()
        if blank_then and 2 * (ours & theirs).sum() < ours.sum():
            turn |= ~np.isnan(values) if fellow.part is channel.part else theirs
    return turn


def the_sum(columns: list[Floats]) -> int | None:
    """The place of the only one that is the sum of all the others."""
    if len(columns) < 3 or len(set(map(len, columns))) > 1 or len(columns[0]) < _TELLING_ROWS:
        return None
    values = np.nan_to_num(columns)
    total = values.sum(axis=0)
    found = [place for place, own in enumerate(values) if _agree(own, total - own)]
    return found[0] if len(found) == 1 else None


def the_net(columns: list[Floats]) -> int | None:
    """Among import, export and their difference, the place of the difference."""
    signed = [place for place, own in enumerate(columns) if (own < 0).any() and (own > 0).any()]
    if len(columns) != 3 or len(signed) != 1:
        return None
    return signed[0] if the_sum(columns) not in (None, signed[0]) else None


def follows_a_register(channel: Channel, fellows: Sequence[Channel], account: Account) -> bool:
    """The first row has no use, and each later one has a register's rise since the row before.

    The answer is the same for all the columns that are read together.
    """
    timed, rows = channel.timed, channel.rows
    places = {c.place for c in (channel, *fellows) if c.timed is timed}
    first = timed.table.rows[rows[0]].cells
    if len(rows) < _TELLING_ROWS or any(
        re.search("[1-9]", "".join(first[p : p + 1])) for p in places
    ):
        return False
    others = [
        p
        for p, held in enumerate(timed.held)
        if p not in places | timed.taken and holds_numbers(held)
    ]

    def column(place: int) -> Floats:  # without the first row, whose reading may be a zero
        return by_row(replace(channel, place=place), account)[rows[1:]]

    rises = [np.nan_to_num(np.diff(column(place))) for place in others]
    uses = (np.nan_to_num(column(place)[1:]) for place in places if rises)
    return any(_agree(use, rise) for use in uses for rise in rises)


def _agree(ours: Floats, theirs: Floats) -> bool:
    return bool(np.abs(ours - theirs).sum() < _ROUNDING * np.abs(ours).sum())
