"""The structured solver: Mehrotra's predictor and corrector, on the sparse normal equations.

It starts inside all the bounds and stays there, and closes in on the rows as it goes. Each variable
has a gap to each of its two bounds, and each gap a dual. The arrays of those have two rows, for the
lower and the upper bound, and the second is negative, so that one formula serves both. The change
of a gap or a dual is its step as a share of its present value.

At 2,000 vehicles an array has nearly a million numbers, and to allocate one takes longer than to
fill it. So the arithmetic is done in place.
"""

import numpy as np

from optimizer.arrays import Floats
from optimizer.lp.matrices import Matrices, tolerance
from optimizer.lp.normal_equations import NormalEquations, Solve
from optimizer.lp.standard_form import StandardForm, standard_form

_MOST_ITERATIONS = 150  # A judgement: about twice what the hardest seeded problems take.
# The cost is proved to be within this share of the optimum. It is PIQP's setting too.
_GAP_SHARE = 1e-7
_TO_BOUNDARY = 0.995  # of the longest step that stays inside the bounds: the usual value
# Measured on fleets of 200 to 2,000: this share of the blocks may stop short of the others, and
# further from their bounds. It saves a third of the iterations.
_SHORT_SHARE, _ALONE_TO_BOUNDARY = 0.1, 0.9
# Only equal steps are sure to close in on the rows. A judgement: most problems are done by then.
_TOGETHER_FROM = 30
# A variable with no upper bound gets one at this many times the largest start. A judgement: that
# is already the size of the site. A solution that comes near it is refused.
_FAR_TIMES = 1e4
# Measured on fleets of 200 to 2,000: the first gaps times their duals add up to this many times the
# first cost. With much less the first steps are short, and with much more they only undo it.
_START_TIMES = 3
# Measured likewise: a variable of the whole site is kept from its bounds by its size over a typical
# one's, to this power. It saves iterations, and more of them in a larger fleet.
_WEIGHT_POWER = 0.5
# Measured likewise: where the predictor would change a gap or a dual by more than this, it is far
# from the step that is taken, so the corrector makes up for no more. It saves a sixth of them.
_MOST_CHANGE = 1.3
# Each step is damped by this over 1 + the variable's square. A judgement: it only keeps D finite,
# and is too small to slow the steps.
_DAMPING = 1e-9


def by_structure(program: Matrices, *, only_if_quick: bool = False) -> Floats | None:
    """None if it finds no optimum, or if the program has too little structure to try."""
    if not (program.places >= 0).any() or np.isinf(program.low).any():
        return None
    # Measured for 500 vehicles: where the Schur complement has twice the program's entries, PIQP is
    # quicker. With six times, as when each two connectors share a cabinet, it is ten times quicker.
    most_entries = program.terms.nnz if only_if_quick else np.inf
    try:
        with np.errstate(divide="raise", over="raise", invalid="raise"):
            x = _Iterate(standard_form(program), most_entries).optimum()
    except ArithmeticError:
        return None
    return program.low + x[: len(program.low)]


class _Iterate:
    """The primal and dual point, which `optimum` moves."""

    def __init__(self, form: StandardForm, most_entries: float) -> None:
        self._equations = NormalEquations(form.matrix, form.local, most_entries)
        self._form, self._by_column = form, form.matrix.T
        self._block_count = int(self._equations.blocks.max()) + 1
        x = _starting_point(form)
        highs = np.where(np.isinf(form.widths), _FAR_TIMES * x.max(), form.widths)
        self._gaps = np.array([x, x - highs])
        self._weights = np.maximum(1, x / np.median(x)) ** _WEIGHT_POWER
        self._weights /= 2 * self._weights.sum()
        total = _START_TIMES * max(1.0, float(np.abs(form.cost) @ x))
        self._duals = total * self._weights / self._gaps
        self._duals[0] += form.cost.clip(0)
        self._duals[1] += form.cost.clip(None, 0)
        self._reduced = form.cost.copy()
        """The cost, less what the rows' duals make of each variable."""
        self._changes, self._aims = np.empty((2, 2, len(x)))
        self._diagonal, self._pull, self._x_step = np.empty((3, len(x)))

    def optimum(self) -> Floats:
        """Raises ArithmeticError if it is not reached."""
        form, (x, room) = self._form, self._gaps
        for iteration in range(_MOST_ITERATIONS):
            gap = float(np.vdot(self._gaps, self._duals))
            allowed = _GAP_SHARE * max(1.0, abs(form.cost @ x))
            if gap < allowed and np.abs(form.values - form.matrix @ x).max() < tolerance(x) / 2:
                unproved = np.abs(self._reduced - self._duals.sum(axis=0)) @ x
                if (np.isinf(form.widths) & (x > -room)).any():
                    break
                if gap + unproved < allowed:
                    return np.asarray(x)
            self._step(gap, together=iteration >= _TOGETHER_FROM)
        raise ArithmeticError("the interior point method found no optimum")

    def _step(self, gap: float, together: bool) -> None:
        gaps, duals, changes, aims = self._gaps, self._duals, self._changes, self._aims
        diagonal, pull, step = self._diagonal, self._pull, self._x_step
        np.divide(duals, gaps, out=aims)
        np.square(gaps[0], out=diagonal)
        diagonal += 1
        np.divide(_DAMPING, diagonal, out=diagonal)
        diagonal += aims[0]
        diagonal += aims[1]
        solve = self._equations.factored(np.reciprocal(diagonal, out=diagonal))

        # The predictor aims at the optimum. Each dual would change by -1 less its gap's change.
        self._direction(solve, self._reduced)
        along, back = 1 / max(1.0, -changes.min()), 1 / max(1.0, 1 + changes.max())
        first, second = (duals @ step).sum(), np.divide(step, diagonal, out=pull) @ step
        predicted = gap * (1 - back) + first * (along - back - along * back) - second * along * back

        # The corrector aims at the central path, the nearer the less the predictor gained, and
        # makes up for the product of the predictor's changes.
        changes.clip(-1 - _MOST_CHANGE, _MOST_CHANGE, out=aims)
        aims *= np.add(aims, 1, out=changes)
        aims *= duals
        np.multiply(self._weights, gap * np.clip(predicted / gap, 0, 1) ** 3, out=pull)
        aims += np.divide(pull, gaps, out=changes)
        np.subtract(self._reduced, aims[0], out=pull)
        pull -= aims[1]
        priced = self._direction(solve, pull)

        step *= self._lengths(changes, together)[1]
        gaps += step
        aims /= duals
        aims -= changes
        aims -= 1  # each dual's change
        back, lengths = self._lengths(aims, together)
        aims *= lengths
        aims += 1
        duals *= aims
        priced *= back
        self._reduced -= priced

    def _lengths(self, changes: Floats, together: bool) -> tuple[float, Floats]:
        """The share of the step that most take, and that of each variable.

        Among thousands of sessions one is always near a bound. So it stops short, and the others
        go on. The shared rows and the costs that this leaves unmet are made up in the next step.
        """
        blocks = self._equations.blocks
        least = np.full(self._block_count, -_ALONE_TO_BOUNDARY)
        np.minimum.at(least, blocks, np.minimum(changes[0], changes[1], out=self._pull))
        for_all, alone = min(1.0, -_TO_BOUNDARY / least.min()), -_ALONE_TO_BOUNDARY / least
        for_most = min(alone[0], np.sort(alone)[int(_SHORT_SHARE * len(alone))])
        length = for_all if together else max(for_all, for_most)
        return length, alone.clip(for_all, length).take(blocks)

    def _direction(self, solve: Solve, pull: Floats) -> Floats:
        """Sets the step of x and the gaps' changes. Returns what the step of the rows' duals takes
        off the costs."""
        form, step = self._form, self._x_step
        unpriced = np.subtract(self._gaps[0], np.multiply(self._diagonal, pull, out=step), out=step)
        priced: Floats = self._by_column @ solve(form.values - form.matrix @ unpriced)
        np.subtract(priced, pull, out=step)
        step *= self._diagonal
        np.divide(step, self._gaps, out=self._changes)
        return priced


def _starting_point(form: StandardForm) -> Floats:
    """Midway between its bounds, or with only one bound as large as the terms of its rows."""
    unbounded = np.flatnonzero(np.isinf(form.widths))
    x = form.widths / 2
    x[unbounded] = 0.0
    sizes = np.abs(form.values - form.matrix @ x) + np.sqrt(form.matrix.power(2) @ x**2)
    terms = form.matrix[:, unbounded].tocoo()
    x[unbounded] = 1.0
    np.maximum.at(x, unbounded[terms.col], sizes[terms.row] / np.abs(terms.data).clip(1e-3))
    return x
