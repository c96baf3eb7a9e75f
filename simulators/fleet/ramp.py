"""The vehicles and their drivers, who follow their orders or else their habit."""

import math
import random
from collections import deque
from collections.abc import Iterable, Mapping, Sequence

from simulators.fleet.model import (
    FinishedDuty,
    Habit,
    RampConditions,
    SimulatedDuty,
    SimulatedVehicle,
    Sockets,
    Tally,
)
from simulators.fleet.traffic import TimeSpan

# A judgement: a tapering charge only creeps up to its target, so a driver leaves just short of it.
# Plugging in again takes a wider gap, or the vehicle would come and go for ever.
_LEAVE_WITHIN_SOC, _REPLUG_BELOW_SOC = 0.002, 0.01
# A judgement: however lucky the draw, a duty takes some time and energy.
_LEAST_SHARE = 0.1


class Ramp:
    """Moves simulated vehicles between duties and chargers, a step at a time.

    Call `advance` to a moment, give each tug its advice, then `act` for the step ahead.
    """

    def __init__(
        self,
        tugs: Iterable[SimulatedVehicle],
        tasks: Sequence[SimulatedDuty],
        chargers_kw: Mapping[str, float],
        outages: Mapping[str, Sequence[TimeSpan]],
        sockets: Sockets,
        conditions: RampConditions,
    ) -> None:
        self.tugs = {tug.id: tug for tug in tugs}
        self.tally = Tally()
        self.waiting: list[SimulatedDuty] = []
        self.broken: set[str] = set()
        self._coming = deque(sorted(tasks, key=lambda task: task.earliest))
        self._chargers_kw = chargers_kw
        self._outages, self._sockets, self._conditions = outages, sockets, conditions
        self._chance = random.Random(conditions.seed)
        self._ends = {task.id: math.inf for task in tasks}
        self._known = set(self._ends)
        slowest_kmh = min((tug.speed_kmh for tug in self.tugs.values()), default=math.inf)
        self._lead_s = 3600 * max(conditions.km.values(), default=0.0) / slowest_kmh
        self._users: dict[str, SimulatedVehicle] = {}
        sizes_kwh: dict[str, list[float]] = {}
        for task in tasks:
            sizes_kwh.setdefault(task.kind, []).append(task.energy_kwh)
        self._usual_kwh = {kind: sum(sizes) / len(sizes) for kind, sizes in sizes_kwh.items()}
        for tug in self.tugs.values():
            self._draw_obedience(tug)

    @property
    def undone(self) -> list[SimulatedDuty]:
        return [*self.waiting, *self._coming]

    @property
    def habit(self) -> Habit:
        return self._conditions.habit

    def has_work(self, until: float) -> bool:
        """Whether a duty is under way, or could start by then."""
        soon = bool(self._coming) and self._coming[0].earliest < until
        return soon or bool(self.waiting) or any(tug.task for tug in self.tugs.values())

    def may_start_at(self, task: SimulatedDuty) -> float:
        """When the duties that it waits for end; infinite until they have all begun."""
        return max((self._ends.get(name, -math.inf) for name in task.after), default=-math.inf)

    def learn(self, task: SimulatedDuty) -> None:
        """Take on a duty that was made up elsewhere, unless it is known already."""
        if task.id not in self._known:
            self._known.add(task.id)
            self._ends[task.id] = math.inf
            self.waiting.append(task)

    def park(self, tug: SimulatedVehicle, charger: str) -> None:
        """Before the first step: it is at that free charger already, and plugs in."""
        tug.charger, tug.arrives, tug.place = charger, -math.inf, self._conditions.hubs.get(charger)
        self._users[charger] = tug

    def advance(self, now: float) -> None:
        for charger, spells in self._outages.items():
            broken = any(spell.start <= now < spell.end for spell in spells)
            if broken != (charger in self.broken):
                self.broken ^= {charger}
                if user := self._users.get(charger):
                    self._leave(user, now)
                self._sockets.set_broken(charger, broken)
        for tug in self.tugs.values():
            if tug.task:
                self._drive(tug, now)
            else:
                self._arrive(tug, now)

    def act(self, now: float, step_s: float) -> None:
        """Duties start at their own moments within the step. Plugs move only at its start."""
        until = now + step_s
        while self._coming and self._coming[0].earliest - self._lead_s < until:
            self.waiting.append(self._coming.popleft())
        for tug in self.tugs.values():
            if tug.charger and self._wants_to_leave(tug):
                self._leave(tug, now)
            self._go_ahead(tug, now)
        told = {tug.advice.duty: tug for tug in self.tugs.values() if tug.advice}
        self.waiting = [
            t for t in self.waiting if not self._start_or_lapse(t, told.get(t.id), now, until)
        ]
        for tug in sorted(self.tugs.values(), key=lambda tug: (not tug.heeds, tug.battery.soc)):
            if not tug.task and not tug.charger and (charger := self._wanted_charger(tug)):
                tug.charger, tug.arrives = charger, self._go_to_charger(tug, charger, now)
                self._users[charger] = tug
                self._arrive(tug, now)
        self.tally.vehicle_s += step_s * len(self.tugs)
        self.tally.available_s += step_s * sum(map(self._available, self.tugs.values()))

    def _km(self, tug: SimulatedVehicle, place: str | None) -> float:
        return self._conditions.km.get((tug.place, place), 0.0)

    def _drive_s(self, tug: SimulatedVehicle, place: str | None) -> float:
        return 3600 * self._km(tug, place) / tug.speed_kmh

    def _go(self, tug: SimulatedVehicle, place: str | None) -> float:
        """Returns the energy of the way."""
        km, tug.place = self._km(tug, place), place or tug.place
        self.tally.km += km
        return km * tug.kwh_per_km

    def _go_to_charger(self, tug: SimulatedVehicle, charger: str, now: float) -> float:
        """Returns when it is plugged in. It cannot turn round on the way."""
        hub = self._conditions.hubs.get(charger)
        if drive_s := self._drive_s(tug, hub):
            now = tug.free_at = max(now, tug.free_at) + drive_s
        tug.battery.use(self._go(tug, hub))
        return now + self._conditions.drive_s

    def _go_ahead(self, tug: SimulatedVehicle, now: float) -> None:
        advice = tug.advice if tug.heeds and not (tug.task or tug.charger) else None
        if advice and not advice.charger and advice.set_off <= now and self._km(tug, advice.stand):
            tug.free_at = max(now, tug.free_at) + self._drive_s(tug, advice.stand)
            tug.battery.use(self._go(tug, advice.stand))

    def _arrive(self, tug: SimulatedVehicle, now: float) -> None:
        if not tug.charger or tug.arrives is None or tug.arrives > now:
            return
        if not self._fits(tug, tug.charger):
            self.tally.wrong_plugs += 1
            self._leave(tug, now)
        else:
            tug.arrives = None
            tug.plug_ins += 1
            self.tally.plug_ins += 1
            self._sockets.plug(tug.charger, tug.id, tug.battery)

    def _fits(self, tug: SimulatedVehicle, charger: str) -> bool:
        kinds = self._conditions.plugs.get(charger)
        return kinds is None or tug.kind in kinds

    def _available(self, tug: SimulatedVehicle) -> bool:
        bound = tug.charger and not tug.heeds and not self._conditions.habit.raids
        spare_kwh = (tug.battery.soc - tug.reserve_soc) * tug.battery.capacity_kwh
        return bool(tug.task) or (not bound and spare_kwh >= self._usual_kwh.get(tug.kind, 0.0))

    def _draw_obedience(self, tug: SimulatedVehicle) -> None:
        tug.willing = self._chance.random() < self._conditions.obedience

    def _drive(self, tug: SimulatedVehicle, now: float) -> None:
        until = min(now, tug.free_at)
        if until > tug.drained_until:
            tug.battery.use(tug.drain_kw * (until - tug.drained_until) / 3600)
            tug.drained_until = until
        if now >= tug.free_at:
            soc, tug.task = tug.battery.soc, None
            tug.reserve_breaches += soc < tug.reserve_soc
            tug.lowest_soc = min(tug.lowest_soc, soc)
            self.tally.reserve_breaches += soc < tug.reserve_soc
            self.tally.below_reserve_kwh += max(0, tug.reserve_soc - soc) * tug.battery.capacity_kwh
            self.tally.stranded += soc <= tug.cut_off_soc
            self.tally.lowest_soc = min(self.tally.lowest_soc, soc)
            self._draw_obedience(tug)

    def _leave(self, tug: SimulatedVehicle, now: float) -> None:
        if tug.charger:
            del self._users[tug.charger]
            if tug.plugged:
                self._sockets.unplug(tug.charger)
            tug.charger, tug.arrives, tug.free_at = None, None, max(tug.free_at, now)

    def _wants_to_leave(self, tug: SimulatedVehicle) -> bool:
        if tug.heeds and tug.advice:
            return tug.advice.charger != tug.charger
        target_soc = min(self._conditions.habit.leave_at_soc, tug.max_soc)
        return tug.battery.soc >= target_soc - _LEAVE_WITHIN_SOC

    def _wanted_charger(self, tug: SimulatedVehicle) -> str | None:
        habit, wanted = self._conditions.habit, list[str]()
        if tug.heeds and tug.advice:
            wanted = [charger for charger in self._chargers_kw if charger == tug.advice.charger]
        elif tug.battery.soc < min(habit.plug_below_soc, tug.max_soc - _REPLUG_BELOW_SOC):
            hubs = self._conditions.hubs
            wanted = [charger for charger in self._chargers_kw if self._fits(tug, charger)]
            wanted.sort(key=lambda charger: self._km(tug, hubs.get(charger)))
            wanted.sort(key=lambda charger: -self._chargers_kw[charger])
        return next((c for c in wanted if c not in self._users and c not in self.broken), None)

    def _start_or_lapse(
        self, task: SimulatedDuty, told: SimulatedVehicle | None, now: float, until: float
    ) -> bool:
        """Start the task or let it lapse, if either happens in this step."""
        start, tug = max(now, task.usual), told
        if tug and tug.heeds and tug.advice:
            start = max(now, task.earliest, tug.advice.duty_start)
        else:
            tug = self._by_habit(task, start, ignored=told is not None)
        if tug:
            drive_s = self._drive_s(tug, task.stand)
            start = max(start, max(now, tug.free_at) + drive_s, self.may_start_at(task))
            if start - drive_s < until and not (task.optional and start > task.due):
                self._start(tug, task, start, now)
                return True
        if task.optional and task.due < until:
            self.tally.lapsed.append(task)
            del self._ends[task.id]
            return True
        return False

    def _by_habit(
        self, task: SimulatedDuty, start: float, ignored: bool
    ) -> SimulatedVehicle | None:
        if task.vehicle:
            own = self.tugs[task.vehicle]
            return None if own.heeds else own
        habit = self._conditions.habit
        same_kind = [tug for tug in self.tugs.values() if tug.kind == task.kind]
        able = [
            t
            for t in same_kind
            if (ignored or not t.heeds) and _soc_after(t) >= habit.work_above_soc
        ]
        idle = min((t for t in able if not t.charger), key=lambda t: t.free_at, default=None)
        if habit.raids and (idle is None or idle.free_at > start):
            charging = (tug for tug in able if tug.charger)
            return max(charging, key=lambda tug: tug.battery.soc, default=idle)
        return idle

    def _start(self, tug: SimulatedVehicle, task: SimulatedDuty, start: float, now: float) -> None:
        sets_off = start - self._drive_s(tug, task.stand)
        if tug.task:
            self._drive(tug, max(sets_off, tug.free_at))
        self._leave(tug, now)
        # Drawn by name, so that every policy meets the same consumption.
        chance = random.Random(f"{self._conditions.seed}/{task.id}")
        share = chance.gauss(1, self._conditions.consumption_error)
        used_kwh = task.energy_kwh * max(_LEAST_SHARE, share) + self._go(tug, task.stand)
        seconds = chance.gauss(task.seconds, self._conditions.overrun_s)
        end = self._ends[task.id] = start + max(_LEAST_SHARE * task.seconds, seconds)
        tug.task, tug.free_at, tug.drained_until = task, end, sets_off
        tug.drain_kw = used_kwh * 3600 / (end - sets_off)
        self.tally.done.append(FinishedDuty(task, tug.id, start, end, used_kwh))


def _soc_after(tug: SimulatedVehicle) -> float:
    return tug.kwh_at(math.inf) / tug.battery.capacity_kwh if tug.task else tug.battery.soc
