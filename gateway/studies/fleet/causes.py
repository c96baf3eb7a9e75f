"""Finds why each late duty of a study was late.

While a duty is overdue, each moment goes to the first of the `Cause` values that holds then. The
duty gets the cause with the most time. Nothing is worked out while no duty is overdue.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from gateway.dispatch.dispatcher import Dispatcher
from gateway.studies.fleet_outcome import Cause, LateDuty
from simulators.fleet.model import FinishedDuty, SimulatedDuty
from simulators.fleet.ramp import Ramp
from simulators.fleet.traffic import TimeSpan

# A judgement: a start within this of its due time is rounding, and not lateness.
_ON_TIME_S = 1.0
_LOOKS_EVERY_S = 60.0  # A judgement: duties are timed to the minute.
# A judgement: news that comes within this of a duty leaves no time to send a vehicle ahead.
_SHORT_NOTICE_S = 900.0


class LateCauses:
    """Call `note` after the ramp has acted in each step, and read `late` at the end."""

    def __init__(
        self,
        ramp: Ramp,
        dispatcher: Dispatcher | None,
        holds: Sequence[TimeSpan],
        moved_up: Mapping[str, float],
        step_s: float,
    ) -> None:
        """`moved_up` is by flight: when the gateway last heard that it comes sooner."""
        self._ramp, self._dispatcher, self._step_s = ramp, dispatcher, step_s
        self._holds, self._moved_up = holds, moved_up
        self._seconds: dict[str, dict[Cause, float]] = defaultdict(lambda: defaultdict(float))
        self._work: dict[str, list[FinishedDuty]] = defaultdict(list)
        self._held: set[str] = set()
        self._seen = 0

    def note(self, now: float) -> None:
        begun, self._seen = self._ramp.tally.done[self._seen :], len(self._ramp.tally.done)
        for done in begun:
            self._work[done.vehicle].append(done)
        waits = [(done.task, done.start) for done in begun]
        waits += [(task, now + self._step_s) for task in self._ramp.waiting]
        for task, until in waits:
            if (seconds := until - max(task.due, now)) > 0:
                looks = math.ceil(seconds / _LOOKS_EVERY_S)
                needs_kwh = self._needs_kwh(task, now)
                for moment in (until - seconds * (np.arange(looks) + 0.5) / looks).tolist():
                    self._seconds[task.id][self._cause(task, moment, needs_kwh)] += seconds / looks

    @property
    def late(self) -> list[LateDuty]:
        """In the order in which they were due."""
        ramp = self._ramp
        late = [
            LateDuty(task.id, task.kind, vehicle, task.due, start, self._main_cause(task))
            for task, vehicle, start, _, _ in ramp.tally.done
            if start - task.due > _ON_TIME_S
        ]
        late += (
            LateDuty(t.id, t.kind, None, t.due, None, self._main_cause(t)) for t in ramp.undone
        )
        return sorted(late, key=lambda duty: duty.due)

    def _main_cause(self, task: SimulatedDuty) -> Cause:
        """Once a hindrance has gone, the next order may be a step away. That step is excused."""
        seconds = self._seconds[task.id]
        return max(
            seconds,
            key=lambda cause: seconds[cause] - self._step_s * (cause is Cause.SCHEDULE),
            default=Cause.AFTER_THE_END,
        )

    def _needs_kwh(self, task: SimulatedDuty, now: float) -> dict[str, float]:
        """For each vehicle that could do it, the least that it would be sent with."""
        tugs = [
            tug
            for tug in self._ramp.tugs.values()
            if (tug.id == task.vehicle if task.vehicle else tug.kind == task.kind)
        ]
        habit_soc = self._ramp.habit.work_above_soc * (task.vehicle is None)
        needs_kwh = {tug.id: habit_soc * tug.battery.capacity_kwh for tug in tugs}
        problem = self._dispatcher.work(now, now).problem if self._dispatcher else None
        duty = next((d for d in problem.duties if d.id == task.id), None) if problem else None
        for tug in (tug for tug in tugs if tug.heeds):
            needs_kwh[tug.id] = tug.reserve_soc * tug.battery.capacity_kwh + task.energy_kwh
            if problem and duty and tug.id in problem.index:
                needs_kwh[tug.id] = duty.needs_kwh(problem.vehicles[problem.index[tug.id]])
        return needs_kwh

    def _cause(self, task: SimulatedDuty, at: float, needs_kwh: Mapping[str, float]) -> Cause:
        ramp = self._ramp
        told = self._dispatcher.duty_registry.find(task.id) if self._dispatcher else None
        flight = told.flight if told else None
        if flight and any(hold.start <= at < hold.end for hold in self._holds):
            self._held.add(flight)
            return Cause.HOLD
        if ramp.may_start_at(task) > at:
            return Cause.WAITING
        free = [ramp.tugs[name] for name in needs_kwh if not self._at_work(name, at)]
        if not free:
            return Cause.ALL_BUSY
        ready = [tug for tug in free if tug.kwh_at(at) >= needs_kwh[tug.id]]
        if not ready:
            return Cause.NO_CHARGE
        if flight in self._held:  # the rest of its work has moved too, and queues after the hold
            return Cause.HOLD
        heard = self._moved_up.get(flight or "", -math.inf)
        if heard > task.due - _SHORT_NOTICE_S or (told and told.start > at):
            return Cause.LATE_NEWS
        if task.stand and any(tug.task is task or tug.free_at > at for tug in ready):
            return Cause.DRIVE
        if all(tug.charger and not tug.heeds for tug in ready):
            return Cause.CHARGING
        return Cause.SCHEDULE

    def _at_work(self, name: str, moment: float) -> bool:
        last = next((done for done in reversed(self._work[name]) if done.start <= moment), None)
        return last is not None and moment < last.end
