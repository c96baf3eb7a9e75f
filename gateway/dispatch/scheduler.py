"""Keeps a fleet schedule that works: solved in a worker, and repaired by the greedy rule.

1. A worker solves a new schedule once a period, and sooner after a change that matters: new work,
   an event, a failed charger, a low vehicle. Such a solve is wanted quickly, so it runs CP-SAT
   only if a duty would be late. A flight that moves needs none if its vehicles are free then.
2. Between solves the last schedule is kept, and its assignments move with their duties' times, so
   that drivers' orders do not keep changing.
3. If it no longer works for the next hour, the greedy rule makes another inside the cycle. So
   drivers have orders even while the worker is slow or dead.
"""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gateway.common.workers import Workers
from gateway.control.snapshot import Snapshot
from gateway.dispatch.departure_targets import DepartureTargets
from gateway.dispatch.duty_registry import DutyRegistry
from gateway.dispatch.schedule_index import ScheduleIndex
from gateway.dispatch.schedule_inputs import ScheduleInputs
from gateway.dispatch.settings import cost_settings_of, kind_of
from gateway.dispatch.site_profile import site_profile, with_events
from gateway.dispatch.vehicle_tracker import VehicleTracker, usable
from gateway.planning.rolling_horizon import RollingHorizonPolicy
from gateway.state.site_state import SiteState
from gateway.state.vehicles import ScheduledSession
from optimizer.arrays import Floats
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.greedy import greedy
from optimizer.dispatch.model import (
    Assignment,
    DispatchProblem,
    DispatchVehicle,
    FleetSchedule,
    ScheduledDuty,
)
from optimizer.dispatch.neighbourhoods import first_slots
from optimizer.dispatch.resume import resumed
from optimizer.dispatch.retime import brought_forward, retimed, still_works, with_shifts
from optimizer.dispatch.routes import applies_to
from optimizer.dispatch.solve import plan, plan_on
from optimizer.durations import DAY_S, QUARTER_S
from optimizer.events import EventSignal

log = logging.getLogger(__name__)

# Quarter hours: one day, the cycle of both the prices and the work.
_SLOTS = 96
# A judgement: half a day holds the hours for which vehicles are kept for a discharge.
_NEAR_SLOTS = 48
# A judgement: a fault further ahead than this can wait for the next routine solve.
CHECKED_AHEAD_S = 3600.0
# A judgement: a burst of news costs one solve or repair, and the wait is short beside a drive.
_BETWEEN_SOLVES_S = 10.0
_BETWEEN_REPAIRS_S = 30.0
# A repair runs inside the cycle, so it looks no further than this many duties. docs/results.md has
# the greedy rule's times.
_REPAIR_DUTIES = 500
# But it covers `CHECKED_AHEAD_S` with some to spare, or it would be repaired again at once.
_LEAST_REPAIR_SLOTS = 6
# A judgement: a first slot shorter than this is of no use, and is joined to the next.
_SHORTEST_SLOT_S = 60


class SolveSettings(NamedTuple):
    """How often the schedule is made when nothing changes, and how hard CP-SAT then works."""

    period_s: float = QUARTER_S
    groups: int | None = None
    """How many neighbourhoods it solves. None leaves that to the size of the fleet."""
    rest_s: float = 0.0
    """Until the last day plan is this old, it stands while the fleet keeps up with it. No routine
    schedule is made, and one that a moved flight calls for covers only half a day."""


class TerminalState(NamedTuple):
    """When scheduling ends for good, and the energy that each kind must then hold."""

    at: float
    energy_kwh: Mapping[str, float]


class FleetScheduler:
    """Decides when a new schedule is due, asks for it, and carries the last one on meanwhile."""

    def __init__(
        self,
        state: SiteState,
        planner: RollingHorizonPolicy,
        workers: Workers,
        registry: DutyRegistry,
        vehicle_tracker: VehicleTracker,
        targets: DepartureTargets,
        *,
        standing: Callable[[], Mapping[str, str]],
        terminal: TerminalState | None,
        settings: SolveSettings,
    ) -> None:
        """`standing` gives the vehicle that has already been told of each duty."""
        self.inputs = ScheduleInputs(state, registry, vehicle_tracker)
        self.fleet: list[str] = []
        """The vehicles that have work. The rest are left to their drivers."""
        self.index: ScheduleIndex | None = None
        self.assignments: list[Assignment] = []
        """The schedule's, moved to their duties' present times."""
        self.sessions: list[ScheduledSession] = []
        self._state, self._planner, self._workers = state, planner, workers
        self._registry, self._vehicle_tracker, self._targets = registry, vehicle_tracker, targets
        self._standing, self._terminal, self._settings = standing, terminal, settings
        self._day_plan: DispatchProblem | None = None
        self._solving: Future[tuple[DispatchProblem, FleetSchedule]] | None = None
        self._solved_at = self._repaired_at = -math.inf
        self._conditions: tuple[object, ...] = ()
        self._low: set[str] = set()
        self._routine_at = self._solved_for = -math.inf
        self._is_near = False
        """The running solve keeps the last day plan."""
        self._overtaken = False
        """An operator has changed something since the running solve began."""

    @property
    def pending(self) -> bool:
        """A new schedule is wanted, or on its way."""
        registry = self._registry
        return self._solving is not None or registry.needs_replan or bool(registry.shifted)

    def hurry(self) -> None:
        """An operator has changed something, so the next solve does not wait its turn."""
        self._solved_at, self._overtaken = -math.inf, self._solving is not None
        self._registry.needs_replan = True

    def aim_at(self, terminal: TerminalState) -> None:
        self._terminal, self._day_plan = terminal, None
        self.reconfigure()
        self._registry.needs_replan = True

    @property
    def solved(self) -> bool:
        """A worker has finished a schedule, which `keep_solving` will take up."""
        return self._solving is not None and self._solving.done()

    def reconfigure(self) -> None:
        self.inputs = ScheduleInputs(self._state, self._registry, self._vehicle_tracker)
        self.index = self._solving = None
        self._solved_at = -math.inf

    def clear(self) -> None:
        self.assignments, self.index = [], None
        self._planner.forecasts.peaks.scheduled_kw = {}

    def current(self, snapshot: Snapshot, duties: Sequence[Duty], news: bool) -> ScheduleIndex:
        """The schedule for those open duties. With `news`, a repair does not wait its turn."""
        moment, index = self._state.clock.monotonic(), self.index
        by_id = {duty.id: self.inputs.duty(duty) for duty in duties}
        may_repair = news or moment - self._repaired_at >= _BETWEEN_REPAIRS_S
        if index is None or (not self._carry_on(index, by_id, snapshot.now) and may_repair):
            self._repaired_at = moment
            index = self._repair(snapshot)
            self._carry_on(index, by_id, snapshot.now)
        return index

    def keep_solving(self, snapshot: Snapshot, moment: float) -> None:
        now, (period_s, groups, _) = snapshot.now, self._settings
        self._notice_changes(snapshot)
        self._collect()
        clash = not self._follow_shifts(now)
        routine = not 0 < self._routine_at - now <= period_s
        # Only a new day plan makes up what is missing of the energy to end with.
        ending = self._terminal and self._terminal.at <= now + _NEAR_SLOTS * QUARTER_S
        self._registry.needs_replan |= clash and bool(ending)
        if (routine or clash) and not self._registry.needs_replan and self._may_rest(now):
            routine = False
            if clash:
                self._submit_near(snapshot)
                self._collect()
        else:
            self._registry.needs_replan |= clash
        if self._registry.needs_replan or routine:
            # A terminal state binds every vehicle, whether or not it has work.
            self.fleet = list(self._state.site.fleet) if self._terminal else self._working(now)
            if self._solving is None and moment - self._solved_at >= _BETWEEN_SOLVES_S:
                self._registry.needs_replan, self._solved_at = False, moment
                self._solved_for = now
                if routine or groups == 0:  # with no search, any solve is as good as a routine one
                    self._routine_at = now - now % min(period_s, QUARTER_S) + period_s
                    self._registry.forget()
                self._submit(snapshot, groups if routine else 0)
                self._collect()

    def _may_rest(self, now: float) -> bool:
        """Whether the last day plan is young, and the fleet keeps up with it."""
        index, young = self.index, 0 < now - self._solved_for < self._settings.rest_s
        if not young or index is None or self._solving is not None:
            return False
        return index.is_kept_up(self.inputs.vehicles(self.fleet, now), now)

    def _follow_shifts(self, now: float) -> bool:
        """Moves the duties that have moved. Returns False if the schedule has no room for them."""
        registry, index = self._registry, self.index
        names, registry.shifted = registry.shifted - registry.begun.keys(), set()
        if not names or registry.needs_replan:
            return True
        if index and self._solving is None:
            ahead = self.inputs.open_duties(now, index.problem.horizon)
            duties = {duty.id: self.inputs.duty(duty) for duty in ahead if duty.id in names}
            kept = duties.keys() == names and with_shifts(
                index.problem, index.schedule, duties, now
            )
            if kept:
                self.index = ScheduleIndex(*kept)
                return True
        return False

    def _working(self, now: float, registry: DutyRegistry | None = None) -> list[str]:
        site = self._state.site
        duties = (registry or self._registry).duties(now - DAY_S, now + 2 * DAY_S)
        kinds = {kind_of(duty, site) for duty in duties if duty.vehicle is None}
        named = {duty.vehicle for duty in duties if max(duty.end, duty.due) > now}
        return [name for name, v in site.fleet.items() if v.group.kind in kinds or name in named]

    def _notice_changes(self, snapshot: Snapshot) -> None:
        vehicles, low_soc = self._vehicle_tracker.vehicles, self._state.site.dispatch.replan_soc
        low = {name for name, v in vehicles.items() if v.soc is not None and v.soc < low_soc}
        conditions = (
            snapshot.event_signals,
            snapshot.stop_ends,
            snapshot.ems_kw < math.inf,
            self._planner.forecasts.base_load_kw is None,
            [usable(connector) for connector in self._state.connectors.values()],
            [tracked.in_service and tracked.soc is not None for tracked in vehicles.values()],
        )
        self._registry.needs_replan |= conditions != self._conditions or not low <= self._low
        self._conditions, self._low = conditions, low

    def _submit(self, snapshot: Snapshot, groups: int | None) -> None:
        problem, terminal_kwh = self.two_days(snapshot, snapshot.event_signals)
        self._targets.solve_began()
        if problem.vehicles:
            self._solving = self._workers.submit(plan, problem, groups, terminal_kwh)
            self._is_near = False
        else:
            self._targets.solve_ended()

    def _submit_near(self, snapshot: Snapshot) -> None:
        edges = self._edges(snapshot.now, with_day_after=False)[: _NEAR_SLOTS + 1]
        problem = self._problem(snapshot, edges, snapshot.event_signals)
        self._solving = self._workers.submit(plan_on, problem, self._day_plan)
        self._is_near = True

    def two_days(
        self, snapshot: Snapshot, signals: Sequence[EventSignal]
    ) -> tuple[DispatchProblem, Mapping[str, float] | None]:
        """The day plan's problem, and the energy that it must end with if scheduling ends in it."""
        edges = self._edges(snapshot.now, with_day_after=True)
        terminal = self._terminal if self._terminal and edges[-1] >= self._terminal.at else None
        return self._problem(snapshot, edges, signals), terminal.energy_kwh if terminal else None

    def _collect(self) -> None:
        if self._solving is None or not self._solving.done():
            return
        solved, self._solving, message = self._solving, None, None
        self._targets.solve_ended()
        if self._overtaken:
            self._overtaken, self._repaired_at = False, -math.inf
        try:
            problem, schedule = solved.result()
        except Exception as error:  # however the worker failed, the greedy rule takes over
            log.debug("The fleet schedule failed", exc_info=True)
            message = (
                f"The fleet schedule could not be solved ({error!r}), so a simpler rule gives the "
                "orders. If this lasts, please report it."
            )
            self.index = None
        else:
            self._day_plan = self._day_plan if self._is_near else problem
            self._adopt(problem, schedule)
        self._state.alarms.set("schedule_failed", "fleet", message)

    def _edges(self, now: float, with_day_after: bool) -> Floats:
        first = math.ceil((now + _SHORTEST_SLOT_S) / QUARTER_S) * QUARTER_S
        edges = np.append(now, first + QUARTER_S * np.arange(_SLOTS))
        if with_day_after:
            edges = np.append(edges, edges[-1] + 3600 * np.arange(1, 25))
        if self._terminal and now < self._terminal.at <= edges[-1]:
            edges = np.append(edges[edges < self._terminal.at], self._terminal.at)
        return edges

    def _problem(
        self, snapshot: Snapshot, edges: Floats, signals: Sequence[EventSignal]
    ) -> DispatchProblem:
        inputs, now, until = self.inputs, snapshot.now, float(edges[-1])
        duties = [*inputs.open_duties(now, until), *inputs.foreseen(now, until)]
        return self._problem_of(inputs.vehicles(self.fleet, now), duties, snapshot, edges, signals)

    def trials(
        self, snapshot: Snapshot, registries: Sequence[DutyRegistry]
    ) -> list[DispatchProblem]:
        """A problem for the greedy rule from each registry, all with the same horizon."""
        now, edges = snapshot.now, self._edges(snapshot.now, with_day_after=False)
        known = self.inputs.open_duties(now, float(edges[-1]))
        if len(known) > _REPAIR_DUTIES:
            slots = int(edges.searchsorted(known[_REPAIR_DUTIES].start))
            edges = edges[: max(_LEAST_REPAIR_SLOTS, slots) + 1]
        told = {assignment.duty.id: assignment.vehicle for assignment in self.assignments}
        problems = []
        for registry in registries:
            inputs = self.inputs.reading(registry)
            vehicles = inputs.vehicles(self._working(now, registry), now)
            duties = inputs.open_duties(now, float(edges[-1]))
            problem = self._problem_of(vehicles, duties, snapshot, edges, snapshot.event_signals)
            problem = replace(problem, standing=told)
            problems.append(resumed(problem, self._day_plan) if vehicles else problem)
        return problems

    def _problem_of(
        self,
        vehicles: Mapping[str, DispatchVehicle],
        duties: Sequence[Duty],
        snapshot: Snapshot,
        edges: Floats,
        signals: Sequence[EventSignal],
    ) -> DispatchProblem:
        inputs = self.inputs
        ends = self._terminal.at if self._terminal else math.inf
        profile = site_profile(self._state, self._planner.forecasts, snapshot, edges, ends)
        return DispatchProblem(
            vehicles=list(vehicles.values()),
            pools=inputs.pools(vehicles),
            duties=sorted(map(inputs.duty, duties), key=lambda duty: duty.start),
            profile=with_events(profile, self._planner.forecasts.tariff, signals),
            settings=cost_settings_of(self._state.site),
            standing=self._standing(),
            km=self._state.site.apron.km,
        )

    def _carry_on(
        self, index: ScheduleIndex, duties: Mapping[str, ScheduledDuty], now: float
    ) -> bool:
        """Move the assignments to their duties' present times. Returns whether they still work."""
        problem, until = index.problem, now + CHECKED_AHEAD_S
        waiting_at = {
            name: tracked.place
            for name, tracked in self._vehicle_tracker.vehicles.items()
            if not (tracked.trip or tracked.heading or tracked.connector_id)
        }
        moved = retimed(index.schedule, duties, waiting_at, now, until)
        vehicles = self.inputs.vehicles(self.fleet, now)
        registry, begun = self._registry, self._registry.begun
        waiting = [a for a in moved if a.duty.id not in begun]
        if registry.may_rule_out:
            waiting = [a for a in waiting if not registry.rules_out(a.duty.id, a.vehicle)]
        self.assignments = brought_forward(waiting, vehicles, now)
        soon = [assignment for assignment in self.assignments if assignment.duty.id in duties]
        long_enough = until <= problem.horizon or problem.horizon == self._edges(now, False)[-1]
        return (
            long_enough
            and index.covers(duties.values(), vehicles, now)
            and still_works(soon, index.schedule.stops, vehicles, problem, now)
        )

    def _repair(self, snapshot: Snapshot) -> ScheduleIndex:
        edges = self._edges(snapshot.now, with_day_after=False)
        problem = self._problem(snapshot, edges, snapshot.event_signals)
        if not problem.vehicles:
            return self._adopt(problem, FleetSchedule([], []))
        waiting = self._day_plan is None and self._solving is not None
        problem = problem if waiting else resumed(problem, self._day_plan)
        if len(problem.duties) > _REPAIR_DUTIES:
            problem = first_slots(
                problem,
                max(_LEAST_REPAIR_SLOTS, problem.slot_at(problem.duties[_REPAIR_DUTIES].start)),
            )
        # The greedy rule is a poor stand-in where chargers are handed on within a slot.
        self._registry.needs_replan |= not waiting and applies_to(problem)
        told = {assignment.duty.id: assignment.vehicle for assignment in self.assignments}
        problem = replace(problem, standing=told | dict(problem.standing))
        return self._adopt(problem, greedy(problem))

    def _adopt(self, problem: DispatchProblem, schedule: FleetSchedule) -> ScheduleIndex:
        self.index = ScheduleIndex(problem, schedule)
        peaks = problem.profile.peaks if problem.aggregates else ()
        self._planner.forecasts.peaks.scheduled_kw = {peak.name: peak.level_kw for peak in peaks}
        tracked = self._vehicle_tracker.vehicles
        present = {name: each.heading or each.connector_id for name, each in tracked.items()}
        plugged = {name for name, each in tracked.items() if each.connector_id and not each.heading}
        self.sessions = [
            session
            for planned, session in self.index.sessions(self.inputs.connectors, present)
            if planned.stop.new or session.vehicle_id not in plugged
        ]
        return self.index
