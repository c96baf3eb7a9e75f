"""The live controller and fleet desk on simulated time, over a file of flights or duties."""

from dataclasses import dataclass, replace

import numpy as np

from gateway.control.freeze import freeze
from gateway.control.values import Needs
from gateway.fleet.desk import Closing, FleetDesk, Pace
from gateway.fleet.player import Player
from gateway.fleet.scenario import Scenario
from gateway.planning.optimal import Optimal
from gateway.studies.fleet_figures import fleet_outcome
from gateway.studies.outcome import Outcome
from gateway.studies.rig import Rig
from gateway.studies.scenario import Stage
from gateway.studies.simulation import Setup, Simulation
from simulators.fleet.ramp import Habit, Ramp
from simulators.fleet.traffic import Spell
from simulators.physics import Battery

STEP_S = 300.0
THRESHOLD = Habit(plug_below_soc=0.2, leave_at_soc=0.8)
# A study cannot give CP-SAT seconds in every quarter hour of a month. Upsets still replan at once.
_PACE = Pace(period_s=3600.0, groups=0)
_OVERTIME_S = 6 * 3600.0


@dataclass(frozen=True)
class FleetStudy:
    stage: Stage
    scenario: Scenario
    threshold: Habit = THRESHOLD
    pace: Pace = _PACE

    def run(self, stage: Stage, setup: Setup) -> Outcome:
        simulation = Simulation(stage, setup, STEP_S)
        rig, depot = simulation.rig, simulation.rig.depot
        scenario = replace(self.scenario, site=depot.site, seed=setup.seed)
        ramp = scenario.ramp(
            _Sockets(rig), Spell(stage.start, stage.end), self._habit(setup.policy)
        )
        tugs, desk = list(ramp.tugs.values()), None
        if isinstance(simulation.policy, Optimal):
            closing = Closing(stage.end, _energy_by_kind(ramp))
            desk = FleetDesk(
                depot, simulation.policy, simulation.workers, closing=closing, pace=self.pace
            )
        simulation.start()
        player = Player(scenario, ramp, depot, desk, STEP_S)

        def dispatch() -> None:
            # Live, drivers hear within a second. After the chargers' turn it would be a whole step.
            player.tell()
            if desk:
                desk.observe(freeze(depot, rig.controller.accounts, STEP_S))
            player.follow()

        steps = len(simulation.load_kw)
        powers_kw = {name: np.zeros(steps) for name in depot.site.outlets}
        soc = np.zeros((len(tugs), steps + 1))
        for step, load_kw in enumerate(simulation.load_kw.tolist()):
            dispatch()
            soc[:, step] = [tug.battery.soc for tug in tugs]
            for name, kw in rig.step(load_kw).items():
                powers_kw[name][step] = kw
            setup.progress((step + 1) / steps)
        blank = Outcome(
            setup.policy,
            stage.tariff,
            stage.start,
            STEP_S,
            simulation.load_kw,
            powers_kw,
            soc[0],
            0,
            0,
        )
        outcome = simulation.completed(blank)
        # Work that spills over the end is finished on what the batteries hold.
        while ramp.undone and rig.clock.now() < stage.end + _OVERTIME_S:
            dispatch()
            rig.clock.advance(STEP_S)
        ramp.advance(np.inf)
        soc[:, -1] = [tug.battery.soc for tug in tugs]
        return fleet_outcome(outcome, stage.site, ramp, soc)

    def _habit(self, policy: str) -> Habit | None:
        """The baselines have no fleet schedule. But for `threshold`, drivers top up when idle."""
        if policy in ("optimal", "threshold"):
            return self.threshold if policy == "threshold" else None
        target_soc = min(group.usual_target_soc for group in self.stage.site.vehicles)
        return Habit(plug_below_soc=target_soc - 0.05, leave_at_soc=target_soc, raids=True)


def _energy_by_kind(ramp: Ramp) -> dict[str, float]:
    energy_kwh = dict.fromkeys((tug.kind for tug in ramp.tugs.values()), 0.0)
    for tug in ramp.tugs.values():
        energy_kwh[tug.kind] += tug.battery.energy_kwh
    return energy_kwh


class _Sockets:
    def __init__(self, rig: Rig) -> None:
        self._rig = rig

    def plug(self, charger: str, vehicle: str, battery: Battery) -> None:
        site = self._rig.depot.site
        tag = site.fleet[vehicle].tags[0]
        outlet = site.outlets[charger]
        needs = Needs(bidirectional=outlet.max_discharge_kw > 0)
        self._rig.plug(charger, battery, tag, needs, reports_soc=outlet.group.current == "dc")

    def unplug(self, charger: str) -> None:
        self._rig.unplug(charger)

    def set_broken(self, charger: str, broken: bool) -> None:
        self._rig.depot.outlet_status(charger, "Faulted" if broken else "Available")
