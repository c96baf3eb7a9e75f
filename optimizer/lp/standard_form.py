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
    renumbered = np.full(len(program.limits), -1)
    renumbered[order] = np.arange(len(order))
    terms, count = program.terms, len(program.cost)
    kept, slack = renumbered[terms.row] >= 0, np.flatnonzero(~program.is_equal[order])
    rows = np.r_[renumbered[terms.row[kept]], slack]
    columns = np.r_[terms.col[kept], count + np.arange(len(slack))]
    factors = np.r_[terms.data[kept], np.ones(len(slack))]
    widths = np.r_[(program.high - program.low) * (1 + _WIDER_SHARE), np.full(len(slack), np.inf)]

    # A month's peak is in a row of each quarter hour, and would couple them all with each other.
    # So each day gets a copy of it, which one more row ties to the copy before.
    originals, befores = _copy_long_columns(rows, columns, len(widths))
    ties, copies = len(order) + np.arange(len(befores)), len(widths) + np.arange(len(befores))
    signs = np.repeat([1.0, -1.0], len(ties))
    widths = np.r_[widths, widths[originals]]
    return StandardForm(
        sparse.csr_matrix(
            (np.r_[factors, signs], (np.r_[rows, ties, ties], np.r_[columns, copies, befores])),
            (len(order) + len(ties), len(widths)),
        ),
        np.r_[(program.limits - terms @ program.low)[order], np.zeros(len(ties))],
        np.pad(program.cost, (0, len(widths) - count)),
        widths,
        len(local),
    )


def _copy_long_columns(rows: Ints, columns: Ints, count: int) -> tuple[Ints, Ints]:
    """Moves terms to new columns, in place. Returns each copy's original and its predecessor."""
    long = np.flatnonzero((np.bincount(columns) > _MOST_ROWS)[columns])
    long = long[np.lexsort((rows[long], columns[long]))]
    originals = columns[long]
    place = np.arange(len(long)) - np.searchsorted(originals, originals)
    begins_copy = (place > 0) & (place % _MOST_ROWS == 0)
    columns[long] = np.where(place < _MOST_ROWS, originals, count - 1 + np.cumsum(begins_copy))
    return originals[begins_copy], columns[long[np.flatnonzero(begins_copy) - 1]]
