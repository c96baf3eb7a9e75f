"""Follows a finished plan: what each vehicle should do now, and why."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from gateway.control.guidance import Wish
from gateway.control.snapshot import Snapshot, Stay
from gateway.planning.baselines import READY, at_once_kw, is_urgent, standby_kw
from gateway.planning.request import Answer, Request
from optimizer.arrays import Floats
from optimizer.events import Term, in_force

_IDLE_KW = 0.05


class Course(NamedTuple):
    """One vehicle's part of the plan."""

    transaction_id: str
    first_step: int
    powers_kw: Floats
    """Mean power in each step from the first."""
    departure: float
    shortfall_kwh: float
    optional_kwh: float


class CurrentPlan:
    def __init__(self, request: Request, stays: Sequence[Stay], answer: Answer) -> None:
        self.made = request.now
        self.plan = answer.plan
        self.prices = answer.buy
        self.peaks_kw = answer.peaks_kw
        self._zone = request.tariff.zone
        self._edges = answer.plan.edges.tolist()
        self.courses = {
            stay.outlet.id: Course(
                stay.transaction_id,
                int(answer.plan.first_steps[index]),
                answer.plan.powers_kw[index],
                request.visits[index].departure,
                float(answer.plan.shortfalls_kwh[index]),
                request.visits[index].optional_kwh,
            )
            for index, stay in enumerate(stays)
        }
        self._wishes: dict[str, Wish] = {}
        self._step = -1

    def step_at(self, now: float) -> int | None:
        step = int(np.searchsorted(self.plan.edges, now, side="right")) - 1
        return step if 0 <= step < len(self.prices) else None

    def wish(self, stay: Stay, snapshot: Snapshot, step: int) -> Wish | None:
        """None for a stay that this plan does not cover."""
        course = self.courses.get(stay.outlet.id)
        if course is None or course.transaction_id != stay.transaction_id:
            return None
        if step - course.first_step >= len(course.powers_kw) or snapshot.now >= course.departure:
            return None
        if step != self._step:
            self._step, self._wishes = step, {}
        if stay.outlet.id not in self._wishes:
            self._wishes[stay.outlet.id] = self._planned(stay, course, snapshot, step)
        wish = self._wishes[stay.outlet.id]
        kw, up_to_kw = wish.kw, wish.up_to_kw
        if stay.need_kwh is not None and kw >= 0:
            # Spare room is for reaching the target sooner, never for passing it.
            most_kw = at_once_kw(stay, snapshot.step_s, stay.need_kwh)
            kw, up_to_kw = min(kw, most_kw) if stay.soc is None else kw, min(up_to_kw, most_kw)
        urgent = is_urgent(stay, snapshot.now) and (stay.need_kwh or 0.0) > course.optional_kwh
        return Wish(kw, urgent, up_to_kw, standby_kw(stay, snapshot.now), wish.reason)

    def _planned(self, stay: Stay, course: Course, snapshot: Snapshot, step: int) -> Wish:
        start, end = self._edges[step], self._edges[step + 1]
        powers_kw = course.powers_kw[step - course.first_step :]
        kw = float(powers_kw[0]) * (end - start) / (min(end, course.departure) - start)
        kw = kw if abs(kw) > _IDLE_KW else 0.0
        later = step + 1 + np.flatnonzero(powers_kw[1:] > _IDLE_KW)
        no_cheaper = len(later) and self.prices[later].max() >= self.prices[step] - 1e-9
        worth_more = kw > 0 or course.shortfall_kwh > 0 or no_cheaper
        next_step = int(later[0]) if len(later) else None
        reason = self._reason(stay, course, kw, snapshot, step, next_step)
        return Wish(kw, up_to_kw=stay.max_kw if worth_more else 0.0, reason=reason)

    def _reason(
        self,
        stay: Stay,
        course: Course,
        kw: float,
        snapshot: Snapshot,
        step: int,
        next_step: int | None,
    ) -> str:
        ceilings = (Term.SITE_MAX, Term.FLEET_MAX)
        event = any(span.term in ceilings for span in in_force(snapshot.spans, snapshot.now))
        pressed = bool(self.plan.pressed[step])
        if kw < 0:
            why = "to hold down the month's peak" if pressed else "while power is dear"
            return f"Discharging {'for the utility event' if event else why}."
        leaves = self._clock(stay.departure)
        if course.shortfall_kwh > 0.5 and stay.need_kwh is not None:
            doing = "Charging" if kw else "Waiting"
            return f"{doing}, but it will be {course.shortfall_kwh:.0f} kWh short at {leaves}."
        if kw > 0 and stay.need_kwh == 0:
            return "Charging past its target, to store cheap energy."
        if kw > 0:
            slowly = pressed and not event and kw < 0.9 * stay.max_kw
            return f"Charging for {leaves}{', slowly, to stay under the peak' if slowly else ''}."
        if next_step is None or stay.need_kwh == 0:
            return READY.reason
        if event:
            why = "the utility event ends"
        elif self.prices[next_step] < self.prices[step] - 1e-9:
            why = "power is cheaper"
        else:
            why = "there is room under the peak" if pressed else "charging ages its battery less"
        return f"Waiting until {self._clock(self._edges[next_step])}, when {why}."

    def _clock(self, moment: float) -> str:
        return f"{datetime.fromtimestamp(moment, self._zone):%H:%M}"
