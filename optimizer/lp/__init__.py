"""Linear programs: how one is built, and the solvers that take it."""

from optimizer.lp.program import SLACK, LinearProgram

__all__ = ["SLACK", "LinearProgram"]
