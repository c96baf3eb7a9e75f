"""Finds dates in which day and month have changed places.

A spreadsheet or a portal that expects the other order swaps them wherever the day is 12 or less,
and leaves the rest. Each date is then valid. But neighbouring rows, and the start and the end in
one row, lie months apart where they would otherwise lie close.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats

# Judgements: neighbours may have a weekend between them, and a swap moves a date by about a month
# or more.
_NEAR_DAYS, _FAR_DAYS = 3, 20
# Judgements: fewer pairs of dates may close up by chance, and faulty rows may speak against a swap.
_FEWEST_PAIRS, _MAJORITY = 3, 5
# A judgement: half of the pairs that the first 12 days of one month give.
_MANY_PAIRS = 6


class Swap(Enum):
    """Where day and month have changed places."""

    NOWHERE = auto()
    PERHAPS = auto()
    """The dates would close up, but no day over 12 bears that out."""
    IN_PART = auto()
    THROUGHOUT = auto()


class _Pairs(NamedTuple):
    """Counts of the distinct pairs of different dates that ought to lie close."""

    total: int
    near: int
    """As they are written."""
    healed: int
    """Far apart as written, and near when swapped."""
    broken: int
    anchored: int
    """Healed, with one day over 12, which cannot have been swapped."""

    @property
    def speak_for_swap(self) -> bool:
        return self.healed >= max(_FEWEST_PAIRS, _MAJORITY * self.broken)

    @property
    def prove_swap(self) -> bool:
        """By many pairs, by most of those that lie apart, or by leaving an unbroken run."""
        if not self.anchored or self.broken >= _MANY_PAIRS:
            return False
        apart = self.total - self.near
        if self.healed == apart and not self.broken and self.total >= _MANY_PAIRS:
            return True
        return self.speak_for_swap and (self.healed >= _MANY_PAIRS or 2 * self.healed > apart)


def swapped(days: Floats) -> Floats:
    """Days since 1970, with day and month exchanged where that gives a date. NaN stays."""
    dates = np.nan_to_num(days).astype(np.int64).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    day, month = (dates - months).astype(np.int64), months.astype(np.int64) % 12
    moved = (months + (day - month)).astype("datetime64[D]").astype(np.int64) + month
    return np.where((day < 12) & ~np.isnan(days), moved, days)


def swaps_in(columns: Sequence[Floats]) -> list[Swap]:
    """A verdict on each column of days. The first is what the others should lie close to."""
    lead = columns[0]
    dated = lead[~np.isnan(lead)]
    verdict = _by_order(dated)
    within_rows = [_pairs(lead, other) for other in columns[1:]]
    if any(pairs.prove_swap for pairs in within_rows):
        verdict = Swap.THROUGHOUT
    if verdict is not Swap.THROUGHOUT:
        return [verdict] * len(columns)
    # Another column may have escaped the swap.
    return [
        Swap.NOWHERE
        if _near(swapped(lead), days) > _near(swapped(lead), swapped(days))
        else verdict
        for days in columns
    ]


def _by_order(days: Floats) -> Swap:
    pairs = _pairs(days[:-1], days[1:])
    if pairs.prove_swap:
        return Swap.THROUGHOUT
    # Rows in no order have all kinds of pairs by chance.
    if 3 * (pairs.near + pairs.healed) < 2 * pairs.total:
        return Swap.NOWHERE
    if pairs.anchored and pairs.healed >= _MANY_PAIRS:
        return Swap.IN_PART
    # One row for the first of each month is common.
    several_a_day = len(days) >= 2 * len(np.unique(days))
    return Swap.PERHAPS if pairs.speak_for_swap and several_a_day else Swap.NOWHERE


def _near(first: Floats, second: Floats) -> int:
    return int((np.abs(first - second) <= _NEAR_DAYS).sum())


def _pairs(first: Floats, second: Floats) -> _Pairs:
    differ = np.abs(first - second) > 0
    written = np.unique(np.sort(np.stack([first[differ], second[differ]]), axis=0), axis=1)
    other = swapped(written)
    apart, apart_swapped = (np.abs(days[0] - days[1]) for days in (written, other))
    healed = (apart > _FAR_DAYS) & (apart_swapped <= _NEAR_DAYS)
    broken = (apart <= _NEAR_DAYS) & (apart_swapped > _FAR_DAYS)
    dates = written.astype(np.int64).astype("datetime64[D]")
    fixed = ((dates - dates.astype("datetime64[M]")).astype(np.int64) >= 12).any(axis=0)
    counts = (apart <= _NEAR_DAYS, healed, broken, healed & fixed)
    return _Pairs(len(apart), *(int(each.sum()) for each in counts))
