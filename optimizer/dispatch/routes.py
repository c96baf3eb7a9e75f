"""The schedule of a fleet that is tied to its routes, and has fewer chargers than vehicles.

No duty can change hands, so all that is left to decide is who has which charger in which layover.
The day plan's one battery flatters such a fleet, and whole slots waste its short layovers. So the
problem is decomposed into energy and connectors.

1. An LP gives each vehicle its energy in each layover, as if a connector could be shared freely in
   time. With all of each connector's time, it bounds the cost from below.
2. connectors.py gives the layovers real connectors, to follow that LP's levels.
3. The same LP sets the power within those stays, and names the peak.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optimizer.dispatch.connectors import first_moment, give_out_connectors
from optimizer.dispatch.dayplan import with_aggregates
from optimizer.dispatch.layovers import Layover, layovers_of
from optimizer.dispatch.model import (
    AggregateSchedule,
    Assignment,
    ChargingStop,
    DispatchProblem,
    FleetSchedule,
)
from optimizer.dispatch.needs import tied_duties
from optimizer.dispatch.route_power import RoutePower, Window, route_power, storing_kw

# Of a connector's time, in step 1. A judgement: a step goes on each change of vehicle, and layovers
# do not follow each other without gaps.
_CHARGER_USE = 0.7
# A judgement: a duty that lacks energy this soon is put off. A later one will be scheduled again.
_FIRM_AHEAD_S, _ROUNDING_KWH = 3600.0, 0.05
# A judgement: if it still lacks energy after that, the greedy rule makes the schedule.
_TRIES, _LEAST_WAIT_S = 3, 60.0


class RouteSchedule(NamedTuple):
    """The schedule, and its problem with the power and peaks that it needs as the day plan."""

    problem: DispatchProblem
    schedule: FleetSchedule
    cost: float
    """As `cost_bound` counts it."""


def applies_to(problem: DispatchProblem) -> bool:
    """Places, discharge, a kind that no charger fits, and duties that can move, lapse or wait are
    left to the general method."""
    plain = all(d.earliest == d.due and d.miss_cost is None and not d.after for d in problem.duties)
    return (
        plain
        and sum(map(len, tied_duties(problem).values())) == len(problem.duties)
        and 0 < sum(pool.places for pool in problem.pools) < len(problem.vehicles)
        and all(problem.plug_groups)
        and len(problem.km) == 1
        and (problem.standby_kw is None or not problem.standby_kw.any())
    )


def cost_bound(problem: DispatchProblem) -> float | None:
    """No way of giving out the connectors costs less."""
    _, layovers = layovers_of(problem, {})
    relaxed = route_power(problem, layovers, _every_window(problem, layovers), charger_use=1.0)
    return relaxed and relaxed.cost


def schedule_routes(problem: DispatchProblem) -> RouteSchedule | None:
    """None if a duty that is due soon cannot be given its energy, or no solver answers."""
    put_off: dict[str, float] = {}
    for _ in range(_TRIES):
        assignments, layovers = layovers_of(problem, put_off)
        if not (found := _stays_and_power(problem, layovers)):
            return None
        if not (waiting := _waiting(problem, layovers, found[1])):
            return _as_schedule(problem, assignments, layovers, *found)
        put_off |= waiting
    return None


def _stays_and_power(
    problem: DispatchProblem, layovers: Sequence[Layover]
) -> tuple[list[Window], RoutePower] | None:
    windows = _every_window(problem, layovers)
    if not windows or not (shared := route_power(problem, layovers, windows, _CHARGER_USE)):
        return None
    stays = give_out_connectors(problem, layovers, shared)
    charging = [_charging(problem, layovers[stay.layover], stay) for stay in stays]
    power = route_power(problem, layovers, charging) if stays else None
    return (stays, power) if power else None


def _charging(problem: DispatchProblem, layover: Layover, stay: Window) -> Window:
    """The stay, less the time to unplug."""
    leaves = problem.settings.leaves
    return stay._replace(
        end=min(leaves(stay.start, stay.end), leaves(layover.opens, layover.closes))
    )


def _waiting(
    problem: DispatchProblem, layovers: Sequence[Layover], power: RoutePower
) -> dict[str, float]:
    """When each duty could start that is due soon and would lack energy."""
    starts = {}
    for layover, kwh in zip(layovers, power.levels_kwh, strict=True):
        lacks_kwh, vehicle = layover.needs_kwh - kwh, problem.vehicles[layover.vehicle]
        if layover.closes < problem.now + _FIRM_AHEAD_S and lacks_kwh > _ROUNDING_KWH:
            kw = max(storing_kw(vehicle, problem.pools[p]) for p in layover.pools(problem))
            # Unplugging takes up to a quarter of the time that is added.
            wait_s = 3600 * lacks_kwh / kw / 0.75 + _LEAST_WAIT_S
            starts[layover.duty] = max(layover.opens, layover.closes) + wait_s
    return starts


def _as_schedule(
    problem: DispatchProblem,
    assignments: Sequence[Assignment],
    layovers: Sequence[Layover],
    stays: Sequence[Window],
    power: RoutePower,
) -> RouteSchedule:
    stops, in_hand_kwh = [], _depended_on_kwh(layovers, power)
    for stay, stored_kwh in zip(stays, power.stored_kwh, strict=True):
        layover, first = layovers[stay.layover], problem.slot_at(stay.start)
        name, new = problem.vehicles[layover.vehicle].id, layover.pool is None
        slots = slice(first, int(problem.profile.edges.searchsorted(stay.end)))
        if not new or stored_kwh.sum() > _ROUNDING_KWH:
            stop = ChargingStop(name, *stay[1:], first, stored_kwh[slots].tolist(), new)
            kw = storing_kw(problem.vehicles[layover.vehicle], problem.pools[stay.pool])
            hours = (_charging(problem, layover, stay).end - stay.start) / 3600
            # One that is held back by its charger alone may take whatever more its stay allows.
            flat_out = stored_kwh.sum() >= kw * hours - _ROUNDING_KWH
            kwh = max(in_hand_kwh[stay.layover], layover.in_hand_kwh * flat_out)
            stops.append(stop._replace(in_hand_kwh=kwh))
    planned = with_aggregates(problem, _aggregates(problem, stops))
    return RouteSchedule(planned, FleetSchedule(assignments, stops), power.cost)


def _depended_on_kwh(layovers: Sequence[Layover], power: RoutePower) -> list[float]:
    """By layover: the least that keeps every later one in hand, if those gain as planned."""
    levels_kwh, least_kwh, spare_kwh = power.levels_kwh.tolist(), [], math.inf
    for n in reversed(range(len(layovers))):
        is_last = n + 1 == len(layovers) or layovers[n + 1].vehicle != layovers[n].vehicle
        own_kwh = max(0.0, levels_kwh[n] - layovers[n].in_hand_kwh)
        spare_kwh = own_kwh if is_last else min(spare_kwh, own_kwh)
        least_kwh.append(levels_kwh[n] - spare_kwh)
    return least_kwh[::-1]


def _every_window(problem: DispatchProblem, layovers: Sequence[Layover]) -> list[Window]:
    return [
        Window(n, p, first_moment(problem, each), problem.settings.leaves(each.opens, each.closes))
        for n, each in enumerate(layovers)
        for p in each.pools(problem)
        if problem.pools[p].places and each.opens < each.closes
    ]


def _aggregates(
    problem: DispatchProblem, stops: Sequence[ChargingStop]
) -> dict[str, AggregateSchedule]:
    hours = problem.profile.hours
    by_kind = {kind: np.zeros((2, len(hours))) for kind in problem.aggregates}
    for stop in stops:
        slots = slice(stop.first_slot, stop.first_slot + len(stop.stored_kwh))
        kwh = np.outer([1 / problem.pools[stop.pool].efficiency, 1], stop.stored_kwh)
        by_kind[problem.vehicles[problem.index[stop.vehicle]].kind][:, slots] += kwh
    return {
        kind: AggregateSchedule(drawn_kwh / hours, stored_kwh.cumsum(), hours < 0)
        for kind, (drawn_kwh, stored_kwh) in by_kind.items()
    }
