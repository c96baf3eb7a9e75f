"""A small linear programme, written a block of rows at a time and solved by HiGHS."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csc_array

from optimizer.arrays import Floats, Ints

Terms = Sequence[tuple[Ints, Floats | float]]
"""For each row, one column of each term times its weight."""


class Programme:
    def __init__(self) -> None:
        self._cost = np.zeros(0)
        self._bounds: list[Floats] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._limits = np.zeros((2, 0))

    def columns(self, cost: Floats, low: Floats | float, high: Floats | float) -> Ints:
        first = len(self._cost)
        self._cost = np.concatenate([self._cost, cost])
        self._bounds.append(np.array([low + 0 * cost, high + 0 * cost]))
        return np.arange(first, len(self._cost))

    def charge(self, columns: Ints, cost: Floats) -> None:
        self._cost[columns] += cost

    def at_most(self, terms: Terms, limit: Floats, groups: Ints | None = None) -> None:
        """Rows of one group are added up into one."""
        groups = np.arange(len(limit)) if groups is None else groups
        limit = np.bincount(groups, limit).astype(float)
        self._add(terms, groups, np.array([np.full(len(limit), -np.inf), limit]))

    def equal(self, terms: Terms) -> None:
        """Each row adds up to zero."""
        count = len(terms[0][0])
        self._add(terms, np.arange(count), np.zeros((2, count)))

    def _add(self, terms: Terms, rows: Ints, limits: Floats) -> None:
        rows = rows + self._limits.shape[1]
        self._entries += [(rows, columns, weight * np.ones(len(rows))) for columns, weight in terms]
        self._limits = np.hstack([self._limits, limits])

    def solve(self) -> Floats:
        from scipy.optimize import Bounds, LinearConstraint, milp  # half a second of the start

        rows, columns, weights = map(np.concatenate, zip(*self._entries, strict=True))
        shape = (self._limits.shape[1], len(self._cost))
        matrix = csc_array((weights, (rows.astype(np.int32), columns.astype(np.int32))), shape)
        low, high = np.hstack(self._bounds)
        constraints = LinearConstraint(matrix, self._limits[0], self._limits[1])
        result = milp(self._cost, bounds=Bounds(low, high), constraints=constraints)
        if result.x is None:
            raise ArithmeticError(f"the day plan has no solution: {result.message}")
        return np.asarray(result.x)
