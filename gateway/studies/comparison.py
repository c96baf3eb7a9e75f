"""The runs that `simulate --compare` sets side by side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

from gateway.files.sessions import SessionRow
from gateway.studies.hindsight import plan_in_hindsight
from gateway.studies.inputs import StudyInputs
from gateway.studies.result import StudyResult
from gateway.studies.simulation import SimulationSettings, simulate_sessions

Progress = Callable[[float], None]

_COMPARED = ("uncontrolled", "threshold", "least-laxity", "optimal")


class Study(Protocol):
    """Something that can be simulated under any policy: a `SessionStudy` or a `FleetStudy`."""

    @property
    def inputs(self) -> StudyInputs: ...

    def run(self, inputs: StudyInputs, settings: SimulationSettings) -> StudyResult: ...


@dataclass(frozen=True)
class SessionStudy:
    """A study over a file of sessions, whose times and connectors are fixed."""

    inputs: StudyInputs
    sessions: Sequence[SessionRow]

    def run(self, inputs: StudyInputs, settings: SimulationSettings) -> StudyResult:
        return simulate_sessions(inputs, self.sessions, settings)


def contenders(
    study: Study, settings: SimulationSettings, compare: bool
) -> dict[str, Callable[[Progress], StudyResult]]:
    """The runs to make, by name: the chosen policy alone, or every policy."""

    def run(inputs: StudyInputs, policy: str, progress: Progress) -> StudyResult:
        return study.run(inputs, replace(settings, policy=policy, progress=progress))

    inputs = study.inputs
    runs: dict[str, Callable[[Progress], StudyResult]] = {
        policy: partial(run, inputs, policy)
        for policy in (_COMPARED if compare else [settings.policy])
    }
    if compare and inputs.site.vehicles and any(g.max_discharge_kw for g in inputs.site.chargers):
        runs["optimal without V2G"] = partial(run, inputs.without_v2g(), "optimal")
    if compare and isinstance(study, SessionStudy):
        runs["hindsight"] = lambda _: plan_in_hindsight(inputs, study.sessions)
    return runs
