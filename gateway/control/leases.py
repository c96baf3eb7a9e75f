"""Turns decided powers into setpoints that expire.

All leases end together. If they did not, a dead gateway would leave some chargers back up on
their fallback while others still held more than theirs, and the sum could break a limit. For
the same reason a renewal extends the setpoints below the fallback first, and those above it after.

A lease that would break a coming limit of the utility's goes to zero just before its start. The
gateway replaces it by then, unless it is dead or cut off.
"""

import itertools
import math
from collections.abc import Iterable, Sequence

from gateway.common.clock import offset_s
from gateway.control.allocation import RAMP_DOWN_S, Allocation, discharge_ends
from gateway.control.sequencing import next_setpoints_kw
from gateway.control.snapshot import SessionSnapshot, Snapshot
from gateway.state.setpoints import Lease, Setpoint, SetpointTracker
from gateway.state.site_state import SiteState

_HIGH_ENDS_EARLY_S = 1.0  # so that chargers on their way down lead those on their way up
# A judgement: a charger that is asked for a meter value has sent it by then. An overload from while
# the gateway was down may last this much longer.
_FIRST_READING_S = 5.0
_CLOCK_JITTER_S = 0.5  # between reading the wall clock and the monotonic one
# A judgement: leases are renewed with this share left, and with time for a retry at the least.
_RENEWAL_SHARE, _LEAST_RENEWAL_S = 0.15, 6.0
_LEAST_STEPS = 8  # a lease lasts this many cycles, however long they are
_RUNS_OUT_S = 10.0  # a setpoint that could go on is extended this long before it ends
_OVERRUN_SHARE = 0.005  # of the capacity: half of the margin kept for an SoC in whole percent


class LeaseManager:
    """Turns an allocation into the setpoints that are due, each with its expiry."""

    def __init__(self, state: SiteState) -> None:
        self.waiting = False
        """Something was held back until other chargers answer or their meters report."""
        self.cutting = False
        """The last setpoints lower chargers that may be over a hard limit."""
        self._state = state
        self._serials = itertools.count(1)
        self._ends = self._ended = -math.inf
        self._unread_since: dict[str, float] = {}

    def setpoints(self, snapshot: Snapshot, allocation: Allocation) -> list[Setpoint]:
        """The setpoints to send now, the deepest cuts first. They count as sent from here on."""
        moment = self._state.clock.monotonic()
        self._roll(moment, snapshot.step_s)
        sessions = snapshot.sessions
        connectors = [self._state.connectors[session.connector.id] for session in sessions]
        trackers = [connector.tracker for connector in connectors]
        powers, self.waiting = next_setpoints_kw(sessions, connectors, allocation, moment)
        lagging = [
            session
            for session, tracker in zip(sessions, trackers, strict=True)
            if self._ends_low_too_soon(tracker, moment)
        ]
        # One that does not answer is not waited for, once the others have given way for it.
        lows_lag = any(session.compliant for session in lagging) or (
            bool(lagging) and not _has_headroom(sessions, allocation)
        )
        self.waiting |= lows_lag
        high_ends = (self._ended if lows_lag else self._ends) - _HIGH_ENDS_EARLY_S
        shift = snapshot.now - moment
        overloaded = any(
            min(limit.charge_kw, limit.discharge_kw) < 0 for limit in allocation.hard_limits
        )
        low_ends = max(self._ends, self._inherited_until(moment))
        charge_ends, discharge_ends_at = _before_limits(snapshot, powers)
        setpoints = []
        can_wait = allocation.provisional and _has_headroom(sessions, allocation)
        for i, (session, tracker, kw) in enumerate(zip(sessions, trackers, powers, strict=True)):
            if can_wait and i in allocation.provisional:
                continue
            if kw == 0 < allocation.kw[i] and self._awaits_reading(session, tracker, moment):
                self.waiting = True
                continue
            expires = high_ends if kw > tracker.default_kw else low_ends
            if (held := tracker.confirmed) and kw < held.kw and expires <= moment:
                expires = held.expires  # a cut never waits for a renewal
            zero_at = expires
            if kw < 0:
                zero_at = min(self._ends, self._zero_at(session, kw, moment, shift))
            limited_at = (discharge_ends_at if kw < 0 else charge_ends if kw else math.inf) - shift
            zero_at = min(zero_at, limited_at)
            due = self._due(
                session, tracker, Lease(kw, zero_at, expires, moment, 0), snapshot.step_s
            )
            due |= self._outlasts_guard(session, tracker, shift)
            due |= bool(tracker.latest and tracker.latest.zero_at > limited_at + _CLOCK_JITTER_S)
            if due and zero_at > moment and tracker.may_send(moment, overloaded):
                lease = Lease(kw, zero_at, expires, moment, next(self._serials))
                setpoints.append((kw - session.most_kw, _issue(session, tracker, lease, shift)))
        setpoints.sort()
        lowers = bool(setpoints) and setpoints[0][0] < 0
        self.cutting = lowers and not _has_headroom(sessions, allocation)
        return [setpoint for _, setpoint in setpoints]

    def cuts(self, cuts: Iterable[tuple[SessionSnapshot, float]]) -> list[Setpoint]:
        """Lowers those charging leases to those powers, the deepest cut first.

        Each ends as it would have, or with the other low ones if it falls to the fallback.
        """
        clock, connectors, setpoints = self._state.clock, self._state.connectors, []
        moment, shift = clock.monotonic(), offset_s(clock)
        low_ends = max(self._ends, self._inherited_until(moment))
        for session, kw in cuts:
            tracker = connectors[session.connector.id].tracker
            if (held := tracker.latest) is None or not tracker.may_send(moment, overloaded=True):
                continue
            expires = held.expires if kw > tracker.default_kw else max(held.expires, low_ends)
            zero_at = held.zero_at if kw and held.zero_at < held.expires else expires
            if zero_at > moment:
                lease = Lease(kw, zero_at, expires, moment, next(self._serials))
                setpoints.append((kw - held.kw, _issue(session, tracker, lease, shift)))
        return [setpoint for _, setpoint in sorted(setpoints)]

    def _awaits_reading(
        self, session: SessionSnapshot, tracker: SetpointTracker, moment: float
    ) -> bool:
        """After a restart, only its meter can say what it may keep, so it is not stopped yet."""
        if session.kw is not None or tracker.latest or moment >= tracker.inherited_until:
            return False
        since = self._unread_since.setdefault(session.connector.id, moment)
        return moment - since < _FIRST_READING_S

    def _roll(self, moment: float, step_s: float) -> None:
        lease_s = max(self._state.site.policy.lease_seconds, _LEAST_STEPS * step_s)
        left_s = self._ends - moment
        if left_s <= max(
            _LEAST_RENEWAL_S, _RENEWAL_SHARE * lease_s, step_s + 2 * _HIGH_ENDS_EARLY_S
        ):
            self._ended, self._ends = self._ends, moment + lease_s

    def _inherited_until(self, moment: float) -> float:
        """When the last lease of an earlier process ends. Setpoints below the fallback give way
        to those leases, so they must last as long."""
        return max(
            (
                connector.tracker.inherited_until
                for connector in self._state.connectors.values()
                if connector.tracker.unconfirmed
                and (connector.session or not connector.is_known(moment))
            ),
            default=-math.inf,
        )

    def _ends_low_too_soon(self, tracker: SetpointTracker, moment: float) -> bool:
        for held in tracker.own_leases:
            if held.kw < tracker.default_kw and moment < held.expires < self._ends:
                return True
        return False

    def _zero_at(self, session: SessionSnapshot, kw: float, moment: float, shift: float) -> float:
        lasts_s = (
            session.dischargeable_kwh * session.connector.efficiency / -kw * 3600 - RAMP_DOWN_S
        )
        return min(moment + lasts_s, discharge_ends(session, self._state.site) - shift)

    def _outlasts_guard(
        self, session: SessionSnapshot, tracker: SetpointTracker, shift: float
    ) -> bool:
        """The departure has been brought forward, or the guard lengthened, since its lease."""
        held = tracker.latest
        if held is None or held.kw >= 0:
            return False
        return held.zero_at > discharge_ends(session, self._state.site) - shift + _CLOCK_JITTER_S

    @staticmethod
    def _due(session: SessionSnapshot, tracker: SetpointTracker, new: Lease, step_s: float) -> bool:
        held = tracker.latest
        if held is None or tracker.resend or new.kw != held.kw:
            return True
        if not session.compliant and tracker.unconfirmed and tracker.unconfirmed[-1] is held:
            return False
        if new.expires > held.expires:
            return True
        # It is sent again if it is about to end early, or a discharge would outlast its energy.
        overrun_kwh = (held.zero_at - new.zero_at) * max(0.0, -new.kw) / 3600
        ends_soon = held.zero_at - new.issued <= max(_RUNS_OUT_S, step_s)
        runs_out = ends_soon and new.zero_at > held.zero_at + 1
        return runs_out or overrun_kwh > _OVERRUN_SHARE * (session.capacity_kwh or 0.0)


def _issue(
    session: SessionSnapshot, tracker: SetpointTracker, lease: Lease, shift: float
) -> Setpoint:
    """`shift` is the system clock less the monotonic one."""
    tracker.issue(lease)
    return Setpoint(
        session.connector.id,
        session.transaction_id,
        lease.kw,
        lease.zero_at + shift,
        lease.expires + shift,
        lease.serial,
    )


def _before_limits(snapshot: Snapshot, powers_kw: Sequence[float]) -> tuple[float, float]:
    """When charging, and when discharge, must be over if the powers stay as they are."""
    if not snapshot.coming_limits:
        return math.inf, math.inf
    pairs = list(zip(snapshot.sessions, powers_kw, strict=True))
    charge_kw = sum(max(0.0, kw if s.compliant else s.most_kw) for s, kw in pairs)
    discharge_kw = -sum(min(0.0, kw if s.compliant else s.least_kw) for s, kw in pairs)
    charge_ends = discharge_ends_at = math.inf
    for start, headroom in snapshot.coming_limits:
        if charge_kw > headroom.charge_kw:
            charge_ends = min(charge_ends, start - RAMP_DOWN_S)
        if discharge_kw > headroom.discharge_kw:
            discharge_ends_at = min(discharge_ends_at, start - RAMP_DOWN_S)
    return charge_ends, discharge_ends_at


def _has_headroom(sessions: Sequence[SessionSnapshot], allocation: Allocation) -> bool:
    return all(
        sum(weight * sessions[i].most_kw for i, weight in limit.members) <= limit.charge_kw + 1e-6
        for limit in allocation.hard_limits
    )
