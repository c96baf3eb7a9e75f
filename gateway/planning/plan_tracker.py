"""Follows a finished plan: what each vehicle should do now, and why."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gateway.common.clock import time_of_day
from gateway.control.policy import PowerRequest
from gateway.control.slack import at_once_kw, finished, is_urgent, standby_kw
from gateway.control.snapshot import SessionSnapshot, Snapshot
from gateway.planning.request import PlanRequest, PlanResult
from gateway.planning.staleness import SAME_NEED_KWH
from optimizer.arrays import Floats
from optimizer.events import CEILINGS, in_force
from optimizer.planner import PlanSession

_IDLE_KW = 0.05  # A judgement: above the solver's rounding, far below any charger's minimum.
# These only choose the reason that is shown. A judgement: a smaller shortfall would read as 0 kWh,
# and a vehicle above this share of its power does not look slow.
_SHOWN_SHORTFALL_KWH, _SLOW_SHARE = 0.5, 0.9
_SAME_TIME_S = 300.0  # an estimate moves this far between two routine plans


class ChargingSchedule(NamedTuple):
    """One session's part of the plan."""

    transaction_id: str
    first_step: int
    powers_kw: Floats
    """Mean power in each step from the first."""
    arrival: float
    departure: float
    shortfall_kwh: float
    optional_kwh: float
    shown_departure: float
    """The snapshot's, at which the shortfall is reckoned."""
    gained_kwh: float
    """What it had gained before this plan."""


class PlanTracker:
    """Turns a finished plan into each session's power request for the present step."""

    def __init__(
        self, request: PlanRequest, sessions: Sequence[SessionSnapshot], result: PlanResult
    ) -> None:
        self.made = request.now
        self._made_from = request
        self.plan = result.plan
        self.prices = result.buy
        self.peaks_kw = result.peaks_kw
        self.highest_kw = result.highest_kw
        self._zone = request.tariff.zone
        self._edges = result.plan.edges.tolist()
        self.schedules = {
            session.connector.id: self._schedule(index, session)
            for index, session in enumerate(sessions)
        }
        self._requests: dict[str, PowerRequest] = {}
        self._step = -1
        self._awaited = dict(request.next_sessions)

    def _schedule(self, index: int, session: SessionSnapshot) -> ChargingSchedule:
        planned = self._made_from.sessions[index]
        return ChargingSchedule(
            session.transaction_id,
            int(self.plan.first_steps[index]),
            self.plan.powers_kw[index],
            planned.arrival,
            planned.departure,
            self._shortfall_kwh(index, planned, session.departure),
            planned.optional_kwh,
            session.departure,
            session.gained_kwh,
        )

    def take_in(self, session: SessionSnapshot, now: float) -> bool:
        """Give a newcomer the powers of its scheduled session, if it has come just as scheduled."""
        request, name = self._made_from, session.connector.id
        index = self._awaited.pop(session.vehicle.id, None) if session.vehicle else None
        if index is None or session.need_kwh is None or self.has_power_for(name, now):
            return False
        planned, meant_for = request.sessions[index], request.connector_ids[index] or ""
        as_scheduled = (
            self.step_at(now) == self.plan.first_steps[index]
            and abs(planned.arrival - now) <= _SAME_TIME_S
            and abs(planned.departure - session.departure) <= _SAME_TIME_S
            and abs(max(planned.need_kwh, 0.0) - session.need_kwh) <= SAME_NEED_KWH
            and planned.max_kw == session.accepted_kw
            and planned.max_discharge_kw <= session.max_discharge_kw
            and all(c.weights.get(meant_for) == c.weights.get(name) for c in request.circuits)
        )
        if not as_scheduled or session.charge_now or session.below_reserve or not session.compliant:
            return False
        self.schedules[name] = self._schedule(index, session)
        self._requests.pop(name, None)
        return True

    def _shortfall_kwh(self, index: int, planned: PlanSession, shown_departure: float) -> float:
        """At the departure that the shift lead is shown, which may be before the plan's."""
        if not planned.early_departures or shown_departure >= planned.departure:
            return float(self.plan.shortfalls_kwh[index])
        kw, first = self.plan.powers_kw[index], self.plan.first_steps[index]
        hours = (
            np.diff(self.plan.edges[first : first + len(kw) + 1].clip(max=shown_departure)) / 3600
        )
        gains_kw = np.where(kw > 0, kw * planned.efficiency, kw / planned.efficiency)
        return max(0.0, planned.need_kwh - float(gains_kw @ hours))

    def is_for(self, session: SessionSnapshot, snapshot: Snapshot) -> bool:
        """Whether it was made for this session, with about this departure and under this stop."""
        schedule = self.schedules.get(session.connector.id)
        return (
            schedule is not None
            and schedule.transaction_id == session.transaction_id
            and abs(schedule.shown_departure - session.departure) <= _SAME_TIME_S
            and self._made_from.stop_ends == snapshot.stop_ends
        )

    def gain_kwh(self, session: SessionSnapshot, start: float, end: float) -> float:
        """What it adds to the session's battery between those times."""
        schedule, efficiency = self.schedules[session.connector.id], session.connector.efficiency
        edges, gain_kws = self._edges, 0.0
        for step, kw in enumerate(schedule.powers_kw.tolist(), schedule.first_step):
            if edges[step] >= end:
                break
            if (seconds := min(edges[step + 1], end) - max(edges[step], start)) > 0:
                gain_kws += seconds * (kw * efficiency if kw > 0 else kw / efficiency)
        return gain_kws / 3600

    def has_power_for(self, connector_id: str, now: float) -> bool:
        """Whether the session that it was made for there is still to charge or discharge."""
        schedule, step = self.schedules.get(connector_id), self.step_at(now)
        if schedule is None or step is None or now >= schedule.departure:
            return False
        return bool((np.abs(schedule.powers_kw[step - schedule.first_step :]) > _IDLE_KW).any())

    def is_urgent(self, session: SessionSnapshot, now: float) -> bool:
        """Whether it can no longer wait for energy that is not optional."""
        schedule = self.schedules.get(session.connector.id)
        optional_kwh = schedule.optional_kwh if schedule else 0.0
        return is_urgent(session, now) and (session.need_kwh or 0.0) > optional_kwh

    def is_followed_by(self, session: SessionSnapshot, now: float) -> bool:
        """Whether it has had about the energy that was planned for it so far."""
        known = session.connector.id in self.schedules
        return known and abs(self._behind_kwh(session, now)) <= SAME_NEED_KWH

    def _behind_kwh(self, session: SessionSnapshot, until: float) -> float:
        """What it has yet to gain of all that was planned by then."""
        gained_kwh = session.gained_kwh - self.schedules[session.connector.id].gained_kwh
        return self.gain_kwh(session, self.made, until) - gained_kwh

    def is_pressed(self, start: float, end: float) -> bool:
        """Whether the site is at a peak target or an event's ceiling between those times."""
        edges = self.plan.edges
        return bool(self.plan.pressed[(edges[1:] > start) & (edges[:-1] < end)].any())

    def step_at(self, now: float) -> int | None:
        step = bisect_right(self._edges, now) - 1
        return step if 0 <= step < len(self.prices) else None

    def request(
        self, session: SessionSnapshot, snapshot: Snapshot, step: int
    ) -> PowerRequest | None:
        """None for a session that this plan does not cover."""
        schedule = self.schedules.get(session.connector.id)
        if schedule is None or schedule.transaction_id != session.transaction_id:
            return None
        steps_done = step - schedule.first_step
        if steps_done >= len(schedule.powers_kw) or snapshot.now >= schedule.departure:
            return None
        if step != self._step:
            self._step, self._requests = step, {}
        if session.connector.id not in self._requests:
            self._requests[session.connector.id] = self._planned(session, schedule, snapshot, step)
        request = self._requests[session.connector.id]
        kw, up_to_kw = request.kw, request.up_to_kw
        if session.need_kwh is not None and kw >= 0:
            # Spare headroom is for reaching the target sooner, never for passing it.
            most_kw = at_once_kw(session, snapshot.step_s, session.need_kwh)
            up_to_kw = min(up_to_kw, most_kw)
            if session.soc is None:
                kw = min(kw, most_kw)
            elif most_kw < kw < session.connector.min_kw:
                # It runs at the minimum, and so has the step's energy before the step ends.
                due_kwh = self._behind_kwh(session, self._edges[step + 1])
                kw = min(kw, max(most_kw, at_once_kw(session, snapshot.step_s, due_kwh)))
        urgent = self.is_urgent(session, snapshot.now)
        return PowerRequest(kw, urgent, up_to_kw, standby_kw(session, snapshot.now), request.reason)

    def _planned(
        self, session: SessionSnapshot, schedule: ChargingSchedule, snapshot: Snapshot, step: int
    ) -> PowerRequest:
        start, end = self._edges[step], self._edges[step + 1]
        planned_kw, *later_kw = schedule.powers_kw[step - schedule.first_step :].tolist()
        present_s = min(end, schedule.departure) - max(start, schedule.arrival)
        kw = planned_kw * (end - start) / present_s
        kw = kw if abs(kw) > _IDLE_KW else 0.0
        later = [each for each, each_kw in enumerate(later_kw, step + 1) if each_kw > _IDLE_KW]
        no_cheaper = any(self.prices[each] >= self.prices[step] - 1e-9 for each in later)
        worth_more = kw > 0 or schedule.shortfall_kwh > 0 or no_cheaper
        next_step = later[0] if later else None
        reason = self._reason(session, schedule, kw, snapshot, step, next_step)
        return PowerRequest(kw, up_to_kw=session.max_kw if worth_more else 0.0, reason=reason)

    def _reason(
        self,
        session: SessionSnapshot,
        schedule: ChargingSchedule,
        kw: float,
        snapshot: Snapshot,
        step: int,
        next_step: int | None,
    ) -> str:
        event = _event_limits(snapshot, snapshot.now)
        pressed = bool(self.plan.pressed[step])
        if kw < 0:
            why = "to hold down the month's peak" if pressed else "while power is dear"
            return f"Discharging {'for the utility event' if event else why}."
        leaves = self._clock(session.departure)
        if kw > 0 and session.need_kwh == 0:
            return "Charging past its target, to store cheap energy."
        if kw > 0 and session.overdue:
            return "Charging: it is past its time to leave."
        if kw > 0:
            slowly = pressed and not event and kw < _SLOW_SHARE * session.max_kw
            return f"Charging for {leaves}{', slowly, to stay under the peak' if slowly else ''}."
        is_short = schedule.shortfall_kwh > _SHOWN_SHORTFALL_KWH
        if (session.need_kwh is None or is_short) and next_step is None:
            return "Waiting: there is no headroom for it, or power costs more than it is worth."
        if next_step is None or session.need_kwh == 0:
            return finished(session).reason
        if event and self._event_ends_at(snapshot, next_step):
            why = "the utility event ends"
        elif self.prices[next_step] < self.prices[step] - 1e-9:
            why = "power is cheaper"
        elif pressed:
            why = "there is headroom under the peak"
        else:
            why = "charging ages its battery less"
        return f"Waiting until {self._clock(self._edges[next_step])}, when {why}."

    def _event_ends_at(self, snapshot: Snapshot, step: int) -> bool:
        """To within a step either way, as an event need not end on one of the plan's edges."""
        before, after = max(snapshot.now, self._edges[step - 1]), self._edges[step + 1]
        return _event_limits(snapshot, before) and not _event_limits(snapshot, after)

    def _clock(self, moment: float) -> str:
        return time_of_day(moment, self._zone)


def _event_limits(snapshot: Snapshot, moment: float) -> bool:
    return any(signal.kind in CEILINGS for signal in in_force(snapshot.event_signals, moment))
