"""One plain sentence on why a vehicle is charging, waiting or discharging."""

import math

from gateway.control.allocation import Allocation
from gateway.control.policy import PolicyOutput, PowerRequest
from gateway.control.slack import finished
from gateway.control.snapshot import SessionSnapshot, Snapshot

_SAME_KW = 0.3  # a judgement: a smaller difference is nothing that a shift lead needs explained


def reasons(
    snapshot: Snapshot, policy_output: PolicyOutput, allocation: Allocation, *, shadow: bool
) -> dict[str, str]:
    """By connector id."""
    limits = _binding_limits(snapshot, allocation)
    decided = {
        session.connector.id: _reason(
            snapshot,
            allocation,
            index,
            policy_output.requests.get(session.connector.id),
            limits.get(index),
        )
        for index, session in enumerate(snapshot.sessions)
    }
    if not shadow:
        return decided
    return {name: f"If the gateway were in control: {why}" for name, why in decided.items()}


def _reason(
    snapshot: Snapshot,
    allocation: Allocation,
    index: int,
    request: PowerRequest | None,
    limit: str | None,
) -> str:
    """The policy's own reason, unless something outranks the policy or the allocator bent it."""
    session, kw, claim = snapshot.sessions[index], allocation.kw[index], allocation.claims[index]
    if overruled := _overruled(snapshot, session, kw):
        return overruled
    if kw > 0 and not session.probe_kw and (session.refused or session.takes_kw == 0):
        return "It is offered power, and takes none."
    if session.probe_kw and not session.charge_now:
        return "It seems to be full. It is offered a little power, to make sure."
    wanted_kw = max(-claim.max_discharge_kw, min(claim.want_kw, claim.max_kw))
    band = allocation.band
    for_event = band.event_kw <= band.peak_kw
    overloaded = _site_limit(snapshot) if band.overload_kw > 0 else None
    if band.offset_kw and abs(kw - wanted_kw) > _SAME_KW:
        return "Following the EMS's regulation signal."
    if kw < min(wanted_kw, 0) - _SAME_KW:
        return _because("Discharging", overloaded, for_event)
    if 0 <= kw < wanted_kw - _SAME_KW:
        return _because("Slowed" if kw else "Waiting", limit, for_event)
    if session.below_reserve:
        return "Charging at once: it is below its reserve."
    if session.hurried and kw:
        return "Charging at once: it may be called away soon."
    if session.charge_now:
        return "Charging now, as an operator asked." if kw else "It is as full as it may be."
    if kw > _SAME_KW >= wanted_kw:
        return "Charging early, while there is headroom under the peak."
    if kw == 0 and claim.want_kw < 0:
        return "Waiting: it could discharge, and that is not needed now."
    if kw == 0 and request and request.kw > 0:
        return "Waiting for its turn." if session.need_kwh != 0 else finished(session).reason
    return request.reason if request and request.reason else "Charging." if kw else "Waiting."


def _because(doing: str, limit: str | None, for_event: bool) -> str:
    if limit or for_event:
        return f"{doing} for {limit or 'the utility event'}."
    return f"{doing}, to hold down the month's peak."


def _overruled(snapshot: Snapshot, session: SessionSnapshot, kw: float) -> str | None:
    if session.faulted:
        return "Not charging: its charger is out of order."
    if not session.compliant:
        return "Its charger is not following setpoints."
    if snapshot.stopped:
        return "Stopped: a stop of all charging is in force."
    if session.capped and session.need_kwh != 0 and kw >= max(0, session.max_kw - _SAME_KW):
        return f"{'Slowed' if kw else 'Waiting'} for the back end's limit."
    if session.max_kw == 0:
        return "Waiting: its battery is too hot, or takes no power."
    if session.pausing and session.need_kwh != 0:
        return "Pausing briefly, to spare the charger's contactor."
    if snapshot.fail_safe and session.need_kwh != 0:
        return f"{'Sharing' if kw else 'Waiting for a turn on'} the fallback: site load is unknown."
    return None


def _site_limit(snapshot: Snapshot) -> str:
    limits = snapshot.utility_limits
    limited = min(limits.import_kw, limits.charge_kw) < math.inf
    return "the utility's limit" if limited else "the site limit"


def _binding_limits(snapshot: Snapshot, allocation: Allocation) -> dict[int, str]:
    """The innermost hard limit that leaves each session no more headroom."""
    site = _site_limit(snapshot) if snapshot.curtail_kw is None else "the EMS's curtailment"
    limits: dict[int, str] = {}
    for headroom, hard_limit in zip(
        [*snapshot.headrooms, snapshot.headroom], allocation.hard_limits, strict=True
    ):
        free_kw = hard_limit.charge_kw - sum(
            w * max(allocation.kw[i], 0) for i, w in hard_limit.members
        )
        for i, weight in hard_limit.members:
            if free_kw < _SAME_KW + weight * 1.2 * snapshot.sessions[i].connector.min_kw:
                limits.setdefault(i, headroom.limit.name if headroom.limit else site)
    return limits
