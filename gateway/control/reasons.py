"""One plain sentence on why a vehicle is charging, waiting or discharging."""

from gateway.control.decide import Decision
from gateway.control.guidance import Guidance, Wish
from gateway.control.snapshot import Snapshot, Stay

_SAME_KW = 0.3


def reasons(snapshot: Snapshot, guidance: Guidance, decision: Decision) -> dict[str, str]:
    """By outlet id."""
    limits = _binding_limits(snapshot, decision)
    return {
        stay.outlet.id: _reason(
            snapshot, decision, index, guidance.wishes.get(stay.outlet.id), limits.get(index)
        )
        for index, stay in enumerate(snapshot.stays)
    }


def _reason(
    snapshot: Snapshot, decision: Decision, index: int, wish: Wish | None, limit: str | None
) -> str:
    """The policy's own reason, unless something outranks the policy or the allocator bent it."""
    stay, kw, claim = snapshot.stays[index], decision.kw[index], decision.claims[index]
    if overruled := _overruled(snapshot, stay, kw):
        return overruled
    wanted_kw = max(-claim.max_discharge_kw, min(claim.want_kw, claim.max_kw))
    band = decision.band
    cause = "the utility event" if band.event_kw <= band.peak_kw else "the month's peak"
    if band.offset_kw and abs(kw - wanted_kw) > _SAME_KW:
        return "Following the EMS's regulation signal."
    if kw < min(wanted_kw, 0) - _SAME_KW:
        return f"Discharging for {'the site limit' if band.overload_kw > 0 else cause}."
    if 0 <= kw < wanted_kw - _SAME_KW:
        return f"{'Slowed' if kw else 'Waiting'} for {limit or cause}."
    if stay.below_reserve:
        return "Charging at once: it is below its reserve."
    if stay.rushed:
        return "Charging now, as an operator asked." if kw else "It is as full as it may be."
    if kw > _SAME_KW >= wanted_kw:
        return "Charging early, while there is room under the peak."
    if kw == 0 and claim.want_kw < 0:
        return "Waiting: it could discharge, and that is not needed now."
    return wish.reason if wish and wish.reason else "Charging." if kw else "Waiting."


def _overruled(snapshot: Snapshot, stay: Stay, kw: float) -> str | None:
    if not stay.obeys:
        return "Its charger is not following orders."
    if snapshot.stopped:
        return "Stopped: the emergency stop is on."
    if stay.max_kw == 0:
        return "Waiting: its battery is too hot, or takes no power."
    if stay.pausing and stay.need_kwh != 0:
        return "Pausing briefly, to spare the charger's contactor."
    if snapshot.fail_safe and stay.need_kwh != 0:
        return f"{'Sharing' if kw else 'Waiting for a turn on'} the fallback: site load is unknown."
    return None


def _binding_limits(snapshot: Snapshot, decision: Decision) -> dict[int, str]:
    """The innermost hard limit that leaves each stay no more room."""
    site = "the site limit" if snapshot.curtail_kw is None else "the EMS's curtailment"
    limits: dict[int, str] = {}
    for room, cap in zip([*snapshot.rooms, snapshot.room], decision.caps, strict=True):
        free_kw = cap.charge_kw - sum(w * max(decision.kw[i], 0) for i, w in cap.members)
        for i, weight in cap.members:
            if free_kw < _SAME_KW + weight * 1.2 * snapshot.stays[i].outlet.min_kw:
                limits.setdefault(i, room.limit.name if room.limit else site)
    return limits
