"""From a snapshot and a policy's output to the kW of every session. Pure."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gateway.control.peak_allowance import peak_allowance_kw
from gateway.control.policy import PolicyOutput, PowerRequest
from gateway.control.snapshot import SessionSnapshot, Snapshot
from gateway.site.model import Site
from gateway.state.metering import Headroom
from optimizer.allocator import (
    HardLimit,
    PowerClaim,
    Priority,
    TargetBand,
    allocate,
)
from optimizer.events import SignalKind, in_force

RAMP_DOWN_S = 5.0  # a judgement: a discharge is ended this early, for the charger to wind down
# A judgement: a shorter one would end before its charger had reported on it.
_SHORTEST_DISCHARGE_S = 30.0
_LEAST_DISCHARGE_SHARE = 0.05  # of the rating; a judgement, as an inverter's losses take any less
_WAIT = PowerRequest(0.0)


class Allocation(NamedTuple):
    """The kW of each of the snapshot's sessions, in order, and what the allocator was given."""

    kw: Sequence[float]
    claims: Sequence[PowerClaim]
    hard_limits: Sequence[HardLimit]
    """Over the compliant sessions. What the others may draw is already taken off."""
    band: TargetBand
    cycle_s: float
    """How long it stands."""
    provisional: frozenset[int] = frozenset()
    """The sessions that may stay on their fallback, with no lease, until the policy has decided."""


def allocate_power(
    snapshot: Snapshot,
    policy_output: PolicyOutput,
    site: Site,
    claims: Sequence[PowerClaim] | None = None,
) -> Allocation:
    """`claims`, if given, take the place of those that the policy's requests would make."""
    sessions = snapshot.sessions
    headrooms = [*snapshot.headrooms, snapshot.headroom]
    places = {session.connector.id: index for index, session in enumerate(sessions)}
    members = [_members(headroom, places) for headroom in headrooms]
    meter_lost = {
        i
        for headroom, held in zip(headrooms, members, strict=True)
        if headroom.meter_lost
        for i, _ in held
    }
    claims = claims or [
        _claim(
            session,
            policy_output.requests.get(session.connector.id, _WAIT),
            snapshot,
            site,
            i in meter_lost,
        )
        for i, session in enumerate(sessions)
    ]
    hard_limits = [
        _hard_limit(headroom, held, sessions)
        for headroom, held in zip(headrooms, members, strict=True)
    ]
    band = _band(snapshot, policy_output, site)
    idle = PowerClaim(0.0, 0.0, 0.0)
    compliant_claims = [
        claim if session.compliant else idle
        for session, claim in zip(sessions, claims, strict=True)
    ]
    kw = allocate(compliant_claims, hard_limits, band)
    overloaded = any(hard_limit.charge_kw < 0 for hard_limit in hard_limits)
    for i, session in enumerate(sessions):
        # A noncompliant one is asked for no more than last time, nor than is kept free for it.
        if not session.compliant and not overloaded:
            asked_kw = min(
                claims[i].want_kw, claims[i].max_kw, session.setpoint_kw or 0.0, session.most_kw
            )
            kw[i] = asked_kw if asked_kw >= session.connector.min_kw else 0.0
    provisional = frozenset(
        i
        for i, session in enumerate(sessions)
        if session.setpoint_kw is None
        and policy_output.requests.get(session.connector.id, _WAIT).provisional
        and max(kw[i], 0.0) <= session.most_kw <= claims[i].max_kw
    )
    return Allocation(kw, claims, hard_limits, band, snapshot.step_s, provisional)


def discharge_ends(session: SessionSnapshot, site: Site) -> float:
    return session.departure - 60 * site.policy.v2g_guard_minutes


def _members(headroom: Headroom, places: dict[str, int]) -> list[tuple[int, float]]:
    if headroom.limit is None:
        return [(index, 1.0) for index in places.values()]
    return [
        (places[name], weight) for name, weight in headroom.limit.weights.items() if name in places
    ]


def _hard_limit(
    headroom: Headroom, members: list[tuple[int, float]], sessions: Sequence[SessionSnapshot]
) -> HardLimit:
    noncompliant = [(sessions[i], weight) for i, weight in members if not sessions[i].compliant]
    taken_kw = [weight * sessions[i].excess_kw for i, weight in members if sessions[i].excess_kw]
    taken_kw += (
        weight * kw
        for session, weight in noncompliant
        for kw in (session.least_kw, session.most_kw)
    )
    members = (
        [member for member in members if sessions[member[0]].compliant] if noncompliant else members
    )
    charge_kw = headroom.charge_kw - sum(kw for kw in taken_kw if kw > 0)
    # One that may reboot into full power has that kept for it, as long as the headroom holds it.
    kept_kw = {
        i: w * sessions[i].connector.max_kw for i, w in members if _may_run_free(sessions[i])
    }
    if kept_kw and sum(kept_kw.values()) <= charge_kw:
        members = [member for member in members if member[0] not in kept_kw]
        charge_kw -= sum(kept_kw.values())
    return HardLimit(
        members, charge_kw, headroom.discharge_kw + sum(kw for kw in taken_kw if kw < 0)
    )


def _may_run_free(session: SessionSnapshot) -> bool:
    return session.connector.group.unlimited_after_reboot and not session.max_discharge_kw


def _claim(
    session: SessionSnapshot,
    request: PowerRequest,
    snapshot: Snapshot,
    site: Site,
    meter_lost: bool,
) -> PowerClaim:
    connector = session.connector
    priority = Priority.URGENT if request.urgent and request.kw > 0 else Priority.NORMAL
    want_kw = request.kw if math.isfinite(request.kw) else 0.0
    if session.below_reserve or session.charge_now:
        priority, want_kw = Priority.RESERVE, session.max_kw
    elif snapshot.fail_safe and session.need_kwh != 0:
        # The plan counted on more than the fallback, so nobody can afford to wait.
        priority, want_kw = Priority.URGENT if request.urgent else Priority.NORMAL, session.max_kw
    if session.probe_kw:
        priority, want_kw = min(priority, Priority.URGENT), max(want_kw, session.probe_kw)
    if session.ends_on_zero and session.need_kwh != 0 and 0 <= want_kw <= connector.min_kw:
        priority, want_kw = min(priority, Priority.URGENT), connector.min_kw
    max_kw = 0.0 if session.pausing else session.accepted_kw
    if session.chargeable_kwh is not None:
        max_kw = min(max_kw, session.chargeable_kwh / connector.efficiency * 3600 / snapshot.step_s)
    running = bool(session.setpoint_kw)
    # Those in mid-turn keep it; then the longest waiting; last, the longest running.
    turn = -math.inf
    if not running or session.switched_s >= 60 * site.policy.turn_minutes:
        waited_s = min(session.switched_s, snapshot.now - session.arrived)
        turn = waited_s if running else -waited_s
    may_discharge = session.dischargeable_kwh > 0 and not (
        meter_lost or session.pausing or priority is Priority.RESERVE
    )
    return PowerClaim(
        want_kw=want_kw,
        min_kw=connector.min_kw,
        max_kw=max_kw if max_kw >= connector.min_kw else 0.0,
        max_discharge_kw=_discharge_kw(session, snapshot, site) if may_discharge else 0.0,
        up_to_kw=request.up_to_kw,
        standby_kw=request.standby_kw,
        priority=priority,
        running=running,
        turn=turn,
    )


def _discharge_kw(session: SessionSnapshot, snapshot: Snapshot, site: Site) -> float:
    if snapshot.now + snapshot.step_s > discharge_ends(session, site):
        return 0.0
    lasts_s = max(snapshot.step_s, _SHORTEST_DISCHARGE_S) + RAMP_DOWN_S
    kw = min(
        session.max_discharge_kw,
        session.dischargeable_kwh * session.connector.efficiency * 3600 / lasts_s,
    )
    least_kw = max(session.connector.min_kw, _LEAST_DISCHARGE_SHARE * session.max_discharge_kw)
    return kw if kw >= least_kw else 0.0


def _band(snapshot: Snapshot, policy_output: PolicyOutput, site: Site) -> TargetBand:
    noncompliant_kw = sum(
        session.most_kw if session.kw is None else session.kw
        for session in snapshot.sessions
        if not session.compliant
    )
    fleet_kw = noncompliant_kw + snapshot.unseen_kw
    other_kw = None if snapshot.base_load_kw is None else snapshot.base_load_kw + fleet_kw
    event_kw, floor_kw = math.inf, -math.inf
    for signal in in_force(snapshot.event_signals, snapshot.now):
        if signal.kind is SignalKind.FLEET_MAX:
            event_kw = min(event_kw, signal.value - fleet_kw)
        elif signal.kind is SignalKind.FLEET_MIN:
            floor_kw = max(floor_kw, signal.value - fleet_kw)
        elif signal.kind is SignalKind.SITE_MAX and other_kw is not None:
            event_kw = min(event_kw, signal.value - other_kw)
        elif signal.kind is SignalKind.SITE_MIN and other_kw is not None:
            floor_kw = max(floor_kw, signal.value - other_kw)
    if other_kw is None:
        return TargetBand(event_kw=event_kw)
    # A full vehicle's probe keeps no room under the peak. If it is taken, the window pays it back.
    probes_kw = sum(s.probe_kw for s in snapshot.sessions if s.refused and not s.pausing)
    allowance_kw = min(peak_allowance_kw(snapshot, policy_output), policy_output.cap_kw)
    return TargetBand(
        # A peak takes no discharge past an event's floor. Nor does a floor charge past the peak.
        peak_kw=max(allowance_kw + probes_kw - other_kw, min(floor_kw, 0.0)),
        event_kw=event_kw,
        floor_kw=floor_kw,
        fill=policy_output.fill,
        offset_kw=snapshot.offset_kw,
        overload_kw=other_kw - min(site.site.import_limit_kw, snapshot.utility_limits.import_kw),
    )
