"""The general solvers: PIQP and HiGHS. Each gives None if it finds no optimum."""

from typing import Any

import numpy as np
from scipy import sparse

from optimizer.arrays import Floats
from optimizer.lp.matrices import Matrices

# A judgement: five times what HiGHS took for 2,000 vehicles (docs/performance.md), and short enough
# to end before the rolling plan gives its worker up.
_HIGHS_TIME_LIMIT_S = 150


def by_piqp(program: Matrices) -> Floats | None:
    """An interior point method. Among equally cheap plans it picks the most even one."""
    import piqp

    solver = piqp.SparseSolver()
    # A judgement: tighter settings cost time for no visible gain. If these fail, HiGHS is next.
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-5
    solver.settings.eps_rel = 1e-8
    solver.settings.eps_duality_gap_rel = 1e-7
    solver.settings.max_iter = 120
    solver.settings.preconditioner_iter = 2
    no_squares = sparse.csc_matrix((len(program.cost), len(program.cost)))
    at_most, limits = program.inequalities()
    rows = (at_most, np.full(len(limits), -np.inf), limits) if len(limits) else (None, None, None)
    solver.setup(no_squares, program.cost, *program.equalities(), *rows, program.low, program.high)
    return np.array(solver.result.x) if solver.solve() == piqp.PIQP_SOLVED else None


def by_highs(program: Matrices) -> Floats | None:
    from scipy.optimize import linprog  # slow to import

    solver: Any = linprog  # its type stubs leave out sparse matrices
    result = solver(
        program.cost,
        *program.inequalities(),
        *program.equalities(),
        np.column_stack([program.low, program.high]),
        options={"time_limit": _HIGHS_TIME_LIMIT_S},
    )
    return result.x if result.success else None


def vertex_by_highs(program: Matrices) -> Floats:
    """Raises ArithmeticError if there is no solution."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    matrix, limits = program.rows(np.ones(len(program.limits), dtype=bool))
    rows = LinearConstraint(matrix, np.where(program.is_equal, limits, -np.inf), limits)
    result = milp(program.cost, bounds=Bounds(program.low, program.high), constraints=rows)
    if result.x is None:
        raise ArithmeticError(f"the linear program has no solution: {result.message}")
    return np.asarray(result.x)
