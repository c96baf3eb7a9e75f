"""Solves the normal equations A D A' y = r of a program whose rows are mostly local.

A local row shares variables only with its neighbours, as a battery's balance in one step does with
that in the next. The other rows, such as the meter's, are shared. With the local rows first:

    | M  B |    M is a narrow band, which falls apart into one block for each session.
    | B' C |    C is small, since the fleet is coupled by only a few rows for each step.

So M is factored as a band, L L', and the shared rows are solved on their Schur complement, which is
C - (L^-1 B)' (L^-1 B). The time for all that grows in step with the number of sessions.

The pattern is worked out once. Each iteration of the interior point method only changes D.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from optimizer.arrays import Bools, Floats, Ints
from optimizer.lp.border import Border

# The diagonal grows by this share, so that rounding leaves no pivot at or below zero. A judgement:
# some hundred times the rounding error of one number.
_DIAGONAL_SHARE = 1e-13

Solve = Callable[[Floats], Floats]


class _Pairs(NamedTuple):
    """Pairs of entries in one column of A. Each adds a term to the upper triangle of A D A'."""

    uppers: Ints
    lowers: Ints
    columns: Ints
    products: Floats

    def only(self, chosen: Bools) -> "_Pairs":
        return _Pairs._make(field[chosen] for field in self)

    def into(self, entries: Ints, count: int, width: int) -> sparse.coo_matrix:
        """The matrix that takes the diagonal of D to so many entries."""
        return sparse.coo_matrix((self.products, (entries, self.columns)), (count, width))


class NormalEquations:
    """Holds the pattern of A D A'. Raises TooDenseError if that has too little structure."""

    def __init__(self, matrix: sparse.csc_matrix, local: int) -> None:
        """The first `local` rows are the local ones."""
        height, width = matrix.shape
        self._local, self._shared = local, (shared := height - local)
        pairs = _pairs(matrix)

        band = pairs.only(pairs.lowers < local)
        offsets = band.lowers - band.uppers
        bands = int(offsets.max(initial=0)) + 1
        self._to_band = band.into(band.uppers * bands + offsets, local * bands, width)

        border = pairs.only((pairs.uppers < local) & (pairs.lowers >= local))
        keys, entries = np.unique(
            border.uppers * shared + border.lowers - local, return_inverse=True
        )
        self._to_border = border.into(entries, len(keys), width)
        self._b = sparse.csr_matrix((np.ones(len(keys)), np.divmod(keys, shared)), (local, shared))
        self._border = Border(self._b, _block_starts(band, local))

        corner = pairs.only(pairs.uppers >= local)
        uppers, lowers = corner.uppers - local, corner.lowers - local
        # Each is entered twice, mirrored. So the diagonal counts half.
        corner.products[uppers == lowers] *= (1 + _DIAGONAL_SHARE) / 2
        self._corner = corner
        parts = [uppers * shared + lowers, lowers * shared + uppers]
        parts += [(each[:, None] * shared + each).ravel() for each in self._border.columns]
        keys, self._schur_entries = np.unique(np.concatenate(parts), return_inverse=True)
        self._schur = sparse.csc_matrix(
            (np.ones(len(keys)), np.divmod(keys, shared)), (shared, shared)
        )

    def factored(self, diagonal: Floats) -> Solve:
        """Solves with that D, until the next call. Raises ArithmeticError if it is singular."""
        band, solve_local = _factored_band((self._to_band @ diagonal).reshape(self._local, -1).T)
        b = self._b
        b.data = self._to_border @ diagonal
        corner = -self._corner.products * diagonal[self._corner.columns]
        taken_off = (product.ravel() for product in self._border.products(band, b.data))
        terms = np.concatenate([corner, corner, *taken_off])
        self._schur.data = np.negative(np.bincount(self._schur_entries, terms), dtype=float)
        try:
            schur = splu(
                self._schur, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
        except RuntimeError as error:
            raise ArithmeticError("the shared rows are singular") from error

        def solve(right: Floats) -> Floats:
            local, shared = right[: self._local], right[self._local :]
            shared = schur.solve(shared - b.T @ solve_local(local))
            return np.concatenate([solve_local(local - b @ shared), shared])

        return solve


def _factored_band(band: Floats) -> tuple[Floats, Solve]:
    """The Cholesky factor, and a solver. LAPACK's tridiagonal routines are three times as fast."""
    band[0] *= 1 + _DIAGONAL_SHARE
    if len(band) == 2:
        pivots, below, failed = lapack.dpttrf(band[0], band[1, :-1])
        if not failed:
            roots = np.sqrt(pivots)
            factor = np.array([roots, roots * np.r_[below, 0.0]])
            return factor, lambda right: lapack.dpttrs(pivots, below, right)[0]
    factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
    if failed:
        raise ArithmeticError("a block of local rows is singular")
    return factor, lambda right: lapack.dpbtrs(factor, right, lower=1)[0]


def _block_starts(band: _Pairs, count: int) -> Ints:
    """The rows that no pair joins to an earlier one."""
    spans = np.bincount(band.uppers, minlength=count) - np.bincount(band.lowers, minlength=count)
    return np.flatnonzero(np.r_[0, np.cumsum(spans)][:count] == 0)


def _pairs(matrix: sparse.csc_matrix) -> _Pairs:
    rows = matrix.indices.astype(np.int64)
    columns = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
    ends = matrix.indptr[1:][columns]
    firsts = [np.arange(len(rows))]
    while len(entries := firsts[-1]):
        firsts.append(entries[entries + len(firsts) < ends[entries]])
    first = np.concatenate(firsts)
    second = np.concatenate([entries + apart for apart, entries in enumerate(firsts)])
    products = matrix.data[first] * matrix.data[second]
    return _Pairs(rows[first], rows[second], columns[first], products)
