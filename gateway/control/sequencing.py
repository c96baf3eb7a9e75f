"""Lowers first and raises after, so that no moment in between passes a limit.

The allocation fits every limit once all chargers have followed it. But they follow at their own
pace, and one may not follow at all. So:

1. A cut is sent at once.
2. A raise takes only headroom that is free even if every other charger draws the most that it still
   might. A cut frees nothing until that charger's meter has shown it.
3. No charger is lowered for the sake of rule 2. What it is known to hold, it keeps.
4. Charging can absorb a discharge, but only once it is metered and only while its setpoint stands.
   A charge that had yet to start would leave the discharge to be exported.
5. A deeper discharge waits, as a raise does, until the others' meters show headroom for it.

What is held back is sent in a later cycle, which the control loop then runs early.
"""

import math
from collections.abc import Sequence

from gateway.control.allocation import Allocation
from gateway.control.deadband import ROUNDING_KW, apply_deadband, worth_sending
from gateway.control.snapshot import SessionSnapshot
from gateway.state.connector import ConnectorState
from gateway.state.setpoints import SetpointTracker
from optimizer.allocator import HardLimit


def next_setpoints_kw(
    sessions: Sequence[SessionSnapshot],
    connectors: Sequence[ConnectorState],
    allocation: Allocation,
    moment: float,
) -> tuple[list[float], bool]:
    """What each session should be on now, and whether any has to wait for another's meter."""
    trackers = [connector.tracker for connector in connectors]
    kw = apply_deadband(sessions, trackers, allocation, moment)
    wanted = list(kw)
    _raise_after(kw, sessions, trackers, allocation.hard_limits, moment)
    if min(kw, default=0.0) < 0:
        _discharge_into_metered_load(kw, sessions, connectors, allocation.hard_limits, moment)
    return [value or 0.0 for value in kw], kw != wanted  # never -0.0, which reads as discharge


def _under(
    limits: Sequence[HardLimit], chosen: Sequence[int]
) -> dict[int, list[tuple[int, float]]]:
    under: dict[int, list[tuple[int, float]]] = {i: [] for i in chosen}
    for number, limit in enumerate(limits):
        for i, weight in limit.members:
            if i in under:
                under[i].append((number, weight))
    return under


def _raise_after(
    kw: list[float],
    sessions: Sequence[SessionSnapshot],
    trackers: Sequence[SetpointTracker],
    limits: Sequence[HardLimit],
    moment: float,
) -> None:
    """Rules 2 and 3."""
    held = [
        max(0.0, trackers[i].sure_kw(session.setpoint_kw, moment))
        for i, session in enumerate(sessions)
    ]
    rising = [i for i, session in enumerate(sessions) if session.compliant and kw[i] > held[i]]
    if not rising:
        return
    slack = [
        limit.charge_kw - sum(w * sessions[i].most_kw for i, w in limit.members) for limit in limits
    ]
    for i, above in _under(limits, rising).items():
        session = sessions[i]
        free_kw = session.most_kw + min(
            (slack[n] / weight for n, weight in above), default=math.inf
        )
        held_kw = held[i]
        # Under a lease from an earlier process, only its meter says what it is already allowed.
        if moment < trackers[i].inherited_until:
            held_kw = session.kw or 0.0
        allowed_kw = max(free_kw, held_kw, 0.0)
        if kw[i] > allowed_kw + ROUNDING_KW:
            kw[i] = allowed_kw if allowed_kw >= max(session.connector.min_kw, 0.1) else 0.0
            # Half a raise costs a write of its own, so it has to be a large one.
            setpoint_kw = session.setpoint_kw or 0.0
            if 0 < setpoint_kw <= allowed_kw and not worth_sending(session, kw[i], 0.0):
                kw[i] = setpoint_kw
        for number, weight in above:
            slack[number] -= weight * max(0.0, kw[i] - session.most_kw)


def _discharge_into_metered_load(
    kw: list[float],
    sessions: Sequence[SessionSnapshot],
    connectors: Sequence[ConnectorState],
    limits: Sequence[HardLimit],
    moment: float,
) -> None:
    """Rules 4 and 5."""
    for limit in limits:
        headroom_kw = limit.discharge_kw + sum(
            w * min(kw[i], connectors[i].absorbs_kw(moment)) for i, w in limit.members if kw[i] > 0
        )
        giving = [(i, w) for i, w in limit.members if kw[i] < 0]
        giving_kw = -sum(w * kw[i] for i, w in giving)
        if giving_kw > max(headroom_kw, 0.0) + ROUNDING_KW:
            for i, _ in giving:
                kw[i] *= max(headroom_kw, 0.0) / giving_kw
        slack_kw = headroom_kw + sum(w * sessions[i].least_kw for i, w in limit.members)
        for i, weight in giving:
            session = sessions[i]
            held_kw = connectors[i].tracker.sure_kw(session.setpoint_kw, moment)
            deepest_kw = min(session.least_kw - slack_kw / weight, held_kw, 0.0)
            if kw[i] < deepest_kw - ROUNDING_KW:
                kw[i] = deepest_kw
            if kw[i] > -max(session.connector.min_kw, 0.02) + ROUNDING_KW:
                kw[i] = 0.0
            slack_kw -= weight * max(0.0, session.least_kw - kw[i])
