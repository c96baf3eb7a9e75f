"""The live controller on simulated time, over a file of stays. It knows only the past."""

import math
import random
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from gateway.control.guidance import Desk, Policy
from gateway.control.values import Needs
from gateway.control.workers import InlineWorkers
from gateway.files.sessions import SessionRow
from gateway.planning.optimal import Optimal
from gateway.planning.policies import make_policy
from gateway.studies.outcome import Outcome
from gateway.studies.rig import Rig
from gateway.studies.scenario import Stage, session_outcome
from gateway.utility.script import ScriptedDesk, scripted_desk
from simulators.physics import Battery

_COARSE_STEP_S, _FINE_STEP_S = 300.0, 60.0
_FINE_UP_TO_S = 10 * 86400


def _silent(share: float) -> None:
    """For a study with nobody watching."""


@dataclass(frozen=True)
class Setup:
    policy: str = "optimal"
    seed: int = 0
    events: Path | None = None
    forecast_kw: dict[int, float] = field(default_factory=dict)
    """An outside forecast of the load, by the start of each quarter hour."""
    flicker: float = 0.0
    """The seeded noise on each step's load, as a share of it."""
    progress: Callable[[float], None] = _silent
    """Called with the share that is done."""


class Simulation:
    """A rig with its policy and its scripted utility. Each kind of study brings the vehicles."""

    def __init__(self, stage: Stage, setup: Setup, step_s: float) -> None:
        self.stage = stage.without_limits() if setup.policy == "uncontrolled" else stage
        self.workers = InlineWorkers()
        self.rig = Rig(
            self.stage.site,
            stage.tariff,
            stage.start,
            step_s=step_s,
            has_load=stage.load is not None,
            history=stage.history(),
        )
        self.policy: Policy = make_policy(setup.policy, self.rig.depot, stage.tariff, self.workers)
        self.load_kw = stage.load_kw(step_s)
        if setup.flicker:
            rng = random.Random(setup.seed)
            self.load_kw *= [rng.gauss(1, setup.flicker) for _ in self.load_kw]
        self._utility: ScriptedDesk | None = None
        if isinstance(self.policy, Optimal):
            self.policy.accept_forecast(setup.forecast_kw)
            # The baselines stand for a depot with no gateway, which hears no event.
            if setup.events:
                self._utility = scripted_desk(
                    setup.events, self.rig.depot, self.workers, self.policy.what_if, stage.tariff
                )

    def start(self, desks: Sequence[Desk] = ()) -> None:
        self.rig.start(self.policy, [*desks, *([self._utility] if self._utility else [])])

    def completed(self, outcome: Outcome) -> Outcome:
        """With the load as it was played, and the events as they were settled."""
        self.rig.finish(float(self.load_kw[-1]))
        events = self._utility.summary() if self._utility else []
        settlements = [event.get("settlement") or {} for event in events]
        income = sum((s.get("payment") or 0) - (s.get("penalty") or 0) for s in settlements)
        return replace(outcome, load_kw=self.load_kw, events=events, event_income=income)


def simulate_sessions(stage: Stage, sessions: Sequence[SessionRow], setup: Setup) -> Outcome:
    step_s = _step_for(stage, sessions)
    simulation = Simulation(stage, setup, step_s)
    simulation.start()
    rig = simulation.rig
    # A vehicle is there for the whole steps within its stay.
    firsts = [math.ceil((session.arrival - stage.start) / step_s) for session in sessions]
    ends = [math.floor((session.departure - stage.start) / step_s) for session in sessions]
    arriving: dict[int, list[int]] = defaultdict(list)
    for index, first in enumerate(firsts):
        if ends[index] > first:
            arriving[first].append(index)
    powers_kw: list[list[float]] = [[] for _ in sessions]
    plugged: dict[str, int] = {}
    for step, load_kw in enumerate(simulation.load_kw.tolist()):
        for outlet_id in [name for name, index in plugged.items() if ends[index] <= step]:
            rig.unplug(outlet_id)
            del plugged[outlet_id]
        for index in arriving.pop(step, ()):
            _plug(rig, sessions[index], stage.start + ends[index] * step_s)
            plugged[sessions[index].charger] = index
        for outlet_id, kw in rig.step(load_kw).items():
            powers_kw[plugged[outlet_id]].append(kw)
        setup.progress((step + 1) / len(simulation.load_kw))
    courses = [(first, np.array(kw)) for first, kw in zip(firsts, powers_kw, strict=True)]
    return simulation.completed(session_outcome(stage, setup.policy, step_s, sessions, courses))


def _step_for(stage: Stage, sessions: Sequence[SessionRow]) -> float:
    on_grid = all(s.arrival % _COARSE_STEP_S == s.departure % _COARSE_STEP_S == 0 for s in sessions)
    return _COARSE_STEP_S if on_grid or stage.end - stage.start > _FINE_UP_TO_S else _FINE_STEP_S


def _plug(rig: Rig, session: SessionRow, departure: float) -> None:
    if session.vehicle and session.arrival_soc is not None:
        group = rig.depot.site.fleet[session.vehicle].group
        battery = Battery(group.capacity_kwh, session.arrival_soc, group.taper_soc)
        needs = Needs(True, departure, soc=session.arrival_soc, target_soc=session.target_soc)
        tag = rig.depot.site.fleet[session.vehicle].tags[0]
        rig.plug(session.charger, battery, tag, needs)
    else:
        battery = Battery(max(session.energy_kwh or 0.0, 1e-9), 0.0, taper_soc=1.0)
        needs = Needs(departure=departure, energy_kwh=session.energy_kwh)
        rig.plug(session.charger, battery, needs=needs, reports_soc=False)
