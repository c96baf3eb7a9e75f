"""Reads the live state into the scheduler's vehicles, chargers and duties."""

import copy
import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from gateway.dispatch.duty_registry import DutyRegistry
from gateway.dispatch.settings import kind_of, pace_of
from gateway.dispatch.vehicle_tracker import TrackedVehicle, VehicleTracker, usable
from gateway.site.model import Site
from gateway.site.wiring import Vehicle
from gateway.state.site_state import SiteState
from optimizer.battery import power_derating
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.energy import margin_kwh
from optimizer.dispatch.model import NO_PLACE, ChargerPool, DispatchVehicle, Drive, ScheduledDuty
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
# A judgement: such a battery gets no duty for this long, renewed for as long as it stays too hot.
_COOLS_S = 1800.0
# A judgement: even where a duty's energy is known exactly, a reported SoC is rounded.
_LEAST_CONSUMPTION_ERROR = 0.005


def pools_of(site: Site) -> list[list[str]]:
    """The connectors, in groups that can stand in for each other."""
    pools: dict[object, list[str]] = {}
    for name, connector in site.connectors.items():
        alike = (
            connector.max_kw,
            connector.efficiency,
            connector.max_discharge_kw,
            connector.group.circuit,
            site.place_of(connector),
            site.kinds_at(connector.group),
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
        self._paces = {group.kind: pace_of(group.kind, site) for group in site.vehicles}
        self.hubs = [site.place_of(site.connectors[names[0]]) for names in self.connectors]
        """The place of each pool."""
        self._plugs = [site.kinds_at(site.connectors[names[0]].group) for names in self.connectors]
        self._hub_km = {kind: self._nearest_km(kind) for kind in self._paces}
        self._state, self._registry, self._tracker = state, duty_registry, vehicle_tracker
        self._started = state.clock.now() - (state.clock.monotonic() - state.started)

    def _nearest_km(self, kind: str) -> list[float]:
        """From each place to a charger that fits the kind."""
        hubs = [hub for hub, kinds in zip(self.hubs, self._plugs, strict=True) if kind in kinds]
        return [float(km) for km in self.site.apron.km[:, hubs or self.hubs].min(axis=1)]

    def reading(self, duty_registry: DutyRegistry) -> "ScheduleInputs":
        """The same inputs, but for the duties and outages of another registry."""
        other = copy.copy(self)
        other._registry = duty_registry
        return other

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
                awaited = duty.due >= self._started and kind_of(duty, self.site) in watched
                over = now > duty.due + 60 * duty.minutes and not awaited
                lapsed = duty.miss_cost is not None and now > duty.due + _LAPSES_AFTER_S
                if over or lapsed or self._registry.legs.has_left(duty.flight):
                    continue
            duties.append(duty)
        return duties

    def foreseen(self, now: float, until: float) -> Iterator[Duty]:
        """Yesterday's work again, from where each kind's known work runs out."""
        known = self._registry.duties(now - DAY_S, until + DAY_S, pinned=False)
        last = {kind_of(duty, self.site): duty.start for duty in known}
        for duty in known:
            silent_from = max(last[kind_of(duty, self.site)], now) + _TOLD_AHEAD_S
            if duty.start > silent_from - DAY_S:
                for days in (1, 2):
                    if (start := duty.start + days * DAY_S) < until:
                        name = f"{FORESEEN}{days}{duty.id}"
                        yield replace(
                            duty, id=name, start=start, earliest=None, latest=None, after=()
                        )

    def duty(self, duty: Duty) -> ScheduledDuty:
        energy_kwh, kind = self._tracker.expected_kwh(duty), kind_of(duty, self.site)
        place = self.site.apron.number(duty.stand)
        error = max(self.site.dispatch.consumption_error, _LEAST_CONSUMPTION_ERROR)
        back_km = self._hub_km[kind][place] if place != NO_PLACE and kind in self._hub_km else 0.0
        return ScheduledDuty(
            id=duty.id,
            start=duty.start,
            earliest=duty.earliest or duty.start,
            due=duty.due,
            seconds=60 * duty.minutes,
            energy_kwh=energy_kwh,
            margin_kwh=margin_kwh((error * energy_kwh) ** 2),
            kind=kind,
            vehicle=duty.vehicle,
            miss_cost=duty.miss_cost,
            place=place,
            way_back_kwh=back_km * self._kwh_per_km(kind),
            after=tuple(duty.after),
            ready_at=max(map(self._ends_at, duty.after), default=-math.inf),
            flight=duty.flight,
        )

    def _kwh_per_km(self, kind: str) -> float:
        return self._paces.get(kind, Drive()).kwh * self._registry.conditions.energy_factor

    def _ends_at(self, duty_id: str) -> float:
        """Of a duty that is under way. Any other is over, or is itself to be scheduled."""
        begun = self._registry.begun.get(duty_id)
        tracked = self._tracker.vehicles.get(begun.vehicle) if begun else None
        if tracked and tracked.trip and tracked.trip.duty_id == duty_id:
            return tracked.free_at(self._state.clock.now())
        return -math.inf

    def vehicles(self, names: Collection[str], now: float) -> dict[str, DispatchVehicle]:
        """Those of them that are in service and whose state of charge is known."""
        tracked_vehicles = self._tracker.vehicles
        claimed = {tracked.heading for tracked in tracked_vehicles.values() if tracked.heading}
        vehicles = {}
        for name in names:
            tracked = tracked_vehicles[name]
            energy_kwh = tracked.energy_kwh(now, self.site.dispatch.consumption_error)
            if energy_kwh is not None and name not in self._registry.outages:
                vehicles[name] = self._vehicle(
                    self.site.fleet[name], tracked, energy_kwh, claimed, now
                )
        return vehicles

    def _vehicle(
        self, vehicle: Vehicle, tracked: TrackedVehicle, kwh: float, claimed: set[str], now: float
    ) -> DispatchVehicle:
        group, capacity_kwh, heat = vehicle.group, tracked.capacity_kwh, tracked.temperature_c
        making_way = tracked.connector_id in claimed and not tracked.heading
        place = None if making_way or tracked.trip else tracked.heading or tracked.connector_id
        hot = heat is not None and heat > group.max_temperature_c
        barred = hot or self._state.batteries.bars_power(vehicle.id)
        max_kw = group.max_kw or math.inf
        discharge_kw = math.inf if group.max_discharge_kw is None else group.max_discharge_kw
        if heat is not None and (share := float(power_derating(heat))) < 1:
            there = self.site.connectors.get(place or "")
            everywhere = list(self.site.connectors.values())
            fitting = [each for each in everywhere if each.fits(vehicle)]
            connectors = [there] if there else fitting or everywhere
            max_kw = share * min(max_kw, max(each.max_kw for each in connectors))
            discharge_kw = share * min(discharge_kw, max(c.max_discharge_kw for c in connectors))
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
            max_kw=_NO_POWER_KW if barred else max_kw,
            max_discharge_kw=0.0 if barred else discharge_kw,
            v2g_floor_kwh=group.v2g_floor_soc * capacity_kwh,
            wear_per_kwh=self._wear[vehicle.id],
            free_at=max(tracked.free_at(now), now + _COOLS_S if hot else -math.inf),
            pool=self.pool_of.get(place or ""),
            plugged_at=tracked.arrives if place and tracked.heading else -math.inf,
            spent=hot or making_way or now < tracked.left_alone_until,
            place=tracked.place,
            s_per_km=self._paces[group.kind].seconds,
            kwh_per_km=self._kwh_per_km(group.kind),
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
            ChargerPool(
                counts[i],
                first.max_kw,
                first.efficiency,
                first.max_discharge_kw,
                self._totals_kw[i],
                self.hubs[i],
                self._plugs[i] if first.group.kinds else None,
            )
            for i, first in enumerate(firsts)
        ]
