"""The coming work and who is to do it, for whoever judges readiness."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gateway.dispatch.vehicle_tracker import TrackedVehicle
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.model import Assignment, DispatchProblem


class Work(NamedTuple):
    """Duties and assignments are in order of start."""

    duties: Sequence[Duty]
    """Those still to be done."""
    assignments: Sequence[Assignment]
    problem: DispatchProblem | None
    """What the schedule was made for; None while there is none."""
    vehicles: Mapping[str, TrackedVehicle]
