"""The runs that `simulate` sets side by side."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

from gateway.files.sessions import SessionRow
from gateway.site.model import Site
from gateway.studies.event_script import read_script, scripted_prices
from gateway.studies.fixed_cap import best_by_simulation, cap_by_replay, cost_with_shortfalls
from gateway.studies.harness import quiet_controller_log
from gateway.studies.hindsight import plan_in_hindsight
from gateway.studies.inputs import StudyInputs
from gateway.studies.result import StudyResult
from gateway.studies.simulation import SimulationSettings, simulate_sessions
from optimizer.durations import DAY_S

Progress = Callable[[float], None]
Run = Callable[[Progress], StudyResult]

BEST_CAP = "best fixed cap"
_COMPARED = ("uncontrolled", "threshold", "least-laxity", "optimal")
_WITHOUT_V2G = "optimal without V2G"
_SLOWEST = ("optimal", BEST_CAP, _WITHOUT_V2G)
# A judgement: a process takes a second or two to start, which is about what a day takes to run.
_SHARED_ABOVE_S = DAY_S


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


def contenders(study: Study, settings: SimulationSettings, compare: bool) -> dict[str, Run]:
    """The runs to make, by name: the chosen policy, or every policy, and the best fixed cap.

    Where finding that cap takes many simulations, it is left to `compare`. Each run can be sent to
    another process.
    """
    inputs, run = _with_prices(study, settings), partial(_under_policy, study, settings)
    runs: dict[str, Run] = {
        policy: partial(run, inputs, policy)
        for policy in (*(_COMPARED if compare else ()), settings.policy)
    }
    if compare or (settings.policy == "optimal" and _replay_will_do(study)):
        runs[BEST_CAP] = partial(_best_fixed_cap, study, settings)
    if compare and inputs.site.vehicles and any(g.max_discharge_kw for g in inputs.site.chargers):
        runs[_WITHOUT_V2G] = partial(run, inputs.without_v2g(), "optimal")
    if compare and isinstance(study, SessionStudy):
        runs["hindsight"] = partial(_in_hindsight, inputs, study.sessions)
    return runs


def pays_to_share(study: Study) -> bool:
    """Whether its runs take longer than processes take to start."""
    return study.inputs.end - study.inputs.start > _SHARED_ABOVE_S


def side_by_side(
    runs: Mapping[str, Run], pool: Executor, progress: Progress
) -> dict[str, StudyResult]:
    """Makes the runs in the pool, the slowest first. The results keep the order of `runs`."""
    slowest_first = sorted(runs, key=lambda name: name not in _SLOWEST)
    futures = {name: pool.submit(_unwatched, runs[name]) for name in slowest_first}
    for count, future in enumerate(as_completed(futures.values()), 1):
        future.result()  # a failure is raised now, and not after the other runs
        progress(count / len(futures))
    return {name: futures[name].result() for name in runs}


def _unwatched(run: Run) -> StudyResult:
    quiet_controller_log()
    return run(lambda share: None)


def _under_policy(
    study: Study, settings: SimulationSettings, inputs: StudyInputs, policy: str, progress: Progress
) -> StudyResult:
    return study.run(inputs, replace(settings, policy=policy, progress=progress))


def _in_hindsight(inputs: StudyInputs, sessions: Sequence[SessionRow], _: Progress) -> StudyResult:
    return plan_in_hindsight(inputs, sessions)


def _with_prices(study: Study, settings: SimulationSettings) -> StudyInputs:
    site = study.inputs.site
    script = read_script(settings.events, site) if settings.events else []
    return replace(study.inputs, event_prices=scripted_prices(script, site))


def _replay_will_do(study: Study) -> bool:
    return isinstance(study, SessionStudy) and not study.inputs.site.limits


def _best_fixed_cap(study: Study, settings: SimulationSettings, progress: Progress) -> StudyResult:
    def run(cap_kw: float) -> StudyResult:
        capped = replace(settings, policy="fixed-cap", cap_kw=cap_kw, progress=progress)
        return study.run(study.inputs, capped)

    if isinstance(study, SessionStudy) and _replay_will_do(study):
        return run(cap_by_replay(_with_prices(study, settings), study.sessions, settings.knows))
    return best_by_simulation(study.inputs, run)


class CapSaving(NamedTuple):
    """A policy beside the best fixed cap. Costs hold the bill, wear, events and shortfalls."""

    cap_kw: float
    cap_cost: float
    cost: float

    @property
    def saving(self) -> float:
        return self.cap_cost - self.cost


def over_best_cap(site: Site, results: Mapping[str, StudyResult], policy: str) -> CapSaving | None:
    capped = results.get(BEST_CAP)
    if capped is None or capped.cap_kw is None:
        return None
    costs = (cost_with_shortfalls(site, result) for result in (capped, results[policy]))
    return CapSaving(capped.cap_kw, *costs)
