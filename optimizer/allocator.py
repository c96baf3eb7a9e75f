"""The kW of every session now: the policy's requests, bent as little as possible to fit.

It runs every cycle, so it uses no solver. `allocate` applies these rules in order.

1. Each claim starts at its request, brought within what its charger can do.
2. A hard limit cuts charging, the lowest priority first, and in proportion within a priority. The
   innermost limits go first, so that what a full circuit cannot use is left for the others.
   Discharge earns no credit, because a discharging vehicle may unplug at any moment.
3. The net power is steered into the target band. To lower it, normal claims stop charging before
   any discharges, since discharge costs wear and losses. Urgent claims are cut last, and only for a
   peak, which is billed for the whole month. A vehicle below its reserve is not cut. To raise it,
   discharge eases before charging grows, and then rule 2 is applied again.
4. If the base load alone is over the site's limit, all charging stops, and every vehicle that may
   discharge helps to cover the excess.
5. A charger gets nothing or at least its minimum, since it cannot run below that. Smaller shares
   are pooled and handed out in whole minimums, by priority and then by turn.
6. Discharge is fitted to the hard limits last, on the net power, because each cut in charging above
   adds to the export.
"""

import math
from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple

_NOTHING_KW = 0.02  # A judgement: above a solver's rounding, far below any charger's minimum.
# To start beside others, a charger needs this many times its minimum. A judgement: nearer 1, meter
# noise would switch it on and off; much higher, headroom would lie unused.
_START_MARGIN = 1.2
# A judgement: near the end of a demand window, a small error divided by the time left would ask for
# a wild power. So a surplus is spread over two minutes at least, and a debt over 20 s. A debt is
# due a little early, since chargers take some seconds to follow.
_SPEND_SURPLUS_OVER_S, _PAY_DEBT_OVER_S, _PAY_DEBT_EARLY_S = 120.0, 20.0, 5


class Priority(IntEnum):
    """Which claims are cut last. A lower value keeps its power longer."""

    RESERVE = 0
    """Only a hard limit cuts it."""
    URGENT = 1
    """A demand peak cuts it too."""
    NORMAL = 2


class PowerClaim(NamedTuple):
    """One session's input to the allocator: what it wants, what it can take, and its priority."""

    want_kw: float
    min_kw: float
    max_kw: float
    max_discharge_kw: float = 0.0
    up_to_kw: float = 0.0
    """How far to charge into spare headroom under the ceiling."""
    standby_kw: float = 0.0
    """How far to discharge to defend the ceiling."""
    priority: Priority = Priority.NORMAL
    running: bool = False
    turn: float = 0.0
    """Within a priority, the lowest goes first when not all can have their minimum."""


class HardLimit(NamedTuple):
    """A limit that the allocator never passes: the connection, a circuit or a curtailment."""

    members: Sequence[tuple[int, float]]
    """The claims under it, as (index, the share of the claim's power that counts)."""
    charge_kw: float
    """Discharge earns no credit against this, because a vehicle may unplug at any moment."""
    discharge_kw: float


class TargetBand(NamedTuple):
    """Where the claims' net power should lie, if the vehicles can afford it."""

    peak_kw: float = math.inf
    event_kw: float = math.inf
    floor_kw: float = -math.inf
    fill: bool = False
    """Aim at the ceiling, and not merely under it."""
    offset_kw: float = 0.0
    """Shifts the net power from what was requested, as far as the floor and the ceiling allow."""
    overload_kw: float = 0.0
    """How far the base load alone is over the site's limit."""

    @property
    def ceiling_kw(self) -> float:
        return min(self.peak_kw, self.event_kw)


def allocate(
    claims: Sequence[PowerClaim], hard_limits: Sequence[HardLimit], band: TargetBand
) -> list[float]:
    """Power for each claim. `hard_limits` must come innermost first."""
    wants = [_feasible(claim) for claim in claims]  # rule 1
    kw = list(wants)
    _fit_charge(kw, claims, hard_limits)  # rule 2
    if _steer(kw, claims, band):  # rules 3 and 4
        wants = [max(pair) for pair in zip(wants, kw, strict=True)]
        _fit_charge(kw, claims, hard_limits)
    _take_turns(kw, claims, hard_limits, wants, band.ceiling_kw)  # rule 5
    _fit_discharge(kw, claims, hard_limits)  # rule 6
    return kw


def window_allowance_kw(
    target_kw: float, used_kwh: float, metered_s: float, left_s: float
) -> float:
    """The mean power for the rest of a demand window that makes its mean the target.

    Time that was not metered counts as on target. A debt is paid a little early, and a surplus
    is spent slowly, so that the last seconds of a window ask for nothing wild.
    """
    surplus_kws = target_kw * metered_s - used_kwh * 3600
    over_s = (
        max(left_s, _SPEND_SURPLUS_OVER_S)
        if surplus_kws > 0
        else max(left_s - _PAY_DEBT_EARLY_S, _PAY_DEBT_OVER_S)
    )
    return target_kw + surplus_kws / over_s


def _feasible(claim: PowerClaim) -> float:
    if claim.want_kw > _NOTHING_KW and claim.max_kw >= claim.min_kw:
        return min(max(claim.want_kw, claim.min_kw), claim.max_kw)
    if claim.want_kw < -_NOTHING_KW:
        return max(claim.want_kw, -claim.max_discharge_kw)
    return 0.0


def _move(kw: list[float], goals: Iterable[tuple[int, float, float]], amount_kw: float) -> float:
    """Move each (index, weight, goal) the same share of its way. Returns what is left to move."""
    if amount_kw <= 0:
        return 0.0
    ways = list(goals)
    total_kw = sum(weight * abs(goal - kw[i]) for i, weight, goal in ways)
    if total_kw <= amount_kw:
        for i, _, goal in ways:
            kw[i] = goal
        return amount_kw - total_kw
    share = amount_kw / total_kw
    for i, _, goal in ways:
        kw[i] += share * (goal - kw[i])
    return 0.0


def _fit_charge(
    kw: list[float], claims: Sequence[PowerClaim], hard_limits: Sequence[HardLimit]
) -> None:
    for limit in hard_limits:
        excess_kw = sum(w * kw[i] for i, w in limit.members if kw[i] > 0) - limit.charge_kw
        for priority in reversed(Priority) if excess_kw > 0 else ():
            goals = (
                (i, w, 0.0)
                for i, w in limit.members
                if kw[i] > 0 and claims[i].priority == priority
            )
            excess_kw = _move(kw, goals, excess_kw)


def _steer(kw: list[float], claims: Sequence[PowerClaim], band: TargetBand) -> bool:
    """Bring the net power into the band. Returns whether any charging may have risen."""
    net_kw = sum(kw)
    goal_kw = min(net_kw, band.ceiling_kw)
    if band.fill and band.ceiling_kw < math.inf:
        goal_kw = band.ceiling_kw
    up_to_max = goal_kw < band.floor_kw or band.offset_kw != 0
    goal_kw = min(max(max(goal_kw, band.floor_kw) + band.offset_kw, band.floor_kw), band.ceiling_kw)
    if goal_kw < net_kw:
        _lower(kw, claims, net_kw - goal_kw, all_discharge=band.offset_kw < 0)
        urgent = (
            (i, 1.0, 0.0)
            for i, c in enumerate(claims)
            if c.priority == Priority.URGENT and kw[i] > 0
        )
        _move(kw, urgent, sum(kw) - band.peak_kw)
    elif goal_kw > net_kw:
        _raise(kw, claims, goal_kw - net_kw, up_to_max)
    if band.overload_kw > 0:
        kw[:] = [min(value, 0.0) for value in kw]
        goals = ((i, 1.0, -claim.max_discharge_kw) for i, claim in enumerate(claims))
        _move(kw, goals, band.overload_kw + sum(kw))
    return goal_kw > net_kw


def _lower(
    kw: list[float], claims: Sequence[PowerClaim], amount_kw: float, all_discharge: bool
) -> None:
    normal = [(i, claim) for i, claim in enumerate(claims) if claim.priority == Priority.NORMAL]
    amount_kw = _move(kw, ((i, 1.0, 0.0) for i, _ in normal if kw[i] > 0), amount_kw)
    deepest = (
        (i, c.max_discharge_kw if all_discharge else min(c.standby_kw, c.max_discharge_kw))
        for i, c in normal
    )
    _move(kw, ((i, 1.0, -most) for i, most in deepest if -most < kw[i]), amount_kw)


def _raise(
    kw: list[float], claims: Sequence[PowerClaim], amount_kw: float, up_to_max: bool
) -> None:
    amount_kw = _move(kw, ((i, 1.0, 0.0) for i in range(len(kw)) if kw[i] < 0), amount_kw)
    highest = (
        (i, c.max_kw if up_to_max else min(c.up_to_kw, c.max_kw), c.min_kw)
        for i, c in enumerate(claims)
    )
    goals = ((i, 1.0, most) for i, most, least in highest if most > kw[i] and most >= least)
    _move(kw, goals, amount_kw)


def _take_turns(
    kw: list[float],
    claims: Sequence[PowerClaim],
    hard_limits: Sequence[HardLimit],
    wants: Sequence[float],
    ceiling_kw: float,
) -> None:
    """Pool the shares that are below a minimum, and hand the pool out in whole minimums."""
    short = {
        i for i, c in enumerate(claims) if c.min_kw and 0 < kw[i] < _to_run_kw(c, wants[i]) - 1e-9
    }
    if not short:
        return
    everyone = [(i, 1.0) for i in range(len(kw))]
    hard_limits = [*hard_limits, HardLimit(everyone, sum(value for value in kw if value > 0), 0.0)]
    for i in short:
        kw[i] = 0.0
    used = [sum(w * kw[i] for i, w in limit.members if kw[i] > 0) for limit in hard_limits]
    under: list[list[tuple[int, float]]] = [[] for _ in kw]
    for n, limit in enumerate(hard_limits):
        for i, weight in limit.members:
            under[i].append((n, weight))

    def grant(i: int, most_kw: float, least_kw: float, beside_others_kw: float = 0.0) -> None:
        headroom_kw, tightest = min(
            ((hard_limits[n].charge_kw - used[n]) / w, n) for n, w in under[i]
        )
        if headroom_kw >= max(least_kw, beside_others_kw if used[tightest] else 0.0) - 1e-9:
            extra_kw = min(most_kw, max(headroom_kw, least_kw))
            kw[i] += extra_kw
            for n, weight in under[i]:
                used[n] += weight * extra_kw

    queue = sorted(range(len(kw)), key=lambda i: (claims[i].priority, claims[i].turn))
    for i in (i for i in queue if i in short):
        grant(i, claims[i].min_kw, claims[i].min_kw, _to_run_kw(claims[i], wants[i]))
    for i in queue:
        if wants[i] > kw[i] >= claims[i].min_kw:
            grant(i, wants[i] - kw[i], _NOTHING_KW)
    # What is still left goes to whoever can use it, so that no minimum's worth lies idle.
    free_kw = ceiling_kw - sum(kw)
    for i in queue:
        most_kw = wants[i] if i in short else min(wants[i], free_kw)
        if kw[i] == 0 and most_kw >= claims[i].min_kw > 0:
            grant(i, most_kw, claims[i].min_kw)
            free_kw -= kw[i]
    for i in queue:
        if (most_kw := min(claims[i].up_to_kw, claims[i].max_kw)) > kw[i] > 0:
            grant(i, most_kw - kw[i], _NOTHING_KW)


def _to_run_kw(claim: PowerClaim, want_kw: float) -> float:
    """The least share on which a charger keeps running, or starts."""
    margin = 1.0 if claim.running else _START_MARGIN
    return max(claim.min_kw, min(want_kw, margin * claim.min_kw))


def _fit_discharge(
    kw: list[float], claims: Sequence[PowerClaim], hard_limits: Sequence[HardLimit]
) -> None:
    if min(kw, default=0.0) >= 0:
        return
    _gather_discharge(kw, claims)
    for limit in hard_limits:
        excess_kw = -sum(w * kw[i] for i, w in limit.members) - limit.discharge_kw
        _move(kw, ((i, w, 0.0) for i, w in limit.members if kw[i] < 0), excess_kw)
    for i, claim in enumerate(claims):
        if -max(claim.min_kw, _NOTHING_KW) + 1e-9 < kw[i] < 0:
            kw[i] = 0.0


def _gather_discharge(kw: list[float], claims: Sequence[PowerClaim]) -> None:
    """Discharge that is spread below the chargers' minimums goes to fewer of them."""
    short = [i for i, claim in enumerate(claims) if -claim.min_kw < kw[i] < 0]
    pool_kw = -sum(kw[i] for i in short)
    for i in sorted(short, key=lambda i: claims[i].turn):
        claim = claims[i]
        able = pool_kw > claim.min_kw / 2 and claim.max_discharge_kw >= claim.min_kw
        kw[i] = -min(max(pool_kw, claim.min_kw), claim.max_discharge_kw) if able else 0.0
        pool_kw += kw[i]
