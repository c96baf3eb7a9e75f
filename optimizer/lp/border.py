"""Works out (L^-1 B)' (L^-1 B), which is what the local rows take off the shared ones.

See normal_equations.py for the names. Neighbouring blocks touch nearly the same few columns of B.
So a batch of them has a narrow dense part of L^-1 B, which BLAS multiplies by itself. A section of
many batches is substituted together, one row of each block at a time, so numpy does that in as many
calls as the tallest block has rows.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from optimizer.arrays import Floats, Ints

# A batch has about this many entries of B. Measured: smaller batches lose time to Python, and
# larger ones to the zeros in their dense arrays.
_BATCH_ENTRIES = 800
# Measured likewise: a section with more numbers than this no longer fits the processor's cache.
_SECTION_SIZE = 200_000
# A judgement: they take about 400 MB. It needs several levels of circuits over many sessions to
# pass this, or stays of weeks with a balance in each step.
_MOST_PRODUCT_ENTRIES = 8_000_000


class TooDenseError(ArithmeticError):
    """Each block touches so many shared rows that the structure is of no use."""


class Border:
    """Knows the pattern of B, and where each of its entries goes."""

    def __init__(self, pattern: sparse.csr_matrix, starts: Ints) -> None:
        """`starts` has the first row of each block."""
        tops = np.r_[_batch_starts(pattern, starts), pattern.shape[0]]
        batches = [
            np.unique(pattern.indices[begin:end], return_inverse=True)
            for begin, end in pairwise(pattern.indptr[tops].tolist())
        ]
        self.columns = [columns.astype(np.int64) for columns, _ in batches]
        """By batch, the columns of B that it touches."""
        widths = np.array([len(columns) for columns in self.columns])
        if widths @ widths > _MOST_PRODUCT_ENTRIES:
            raise TooDenseError
        places = np.concatenate([places for _, places in batches])
        row_entries = pattern.indptr.astype(np.int64)
        self._sections = [
            _Section(row_entries, places, starts, tops[first : end + 1], widths[first:end])
            for first, end in pairwise(_section_edges(tops, widths))
        ]

    def products(self, band: Floats, entries: Floats) -> Iterator[Floats]:
        """By batch, on its columns. `band` is L as LAPACK holds it, and `entries` are B's."""
        band = np.ascontiguousarray(band)  # or each section would copy all of it
        for section in self._sections:
            yield from section.products(band, entries)


class _Section:
    """Some batches in one dense array: the first row of each block, then the second, and so on.

    The tallest blocks come first, so those that reach any depth are a slice of those above.
    """

    def __init__(
        self, row_entries: Ints, places: Ints, starts: Ints, tops: Ints, widths: Ints
    ) -> None:
        """`row_entries` has each row's first entry, and `places` each entry's column within its
        batch. `tops` has the first row of each batch, and then the row after the last."""
        top, end = tops[0], tops[-1]
        starts = starts[np.searchsorted(starts, top) : np.searchsorted(starts, end)]
        heights = np.diff(starts, append=end)
        depths = np.arange(top, end) - starts.repeat(heights)
        edges = np.r_[0, np.cumsum(np.bincount(depths))]
        ranks = np.argsort(np.argsort(-heights, kind="stable"))
        lines = edges[depths] + ranks.repeat(heights)  # where each row lies in the dense array

        self._shape = (int(end - top), int(widths.max()))
        self._levels = list(pairwise(edges.tolist()))
        self._rows = np.empty_like(lines)
        self._rows[lines] = np.arange(top, end)
        self._entries = slice(row_entries[top], row_entries[end])
        self._entry_lines = lines.repeat(np.diff(row_entries[top : end + 1]))
        self._places = self._entry_lines * self._shape[1] + places[self._entries]
        self._batches = list(zip(np.split(lines, tops[1:-1] - top), widths.tolist(), strict=True))

    def products(self, band: Floats, entries: Floats) -> Iterator[Floats]:
        pivots, dense = band[0].take(self._rows), np.zeros(self._shape)
        dense.ravel()[self._places] = entries[self._entries] / pivots.take(self._entry_lines)
        multipliers = [
            (band[up].take(self._rows - up, mode="clip") / pivots)[:, None]
            for up in range(1, len(band))
        ]
        for depth, (begin, end) in enumerate(self._levels):
            for up, multiplier in enumerate(multipliers[:depth], 1):
                above = self._levels[depth - up][0]
                dense[begin:end] -= multiplier[begin:end] * dense[above : above + end - begin]
        for lines, width in self._batches:
            if width:
                batch = dense.take(lines, axis=0).T
                # At this size the general product is twice as fast as the symmetric one.
                yield blas.dgemm(1.0, batch, batch, trans_b=1)[:width, :width]


def _batch_starts(pattern: sparse.csr_matrix, starts: Ints) -> Ints:
    """The first row of each batch. Blocks come in order of time, and where that begins again they
    are on other circuits, which one batch would couple with the last for nothing."""
    entries = pattern.indptr[starts]
    first_columns = np.r_[pattern.indices, 0][entries]
    begins = (np.diff(entries // _BATCH_ENTRIES) > 0) | (np.diff(first_columns) < 0)
    return np.asarray(starts[np.r_[True, begins]])


def _section_edges(tops: Ints, widths: Ints) -> list[int]:
    """The first batch of each section, and then the number of batches."""
    edges, widest = [0], int(widths[0])
    for batch, width in enumerate(widths[1:].tolist(), 1):
        widest = max(widest, width)
        if (tops[batch + 1] - tops[edges[-1]]) * widest > _SECTION_SIZE:
            edges.append(batch)
            widest = width
    return [*edges, len(widths)]
