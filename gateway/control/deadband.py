"""Which changes of a setpoint are worth a write to a charger.

Each profile wears the charger's flash. So a small change is held back, and the newer the setpoint,
the larger a change must be. Starts, stops and reversals always go. So do as many held changes as
it takes to keep every hard limit and the target band, the largest first.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence

from gateway.control.allocation import Allocation
from gateway.control.snapshot import SessionSnapshot
from gateway.state.setpoints import SetpointTracker

ROUNDING_KW = 1e-6
# A judgement: by the age of a setpoint, the least change that is sent, as a share of the rating.
# The first lets a transient pass, the second flicker, and after that a renewal is about due anyway.
_AGES_S, _SHARES = (20.0, 240.0), (0.2, 0.03, 0.001)
# A judgement: how far the held changes may add up past the target band, as a floor and a share.
_BAND_SLACK_KW, _BAND_SLACK_SHARE = 0.1, 0.005


def worth_sending(session: SessionSnapshot, kw: float, unchanged_s: float) -> bool:
    if session.setpoint_kw is None or kw * session.setpoint_kw <= 0:
        return kw != session.setpoint_kw
    share = _SHARES[bisect_right(_AGES_S, unchanged_s)]
    return abs(kw - session.setpoint_kw) >= share * session.connector.max_kw


def apply_deadband(
    sessions: Sequence[SessionSnapshot],
    trackers: Sequence[SetpointTracker],
    allocation: Allocation,
    moment: float,
) -> list[float]:
    """The allocation, with small changes held back as far as the limits and targets allow."""
    kw = list(allocation.kw)
    for i, (session, claim) in enumerate(zip(sessions, allocation.claims, strict=True)):
        held_kw = session.setpoint_kw
        if held_kw is None or held_kw == kw[i] or not session.compliant or trackers[i].resend:
            continue
        allowed = -claim.max_discharge_kw <= held_kw <= claim.max_kw
        if allowed and not worth_sending(session, kw[i], moment - trackers[i].changed):
            kw[i] = held_kw
    _keep_band(kw, allocation)
    for limit in allocation.hard_limits:
        excess_kw = sum(w * kw[i] for i, w in limit.members if kw[i] > 0) - limit.charge_kw
        if excess_kw > ROUNDING_KW:
            charging = [member for member in limit.members if kw[member[0]] > 0]
            _catch_up(kw, allocation.kw, charging, excess_kw)
    return kw


def _catch_up(
    kw: list[float], targets: Sequence[float], members: Sequence[tuple[int, float]], gap_kw: float
) -> None:
    """Put the fewest on their targets that close the gap: downwards if it is positive."""
    sign = math.copysign(1.0, gap_kw)
    left_kw = abs(gap_kw)
    for i, weight in sorted(members, key=lambda m: sign * m[1] * (targets[m[0]] - kw[m[0]])):
        step_kw = sign * weight * (kw[i] - targets[i])
        if left_kw <= ROUNDING_KW or step_kw <= 0:
            return
        left_kw -= step_kw
        kw[i] = targets[i]


def _keep_band(kw: list[float], allocation: Allocation) -> None:
    """Changes too small to send one by one must not add up to a missed peak or event."""
    band, everyone = allocation.band, allocation.hard_limits[-1].members
    target_kw = sum(allocation.kw[i] for i, _ in everyone)
    net_kw = sum(kw[i] for i, _ in everyone)
    slack_kw = _BAND_SLACK_KW + _BAND_SLACK_SHARE * sum(abs(allocation.kw[i]) for i, _ in everyone)
    low_kw, high_kw = min(band.floor_kw, target_kw), max(band.ceiling_kw, target_kw)
    if band.offset_kw or band.overload_kw > 0:
        low_kw = high_kw = target_kw
    # Later cycles make up for a short excess. A long one would be the new peak, and the new target.
    over_kw = slack_kw if allocation.cycle_s <= _AGES_S[0] else ROUNDING_KW
    if not low_kw - slack_kw <= net_kw <= high_kw + over_kw:
        _catch_up(kw, allocation.kw, everyone, net_kw - target_kw)
