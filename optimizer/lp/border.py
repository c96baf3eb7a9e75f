"""Works out (L^-1 B)' (L^-1 B), which is what the local rows take off the shared ones.

See normal_equations.py for the names. Within one block, a column of L^-1 B is zero above its first
entry of B, and full from there to the block's end: a run. All the runs are substituted together,
one row of each at a time, so numpy does the work in as many calls as the longest has rows. They are
then laid into dense arrays, for a batch of neighbouring blocks each, which BLAS multiplies.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from optimizer.arrays import Floats, Ints

# A batch has about this many entries of B. Measured: smaller batches lose time to Python, and
# larger ones to the zeros in their dense arrays.
_BATCH_ENTRIES = 400
# A judgement: each of these takes about 400 MB. It needs several levels of circuits over many
# sessions to pass them, or stays of weeks with a balance in each step.
_MOST_DENSE, _MOST_PRODUCT_ENTRIES = 50_000_000, 8_000_000


class TooDenseError(ArithmeticError):
    """Each block touches so many shared rows that the structure is of no use."""


class Border:
    """Knows the pattern of B, and where each of its entries goes."""

    def __init__(self, pattern: sparse.csr_matrix, starts: Ints) -> None:
        """`starts` has the first row of each block."""
        height, width = pattern.shape
        self._rows = rows = np.repeat(np.arange(height), np.diff(pattern.indptr))
        keys = (np.searchsorted(starts, rows, side="right") - 1) * width + pattern.indices
        keys, first_entry, run_of_entry = np.unique(keys, return_index=True, return_inverse=True)
        blocks, columns = np.divmod(keys, width)
        firsts = rows[first_entry]
        lengths = np.r_[starts[1:], height][blocks] - firsts

        # With the longest runs first, those that reach any depth are a slice.
        order = np.argsort(-lengths, kind="stable")
        reaching = np.cumsum(np.bincount(lengths)[::-1])[::-1][1:]
        self._edges = np.r_[0, np.cumsum(reaching)]
        self._places = self._edges[rows - firsts[run_of_entry]] + np.argsort(order)[run_of_entry]
        self._firsts = firsts[order]

        tops = np.r_[_batch_starts(pattern, starts), height]
        heights, batches = np.diff(tops), np.searchsorted(tops, firsts, side="right") - 1
        keys, column_of_run = np.unique(batches * width + columns, return_inverse=True)
        lefts = np.searchsorted(keys, np.arange(len(tops)) * width)
        offsets = np.r_[0, np.cumsum(heights * np.diff(lefts))]
        if offsets[-1] > _MOST_DENSE or np.square(np.diff(lefts)).sum() > _MOST_PRODUCT_ENTRIES:
            raise TooDenseError
        within = (column_of_run - lefts[batches]) * heights[batches] + firsts - tops[batches]
        self._dense_places = (offsets[batches] + within)[order]
        self._runs, self._dense = np.empty(self._edges[-1]), np.zeros(offsets[-1])
        self._batches = [
            self._dense[begin:end].reshape(-1, count)
            for (begin, end), count in zip(pairwise(offsets), heights, strict=True)
        ]
        self.columns = [keys[left:right] % width for left, right in pairwise(lefts)]
        """By batch, the columns of B that it touches."""

    def products(self, band: Floats, entries: Floats) -> Iterator[Floats]:
        """By batch, on its columns. `band` is L as LAPACK holds it, and `entries` are B's."""
        self._runs[:] = 0.0
        self._runs[self._places] = entries / band[0, self._rows]
        multipliers = [band[up, :-up] / band[0, up:] for up in range(1, len(band))]
        above: list[Floats] = []
        for depth, (begin, end) in enumerate(pairwise(self._edges.tolist())):
            values, firsts = self._runs[begin:end], self._firsts[: end - begin]
            for up, multiplier in enumerate(multipliers[:depth], 1):
                values -= multiplier[depth - up :].take(firsts) * above[-up][: len(values)]
            self._dense[depth:][self._dense_places[: len(values)]] = values
            above.append(values)
        return (dense @ dense.T for dense in self._batches)


def _batch_starts(pattern: sparse.csr_matrix, starts: Ints) -> Ints:
    """The first row of each batch. Blocks come in order of time, and where that begins again they
    are on other circuits, which one batch would couple with the last for nothing."""
    entries = pattern.indptr[starts]
    first_columns = np.r_[pattern.indices, 0][entries]
    begins = (np.diff(entries // _BATCH_ENTRIES) > 0) | (np.diff(first_columns) < 0)
    return np.asarray(starts[np.r_[True, begins]])
