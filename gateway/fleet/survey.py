"""Reads the live state into the scheduler's vehicles, chargers and duties."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from gateway.control.depot import Depot
from gateway.fleet.agenda import Agenda
from gateway.fleet.crew import Crew, Member, usable
from gateway.fleet.templates import kind_of
from gateway.site.model import Site
from gateway.site.wiring import Vehicle
from optimizer.battery import power_derating
from optimizer.durations import DAY_S
from optimizer.fleet.energy import margin_kwh
from optimizer.fleet.model import Job, Pool, Unit
from optimizer.fleet.work import Duty

FORESEEN = "\n"
"""Starts the id of a duty that nobody has asked for yet, but that came at this hour yesterday."""

_AWAITED_S = 6 * 3600.0
_TOLD_AHEAD_S = 3600.0
_NO_POWER_KW = 1e-3


def pools_of(site: Site) -> list[list[str]]:
    """The outlets, in groups that can stand in for each other."""
    pools: dict[object, list[str]] = {}
    for name, outlet in site.outlets.items():
        alike = (outlet.max_kw, outlet.efficiency, outlet.max_discharge_kw, outlet.group.circuit)
        pools.setdefault(alike, []).append(name)
    return list(pools.values())


def _total_kw(site: Site, names: Sequence[str]) -> float:
    """The pool's part, by rating, of the tightest limits above it."""
    shares = dict.fromkeys(names, 1.0)
    for limit in site.limits:
        if inside := shares.keys() & limit.weights.keys():
            rated_kw = sum(w * site.outlets[name].max_kw for name, w in limit.weights.items())
            for name in inside:
                shares[name] = min(shares[name], (limit.limit_kw - limit.other_load_kw) / rated_kw)
    if min(shares.values()) == 1:
        return math.inf
    return max(0.0, sum(share * site.outlets[name].max_kw for name, share in shares.items()))


class Survey:
    """Made afresh whenever the site file changes."""

    def __init__(self, depot: Depot, agenda: Agenda, crew: Crew) -> None:
        self.site = site = depot.site
        self.outlets = pools_of(site)
        self.pool_of = {name: i for i, names in enumerate(self.outlets) for name in names}
        self._totals_kw = [_total_kw(site, names) for names in self.outlets]
        self._wear = {name: v.group.wear.cost_per_kwh(0) for name, v in site.fleet.items()}
        self._depot, self._agenda, self._crew = depot, agenda, crew
        self._started = depot.clock.now() - (depot.clock.monotonic() - depot.started)

    def open_duties(self, now: float, until: float) -> list[Duty]:
        """Those still to be done. One that is overdue is kept only if its start would be seen."""
        fleet, members = self.site.fleet, self._crew.members
        watched = {fleet[name].group.kind for name, m in members.items() if m.names_duties}
        duties = []
        for duty in self._agenda.duties(now - _AWAITED_S, until):
            if duty.id in self._agenda.begun:
                continue
            if duty.due < now:
                flight = self._agenda.known_flight(duty.flight or "")
                awaited = duty.due >= self._started and kind_of(duty, self.site) in watched
                over = now > duty.due + 60 * duty.minutes and not awaited
                lapsed = duty.miss_cost is not None and now > duty.due + 60
                if over or lapsed or (flight and flight.actual_departure):
                    continue
            duties.append(duty)
        return duties

    def foreseen(self, now: float, until: float) -> Iterator[Duty]:
        """Yesterday's work again, from where each kind's known work runs out."""
        known = self._agenda.duties(now - DAY_S, until + DAY_S)
        last = {kind_of(duty, self.site): duty.start for duty in known}
        for duty in known:
            silent_from = max(last[kind_of(duty, self.site)], now) + _TOLD_AHEAD_S
            if duty.start > silent_from - DAY_S:
                for days in (1, 2):
                    if (start := duty.start + days * DAY_S) < until:
                        name = f"{FORESEEN}{days}{duty.id}"
                        yield replace(duty, id=name, start=start, earliest=None, latest=None)

    def job(self, duty: Duty) -> Job:
        energy_kwh = self._crew.expected_kwh(duty)
        return Job(
            id=duty.id,
            start=duty.start,
            earliest=duty.earliest or duty.start,
            due=duty.due,
            seconds=60 * duty.minutes,
            energy_kwh=energy_kwh,
            margin_kwh=margin_kwh((self.site.dispatch.consumption_error * energy_kwh) ** 2),
            kind=kind_of(duty, self.site),
            vehicle=duty.vehicle,
            miss_cost=duty.miss_cost,
        )

    def units(self, names: Collection[str], now: float) -> dict[str, Unit]:
        """Those of them that are in service and whose state of charge is known."""
        members = self._crew.members
        claimed = {member.heading for member in members.values() if member.heading}
        units = {}
        for name in names:
            member = members[name]
            energy_kwh = member.energy_kwh(now, self.site.dispatch.consumption_error)
            if energy_kwh is not None and member.in_service:
                units[name] = self._unit(self.site.fleet[name], member, energy_kwh, claimed, now)
        return units

    def _unit(
        self, vehicle: Vehicle, member: Member, kwh: float, claimed: set[str], now: float
    ) -> Unit:
        group, capacity_kwh, heat = vehicle.group, member.capacity_kwh, member.temperature_c
        making_way = member.outlet_id in claimed
        place = None if making_way or member.trip else member.outlet_id or member.heading
        hot = heat is not None and heat > group.max_temperature_c
        max_kw = group.max_kw or math.inf
        if heat is not None and (share := float(power_derating(heat))) < 1:
            there = self.site.outlets.get(place or "")
            max_kw = share * min(max_kw, there.max_kw if there else math.inf)
        discharge_kw = math.inf if group.max_discharge_kw is None else group.max_discharge_kw
        reserve_soc = min(group.reserve_soc * self._agenda.conditions.reserve_factor, group.max_soc)
        return Unit(
            id=vehicle.id,
            kind=group.kind,
            capacity_kwh=capacity_kwh,
            energy_kwh=kwh,
            reserve_kwh=reserve_soc * capacity_kwh,
            top_kwh=group.max_soc * capacity_kwh,
            knee_kwh=group.taper_soc * capacity_kwh,
            max_kw=_NO_POWER_KW if hot else max_kw,
            max_discharge_kw=0.0 if hot else discharge_kw,
            v2g_floor_kwh=group.v2g_floor_soc * capacity_kwh,
            wear_per_kwh=self._wear[vehicle.id],
            free_at=member.free_at(now),
            pool=self.pool_of.get(place or ""),
            plugged_at=-math.inf if member.outlet_id or not place else member.arrives,
            spent=hot or making_way or now < member.left_alone_until,
        )

    def pools(self, units: Collection[str]) -> list[Pool]:
        """Without the outlets that are broken, or taken by a vehicle that is not one of these."""
        counts = Counter(
            self.pool_of[name]
            for name, state in self._depot.outlets.items()
            if usable(state)
            and not (
                state.session
                and (not state.session.vehicle or state.session.vehicle.id not in units)
            )
        )
        firsts = [self.site.outlets[names[0]] for names in self.outlets]
        return [
            Pool(counts[i], first.max_kw, first.efficiency, first.max_discharge_kw, total_kw)
            for i, (first, total_kw) in enumerate(zip(firsts, self._totals_kw, strict=True))
        ]
