"""The runs that `simulate --compare` sets side by side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

from gateway.files.sessions import SessionRow
from gateway.studies.hindsight import plan_in_hindsight
from gateway.studies.outcome import Outcome
from gateway.studies.scenario import Stage
from gateway.studies.simulation import Setup, simulate_sessions

Progress = Callable[[float], None]

_COMPARED = ("uncontrolled", "threshold", "least-laxity", "optimal")


class Study(Protocol):
    @property
    def stage(self) -> Stage: ...

    def run(self, stage: Stage, setup: Setup) -> Outcome: ...


@dataclass(frozen=True)
class SessionStudy:
    stage: Stage
    sessions: Sequence[SessionRow]

    def run(self, stage: Stage, setup: Setup) -> Outcome:
        return simulate_sessions(stage, self.sessions, setup)


def contenders(
    study: Study, setup: Setup, compare: bool
) -> dict[str, Callable[[Progress], Outcome]]:
    """The runs to make, by name: the setup's policy alone, or every policy."""

    def run(stage: Stage, policy: str, progress: Progress) -> Outcome:
        return study.run(stage, replace(setup, policy=policy, progress=progress))

    stage = study.stage
    runs: dict[str, Callable[[Progress], Outcome]] = {
        policy: partial(run, stage, policy) for policy in (_COMPARED if compare else [setup.policy])
    }
    if compare and stage.site.vehicles and any(g.max_discharge_kw for g in stage.site.chargers):
        runs["optimal without V2G"] = partial(run, stage.without_v2g(), "optimal")
    if compare and isinstance(study, SessionStudy):
        runs["hindsight"] = lambda _: plan_in_hindsight(stage, study.sessions)
    return runs
