"""The site's metered energy by five-minute slot, in a form that holds years in a few megabytes."""

from array import array
from collections.abc import Iterable
from itertools import chain

import numpy as np

from optimizer.arrays import Floats
from optimizer.durations import DAY_S

SLOT_S = 300  # moving demand windows advance by this much
_EMPTY_DAY = array("d", [0.0, 0.0] * (DAY_S // SLOT_S))


class SiteEnergy:
    """The site's energy by slot: each has its kWh, and the seconds for which it was metered."""

    def __init__(self) -> None:
        self._days: dict[int, array[float]] = {}

    def add(self, start: int, kwh: float, metered_s: float) -> None:
        day, index = _place(start)
        if day not in self._days:
            self._days[day] = _EMPTY_DAY[:]
        self._days[day][index] += kwh
        self._days[day][index + 1] += metered_s

    def fill(self, slots: Iterable[tuple[int, float, float]]) -> None:
        """Set many slots, in rising order, several times faster than `add` would."""
        table = np.fromiter(chain.from_iterable(slots), float).reshape(-1, 3)
        days, seconds = np.divmod(table[:, 0].astype(np.int64), DAY_S)
        for rows in np.split(np.arange(len(days)), np.flatnonzero(np.diff(days)) + 1):
            if rows.size:
                values = _pairs(self._days.setdefault(int(days[rows[0]]), _EMPTY_DAY[:]))
                values[seconds[rows] // SLOT_S] = np.nan_to_num(table[rows, 1:])

    def total(self, start: int, end: int) -> tuple[float, float]:
        """The kWh and the metered seconds of the slots from `start` until before `end`."""
        kwh = metered_s = 0.0
        for day, index in map(_place, range(start, end, SLOT_S)):
            values = self._days.get(day, _EMPTY_DAY)
            kwh, metered_s = kwh + values[index], metered_s + values[index + 1]
        return kwh, metered_s

    def totals(self, starts: Floats, length_s: int) -> Floats:
        """`total` for many windows in rising order: a row of kWh and a row of seconds."""
        days = range(int(starts[0] // DAY_S), int((starts[-1] + length_s) // DAY_S) + 1)
        slots = np.concatenate([_pairs(self._days.get(day, _EMPTY_DAY)) for day in days])
        first = ((starts - days[0] * DAY_S) // SLOT_S).astype(int)
        return np.asarray(slots[first[:, None] + np.arange(length_s // SLOT_S)].sum(axis=1).T)

    def merge(self, other: "SiteEnergy") -> None:
        """Of two records of a slot, take the one that was metered for longer."""
        for day, values in other._days.items():
            ours, theirs = _pairs(self._days.setdefault(day, _EMPTY_DAY[:])), _pairs(values)
            fuller = theirs[:, 1] > ours[:, 1]
            ours[fuller] = theirs[fuller]


def _place(start: int) -> tuple[int, int]:
    day, second = divmod(start, DAY_S)
    return day, 2 * (second // SLOT_S)


def _pairs(day: "array[float]") -> Floats:
    return np.frombuffer(day).reshape(-1, 2)
