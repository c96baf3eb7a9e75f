"""Runs a fleet scenario through the live controller, on simulated time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gateway.control.freeze import freeze
from gateway.control.guidance import Guidance, Policy, Wish
from gateway.control.snapshot import Snapshot
from gateway.control.values import Intent, Needs
from gateway.control.workers import InlineWorkers
from gateway.fleet.desk import Closing, FleetDesk
from gateway.fleet.player import Player
from gateway.fleet.scenario import Scenario
from gateway.studies.rig import Rig
from optimizer.arrays import Floats
from simulators.fleet.ramp import Habit, Ramp
from simulators.fleet.traffic import Spell
from simulators.physics import Battery

_OVERTIME_S = 6 * 3600.0


class FlatOut:
    """Every vehicle charges as fast as it can until it has its target."""

    def guide(self, snapshot: Snapshot) -> Guidance:
        hours = snapshot.step_s / 3600
        return Guidance(
            {
                stay.outlet.id: Wish(
                    min(stay.max_kw, stay.need_kwh / stay.outlet.efficiency / hours)
                )
                for stay in snapshot.stays
                if stay.need_kwh
            }
        )


class _RigSockets:
    def __init__(self, rig: Rig) -> None:
        self._rig = rig

    def plug(self, charger: str, vehicle: str, battery: Battery) -> None:
        site = self._rig.depot.site
        tag = site.fleet[vehicle].group.id_tags.get(vehicle, [vehicle])[0]
        outlet = site.outlets[charger]
        needs = Needs(bidirectional=outlet.max_discharge_kw > 0)
        self._rig.plug(charger, battery, tag, needs, reports_soc=outlet.group.current == "dc")

    def unplug(self, charger: str) -> None:
        self._rig.unplug(charger)

    def set_broken(self, charger: str, broken: bool) -> None:
        self._rig.depot.outlet_status(charger, "Faulted" if broken else "Available")


@dataclass(frozen=True)
class Played:
    ramp: Ramp
    kw: Floats
    """By outlet and step."""
    soc: Floats
    """By vehicle, at each step's start and after the last."""


def play(
    scenario: Scenario,
    rig: Rig,
    load_kw: Floats,
    policy: Policy,
    habit: Habit | None,
    progress: Callable[[float], None] = lambda share: None,
) -> Played:
    """One step for each of `load_kw`. With a `habit` there is no fleet schedule."""
    depot, start, steps = rig.depot, rig.clock.now(), len(load_kw)
    period = Spell(start, start + steps * rig.step_s)
    ramp = scenario.ramp(_RigSockets(rig), period, habit)
    tugs, desk = list(ramp.tugs.values()), None
    if habit:
        for tug in tugs:
            depot.set_intent(tug.id, Intent(period.end, habit.leave_at_soc))
    else:
        opening_kwh = {t.kind: 0.0 for t in tugs}
        for tug in tugs:
            opening_kwh[tug.kind] += tug.battery.energy_kwh
        desk = FleetDesk(
            depot, rig.tariff, InlineWorkers(), closing=Closing(period.end, opening_kwh)
        )
    rig.start(policy)
    player = Player(scenario, ramp, depot, desk, rig.step_s)
    rows = {name: row for row, name in enumerate(depot.site.outlets)}
    kw, soc = np.zeros((len(rows), steps)), np.zeros((len(tugs), steps + 1))

    def dispatch() -> None:
        # Live, drivers hear within a second; after the chargers' turn it would be a whole step.
        player.tell()
        if desk:
            desk.observe(freeze(depot, rig.controller.accounts, rig.step_s))
        player.follow()

    for step in range(steps):
        dispatch()
        soc[:, step] = [tug.battery.soc for tug in tugs]
        for name, mean_kw in rig.step(float(load_kw[step])).items():
            kw[rows[name], step] = mean_kw
        progress((step + 1) / steps)
    # Work that spills over the end is finished on what the batteries hold.
    while rig.clock.now() < period.end + _OVERTIME_S and (ramp.undone or any(t.task for t in tugs)):
        dispatch()
        rig.clock.advance(rig.step_s)
    ramp.advance(rig.clock.now() + _OVERTIME_S)
    soc[:, -1] = [tug.battery.soc for tug in tugs]
    return Played(ramp, kw, soc)
