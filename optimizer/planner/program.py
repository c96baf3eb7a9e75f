"""A sparse linear program, built in blocks, and the solvers that take it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from optimizer.arrays import Floats, Ints

_FEASIBLE = 1e-4


def _spread(value: ArrayLike, count: int) -> Floats:
    spread = np.empty(count)
    spread[:] = value
    return spread


class Rows:
    """Constraints of one sense, as triplets."""

    def __init__(self) -> None:
        self.count = 0
        self._bounds: list[Floats] = [np.empty(0)]
        self._terms: list[tuple[Ints, Ints, Floats]] = []

    def new(self, bounds: Floats) -> Ints:
        self._bounds.append(bounds)
        self.count += len(bounds)
        return np.arange(self.count - len(bounds), self.count)

    def add(self, rows: Ints, variables: Ints, factors: ArrayLike = 1.0) -> None:
        """A row numbered -1 is one that was not needed; its terms are dropped."""
        kept = rows >= 0
        self._terms.append((rows[kept], variables[kept], _spread(factors, len(rows))[kept]))

    def assemble(self, width: int) -> tuple[sparse.csc_matrix, Floats]:
        none = (np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0))
        rows, columns, factors = (np.concatenate(p) for p in zip(none, *self._terms, strict=True))
        matrix = sparse.csc_matrix((factors, (rows, columns)), shape=(self.count, width))
        return matrix, np.concatenate(self._bounds)


class Program:
    """Minimise cost, with `equal` rows at their bounds and `at_most` rows within theirs."""

    def __init__(self) -> None:
        self.equal = Rows()
        self.at_most = Rows()
        self._columns: list[tuple[Floats, Floats, Floats]] = []
        self._width = 0

    def variables(
        self, count: int, *, cost: ArrayLike = 0.0, low: ArrayLike = 0.0, high: ArrayLike = np.inf
    ) -> Ints:
        self._columns.append((_spread(cost, count), _spread(low, count), _spread(high, count)))
        self._width += count
        return np.arange(self._width - count, self._width)

    def solve(self, solvers: tuple[str, ...] = ("piqp", "highs")) -> Floats | None:
        """The first answer that is optimal and checks out as feasible."""
        cost, low, high = (np.concatenate(part) for part in zip(*self._columns, strict=True))
        equal, equal_to = self.equal.assemble(self._width)
        at_most, limits = self.at_most.assemble(self._width)
        for name in solvers:
            x = _SOLVERS[name](cost, equal, equal_to, at_most, limits, low, high)
            if x is not None:
                x = np.clip(x, low, high)
                errors = np.concatenate([np.abs(equal @ x - equal_to), at_most @ x - limits])
                if errors.max(initial=0.0) <= _FEASIBLE * max(1.0, np.abs(x).max() / 1000):
                    return x
        return None


def _piqp(
    cost: Floats,
    equal: sparse.csc_matrix,
    equal_to: Floats,
    at_most: sparse.csc_matrix,
    limits: Floats,
    low: Floats,
    high: Floats,
) -> Floats | None:
    """An interior point method. Among equally cheap plans it picks the most even one."""
    import piqp

    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-5
    solver.settings.eps_rel = 1e-8
    solver.settings.eps_duality_gap_rel = 1e-7
    solver.settings.max_iter = 120
    solver.settings.preconditioner_iter = 2
    no_squares = sparse.csc_matrix((len(cost), len(cost)))
    rows = (at_most, np.full(len(limits), -np.inf), limits) if len(limits) else (None, None, None)
    solver.setup(no_squares, cost, equal, equal_to, *rows, low, high)
    return np.array(solver.result.x) if solver.solve() == piqp.PIQP_SOLVED else None


def _highs(
    cost: Floats,
    equal: sparse.csc_matrix,
    equal_to: Floats,
    at_most: sparse.csc_matrix,
    limits: Floats,
    low: Floats,
    high: Floats,
) -> Floats | None:
    from scipy.optimize import linprog

    bounds = np.column_stack([low, high])
    solver: Any = linprog  # its type stubs leave out sparse matrices
    result = solver(cost, at_most, limits, equal, equal_to, bounds, options={"time_limit": 150})
    return result.x if result.success else None


_SOLVERS = {"piqp": _piqp, "highs": _highs}
