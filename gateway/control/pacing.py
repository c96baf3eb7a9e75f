"""Which changes are worth a write to a charger, and which must wait for others to take effect."""

import math
from collections.abc import Sequence

from gateway.control.decide import Decision
from gateway.control.ledger import Ledger
from gateway.control.outlet import OutletState
from gateway.control.snapshot import Stay
from optimizer.allocator import Cap

_ROUNDING_KW = 1e-6


def worth_sending(stay: Stay, kw: float, unchanged_s: float) -> bool:
    """Profiles wear a charger's flash, so the newer its order, the larger a change must be."""
    if stay.order_kw is None or kw * stay.order_kw <= 0:
        return kw != stay.order_kw
    share = 0.2 if unchanged_s < 20 else 0.03 if unchanged_s < 240 else 0.001
    return abs(kw - stay.order_kw) >= share * stay.outlet.max_kw


def pace(
    stays: Sequence[Stay], outlets: Sequence[OutletState], decision: Decision, moment: float
) -> tuple[list[float], bool]:
    """What each stay should be on now, and whether any has to wait for another's meter."""
    kw, ledgers = list(decision.kw), [outlet.ledger for outlet in outlets]
    for i, (stay, claim) in enumerate(zip(stays, decision.claims, strict=True)):
        held_kw = stay.order_kw
        if held_kw is None or not stay.obeys or ledgers[i].resend:
            continue
        allowed = -claim.max_discharge_kw <= held_kw <= claim.max_kw
        if allowed and not worth_sending(stay, kw[i], moment - ledgers[i].changed):
            kw[i] = held_kw
    _keep_band(kw, decision)
    for cap in decision.caps:
        excess_kw = sum(w * kw[i] for i, w in cap.members if kw[i] > 0) - cap.charge_kw
        if excess_kw > _ROUNDING_KW:
            charging = [member for member in cap.members if kw[member[0]] > 0]
            _catch_up(kw, decision.kw, charging, excess_kw)
    wanted = list(kw)
    _raise_after(kw, stays, ledgers, decision.caps, moment)
    if min(kw, default=0.0) < 0:
        _discharge_into_metered_load(kw, stays, outlets, decision.caps, moment)
    return [value or 0.0 for value in kw], kw != wanted  # never -0.0, which reads as discharge


def _catch_up(
    kw: list[float], targets: Sequence[float], members: Sequence[tuple[int, float]], gap_kw: float
) -> None:
    """Put the fewest on their targets that close the gap: downwards if it is positive."""
    sign = math.copysign(1.0, gap_kw)
    left_kw = abs(gap_kw)
    for i, weight in sorted(members, key=lambda m: sign * m[1] * (targets[m[0]] - kw[m[0]])):
        step_kw = sign * weight * (kw[i] - targets[i])
        if left_kw <= _ROUNDING_KW or step_kw <= 0:
            return
        left_kw -= step_kw
        kw[i] = targets[i]


def _keep_band(kw: list[float], decision: Decision) -> None:
    """Changes too small to send one by one must not add up to a missed peak or event."""
    band, everyone = decision.band, decision.caps[-1].members
    target_kw = sum(decision.kw[i] for i, _ in everyone)
    net_kw = sum(kw[i] for i, _ in everyone)
    slack_kw = 0.1 + 0.005 * sum(abs(decision.kw[i]) for i, _ in everyone)
    low_kw, high_kw = min(band.floor_kw, target_kw), max(band.ceiling_kw, target_kw)
    if band.offset_kw or band.overload_kw > 0:
        low_kw = high_kw = target_kw
    if not low_kw - slack_kw <= net_kw <= high_kw + slack_kw:
        _catch_up(kw, decision.kw, everyone, net_kw - target_kw)


def _under(caps: Sequence[Cap], chosen: Sequence[int]) -> dict[int, list[tuple[int, float]]]:
    under: dict[int, list[tuple[int, float]]] = {i: [] for i in chosen}
    for number, cap in enumerate(caps):
        for i, weight in cap.members:
            if i in under:
                under[i].append((number, weight))
    return under


def _raise_after(
    kw: list[float],
    stays: Sequence[Stay],
    ledgers: Sequence[Ledger],
    caps: Sequence[Cap],
    moment: float,
) -> None:
    """Raise a charger only into room that the others' meters show to be free."""
    held = [max(0.0, ledgers[i].sure_kw(stay.order_kw, moment)) for i, stay in enumerate(stays)]
    rising = [i for i, stay in enumerate(stays) if stay.obeys and kw[i] > held[i]]
    if not rising:
        return
    slack = [cap.charge_kw - sum(w * stays[i].most_kw for i, w in cap.members) for cap in caps]
    for i, above in _under(caps, rising).items():
        stay = stays[i]
        free_kw = stay.most_kw + min((slack[n] / weight for n, weight in above), default=math.inf)
        held_kw = held[i]
        if moment < ledgers[i].inherited_until:  # only its meter says what the unknown lease allows
            held_kw = stay.kw or 0.0
        allowed_kw = max(free_kw, held_kw, 0.0)
        if kw[i] > allowed_kw + _ROUNDING_KW:
            kw[i] = allowed_kw if allowed_kw >= max(stay.outlet.min_kw, 0.1) else 0.0
            # Half a raise costs a write of its own, so it has to be a large one.
            order_kw = stay.order_kw or 0.0
            if 0 < order_kw <= allowed_kw and not worth_sending(stay, kw[i], 0.0):
                kw[i] = order_kw
        for number, weight in above:
            slack[number] -= weight * max(0.0, kw[i] - stay.most_kw)


def _discharge_into_metered_load(
    kw: list[float],
    stays: Sequence[Stay],
    outlets: Sequence[OutletState],
    caps: Sequence[Cap],
    moment: float,
) -> None:
    """Charging absorbs discharge only once it is metered, and only while it is still ordered."""
    for cap in caps:
        room_kw = cap.discharge_kw + sum(
            w * min(kw[i], outlets[i].absorbs_kw(moment)) for i, w in cap.members if kw[i] > 0
        )
        giving = [(i, w) for i, w in cap.members if kw[i] < 0]
        giving_kw = -sum(w * kw[i] for i, w in giving)
        if giving_kw > max(room_kw, 0.0) + _ROUNDING_KW:
            for i, _ in giving:
                kw[i] *= max(room_kw, 0.0) / giving_kw
        slack_kw = room_kw + sum(w * stays[i].least_kw for i, w in cap.members)
        for i, weight in giving:
            stay = stays[i]
            held_kw = outlets[i].ledger.sure_kw(stay.order_kw, moment)
            deepest_kw = min(stay.least_kw - slack_kw / weight, held_kw, 0.0)
            if kw[i] < deepest_kw - _ROUNDING_KW:
                kw[i] = deepest_kw
            if kw[i] > -max(stay.outlet.min_kw, 0.02) + _ROUNDING_KW:
                kw[i] = 0.0
            slack_kw -= weight * max(0.0, stay.least_kw - kw[i])
