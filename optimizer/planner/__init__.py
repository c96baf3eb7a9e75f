"""The cheapest power for every vehicle over time. docs/optimisation.md states the model.

It may import `tariff`, `battery`, `events`, `lp`, `arrays` and `durations`.
"""

from optimizer.planner.problem import (
    ChargingProblem,
    CircuitLimit,
    EventLimit,
    PeakCharge,
    Plan,
    PlanSession,
    Scenario,
)
from optimizer.planner.solve import solve

__all__ = [
    "ChargingProblem",
    "CircuitLimit",
    "EventLimit",
    "PeakCharge",
    "Plan",
    "PlanSession",
    "Scenario",
    "solve",
]
