"""Tries an operator's change before it is made: the greedy rule, without the change and with it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from optimizer.dispatch.greedy import greedy
from optimizer.dispatch.model import Assignment, DispatchProblem, ScheduledDuty
from optimizer.durations import QUARTER_S

# A judgement: a start that is later by less than this is not worth a warning.
NOTICEABLY_LATE_S = 60.0


class TrialOutcome(NamedTuple):
    """What the greedy rule made of a change. The real schedule may do better."""

    problem: DispatchProblem
    """With the change."""
    assignments: Mapping[str, Assignment]
    worse: list[tuple[ScheduledDuty, float]]
    """The duties that the change makes late or later, and how late. Infinite is not done at all."""


class ChangeTrial(NamedTuple):
    """Both problems. They share nothing that changes, so a thread may solve them."""

    before: DispatchProblem
    after: DispatchProblem

    def solve(self) -> TrialOutcome:
        was, now = _assignments(self.before), _assignments(self.after)
        late_before_s = {duty.id: _late_s(duty, was, self.before) for duty in self.before.duties}
        worse = [
            (duty, late_s)
            for duty in self.after.open_duties
            if (late_s := _late_s(duty, now, self.after))
            > late_before_s.get(duty.id, 0.0) + NOTICEABLY_LATE_S
            and duty.due < self.after.horizon - QUARTER_S  # later ones may only be out of its sight
        ]
        return TrialOutcome(self.after, now, worse)


def _assignments(problem: DispatchProblem) -> dict[str, Assignment]:
    assignments = greedy(problem).assignments if problem.vehicles else ()
    return {assignment.duty.id: assignment for assignment in assignments}


def _late_s(
    duty: ScheduledDuty, assignments: Mapping[str, Assignment], problem: DispatchProblem
) -> float:
    assignment = assignments.get(duty.id)
    return max(0.0, assignment.start - max(duty.due, problem.now)) if assignment else math.inf
