"""How far the fleet's power could move from where it is, and for how long. Pure."""

from typing import NamedTuple

from gateway.control.decide import Decision, discharge_ends
from gateway.control.snapshot import Snapshot, Stay
from gateway.site.model import Site
from optimizer.allocator import Claim, allocate

_ANY_KW = 1e7
_LONGEST_S = 86400.0
_IDLE = Claim(0.0, 0.0, 0.0)


class Move(NamedTuple):
    kw: float
    minutes: float
    """The mean over the vehicles, weighted by their kW, so that the product is the energy."""


def move(snapshot: Snapshot, decision: Decision, site: Site, direction: int) -> Move:
    """Asks the allocator itself what the largest offset would do, so the two cannot disagree."""
    if snapshot.fail_safe:
        return Move(0.0, 0.0)
    stays = snapshot.stays
    claims = [c if stay.obeys else _IDLE for stay, c in zip(stays, decision.claims, strict=True)]
    moved = allocate(claims, decision.caps, decision.band._replace(offset_kw=direction * _ANY_KW))
    changes = [
        (direction * (kw - now_kw), _lasts_s(stay, kw, direction, snapshot.now, site))
        for stay, kw, now_kw in zip(stays, moved, decision.kw, strict=True)
        if stay.obeys
    ]
    total_kw = sum(kw for kw, _ in changes)
    if total_kw < 0.01:
        return Move(0.0, 0.0)
    movers = [(kw, seconds) for kw, seconds in changes if kw > 0]
    return Move(total_kw, sum(kw * s for kw, s in movers) / sum(kw for kw, _ in movers) / 60)


def v2g_kwh(snapshot: Snapshot, decision: Decision) -> float:
    return sum(
        stay.spare_kwh * stay.outlet.efficiency
        for stay, claim in zip(snapshot.stays, decision.claims, strict=True)
        if stay.obeys and claim.max_discharge_kw
    )


def _lasts_s(stay: Stay, kw: float, direction: int, now: float, site: Site) -> float:
    efficiency, left_s = stay.outlet.efficiency, stay.departure - now
    gain_kw = kw * efficiency if kw > 0 else kw / efficiency
    ends_s = [left_s, _LONGEST_S]
    room_kwh = stay.need_kwh if stay.room_kwh is None else stay.room_kwh
    if gain_kw > 0 and room_kwh is not None and direction > 0:
        ends_s.append(3600 * room_kwh / gain_kw)
    if gain_kw < 0:
        ends_s += [3600 * stay.spare_kwh / -gain_kw, discharge_ends(stay, site) - now]
    full_kw = stay.takes_kw * efficiency
    if direction < 0 and gain_kw < full_kw and full_kw > 0:
        # It must still reach its target by charging flat out afterwards.
        above_kwh = 0.0
        if stay.soc is not None and stay.target_soc is not None and stay.capacity_kwh:
            above_kwh = max(0.0, stay.soc - stay.target_soc) * stay.capacity_kwh
        slack_s = left_s - 3600 * ((stay.need_kwh or 0.0) - above_kwh) / full_kw
        ends_s.append(slack_s / (1 - gain_kw / full_kw))
    return max(0.0, min(ends_s))
