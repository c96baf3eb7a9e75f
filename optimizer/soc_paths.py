"""What wear depends on, in paths of states of charge: how far, how deep and how full."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np

from optimizer.arrays import Floats

# A judgement: enough to make numpy's calls cheap, and no burden to the memory of a year's study.
_BATCH_STEPS = 200_000

_Item = TypeVar("_Item")


def in_batches(items: Iterable[tuple[_Item, Floats]]) -> Iterator[tuple[list[_Item], list[Floats]]]:
    """Things and their arrays by step, as many at a time as are worth laying end to end."""
    things, arrays, steps = [], [], 0
    for thing, array in items:
        things.append(thing)
        arrays.append(array)
        steps += len(array)
        if steps >= _BATCH_STEPS:
            yield things, arrays
            things, arrays, steps = [], [], 0
    if things:
        yield things, arrays


class SocPaths:
    """Paths laid end to end. Each has its state of charge at the start, and after each step."""

    def __init__(self, socs: Sequence[Floats], step_s: float) -> None:
        counts = np.array([len(soc) for soc in socs])
        self.step_s, self.hours = step_s, (counts - 1) * step_s / 3600
        self._socs, self._firsts = np.concatenate(socs), np.cumsum(counts) - counts
        self._lasts = self._firsts + counts - 1
        self._rises = np.diff(self._socs, prepend=0.0)
        self._rises[self._firsts] = 0.0
        self.moved: Floats = np.abs(self._rises)
        """By step, as a share of the capacity."""

    def by_path(self, by_step: Floats) -> Floats:
        return np.asarray(np.add.reduceat(by_step, self._firsts))

    def soc_hours(self) -> Floats:
        ends = (self._socs[self._firsts] + self._socs[self._lasts]) / 2
        return np.asarray((self.by_path(self._socs) - ends) * self.step_s / 3600)

    def mean_depths(self) -> Floats:
        """Of each path's half cycles, weighted by their depths."""
        moving = np.flatnonzero(self._rises)
        turns = np.zeros(len(self._socs), dtype=bool)
        turns[moving[:-1][np.diff(self._rises[moving] > 0)]] = True
        # A path's last move ends at its last value, which counts as a turn anyway.
        path_of_move = np.searchsorted(self._lasts, moving)
        turns[moving[:-1][np.diff(path_of_move) > 0]] = False
        turns[self._firsts] = turns[self._lasts] = True
        levels, edges = self._socs[turns].tolist(), [0, *np.cumsum(turns)[self._lasts].tolist()]
        squares = np.array([_squared_depths(levels[begin:end]) for begin, end in pairwise(edges)])
        return np.asarray(squares / self.by_path(self.moved).clip(1e-12))


def _squared_depths(turns: list[float]) -> float:
    """Their sum over the half cycles. Rainflow counting (ASTM E1049) finds those, so a ripple does
    not split a deep cycle."""
    total = 0.0
    held: list[float] = []
    for level in turns:
        while len(held) >= 3:
            inner = abs(held[-1] - held[-2])
            if inner > abs(held[-2] - held[-3]) or inner > abs(level - held[-1]):
                break
            total += 2 * inner**2
            del held[-2:]
        held.append(level)
    return total + sum((after - before) ** 2 for before, after in pairwise(held))
