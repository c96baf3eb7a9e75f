"""Solves the joint model: CP-SAT makes the discrete choices, and an LP sets the power."""

from ortools.linear_solver.python.model_builder import Solver, SolveStatus

from optimizer.dispatch.joint_model import JointModel
from optimizer.dispatch.model import DispatchProblem, FleetSchedule
from optimizer.dispatch.travel import WorstTravel

_FOUND = (SolveStatus.OPTIMAL, SolveStatus.FEASIBLE)
# One thread and a deterministic limit, so that a rerun finds the same answer on any machine.
# CP-SAT counts energy in hundredths of a kWh. Both solvers' LP presolves write to standard error.
# The search settings were chosen on the 16 small instances of docs/results.md.
_CP_SAT = (
    "num_workers:1 catch_sigint_signal:false mip_var_scaling:100 relative_gap_limit:0.003 "
    "mip_presolve_level:0 symmetry_level:0 cp_model_probing_level:0 max_presolve_iterations:1 "
    "cut_level:0"
)
_LP = "use_preprocessing:false"


def improve(
    problem: DispatchProblem,
    before: FleetSchedule,
    pinned: set[str],
    work: float,
    seed: int,
    search_settings: str,
) -> FleetSchedule | None:
    """The best found within `work`, in CP-SAT's deterministic seconds."""
    travel = WorstTravel(problem)
    joint = JointModel(travel.problem, travel.padded(before), pinned)
    for choice, value in joint.choices:
        joint.model.add_hint(choice, value)
    chooser = Solver("sat")
    limits = f"max_deterministic_time:{work} random_seed:{seed}"
    chooser.set_solver_specific_parameters(f"{_CP_SAT} {limits} {search_settings}")
    if chooser.solve(joint.model) not in _FOUND:
        return None
    for choice, _ in joint.choices:
        choice.lower_bound = choice.upper_bound = round(chooser.value(choice))
    power = Solver("glop")
    power.set_solver_specific_parameters(_LP)
    return travel.routed(joint.schedule(power)) if power.solve(joint.model) in _FOUND else None
