"""From a snapshot and a policy's guidance to the kW of every stay. Pure."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gateway.control.guidance import Guidance, Wish
from gateway.control.snapshot import Room, Snapshot, Stay
from gateway.site.model import Site
from optimizer.allocator import Band, Cap, Claim, Rank, allocate, window_allowance_kw
from optimizer.events import Term, in_force

RAMP_DOWN_S = 5.0  # a discharge is ended this early, for the charger to wind down
_SHORTEST_DISCHARGE_S = 30.0
_PAYBACK_S = 120.0
_WAIT = Wish(0.0)


class Decision(NamedTuple):
    """Each sequence follows the snapshot's stays."""

    kw: Sequence[float]
    claims: Sequence[Claim]
    caps: Sequence[Cap]
    """Over the stays that obey, with room already kept for those that do not."""
    band: Band


def decide(snapshot: Snapshot, guidance: Guidance, site: Site) -> Decision:
    stays = snapshot.stays
    rooms = [*snapshot.rooms, snapshot.room]
    places = {stay.outlet.id: index for index, stay in enumerate(stays)}
    members = [_members(room, places) for room in rooms]
    blind = {i for room, held in zip(rooms, members, strict=True) if room.blind for i, _ in held}
    claims = [
        _claim(stay, guidance.wishes.get(stay.outlet.id, _WAIT), snapshot, site, i in blind)
        for i, stay in enumerate(stays)
    ]
    caps = [_cap(room, held, stays) for room, held in zip(rooms, members, strict=True)]
    band = _band(snapshot, guidance, site)
    idle = Claim(0.0, 0.0, 0.0)
    obeying = [claim if stay.obeys else idle for stay, claim in zip(stays, claims, strict=True)]
    kw = allocate(obeying, caps, band)
    overloaded = any(cap.charge_kw < 0 for cap in caps)
    for i, stay in enumerate(stays):
        # One that does not obey is asked for no more than last time, or is kept free for it.
        if not stay.obeys and not overloaded:
            asked_kw = min(claims[i].want_kw, claims[i].max_kw, stay.order_kw or 0.0, stay.most_kw)
            kw[i] = asked_kw if asked_kw >= stay.outlet.min_kw else 0.0
    return Decision(kw, claims, caps, band)


def discharge_ends(stay: Stay, site: Site) -> float:
    return stay.departure - 60 * site.policy.v2g_guard_minutes


def _members(room: Room, places: dict[str, int]) -> list[tuple[int, float]]:
    if room.limit is None:
        return [(index, 1.0) for index in places.values()]
    return [(places[name], weight) for name, weight in room.limit.weights.items() if name in places]


def _cap(room: Room, members: list[tuple[int, float]], stays: Sequence[Stay]) -> Cap:
    unruly = [(stays[i], weight) for i, weight in members if not stays[i].obeys]
    taken_kw = [weight * stays[i].excess_kw for i, weight in members if stays[i].excess_kw]
    taken_kw += (weight * kw for stay, weight in unruly for kw in (stay.least_kw, stay.most_kw))
    members = [member for member in members if stays[member[0]].obeys] if unruly else members
    charge_kw = room.charge_kw - sum(kw for kw in taken_kw if kw > 0)
    # One that may reboot into full power has that kept for it, as long as the room holds it.
    kept_kw = {i: w * stays[i].outlet.max_kw for i, w in members if _may_run_free(stays[i])}
    if kept_kw and sum(kept_kw.values()) <= charge_kw:
        members = [member for member in members if member[0] not in kept_kw]
        charge_kw -= sum(kept_kw.values())
    return Cap(members, charge_kw, room.discharge_kw + sum(kw for kw in taken_kw if kw < 0))


def _may_run_free(stay: Stay) -> bool:
    return stay.outlet.group.unlimited_after_reboot and not stay.max_discharge_kw


def _claim(stay: Stay, wish: Wish, snapshot: Snapshot, site: Site, blind: bool) -> Claim:
    outlet = stay.outlet
    rank = Rank.URGENT if wish.urgent and wish.kw > 0 else Rank.NORMAL
    want_kw = wish.kw if math.isfinite(wish.kw) else 0.0
    if stay.below_reserve or stay.rushed:
        rank, want_kw = Rank.RESERVE, stay.max_kw
    elif snapshot.fail_safe and stay.need_kwh != 0:
        # The plan counted on more than the fallback, so nobody can afford to wait.
        rank, want_kw = Rank.URGENT if wish.urgent else Rank.NORMAL, stay.max_kw
    max_kw = 0.0 if stay.pausing else stay.takes_kw
    if stay.room_kwh is not None:
        max_kw = min(max_kw, stay.room_kwh / outlet.efficiency * 3600 / snapshot.step_s)
    running = bool(stay.order_kw)
    had_its_turn = running and stay.switched_s >= 60 * site.policy.turn_minutes
    waited_s = min(stay.switched_s, snapshot.now - stay.arrived)
    may_discharge = stay.spare_kwh > 0 and not (blind or stay.pausing or rank is Rank.RESERVE)
    return Claim(
        want_kw=want_kw,
        min_kw=outlet.min_kw,
        max_kw=max_kw if max_kw >= outlet.min_kw else 0.0,
        max_discharge_kw=_discharge_kw(stay, snapshot, site) if may_discharge else 0.0,
        up_to_kw=wish.up_to_kw,
        standby_kw=wish.standby_kw,
        rank=rank,
        running=running,
        # Those in mid-turn keep it; then the longest waiting; last, the longest running.
        turn=waited_s if had_its_turn else -math.inf if running else -waited_s,
    )


def _discharge_kw(stay: Stay, snapshot: Snapshot, site: Site) -> float:
    if snapshot.now + snapshot.step_s > discharge_ends(stay, site):
        return 0.0
    lasts_s = max(snapshot.step_s, _SHORTEST_DISCHARGE_S) + RAMP_DOWN_S
    kw = min(stay.max_discharge_kw, stay.spare_kwh * stay.outlet.efficiency * 3600 / lasts_s)
    return kw if kw >= max(stay.outlet.min_kw, 0.05 * stay.max_discharge_kw) else 0.0


def _band(snapshot: Snapshot, guidance: Guidance, site: Site) -> Band:
    unruly_kw = sum(
        stay.most_kw if stay.kw is None else stay.kw for stay in snapshot.stays if not stay.obeys
    )
    fleet_kw = unruly_kw + snapshot.unseen_kw
    other_kw = None if snapshot.base_kw is None else snapshot.base_kw + fleet_kw
    event_kw, floor_kw = math.inf, -math.inf
    for span in in_force(snapshot.spans, snapshot.now):
        if span.term is Term.FLEET_MAX:
            event_kw = min(event_kw, span.value - fleet_kw)
        elif span.term is Term.FLEET_MIN:
            floor_kw = max(floor_kw, span.value - fleet_kw)
        elif span.term is Term.SITE_MAX and other_kw is not None:
            event_kw = min(event_kw, span.value - other_kw)
        elif span.term is Term.SITE_MIN and other_kw is not None:
            floor_kw = max(floor_kw, span.value - other_kw)
    if other_kw is None:
        return Band(event_kw=event_kw)
    return Band(
        peak_kw=peak_allowance_kw(snapshot, guidance) - other_kw,
        event_kw=event_kw,
        floor_kw=floor_kw,
        fill=guidance.fill,
        offset_kw=snapshot.offset_kw,
        overload_kw=other_kw - site.site.import_limit_kw,
    )


def peak_allowance_kw(snapshot: Snapshot, guidance: Guidance) -> float:
    """The most that the site may draw now and keep every demand window on its target."""
    return min(
        (
            window_allowance_kw(
                max(target_kw, demand.floor_kw),
                window.used_kwh,
                window.metered_s,
                window.end - snapshot.now,
            )
            + _early_kw(snapshot, guidance, window.end)
            for name, target_kw in guidance.peak_targets_kw.items()
            if (demand := snapshot.demands.get(name))
            for window in demand.windows
        ),
        default=math.inf,
    )


def _early_kw(snapshot: Snapshot, guidance: Guidance, window_end: float) -> float:
    """A vehicle that leaves before the window ends may have its share of the window before then."""
    if snapshot.expected is not None:  # a fleet schedule's departures are early on purpose
        return 0.0
    return sum(
        min(wish.kw, stay.takes_kw) * (window_end - stay.departure) / (window_end - snapshot.now)
        for stay in snapshot.stays
        if stay.departure <= window_end - _PAYBACK_S
        and stay.departure_known
        and (wish := guidance.wishes.get(stay.outlet.id, _WAIT)).kw > 0
    )
