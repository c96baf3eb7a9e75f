"""The cheapest power for every vehicle over time. docs/optimisation.md states the model."""

from optimizer.planner.problem import Commitment, Feeder, PeakCharge, Plan, Problem, Visit
from optimizer.planner.solve import solve

__all__ = ["Commitment", "Feeder", "PeakCharge", "Plan", "Problem", "Visit", "solve"]
