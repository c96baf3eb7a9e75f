"""Duties, chargers and power of a few vehicles as one model. It minimises `cost.cost_of`."""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

import numpy as np
from ortools.linear_solver.python.model_builder import LinearExpr, Model, Solver, Variable

from optimizer.fleet.cost import miss_cost, start_cost
from optimizer.fleet.model import (
    UNREADY_COST_PER_KWH,
    Booking,
    Job,
    Problem,
    Schedule,
    Stop,
    Unit,
)

Amount = LinearExpr | float

_MOST = 1e5
_LATE_STARTS = 6
_STAYING_REWARD = 0.0005  # so that nobody is unplugged for nothing


def _total(terms: Iterable[tuple[Variable, float]]) -> LinearExpr:
    pairs = list(terms)
    return LinearExpr.weighted_sum([pair[0] for pair in pairs], [float(pair[1]) for pair in pairs])


def _starts(problem: Problem, job: Job, hinted: float | None) -> list[float]:
    """When a duty might start. It is offered late starts only if it was not on time before."""
    first, edges = max(job.earliest, problem.now), problem.grid.edges.tolist()
    starts = {max(job.start, first), *([] if hinted is None else [hinted])}
    if job.earliest < job.due:
        starts |= {at for at in (first, job.due, *edges) if first <= at <= job.due}
    if hinted != job.start:
        frees = {unit.free_at for unit in problem.units}
        frees |= {max(j.start, problem.now) + j.seconds for j in problem.open_jobs if j is not job}
        later = sorted(at for at in {*frees, *edges} if at > max(job.start, first))
        starts |= set(later[:_LATE_STARTS])
    last = math.inf if job.miss_cost is None else max(job.due, problem.now)
    return sorted(at for at in starts if at < problem.horizon and at <= last)


class Joint:
    """`choices` holds each yes-or-no variable, with its value in the schedule to improve on."""

    def __init__(self, problem: Problem, before: Schedule) -> None:
        self.model = Model()  # type: ignore[no-untyped-call]
        self.problem = problem
        self.choices: list[tuple[Variable, bool]] = []
        self.costs: list[tuple[Variable, float]] = []
        self.drawn: list[list[tuple[Variable, float]]] = [[] for _ in range(len(problem.grid))]
        """By slot: each flow, and the kW at the grid for each kWh of it."""
        booked = {booking.job.id: booking.start for booking in before.bookings}
        self.starts = {job: _starts(problem, job, booked.get(job.id)) for job in problem.open_jobs}
        self._cars = [_Car(self, unit, before) for unit in problem.units]
        self._staff_duties(set(booked))
        self._count_chargers()
        for slot in range(len(problem.grid)):
            self._price_slot(slot)
        self._price_peaks()
        self._follow_courses()
        self.model.minimize(_total(self.costs))

    def schedule(self, solver: Solver) -> Schedule:
        bookings = [booking for car in self._cars for booking in car.bookings(solver)]
        stops = [stop for car in self._cars for stop in car.stops(solver)]
        return Schedule(sorted(bookings, key=lambda booking: booking.start), stops)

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
        self.at_most(excess, self.amount(_MOST, cost_each))

    def _staff_duties(self, booked: set[str]) -> None:
        takers = defaultdict(list)
        for car in self._cars:
            for booking, taken in car.options:
                takers[booking.job.id].append(taken)
        for job in self.problem.open_jobs:
            missed = self.choice(job.id not in booked, miss_cost(job, self.problem))
            self.model.add(LinearExpr.sum([missed, *takers[job.id]]) == 1)

    def _count_chargers(self) -> None:
        problem = self.problem
        for number, pool in enumerate(problem.pools):
            for slot, hours in enumerate(problem.grid.hours.tolist()):
                places = [c.places[slot][number] for c in self._cars if number in c.places[slot]]
                if len(places) > (room := problem.vacancies(number, slot)):
                    self.at_most(sum(place.held for place in places), room)
                if pool.total_kw < math.inf:
                    left_kw = max(0.0, pool.total_kw - problem.used_kw(number, slot))
                    self.at_most(sum(p.gain for p in places), left_kw * hours * pool.efficiency)

    def _price_slot(self, slot: int) -> None:
        grid, flows = self.problem.grid, self.drawn[slot]
        hours, fleet_kw = grid.hours[slot], _total(flows)
        self.costs += [(flow, grid.price[slot] * hours * kw) for flow, kw in flows]
        self.at_most(_total(flow for flow in flows if flow[1] > 0), float(grid.most_kw[slot]))
        if any(kw < 0 for _, kw in flows):
            self.at_most(float(grid.least_kw[slot]), fleet_kw)
        if grid.base_kw[slot] + grid.least_kw[slot] < 0:
            lost = max(0.0, grid.price[slot] - grid.export_price[slot])
            self.pay_for(-fleet_kw - float(grid.base_kw[slot]), lost * hours)
        if grid.event_kw[slot] < math.inf:
            self.pay_for(
                fleet_kw - float(grid.event_kw[slot]), grid.event_cost_per_kwh[slot] * hours
            )

    def _price_peaks(self) -> None:
        grid = self.problem.grid
        for peak in grid.peaks:
            raised_kw = self.amount(_MOST, peak.cost_per_kw)
            for slot in np.flatnonzero(peak.billed).tolist():
                room_kw = float(peak.level_kw - grid.base_kw[slot])
                self.at_most(_total(self.drawn[slot]), raised_kw + room_kw)

    def _follow_courses(self) -> None:
        for kind, course in self.problem.courses.items():
            gains = (gain for car in self._cars if car.unit.kind == kind for gain in car.gains)
            self.pay_for(float(course.stored_kwh[-1]) - sum(gains), self.problem.energy_value)


class _Place(NamedTuple):
    """One vehicle at one pool in one slot."""

    held: Variable
    gain: Variable
    loss: Amount


class _Car:
    """One vehicle's duties, chargers and energy."""

    def __init__(self, joint: Joint, unit: Unit, before: Schedule) -> None:
        self.unit, self._joint, self._problem = unit, joint, joint.problem
        self._edges: list[float] = joint.problem.grid.edges.tolist()
        self._drive_s = joint.problem.terms.drive_s
        self._first_arrival = max(unit.plugged_at, joint.problem.now)
        if unit.pool is None:
            self._first_arrival = max(unit.free_at, joint.problem.now) + self._drive_s
        self.options = self._duties({b for b in before.bookings if b.vehicle == unit.id})
        self._stored_before = {
            (slot, stop.pool): kwh
            for stop in before.stops
            if stop.vehicle == unit.id
            for slot, kwh in enumerate(stop.stored_kwh, stop.first_slot)
        }
        self.places = [self._places(slot) for slot in range(len(self._edges) - 1)]
        self.gains = [sum(p.gain - p.loss for p in places.values()) for places in self.places]
        self._plug_once_a_stop()
        self._keep_reserve()

    def _duties(self, before: set[Booking]) -> list[tuple[Booking, Variable]]:
        problem, unit, options = self._problem, self.unit, []
        later = (j for j in problem.jobs if j.vehicle == unit.id and j.start >= problem.horizon)
        back_by = min((job.due for job in later), default=math.inf)
        for job, starts in self._joint.starts.items():
            change_cost = problem.terms.change_cost * (
                problem.standing.get(job.id, unit.id) != unit.id
            )
            for start in starts if job.suits(unit) else ():
                if start >= unit.free_at and (job.vehicle or start + job.seconds <= back_by):
                    booking = Booking(job, unit.id, start)
                    cost = start_cost(job, start, problem.terms) + change_cost
                    options.append((booking, self._joint.choice(booking in before, cost)))
        for moment in sorted({booking.start for booking, _ in options}):
            self._joint.at_most(sum(x for b, x in options if b.start <= moment < b.end), 1)
        return options

    def _places(self, slot: int) -> dict[int, _Place]:
        joint, (begins, ends) = self._joint, self._edges[slot : slot + 2]
        there_s = max(0.0, ends - max(begins, self._first_arrival))
        pools = range(len(self._problem.pools)) if there_s or self.unit.pool is not None else ()
        places = {p: self._place(slot, p) for p in pools if self._problem.vacancies(p, slot)}
        held = sum(place.held for place in places.values())
        out, away = [], []
        for booking, taken in self.options:
            start, back = booking.start, booking.end + self._drive_s
            if start <= begins and booking.end >= ends:
                out.append(taken)
            elif start < ends and back > begins:
                away.append((taken, max(0.0, min(back, ends) - max(start, ends - there_s))))
                # Charging before and after it in one slot would be two stops.
                if start >= begins and back < ends:
                    joint.at_most(held + taken, 1)
        joint.at_most(held + sum(out), 1)
        for number, place in places.items():
            charging_s = place.gain * (3600 / self._stores_kw(number))
            joint.at_most(charging_s, there_s * place.held)
            if away:
                # Duties back to back count the drive between them twice, and leave no stop.
                twice_s = 2 * self._drive_s * (1 - place.held)
                joint.at_most(charging_s + _total(away), there_s + twice_s)
        return places

    def _stores_kw(self, number: int) -> float:
        pool = self._problem.pools[number]
        return min(pool.max_kw, self.unit.max_kw) * pool.efficiency

    def _place(self, slot: int, number: int) -> _Place:
        problem, unit, joint = self._problem, self.unit, self._joint
        pool, hours = problem.pools[number], float(problem.grid.hours[slot])
        held = joint.choice((slot, number) in self._stored_before, -_STAYING_REWARD)
        gain = joint.amount(self._stores_kw(number) * hours, unit.wear_per_kwh)
        joint.drawn[slot].append((gain, 1 / pool.efficiency / hours))
        course = problem.courses.get(unit.kind)
        most_kwh = min(pool.max_discharge_kw, unit.max_discharge_kw) * hours / pool.efficiency
        arrived = self._first_arrival <= self._edges[slot]
        if not (most_kwh and arrived and course and course.kw[slot] < -1e-3):
            return _Place(held, gain, 0.0)
        loss = joint.amount(most_kwh, unit.wear_per_kwh)
        joint.drawn[slot].append((loss, -pool.efficiency / hours))
        joint.at_most(loss, most_kwh * held)
        for booking, taken in self.options:
            guarded = booking.start - problem.terms.guard_s < self._edges[slot + 1]
            if guarded and booking.end + self._drive_s > self._edges[slot]:
                joint.at_most(loss, most_kwh * (1 - taken))
        return _Place(held, gain, loss)

    def _plug_once_a_stop(self) -> None:
        joint, unit = self._joint, self.unit
        before: dict[int, Amount] = {} if unit.pool is None else {unit.pool: 1.0}
        spent: Amount = float(unit.spent or unit.pool is not None)
        for slot, places in enumerate(self.places):
            since = self._edges[slot - 1] if slot else -math.inf
            left = [x for booking, x in self.options if since < booking.start <= self._edges[slot]]
            held = sum(place.held for place in places.values())
            plugs, has_plugged = joint.amount(1, self._problem.terms.plug_cost), joint.amount(1)
            for number, place in places.items():
                joint.at_most(place.held - before.get(number, 0.0), plugs)
            for taken in left:
                joint.at_most(held + taken - 1, plugs)
            joint.at_most(plugs + spent - sum(left), has_plugged)
            joint.at_most(held, has_plugged)
            before, spent = {number: place.held for number, place in places.items()}, has_plugged

    def _keep_reserve(self) -> None:
        joint, unit = self._joint, self.unit
        level: Amount = unit.energy_kwh
        top_kwh = max(unit.top_kwh, unit.energy_kwh)
        starting = defaultdict(list)
        for booking, taken in self.options:
            starting[self._problem.slot_at(booking.start)].append((booking.job, taken))
        for slot, gain in enumerate(self.gains):
            self._battery_limits(slot, level + gain)
            joint.at_most(level + gain, top_kwh)
            # A variable for each level would need equalities, which CP-SAT's rounding breaks.
            level = level + gain - _total((taken, job.energy_kwh) for job, taken in starting[slot])
            for job, taken in starting[slot]:
                joint.at_most((job.needs_kwh(unit) - job.energy_kwh) * taken, level)
        joint.pay_for(unit.end_kwh - level, UNREADY_COST_PER_KWH)

    def _battery_limits(self, slot: int, level: Amount) -> None:
        """The taper and the V2G floor, on the level that the slot's flows lead to."""
        unit, joint = self.unit, self._joint
        for number, place in self.places[slot].items():
            if unit.knee_kwh < unit.top_kwh:
                full_kwh = self._stores_kw(number) * float(self._problem.grid.hours[slot])
                slope = full_kwh / (unit.capacity_kwh - unit.knee_kwh)
                joint.at_most(place.gain, slope * (unit.capacity_kwh - level))
            if isinstance(place.loss, Variable):
                gives = joint.choice(self._stored_before.get((slot, number), 0.0) < 0)
                joint.at_most(place.loss, place.loss.upper_bound * gives)
                joint.at_most(unit.v2g_floor_kwh * gives, level)

    def bookings(self, solver: Solver) -> list[Booking]:
        return [booking for booking, taken in self.options if solver.value(taken) > 0.5]

    def stops(self, solver: Solver) -> list[Stop]:
        duties = sorted(self.bookings(solver), key=lambda booking: booking.start)
        held = [
            (sum(duty.start <= self._edges[slot] for duty in duties), number, slot)
            for slot, places in enumerate(self.places)
            for number, place in places.items()
            if solver.value(place.held) > 0.5
        ]
        stops = []
        for (done, number), run in groupby(held, key=lambda entry: entry[:2]):
            slots = [entry[2] for entry in run]
            free = duties[done - 1].end + self._drive_s if done else self._first_arrival
            start = max(self._edges[slots[0]], free)
            end = min([self._edges[slots[-1] + 1], *(duty.start for duty in duties[done:])])
            stored_kwh = [float(solver.value(self.gains[slot])) for slot in slots]
            new = bool(done or self.unit.pool is None)
            if end > start:
                stops.append(Stop(self.unit.id, number, start, end, slots[0], stored_kwh, new))
        return stops
