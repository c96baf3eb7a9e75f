"""The live controller and dispatcher on simulated time, over a file of flights or duties."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gateway.control.snapshot_builder import take_snapshot
from gateway.dispatch.dispatcher import Dispatcher
from gateway.dispatch.scheduler import SolveSettings, TerminalState
from gateway.planning.rolling_horizon import RollingHorizonPolicy
from gateway.site.model import Site
from gateway.state.session import ChargingNeeds
from gateway.studies.fleet.causes import LateCauses
from gateway.studies.fleet.figures import fleet_result
from gateway.studies.fleet.runner import ScenarioRunner
from gateway.studies.fleet.scenario import FleetScenario
from gateway.studies.harness import Harness
from gateway.studies.inputs import StudyInputs
from gateway.studies.result import StudyResult
from gateway.studies.simulation import Simulation, SimulationSettings
from simulators.fleet.model import Habit
from simulators.fleet.ramp import Ramp
from simulators.fleet.traffic import TimeSpan
from simulators.physics import Battery

# A judgement: about the drive to a charger. Shorter steps would make a month slow to run.
STEP_S = 300.0
# The practice that the airport estimate compares with (docs/scenarios.md).
THRESHOLD = Habit(plug_below_soc=0.2, leave_at_soc=0.8)
# A judgement: a study cannot give CP-SAT seconds in every quarter hour of a month. Changes that
# matter still cause a new schedule at once.
_RARE_SOLVES = SolveSettings(period_s=3600.0, groups=0, rest_s=7200.0)
# A judgement: long enough for late work to finish, yet a duty that none can do ends the run.
_OVERTIME_S = 6 * 3600.0
# Work that spills into a day that is left out is still done, with no charging. A judgement: the
# dispatcher is woken this long before it, in time to send a vehicle ahead.
_CALLED_AHEAD_S = 1800.0


@dataclass(frozen=True)
class FleetStudy:
    """A study over flights or duties, in which the vehicles' sessions follow from their work."""

    inputs: StudyInputs
    scenario: FleetScenario
    threshold: Habit = THRESHOLD
    solve_settings: SolveSettings = _RARE_SOLVES
    true_site: Site | None = None
    """What the ramp is really like, if the gateway's site file does not say it all."""
    gaps: Sequence[TimeSpan] = ()
    """Days with no flight data. The batteries wait, and the study takes up after them."""

    def run(self, inputs: StudyInputs, settings: SimulationSettings) -> StudyResult:
        simulation = Simulation(inputs, settings, STEP_S)
        harness, state = simulation.harness, simulation.harness.state
        scenario = replace(self.scenario, site=self.true_site or state.site, seed=settings.seed)
        ramp = scenario.ramp(
            _Sockets(harness), TimeSpan(inputs.start, inputs.end), self._habit(settings.policy)
        )
        tugs, dispatcher = list(ramp.tugs.values()), None
        gaps = [gap for gap in self.gaps if gap.start < inputs.end and gap.end > inputs.start]
        started_kwh = _energy_by_kind(ramp)

        def terminal(now: float) -> TerminalState:
            """Each stretch of days must end with the energy that the study began with."""
            ends = min((gap.start for gap in gaps if gap.start > now), default=inputs.end)
            return TerminalState(ends, started_kwh)

        if isinstance(simulation.policy, RollingHorizonPolicy):
            dispatcher = Dispatcher(
                state,
                simulation.policy,
                simulation.workers,
                terminal=terminal(inputs.start),
                solve_settings=self.solve_settings,
            )
            simulation.what_if = dispatcher.what_if
        simulation.start()
        runner = ScenarioRunner(scenario, ramp, state, dispatcher, STEP_S)
        causes = LateCauses(ramp, dispatcher, scenario.holds, runner.moved_up, STEP_S)

        def dispatch() -> None:
            # Live, drivers hear within a second. As an observer, dispatch would lag a whole step.
            runner.tell()
            if dispatcher:
                dispatcher.observe(take_snapshot(state, harness.controller.demand_tracker, STEP_S))
            runner.follow()
            causes.note(harness.clock.now())

        steps = len(simulation.base_load_kw)
        powers_kw = {name: np.zeros(steps) for name in state.site.connectors}
        soc = np.zeros((len(tugs), steps + 1))
        for step, base_load_kw in enumerate(simulation.base_load_kw.tolist()):
            now = inputs.start + STEP_S * step
            if dispatcher and any(gap.end == now for gap in gaps):
                dispatcher.aim_at(terminal(now))
            left_out = any(gap.start <= now < gap.end for gap in gaps)
            if not left_out or ramp.has_work(now + _CALLED_AHEAD_S):
                dispatch()
            soc[:, step] = [tug.battery.soc for tug in tugs]
            if left_out:
                simulation.base_load_kw[step] = 0.0
                harness.clock.advance(STEP_S)
            else:
                for name, kw in simulation.step(base_load_kw).items():
                    powers_kw[name][step] = kw
            settings.progress((step + 1) / steps)
        blank = StudyResult(
            settings.policy,
            inputs.tariff,
            inputs.start,
            STEP_S,
            simulation.base_load_kw,
            powers_kw,
            soc[0],
            0,
            0,
            gaps=gaps,
        )
        result = simulation.completed(blank)
        # Work that spills over the end is finished on what the batteries hold.
        while ramp.undone and harness.clock.now() < inputs.end + _OVERTIME_S:
            dispatch()
            harness.clock.advance(STEP_S)
        ramp.advance(np.inf)
        soc[:, -1] = [tug.battery.soc for tug in tugs]
        return fleet_result(result, inputs.site, ramp, soc, causes.late)

    def _habit(self, policy: str) -> Habit | None:
        """Rule policies have no fleet schedule. Except under `threshold`, idle vehicles top up."""
        if policy in ("optimal", "threshold"):
            return self.threshold if policy == "threshold" else None
        target_soc = min(group.usual_target_soc for group in self.inputs.site.vehicles)
        return Habit(plug_below_soc=target_soc - 0.05, leave_at_soc=target_soc, raids=True)


def _energy_by_kind(ramp: Ramp) -> dict[str, float]:
    energy_kwh = dict.fromkeys((tug.kind for tug in ramp.tugs.values()), 0.0)
    for tug in ramp.tugs.values():
        energy_kwh[tug.kind] += tug.battery.energy_kwh
    return energy_kwh


class _Sockets:
    """Lets the simulated drivers plug in to the harness."""

    def __init__(self, harness: Harness) -> None:
        self._harness = harness

    def plug(self, charger: str, vehicle: str, battery: Battery) -> None:
        site = self._harness.state.site
        tag = site.fleet[vehicle].tags[0]
        connector = site.connectors[charger]
        needs = ChargingNeeds(bidirectional=connector.max_discharge_kw > 0)
        self._harness.plug(
            charger, battery, tag, needs, reports_soc=connector.group.current == "dc"
        )

    def unplug(self, charger: str) -> None:
        self._harness.unplug(charger)

    def set_broken(self, charger: str, broken: bool) -> None:
        self._harness.state.chargers.status_reported(charger, "Faulted" if broken else "Available")
