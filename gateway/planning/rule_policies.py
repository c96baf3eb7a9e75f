"""Policies without a solver, which serve as yardsticks for the rolling horizon."""

import math
from collections.abc import Iterable

import numpy as np

from gateway.control.policy import PolicyOutput, PowerRequest
from gateway.control.slack import READY, at_once_kw, is_urgent, slack_s
from gateway.control.snapshot import SessionSnapshot, Snapshot
from optimizer.planner.cap_rules import shared_evenly

# The common rule of thumb against which studies compare, and the default target SoC.
THRESHOLD_SOC = 0.8


def least_slack_first(
    sessions: Iterable[SessionSnapshot], snapshot: Snapshot, headroom_kw: float, reason: str
) -> dict[str, PowerRequest]:
    requests = {}
    for session in sorted(sessions, key=lambda session: slack_s(session, snapshot.now)):
        wanted_kw = at_once_kw(session, snapshot.step_s, session.need_kwh)
        kw = max(0.0, min(wanted_kw, headroom_kw))
        headroom_kw -= kw
        why = reason if kw else "Waiting: vehicles that leave sooner have the power."
        request = PowerRequest(kw, is_urgent(session, snapshot.now), reason=why)
        requests[session.connector.id] = READY if session.need_kwh == 0 else request
    return requests


class UncontrolledPolicy:
    """Every vehicle charges at once, to its target."""

    def request_power(self, snapshot: Snapshot) -> PolicyOutput:
        return PolicyOutput(
            least_slack_first(snapshot.sessions, snapshot, math.inf, "Charging at once.")
        )


class LeastLaxityPolicy:
    """The site's limit goes to the vehicles that can least afford to wait."""

    def request_power(self, snapshot: Snapshot) -> PolicyOutput:
        reason = "Charging: it has the least time to spare."
        return PolicyOutput(
            least_slack_first(snapshot.sessions, snapshot, snapshot.headroom.charge_kw, reason)
        )


class FixedCapPolicy:
    """What any load manager does: the room under one limit on the site is shared evenly."""

    def __init__(self, cap_kw: float) -> None:
        self._cap_kw = cap_kw

    def request_power(self, snapshot: Snapshot) -> PolicyOutput:
        sessions = snapshot.sessions
        wanted_kw = np.array([[at_once_kw(s, snapshot.step_s, s.need_kwh) for s in sessions]])
        headroom_kw = self._cap_kw - (snapshot.base_load_kw or 0.0) - snapshot.unseen_kw
        (shares_kw,) = shared_evenly(wanted_kw, np.array([headroom_kw])).tolist()
        reason = "Sharing the room under the cap."
        requests = {
            session.connector.id: PowerRequest(kw, up_to_kw=most_kw, reason=reason)
            for session, kw, most_kw in zip(sessions, shares_kw, wanted_kw[0].tolist(), strict=True)
        }
        ready = {session.connector.id: READY for session in sessions if session.need_kwh == 0}
        return PolicyOutput(requests | ready, cap_kw=self._cap_kw)


class ThresholdPolicy:
    """Every vehicle charges at once to 80%, or to its need where that is all that is known."""

    def request_power(self, snapshot: Snapshot) -> PolicyOutput:
        requests = {}
        for session in snapshot.sessions:
            need_kwh = session.need_kwh
            if session.soc is not None and session.capacity_kwh:
                need_kwh = max(0.0, THRESHOLD_SOC - session.soc) * session.capacity_kwh
            kw = at_once_kw(session, snapshot.step_s, need_kwh)
            requests[session.connector.id] = (
                PowerRequest(kw, reason="Charging to 80%.") if kw else READY
            )
        return PolicyOutput(requests)
