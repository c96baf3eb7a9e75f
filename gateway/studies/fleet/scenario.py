"""A site and its flights or duties, made into a ramp for the simulators to play."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from gateway.dispatch.settings import duty_rules_of, kind_of, pace_of, stated_kwh
from gateway.site.model import Site
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.legs import Leg
from simulators.fleet.model import Habit, RampConditions, SimulatedDuty, SimulatedVehicle, Sockets
from simulators.fleet.ramp import Ramp
from simulators.fleet.traffic import (
    FlightEstimate,
    Movement,
    TimeSpan,
    after_holds,
    breakdowns,
    estimates,
)
from simulators.physics import Battery

# A judgement: a fleet in mid-use. If all began alike, all would need a charger at once.
_START_SOC = (0.35, 0.8)


@dataclass(frozen=True)
class FleetScenario:
    """What will really happen on the ramp: flights, duties, holds and charger failures.

    The gateway is told `schedule`, and then `news` as it comes.
    """

    site: Site
    flights: Sequence[Leg] = ()
    """With their actual times."""
    duties: Sequence[Duty] = ()
    holds: Sequence[TimeSpan] = ()
    outages: Mapping[str, Sequence[TimeSpan]] = field(default_factory=dict)
    """By connector, on top of the DC chargers' random breakdowns."""
    obedience: float = 1.0
    seed: int = 0
    start_soc: float | None = None
    """By default the batteries of each model start spread evenly over their working range."""

    @cached_property
    def schedule(self) -> list[Leg]:
        """The legs as they are known in advance, in order."""
        return sorted((leg.as_scheduled() for leg in self.flights), key=lambda leg: leg.time or 0.0)

    @cached_property
    def _movements(self) -> list[Movement]:
        rules, movements = duty_rules_of(self.site), []
        for leg in self.flights:
            planned, other = self._planned[leg.id], self._planned.get(leg.linked or "")
            starts = [duty.start for duty in rules.duties(planned, other)]
            if starts and (scheduled := planned.time):
                actual = None if leg.cancelled else leg.actual or scheduled
                movements.append(Movement(leg.id, scheduled, actual, scheduled - min(starts)))
        return after_holds(movements, self.holds)

    @cached_property
    def _planned(self) -> dict[str, Leg]:
        return {leg.id: leg for leg in self.schedule}

    def update(self, estimate: FlightEstimate) -> Leg:
        """An estimate, as the airport words it."""
        leg = Leg(estimate.flight, arrives=self._planned[estimate.flight].arrives)
        return replace(leg, estimated=estimate.time, cancelled=estimate.time is None or None)

    def news(self, call_s: float) -> list[FlightEstimate]:
        return estimates(self._movements, self.seed, call_s)

    @cached_property
    def tasks(self) -> list[SimulatedDuty]:
        rules, duties, legs = duty_rules_of(self.site), list(self.duties), dict(self._planned)
        for movement in self._movements:
            truth = self.update(FlightEstimate(0.0, movement.id, movement.actual))
            legs[movement.id] = legs[movement.id].updated(truth)
        for leg in (legs[movement.id] for movement in self._movements):
            duties += rules.duties(leg, legs.get(leg.linked or ""))
        return [
            SimulatedDuty(
                duty.id,
                kind_of(duty, self.site),
                earliest=duty.earliest or duty.start,
                usual=duty.start,
                due=duty.due,
                seconds=60 * duty.minutes,
                energy_kwh=stated_kwh(duty, self.site),
                vehicle=duty.vehicle,
                optional=duty.miss_cost is not None,
                stand=self.site.apron.name(self.site.apron.number(duty.stand)),
                after=tuple(duty.after),
            )
            for duty in duties
        ]

    def ramp(self, sockets: Sockets, period: TimeSpan, habit: Habit | None = None) -> Ramp:
        """With a `habit` the drivers keep to it, and heed no orders."""
        site, outages = self.site, {}
        for name, connector in site.connectors.items():
            by_chance = (
                breakdowns(name, period, self.seed) if connector.group.current == "dc" else ()
            )
            if spells := [*self.outages.get(name, ()), *by_chance]:
                outages[name] = spells
        places = list(enumerate(site.apron.names))
        conditions = RampConditions(
            habit or Habit(raids=True),
            0.0 if habit else self.obedience,
            site.dispatch.consumption_error,
            60 * site.drive_minutes,
            self.seed,
            60 * site.dispatch.overrun_minutes,
            {(a, b): float(site.apron.km[i, j]) for i, a in places for j, b in places},
            {name: site.apron.name(site.place_of(c)) for name, c in site.connectors.items()},
            {name: c.group.kinds for name, c in site.connectors.items() if c.group.kinds},
        )
        # A duty that was due before the start cannot be blamed on anyone.
        tasks = [task._replace(due=max(task.due, period.start)) for task in self.tasks]
        chargers_kw = {name: connector.max_kw for name, connector in site.connectors.items()}
        return Ramp(self._tugs(), tasks, chargers_kw, outages, sockets, conditions)

    def _tugs(self) -> list[SimulatedVehicle]:
        tugs, (low, high) = list[SimulatedVehicle](), _START_SOC
        site, hubs = self.site, [self.site.place_of(c) for c in self.site.connectors.values()]
        depot = site.apron.name(site.apron.number(site.dispatch.depot))
        for group in site.vehicles:
            pace = pace_of(group.kind, site)
            for place, name in enumerate(group.ids):
                soc = self.start_soc or low + (high - low) * (place + 0.5) / len(group.ids)
                battery = Battery(
                    group.capacity_kwh,
                    min(max(soc, group.reserve_soc), group.max_soc),
                    group.taper_soc,
                    group.max_kw or math.inf,
                    math.inf if group.max_discharge_kw is None else group.max_discharge_kw,
                )
                tug = SimulatedVehicle(name, group.kind, battery, group.reserve_soc, group.max_soc)
                tug.place = depot or site.apron.name(hubs[len(tugs) % len(hubs)])
                tug.speed_kmh, tug.kwh_per_km = 3600 / pace.seconds, pace.kwh
                tug.cut_off_soc = group.tow_soc
                tugs.append(tug)
        return tugs
