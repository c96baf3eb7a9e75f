"""The fleet desk. It keeps a schedule, and turns it into orders every cycle. It does no I/O."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gateway.control.depot import Depot
from gateway.control.snapshot import Snapshot
from gateway.control.values import ExpectedStay, Intent
from gateway.control.workers import Workers
from gateway.fleet.agenda import Agenda, Entry
from gateway.fleet.crew import Crew, usable
from gateway.fleet.grid import grid_of
from gateway.fleet.orders import Marshal, VehicleOrder, standing
from gateway.fleet.roster import Roster
from gateway.fleet.status import duty_alarms, summary_of
from gateway.fleet.survey import Survey
from gateway.fleet.templates import kind_of, terms_of
from gateway.planning.optimal import Optimal
from optimizer.arrays import Floats
from optimizer.durations import DAY_S, QUARTER_S
from optimizer.fleet.dayplan import resumed
from optimizer.fleet.greedy import greedy
from optimizer.fleet.model import Booking, Job, Problem, Schedule
from optimizer.fleet.pieces import first_slots
from optimizer.fleet.retime import retimed, still_works
from optimizer.fleet.solve import plan
from optimizer.fleet.work import Duty

log = logging.getLogger(__name__)

_SLOTS = 96
_LOOK_EVERY_S = 2.0
_STARTING_S = 10.0  # a schedule made before the first meter reading would send drivers astray
_CHECKED_AHEAD_S = 3600.0
_BETWEEN_SOLVES_S = 10.0
_BETWEEN_REPAIRS_S = 30.0
_REPAIR_DUTIES = 500  # the greedy rule runs inside the cycle, so it looks no further than this


class Pace(NamedTuple):
    """How often the schedule is made when nothing upsets it, and how hard CP-SAT then works."""

    period_s: float = QUARTER_S
    groups: int | None = None


_LIVE = Pace()


class Closing(NamedTuple):
    """The end of a study, and the energy that each kind must be left with."""

    at: float
    energy_kwh: Mapping[str, float]


class FleetDesk:
    """Tell `agenda` of flights, duties and weather, and read `orders`."""

    def __init__(
        self,
        depot: Depot,
        planner: Optimal,
        workers: Workers,
        saved: Iterable[Entry] = (),
        save: Callable[[Entry], None] | None = None,
        *,
        closing: Closing | None = None,
        pace: Pace = _LIVE,
    ) -> None:
        self._planner, self._pace = planner, pace
        self.orders: dict[str, VehicleOrder] = {}
        self.agenda = Agenda(depot, saved, save)
        self.agenda.on_tied, self.agenda.on_cancelled = self._assigned, self._withdrawn
        self._depot, self._workers, self._closing = depot, workers, closing
        self._crew = Crew(depot, self.agenda)
        self._survey = Survey(depot, self.agenda, self._crew)
        self._fleet: list[str] = []
        """The vehicles that have work. The rest are left to their drivers."""
        self._roster: Roster | None = None
        self._day_plan: Problem | None = None
        self._bookings: list[Booking] = []
        self._expected: list[ExpectedStay] = []
        self._next: dict[str, tuple[Duty, float]] = {}
        self._unweighed: dict[str, Duty] = {}
        self._weighing: dict[str, Duty] = {}
        """New duties, by id. Their vehicles do not discharge until a schedule has weighed them."""
        self._intents: dict[str, Intent | None] = {}
        """What the schedule asks, before those duties, of each vehicle that was given an intent."""
        self._solving: Future[tuple[Problem, Schedule]] | None = None
        self._solved_at = self._repaired_at = self._looked_at = -math.inf
        self._seen_version = -1
        self._signs: tuple[object, ...] = ()
        self._low: set[str] = set()
        self._period = -1

    def duty_reported(self, vehicle_id: str, duty_id: str | None) -> None:
        """The duty that a vehicle says it is on, or None if it says that it is on none."""
        if vehicle_id in self._depot.site.fleet:
            self._crew.reported(vehicle_id, duty_id)

    def return_to_service(self, vehicle_id: str) -> bool:
        """Returns whether the vehicle was out of service."""
        return vehicle_id in self._depot.site.fleet and self._crew.return_to_service(vehicle_id)

    def summary(self) -> dict[str, object]:
        return summary_of(self.orders, self.agenda, self._crew, self._roster, self._bookings)

    def observe(self, snapshot: Snapshot) -> None:
        moment = self._depot.clock.monotonic()
        news = self.agenda.version != self._seen_version
        solved = self._solving is not None and self._solving.done()
        if not (news or solved) and moment - self._looked_at < _LOOK_EVERY_S:
            return
        self._looked_at = moment
        if self._survey.site is not self._depot.site:
            self._reconfigure()
        self._crew.look(snapshot, self._next)
        if self._planner.foresight.load_kw is None and moment - self._depot.started < _STARTING_S:
            return
        self._keep_solving(snapshot, moment)
        self._seen_version = self.agenda.version
        if not self._fleet:
            self._stand_down()
            return
        duties = self._survey.open_duties(snapshot.now, snapshot.now + _CHECKED_AHEAD_S)
        jobs = {duty.id: self._survey.job(duty) for duty in duties}
        may_repair = news or moment - self._repaired_at >= _BETWEEN_REPAIRS_S
        roster = self._roster
        if roster is None or (not self._carry_on(roster, jobs, snapshot.now) and may_repair):
            self._repaired_at = moment
            roster = self._repair(snapshot)
            self._carry_on(roster, jobs, snapshot.now)
        self._give_orders(roster, duties, snapshot.now)

    def _assigned(self, duty: Duty) -> None:
        """This cannot wait for the desk's turn, which comes after the next cycle's orders."""
        self._withdrawn(duty.id)
        if duty.start < self._depot.clock.now() + DAY_S:
            self._unweighed[duty.id] = duty
            self._stop_discharge(duty)

    def _withdrawn(self, duty_id: str) -> None:
        """Undo `_assigned`, for a duty that is cancelled or replaced before it was weighed."""
        gone = self._unweighed.pop(duty_id, None) or self._weighing.pop(duty_id, None)
        if gone and gone.vehicle:
            self._depot.set_intent(gone.vehicle, self._intents.get(gone.vehicle))
            for duty in (*self._weighing.values(), *self._unweighed.values()):
                if duty.vehicle == gone.vehicle:
                    self._stop_discharge(duty)

    def _stop_discharge(self, duty: Duty) -> None:
        if duty.vehicle and self._depot.clock.now() < max(duty.end, duty.due):
            self._intents.setdefault(duty.vehicle, None)
            before = self._depot.intents.get(duty.vehicle, Intent(duty.start))
            departure = min(before.departure, duty.start)
            self._depot.set_intent(
                duty.vehicle, replace(before, departure=departure, assigned=True)
            )

    def _reconfigure(self) -> None:
        self._survey = Survey(self._depot, self.agenda, self._crew)
        self._roster = self._solving = None
        self._solved_at = -math.inf
        self.agenda.rebuild()

    def _keep_solving(self, snapshot: Snapshot, moment: float) -> None:
        now, period = snapshot.now, int(snapshot.now // self._pace.period_s)
        self._notice_upsets(snapshot)
        self._collect()
        if self.agenda.upset or period != self._period:
            self._fleet = list(self._depot.site.fleet) if self._closing else self._working(now)
            if self._solving is None and moment - self._solved_at >= _BETWEEN_SOLVES_S:
                routine = period != self._period
                self.agenda.upset, self._period, self._solved_at = False, period, moment
                if routine:
                    self.agenda.forget()
                self._submit(snapshot, self._pace.groups if routine else 0)
                self._collect()

    def _working(self, now: float) -> list[str]:
        site, duties = self._depot.site, self.agenda.duties(now - DAY_S, now + 2 * DAY_S)
        kinds = {kind_of(duty, site) for duty in duties if duty.vehicle is None}
        named = {duty.vehicle for duty in duties if max(duty.end, duty.due) > now}
        return [name for name, v in site.fleet.items() if v.group.kind in kinds or name in named]

    def _notice_upsets(self, snapshot: Snapshot) -> None:
        members, low_soc = self._crew.members, self._depot.site.dispatch.replan_soc
        low = {name for name, m in members.items() if m.soc is not None and m.soc < low_soc}
        signs = (
            snapshot.spans,
            self._planner.foresight.load_kw is None,
            [usable(state) for state in self._depot.outlets.values()],
            [member.in_service and member.soc is not None for member in members.values()],
        )
        self.agenda.upset |= signs != self._signs or not low <= self._low
        self._signs, self._low = signs, low

    def _submit(self, snapshot: Snapshot, groups: int | None) -> None:
        edges = self._edges(snapshot.now, with_day_after=True)
        problem = self._problem(snapshot, edges)
        self._weighing, self._unweighed = self._unweighed if problem.units else {}, {}
        if problem.units:
            closes = self._closing if self._closing and edges[-1] >= self._closing.at else None
            closing_kwh = closes.energy_kwh if closes else None
            self._solving = self._workers.submit(plan, problem, groups, closing_kwh)

    def _collect(self) -> None:
        if self._solving is None or not self._solving.done():
            return
        solved, self._solving, self._weighing, message = self._solving, None, {}, None
        try:
            self._day_plan, schedule = solved.result()
        except Exception as error:  # whatever ails a worker, the greedy rule goes on
            log.debug("The fleet schedule failed", exc_info=True)
            message = (
                f"The fleet schedule could not be solved ({error!r}), so a simpler rule gives the "
                "orders. If this lasts, please report it."
            )
            self._roster = None
        else:
            self._adopt(self._day_plan, schedule)
        self._depot.alarms.set("schedule_failed", "fleet", message)

    def _edges(self, now: float, with_day_after: bool) -> Floats:
        first = math.ceil((now + 60) / QUARTER_S) * QUARTER_S
        edges = np.append(now, first + QUARTER_S * np.arange(_SLOTS))
        if with_day_after:
            edges = np.append(edges, edges[-1] + 3600 * np.arange(1, 25))
        if self._closing and now < self._closing.at <= edges[-1]:
            edges = np.append(edges[edges < self._closing.at], self._closing.at)
        return edges

    def _problem(self, snapshot: Snapshot, edges: Floats) -> Problem:
        survey, now, until = self._survey, snapshot.now, float(edges[-1])
        units = survey.units(self._fleet, now)
        duties = [*survey.open_duties(now, until), *survey.foreseen(now, until)]
        ends = self._closing.at if self._closing else math.inf
        return Problem(
            units=list(units.values()),
            pools=survey.pools(units),
            jobs=sorted(map(survey.job, duties), key=lambda job: job.start),
            grid=grid_of(self._depot, self._planner.foresight, snapshot, edges, ends),
            terms=terms_of(self._depot.site),
            standing=standing(self.orders),
        )

    def _carry_on(self, roster: Roster, jobs: Mapping[str, Job], now: float) -> bool:
        """Move the bookings to their duties' present times. Returns whether they still work."""
        problem, until = roster.problem, now + _CHECKED_AHEAD_S
        moved = retimed(roster.schedule, jobs, now, until)
        self._bookings = [b for b in moved if b.job.id not in self.agenda.begun]
        soon = [booking for booking in self._bookings if booking.job.id in jobs]
        units = self._survey.units(self._fleet, now)
        return (
            now + _CHECKED_AHEAD_S <= problem.horizon
            or problem.horizon == self._edges(now, False)[-1]
        ) and (
            roster.covers(jobs.values(), units, now)
            and still_works(
                soon, roster.schedule.stops, problem.grid.edges, units, now, problem.terms.unplug_s
            )
        )

    def _repair(self, snapshot: Snapshot) -> Roster:
        problem = self._problem(snapshot, self._edges(snapshot.now, with_day_after=False))
        if not problem.units:
            return self._adopt(problem, Schedule([], []))
        waiting = self._day_plan is None and self._solving is not None
        problem = problem if waiting else resumed(problem, self._day_plan)
        if len(problem.jobs) > _REPAIR_DUTIES:
            problem = first_slots(
                problem, max(6, problem.slot_at(problem.jobs[_REPAIR_DUTIES].start))
            )
        told = {booking.job.id: booking.vehicle for booking in self._bookings}
        problem = replace(problem, standing=told | dict(problem.standing))
        return self._adopt(problem, greedy(problem))

    def _adopt(self, problem: Problem, schedule: Schedule) -> Roster:
        self._roster = Roster(problem, schedule)
        peaks = problem.grid.peaks if problem.courses else ()
        self._planner.foresight.scheduled_kw = {peak.name: peak.level_kw for peak in peaks}
        self._expected = list(self._roster.expected(self._survey.outlets, self._crew))
        return self._roster

    def _give_orders(self, roster: Roster, duties: Sequence[Duty], now: float) -> None:
        depot, members = self._depot, self._crew.members
        marshal = Marshal(depot, self._crew, self._survey, roster, self._bookings, now)
        intents = {name: marshal.intent(name) for name in self._fleet}
        self._set_intents(intents)
        guarded = now + 60 * depot.site.policy.v2g_guard_minutes
        soon = (duty for duty in duties if duty.start <= guarded)
        for duty in (*soon, *self._weighing.values(), *self._unweighed.values()):
            self._stop_discharge(duty)
        self.orders = {name: marshal.order(name, intents[name]) for name in self._fleet}
        by_id = {duty.id: duty for duty in duties}
        self._next = {
            name: (by_id[booking.job.id], booking.start)
            for name, booking in marshal.next.items()
            if booking.job.id in by_id
        }
        begun = {
            (name, v.stop.start) for name, v in marshal.visits.items() if members[name].outlet_id
        }
        self._expected = [
            stay
            for stay in self._expected
            if stay.departure > now and (stay.vehicle_id, stay.arrival) not in begun
        ]
        depot.set_expected(self._expected)
        depot.alarms.set_all("duty_at_risk", duty_alarms(duties, self._bookings, depot.site, now))

    def _set_intents(self, intents: Mapping[str, Intent | None]) -> None:
        for name in {*intents, *self._intents}:
            self._depot.set_intent(name, intents.get(name))
        self._intents = dict(intents)

    def _stand_down(self) -> None:
        self._set_intents({})
        self.orders, self._bookings, self._next, self._roster = {}, [], {}, None
        self._depot.set_expected(None)
        self._planner.foresight.scheduled_kw = {}
        self._depot.alarms.set_all("duty_at_risk", {})
