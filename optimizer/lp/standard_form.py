"""Puts a program in the structured solver's form: equalities on variables from 0 up."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from optimizer.arrays import Floats, Ints
from optimizer.lp.matrices import Matrices

# A variable in more rows than this is cut into copies. A judgement: a day of quarter hours.
_MOST_ROWS = 96
# Where the rows hold a variable at its upper bound, as under a building that is over the limit, its
# dual would grow without end. A judgement: this is far above rounding, and below the tolerance.
_WIDER_SHARE = 1e-9


class StandardForm(NamedTuple):
    """The least `cost` times x, with `matrix` x = `values`, and x from 0 to `widths`.

    The program's own variables come first, less their lower bounds.
    """

    matrix: sparse.csr_matrix
    values: Floats
    cost: Floats
    widths: Floats
    local: int
    """So many of the first rows are local, in the order of their places."""


def standard_form(program: Matrices) -> StandardForm:
    """Each lower bound must be finite."""
    shared = np.flatnonzero((program.places < 0) & (program.limits < np.inf))
    local = np.flatnonzero((program.places >= 0) & (program.limits < np.inf))
    order = np.r_[local[np.argsort(program.places[local], kind="stable")], shared]
    terms, slack = program.terms.tocsr()[order], np.flatnonzero(~program.is_equal[order])
    values = program.limits[order] - terms @ program.low
    slacks = sparse.csr_matrix(
        (np.ones(len(slack)), (slack, np.arange(len(slack)))), (len(order), len(slack))
    )
    matrix = sparse.csr_matrix(sparse.hstack([terms, slacks], "csr"))
    widths = np.r_[(program.high - program.low) * (1 + _WIDER_SHARE), np.full(len(slack), np.inf)]

    # A month's peak is in a row of each quarter hour, and would couple them all with each other.
    # So each day gets a copy of it, which one more row ties to the copy before.
    columns = matrix.indices.astype(np.int64)
    originals, befores = _copy_long_columns(columns, len(widths))
    if count := len(originals):
        ties = np.column_stack([len(widths) + np.arange(count), befores]).ravel()
        values, widths = np.pad(values, (0, count)), np.r_[widths, widths[originals]]
        factors = np.r_[matrix.data, np.tile([1.0, -1.0], count)]
        edges = np.r_[matrix.indptr, matrix.nnz + 2 * np.arange(1, count + 1)]
        matrix = sparse.csr_matrix(
            (factors, np.r_[columns, ties], edges), (len(values), len(widths))
        )
    cost = np.pad(program.cost, (0, len(widths) - len(program.cost)))
    return StandardForm(matrix, values, cost, widths, len(local))


def _copy_long_columns(columns: Ints, count: int) -> tuple[Ints, Ints]:
    """Moves terms, which are in the order of their rows, to new columns, in place. Returns each
    copy's original and its predecessor."""
    long = np.flatnonzero((np.bincount(columns) > _MOST_ROWS)[columns])
    long = long[np.argsort(columns[long], kind="stable")]
    originals = columns[long]
    place = np.arange(len(long)) - np.searchsorted(originals, originals)
    begins_copy = (place > 0) & (place % _MOST_ROWS == 0)
    columns[long] = np.where(place < _MOST_ROWS, originals, count - 1 + np.cumsum(begins_copy))
    return originals[begins_copy], columns[long[np.flatnonzero(begins_copy) - 1]]
