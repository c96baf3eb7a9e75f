"""The proven optimum of a small scheduling problem, from another solver than CP-SAT."""

from ortools.linear_solver.python.model_builder import Solver, SolveStatus

from optimizer.fleet.cost import cost_of
from optimizer.fleet.joint import Joint
from optimizer.fleet.model import Problem, Schedule


def exact_cost(problem: Problem) -> float:
    """SCIP on the whole fleet at once, with no hint and no time limit."""
    joint, solver = Joint(problem, Schedule([], [])), Solver("scip")
    solver.set_solver_specific_parameters("limits/gap = 0.002")
    if solver.solve(joint.model) != SolveStatus.OPTIMAL:
        raise ArithmeticError("SCIP proved no optimum")
    return cost_of(problem, joint.schedule(solver)).total
