"""The one place that says whether the vehicles will be ready."""

import math
from dataclasses import replace

from gateway.control.controller import Controller
from gateway.control.snapshot import SessionSnapshot, Snapshot
from gateway.dispatch.dispatcher import Dispatcher
from gateway.dispatch.work import Work
from gateway.planning.rolling_horizon import RollingHorizonPolicy
from gateway.readiness.alarms import ReadinessAlarms
from gateway.readiness.assessment import WORK_AHEAD_H, Assessment, assessment_of
from gateway.readiness.duties import DutyOutlooks
from gateway.readiness.ended_sessions import EndedSessions
from gateway.readiness.sessions import SessionOutlooks
from gateway.state.overrides import OverrideKind
from optimizer.forecast.stays import Source

# A judgement: short beside the time that a concern must last, and each look goes over the fleet.
_REVIEW_EVERY_S = 5.0
_SAME_END_S = 5.0  # a judgement: the snapshot may be this much older than the question


class ReadinessMonitor:
    """Assesses the last cycle's snapshot when asked, and as an observer keeps the alarms.

    Studies do not build one: they count the shortfalls that came about.
    """

    def __init__(
        self, controller: Controller, planner: RollingHorizonPolicy, dispatcher: Dispatcher
    ) -> None:
        self._controller, self._planner, self._dispatcher = controller, planner, dispatcher
        self._state = state = controller.state
        self._alarms = ReadinessAlarms(state)
        self._ended = EndedSessions(state)
        self._last: tuple[Snapshot, Work, Assessment] | None = None
        self._reviewed = -math.inf

    def current(self) -> Assessment:
        """It is worked out at most once a cycle."""
        return self._current()[1]

    def with_override(
        self, kind: OverrideKind, *, seconds: float, target: str = "", value: float = 1.0
    ) -> Assessment:
        """As it would be after `Overrides.give`, which is not called. A stop of 0 s is Resume."""
        snapshot, is_cut_short = self._controller.snapshot, False
        ends, held = snapshot.now + seconds, snapshot.stop_ends or 0.0
        if kind is OverrideKind.STOP and not (seconds and abs(ends - held) <= _SAME_END_S):
            is_cut_short = ends < held
            snapshot = replace(snapshot, stop_ends=ends if seconds else None)
        sessions = [_overridden(session, kind, target, value) for session in snapshot.sessions]
        snapshot = replace(snapshot, sessions=sessions)
        work = self._current()[0]
        if is_cut_short:  # What the schedule put off for the stop says nothing without it.
            work = work._replace(assignments=(), problem=None)
        given = {target: ends} if kind is OverrideKind.CHARGE_NOW else {}
        return self._assess(snapshot, work, self._sessions(snapshot, given))

    def observe(self, snapshot: Snapshot) -> None:
        moment = self._state.clock.monotonic()
        if moment - self._reviewed >= _REVIEW_EVERY_S:
            self._reviewed = moment
            work, assessment = self._current()
            self._alarms.review(assessment, {duty.id for duty in work.duties})

    def _current(self) -> tuple[Work, Assessment]:
        snapshot = self._controller.snapshot
        if self._last is None or self._last[0] is not snapshot:
            work = self._dispatcher.work(snapshot.now, snapshot.now + 3600 * WORK_AHEAD_H)
            outlooks = self._sessions(snapshot, {})
            self._last = snapshot, work, self._assess(snapshot, work, outlooks)
            self._ended.note(self._last[2], outlooks.sessions.values())
        return self._last[1:]

    def _sessions(self, snapshot: Snapshot, charge_now_ends: dict[str, float]) -> SessionOutlooks:
        plan = self._planner.current if self._planner.is_sound(snapshot.now) else None
        active = self._state.overrides.active()
        held = {
            each.target: each.expires for each in active if each.kind == OverrideKind.CHARGE_NOW
        }
        return SessionOutlooks(self._state, snapshot, plan, held | charge_now_ends)

    def _assess(self, snapshot: Snapshot, work: Work, sessions: SessionOutlooks) -> Assessment:
        by_connector = sessions.by_connector()
        # A vehicle that was moved may still have its old session, at a charger that is offline.
        in_sight_last = sorted(by_connector.values(), key=lambda v: v.charger in sessions.sessions)
        vehicles = {outlook.name: outlook for outlook in in_sight_last}
        duties = DutyOutlooks(self._state, snapshot, work, sessions)
        vehicles |= duties.vehicles(vehicles)
        vehicles |= {outlook.name: outlook for outlook in self._ended.outlooks(vehicles)}
        concerns = [outlook.concern for outlook in vehicles.values() if outlook.concern]
        for concern in duties.duties():
            concerns.append(concern)
            if outlook := vehicles.get(concern.vehicle or ""):
                vehicles[outlook.name] = outlook.with_concern(concern)
        for outlook in vehicles.values():
            there = by_connector.get(outlook.charger or "")
            if there and there.charger and there.name == outlook.name:
                by_connector[there.charger] = outlook
        return assessment_of(vehicles, by_connector, concerns)


def _overridden(
    session: SessionSnapshot, kind: OverrideKind, target: str, value: float
) -> SessionSnapshot:
    if target not in (session.connector.id, session.vehicle and session.vehicle.id):
        return session
    if kind is OverrideKind.DEPARTURE:
        return session._replace(
            departure=value, departure_source=Source.OPERATOR, overdue=False, missed=None
        )
    return session._replace(charge_now=True) if kind is OverrideKind.CHARGE_NOW else session
