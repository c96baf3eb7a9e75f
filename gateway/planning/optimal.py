"""The rolling plan: asks a worker for a new one when it is due, and follows the last meanwhile."""

import math
from collections.abc import Hashable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gateway.control.depot import Depot
from gateway.control.guidance import Guidance, Wish
from gateway.control.snapshot import Snapshot, Stay
from gateway.control.workers import Workers
from gateway.planning.briefing import brief
from gateway.planning.fallback import fallback_guidance, keep_targets
from gateway.planning.following import CurrentPlan
from gateway.planning.foresight import Foresight
from gateway.planning.request import Answer, Request
from optimizer.durations import QUARTER_S
from optimizer.forecast.load import Forecast
from optimizer.tariff import Tariff

_REPLAN_S = 300.0
_LOAD_REPLAN_S = 15.0
_RETRY_S = 10.0
_GIVE_UP_S = 200.0
_PLAN_LASTS_S = 2 * 3600.0
_NEWCOMER_WAITS_S = 3.0  # for the plan that is being made, rather than start and then stop


class _Pending(NamedTuple):
    future: Future[Answer]
    request: Request
    stays: Sequence[Stay]
    asked: float


class Optimal:
    def __init__(self, depot: Depot, tariff: Tariff, workers: Workers) -> None:
        self.foresight = Foresight(depot, tariff, workers)
        self.current: CurrentPlan | None = None
        self.solves = 0
        self._depot = depot
        self._workers = workers
        self._pending: _Pending | None = None
        self._gave_way = self._failing = False
        self._asked = self._failed = -math.inf
        self._asked_about: Hashable = None
        self._asked_load_kw: float | None = None

    def reconfigure(self, tariff: Tariff) -> None:
        outside_kw = self.foresight.outside_kw
        self.foresight = Foresight(self._depot, tariff, self._workers)
        self.accept_forecast(dict(outside_kw))

    def accept_forecast(self, load_kw: dict[int, float]) -> None:
        """Use this load, by the start of each quarter hour, where it has a value."""
        self.foresight.outside_kw = load_kw
        self._asked_about = None

    def what_if(self, snapshot: Snapshot) -> Request:
        """The present request, to be solved under any events."""
        forecast = self.foresight.forecast(snapshot) or self._blind_forecast(snapshot)
        return brief(self._depot, self.foresight, snapshot, forecast)

    def fleet_kw(self, start: float, end: float) -> float | None:
        """The chargers' planned mean power between those times."""
        if self.current is None or end > self.current.plan.edges[-1]:
            return None
        plan = self.current.plan
        seconds = np.diff(plan.edges.clip(start, end))
        return float(seconds @ plan.fleet_kw / seconds.sum()) if seconds.any() else None

    def guide(self, snapshot: Snapshot) -> Guidance:
        self.foresight.observe(snapshot)
        # Planning takes a while for a large fleet, so it lets one cycle of cuts go first.
        ordered_kw = sum(max(stay.order_kw or 0.0, 0.0) for stay in snapshot.stays)
        cutting = snapshot.step_s < 60 and ordered_kw > 1.02 * snapshot.room.charge_kw
        self._gave_way = cutting and not self._gave_way
        if not self._gave_way:
            self._collect()
            if self._pending is None and self._due(snapshot):
                self._ask(snapshot)
                self._collect()
        return self._follow(snapshot)

    def _blind_forecast(self, snapshot: Snapshot) -> Forecast:
        """With no load ever seen, plan for the worst that the fallback allows for."""
        site = self._depot.site
        starts = (snapshot.now // QUARTER_S + np.arange(200)) * QUARTER_S
        return Forecast(
            starts, np.full(200, site.site.import_limit_kw - site.fallback_kw), np.zeros(200)
        )

    def _situation(self, snapshot: Snapshot) -> Hashable:
        """Whatever makes the last plan out of date when it changes."""
        stays = tuple(
            (
                stay.transaction_id,
                stay.outlet.id,
                stay.vehicle and stay.vehicle.id,
                stay.departure // 300 if stay.departure > snapshot.now + QUARTER_S else None,
                stay.target_soc and round(stay.target_soc * 50),
                stay.need_kwh is None,
                round(stay.max_kw),
                stay.max_discharge_kw > 0 and stay.spare_kwh > 0,
                stay.takes_kw < stay.max_kw,
                stay.obeys,
                stay.rushed or stay.below_reserve,
            )
            for stay in snapshot.stays
        )
        return stays, snapshot.spans, snapshot.expected, snapshot.fail_safe, self.foresight.revision

    def _due(self, snapshot: Snapshot) -> bool:
        moment = self._depot.clock.monotonic()
        age_s = moment - self._asked
        if moment - self._failed < _RETRY_S:
            return False
        # A study in long steps plans at each quarter hour: between them it would learn nothing.
        period_s = QUARTER_S if snapshot.step_s >= 60 else _REPLAN_S
        made = self.current.made if self.current else -math.inf
        if snapshot.step_s >= 60 and not snapshot.stays and abs(snapshot.now - made) < 3600:
            return False
        if self.current is None or snapshot.now // period_s != made // period_s:
            return True
        # One that outstays its plan would charge by the plain rule, on top of the others' peak.
        courses = (self.current.courses.get(stay.outlet.id) for stay in snapshot.stays)
        if any(course and course.departure <= snapshot.now for course in courses):
            return True
        load_kw, before_kw = self.foresight.load_kw, self._asked_load_kw
        if load_kw is not None and before_kw is not None and age_s >= _LOAD_REPLAN_S:
            limit_kw = self._depot.site.site.import_limit_kw
            if abs(load_kw - before_kw) > 0.05 * limit_kw:
                return True
        return self._situation(snapshot) != self._asked_about

    def _ask(self, snapshot: Snapshot) -> None:
        request = self.what_if(snapshot)
        self._asked = self._depot.clock.monotonic()
        self._asked_about, self._asked_load_kw = self._situation(snapshot), self.foresight.load_kw
        future = self._workers.submit(request.answer, snapshot.spans)
        self._pending = _Pending(future, request, snapshot.stays, self._asked)

    def _collect(self) -> None:
        pending, moment = self._pending, self._depot.clock.monotonic()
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
            self.current = CurrentPlan(pending.request, pending.stays, pending.future.result())
            self.solves += 1
            keep_targets(self._depot, self._targets_kw(self.current, self.current.made))
        message = (
            f"The planner fails ({fault}). Charging goes on under the last peak targets. Use "
            "Charge now for a vehicle that would be late."
        )
        self._depot.alarms.set("planner", "solver", message if self._failing else None)

    def _targets_kw(self, current: CurrentPlan, now: float) -> dict[str, float]:
        period = self.foresight.tariff.billing_period(now).label
        return {name: kw for (label, name), kw in current.peaks_kw.items() if label == period}

    def _follow(self, snapshot: Snapshot) -> Guidance:
        current, now = self.current, snapshot.now
        step = current.step_at(now) if current and now - current.made < _PLAN_LASTS_S else None
        wishes: dict[str, Wish] = {}
        for stay in snapshot.stays:
            wish = current.wish(stay, snapshot, step) if current and step is not None else None
            if wish is None and self._pending and now - stay.arrived < _NEWCOMER_WAITS_S:
                wish = Wish(0.0, reason="Just plugged in; its plan is being made.")
            if wish is not None:
                wishes[stay.outlet.id] = wish
        fill = False
        if current and step is not None:
            fill = bool(current.plan.pressed[step])
            if len(wishes) == len(snapshot.stays) and not self._failing:
                return Guidance(wishes, self._targets_kw(current, now), fill)
        reason = "Charging by a plain rule until there is a plan."
        guidance = fallback_guidance(self._depot, self.foresight.tariff, snapshot, wishes, reason)
        return replace(guidance, fill=fill)
