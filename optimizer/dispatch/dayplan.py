"""The day plan: an LP that says when each kind of vehicle should charge, and what peak to accept.

The greedy rule and the joint model see too little time to find the cheap night or to price a peak.

1. Each kind is one aggregate battery, so the LP's size does not grow with the fleet. Duties drain
   it as they start, and it charges as fast as its idle vehicles could. Kinds share the chargers
   that fit them.
2. That flatters a real fleet, where energy cannot move between vehicles and chargers stand empty
   between them. So the battery keeps margins at both ends, and counts on less than full power.
3. Its lowest level may be missed at a price, so a plan always exists.
4. The last day must leave as much energy as it found, or the plan would end by draining the fleet.
5. A demand charge costs only the horizon's share of its rate, since a higher peak serves the rest
   of the period too. The schedule then takes the plan's peak as paid for.
6. Other things equal, kinds charge side by side, and early. Taking turns would mean replugging, and
   energy in hand covers a disruption.
7. Discharge needs vehicles at the right chargers. The plan names the power that should be on
   standby there: what it discharges, and what an error of the forecast could add to that.

The same LP, given hindsight and no margins, bounds the bill from below: see `least_cost`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats, Ints
from optimizer.dispatch.model import (
    AggregateSchedule,
    ChargerPool,
    DispatchProblem,
    DispatchVehicle,
    ScheduledDuty,
)
from optimizer.dispatch.needs import charger_kw, idle_vehicles, least_energy_kwh, tied_duties
from optimizer.dispatch.plug_shares import PlugShares
from optimizer.dispatch.profile import SiteProfile
from optimizer.durations import DAY_S
from optimizer.lp import LinearProgram

# The margins of rule 2. A judgement: with less, the schedule cannot keep up with the plan
# and duties wait; with more, the plan buys a higher peak or dearer energy than it needs.
PEAK_PADDING = 1.03  # left under the peak, so that catching up on a late plug-in does not raise it
_CHARGER_USE = 0.85  # the rest of a charger's time goes on changing vehicles
_FILLS_TO = 0.93  # of the usable energy: vehicles are never all full at once
_TIED_COVER = 1.0  # duties' worth of energy that a vehicle with tied duties keeps in hand
_MOST_FREE_MARGIN, _MOST_TIED_MARGIN = 0.7, 0.3  # of the usable energy

# For each hour below the lowest level. A judgement: far above any energy price, so that the level
# is kept where it can be. The lower bound's cost is so high that it acts as a hard limit.
_SHORT_COST_PER_KWH, _BOUND_SHORT_COST_PER_KWH = 5.0, 1e3
# Rule 4. A judgement: it needs half a day before the last one to prepare, and ending lower must
# cost more than recharging at the dearest price, even where energy is free.
_REPEATS_BEYOND_S = 1.5 * DAY_S
_RUNDOWN_PRICE_TIMES, _LEAST_RUNDOWN_COST_PER_KWH = 2, 0.01
# Rule 6. A judgement: enough to break a tie, and too little to outweigh a step in the tariff.
_OUT_OF_STEP_COST_PER_KWH = 0.002
EARLY_REWARD_PER_KWH_HOUR = 2e-5


class AggregateBattery(NamedTuple):
    """Vehicles of one kind as one battery. Energy is what they gain from now, together."""

    least_kwh: Floats
    most_kwh: Floats
    used_kwh: Floats
    """Each of these three is as of the end of each slot."""
    charge_kw: Floats
    discharge_kw: Floats
    efficiency: float
    wear_per_kwh: float


def plan_day(
    problem: DispatchProblem, terminal_kwh: Mapping[str, float] | None = None
) -> DispatchProblem:
    """The problem with a day plan for each kind, and its peaks raised to what those need.

    `terminal_kwh` is what each kind must hold at the horizon. Without it, rule 4 applies.
    """
    profile = problem.profile
    kinds = list(dict.fromkeys(vehicle.kind for vehicle in problem.vehicles))
    least = least_energy_kwh(problem)[:, 1:]
    batteries = [_battery_with_margins(problem, kind, least) for kind in kinds]
    if terminal_kwh is not None:
        for kind, battery in zip(kinds, batteries, strict=True):
            held_kwh = sum(v.energy_kwh for v in problem.vehicles if v.kind == kind)
            wanted_kwh = terminal_kwh.get(kind, 0.0) - held_kwh + battery.used_kwh[-1]
            battery.least_kwh[-1] = max(
                battery.least_kwh[-1], min(wanted_kwh, battery.most_kwh[-1])
            )
    together_kw = _CHARGER_USE * charger_kw(problem.pools, idle_vehicles(problem))
    lp = LinearProgram()
    flows = [_add_battery(lp, profile, battery, _SHORT_COST_PER_KWH) for battery in batteries]
    if terminal_kwh is None and problem.horizon - problem.now > _REPEATS_BEYOND_S:
        day_before = problem.slot_at(problem.horizon - DAY_S)
        rundown_cost = _RUNDOWN_PRICE_TIMES * float(profile.price.max())
        for flow, battery in zip(flows, batteries, strict=True):
            _repeat_daily(lp, flow.stored, battery, day_before, rundown_cost)
    for flow in flows:
        lp.add_cost(flow.stored, -EARLY_REWARD_PER_KWH_HOUR * profile.hours)
    if len(flows) > 1:
        _keep_in_step(lp, profile, flows, [float(battery.used_kwh[-1]) for battery in batteries])
    lp.at_most(together_kw, [(flow.charge, 1.0) for flow in flows])
    if sum(battery.discharge_kw.any() for battery in batteries) > 1:
        gives_kw = _CHARGER_USE * charger_kw(_two_way(problem.pools), idle_vehicles(problem))
        lp.at_most(gives_kw, [(flow.discharge, 1.0) for flow in flows])
    charges = {kind: flow.charge for kind, flow in zip(kinds, flows, strict=True)}
    shares = PlugShares(lp, problem, charges, _CHARGER_USE)
    add_site(lp, profile, flows, PEAK_PADDING)
    x = lp.solve_by_simplex()
    full = sum(x[flow.charge] for flow in flows) >= together_kw - 1e-3
    aggregates = {
        kind: AggregateSchedule(
            x[flow.charge] - x[flow.discharge],
            x[flow.stored],
            (full | shares.used_up(kind, x) | (x[flow.charge] >= battery.charge_kw - 1e-3))
            & (x[flow.charge] > 1e-3),
        )
        for kind, flow, battery in zip(kinds, flows, batteries, strict=True)
    }
    return with_aggregates(problem, aggregates)


def least_cost(problem: DispatchProblem, terminal_kwh: Mapping[str, float]) -> float:
    """The energy and demand charges that no schedule within its reserves beats.

    Every vehicle off duty is on the fastest and most efficient charger that fits it, energy moves
    freely between vehicles of a kind, wear is free, and the future is known.
    """
    profile, lp, flows = problem.profile, LinearProgram(), []
    efficiency = max(pool.efficiency for pool in problem.pools)
    undriven = replace(problem, settings=problem.settings._replace(drive_s=0.0))
    for kind in dict.fromkeys(vehicle.kind for vehicle in problem.vehicles):
        vehicles = [vehicle for vehicle in problem.vehicles if vehicle.kind == kind]
        battery = _bare_battery(undriven, kind, vehicles, efficiency)
        held_kwh = sum(vehicle.energy_kwh for vehicle in vehicles)
        battery.least_kwh[-1] = terminal_kwh[kind] - held_kwh + battery.used_kwh[-1]
        flows.append(_add_battery(lp, profile, battery, _BOUND_SHORT_COST_PER_KWH))
    excess = add_site(lp, profile, flows, 1.0)
    x = lp.solve_by_simplex()
    fleet_kw = sum((x[flow.charge] - x[flow.discharge] for flow in flows), np.zeros(len(profile)))
    demand = sum(
        peak.cost_per_kw * (peak.level_kw + x[over][0])
        for peak, over in zip(profile.peaks, excess, strict=True)
    )
    return profile.energy_cost(fleet_kw) + float(demand)


def _bare_battery(
    problem: DispatchProblem, kind: str, vehicles: Sequence[DispatchVehicle], efficiency: float
) -> AggregateBattery:
    """The aggregate battery of rule 1, with no margins and no wear."""
    duties = [duty for duty in problem.open_duties if duty.kind == kind]
    used_kwh = _started_kwh(duties, problem.profile.edges[1:])
    held_kwh = sum(vehicle.energy_kwh for vehicle in vehicles)
    idle, pools = idle_vehicles(problem, kind), problem.pools_for(kind)
    return AggregateBattery(
        least_kwh=sum(min(v.reserve_kwh, v.energy_kwh) for v in vehicles) - held_kwh + used_kwh,
        most_kwh=sum(max(v.top_kwh, v.energy_kwh) for v in vehicles) - held_kwh + used_kwh,
        used_kwh=used_kwh,
        charge_kw=charger_kw(pools, idle, max(vehicle.max_kw for vehicle in vehicles)),
        discharge_kw=charger_kw(
            _two_way(pools), idle, max(vehicle.max_discharge_kw for vehicle in vehicles)
        ),
        efficiency=efficiency,
        wear_per_kwh=0.0,
    )


def _battery_with_margins(problem: DispatchProblem, kind: str, least: Floats) -> AggregateBattery:
    of_kind = [i for i, vehicle in enumerate(problem.vehicles) if vehicle.kind == kind]
    vehicles = [problem.vehicles[i] for i in of_kind]
    pools = problem.pools_for(kind)
    ratings_kw = [pool.places * pool.max_kw + 1e-9 for pool in pools]
    efficiency = np.average([1.0, *(p.efficiency for p in pools)], weights=[1e-9, *ratings_kw])
    bare = _bare_battery(problem, kind, vehicles, float(efficiency))
    usable_kwh = sum(vehicle.top_kwh - vehicle.reserve_kwh for vehicle in vehicles)
    most_kwh = np.maximum(0.0, bare.most_kwh - (1 - _FILLS_TO) * usable_kwh)
    least_kwh = least[of_kind].sum(axis=0) - sum(v.energy_kwh for v in vehicles) + bare.used_kwh
    if free := [duty for duty in problem.duties if duty.kind == kind and duty.vehicle is None]:
        # Each vehicle holds energy that no other can use: its margin, and up to a duty's worth.
        stranded_kwh = len(vehicles) * np.mean([duty.margin_kwh + duty.energy_kwh for duty in free])
        ends = problem.profile.edges[1:]
        soon = ends + 2 * problem.settings.delay_s
        soon_kwh = _started_kwh(free, soon) - _started_kwh(free, ends)
        least_kwh += np.minimum(stranded_kwh + soon_kwh, _MOST_FREE_MARGIN * usable_kwh)
    # Tied duties cannot be passed on, so a vehicle that misses one charge must not be short.
    tied = (
        duties for i, duties in tied_duties(problem).items() if problem.vehicles[i].kind == kind
    )
    cover_kwh = _TIED_COVER * sum(np.mean([duty.size_kwh for duty in own]) for own in tied)
    least_kwh += min(cover_kwh, _MOST_TIED_MARGIN * usable_kwh)
    return bare._replace(
        least_kwh=np.minimum(least_kwh, most_kwh),
        most_kwh=most_kwh,
        charge_kw=_CHARGER_USE * bare.charge_kw,
        discharge_kw=_CHARGER_USE * bare.discharge_kw,
        wear_per_kwh=float(np.mean([vehicle.wear_per_kwh for vehicle in vehicles])),
    )


def _two_way(pools: Iterable[ChargerPool]) -> list[ChargerPool]:
    """Each rated at what it can discharge."""
    return [pool._replace(max_kw=pool.max_discharge_kw) for pool in pools]


def _started_kwh(duties: Sequence[ScheduledDuty], moments: Floats) -> Floats:
    totals = np.cumsum([0.0, *(duty.energy_kwh for duty in duties)])
    return np.asarray(totals[np.searchsorted([duty.start for duty in duties], moments)])


class BatteryVariables(NamedTuple):
    """By slot: the kW each way at the grid, and the kWh gained so far."""

    charge: Ints
    discharge: Ints
    stored: Ints


def _add_battery(
    lp: LinearProgram, profile: SiteProfile, battery: AggregateBattery, short_cost_per_kwh: float
) -> BatteryVariables:
    gains, loses = profile.hours * battery.efficiency, profile.hours / battery.efficiency
    slots = len(profile)
    charge = lp.variables(slots, cost=battery.wear_per_kwh * gains, high=battery.charge_kw)
    discharge = lp.variables(slots, cost=battery.wear_per_kwh * loses, high=battery.discharge_kw)
    stored = lp.variables(slots, low=-np.inf, high=battery.most_kwh)
    short = lp.variables(slots, cost=short_cost_per_kwh * profile.hours)
    carried = (np.arange(slots) > 0).astype(float)
    lp.equal(
        np.zeros(slots),
        [(stored, 1.0), (np.roll(stored, 1), -carried), (charge, -gains), (discharge, loses)],
    )
    lp.at_most(-battery.least_kwh, [(stored, -1.0), (short, -1.0)])
    return BatteryVariables(charge, discharge, stored)


def _keep_in_step(
    lp: LinearProgram,
    profile: SiteProfile,
    flows: Sequence[BatteryVariables],
    used_kwh: list[float],
) -> None:
    """Rule 6: a kind pays a little for drawing more than its share of the fleet's power."""
    for own, kwh in zip(flows, used_kwh, strict=True):
        share = kwh / max(sum(used_kwh), 1e-9)
        ahead = lp.variables(len(profile), cost=_OUT_OF_STEP_COST_PER_KWH * profile.hours)
        terms = [(flow.charge, (flow is own) - share) for flow in flows]
        lp.at_most(np.zeros(len(profile)), [*terms, (ahead, -1.0)])


def _repeat_daily(
    lp: LinearProgram, stored: Ints, battery: AggregateBattery, slot: int, cost: float
) -> None:
    short = lp.variables(1, cost=max(cost, _LEAST_RUNDOWN_COST_PER_KWH))
    lp.at_most(
        battery.used_kwh[[slot]] - battery.used_kwh[[-1]],
        [(stored[[slot]], 1.0), (stored[[-1]], -1.0), (short, -1.0)],
    )


def add_site(
    lp: LinearProgram, profile: SiteProfile, flows: Sequence[BatteryVariables], padding: float
) -> list[Ints]:
    """Price the flows. Returns the variable of each peak's excess."""
    slots, hours = len(profile), profile.hours
    net = [(f.charge, 1.0) for f in flows] + [(f.discharge, -1.0) for f in flows]
    net_export = [(variables, -sign) for variables, sign in net]
    export_price = np.minimum(profile.export_price, profile.price)
    for variables, sign in net:
        lp.add_cost(variables, sign * profile.price * hours)
    lp.at_most(profile.most_kw, [(flow.charge, 1.0) for flow in flows])
    lp.at_most(-profile.least_kw, net_export)
    if (profile.base_load_kw + profile.least_kw < 0).any():
        exported = lp.variables(slots, cost=(profile.price - export_price) * hours)
        lp.at_most(profile.base_load_kw, [*net_export, (exported, -1.0)])
    if np.isfinite(profile.event_kw).any():
        missed = lp.variables(slots, cost=profile.event_cost_per_kwh * hours)
        lp.at_most(profile.event_kw, [*net, (missed, -1.0)])
    padded = [(variables, padding if sign > 0 else sign) for variables, sign in net]
    excess = []
    for peak in profile.peaks:
        excess.append(lp.variables(1, cost=peak.cost_per_kw * peak.share))
        headroom_kw = np.where(peak.billed, peak.level_kw - profile.base_load_kw, np.inf)
        # One row for each demand window, which adds up its slots.
        windows = np.unique(profile.edges[:-1] // peak.window_s, return_inverse=True)[1]
        rows = lp.at_most(np.bincount(windows, headroom_kw).astype(float))
        for variables, factor in (*padded, (excess[-1].repeat(slots), -1.0)):
            lp.add(rows[windows], variables, factor)
    return excess


def with_aggregates(
    problem: DispatchProblem, aggregates: Mapping[str, AggregateSchedule]
) -> DispatchProblem:
    """The problem with that day plan. Each peak counts as paid up to what the plan needs."""
    profile = problem.profile
    fleet_kw = sum((aggregate.kw for aggregate in aggregates.values()), np.zeros(len(profile)))
    site_kw = profile.base_load_kw + fleet_kw
    spare_kw = (PEAK_PADDING - 1) * max(0.0, fleet_kw.max())
    peaks = [
        peak._replace(
            level_kw=float(site_kw.max(where=peak.billed, initial=peak.level_kw - spare_kw))
        )
        for peak in profile.peaks
    ]
    return with_standby(replace(problem, profile=replace(profile, peaks=peaks)), aggregates)


def with_standby(
    problem: DispatchProblem, aggregates: Mapping[str, AggregateSchedule]
) -> DispatchProblem:
    """The problem with that day plan and the standby of rule 7, under the peaks that it has."""
    profile = problem.profile
    fleet_kw = sum((aggregate.kw for aggregate in aggregates.values()), np.zeros(len(profile)))
    wanted_kw = np.maximum(-fleet_kw, profile.standby_kw)
    ratings_kw = problem.column("max_discharge_kw")
    gives = np.array([pool.max_discharge_kw > 0 for pool in problem.pools], dtype=bool)
    pairs = problem.fits & gives[:, None] & (ratings_kw > 0)
    two_way = _two_way(compress(problem.pools, pairs.any(1)))
    able = ratings_kw[pairs.any(0)]
    most_kw = charger_kw(two_way, np.full(len(profile), len(able)), able.max(initial=0.0))
    return replace(
        problem,
        aggregates=dict(sorted(aggregates.items())),
        standby_kw=np.where(wanted_kw > 1e-3, np.minimum(wanted_kw, most_kw), 0.0),
    )
