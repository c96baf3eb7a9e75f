"""Reads the live state into the scheduler's vehicles, chargers and duties."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from gateway.dispatch.duty_registry import DutyRegistry
from gateway.dispatch.settings import kind_of
from gateway.dispatch.vehicle_tracker import TrackedVehicle, VehicleTracker, usable
from gateway.site.model import Site
from gateway.site.wiring import Vehicle
from gateway.state.site_state import SiteState
from optimizer.battery import power_derating
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.energy import margin_kwh
from optimizer.dispatch.model import ChargerPool, DispatchVehicle, ScheduledDuty
from optimizer.durations import DAY_S

FORESEEN = "\n"
"""Starts the id of a duty that nobody has asked for yet, but that came at this hour yesterday."""

# How long an overdue duty may still be waited for. A judgement: longer than a storm or a long
# delay, yet work that was dropped without a word does not hold a vehicle all day.
_AWAITED_S = 6 * 3600.0
# A judgement: a gap this long after the last known duty is taken as real, and not as work that no
# feed has sent yet. Without it, yesterday's copy would double today's last duties.
_TOLD_AHEAD_S = 3600.0
# A judgement: a duty that may be dropped gets this long for its start to be reported.
_LAPSES_AFTER_S = 60
# The rating of a battery that is too hot to charge. A judgement: too small to count, but not zero.
_NO_POWER_KW = 1e-3


def pools_of(site: Site) -> list[list[str]]:
    """The connectors, in groups that can stand in for each other."""
    pools: dict[object, list[str]] = {}
    for name, connector in site.connectors.items():
        alike = (
            connector.max_kw,
            connector.efficiency,
            connector.max_discharge_kw,
            connector.group.circuit,
        )
        pools.setdefault(alike, []).append(name)
    return list(pools.values())


def _total_kw(site: Site, names: Sequence[str]) -> float:
    """The pool's part, by rating, of the tightest limits above it."""
    shares = dict.fromkeys(names, 1.0)
    for limit in site.limits:
        if inside := shares.keys() & limit.weights.keys():
            rated_kw = sum(w * site.connectors[name].max_kw for name, w in limit.weights.items())
            for name in inside:
                shares[name] = min(shares[name], (limit.limit_kw - limit.other_load_kw) / rated_kw)
    if min(shares.values()) == 1:
        return math.inf
    return max(0.0, sum(share * site.connectors[name].max_kw for name, share in shares.items()))


class ScheduleInputs:
    """Builds the vehicles, pools and duties of a `DispatchProblem` from the live state.

    It is made afresh whenever the site file changes.
    """

    def __init__(
        self, state: SiteState, duty_registry: DutyRegistry, vehicle_tracker: VehicleTracker
    ) -> None:
        self.site = site = state.site
        self.connectors = pools_of(site)
        self.pool_of = {name: i for i, names in enumerate(self.connectors) for name in names}
        self._totals_kw = [_total_kw(site, names) for names in self.connectors]
        self._wear = {name: v.group.wear.cost_per_kwh(0) for name, v in site.fleet.items()}
        self._state, self._registry, self._tracker = state, duty_registry, vehicle_tracker
        self._started = state.clock.now() - (state.clock.monotonic() - state.started)

    def open_duties(self, now: float, until: float) -> list[Duty]:
        """The duties still to be done.

        One that is past its end is kept only if vehicles of its kind report their duties, since
        otherwise it may have been done unseen.
        """
        fleet, vehicles = self.site.fleet, self._tracker.vehicles
        watched = {fleet[name].group.kind for name, v in vehicles.items() if v.names_duties}
        duties = []
        for duty in self._registry.duties(now - _AWAITED_S, until):
            if duty.id in self._registry.begun:
                continue
            if duty.due < now:
                flight = self._registry.known_flight(duty.flight or "")
                awaited = duty.due >= self._started and kind_of(duty, self.site) in watched
                over = now > duty.due + 60 * duty.minutes and not awaited
                lapsed = duty.miss_cost is not None and now > duty.due + _LAPSES_AFTER_S
                if over or lapsed or (flight and flight.actual_departure):
                    continue
            duties.append(duty)
        return duties

    def foreseen(self, now: float, until: float) -> Iterator[Duty]:
        """Yesterday's work again, from where each kind's known work runs out."""
        known = self._registry.duties(now - DAY_S, until + DAY_S)
        last = {kind_of(duty, self.site): duty.start for duty in known}
        for duty in known:
            silent_from = max(last[kind_of(duty, self.site)], now) + _TOLD_AHEAD_S
            if duty.start > silent_from - DAY_S:
                for days in (1, 2):
                    if (start := duty.start + days * DAY_S) < until:
                        name = f"{FORESEEN}{days}{duty.id}"
                        yield replace(duty, id=name, start=start, earliest=None, latest=None)

    def duty(self, duty: Duty) -> ScheduledDuty:
        energy_kwh = self._tracker.expected_kwh(duty)
        return ScheduledDuty(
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

    def vehicles(self, names: Collection[str], now: float) -> dict[str, DispatchVehicle]:
        """Those of them that are in service and whose state of charge is known."""
        tracked_vehicles = self._tracker.vehicles
        claimed = {tracked.heading for tracked in tracked_vehicles.values() if tracked.heading}
        vehicles = {}
        for name in names:
            tracked = tracked_vehicles[name]
            energy_kwh = tracked.energy_kwh(now, self.site.dispatch.consumption_error)
            if energy_kwh is not None and tracked.in_service:
                vehicles[name] = self._vehicle(
                    self.site.fleet[name], tracked, energy_kwh, claimed, now
                )
        return vehicles

    def _vehicle(
        self, vehicle: Vehicle, tracked: TrackedVehicle, kwh: float, claimed: set[str], now: float
    ) -> DispatchVehicle:
        group, capacity_kwh, heat = vehicle.group, tracked.capacity_kwh, tracked.temperature_c
        making_way = tracked.connector_id in claimed
        place = None if making_way or tracked.trip else tracked.connector_id or tracked.heading
        hot = heat is not None and heat > group.max_temperature_c
        max_kw = group.max_kw or math.inf
        if heat is not None and (share := float(power_derating(heat))) < 1:
            there = self.site.connectors.get(place or "")
            max_kw = share * min(max_kw, there.max_kw if there else math.inf)
        discharge_kw = math.inf if group.max_discharge_kw is None else group.max_discharge_kw
        reserve_soc = min(
            group.reserve_soc * self._registry.conditions.reserve_factor, group.max_soc
        )
        return DispatchVehicle(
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
            free_at=tracked.free_at(now),
            pool=self.pool_of.get(place or ""),
            plugged_at=-math.inf if tracked.connector_id or not place else tracked.arrives,
            spent=hot or making_way or now < tracked.left_alone_until,
        )

    def pools(self, vehicles: Collection[str]) -> list[ChargerPool]:
        """Without the connectors that are broken, or taken by a vehicle not among these."""
        counts = Counter(
            self.pool_of[name]
            for name, connector in self._state.connectors.items()
            if usable(connector)
            and not (
                connector.session
                and (not connector.session.vehicle or connector.session.vehicle.id not in vehicles)
            )
        )
        firsts = [self.site.connectors[names[0]] for names in self.connectors]
        return [
            ChargerPool(counts[i], first.max_kw, first.efficiency, first.max_discharge_kw, total_kw)
            for i, (first, total_kw) in enumerate(zip(firsts, self._totals_kw, strict=True))
        ]
