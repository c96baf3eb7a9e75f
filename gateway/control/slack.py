"""How long a session can wait, and what it could take or give. Every policy shares these."""

import math

from gateway.control.policy import PowerRequest
from gateway.control.snapshot import SessionSnapshot

_URGENT_SLACK_S = 900.0  # one step of the plan, so that the next plan would be too late
_STANDBY_SLACK_S = 1800.0  # a judgement: two steps, one to discharge in and one to refill
READY = PowerRequest(0.0, reason="Ready: it has reached its target.")
_FULL = PowerRequest(0.0, reason="It takes no more power. It is offered some now and then.")


def finished(session: SessionSnapshot) -> PowerRequest:
    """For a session that needs nothing."""
    return _FULL if session.target_soc is None else READY


def slack_s(session: SessionSnapshot, now: float) -> float:
    """How long it can wait and still leave with its target."""
    if session.need_kwh is None:
        return (session.departure - now) / 2
    if session.accepted_kw <= 0:
        return math.inf
    return (
        session.departure
        - now
        - 3600 * session.need_kwh / (session.accepted_kw * session.connector.efficiency)
    )


def is_urgent(session: SessionSnapshot, now: float) -> bool:
    return bool(session.need_kwh) and slack_s(session, now) < _URGENT_SLACK_S


def standby_kw(session: SessionSnapshot, now: float) -> float:
    """What it can give to defend a ceiling, and still be refilled in time."""
    can_refill = not session.need_kwh or slack_s(session, now) > _STANDBY_SLACK_S
    return (
        session.max_discharge_kw
        if can_refill and session.departure - now > _STANDBY_SLACK_S
        else 0.0
    )


def at_once_kw(session: SessionSnapshot, step_s: float, need_kwh: float | None) -> float:
    """Full power, until the step in which it would pass that need."""
    if need_kwh is None:
        return session.accepted_kw
    return min(session.accepted_kw, need_kwh / session.connector.efficiency * 3600 / step_s)
