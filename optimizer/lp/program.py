"""A sparse linear program, built in blocks."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from optimizer.arrays import Bools, Floats, Ints
from optimizer.lp.libraries import by_highs, by_piqp, vertex_by_highs
from optimizer.lp.matrices import Matrices

# Space, in kW or kWh, between rows that would else meet in many places at once. With much less, the
# interior point method stalls on them.
SLACK = 1e-3

Terms = Sequence[tuple[Ints, ArrayLike]]
"""Variables, each with its factor. Each row takes one variable of each term."""


def _spread(value: ArrayLike, count: int) -> Floats:
    spread = np.empty(count)
    spread[:] = value
    return spread


class LinearProgram:
    """A sparse LP that minimises cost over bounded variables.

    Variables and rows are made in blocks, and known by their indices. Rows that are given `places`
    are local: in the order of their places, they share variables only with near neighbours. The
    structured solver gains by that, and the others ignore it.
    """

    def __init__(self) -> None:
        self._cost: list[Floats] = []
        self._bounds: list[tuple[Floats, Floats]] = []
        self._extra_cost: list[tuple[Ints, Floats]] = []
        self._limits: list[Floats] = [np.empty(0)]
        self._is_equal: list[Bools] = [np.empty(0, dtype=bool)]
        self._places: list[Ints] = [np.empty(0, dtype=np.int64)]
        self._entries = [(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0))]
        self._width = self._height = 0

    def variables(
        self, count: int, *, cost: ArrayLike = 0.0, low: ArrayLike = 0.0, high: ArrayLike = np.inf
    ) -> Ints:
        self._cost.append(_spread(cost, count))
        self._bounds.append((_spread(low, count), _spread(high, count)))
        self._width += count
        return np.arange(self._width - count, self._width)

    def add_cost(self, variables: Ints, cost: Floats) -> None:
        self._extra_cost.append((variables, cost))

    def equal(self, values: Floats, terms: Terms = (), *, places: Ints | None = None) -> Ints:
        """New rows that must equal those values. `add` can give them more terms."""
        return self._rows(values, terms, places, is_equal=True)

    def at_most(self, limits: Floats, terms: Terms = (), *, places: Ints | None = None) -> Ints:
        """New rows that must stay within those limits."""
        return self._rows(limits, terms, places, is_equal=False)

    def add(self, rows: Ints, variables: Ints, factors: ArrayLike = 1.0) -> None:
        """A row numbered -1 is one that was not needed; its terms are dropped."""
        kept = rows >= 0
        self._entries.append((rows[kept], variables[kept], _spread(factors, len(rows))[kept]))

    def solve(self, solvers: Sequence[str] = ("piqp", "highs")) -> Floats | None:
        """The first solution, from those solvers in turn, that is optimal and proves feasible."""
        program = self._matrices()
        for name in solvers:
            x = _solver(name)(program)
            if x is not None and program.is_feasible(x := np.clip(x, program.low, program.high)):
                return x
        return None

    def solve_by_simplex(self) -> Floats:
        """A vertex, from HiGHS. Raises ArithmeticError if there is no solution."""
        return vertex_by_highs(self._matrices())

    def cost_of(self, x: Floats) -> float:
        return float(self._costs() @ x)

    def _rows(self, limits: Floats, terms: Terms, places: Ints | None, is_equal: bool) -> Ints:
        self._limits.append(limits)
        self._is_equal.append(np.full(len(limits), is_equal))
        self._places.append(np.full(len(limits), -1) if places is None else places)
        self._height += len(limits)
        rows = np.arange(self._height - len(limits), self._height)
        for variables, factors in terms:
            self.add(rows, variables, factors)
        return rows

    def _costs(self) -> Floats:
        cost = np.concatenate(self._cost)
        for variables, extra in self._extra_cost:
            cost[variables] += extra
        return cost

    def _matrices(self) -> Matrices:
        low, high = (np.concatenate(side) for side in zip(*self._bounds, strict=True))
        rows, columns, factors = (np.concatenate(p) for p in zip(*self._entries, strict=True))
        return Matrices(
            self._costs(),
            low,
            high,
            sparse.coo_matrix((factors, (rows, columns)), (self._height, self._width)),
            np.concatenate(self._limits),
            np.concatenate(self._is_equal),
            np.concatenate(self._places),
        )


def _solver(name: str) -> Callable[[Matrices], Floats | None]:
    if name in ("structured", "structured if quick"):
        from optimizer.lp.interior_point import by_structure  # slow to import

        return partial(by_structure, only_if_quick=name != "structured")
    return {"piqp": by_piqp, "highs": by_highs}[name]
