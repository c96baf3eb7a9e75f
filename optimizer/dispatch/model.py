"""The scheduling problem and its result.

Duties run on the clock. Chargers and power go by slots: a vehicle holds its charger for every
slot that it touches, and charges for the part that it is there. Only routes.py hands chargers on
within a slot. A place is a row of `DispatchProblem.km`. A vehicle is sent only to a pool that fits
its kind. One that is plugged in at another all the same charges there until it leaves.
"""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Bools, Floats
from optimizer.dispatch.profile import SiteProfile
from optimizer.dispatch.ranking import Ranking

# For energy that a vehicle lacks as it sets off. A judgement: dearer than the lateness that waiting
# for a kWh could cause, even on a slow charger, so that a duty waits instead.
RESERVE_COST_PER_KWH = 2000.0
# For energy that is missing at the horizon and that a later duty needs. A judgement: far above any
# energy price, and below a minute's lateness, since there is still time to make it up.
UNREADY_COST_PER_KWH = 20.0
# A duty that is left undone costs as much as starting this long after the horizon. A judgement:
# much less, and dropping a duty would be cheaper than doing it late.
MISSED_AFTER_S = 7200.0
# The share of `top_kwh` that counts as full. A judgement: the last of a charge is slow, and a duty
# should not wait for it just to complete its margin.
FULL_SHARE = 0.98
# A kWh behind the day plan costs this many times the plan's dearest price, plus a markup. A
# judgement: any less than the price with its losses, and a schedule would gain by not charging.
_BEHIND_PRICE_TIMES, _BEHIND_MARKUP_PER_KWH = 1.5, 0.05
# For each kW of discharge that should be on standby and is not, for an hour. A judgement: about a
# one in a hundred chance of a usual demand rate, so that one vehicle-hour is worth a few plug-ins.
STANDBY_COST_PER_KW_HOUR = 0.1
# A vehicle counts as on standby while it could discharge for this long. A judgement: one slot, in
# which another can be called.
STANDBY_LASTS_H = 0.25
# A vehicle that has made way, or did not go where it was told, gets no charger for this long. A
# judgement: much less, and two could keep swapping; much more, and it might miss a charge.
LEFT_ALONE_S = 1800.0
NO_PLACE = -1
"""The last row and column of the distances. From it every way is long, and to it is none."""


class Drive(NamedTuple):
    """The way to a stand or a charger."""

    km: float = 0.0
    seconds: float = 0.0
    kwh: float = 0.0


class DispatchVehicle(NamedTuple):
    """One vehicle as dispatch sees it: its battery, when it is free, and where it is plugged in."""

    id: str
    kind: str
    capacity_kwh: float
    energy_kwh: float
    """What it holds at `free_at`, or now if that has passed."""
    reserve_kwh: float
    top_kwh: float
    """Where charging stops."""
    knee_kwh: float = math.inf
    """Where charging starts to slow."""
    max_kw: float = math.inf
    max_discharge_kw: float = 0.0
    v2g_floor_kwh: float = 0.0
    wear_per_kwh: float = 0.0
    free_at: float = -math.inf
    pool: int | None = None
    """The pool that it is plugged in at, or on its way to."""
    plugged_at: float = -math.inf
    spent: bool = False
    """It has had its one plug-in since its last duty."""
    end_kwh: float = 0.0
    """What it must hold at the horizon, for duties beyond."""
    place: int = NO_PLACE
    """Where it is at `free_at`."""
    s_per_km: float = 0.0
    kwh_per_km: float = 0.0

    def drive(self, km: float) -> Drive:
        return Drive(km, km * self.s_per_km, km * self.kwh_per_km)


class ChargerPool(NamedTuple):
    """Connectors that can stand in for each other. Power is on the grid side."""

    places: int
    """How many connectors it has."""
    max_kw: float
    efficiency: float
    max_discharge_kw: float = 0.0
    total_kw: float = math.inf
    """What their circuit leaves for them all."""
    place: int = NO_PLACE
    kinds: frozenset[str] | None = None
    """The kinds of vehicle that their plug fits; None for all."""

    def fits(self, kind: str) -> bool:
        return self.kinds is None or kind in self.kinds


class ScheduledDuty(NamedTuple):
    """A duty as the solvers take it, with its times, energy and margin worked out."""

    id: str
    start: float
    """When it would best start."""
    earliest: float
    due: float
    seconds: float
    energy_kwh: float
    margin_kwh: float
    kind: str
    vehicle: str | None = None
    miss_cost: float | None = None
    """If given, it is dropped instead of being done late."""
    place: int = NO_PLACE
    """Its stand. The times and energy are those of the work there."""
    way_back_kwh: float = 0.0
    """From there to the nearest charger."""
    after: tuple[str, ...] = ()
    """The duties that must end first."""
    ready_at: float = -math.inf
    """When those of them that are not in the problem will have ended."""
    flight: str | None = None

    @property
    def size_kwh(self) -> float:
        return self.energy_kwh + self.way_back_kwh + self.margin_kwh

    def suits(self, vehicle: DispatchVehicle) -> bool:
        chosen = vehicle.kind == self.kind if self.vehicle is None else vehicle.id == self.vehicle
        spare_kwh = vehicle.top_kwh - vehicle.reserve_kwh
        return chosen and self.energy_kwh + self.way_back_kwh <= spare_kwh

    def needs_kwh(self, vehicle: DispatchVehicle) -> float:
        """What the vehicle must begin it with. A full battery is always enough for the margin."""
        bare_kwh = vehicle.reserve_kwh + self.energy_kwh + self.way_back_kwh
        return max(bare_kwh, min(bare_kwh + self.margin_kwh, FULL_SHARE * vehicle.top_kwh))


class CostSettings(NamedTuple):
    """What a schedule pays for lateness and driver orders, and the times that it must allow.

    docs/fleet.md explains those that the site file sets. `change_cost` is a judgement: above a
    plug-in, so that orders do not flap, and far below a minute's lateness.
    """

    drive_s: float = 300.0
    """To a charger. With places, the way itself comes on top."""
    plug_cost: float = 0.25
    late_cost_per_minute: float = 100.0
    move_cost_per_minute: float = 0.06
    change_cost: float = 0.5
    """For giving a duty to another vehicle than the one that was told."""
    delay_s: float = 900.0
    """Vehicles are ready this long before a duty, in case it comes early."""
    unplug_s: float = 0.0
    """Charging that a duty depends on is over this long before it."""
    guard_s: float = 1800.0
    """No discharge this close to a duty."""
    drive_cost_per_km: float = 0.0
    overrun_s: float = 0.0
    """The standard deviation of a duty's length."""
    aimed_margins: float = 1.5
    """Charging aims at this many margins, where a duty may start with one. A judgement: at 1, any
    small slip would hold the duty up; much higher, energy is bought early for nothing."""
    ranking: Ranking = Ranking()

    def leaves(self, start: float, end: float) -> float:
        """When charging ends. Unplugging takes the rest, but at most a quarter of the stop."""
        return end - min(self.unplug_s, max(0.0, end - start) / 4)


class AggregateSchedule(NamedTuple):
    """The day plan for one kind of vehicle."""

    kw: Floats
    stored_kwh: Floats
    """What they have gained together by the end of each slot."""
    flat_out: Bools
    """Where it would charge faster if it could count on the chargers."""

    def part(self, slots: slice, gained_kwh: float = 0.0) -> "AggregateSchedule":
        return AggregateSchedule(
            self.kw[slots], self.stored_kwh[slots] - gained_kwh, self.flat_out[slots]
        )


@dataclass(frozen=True)
class DispatchProblem:
    """Dispatch's whole input: the vehicles, charger pools and duties, and the site by slot."""

    vehicles: Sequence[DispatchVehicle]
    pools: Sequence[ChargerPool]
    duties: Sequence[ScheduledDuty]
    """In order of start. Those that start after the horizon only shape the needs before it."""
    profile: SiteProfile
    settings: CostSettings = field(default_factory=CostSettings)
    standing: Mapping[str, str] = field(default_factory=dict)
    """The vehicle that has been told of each duty."""
    aggregates: Mapping[str, AggregateSchedule] = field(default_factory=dict)
    """The day plan, by kind of vehicle."""
    others: Floats | None = None
    """The chargers that vehicles outside this problem hold, and their kW, by pool and slot."""
    km: Floats = field(default_factory=lambda: np.zeros((1, 1)))
    """From each place to each other."""
    standby_kw: Floats | None = None
    """By slot, the discharge that the day plan wants to be plugged in and ready."""

    @cached_property
    def edges(self) -> list[float]:
        """The profile's, as a list, in which one moment is quicker to find."""
        return [float(edge) for edge in self.profile.edges]

    @property
    def now(self) -> float:
        return self.edges[0]

    @property
    def horizon(self) -> float:
        return self.edges[-1]

    @cached_property
    def index(self) -> dict[str, int]:
        return {vehicle.id: i for i, vehicle in enumerate(self.vehicles)}

    @cached_property
    def open_duties(self) -> list[ScheduledDuty]:
        """Those that start before the horizon, and so must be assigned."""
        return [duty for duty in self.duties if duty.start < self.horizon]

    @cached_property
    def energy_value(self) -> float:
        """What a kWh behind the day plan costs: more than buying it where the plan does."""
        charging = (aggregate.kw > 1e-3 for aggregate in self.aggregates.values())
        planned = sum(charging, np.zeros(1)) > 0
        price = float(self.profile.price.max(where=planned, initial=0.0))
        wear = max((vehicle.wear_per_kwh for vehicle in self.vehicles), default=0.0)
        return _BEHIND_PRICE_TIMES * price + wear + _BEHIND_MARKUP_PER_KWH

    @cached_property
    def plug_groups(self) -> dict[tuple[int, ...], list[str]]:
        """The kinds of vehicle, by the pools that fit them."""
        groups: dict[tuple[int, ...], list[str]] = {}
        for kind in dict.fromkeys(vehicle.kind for vehicle in self.vehicles):
            fitting = tuple(p for p, pool in enumerate(self.pools) if pool.fits(kind))
            groups.setdefault(fitting, []).append(kind)
        return groups

    @cached_property
    def plugs_differ(self) -> bool:
        """Whether some pool does not fit some vehicle."""
        return any(len(fitting) < len(self.pools) for fitting in self.plug_groups)

    @cached_property
    def fits(self) -> Bools:
        """By pool and vehicle."""
        fits = np.ones((len(self.pools), len(self.vehicles)), dtype=bool)
        for p, pool in enumerate(self.pools):
            if pool.kinds is not None:
                fits[p] = [vehicle.kind in pool.kinds for vehicle in self.vehicles]
        return fits

    def pools_for(self, kind: str) -> list[ChargerPool]:
        return [pool for pool in self.pools if pool.fits(kind)]

    def column(self, name: str) -> Floats:
        return np.array([getattr(vehicle, name) for vehicle in self.vehicles], dtype=float)

    def vacancies(self, pool: int, slot: int) -> int:
        held = 0 if self.others is None else int(self.others[0, pool, slot])
        return max(0, self.pools[pool].places - held)

    def used_kw(self, pool: int, slot: int) -> float:
        return 0.0 if self.others is None else float(self.others[1, pool, slot])

    def slot_at(self, moment: float) -> int:
        return max(0, bisect_right(self.edges, moment) - 1)


class Assignment(NamedTuple):
    """One duty given to one vehicle, and when it starts."""

    duty: ScheduledDuty
    vehicle: str
    start: float
    drive: Drive = Drive()

    @property
    def sets_off(self) -> float:
        return self.start - self.drive.seconds

    @property
    def end(self) -> float:
        return self.start + self.duty.seconds

    @property
    def energy_kwh(self) -> float:
        return self.drive.kwh + self.duty.energy_kwh

    def needs_kwh(self, vehicle: DispatchVehicle) -> float:
        """What the vehicle must set off with."""
        return self.drive.kwh + self.duty.needs_kwh(vehicle)


class ChargingStop(NamedTuple):
    """One vehicle's planned time at a pool, from plug-in to unplug, and the energy that it gets."""

    vehicle: str
    pool: int
    start: float
    end: float
    first_slot: int
    stored_kwh: Sequence[float]
    """The battery's gain in each slot from the first; negative for discharge."""
    new: bool = True
    """False if the vehicle is there already."""
    drive: Drive = Drive()
    in_hand_kwh: float = 0.0
    """What later duties depend on its leaving with, where the schedule has worked that out."""


class FleetSchedule(NamedTuple):
    """Dispatch's result: who does each duty, and who charges where and when."""

    assignments: Sequence[Assignment]
    stops: Sequence[ChargingStop]

    @property
    def km(self) -> float:
        return sum(leg.drive.km for leg in self.legs())

    def legs(self) -> list[Assignment | ChargingStop]:
        """Duties and stops together, in the order in which they begin."""
        legs: list[Assignment | ChargingStop] = [*self.stops, *self.assignments]
        return sorted(legs, key=lambda leg: leg.start)
