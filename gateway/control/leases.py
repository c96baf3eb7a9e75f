"""Turns decided powers into orders that expire.

All leases end together. If they did not, a dead gateway would leave some chargers back up on
their fallback while others still held more than theirs, and the sum could break a limit. For
the same reason a renewal extends the orders below the fallback first, and those above it after.
"""

import itertools
import math
from collections.abc import Sequence

from gateway.control.decide import RAMP_DOWN_S, Decision, discharge_ends
from gateway.control.depot import Depot
from gateway.control.ledger import Lease, Ledger
from gateway.control.pacing import pace
from gateway.control.snapshot import Snapshot, Stay
from gateway.control.values import Order

_HIGH_ENDS_EARLY_S = 1.0  # so that chargers on their way down lead those on their way up
_CLOCK_JITTER_S = 0.5  # between reading the wall clock and the monotonic one


class Leases:
    def __init__(self, depot: Depot) -> None:
        self.waiting = False
        """Something was held back until other chargers answer or their meters report."""
        self._depot = depot
        self._serials = itertools.count(1)
        self._ends = self._ended = -math.inf

    def orders(self, snapshot: Snapshot, decision: Decision) -> list[Order]:
        """The orders to send now, those that lower first. They count as sent from here on."""
        moment = self._depot.clock.monotonic()
        self._roll(moment, snapshot.step_s)
        stays = snapshot.stays
        outlets = [self._depot.outlets[stay.outlet.id] for stay in stays]
        ledgers = [outlet.ledger for outlet in outlets]
        powers, self.waiting = pace(stays, outlets, decision, moment)
        lagging = [
            stay
            for stay, ledger in zip(stays, ledgers, strict=True)
            if self._ends_low_too_soon(ledger, moment)
        ]
        # One that does not answer is not waited for, once the others have made room for it.
        lows_lag = any(stay.obeys for stay in lagging) or (
            bool(lagging) and not _has_room(stays, decision)
        )
        self.waiting |= lows_lag
        high_ends = (self._ended if lows_lag else self._ends) - _HIGH_ENDS_EARLY_S
        shift = snapshot.now - moment
        overloaded = any(min(cap.charge_kw, cap.discharge_kw) < 0 for cap in decision.caps)
        low_ends = max(self._ends, self._inherited_until(moment))
        orders = []
        for stay, ledger, kw in zip(stays, ledgers, powers, strict=True):
            expires = high_ends if kw > ledger.default_kw else low_ends
            if (held := ledger.confirmed) and kw < held.kw and expires <= moment:
                expires = held.expires  # a cut never waits for a renewal
            rests = min(self._ends, self._rests(stay, kw, moment, shift)) if kw < 0 else expires
            due = self._due(stay, ledger, Lease(kw, rests, expires, moment, 0), snapshot.step_s)
            due |= self._outlasts_guard(stay, ledger, shift)
            if due and rests > moment and ledger.may_send(moment, overloaded):
                serial = next(self._serials)
                ledger.issue(Lease(kw, rests, expires, moment, serial))
                order = Order(
                    stay.outlet.id, stay.transaction_id, kw, rests + shift, expires + shift, serial
                )
                orders.append((kw - stay.most_kw, order))
        return [order for _, order in sorted(orders)]

    def _roll(self, moment: float, step_s: float) -> None:
        # A simulation's steps may be longer than the lease itself.
        lease_s = max(self._depot.site.policy.lease_seconds, 8 * step_s)
        left_s = self._ends - moment
        if left_s <= max(6.0, 0.15 * lease_s, step_s + 2 * _HIGH_ENDS_EARLY_S):
            self._ended, self._ends = self._ends, moment + lease_s

    def _inherited_until(self, moment: float) -> float:
        """Orders below the fallback make room for leases of an earlier process, so last as long."""
        unsure = (outlet for outlet in self._depot.outlets.values() if outlet.ledger.doubtful)
        outlets = (outlet for outlet in unsure if outlet.session or not outlet.is_known(moment))
        return max((outlet.ledger.inherited_until for outlet in outlets), default=-math.inf)

    def _ends_low_too_soon(self, ledger: Ledger, moment: float) -> bool:
        for held in ledger.own_leases:
            if held.kw < ledger.default_kw and moment < held.expires < self._ends:
                return True
        return False

    def _rests(self, stay: Stay, kw: float, moment: float, shift: float) -> float:
        lasts_s = stay.spare_kwh * stay.outlet.efficiency / -kw * 3600 - RAMP_DOWN_S
        return min(moment + lasts_s, discharge_ends(stay, self._depot.site) - shift)

    def _outlasts_guard(self, stay: Stay, ledger: Ledger, shift: float) -> bool:
        """The departure has been brought forward, or the guard lengthened, since its lease."""
        held = ledger.latest
        if held is None or held.kw >= 0:
            return False
        return held.rests > discharge_ends(stay, self._depot.site) - shift + _CLOCK_JITTER_S

    @staticmethod
    def _due(stay: Stay, ledger: Ledger, new: Lease, step_s: float) -> bool:
        held = ledger.latest
        if held is None or ledger.resend or new.kw != held.kw:
            return True
        if not stay.obeys and ledger.doubtful and ledger.doubtful[-1] is held:
            return False
        if new.expires > held.expires:
            return True
        if new.kw >= 0:
            return False
        # Half of the margin kept for a rounded state of charge may be used before a correction.
        overrun_kwh = (held.rests - new.rests) * -new.kw / 3600
        runs_out = held.rests - new.issued <= max(10.0, step_s) and new.rests > held.rests + 1
        return runs_out or overrun_kwh > 0.005 * (stay.capacity_kwh or 0.0)


def _has_room(stays: Sequence[Stay], decision: Decision) -> bool:
    return all(
        sum(weight * stays[i].most_kw for i, weight in cap.members) <= cap.charge_kw + 1e-6
        for cap in decision.caps
    )
