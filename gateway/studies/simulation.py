"""The live controller on simulated time, over a file of sessions. It knows only the past."""

import math
import random
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from gateway.common.workers import InlineWorkers
from gateway.control.policy import CycleObserver, Policy
from gateway.control.snapshot import Snapshot
from gateway.demand_response.trial_plans import WhatIf
from gateway.files.sessions import SessionRow
from gateway.planning.policies import make_policy
from gateway.planning.rolling_horizon import RollingHorizonPolicy
from gateway.studies.event_results import with_events
from gateway.studies.event_script import (
    ScriptedUtility,
    read_script,
    scripted_prices,
    scripted_utility,
)
from gateway.studies.harness import Harness
from gateway.studies.inputs import StudyInputs, session_result
from gateway.studies.knowledge import Knows, plug_in
from gateway.studies.regulation import RegulationPlayer, RegulationSignal
from gateway.studies.result import StudyResult

# A judgement: coarse steps cut short the sessions whose times lie between them, and fine ones take
# five times as many cycles. So only a short study with such times gets fine steps.
_COARSE_STEP_S, _FINE_STEP_S = 300.0, 60.0
_FINE_UP_TO_S = 10 * 86400


def _silent(share: float) -> None:
    """For a study with nobody watching."""


@dataclass(frozen=True)
class SimulationSettings:
    """The choices for one run: its policy, what that is told, events, forecast and noise."""

    policy: str = "optimal"
    seed: int = 0
    events: Path | None = None
    forecast_kw: dict[int, float] = field(default_factory=dict)
    """An outside forecast of the load, by the start of each quarter hour."""
    flicker: float = 0.0
    """The seeded noise on each step's load, as a share of it."""
    progress: Callable[[float], None] = _silent
    """Called with the share that is done."""
    knows: Knows = Knows.ALL
    cap_kw: float = math.inf
    """For the policy `fixed-cap`."""
    regulation: RegulationSignal | None = None


class Simulation:
    """A `Harness` with its policy and scripted utility. Each kind of study brings the vehicles."""

    def __init__(self, inputs: StudyInputs, settings: SimulationSettings, step_s: float) -> None:
        self.inputs = inputs.under(settings.policy)
        self.workers = InlineWorkers()
        self.harness = Harness(
            self.inputs.site,
            inputs.tariff,
            inputs.start,
            step_s=step_s,
            has_load=inputs.load is not None,
            history=inputs.history(),
        )
        self.policy: Policy = make_policy(
            settings.policy,
            self.harness.state,
            inputs.tariff,
            self.workers,
            self.harness.cadence,
            settings.cap_kw,
        )
        self.base_load_kw = inputs.base_load_kw(step_s)
        if settings.flicker:
            rng = random.Random(settings.seed)
            self.base_load_kw *= [rng.gauss(1, settings.flicker) for _ in self.base_load_kw]
        self._cap_kw = settings.cap_kw if settings.policy == "fixed-cap" else None
        script = read_script(settings.events, inputs.site) if settings.events else []
        self._prices = scripted_prices(script, inputs.site)
        self._utility: ScriptedUtility | None = None
        self.regulation: RegulationPlayer | None = None
        if isinstance(self.policy, RollingHorizonPolicy):
            self.policy.accept_forecast(settings.forecast_kw)
            self.what_if: Callable[[Snapshot], WhatIf] = self.policy.what_if
            """Makes the trial plans by which an event is weighed. A fleet study replaces it."""
            if settings.regulation:
                self.regulation = RegulationPlayer(self.harness, settings.regulation)
            # The rule policies stand for a depot with no gateway, which hears no event.
            if script or any(program.pays_for_capacity for program in inputs.site.programs):
                self._utility = scripted_utility(
                    script,
                    self.harness.state,
                    self.workers,
                    lambda snapshot: self.what_if(snapshot),
                    inputs.tariff,
                )

    def start(self, observers: Sequence[CycleObserver] = ()) -> None:
        self.harness.start(self.policy, [*observers, *([self._utility] if self._utility else [])])

    def step(self, base_load_kw: float) -> dict[str, float]:
        return (self.regulation or self.harness).step(base_load_kw)

    def completed(self, result: StudyResult) -> StudyResult:
        """With the load as it was played, and events and regulation as they were settled."""
        self.harness.finish(float(self.base_load_kw[-1]))
        result = replace(
            result, base_load_kw=self.base_load_kw, cap_kw=self._cap_kw, event_prices=self._prices
        )
        if self._utility:
            result = with_events(result, self._utility.manager, self.inputs.end)
        if self.regulation:
            figures = self.regulation.figures()
            result = replace(
                result,
                wear=result.wear + self.regulation.hidden_wear,
                event_income=result.event_income + (figures["regulation_income"] or 0.0),
                extras={**result.extras, **figures},
            )
        return result


def simulate_sessions(
    inputs: StudyInputs, sessions: Sequence[SessionRow], settings: SimulationSettings
) -> StudyResult:
    step_s = _step_for(inputs, sessions, settings)
    simulation = Simulation(inputs, settings, step_s)
    simulation.start()
    harness = simulation.harness
    # A vehicle is there for the whole steps within its stay.
    firsts = [math.ceil((session.arrival - inputs.start) / step_s) for session in sessions]
    ends = [math.floor((session.departure - inputs.start) / step_s) for session in sessions]
    arriving: dict[int, list[int]] = defaultdict(list)
    for index, first in enumerate(firsts):
        if ends[index] > first:
            arriving[first].append(index)
    powers_kw: list[list[float]] = [[] for _ in sessions]
    cycled_kwh: list[list[float]] = [[] for _ in sessions]
    plugged: dict[str, int] = {}
    for step, base_load_kw in enumerate(simulation.base_load_kw.tolist()):
        for connector_id in [name for name, index in plugged.items() if ends[index] <= step]:
            harness.unplug(connector_id)
            del plugged[connector_id]
        for index in arriving.pop(step, ()):
            battery, id_tag, needs, reports_soc = plug_in(
                inputs.site, sessions[index], settings.knows, step_s
            )
            harness.plug(sessions[index].charger, battery, id_tag, needs, reports_soc=reports_soc)
            plugged[sessions[index].charger] = index
        for connector_id, kw in simulation.step(base_load_kw).items():
            powers_kw[plugged[connector_id]].append(kw)
            if player := simulation.regulation:
                cycled_kwh[plugged[connector_id]].append(player.cycled_kwh.get(connector_id, 0.0))
        settings.progress((step + 1) / len(simulation.base_load_kw))
    schedules = [(first, np.array(kw)) for first, kw in zip(firsts, powers_kw, strict=True)]
    return simulation.completed(
        session_result(
            inputs,
            settings.policy,
            step_s,
            sessions,
            schedules,
            cycled_kwh if simulation.regulation else None,
        )
    )


def _step_for(
    inputs: StudyInputs, sessions: Sequence[SessionRow], settings: SimulationSettings
) -> float:
    """A departure that is not told must not shape what comes before it, even through the step."""
    times = [session.arrival for session in sessions]
    times += [session.departure for session in sessions if settings.knows is Knows.ALL]
    for _, event in read_script(settings.events, inputs.site) if settings.events else ():
        times += [moment.timestamp() for moment in (event.start, event.end) if moment]
    aligned = all(moment % _COARSE_STEP_S == 0 for moment in times)
    return _COARSE_STEP_S if aligned or inputs.end - inputs.start > _FINE_UP_TO_S else _FINE_STEP_S
