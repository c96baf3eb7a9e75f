"""A linear program as plain arrays, which is how each solver takes it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from optimizer.arrays import Bools, Floats, Ints

# How far a solution may miss a row, in kW or kWh. A judgement: ten times PIQP's own tolerance, so
# that sound solutions pass, and far below what a meter shows.
_FEASIBLE = 1e-4


class Matrices(NamedTuple):
    """The least `cost` times x, for x from `low` to `high`, with each row at or under its limit."""

    cost: Floats
    low: Floats
    high: Floats
    terms: sparse.coo_matrix
    limits: Floats
    is_equal: Bools
    places: Ints
    """By row: see `LinearProgram`. It is -1 for a shared row."""

    def rows(self, chosen: Bools) -> tuple[sparse.csc_matrix, Floats]:
        """Those rows, in their order, and their limits."""
        terms, renumbered = self.terms, np.cumsum(chosen) - 1
        kept = chosen[terms.row]
        matrix = sparse.csc_matrix(
            (terms.data[kept], (renumbered[terms.row[kept]], terms.col[kept])),
            shape=(int(chosen.sum()), len(self.cost)),
        )
        return matrix, self.limits[chosen]

    def equalities(self) -> tuple[sparse.csc_matrix, Floats]:
        return self.rows(self.is_equal)

    def inequalities(self) -> tuple[sparse.csc_matrix, Floats]:
        return self.rows(~self.is_equal & (self.limits < np.inf))

    def is_feasible(self, x: Floats) -> bool:
        excess = self.terms @ x - self.limits
        errors = np.where(self.is_equal, np.abs(excess), excess)
        return bool(errors.max(initial=0.0) <= tolerance(x))


def tolerance(x: Floats) -> float:
    """It grows with a site of over a megawatt."""
    return _FEASIBLE * max(1.0, float(np.abs(x).max()) / 1000)
