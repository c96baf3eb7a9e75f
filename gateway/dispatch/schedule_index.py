"""A schedule, arranged for looking up by vehicle, and the sessions that the planner may expect."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from enum import StrEnum
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from gateway.state.vehicles import ScheduledSession
from optimizer.dispatch.model import (
    Assignment,
    ChargingStop,
    DispatchProblem,
    DispatchVehicle,
    FleetSchedule,
    ScheduledDuty,
)
from optimizer.dispatch.needs import least_energy_kwh
from optimizer.dispatch.retime import gained_kwh

# Only a stop that ends within this time may raise the peak for the energy that its duty needs. A
# judgement: later stops will be scheduled again, and a peak cannot be taken back.
_FIRM_AHEAD_S = 7200.0
# How long a duty with no vehicle waits before another try. A judgement: much less would repeat a
# repair that cannot succeed, and much more would leave a freed vehicle idle.
_RETRY_S = 240.0
# Of a kind's batteries. A judgement: what an hour's duties stray by in a large pool, and well short
# of a duty's energy in a small one.
_BEHIND_SHARE = 0.01


class Purpose(StrEnum):
    """Why a vehicle is wanted at a charger."""

    CHARGE = "charge"
    EVENT = "event"
    PEAK = "peak"
    PRICE = "price"
    """These three are reasons to discharge."""
    EMERGENCY = "emergency"
    TOW = "tow"


class PlannedStop(NamedTuple):
    """A stop, with what the battery holds as it begins and the duties on either side of it."""

    stop: ChargingStop
    arrival_kwh: float
    after_duty: str | None
    least_kwh: float
    """What it must leave with. The day plan may ask for more, but no duty depends on that."""
    called_at: float = math.inf
    """When it sets off for its next duty."""


class ScheduleIndex:
    """A fleet schedule with its problem, for looking up each vehicle's stops and their SoC."""

    def __init__(self, problem: DispatchProblem, schedule: FleetSchedule) -> None:
        self.problem, self.schedule = problem, schedule
        self.planned_stops: dict[str, list[PlannedStop]] = {}
        self._duties = {duty.id: (duty.vehicle, duty.place) for duty in problem.duties}
        self._assigned = {assignment.duty.id for assignment in schedule.assignments}
        least, held_kwh = least_energy_kwh(problem), problem.column("energy_kwh").tolist()
        last_duties: dict[str, str] = {}
        for leg in schedule.legs():
            i, stops = problem.index[leg.vehicle], self.planned_stops.setdefault(leg.vehicle, [])
            before = last_duties.get(leg.vehicle)
            if isinstance(leg, Assignment):
                if stops and stops[-1].after_duty == before:
                    onward_kwh = least[i, problem.slot_at(leg.sets_off) + 1] + leg.energy_kwh
                    least_kwh = max(leg.needs_kwh(problem.vehicles[i]), float(onward_kwh))
                    least_kwh = max(least_kwh, stops[-1].stop.in_hand_kwh)
                    stops[-1] = stops[-1]._replace(least_kwh=least_kwh, called_at=leg.sets_off)
                held_kwh[i] -= leg.energy_kwh
                last_duties[leg.vehicle] = leg.duty.id
            else:
                held_kwh[i] -= leg.drive.kwh
                stops.append(PlannedStop(leg, held_kwh[i], before, float(least[i, -1])))
                held_kwh[i] += sum(leg.stored_kwh)

    def covers(
        self, duties: Collection[ScheduledDuty], vehicles: Mapping[str, DispatchVehicle], now: float
    ) -> bool:
        """Whether it was made for these duties, and for vehicles plugged in as these are."""
        known = self._duties
        if any(known[duty.id] != (duty.vehicle, duty.place) for duty in duties if duty.id in known):
            return False
        stale = now > self.problem.now + _RETRY_S
        if any(duty.id not in (self._assigned if stale else known) for duty in duties):
            return False
        return vehicles.keys() == self.problem.index.keys() and all(
            vehicle.pool is None
            or any(p.stop.pool == vehicle.pool for p in self.planned_stops.get(name, ()))
            for name, vehicle in vehicles.items()
        )

    def is_kept_up(self, vehicles: Mapping[str, DispatchVehicle], now: float) -> bool:
        """Whether each kind holds about the energy that it was to have by now, or more."""
        problem, spare_kwh = self.problem, defaultdict[str, float](float)
        due_kwh = problem.column("energy_kwh").tolist()
        for stop in (stop for stop in self.schedule.stops if stop.start < now):
            gain_kwh = gained_kwh(stop, problem.edges, -math.inf, now) - stop.drive.kwh
            due_kwh[problem.index[stop.vehicle]] += gain_kwh
        for each in (each for each in self.schedule.assignments if each.sets_off < now):
            due_kwh[problem.index[each.vehicle]] -= each.energy_kwh
        for vehicle, kwh in zip(problem.vehicles, due_kwh, strict=True):
            held_kwh = vehicles[vehicle.id].energy_kwh if vehicle.id in vehicles else 0.0
            spare_kwh[vehicle.kind] += held_kwh - kwh + _BEHIND_SHARE * vehicle.capacity_kwh
        return min(spare_kwh.values(), default=0.0) >= 0

    def soc(self, planned: PlannedStop, moment: float) -> float:
        stop, problem = planned.stop, self.problem
        gain_kwh = sum(stop.stored_kwh)
        if moment < stop.end:
            gain_kwh = gained_kwh(stop, problem.edges, -math.inf, moment)
        return (planned.arrival_kwh + gain_kwh) / self._vehicle(planned).capacity_kwh

    def least_soc(self, planned: PlannedStop) -> float:
        return planned.least_kwh / self._vehicle(planned).capacity_kwh

    def _vehicle(self, planned: PlannedStop) -> DispatchVehicle:
        return self.problem.vehicles[self.problem.index[planned.stop.vehicle]]

    def purpose(self, planned: PlannedStop, now: float) -> tuple[Purpose, float]:
        """What the rest of the stop is for, and from when."""
        problem, stop, vehicle = self.problem, planned.stop, self._vehicle(planned)
        profile, wanted_kw = problem.profile, problem.standby_kw
        two_way = vehicle.max_discharge_kw and problem.pools[stop.pool].max_discharge_kw
        slots = slice(stop.first_slot, stop.first_slot + len(stop.stored_kwh))
        if wanted_kw is None or not two_way or not np.count_nonzero(wanted_kw[slots]):
            return Purpose.CHARGE, now
        until = min(stop.end, planned.called_at - problem.settings.guard_s)
        edges, gains_kwh = problem.edges, [*accumulate(stop.stored_kwh, initial=0.0)][:-1]
        for slot, gain_kwh in enumerate(gains_kwh, stop.first_slot):
            wanted = edges[slot + 1] > now and edges[slot] < until and wanted_kw[slot] > 0
            if wanted and planned.arrival_kwh + gain_kwh > vehicle.v2g_floor_kwh:
                for_event = profile.event_kw[slot] <= profile.free_kw[slot]
                purpose = Purpose.EVENT if for_event else Purpose.PEAK
                return purpose if profile.standby_kw[slot] else Purpose.PRICE, edges[slot]
        return Purpose.CHARGE, now

    def leaves(self, planned: PlannedStop, now: float, called_at: float) -> float:
        """The departure that the planner is given.

        The guard time counts back from it. A vehicle that only makes way for a fuller one goes to
        no duty, and may discharge to the end.
        """
        stop, settings = planned.stop, self.problem.settings
        end = called_at if called_at < stop.end - settings.unplug_s else stop.end
        leaves = settings.leaves(stop.start, end)
        if self.purpose(planned, now)[0] is Purpose.CHARGE:
            return leaves
        return max(leaves, min(called_at - settings.unplug_s, stop.end + settings.guard_s))

    def sessions(
        self, connectors: Sequence[Sequence[str]], present: Mapping[str, str | None]
    ) -> Iterator[tuple[PlannedStop, ScheduledSession]]:
        """Each stop that moves energy or stands by, at the connector that is free first.

        `present` is the connector that each vehicle is at, or is driving to.
        """
        free_at, now = [dict.fromkeys(names, -math.inf) for names in connectors], self.problem.now
        every = (planned for stops in self.planned_stops.values() for planned in stops)
        for planned in sorted(every, key=lambda p: (p.stop.new, p.stop.start)):
            stop = planned.stop
            if not (pool := free_at[stop.pool]):
                continue
            own = None if stop.new else present.get(stop.vehicle)
            connector_id = own if own and own in pool else min(pool, key=pool.__getitem__)
            pool[connector_id] = stop.end
            if any(stop.stored_kwh) or self.purpose(planned, now)[0] is not Purpose.CHARGE:
                least_soc = self.least_soc(planned) if stop.end < now + _FIRM_AHEAD_S else 0.0
                socs = (self.soc(planned, -math.inf), self.soc(planned, math.inf), least_soc)
                times = (stop.start, self.leaves(planned, now, planned.called_at))
                yield planned, ScheduledSession(connector_id, stop.vehicle, *times, *socs)
