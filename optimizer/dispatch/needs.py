"""What the duties ahead ask of each battery, slot by slot."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from optimizer.arrays import Floats
from optimizer.dispatch.model import ChargerPool, DispatchProblem, ScheduledDuty

# The power that a vehicle counts on later. A judgement: higher shares leave charging too late, and
# lower ones make it urgent when it could have waited for the day plan.
_SURE_SHARE = 0.7  # of a charger's power, after queues, the taper and late arrivals
_EASY_SHARE = 0.3  # the same, for the pace of `easy_energy_kwh`
_NEEDY_SHARE = 0.5  # of the idle vehicles compete for chargers; the others make way
# A judgement: a shorter gap between duties is gone before plugging in has gained anything.
_SHORTEST_CHARGE_S = 600.0


def away_s(edges: Floats, starts: Floats, ends: Floats) -> Floats:
    """The seconds of each slot that those stretches cover, added up."""

    def before_edges(moments: Floats) -> Floats:
        moments = np.sort(moments - edges[0])
        counts = moments.searchsorted(edges - edges[0])
        totals = np.concatenate([[0.0], moments.cumsum()])
        return np.asarray(counts * (edges - edges[0]) - totals[counts])

    return np.diff(before_edges(starts) - before_edges(ends))


def charger_kw(pools: Sequence[ChargerPool], vehicles: Floats, each_kw: float = np.inf) -> Floats:
    """What that many vehicles can draw on the fastest chargers."""
    total_kw, left = np.zeros(len(vehicles)), vehicles
    for pool in sorted(pools, key=lambda pool: -pool.max_kw):
        here = np.clip(left, 0, pool.places)
        total_kw += np.minimum(here * min(pool.max_kw, each_kw), pool.total_kw)
        left = left - here
    return total_kw


def idle_vehicles(problem: DispatchProblem, kind: str | None = None) -> Floats:
    """How many could be at a charger, on average over each slot."""
    vehicles = [vehicle for vehicle in problem.vehicles if kind in (None, vehicle.kind)]
    spells = [
        (duty.start, duty.start + duty.seconds)
        for duty in problem.duties
        if kind in (None, duty.kind)
    ]
    spells += [
        (problem.now, vehicle.free_at) for vehicle in vehicles if vehicle.free_at > problem.now
    ]
    starts, ends = np.array(spells).reshape(-1, 2).T
    away = away_s(problem.profile.edges, starts, ends + problem.settings.drive_s)
    return np.maximum(0.0, len(vehicles) - away / 3600 / problem.profile.hours)


def tied_duties(problem: DispatchProblem) -> dict[int, list[ScheduledDuty]]:
    tied: dict[int, list[ScheduledDuty]] = {}
    for duty in problem.duties:
        i = problem.index.get(duty.vehicle or "")
        if i is not None and duty.suits(problem.vehicles[i]):
            tied.setdefault(i, []).append(duty)
    return tied


def _with_run_margins(
    duties: Sequence[ScheduledDuty], problem: DispatchProblem
) -> Iterator[ScheduledDuty]:
    """With no time to charge between duties their errors add up, as variances do."""
    margin_kwh, back = 0.0, -math.inf
    for duty in duties:
        stop_s = duty.start - back - problem.settings.drive_s - problem.settings.unplug_s
        margin_kwh = math.hypot(duty.margin_kwh, margin_kwh * (stop_s < _SHORTEST_CHARGE_S))
        back = duty.start + duty.seconds
        yield duty._replace(margin_kwh=problem.settings.aimed_margins * margin_kwh)


def least_energy_kwh(problem: DispatchProblem) -> Floats:
    """By vehicle and edge: what it must hold if it charges as late as is safe."""
    return _energy_kwh(problem, _SURE_SHARE, problem.profile.most_kw, crowd=_NEEDY_SHARE)


def easy_energy_kwh(problem: DispatchProblem) -> Floats:
    """What it should hold to need no more than its share of the day plan's power."""
    planned_kw = sum(aggregate.kw.clip(0) for aggregate in problem.aggregates.values())
    fleet_kw = np.asarray(planned_kw) if problem.aggregates else problem.profile.most_kw
    return _energy_kwh(problem, _EASY_SHARE, fleet_kw / _EASY_SHARE, crowd=1.0)


def sure_kw(problem: DispatchProblem) -> Floats:
    """By vehicle and slot: the power that it can count on when it has to charge."""
    return _SURE_SHARE * _each_kw(problem, problem.profile.most_kw, _NEEDY_SHARE)


def _each_kw(problem: DispatchProblem, fleet_kw: Floats, crowd: float) -> Floats:
    rivals = np.maximum(1.0, np.maximum(1.0, idle_vehicles(problem)) * crowd)
    each_kw = np.minimum(charger_kw(problem.pools, rivals), fleet_kw) / rivals
    if problem.plugs_differ:
        each_kw = np.minimum(_each_kw_by_plug(problem, crowd), fleet_kw / rivals)
    return np.asarray(np.minimum(each_kw, problem.column("max_kw")[:, None]))


def _each_kw_by_plug(problem: DispatchProblem, crowd: float) -> Floats:
    """By vehicle and slot. Another kind is a rival by the share of its connectors that fit both."""
    pools, groups = problem.pools, problem.plug_groups
    idle = {fit: sum(idle_vehicles(problem, k) for k in kinds) for fit, kinds in groups.items()}
    by_kind: dict[str, Floats] = {}
    for own, kinds in groups.items():
        rivals = np.zeros(len(problem.profile))
        for fitting, count in idle.items():
            shared = sum(pools[p].places for p in fitting if p in own)
            rivals += count * shared / max(1, sum(pools[p].places for p in fitting))
        rivals = np.maximum(1.0, rivals * crowd)
        by_kind |= dict.fromkeys(kinds, charger_kw([pools[p] for p in own], rivals) / rivals)
    return np.array([by_kind[vehicle.kind] for vehicle in problem.vehicles])


def _energy_kwh(problem: DispatchProblem, share: float, fleet_kw: Floats, crowd: float) -> Floats:
    """By vehicle and edge: the energy that its tied duties need, worked back from the horizon.

    The share `crowd` of the idle vehicles divide the power, and each counts on `share` of its
    part. A duty's energy counts as gone from the slot in which it starts.
    """
    profile, tied = problem.profile, tied_duties(problem)
    reserve, top = problem.column("reserve_kwh"), problem.column("top_kwh")
    least = np.repeat(reserve[:, None], len(profile) + 1, axis=1)
    least[:, -1] = np.maximum(reserve, problem.column("end_kwh"))
    if not tied and (least[:, -1] == reserve).all():
        return least
    used, after = np.zeros((2, len(reserve), len(profile)))
    free_h = np.tile(profile.hours, (len(reserve), 1))
    for i, duties in tied.items():
        starts = np.array([duty.start - problem.settings.unplug_s for duty in duties])
        ends = np.array([duty.start + duty.seconds + problem.settings.drive_s for duty in duties])
        free_h[i] = np.maximum(0.0, profile.hours - away_s(profile.edges, starts, ends) / 3600)
        for duty in _with_run_margins(duties, problem):
            if (slot := problem.slot_at(duty.start)) < len(profile):
                used[i, slot] += duty.energy_kwh
                after[i, slot] = duty.needs_kwh(problem.vehicles[i]) - duty.energy_kwh
    gain = share * free_h * _each_kw(problem, fleet_kw, crowd)
    for slot in reversed(range(len(profile))):
        least[:, slot + 1] = np.maximum(least[:, slot + 1], after[:, slot])
        least[:, slot] = np.clip(least[:, slot + 1] + used[:, slot] - gain[:, slot], reserve, top)
    return least
