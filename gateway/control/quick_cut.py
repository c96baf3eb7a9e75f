"""The first answer to an overload, which does not wait for every session to be read again.

Most of a large site's cycle goes on the sessions and their claims, which hardly change in a second.
So when a site meter jumps past the limit, the last cycle's claims are fitted to the new headroom,
and only the cuts are sent. A whole cycle follows at once, and does all else.
"""

from gateway.control.allocation import Allocation, allocate_power
from gateway.control.deadband import apply_deadband
from gateway.control.policy import PolicyOutput
from gateway.control.snapshot import SessionSnapshot, Snapshot
from gateway.control.snapshot_builder import take_snapshot
from gateway.state.demand_tracker import DemandTracker
from gateway.state.site_state import SiteState


def is_overloaded(state: SiteState, last: Snapshot) -> bool:
    """Whether the site meters have risen past the limit since that snapshot. It is cheap."""
    rise_kw = state.metering.site.rise_kw
    if last.fail_safe or last.site_kw is None or rise_kw <= 0:
        return False
    limit_kw = min(state.site.site.import_limit_kw, last.utility_limits.import_kw)
    return last.site_kw + rise_kw > state.metering.margin.usable_kw(limit_kw)


def quick_cuts(
    state: SiteState,
    demand_tracker: DemandTracker,
    last: Snapshot,
    policy_output: PolicyOutput,
    allocation: Allocation,
) -> list[tuple[SessionSnapshot, float]]:
    """The sessions to lower, each with its new power.

    There are none if the meter is not believed, or if any vehicle discharges or should. Charging
    may be what absorbs a discharge, which only a whole cycle allows for.
    """
    moment = state.clock.monotonic()
    sessions, claims = [], []
    for session, claim in zip(last.sessions, allocation.claims, strict=True):
        if present := _with_present_setpoint(state, session, moment):
            sessions.append(present)
            claims.append(claim)
    snapshot = take_snapshot(state, demand_tracker, last.step_s, sessions)
    if snapshot.fail_safe:
        return []
    fitted = allocate_power(snapshot, policy_output, state.site, claims)
    held_kw = [session.setpoint_kw or 0.0 for session in sessions]
    if min([0.0, *fitted.kw, *held_kw]) < 0:
        return []
    trackers = [state.connectors[session.connector.id].tracker for session in sessions]
    lowered = fitted._replace(kw=list(map(min, fitted.kw, held_kw)))
    powers_kw = apply_deadband(sessions, trackers, lowered, moment)
    return [
        (session, kw)
        for session, kw, was_kw in zip(sessions, powers_kw, held_kw, strict=True)
        if kw < was_kw and session.compliant
    ]


def _with_present_setpoint(
    state: SiteState, session: SessionSnapshot, moment: float
) -> SessionSnapshot | None:
    """A snapshot is older than its own cycle's setpoints. None if the session has gone since."""
    connector = state.connectors[session.connector.id]
    running, held = connector.session, connector.tracker.latest
    if not connector.online or running is None or running.transaction_id != session.transaction_id:
        return None
    kw = held.kw if held and moment < held.expires else None
    return session if kw == session.setpoint_kw else session._replace(setpoint_kw=kw)
