"""The rolling plan: asks a worker for a new one when it is due, and follows the last meanwhile."""

import math
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gateway.common.workers import Workers
from gateway.control.fallback import fallback_output, keep_targets
from gateway.control.policy import PolicyOutput, PowerRequest, RegulationOffer
from gateway.control.slack import finished
from gateway.control.snapshot import SessionSnapshot, Snapshot
from gateway.planning.forecasts import Forecasts
from gateway.planning.peak_estimator import LONGEST_HORIZON_S
from gateway.planning.plan_tracker import PlanTracker
from gateway.planning.regulation_offers import next_offers
from gateway.planning.request import PlanRequest, PlanResult
from gateway.planning.request_builder import build_plan_request
from gateway.planning.staleness import Facts, Level, facts, levels, wants_power
from gateway.state.site_state import SiteState
from optimizer.durations import QUARTER_S
from optimizer.forecast.load import MOST_QUARTERS, Forecast
from optimizer.tariff import Tariff

# A judgement: a level that swings must not keep the solver busy, so it is looked at this often.
_LEVELS_REPLAN_S = 15.0
_RETRY_S = (
    10.0  # A judgement: a failing solver is not hammered, and one that recovers is soon used.
)
_GIVE_UP_S = 200.0  # A judgement: past the LP's own time limit, so the worker has hung.
# A judgement: the plan's quarter-hour steps end here, and its forecasts have grown old.
_PLAN_LASTS_S = 2 * 3600.0
# A new session waits for the plan that is being made, rather than start and then stop. A judgement:
# about what a plan for 2,000 vehicles takes (docs/performance.md).
_NEWCOMER_WAITS_S = 3.0
# Setpoints over this many times the headroom mean a cut. A judgement: at 1, meter noise would put
# planning off whenever the site is at its limit.
_CUTTING_ABOVE = 1.02


class PlanCadence(NamedTuple):
    """How often the rolling horizon plans when nothing has changed, and what goes first."""

    period_s: float = 300.0
    """A judgement: three plans in a usual demand window, with the solver mostly idle."""
    idle_s: float = 0.0
    """Until the last plan is this old, none is made while no vehicle needs or can give power, and
    no routine one while it `_has_room`."""
    cuts_first: bool = True
    """A cycle that must cut power puts planning off to the next, as planning takes a while."""
    load_only: bool = False
    """Of the levels that drift, only the base load brings a new plan."""


DEFAULT_CADENCE = PlanCadence()


class _Pending(NamedTuple):
    future: Future[PlanResult]
    request: PlanRequest
    sessions: Sequence[SessionSnapshot]
    asked: float


def _nothing_to_decide(snapshot: Snapshot) -> bool:
    if snapshot.sessions and (snapshot.event_signals or snapshot.scheduled_sessions is not None):
        return False
    return all(s.need_kwh == 0 and not s.max_discharge_kw for s in snapshot.sessions)


def _has_room(plan: PlanTracker, snapshot: Snapshot, until: float) -> bool:
    """Whether all goes to plan, with no peak or event by then, no estimate and no hurry."""
    now = snapshot.now
    if snapshot.event_signals or plan.is_pressed(now, until):
        return False
    return all(
        session.need_kwh is not None
        and not (session.departures or plan.is_urgent(session, now))
        and plan.is_followed_by(session, now)
        for session in filter(wants_power, snapshot.sessions)
    )


def _as_it_is(session: SessionSnapshot) -> PowerRequest:
    """Not zero: a stop on the way up costs a contactor's cycle, and on some models the session."""
    kw = session.connector.fallback_kw if session.setpoint_kw is None else session.setpoint_kw
    return PowerRequest(
        kw if kw >= session.connector.min_kw else 0.0,
        reason="Just plugged in; its plan is being made.",
        provisional=True,
    )


class RollingHorizonPolicy:
    """The policy `optimal`: plans again and again in a worker, and follows the latest plan.

    A session that no plan covers charges by the fallback rule, under the last peak targets.
    """

    def __init__(
        self,
        state: SiteState,
        tariff: Tariff,
        workers: Workers,
        cadence: PlanCadence = DEFAULT_CADENCE,
    ) -> None:
        self.forecasts = Forecasts(state, tariff, workers)
        self.current: PlanTracker | None = None
        self.solves = 0
        self._offers: Sequence[RegulationOffer] = ()
        self._state = state
        self._workers = workers
        self._cadence = cadence
        self._pending: _Pending | None = None
        self._planning_put_off = self._failing = False
        self._asked = self._failed = -math.inf
        self._asked_about: Facts | None = None
        self._asked_levels: dict[Hashable, float] = {}

    def reconfigure(self, tariff: Tariff) -> None:
        outside_kw = self.forecasts.outside_kw
        self.forecasts = Forecasts(self._state, tariff, self._workers)
        self.accept_forecast(dict(outside_kw))

    def accept_forecast(self, base_load_kw: dict[int, float]) -> None:
        """Use this load, by the start of each quarter hour, where it has a value."""
        self.forecasts.outside_kw = base_load_kw
        self._asked_about = None

    def what_if(self, snapshot: Snapshot) -> PlanRequest:
        """The present request as far ahead as can be seen, to be solved under any events."""
        forecast = self._forecast(snapshot)
        return build_plan_request(
            self._state, self.forecasts, snapshot, forecast, LONGEST_HORIZON_S
        )

    def is_sound(self, now: float) -> bool:
        """There is a plan to follow, and the last attempt at one did not fail."""
        return not self._failing and bool(self.current and now - self.current.made < _PLAN_LASTS_S)

    def fleet_kw(self, start: float, end: float) -> float | None:
        """The chargers' planned mean power between those times."""
        if self.current is None or end > self.current.plan.edges[-1]:
            return None
        plan = self.current.plan
        seconds = np.diff(plan.edges.clip(start, end))
        return float(seconds @ plan.fleet_kw / seconds.sum()) if seconds.any() else None

    def request_power(self, snapshot: Snapshot) -> PolicyOutput:
        self.forecasts.observe(snapshot)
        setpoint_kw = sum(max(session.setpoint_kw or 0.0, 0.0) for session in snapshot.sessions)
        cutting = (
            self._cadence.cuts_first and setpoint_kw > _CUTTING_ABOVE * snapshot.headroom.charge_kw
        )
        self._planning_put_off = cutting and not self._planning_put_off
        if not self._planning_put_off:
            self._collect()
            if self._pending is None and self._due(snapshot):
                self._ask(snapshot)
                self._collect()
        policy_output = self._follow(snapshot)
        if not self._offers or snapshot.fail_safe or snapshot.stopped or self._failing:
            return policy_output
        return replace(policy_output, regulation=self._offers)

    def _forecast(self, snapshot: Snapshot) -> Forecast:
        """With no load ever seen, plan for the worst that the fallback allows for."""
        if forecast := self.forecasts.forecast(snapshot):
            return forecast
        site = self._state.site
        starts = (snapshot.now // QUARTER_S + np.arange(MOST_QUARTERS)) * QUARTER_S
        return Forecast(
            starts,
            np.full(MOST_QUARTERS, site.site.import_limit_kw - site.fallback_kw),
            np.zeros(MOST_QUARTERS),
            {},
        )

    def _levels(self, snapshot: Snapshot) -> Iterator[Level]:
        return levels(self._state, snapshot, self.forecasts, load_only=self._cadence.load_only)

    def _due(self, snapshot: Snapshot) -> bool:
        moment = self._state.clock.monotonic()
        age_s = moment - self._asked
        if moment - self._failed < _RETRY_S:
            return False
        current, now, (period_s, idle_s, *_) = self.current, snapshot.now, self._cadence
        if current is None:
            return True
        may_rest = abs(now - current.made) < idle_s
        if may_rest and _nothing_to_decide(snapshot):
            return False
        routine = now // period_s != current.made // period_s
        may_rest &= self._state.site.regulation is None  # each routine plan brings the next offer
        if routine and not (may_rest and _has_room(current, snapshot, now + idle_s)):
            return True
        # A session past its planned departure would charge by the plain rule, on top of the peak.
        for session in filter(wants_power, snapshot.sessions):
            schedule = current.schedules.get(session.connector.id)
            own = schedule and schedule.transaction_id == session.transaction_id
            if schedule and own and schedule.departure <= now:
                return True
        if age_s >= _LEVELS_REPLAN_S and any(
            abs(value - self._asked_levels.get(name, value)) > tolerance
            for name, value, tolerance in self._levels(snapshot)
        ):
            return True
        return not self._foresaw(current, snapshot)

    def _foresaw(self, current: PlanTracker, snapshot: Snapshot) -> bool:
        known, now = self._asked_about, snapshot.now
        if known is None:
            return False
        present = facts(snapshot, self.forecasts)
        for session in snapshot.sessions:
            name = session.connector.id
            if (name, session.transaction_id) not in known.transactions:
                if not current.take_in(session, now):
                    return False
                known = self._asked_about = known.taking_in(present, name)
        return known.cover(present, snapshot, lambda name: current.has_power_for(name, now))

    def _ask(self, snapshot: Snapshot) -> None:
        forecast = self._forecast(snapshot)
        request = build_plan_request(self._state, self.forecasts, snapshot, forecast)
        self._asked = self._state.clock.monotonic()
        self._asked_about = facts(snapshot, self.forecasts)
        self._asked_levels = {level.name: level.value for level in self._levels(snapshot)}
        future = self._workers.submit(request.result, snapshot.event_signals)
        self._pending = _Pending(future, request, snapshot.sessions, self._asked)

    def _collect(self) -> None:
        pending, moment = self._pending, self._state.clock.monotonic()
        if pending is None or not (pending.future.done() or moment - pending.asked > _GIVE_UP_S):
            return
        self._pending = None
        fault: object = (
            pending.future.exception() if pending.future.done() else "it does not answer"
        )
        if fault is None and not pending.future.result().plan.solved:
            fault = "it finds no optimum"
        self._failing = fault is not None
        if self._failing:
            pending.future.cancel()
            self._failed, self._asked_about = moment, None
        else:
            result, site = pending.future.result(), self._state.site
            self.current = PlanTracker(pending.request, pending.sessions, result)
            self._offers = next_offers(self._offers, site, result.plan, result.regulation)
            self.solves += 1
            keep_targets(self._state, self._targets_kw(self.current, self.current.made))
        message = (
            f"The planner fails ({fault}). Charging goes on under the last peak targets. Use "
            "Charge now for a vehicle that would be late."
        )
        self._state.alarms.set("planner", "solver", message if self._failing else None)

    def _targets_kw(self, current: PlanTracker, now: float) -> dict[str, float]:
        period = self.forecasts.tariff.billing_period(now).label
        return {name: kw for (label, name), kw in current.peaks_kw.items() if label == period}

    def _follow(self, snapshot: Snapshot) -> PolicyOutput:
        current, now = self.current, snapshot.now
        step = current.step_at(now) if current and now - current.made < _PLAN_LASTS_S else None
        requests: dict[str, PowerRequest] = {}
        for session in snapshot.sessions:
            request = (
                current.request(session, snapshot, step) if current and step is not None else None
            )
            if self._pending and now - session.arrived < _NEWCOMER_WAITS_S:
                request = request if request and request.kw else _as_it_is(session)
            elif request is None and step is not None and not wants_power(session):
                request = finished(session)
            if request is not None:
                requests[session.connector.id] = request
        fill = False
        if current and step is not None:
            fill = bool(current.plan.pressed[step])
            if len(requests) == len(snapshot.sessions) and not self._failing:
                return PolicyOutput(requests, self._targets_kw(current, now), fill)
        reason = "Charging by a plain rule until there is a plan."
        policy_output = fallback_output(
            self._state, self.forecasts.tariff, snapshot, requests, reason
        )
        return replace(policy_output, fill=fill)
