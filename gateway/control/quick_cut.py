"""The first answer to an overload, which does not wait for every connector to be read again.

Most of a large site's cycle goes on the sessions and their claims, which hardly change in a second.
So when the site meter jumps past the limit, the last cycle's claims are fitted to the headroom that
is left, and only the cuts are sent. A whole cycle follows at once, and does all else.
"""

from dataclasses import replace

from gateway.control.allocation import Allocation, allocate_power
from gateway.control.deadband import apply_deadband
from gateway.control.policy import PolicyOutput
from gateway.control.snapshot import SessionSnapshot, Snapshot
from gateway.state.site_state import SiteState


def after_jump(state: SiteState, last: Snapshot) -> Snapshot | None:
    """The last snapshot with the present load, if that has jumped past the site's limit since."""
    if last.fail_safe or last.site_kw is None or last.base_load_kw is None:
        return None
    load = state.metering.site
    jump_kw = load.jump_kw(last.site_kw, state.connectors.values(), state.clock.monotonic())
    lost_kw = last.base_load_kw + jump_kw - load.range_kw[1]
    if jump_kw <= 0 or lost_kw <= 0:
        return None
    # A curtailment may have left less than the connection does, and then loses nothing by it.
    charge_kw = min(last.headroom.charge_kw, last.open_kw - lost_kw)
    return replace(
        last,
        base_load_kw=last.base_load_kw + jump_kw,
        headroom=last.headroom._replace(charge_kw=charge_kw),
    )


def quick_cuts(
    state: SiteState, snapshot: Snapshot, policy_output: PolicyOutput, allocation: Allocation
) -> list[tuple[SessionSnapshot, float]]:
    """The sessions to lower, each with its new power. `allocation` is the last cycle's.

    There are none if any vehicle discharges or should. Charging may be what absorbs a discharge,
    which only a whole cycle allows for.
    """
    moment = state.clock.monotonic()
    sessions, claims, trackers, held_kw = [], [], [], []
    for session, claim in zip(snapshot.sessions, allocation.claims, strict=True):
        connector = state.connectors[session.connector.id]
        running, held = connector.session, connector.tracker.latest
        if connector.online and running and running.transaction_id == session.transaction_id:
            # A snapshot is older than its own cycle's setpoints.
            kw = held.kw if held and moment < held.expires else None
            same = kw == session.setpoint_kw
            sessions.append(session if same else session._replace(setpoint_kw=kw))
            claims.append(claim)
            trackers.append(connector.tracker)
            held_kw.append(kw or 0.0)
    fitted = allocate_power(replace(snapshot, sessions=sessions), policy_output, state.site, claims)
    if min([0.0, *fitted.kw, *held_kw]) < 0:
        return []
    lowered = fitted._replace(kw=list(map(min, fitted.kw, held_kw)))
    powers_kw = apply_deadband(sessions, trackers, lowered, moment)
    return [
        (session, kw or 0.0)  # never -0.0, which reads as discharge
        for session, tracker, kw, was_kw in zip(sessions, trackers, powers_kw, held_kw, strict=True)
        # One that may have lost its lease is on its fallback, from which this could be a raise.
        if kw < was_kw and session.compliant and not tracker.resend
    ]
