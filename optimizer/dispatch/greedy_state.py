"""The fleet as the greedy rule moves it through the slots."""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Sequence
from statistics import median

import numpy as np

from optimizer.arrays import Bools, Floats
from optimizer.dispatch.model import (
    FULL_SHARE,
    LEFT_ALONE_S,
    NO_PLACE,
    Assignment,
    ChargerPool,
    ChargingStop,
    DispatchProblem,
    Drive,
    FleetSchedule,
    ScheduledDuty,
)
from optimizer.dispatch.needs import easy_energy_kwh, least_energy_kwh, tied_duties

UNPLUGGED = -1
# The most of a slot that the drive to a charger may take. A judgement: the default drive. A whole
# slot would leave no time to charge, and nobody would ever be sent.
_CHANGEOVER_S = 300.0


def _nearest_km(problem: DispatchProblem) -> Floats:
    """From each place to the nearest charger. Where plugs differ, by place and vehicle."""

    def nearest(pools: Sequence[ChargerPool]) -> Floats:
        hubs = [pool.place for pool in pools if pool.places] or [NO_PLACE]
        return np.asarray(problem.km[:, hubs].min(axis=1))

    if not problem.plugs_differ:
        return nearest(problem.pools)
    by_kind = {k: nearest(problem.pools_for(k)) for k in {v.kind for v in problem.vehicles}}
    return np.column_stack([by_kind[vehicle.kind] for vehicle in problem.vehicles])


class GreedyState:
    """Each vehicle's energy, charger and duties in the slot that the greedy rule has reached.

    Arrays run over the problem's vehicles.
    """

    def __init__(self, problem: DispatchProblem) -> None:
        self.problem = problem
        vehicles, pools, column = problem.vehicles, problem.pools, problem.column
        self.capacity_kwh, self.top_kwh = column("capacity_kwh"), column("top_kwh")
        self.reserve_kwh = column("reserve_kwh")
        self._taper_kwh = np.maximum(1e-9, self.capacity_kwh - column("knee_kwh"))
        kinds = np.array([vehicle.kind for vehicle in vehicles])
        self.kinds: dict[str, Bools] = {
            kind: kinds == kind for kind in dict.fromkeys(kinds.tolist())
        }
        # By pool, with one more entry last, which UNPLUGGED indexes.
        self.efficiencies = np.array([*(pool.efficiency for pool in pools), 1.0])
        self.charge_kw = np.minimum.outer([*(p.max_kw for p in pools), 0.0], column("max_kw"))
        self.discharge_kw = np.minimum.outer(
            [*(pool.max_discharge_kw for pool in pools), 0.0], column("max_discharge_kw")
        )
        self.users: list[int] = problem.fits.sum(axis=1).tolist()
        """By pool, how many vehicles it fits."""
        if problem.plugs_differ:
            for i, vehicle in enumerate(vehicles):
                self._bar_misfits(i, but=vehicle.pool)
        self._free = {
            kind: [duty for duty in problem.duties if duty.kind == kind and duty.vehicle is None]
            for kind in self.kinds
        }
        self._starts = {
            kind: [duty.start for duty in duties] for kind, duties in self._free.items()
        }
        sizes_kwh = {
            k: [duty.size_kwh for duty in duties] or [0.0] for k, duties in self._free.items()
        }
        self.largest_kwh = {kind: max(sizes) for kind, sizes in sizes_kwh.items()}
        self.usual_kwh = {kind: median(sizes) for kind, sizes in sizes_kwh.items()}
        """These two are of each kind's free duties, with the margin."""
        self.everyone = np.arange(len(vehicles))
        # Discharge leaves a vehicle fit for a usual duty, so that a duty always finds one.
        usual_kwh = np.array([self.usual_kwh[vehicle.kind] for vehicle in vehicles])
        self.floor_kwh = np.maximum(column("v2g_floor_kwh"), self.reserve_kwh + usual_kwh)
        self.s_per_km, self.kwh_per_km = column("s_per_km"), column("kwh_per_km")
        self._only_drives: tuple[Floats, Floats, Floats] | None = None
        """On a site with no places, every way is the same."""
        self._hub_km = _nearest_km(problem)
        self.least_kwh = least_energy_kwh(problem)
        self.tied = {i: deque(duties) for i, duties in tied_duties(problem).items()}
        self.easy_kwh = easy_energy_kwh(problem) if self.tied else self.least_kwh
        self.next_tied = np.full(len(vehicles), np.inf)
        for i, duties in self.tied.items():
            self.next_tied[i] = duties[0].start
        self.told_at = np.full(len(vehicles), np.inf)
        """When the duty that it has been told of starts, until that is given to anyone."""
        for duty in reversed(problem.duties):
            if (told := problem.index.get(problem.standing.get(duty.id, ""))) is not None:
                self.told_at[told] = duty.start

        self.energy_kwh = column("energy_kwh")
        """At the start of the slot."""
        self.gone_kwh = np.zeros(len(vehicles))
        """Taken by the duties that start in the slot."""
        self.must_kwh = self.reserve_kwh.copy()
        """What it has to be left with at the end of the slot."""
        self.free_at = np.maximum(column("free_at"), problem.now - problem.settings.delay_s)
        self.pool = np.array([UNPLUGGED if v.pool is None else v.pool for v in vehicles], dtype=int)
        self.plugged_at = np.maximum(column("plugged_at"), problem.now)
        self.leaves_at = np.full(len(vehicles), np.inf)
        self.spent = column("spent") > 0
        self._left_alone = self.spent.copy()
        self.place = np.array([vehicle.place for vehicle in vehicles], dtype=int)
        self.kept = np.zeros(len(vehicles), dtype=bool)
        """Those whose energy a coming discharge counts on."""
        self.ends_at = {duty.id: math.inf for duty in problem.duties}
        """By duty; infinite until it is assigned."""
        self.discharged_until = np.full(len(vehicles), -np.inf)
        self.stored_kwh = np.zeros((len(vehicles), len(problem.profile)))
        self.assignments: list[Assignment] = []
        self._stops: list[ChargingStop] = []
        self._new = np.zeros(len(vehicles), dtype=bool)
        self._drives = [Drive()] * len(vehicles)
        self._first_slot = np.zeros(len(vehicles), dtype=int)
        self._needs_kwh: dict[tuple[float, float, float], Floats] = {}
        self._edges = problem.edges
        self.slot, self.begins, self.ends = 0, self._edges[0], self._edges[1]

    def _bar_misfits(self, i: int, but: int | None = None) -> None:
        """A pool that does not fit gives no power, so no rule has a reason to send it there."""
        barred = [p for p in np.flatnonzero(~self.problem.fits[:, i]).tolist() if p != but]
        self.charge_kw[barred, i] = self.discharge_kw[barred, i] = 0.0

    @property
    def left_kwh(self) -> Floats:
        """What each holds, less the energy of the duties that it starts in this slot."""
        return self.energy_kwh - self.gone_kwh

    @property
    def stays_away(self) -> Bools:
        """Those that have only just been unplugged, and would heed no call to a charger yet."""
        return np.asarray(self._left_alone & (self.begins < self.problem.now + LEFT_ALONE_S))

    def needs_kwh(self, duty: ScheduledDuty) -> Floats:
        """What each must begin it with. Most duties are alike in that."""
        size = (duty.energy_kwh, duty.way_back_kwh, duty.margin_kwh)
        if size not in self._needs_kwh:
            bare_kwh = self.reserve_kwh + duty.energy_kwh + duty.way_back_kwh
            safe_kwh = np.minimum(bare_kwh + duty.margin_kwh, FULL_SHARE * self.top_kwh)
            self._needs_kwh[size] = np.maximum(bare_kwh, safe_kwh)
        return self._needs_kwh[size]

    def free_duties(self, kind: str, since: float, until: float) -> list[ScheduledDuty]:
        """The kind's duties that name no vehicle, have none yet and start between those times."""
        starts = self._starts[kind]
        duties = self._free[kind][bisect_left(starts, since) : bisect_left(starts, until)]
        if len(self.problem.km) == 1:  # with no drive, none is assigned ahead of its slot
            return duties
        return [duty for duty in duties if self.ends_at[duty.id] == math.inf]

    def next_free_duty(self, kind: str) -> float:
        """When the kind's next duty that names no vehicle starts."""
        starts = self._starts[kind]
        place = bisect_left(starts, self.begins)
        return starts[place] if place < len(starts) else math.inf

    def seconds_plugged(self, until: float = math.inf) -> Floats:
        ends = np.minimum(self.leaves_at, min(self.ends, until))
        return np.asarray(np.maximum(0.0, ends - np.maximum(self.plugged_at, self.begins)))

    def can_gain_kwh(self, until: float = math.inf) -> Floats:
        """The most that each can store in this slot, under the taper's line at its end."""
        full_kwh = self.charge_kw[self.pool, self.everyone] * self.efficiencies[self.pool]
        full_kwh = full_kwh * self.seconds_plugged(until) / 3600
        tapered_kwh = (
            (self.capacity_kwh - self.energy_kwh) * full_kwh / (self._taper_kwh + full_kwh)
        )
        chargeable_kwh = np.maximum(0.0, self.top_kwh - self.energy_kwh)
        return np.asarray(
            np.minimum(np.maximum(tapered_kwh, 0.0), np.minimum(full_kwh, chargeable_kwh))
        )

    def behind_kwh(self) -> Floats:
        """What each lacks of `easy_energy_kwh` at the start of its next tied duty."""
        edges = self.problem.profile.edges
        leaving = (edges.searchsorted(self.next_tied, "right") - 1).clip(self.slot, len(edges) - 1)
        return np.asarray(self.easy_kwh[self.everyone, leaving] - self.left_kwh)

    def spare_kwh(self) -> Floats:
        """What each could give back without touching what its duties need."""
        kept_kwh = np.maximum(self.easy_kwh[:, self.slot + 1], self.must_kwh)
        spare_kwh = np.maximum(0.0, self.left_kwh - np.maximum(kept_kwh, self.floor_kwh))
        leaves_at = np.minimum(self.leaves_at, self.next_tied)
        return np.asarray(spare_kwh * (leaves_at >= self.ends + self.problem.settings.guard_s))

    def can_discharge_kwh(self) -> Floats:
        full_kwh = self.discharge_kw[self.pool, self.everyone] / self.efficiencies[self.pool]
        return np.asarray(np.minimum(full_kwh * self.seconds_plugged() / 3600, self.spare_kwh()))

    def on_standby(self) -> Bools:
        """Kept for a discharge that is wanted about now, and parked where it could give it."""
        wanted_kw = self.problem.standby_kw
        now = wanted_kw is not None and wanted_kw[self.slot : self.slot + 3].any()
        return np.asarray(self.kept & (self.discharge_kw[self.pool, self.everyone] > 0) & now)

    def vacancies(self) -> list[int]:
        held = np.bincount(self.pool + 1, minlength=len(self.problem.pools) + 1)[1:].tolist()
        return [pool.places - count for pool, count in zip(self.problem.pools, held, strict=True)]

    def arrives_at(self, pool: int | None = None) -> Floats:
        """At the nearest charger that fits, or at that pool.

        A long drive is begun in an earlier slot, or it would never end within this one. So is one
        that could not have ended before this slot.
        """
        drive_s = self.problem.settings.drive_s + self.s_per_km * self.km_to(pool)
        sets_off = np.maximum(self.free_at, self.problem.now)
        put_off = self.problem.now + drive_s < self.begins
        soonest = self.begins + put_off * np.minimum(drive_s, _CHANGEOVER_S)
        return np.asarray(np.maximum(sets_off + drive_s, soonest))

    def drives_to(self, place: int) -> tuple[Floats, Floats, Floats]:
        """The km, seconds and kWh of each one's way there."""
        if self._only_drives is not None:
            return self._only_drives
        km = self.problem.km[self.place, place]
        drives = km, km * self.s_per_km, km * self.kwh_per_km
        self._only_drives = drives if len(self.problem.km) == 1 else None
        return drives

    def km_to(self, pool: int | None) -> Floats:
        if pool is None:
            at = (self.place, self.everyone) if self.problem.plugs_differ else self.place
            return np.asarray(self._hub_km[at])
        return np.asarray(self.problem.km[self.place, self.problem.pools[pool].place])

    def assign(self, duty: ScheduledDuty, i: int, start: float) -> None:
        vehicle = self.problem.vehicles[i]
        drive = vehicle.drive(float(self.problem.km[self.place[i], duty.place]))
        self.assignments.append(assignment := Assignment(duty, vehicle.id, start, drive))
        self.gone_kwh[i] += assignment.energy_kwh
        self.must_kwh[i] = duty.needs_kwh(vehicle) - duty.energy_kwh
        self.free_at[i], self.place[i] = assignment.end, duty.place
        self.leaves_at[i] = min(self.leaves_at[i], assignment.sets_off)
        told = self.problem.index.get(self.problem.standing.get(duty.id, ""))
        if told is not None and self.told_at[told] == duty.start:
            self.told_at[told] = np.inf
        self.cross_off(duty, assignment.end)

    def cross_off(self, duty: ScheduledDuty, ends_at: float = -math.inf) -> None:
        """It no longer holds up another duty, nor lies ahead of the vehicle that it is tied to."""
        self.ends_at[duty.id] = ends_at
        i = self.problem.index.get(duty.vehicle or "", -1)
        if (duties := self.tied.get(i)) and duty in duties:
            duties.remove(duty)
            self.next_tied[i] = duties[0].start if duties else np.inf

    def plug(self, i: int, pool: int) -> None:
        """One that is at another pool leaves it now."""
        if self.pool[i] != UNPLUGGED:
            self.unplug(i, self.begins)
            self.free_at[i] = max(self.free_at[i], self.begins)
        self.pool[i], self.plugged_at[i] = pool, self.arrives_at(pool)[i]
        self._new[i], self._first_slot[i] = True, self.slot
        self._drives[i] = drive = self.problem.vehicles[i].drive(float(self.km_to(pool)[i]))
        self.energy_kwh[i] -= drive.kwh
        self.place[i] = self.problem.pools[pool].place
        if drive.km:
            self.free_at[i] = self.plugged_at[i] - self.problem.settings.drive_s

    def unplug(self, i: int, at: float) -> None:
        first = int(self._first_slot[i])
        stored_kwh = self.stored_kwh[i, first : self.slot + (at > self.begins)].tolist()
        start, vehicle = min(float(self.plugged_at[i]), at), self.problem.vehicles[i].id
        pool, new, drive = int(self.pool[i]), bool(self._new[i]), self._drives[i]
        if at > start or not new or drive.km:
            stop = ChargingStop(vehicle, pool, start, at, first, stored_kwh, new, drive)
            self._stops.append(stop)
        self.pool[i], self.spent[i] = UNPLUGGED, True
        if self.problem.plugs_differ:
            self._bar_misfits(i)
        if self.place[i] != NO_PLACE:  # its next drive cannot have begun while it was here
            self.free_at[i] = max(self.free_at[i], at)

    def close_slot(self, stored_kwh: Floats) -> None:
        self.stored_kwh[:, self.slot] = stored_kwh
        self.energy_kwh += stored_kwh - self.gone_kwh
        self.discharged_until[stored_kwh < 0] = self.ends
        left = self.leaves_at < np.inf
        for i in np.flatnonzero(left & (self.pool != UNPLUGGED)).tolist():
            self.unplug(i, float(self.leaves_at[i]))
        self.spent[left] = False
        self.leaves_at[:], self.gone_kwh[:], self.must_kwh[:] = np.inf, 0.0, self.reserve_kwh
        if self.slot + 2 < len(self._edges):
            self.slot += 1
            self.begins, self.ends = self.ends, self._edges[self.slot + 1]

    def schedule(self) -> FleetSchedule:
        for i in np.flatnonzero(self.pool != UNPLUGGED).tolist():
            self.unplug(i, self.ends)
        return FleetSchedule(self.assignments, self._stops)
