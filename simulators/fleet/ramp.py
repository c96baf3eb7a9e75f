"""The vehicles and their drivers, who follow their orders or else their habit."""

import math
import random
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from simulators.fleet.traffic import TimeSpan
from simulators.physics import Battery

CUT_OFF_SOC = 0.05  # an assumed figure for where a battery's management stops the vehicle
# A judgement: a tapering charge only creeps up to its target, so a driver leaves just short of it.
# Plugging in again takes a wider gap, or the vehicle would come and go for ever.
_LEAVE_WITHIN_SOC, _REPLUG_BELOW_SOC = 0.002, 0.01
# A judgement: however lucky the draw, a duty uses some energy.
_LEAST_CONSUMPTION_SHARE = 0.1


class SimulatedDuty(NamedTuple):
    """A duty as it really turns out on the simulated ramp."""

    id: str
    kind: str
    earliest: float
    usual: float
    """When a driver left alone would start it."""
    due: float
    seconds: float
    energy_kwh: float
    """On average. What it really takes is drawn around this."""
    vehicle: str | None = None
    optional: bool = False
    """It lapses instead of starting late."""


class HeardOrder(NamedTuple):
    """A driver order, as the simulated driver understands it."""

    duty: str | None = None
    duty_start: float = -math.inf
    charger: str | None = None
    """Where to be plugged in now; None for nowhere."""


class Habit(NamedTuple):
    """What drivers do without orders.

    The longest-idle vehicle takes each duty, and a low one goes to the fastest free charger.
    """

    plug_below_soc: float = 0.2
    leave_at_soc: float = 0.8
    work_above_soc: float = 0.2
    raids: bool = False
    """With nobody idle, the fullest vehicle is taken off its charger."""


class Sockets(Protocol):
    """The chargers, as the drivers meet them."""

    def plug(self, charger: str, vehicle: str, battery: Battery) -> None: ...
    def unplug(self, charger: str) -> None: ...
    def set_broken(self, charger: str, broken: bool) -> None: ...


@dataclass(slots=True)
class SimulatedVehicle:
    """A simulated vehicle of any kind, with its driver."""

    id: str
    kind: str
    battery: Battery
    reserve_soc: float = 0.15
    max_soc: float = 1.0
    advice: HeardOrder | None = None
    willing: bool = True
    charger: str | None = None
    """Where it is plugged in, or is driving to."""
    arrives: float | None = None
    task: SimulatedDuty | None = None
    free_at: float = -math.inf
    drain_kw: float = 0.0
    drained_until: float = -math.inf

    @property
    def heeds(self) -> bool:
        return self.willing and self.advice is not None

    @property
    def plugged(self) -> bool:
        return self.charger is not None and self.arrives is None


class FinishedDuty(NamedTuple):
    """A duty that was carried out: by which vehicle, when, and with how much energy."""

    task: SimulatedDuty
    vehicle: str
    start: float
    energy_kwh: float


@dataclass(slots=True)
class Tally:
    """How well the fleet has served its duties so far."""

    done: list[FinishedDuty] = field(default_factory=list)
    lapsed: list[SimulatedDuty] = field(default_factory=list)
    reserve_breaches: int = 0
    """Duties that ended below the vehicle's reserve."""
    below_reserve_kwh: float = 0.0
    stranded: int = 0
    """Duties that ran the battery down to its cut-off."""
    lowest_soc: float = 1.0
    plug_ins: int = 0
    vehicle_s: float = 0.0
    available_s: float = 0.0
    """On duty, or free to leave with enough for its kind's average duty above the reserve."""


class RampConditions(NamedTuple):
    """How the simulated drivers behave, and how far consumption strays from its average."""

    habit: Habit = Habit(raids=True)
    obedience: float = 1.0
    """The chance that a driver follows orders, drawn afresh after each duty."""
    consumption_error: float = 0.15
    drive_s: float = 300.0
    seed: int = 0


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
        self._fastest_first = sorted(chargers_kw, key=lambda name: -chargers_kw[name])
        self._outages, self._sockets, self._conditions = outages, sockets, conditions
        self._chance = random.Random(conditions.seed)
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
        while self._coming and self._coming[0].earliest < until:
            self.waiting.append(self._coming.popleft())
        for tug in self.tugs.values():
            if tug.charger and self._wants_to_leave(tug):
                self._leave(tug, now)
        told = {tug.advice.duty: tug for tug in self.tugs.values() if tug.advice}
        self.waiting = [
            t for t in self.waiting if not self._start_or_lapse(t, told.get(t.id), now, until)
        ]
        for tug in sorted(self.tugs.values(), key=lambda tug: (not tug.heeds, tug.battery.soc)):
            if not tug.task and not tug.charger and (charger := self._wanted_charger(tug)):
                tug.charger, tug.arrives = charger, now + self._conditions.drive_s
                self._users[charger] = tug
                self._arrive(tug, now)
        self.tally.vehicle_s += step_s * len(self.tugs)
        self.tally.available_s += step_s * sum(map(self._available, self.tugs.values()))

    def _arrive(self, tug: SimulatedVehicle, now: float) -> None:
        if tug.charger and tug.arrives is not None and tug.arrives <= now:
            tug.arrives = None
            self.tally.plug_ins += 1
            self._sockets.plug(tug.charger, tug.id, tug.battery)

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
            self.tally.reserve_breaches += soc < tug.reserve_soc
            self.tally.below_reserve_kwh += max(0, tug.reserve_soc - soc) * tug.battery.capacity_kwh
            self.tally.stranded += soc <= CUT_OFF_SOC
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
            wanted = [tug.advice.charger] if tug.advice.charger in self._fastest_first else []
        elif tug.battery.soc < min(habit.plug_below_soc, tug.max_soc - _REPLUG_BELOW_SOC):
            wanted = self._fastest_first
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
        start = max(start, tug.free_at) if tug else math.inf
        if tug and start < until and not (task.optional and start > task.due):
            self._start(tug, task, start, now)
            return True
        if task.optional and task.due < until:
            self.tally.lapsed.append(task)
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
        if tug.task:
            self._drive(tug, start)
        self._leave(tug, now)
        # Drawn by name, so that every policy meets the same consumption.
        chance = random.Random(f"{self._conditions.seed}/{task.id}")
        share = chance.gauss(1, self._conditions.consumption_error)
        used_kwh = task.energy_kwh * max(_LEAST_CONSUMPTION_SHARE, share)
        tug.task, tug.free_at, tug.drained_until = task, start + task.seconds, start
        tug.drain_kw = used_kwh * 3600 / task.seconds
        self.tally.done.append(FinishedDuty(task, tug.id, start, used_kwh))


def _soc_after(tug: SimulatedVehicle) -> float:
    left_s = tug.free_at - tug.drained_until if tug.task else 0.0
    return tug.battery.soc - tug.drain_kw * left_s / 3600 / tug.battery.capacity_kwh
