"""What one connector has been told, and therefore what it might be doing.

A message can be late, lost or refused, and so can its reply. The tracker therefore gives a range
of power, and never one value, by these rules. Its times are monotonic.

1. A setpoint counts from the moment that it is issued, because it may arrive at once.
2. The one before it counts until the charger accepts the new one, and for `MEMORY_S` after that
   when the question is about the past, because readings are older than setpoints.
3. A refused setpoint stops counting. One with no reply counts until it expires, as it may be in
   force.
4. After a reconnect even the confirmed setpoint is unconfirmed: the charger may have rebooted.
5. A lease from an earlier process is not known, so it counts as every power that it could name.
6. Once a lease has expired, the charger is on its default: the fallback, or full power if it would
   not store one.
7. A charger that fails to accept is asked again ever more slowly, to spare its flash and its link.
   An overload shortens that wait.
"""

import math
from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple

# A judgement: a setpoint that was replaced longer ago has had its effect, and two reports have
# shown that.
MEMORY_S = 30.0
# A judgement: a sound link answers within a second, and the others must not wait for the whole
# time-out of a call.
_UNANSWERED_S = 3.0
# A judgement: a stop lasts the first, or the second once there have been three within the third. It
# trades a contactor's life against a vehicle's wait.
_PAUSE_S, _LONG_PAUSE_S, _OFTEN_S = 10.0, 300.0, 900.0
_OVERLOAD_RETRY_S = 10.0  # the default time-out of an OCPP call
_INHERITED = -1  # the serial of a lease from an earlier process
# A judgement: quick for one lost message, and slow for a charger that always refuses.
_RETRY_S = (2.0, 5.0, 15.0, 30.0, 60.0)


class Setpoint(NamedTuple):
    """Hold `kw` until `zero_at`, then nothing until `expires`, then the stored fallback.

    `zero_at` is before `expires` for a discharge that would run out of spare energy, and for a
    power that would break a coming limit of the utility's.
    """

    connector_id: str
    transaction_id: str
    kw: float
    zero_at: float
    expires: float
    serial: int


class SetpointResult(Enum):
    """What came of sending a setpoint to its charger."""

    ACCEPTED = auto()
    REFUSED = auto()
    """Certainly not in force: rejected, or never sent."""
    UNKNOWN = auto()
    """No reply, so either this setpoint or the one before may be in force."""


class Lease(NamedTuple):
    """A setpoint as the tracker keeps it, with monotonic times."""

    kw: float
    zero_at: float
    expires: float
    issued: float
    serial: int


class SetpointTracker:
    """The setpoints that one connector was sent and has confirmed, and bounds on what it holds."""

    def __init__(self, default_kw: float) -> None:
        self.default_kw = default_kw
        """What the charger does with no lease: its fallback, or full power until it has one."""
        self.latest: Lease | None = None
        self.confirmed: Lease | None = None
        self.unconfirmed: list[Lease] = []
        self.switched = -math.inf
        self.changed = -math.inf
        """When a setpoint for a different power was last issued."""
        self.resend = False
        self._stops: tuple[float, ...] = ()
        """The last three."""
        self._failures = 0
        self._retry_at = -math.inf
        self._waiting_since: float | None = None
        self._replaced: list[tuple[float, float]] = []
        """When each recent power was last replaced, the newest first."""

    def issue(self, lease: Lease) -> None:
        if self.latest is None or lease.kw != self.latest.kw:
            self.changed = lease.issued
        if self.latest is not None and (lease.kw == 0) != (self.latest.kw == 0):
            self.switched = lease.issued
            if lease.kw == 0:
                self._stops = (*self._stops[-2:], lease.issued)
        self.latest = lease
        forgotten = lease.issued - MEMORY_S
        self.unconfirmed = [old for old in self.unconfirmed if old.expires > forgotten] + [lease]
        self.resend = False
        if self._waiting_since is None:
            self._waiting_since = lease.issued

    def answer(self, serial: int, answer: SetpointResult, now: float) -> None:
        lease = next((lease for lease in self.unconfirmed if lease.serial == serial), None)
        if lease is None:
            return
        if answer is SetpointResult.ACCEPTED:
            self._confirm(lease, now)
        elif answer is SetpointResult.REFUSED:
            self.unconfirmed.remove(lease)
        if lease is self.latest:
            self._waiting_since = None
            if answer is not SetpointResult.ACCEPTED:
                self._retry_at = now + _RETRY_S[min(self._failures, len(_RETRY_S) - 1)]
                self._failures += 1
                self.resend = True

    def _confirm(self, lease: Lease, now: float) -> None:
        before = {self._power(old, now) for old in self.unconfirmed if old.serial < lease.serial}
        before.add(self._power(self.confirmed, now))
        before.discard(lease.kw)
        self._replaced = [(now, kw) for kw in before] + [
            (at, kw) for at, kw in self._replaced if at >= now - MEMORY_S and kw not in before
        ]
        self.unconfirmed = [newer for newer in self.unconfirmed if newer.serial > lease.serial]
        self.confirmed = lease
        self._failures = 0
        self._waiting_since = self.unconfirmed[0].issued if self.unconfirmed else None

    def doubt(self) -> None:
        """The charger may have lost its lease: it has reconnected, or our clock has stepped."""
        if self.confirmed is not None:
            self.unconfirmed.insert(0, self.confirmed)
        self.confirmed = None
        self.resend = True
        self._failures = 0
        self._retry_at = -math.inf
        self._waiting_since = None

    def inherit(self, powers_kw: Iterable[float], until: float, now: float) -> None:
        """It may be under any of these, by a lease from before this process began."""
        own = [lease for lease in self.unconfirmed if lease.serial != _INHERITED]
        self.unconfirmed = [Lease(kw, until, until, now, _INHERITED) for kw in powers_kw] + own

    @property
    def inherited_until(self) -> float:
        return max(
            (d.expires for d in self.unconfirmed if d.serial == _INHERITED), default=-math.inf
        )

    @property
    def own_leases(self) -> list[Lease]:
        """The one that it is known to hold or, failing that, those of this process that it may."""
        if self.confirmed is not None:
            return [self.confirmed]
        return [lease for lease in self.unconfirmed if lease.serial != _INHERITED]

    def held_kw(self, now: float) -> float:
        """The power of the setpoint that it most likely holds."""
        return self._power(self.confirmed or self.latest, now)

    def zero_since(self, since: float, now: float) -> float | None:
        """When it was last told to draw nothing, if that has been in force at or after `since`.

        It is minus infinity for a default of zero with no lease before it.
        """
        latest = self.latest
        if latest is None:
            return -math.inf if self.default_kw == 0 and now >= self.inherited_until else None
        if latest.kw == 0 and now < latest.expires:
            return self.changed
        if self._power(latest, now) == 0:
            return latest.zero_at
        if self.switched < since:
            return None
        return self._stops[-1] if self._stops else self.switched

    def successor(self, now: float) -> "SetpointTracker":
        """For the next session, at a charger whose leases do not end with their transaction."""
        leases = [self.confirmed, *self.unconfirmed]
        lasting = [d for d in leases if d and d.kw > self.default_kw and d.expires > now]
        tracker = SetpointTracker(self.default_kw)
        tracker.inherit(
            {d.kw for d in lasting}, max((d.expires for d in lasting), default=now), now
        )
        return tracker

    def stuck(self, now: float) -> bool:
        """It has refused, or not answered, so nothing may rely on its next setpoint."""
        since = self._waiting_since
        return self._failures > 0 or (since is not None and now - since > _UNANSWERED_S)

    def pausing(self, now: float) -> bool:
        """Contactors wear, so a stop lasts a while, and longer once stops come often."""
        if self.latest is None or self.latest.kw != 0 or not self._stops:
            return False
        often = len(self._stops) == 3 and self._stops[-1] - self._stops[0] < _OFTEN_S
        return now - self._stops[-1] < (_LONG_PAUSE_S if often else _PAUSE_S)

    def may_send(self, now: float, overloaded: bool) -> bool:
        retry_at = self._retry_at
        if overloaded and self.latest is not None:
            retry_at = min(retry_at, self.latest.issued + _OVERLOAD_RETRY_S)
        return not self._failures or (self._waiting_since is None and now >= retry_at)

    def sure_kw(self, setpoint_kw: float | None, now: float) -> float:
        """How much of that setpoint it is known to be under. Ordering more may be a rise."""
        if setpoint_kw is None or not self.unconfirmed:
            return setpoint_kw or 0.0
        low, high = self.bounds_kw(now, now)
        return (
            min(max(low, 0.0), setpoint_kw) if setpoint_kw > 0 else max(min(high, 0.0), setpoint_kw)
        )

    def bounds_kw(self, since: float, now: float) -> tuple[float, float]:
        """The lowest and highest power that it may have been under from `since` until now.

        A cycle asks this several times of each connector, so the usual case calls nothing.
        """
        held = self.confirmed
        if held is not None and now < held.zero_at and now < held.expires and not self.unconfirmed:
            low = high = held.kw
        else:
            powers = [self._power(held, now)]
            if held is not None and held.zero_at <= now:
                powers.append(self._power(held, since))
            for lease in self.unconfirmed:
                powers += self._power(lease, now), self._power(lease, since)
            low, high = min(powers), max(powers)
        for replaced_at, kw in self._replaced:
            if replaced_at <= since:
                break
            if kw < low:
                low = kw
            elif kw > high:
                high = kw
        return low, high

    def _power(self, lease: Lease | None, at: float) -> float:
        if lease is None or at >= lease.expires:
            return self.default_kw
        return lease.kw if at < lease.zero_at else 0.0
