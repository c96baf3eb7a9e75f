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

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from optimizer.arrays import Floats, Ints
from optimizer.lp.border import Border, TooDenseError

# The diagonal grows by this share, so that rounding leaves no pivot at or below zero. Measured on
# seeded problems: with a hundred times as much, one in 150 ends with a row that it cannot meet.
_DIAGONAL_SHARE = 1e-15

Solve = Callable[[Floats], Floats]


class NormalEquations:
    """Holds the pattern of A D A'. Raises TooDenseError if that has too little structure."""

    def __init__(self, matrix: sparse.csr_matrix, local: int, most_entries: float) -> None:
        """The first `local` rows are the local ones. `most_entries` is for the Schur complement."""
        local_rows, shared_rows = matrix[:local], matrix[local:]
        self._local, shared = local, matrix.shape[0] - local
        self._to_band = _band_terms(local_rows)
        shared_columns = shared_rows.T.tocsr()

        keys, self._to_border = _product_terms(local_rows, shared_columns)
        self._b = sparse.csr_matrix((np.ones(len(keys)), np.divmod(keys, shared)), (local, shared))
        starts = _block_starts(self._to_band)
        self._border = Border(self._b, starts)
        self.blocks: Ints = np.zeros(matrix.shape[1], dtype=np.int64)
        """By variable, the block of its local rows, from 1. It is 0 if it is in none."""
        self.blocks[local_rows.indices] = np.repeat(
            np.arange(len(starts)) + 1, np.diff(local_rows.indptr[np.r_[starts, local]])
        )

        keys, self._to_corner = _product_terms(shared_rows, shared_columns)
        self._growth = 1 + _DIAGONAL_SHARE * np.equal(*np.divmod(keys, shared))
        self._schur = _schur_pattern(keys, self._border.columns, shared)
        if self._schur.nnz > most_entries:
            raise TooDenseError
        parts = [keys, *((each[:, None] * shared + each).ravel() for each in self._border.columns)]
        filled = self._schur.tocoo()
        places = filled.col.astype(np.int64) * shared + filled.row
        self._schur_entries = np.searchsorted(places, np.concatenate(parts))

    def factored(self, diagonal: Floats) -> Solve:
        """Solves with that D, until the next call. Raises ArithmeticError if it is singular."""
        band = np.zeros((len(self._to_band), self._local))
        for apart, terms in enumerate(self._to_band):
            band[apart, : self._local - apart] = terms @ diagonal
        band, solve_local = _factored_band(band)
        b = self._b
        b.data = self._to_border @ diagonal
        corner = self._growth * (self._to_corner @ diagonal)
        taken_off = np.concatenate([-corner, *self._border.products(band, b.data)], axis=None)
        self._schur.data = np.negative(np.bincount(self._schur_entries, taken_off), dtype=float)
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


def _band_terms(rows: sparse.csr_matrix) -> list[sparse.csr_matrix]:
    """For each diagonal of M, from the main one down, the matrix that takes D to it."""
    height, columns = rows.shape[0], rows.tocsc()
    used = np.diff(columns.indptr) > 0
    spans = (
        columns.indices[columns.indptr[1:][used] - 1] - columns.indices[columns.indptr[:-1][used]]
    )
    below = [
        rows[: height - apart].multiply(rows[apart:]).tocsr()
        for apart in range(1, spans.max(initial=0) + 1)
    ]
    return [rows.power(2), *below]


def _block_starts(to_band: list[sparse.csr_matrix]) -> Ints:
    """The rows that the band joins to no earlier one."""
    joined = np.zeros(to_band[0].shape[0], dtype=bool)
    for apart, terms in enumerate(to_band):
        uppers = np.flatnonzero(np.diff(terms.indptr))
        for down in range(1, apart + 1):
            joined[uppers + down] = True
    return np.flatnonzero(~joined)


def _schur_pattern(corner: Ints, columns: list[Ints], size: int) -> sparse.csc_matrix:
    """It has C's entries, and one for each two columns that a batch touches."""
    touched, edges = np.concatenate(columns), np.cumsum([0, *map(len, columns)])
    batches = sparse.csr_matrix((np.ones(len(touched)), touched, edges), (len(columns), size))
    own = sparse.csc_matrix((np.ones(len(corner)), np.divmod(corner, size)), (size, size))
    pattern = sparse.csc_matrix(batches.T @ batches + own)
    pattern.sort_indices()
    return pattern


def _product_terms(
    left: sparse.csr_matrix, right: sparse.csr_matrix
) -> tuple[Ints, sparse.csr_matrix]:
    """Where `left` D `right` has entries, counted along its rows, and what takes D to them."""
    pairs = right[left.indices].tocoo()  # a row for each entry of `left`
    rows = np.repeat(np.arange(left.shape[0]), np.diff(left.indptr))[pairs.row]
    # With the index numpy sorts stably, which is quick as these are nearly in order.
    keys, _, entries = np.unique(
        rows * right.shape[1] + pairs.col, return_index=True, return_inverse=True
    )
    terms = (left.data[pairs.row] * pairs.data, (entries, left.indices[pairs.row]))
    return keys, sparse.csr_matrix(terms, (len(keys), left.shape[1]))
