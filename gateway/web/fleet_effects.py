"""Makes or previews an operator's change to the fleet's work, and says what comes of it."""

import asyncio
import logging
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from gateway.common.errors import InputError
from gateway.dispatch.change_trial import NOTICEABLY_LATE_S, TrialOutcome
from gateway.dispatch.duty_registry import DutyRegistry
from gateway.dispatch.schedule_view import ListedDuty
from gateway.web.mutations import Operator
from gateway.web.schemas.changes import Done
from optimizer.dispatch.duties import Duty
from optimizer.durations import DAY_S

log = logging.getLogger(__name__)

_NAMED = 3  # A judgement: more duties than this do not fit in a sentence.
# How long an answer waits for the new schedule, and how often it looks. A judgement: a small
# depot's is ready by then, and a person does not yet wonder whether the button worked.
_PATIENCE_S, _LOOK_EVERY_S = 1.0, 0.02
# One thread, so that a run of previews takes neither the adapters' threads nor the cycle's time.
_TRIALS = ThreadPoolExecutor(1, "trial")


class FleetChange:
    """One change. Building it makes the change, or for a preview makes it on a draft."""

    def __init__(self, operator: Operator, change: Callable[[DutyRegistry], object]) -> None:
        self._operator, self._dispatcher = operator, operator.runtime.dispatcher
        real = self._dispatcher.duty_registry
        draft = real.draft()
        self.before, self.after = (real, draft) if operator.preview else (draft, real)
        try:
            change(self.after)
        except ValueError as error:
            raise InputError(f"That cannot be done: {error}.") from None
        if not operator.preview:
            self._dispatcher.operator_changed()

    async def done(
        self,
        action: str,
        text: str,
        target: str | None,
        warnings: Sequence[str],
        *,
        expires: float | None = None,
        subject: Duty | None = None,
        said: Sequence[str] = (),
        moved: Sequence[str] = (),
    ) -> Done:
        """Log the change, and answer with what a trial and then the new schedule show.

        `subject` is the duty that was added or pinned. `said` are the ids of the duties that
        `warnings` covers already, and `moved` of those that lose their vehicle.
        """
        operator = self._operator
        if not operator.preview:
            log.info("%s: %s", operator.name, text)
        warnings = [*warnings, *await self._tried(subject, said)]
        done = operator.did(action, text, target, expires, warnings)
        if not operator.preview:
            done["message"] += await self._takers([subject.id, *moved] if subject else moved)
        return done

    async def _tried(self, subject: Duty | None, said: Sequence[str]) -> list[str]:
        runtime = self._operator.runtime
        shadow = runtime.site.policy.mode == "shadow"
        warnings = ["In shadow mode no driver is told."] if shadow else []
        try:
            trial = self._dispatcher.trial(runtime.controller.snapshot, self.before, self.after)
            outcome = await asyncio.get_running_loop().run_in_executor(_TRIALS, trial.solve)
        except Exception:  # the change stands, and must be logged, however the trial failed
            log.exception("The trial of a change to the fleet failed")
            return [*warnings, "Its effect on the duties is unknown. Check the timeline."]
        if subject and (trouble := self._trouble(subject, outcome)):
            warnings.append(trouble)
        known = {*said, subject.id if subject else None}
        worse = [(duty, late_s) for duty, late_s in outcome.worse if duty.id not in known]
        if worse:
            names = [
                f"{duty.id} at {self._operator.clock(duty.due)} ({_lateness(late_s)})"
                for duty, late_s in worse
            ]
            warnings.append(f"{duties(len(worse))} may be late as a result: {listed(names)}.")
        return warnings

    def _trouble(self, subject: Duty, outcome: TrialOutcome) -> str | None:
        """Why the duty will not be done on time, if it will not."""
        problem, name = outcome.problem, subject.vehicle
        if name and name in self.after.outages:
            return f"{name} is out of service, so nobody does this duty until it is back."
        if name and name not in problem.index:
            return f"{name} has not reported its charge, so nobody does this duty until it has."
        duty = next((each for each in problem.open_duties if each.id == subject.id), None)
        if duty is None:
            return "It is too far ahead to tell whether a vehicle will be free and charged."
        assignment, words = outcome.assignments.get(duty.id), duty.kind.replace("_", " ")
        late_s = assignment.start - max(duty.due, problem.now) if assignment else math.inf
        if late_s < NOTICEABLY_LATE_S:
            return None
        result = f"The duty may be {_lateness(late_s)}."
        if not name:
            if not any(vehicle.kind == duty.kind for vehicle in problem.vehicles):
                return f"No {words} in service has reported its charge, so none can take it yet."
            return f"No {words} will be free and charged in time. {result}"
        vehicle = problem.vehicles[problem.index[name]]
        if not duty.suits(vehicle):
            return f"{name} cannot hold the energy for this duty, so nobody does it."
        earlier = [
            each
            for each in outcome.assignments.values()
            if each.vehicle == name and each is not assignment and each.start <= duty.due + late_s
        ]
        busy_until = max([vehicle.free_at, *(each.end for each in earlier)])
        if busy_until > max(duty.due, problem.now) and assignment:
            until, waits_s = self._operator.clock(busy_until), assignment.sets_off - busy_until
            then = ", and must then charge" if waits_s > NOTICEABLY_LATE_S else ""
            return f"{name} has other work until {until}{then}. {result}"
        if (needs_kwh := duty.needs_kwh(vehicle)) > vehicle.energy_kwh:
            return (
                f"{name} holds {vehicle.energy_kwh:.0f} kWh, needs {needs_kwh:.0f} kWh with its "
                f"reserve, and cannot charge in time. {result}"
            )
        return f"{name} will not be there and charged in time. {result}"

    async def _takers(self, duty_ids: Sequence[str]) -> str:
        """Once the change is made: who has these duties now. It begins with a space, if any."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE_S):
                while not self._dispatcher.up_to_date:
                    await asyncio.sleep(_LOOK_EVERY_S)
        if not self._dispatcher.up_to_date:
            return " A new schedule is on its way."
        taken = {each.duty.id: each.vehicle for each in self._dispatcher.view().assignments}
        names = [f"{taken[name]} has {name}" for name in duty_ids if name in taken]
        return f" In the new schedule, {listed(names)}." if names else ""


def coming_duties(operator: Operator) -> list[ListedDuty]:
    """Those under way, and those of the next day."""
    return operator.runtime.dispatcher.view().duties(operator.now + DAY_S)


def named(operator: Operator, some: Sequence[ListedDuty]) -> str:
    return listed([f"{each.duty.id} at {operator.clock(each.start)}" for each in some])


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more


def duties(count: int) -> str:
    return "1 duty" if count == 1 else f"{count} duties"


def _lateness(late_s: float) -> str:
    return "left undone" if math.isinf(late_s) else f"{late_s / 60:.0f} min late"
