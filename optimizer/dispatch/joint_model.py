"""Duties, chargers and power of a few vehicles as one mixed-integer model.

They are decided together because each limits the others: a duty needs energy, energy needs a
charger, and a charger needs a vehicle that is off duty. The objective mirrors `cost.cost_of`, by
which the result is judged, so a cost that is added to one belongs in the other.

1. Each duty goes to one vehicle at one of a few start times, or is missed at a price. A short list
   of starts keeps every choice a yes or a no, and the model small.
2. A vehicle does one duty at a time. It holds at most one connector in a slot, and charges only for
   the part of the slot that its duties and the drive leave.
3. No pool gives more connectors or power than the vehicles outside the model leave it, or
   takes in a vehicle that it does not fit.
4. A vehicle plugs in once between two duties, since each plug-in is work for a driver.
5. A vehicle sets off only with its reserve, the duty's energy and its margin. This is a hard rule:
   a duty waits rather than strand a vehicle.
6. It discharges only where the day plan does, above its V2G floor and outside the guard time. The
   model sees too few hours to tell whether discharge pays. Standby power that the day plan wants
   and no parked vehicle could give has a price.
7. For the same reason, ending behind the day plan has a price, as has ending short for a later
   duty. Otherwise the cheapest schedule would put all charging off.
8. A duty that waits for another, or is waited for, keeps its time. The model knows no places: see
   travel.py.

CP-SAT works in integers, so energy is rounded, and rounding breaks equalities. So every row that
holds energy is an inequality, and cpsat.py sets the power exactly afterwards.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

import numpy as np
from ortools.linear_solver.python.model_builder import LinearExpr, Model, Solver, Variable

from optimizer.dispatch.cost import miss_cost, standby_kw, start_cost
from optimizer.dispatch.model import (
    STANDBY_COST_PER_KW_HOUR,
    STANDBY_LASTS_H,
    UNREADY_COST_PER_KWH,
    Assignment,
    ChargingStop,
    DispatchProblem,
    DispatchVehicle,
    FleetSchedule,
    ScheduledDuty,
)

Amount = LinearExpr | float

# CP-SAT needs a bound on every variable. A judgement: more kW or kWh than a depot reaches, yet
# small enough to scale to integers.
_MOST = 1e5
# A judgement: each late start adds a choice for every vehicle, and the nearest are the cheapest.
_LATE_STARTS = 6
# For each slot on a charger, so that nobody is unplugged for nothing. A judgement: it only breaks
# ties, and over a whole solve adds up to far less than one plug-in.
_STAYING_REWARD = 0.0005


def _total(terms: Iterable[tuple[Variable, float]]) -> LinearExpr:
    pairs = list(terms)
    return LinearExpr.weighted_sum([pair[0] for pair in pairs], [float(pair[1]) for pair in pairs])


def _starts(problem: DispatchProblem, duty: ScheduledDuty, hinted: float | None) -> list[float]:
    """When a duty might start. It is offered late starts only if it was not on time before."""
    first, edges = max(duty.earliest, problem.now), problem.profile.edges.tolist()
    starts = {max(duty.start, first), *([] if hinted is None else [hinted])}
    if duty.earliest < duty.due:
        starts |= {at for at in (first, duty.due, *edges) if first <= at <= duty.due}
    if hinted != duty.start:
        frees = {vehicle.free_at for vehicle in problem.vehicles}
        others = (other for other in problem.open_duties if other is not duty)
        frees |= {max(other.start, problem.now) + other.seconds for other in others}
        later = sorted(at for at in {*frees, *edges} if at > max(duty.start, first))
        starts |= set(later[:_LATE_STARTS])
    last = math.inf if duty.miss_cost is None else max(duty.due, problem.now)
    return sorted(at for at in starts if at < problem.horizon and at <= last)


class JointModel:
    """The model of one neighbourhood, and the way back from its solution to a schedule.

    `choices` holds each yes-or-no variable, with its value in the schedule to improve on.
    """

    def __init__(self, problem: DispatchProblem, before: FleetSchedule, pinned: set[str]) -> None:
        """The duties that are `pinned` keep the times that they have."""
        self.model = Model()  # type: ignore[no-untyped-call]
        self.problem = problem
        self.choices: list[tuple[Variable, bool]] = []
        self.costs: list[tuple[Variable, float]] = []
        self.drawn: list[list[tuple[Variable, float]]] = [[] for _ in range(len(problem.profile))]
        """By slot: each flow, and the kW at the grid for each kWh of it."""
        assigned = {assignment.duty.id: assignment.start for assignment in before.assignments}
        self.standby: list[list[tuple[Variable, float]]] = [[] for _ in self.drawn]
        """By slot: each choice to be on standby, and its kW."""
        self.starts = {
            duty: _starts(problem, duty, assigned.get(duty.id))
            if duty.id not in pinned
            else [assigned[duty.id]]
            for duty in problem.open_duties
        }
        self._vehicles = [_VehicleModel(self, vehicle, before) for vehicle in problem.vehicles]
        self._assign_duties(set(assigned))
        self._count_chargers()
        for slot in range(len(problem.profile)):
            self._price_slot(slot)
        self._price_peaks()
        self._follow_day_plan()
        self.model.minimize(_total(self.costs))

    def schedule(self, solver: Solver) -> FleetSchedule:
        assignments = [each for part in self._vehicles for each in part.assignments(solver)]
        stops = [stop for part in self._vehicles for stop in part.stops(solver)]
        return FleetSchedule(sorted(assignments, key=lambda assignment: assignment.start), stops)

    def choice(self, before: bool, cost: float = 0.0) -> Variable:
        chosen = self.model.new_bool_var()
        self.choices.append((chosen, before))
        self.costs.append((chosen, cost))
        return chosen

    def amount(self, most: float, cost_each: float = 0.0) -> Variable:
        amount = self.model.new_num_var(0.0, float(most))
        self.costs.append((amount, cost_each))
        return amount

    def at_most(self, amount: Amount, limit: Amount) -> None:
        if isinstance(over := amount - limit, LinearExpr):
            self.model.add(over <= 0)

    def pay_for(self, excess: Amount, cost_each: float) -> None:
        """Put a price on whatever part of `excess` is above zero."""
        self.at_most(excess, self.amount(_MOST, cost_each))

    def _assign_duties(self, assigned: set[str]) -> None:
        takers = defaultdict(list)
        for part in self._vehicles:
            for assignment, taken in part.options:
                takers[assignment.duty.id].append(taken)
        for duty in self.problem.open_duties:
            missed = self.choice(duty.id not in assigned, miss_cost(duty, self.problem))
            self.model.add(LinearExpr.sum([missed, *takers[duty.id]]) == 1)

    def _count_chargers(self) -> None:
        problem = self.problem
        for pool_index, pool in enumerate(problem.pools):
            for slot, hours in enumerate(problem.profile.hours.tolist()):
                places = [
                    v.places[slot][pool_index]
                    for v in self._vehicles
                    if pool_index in v.places[slot]
                ]
                if len(places) > (vacancies := problem.vacancies(pool_index, slot)):
                    self.at_most(sum(place.held for place in places), vacancies)
                if pool.total_kw < math.inf:
                    left_kw = max(0.0, pool.total_kw - problem.used_kw(pool_index, slot))
                    self.at_most(sum(p.gain for p in places), left_kw * hours * pool.efficiency)

    def _price_slot(self, slot: int) -> None:
        profile, flows = self.problem.profile, self.drawn[slot]
        hours, fleet_kw = profile.hours[slot], _total(flows)
        self.costs += [(flow, profile.price[slot] * hours * kw) for flow, kw in flows]
        self.at_most(_total(flow for flow in flows if flow[1] > 0), float(profile.most_kw[slot]))
        if any(kw < 0 for _, kw in flows):
            self.at_most(float(profile.least_kw[slot]), fleet_kw)
        if profile.base_load_kw[slot] + profile.least_kw[slot] < 0:
            lost = max(0.0, profile.price[slot] - profile.export_price[slot])
            self.pay_for(-fleet_kw - float(profile.base_load_kw[slot]), lost * hours)
        if profile.event_kw[slot] < math.inf:
            self.pay_for(
                fleet_kw - float(profile.event_kw[slot]), profile.event_cost_per_kwh[slot] * hours
            )
        if self.problem.standby_kw is not None and self.problem.standby_kw[slot]:
            lacking_kw = float(self.problem.standby_kw[slot]) - _total(self.standby[slot])
            self.pay_for(lacking_kw, STANDBY_COST_PER_KW_HOUR * hours)

    def _price_peaks(self) -> None:
        profile = self.problem.profile
        for peak in profile.peaks:
            raised_kw = self.amount(_MOST, peak.cost_per_kw)
            for slot in np.flatnonzero(peak.billed).tolist():
                headroom_kw = float(peak.level_kw - profile.base_load_kw[slot])
                self.at_most(_total(self.drawn[slot]), raised_kw + headroom_kw)

    def _follow_day_plan(self) -> None:
        for kind, aggregate in self.problem.aggregates.items():
            gains = (
                gain for part in self._vehicles if part.vehicle.kind == kind for gain in part.gains
            )
            self.pay_for(float(aggregate.stored_kwh[-1]) - sum(gains), self.problem.energy_value)


class _Place(NamedTuple):
    """The variables of one vehicle at one pool in one slot: whether it is there, and its kWh."""

    held: Variable
    gain: Variable
    loss: Amount


class _VehicleModel:
    """One vehicle's part of the joint model: its duties, chargers and energy."""

    def __init__(self, joint: JointModel, vehicle: DispatchVehicle, before: FleetSchedule) -> None:
        self.vehicle, self._joint, self._problem = vehicle, joint, joint.problem
        self._edges: list[float] = joint.problem.profile.edges.tolist()
        self._drive_s = joint.problem.settings.drive_s
        self._first_arrival = max(vehicle.plugged_at, joint.problem.now)
        if vehicle.pool is None:
            self._first_arrival = max(vehicle.free_at, joint.problem.now) + self._drive_s
        self._pools = [
            p
            for p, pool in enumerate(joint.problem.pools)
            if pool.fits(vehicle.kind) or p == vehicle.pool
        ]
        self.options = self._duties({a for a in before.assignments if a.vehicle == vehicle.id})
        self._ready_before = standby_kw(
            joint.problem,
            FleetSchedule(
                [a for a in before.assignments if a.vehicle == vehicle.id],
                [stop for stop in before.stops if stop.vehicle == vehicle.id],
            ),
        )
        self._stored_before = {
            (slot, stop.pool): kwh
            for stop in before.stops
            if stop.vehicle == vehicle.id
            for slot, kwh in enumerate(stop.stored_kwh, stop.first_slot)
        }
        self.places = [self._places(slot) for slot in range(len(self._edges) - 1)]
        self.gains = [sum(p.gain - p.loss for p in places.values()) for places in self.places]
        self._plug_once_between_duties()
        self._keep_reserve()

    def _duties(self, before: set[Assignment]) -> list[tuple[Assignment, Variable]]:
        problem, vehicle, options = self._problem, self.vehicle, []
        later = (
            d for d in problem.duties if d.vehicle == vehicle.id and d.start >= problem.horizon
        )
        back_by = min((duty.due for duty in later), default=math.inf)
        for duty, starts in self._joint.starts.items():
            changes_hands = problem.standing.get(duty.id, vehicle.id) != vehicle.id
            change_cost = problem.settings.change_cost * changes_hands
            for start in starts if duty.suits(vehicle) else ():
                if start >= vehicle.free_at and (duty.vehicle or start + duty.seconds <= back_by):
                    assignment = Assignment(duty, vehicle.id, start)
                    cost = start_cost(duty, start, problem.settings) + change_cost
                    options.append((assignment, self._joint.choice(assignment in before, cost)))
        for moment in sorted({assignment.start for assignment, _ in options}):
            self._joint.at_most(sum(taken for a, taken in options if a.start <= moment < a.end), 1)
        return options

    def _places(self, slot: int) -> dict[int, _Place]:
        joint, (begins, ends) = self._joint, self._edges[slot : slot + 2]
        there_s = max(0.0, ends - max(begins, self._first_arrival))
        pools = self._pools if there_s or self.vehicle.pool is not None else ()
        places = {p: self._place(slot, p) for p in pools if self._problem.vacancies(p, slot)}
        held = sum(place.held for place in places.values())
        out, away = [], []
        for assignment, taken in self.options:
            start, back = assignment.start, assignment.end + self._drive_s
            if start <= begins and assignment.end >= ends:
                out.append(taken)
            elif start < ends and back > begins:
                away.append((taken, max(0.0, min(back, ends) - max(start, ends - there_s))))
                # Charging before and after it in one slot would be two stops.
                if start >= begins and back < ends:
                    joint.at_most(held + taken, 1)
        joint.at_most(held + sum(out), 1)
        for pool_index, place in places.items():
            if not self._problem.pools[pool_index].fits(self.vehicle.kind):  # it may not come back
                for taken in (t for a, t in self.options if a.start <= begins):
                    joint.at_most(place.held + taken, 1)
            charging_s = place.gain * (3600 / self._stores_kw(pool_index))
            joint.at_most(charging_s, there_s * place.held)
            if away:
                # Back-to-back duties overlap by the drive, so `away` may exceed the slot. Allow
                # that when the vehicle holds no connector.
                twice_s = 2 * self._drive_s * (1 - place.held)
                joint.at_most(charging_s + _total(away), there_s + twice_s)
        return places

    def _stores_kw(self, pool_index: int) -> float:
        pool = self._problem.pools[pool_index]
        return min(pool.max_kw, self.vehicle.max_kw) * pool.efficiency

    def _place(self, slot: int, pool_index: int) -> _Place:
        problem, vehicle, joint = self._problem, self.vehicle, self._joint
        pool, hours = problem.pools[pool_index], float(problem.profile.hours[slot])
        held = joint.choice((slot, pool_index) in self._stored_before, -_STAYING_REWARD)
        gain = joint.amount(self._stores_kw(pool_index) * hours, vehicle.wear_per_kwh)
        joint.drawn[slot].append((gain, 1 / pool.efficiency / hours))
        aggregate = problem.aggregates.get(vehicle.kind)
        most_kwh = min(pool.max_discharge_kw, vehicle.max_discharge_kw) * hours / pool.efficiency
        arrived = self._first_arrival <= self._edges[slot]
        if not (most_kwh and arrived and aggregate and aggregate.kw[slot] < -1e-3):
            return _Place(held, gain, 0.0)
        loss = joint.amount(most_kwh, vehicle.wear_per_kwh)
        joint.drawn[slot].append((loss, -pool.efficiency / hours))
        joint.at_most(loss, most_kwh * held)
        for taken in self._barring_discharge(slot):
            joint.at_most(loss, most_kwh * (1 - taken))
        return _Place(held, gain, loss)

    def _barring_discharge(self, slot: int) -> list[Variable]:
        begins, guarded = self._edges[slot], self._edges[slot + 1] + self._problem.settings.guard_s
        return [t for a, t in self.options if a.start < guarded and a.end + self._drive_s > begins]

    def _stand_by(self, slot: int, pool_index: int, level: Amount) -> None:
        joint, vehicle, wanted_kw = self._joint, self.vehicle, self._problem.standby_kw
        kw = min(vehicle.max_discharge_kw, self._problem.pools[pool_index].max_discharge_kw)
        if wanted_kw is None or not (kw and wanted_kw[slot]):
            return
        if self._first_arrival <= self._edges[slot]:
            was = (slot, pool_index) in self._stored_before and self._ready_before[slot] > 0
            ready = joint.choice(bool(was))
            joint.standby[slot].append((ready, kw))
            joint.at_most(ready, self.places[slot][pool_index].held)
            joint.at_most((vehicle.v2g_floor_kwh + kw * STANDBY_LASTS_H) * ready, level)
            for taken in self._barring_discharge(slot):
                joint.at_most(ready + taken, 1)

    def _plug_once_between_duties(self) -> None:
        """Rule 4. `has_plugged` carries a plug-in forward, until a duty clears it."""
        joint, vehicle = self._joint, self.vehicle
        before: dict[int, Amount] = {} if vehicle.pool is None else {vehicle.pool: 1.0}
        spent: Amount = float(vehicle.spent or vehicle.pool is not None)
        for slot, places in enumerate(self.places):
            since = self._edges[slot - 1] if slot else -math.inf
            left = [taken for a, taken in self.options if since < a.start <= self._edges[slot]]
            held = sum(place.held for place in places.values())
            plugs, has_plugged = joint.amount(1, self._problem.settings.plug_cost), joint.amount(1)
            for pool_index, place in places.items():
                joint.at_most(place.held - before.get(pool_index, 0.0), plugs)
            for taken in left:
                joint.at_most(held + taken - 1, plugs)
            joint.at_most(plugs + spent - sum(left), has_plugged)
            joint.at_most(held, has_plugged)
            before, spent = (
                {pool_index: place.held for pool_index, place in places.items()},
                has_plugged,
            )

    def _keep_reserve(self) -> None:
        joint, vehicle = self._joint, self.vehicle
        level: Amount = vehicle.energy_kwh
        top_kwh = max(vehicle.top_kwh, vehicle.energy_kwh)
        starting = defaultdict(list)
        for assignment, taken in self.options:
            starting[self._problem.slot_at(assignment.start)].append((assignment.duty, taken))
        for slot, gain in enumerate(self.gains):
            self._battery_limits(slot, level + gain)
            joint.at_most(level + gain, top_kwh)
            # A variable for each level would need equalities, which CP-SAT's rounding breaks.
            used = _total((taken, duty.energy_kwh) for duty, taken in starting[slot])
            level = level + gain - used
            for duty, taken in starting[slot]:
                joint.at_most((duty.needs_kwh(vehicle) - duty.energy_kwh) * taken, level)
        joint.pay_for(vehicle.end_kwh - level, UNREADY_COST_PER_KWH)

    def _battery_limits(self, slot: int, level: Amount) -> None:
        """The taper and the V2G floor, on the level that the slot's flows lead to."""
        vehicle, joint = self.vehicle, self._joint
        for pool_index, place in self.places[slot].items():
            if vehicle.knee_kwh < vehicle.top_kwh:
                full_kwh = self._stores_kw(pool_index) * float(self._problem.profile.hours[slot])
                slope = full_kwh / (vehicle.capacity_kwh - vehicle.knee_kwh)
                joint.at_most(place.gain, slope * (vehicle.capacity_kwh - level))
            self._stand_by(slot, pool_index, level)
            if isinstance(place.loss, Variable):
                discharges = joint.choice(self._stored_before.get((slot, pool_index), 0.0) < 0)
                joint.at_most(place.loss, place.loss.upper_bound * discharges)
                joint.at_most(vehicle.v2g_floor_kwh * discharges, level)

    def assignments(self, solver: Solver) -> list[Assignment]:
        return [assignment for assignment, taken in self.options if solver.value(taken) > 0.5]

    def stops(self, solver: Solver) -> list[ChargingStop]:
        duties = sorted(self.assignments(solver), key=lambda assignment: assignment.start)
        held = [
            (sum(duty.start <= self._edges[slot] for duty in duties), pool_index, slot)
            for slot, places in enumerate(self.places)
            for pool_index, place in places.items()
            if solver.value(place.held) > 0.5
        ]
        stops = []
        for (done, pool_index), run in groupby(held, key=lambda entry: entry[:2]):
            slots = [entry[2] for entry in run]
            free = duties[done - 1].end + self._drive_s if done else self._first_arrival
            start = max(self._edges[slots[0]], free)
            end = min([self._edges[slots[-1] + 1], *(duty.start for duty in duties[done:])])
            stored_kwh = [float(solver.value(self.gains[slot])) for slot in slots]
            new = bool(done or self.vehicle.pool is None)
            if end > start:
                stops.append(
                    ChargingStop(self.vehicle.id, pool_index, start, end, slots[0], stored_kwh, new)
                )
        return stops
