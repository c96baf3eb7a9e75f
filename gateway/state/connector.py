"""The live state of one connector: its link, its meter, and how far it follows its setpoints.

A charger reports its power only every ten seconds or so, and follows a setpoint some seconds late.
So its power is known as a range. `drawing` gives that for a past instant, to take the charger out
of a meter reading. `bounds` gives it from now on, to keep a limit. Whatever is in doubt widens the
range: a lost link, a setpoint with no reply, a reading that is past its setpoint.

Many chargers send no samples while no energy flows. One that is online and says that it is
suspended then reads zero, unless its meter has contradicted that status. Its setpoint still counts
against every limit, so its headroom goes to others only once it has accepted a lower one.
"""

import math
import statistics
from dataclasses import dataclass, field
from typing import NamedTuple

from gateway.site.wiring import Connector
from gateway.state.faults import FaultState
from gateway.state.session import Session
from gateway.state.setpoints import MEMORY_S, SetpointTracker

# A judgement: it outlasts a report every minute, the slowest that is usual, by half.
READING_MAX_AGE_S = 90.0
# A judgement: a compliant charger has followed a setpoint by now. Much less would blame ordinary
# ramps, and more would be slow to make way for one that ignores it.
_SETTLE_S = 5.0
# A judgement: the site meter may show the chargers as they were this long ago, which is one poll
# and some.
METER_LAG_S = 1.5
OVERDUE_S = 20.0  # two of the 10 s reports that chargers are asked for
# A judgement: a noncompliant charger is told again this often, which its flash can bear.
_RESEND_S = 30.0
# A judgement: a charger that has sent no status this long after connecting never will.
_TELLS_WITHIN_S = 60.0
_ROUNDING_KW = 0.005  # half of the last digit of a reading in hundredths of a kW
# A judgement: it outlasts the heartbeats of a charger that never answers pings, so that its
# headroom stays steady.
_QUIET_S = 60.0
# A judgement: a charger may be off its setpoint by this floor and this share of its rating, as it
# rounds to amps and its voltage varies. Its meter may be off by a share of the reading on top.
_TOLERANCE_KW, _TOLERANCE_SHARE, _METER_ERROR = 0.2, 0.02, 0.05
# OCPP statuses in which it is the charger, and not the vehicle, that keeps the power at zero.
_WITHHOLDS = {"suspendedevse", "faulted", "unavailable"}
_SUSPENDED = {"suspendedev", "suspendedevse"}
_INFERRED_EVERY_S = 1.0  # one cycle


class PowerReading(NamedTuple):
    """A value in kW, and the monotonic time at which it was taken."""

    value: float
    at: float


_NEVER_READ = PowerReading(0.0, -math.inf)


@dataclass(slots=True, eq=False)
class ConnectorState:
    """What is known now of one connector, and the range of power that it may be drawing."""

    spec: Connector
    online: bool = False
    status: str = "Unknown"
    faults: FaultState = field(default_factory=FaultState)
    untold_until: float = -math.inf
    """Until then it may have a session that it has not reported since it connected."""
    fallback_stored: bool | None = None
    """None until the charger has connected; it is then trusted to hold one from before."""
    held_fallback_kw: float = 0.0
    """An earlier fallback, which it keeps until it has taken the present one."""
    inherited: tuple[tuple[float, float], float] | None = None
    """The powers that a lease from an earlier process may name, and when it ends at last."""
    session: Session | None = None
    tracker: SetpointTracker = field(init=False)
    reading: PowerReading | None = None
    noncompliant: bool = False
    excess_kw: float = 0.0
    """How far past its setpoint it runs, if by too little to count as noncompliant."""
    accepted_kw: float = math.inf
    cap_kw: float = math.inf
    discharge_cap_kw: float = math.inf
    """These two are the most that a back end's profiles allow now."""
    quiet_at: float = -math.inf
    ends_on_zero: bool = False
    """Its charger is known to end a transaction whose limit is zero."""
    needs_restart: bool = False
    """That has happened to this session, whose vehicle is still plugged in."""
    lease_outlasts: bool = False
    """It may hold a lease that does not end with its transaction."""
    _said: str = ""
    _said_at: float = -math.inf
    """Its status since it connected, in full and in lower case, and when that came."""
    _sample: PowerReading | None = None
    _inferred: bool = False
    """`reading` is a zero that follows from its status, and `_sample` the last real one."""
    _before: PowerReading | None = None
    _resent: float = -math.inf
    _counted: float = -math.inf
    _heard: float = -math.inf
    _received: float = -math.inf
    _began: float = -math.inf
    _gaps_s: tuple[float, ...] = ()
    """Between its last six reports."""
    _due_s: float | None = None
    """How long it may take to report, once its interval is known."""
    _leftover: PowerReading = _NEVER_READ

    def __post_init__(self) -> None:
        self.tracker = SetpointTracker(self.spec.fallback_kw)

    @property
    def tolerance_kw(self) -> float:
        return _TOLERANCE_KW + _TOLERANCE_SHARE * self.spec.max_kw

    @property
    def probe_kw(self) -> float:
        """An offer whose refusal shows clearly on the charger's meter."""
        return 2 * self.tolerance_kw

    @property
    def is_out_of_order(self) -> bool:
        return self.status in ("Faulted", "Unavailable")

    @property
    def takes_kw(self) -> float:
        """What it was seen to take, while that is less than it is offered."""
        if self.accepted_kw == math.inf:
            return math.inf
        kw = self.accepted_kw - self.probe_kw
        return kw if kw > self.tolerance_kw else 0.0

    @property
    def fallback_kw(self) -> float:
        return max(self.spec.fallback_kw, self.held_fallback_kw)

    @property
    def default_kw(self) -> float:
        return self.spec.max_kw if self.fallback_stored is False else self.fallback_kw

    @property
    def setpoint_kw(self) -> float:
        if self.session is None:
            return 0.0
        return self.default_kw if self.tracker.latest is None else self.tracker.latest.kw

    @property
    def newcomer_kw(self) -> float:
        """What a vehicle that plugged in unseen would add to the present setpoint."""
        return max(0.0, self.default_kw - max(self.setpoint_kw, 0.0))

    def begin(self, session: Session | None, now: float) -> None:
        """Start afresh with a new session, or with none."""
        if self.session is not None and self.reading is not None:
            self._leftover = PowerReading(self.reading.value, now)
        self.session, self.untold_until = session, -math.inf
        if session is not None:
            session.counted_from = now
        self._counted = self._heard = self._began = now
        fresh = SetpointTracker(self.default_kw)
        self.tracker = self.tracker.successor(now) if self.lease_outlasts else fresh
        self.reading = self._before = self._sample = None
        self.needs_restart = self._inferred = False
        self.noncompliant, self.excess_kw = False, 0.0
        self.accepted_kw = math.inf

    def inherit(self, max_kw: float, max_discharge_kw: float, until: float, now: float) -> None:
        """An earlier process may have given it a lease of any such power, which lasts that long."""
        self.inherited = ((max_kw, -max_discharge_kw), until)
        if not self.online or self.tracker.inherited_until > now:
            self.tracker.inherit(*self.inherited, now)

    def disinherit(self) -> None:
        """It is empty, and most leases end with their transaction."""
        if not self.lease_outlasts:
            self.inherited, self.tracker = None, SetpointTracker(self.default_kw)

    def hear_status(self, status: str, now: float) -> None:
        """Both kinds of suspension are shown as one. An empty status withdraws the last."""
        said = status.lower()
        self.status = "Suspended" if said in _SUSPENDED else status or self.status
        if said != self._said:
            self._said, self._said_at = said, now
        if self._inferred and said not in _SUSPENDED and not self.needs_restart:
            self._stop_inferring(now)
            if said == "charging" and self.session:
                self.accepted_kw = math.inf
                self.session.fullness.note(now, takes=True, offered_since=None)

    def restart(self, transaction_id: str, now: float) -> None:
        """Its session goes on in a new transaction, which has none of the old one's profiles."""
        if self.session:
            self.session.transaction_id = transaction_id
        self._stop_inferring(now)
        self.needs_restart, self._began, self.accepted_kw = False, now, math.inf
        self.tracker.doubt()

    def _stop_inferring(self, now: float) -> None:
        self.count_energy(now)
        self.reading = self._before = None
        self._inferred = False

    def zero_for_s(self, now: float) -> float | None:
        """For how long its limit has been zero, if it is now or was a moment ago."""
        since = self.tracker.zero_since(now - _SETTLE_S, now)
        return None if since is None else now - max(since, self._began)

    def rejoin(self, now: float) -> None:
        """It may have rebooted meanwhile, so neither its lease nor its last reading is sure."""
        self.count_energy(now)
        if not self.online:
            self.untold_until = now + _TELLS_WITHIN_S
        self.online = True
        if now - self._received > METER_LAG_S:  # a first message may come before this is called
            self.reading = None
        self.tracker.doubt()

    def is_known(self, now: float) -> bool:
        """It is online, and has said whether it has a vehicle. If not, it counts as offline."""
        if self.session is not None:
            return self.online
        # The next vehicle would start on that lease, unseen for a moment.
        lingers = self.lease_outlasts and now < self.tracker.inherited_until
        return self.online and now >= self.untold_until and not lingers

    def kw(self, now: float) -> float | None:
        if not self.online:
            return None
        if self.reading is not None and now - self.reading.at <= READING_MAX_AGE_S:
            return self.reading.value
        return 0.0 if self.session is None and self.status == "Available" else None

    def likely_kw(self, now: float) -> float:
        """For when `kw` is missing: its setpoint, or what it was last seen to take of that."""
        earlier_kw = self.session.earlier_kw if self.session else None
        if self.reading is None and earlier_kw is not None and now < self.tracker.inherited_until:
            return earlier_kw
        setpoint_kw = self.tracker.held_kw(now)
        takes_less = self.accepted_kw < math.inf or self.tracker.latest is None or self.noncompliant
        if self.reading is None or not takes_less:
            return setpoint_kw
        return self.reading.value if self.noncompliant else min(self.reading.value, setpoint_kw)

    def count_energy(self, now: float) -> None:
        """Bring the session's energy up to now. Call it before a reading changes."""
        if self.session is None or now <= self._counted:
            return
        reading, counted = self.reading, self._counted
        if reading is None or not self.online or counted - reading.at > READING_MAX_AGE_S:
            kw = self._within_setpoints(0.0, counted, now)
        elif self.tracker.changed > reading.at or self._hides_discharge(reading.value):
            kw = self._within_setpoints(reading.value, max(reading.at, counted - MEMORY_S), now)
        else:
            kw = reading.value
        self.session.count(kw, counted, now)
        self._counted = now

    def _within_setpoints(self, kw: float, since: float, now: float) -> float:
        """A cut or a discharge counts from when it was sent, so the SoC is never overestimated."""
        if kw > 0 and not self.noncompliant:
            kw = min(kw, max(self.tracker.bounds_kw(now, now)[1], 0.0))
        low_kw = self.tracker.bounds_kw(since, now)[0]
        return min(kw, low_kw) if low_kw < 0 else kw

    def _hides_discharge(self, kw: float) -> bool:
        """A charger that meters only import reads nothing while it discharges."""
        latest = self.tracker.latest
        return latest is not None and latest.kw < 0 and abs(kw) <= self.tolerance_kw

    def meter(self, kw: float, at: float, now: float) -> None:
        reading = self.reading
        if self._inferred and reading is not None:
            if at < self._said_at - METER_LAG_S:
                return
            at = max(at, reading.at)
        elif reading is not None and at < reading.at:
            return
        elif reading is not None and at > reading.at:
            self._note_gap(at - reading.at)
        self._received, self._sample, self._inferred = now, PowerReading(kw, at), False
        self._take_reading(kw, at, now)

    def infer_reading(self, now: float) -> None:
        """Read zero, if its status says that nothing flows and no sample does."""
        if not (self.needs_restart or self._said in _SUSPENDED) or not self.online:
            return
        is_fresh = self._inferred and self.reading and now - self.reading.at < _INFERRED_EVERY_S
        if self.session and not is_fresh and (self.needs_restart or self._is_silently_idle(now)):
            self.count_energy(now)
            self._inferred = True
            self._take_reading(0.0, now, now)

    def _is_silently_idle(self, now: float) -> bool:
        if self.setpoint_kw < 0:  # No standard says which status goes with a discharge.
            return False
        kw, at = self._sample or (math.inf, self._began)
        flows = abs(kw) > self.tolerance_kw
        if self._sample and flows and at > self._said_at + _SETTLE_S:
            return False
        # A charger that ignores a zero limit may still say that it withholds power, so that word
        # counts only once a sample is overdue.
        prompt = flows and self._said == "suspendedev"
        return self._inferred or now - at > (METER_LAG_S if prompt else self._due_s or OVERDUE_S)

    def _take_reading(self, kw: float, at: float, now: float) -> None:
        self._before, self.reading, self._heard = self.reading, PowerReading(kw, at), at
        if self.session is not None and self.tracker.latest is not None:
            was_noncompliant = self.noncompliant
            self._judge_compliance(kw, at, now)
            # No setpoint says what it did between its reports, so that energy is only a guess.
            if was_noncompliant or self.noncompliant:
                self.session.counted_from = max(self.session.counted_from, at)
            least_kw = self.tracker.bounds_kw(at - MEMORY_S, now)[0]
            self._judge_uptake(kw, least_kw)
            self._judge_fullness(self.session, kw, at, least_kw)

    def _note_gap(self, gap_s: float) -> None:
        """The median, so that one lost report is not taken for its interval."""
        gaps_s = (*self._gaps_s[-4:], gap_s)
        if gaps_s != self._gaps_s and len(gaps_s) > 1:
            usual_s = statistics.median_low(gaps_s)
            self._due_s = min(max(OVERDUE_S, 1.5 * usual_s), READING_MAX_AGE_S)
        self._gaps_s = gaps_s

    def _judge_compliance(self, kw: float, at: float, now: float) -> None:
        # Once caught, it must match the setpoint in force, not merely a recent one.
        low, high = self.tracker.bounds_kw(at if self.noncompliant else at - _SETTLE_S, now)
        slack_kw = self.tolerance_kw + _METER_ERROR * abs(kw)
        self.noncompliant = abs(_beyond(kw, low, high)) > slack_kw
        excess_kw = _beyond(kw, *self.tracker.bounds_kw(at, now))
        if self.noncompliant:
            self.excess_kw = 0.0
        elif abs(excess_kw) <= slack_kw:  # else it is still on its way
            self.excess_kw = math.copysign(self._kept_for(abs(excess_kw), slack_kw), excess_kw)
        if self.noncompliant and now - self._resent >= _RESEND_S:
            self._resent = now
            self.tracker.resend = True

    def _kept_for(self, excess_kw: float, slack_kw: float) -> float:
        step_kw = self.tolerance_kw / 5  # so that a flickering reading costs no writes
        headroom_kw = step_kw * math.ceil((excess_kw - _ROUNDING_KW) / step_kw)
        # One that did not come down with its setpoint may be running flat out.
        changed = self._before is not None and self.tracker.changed >= self._before.at
        return slack_kw if changed and headroom_kw > abs(self.excess_kw) > 0 else headroom_kw

    def _judge_uptake(self, kw: float, least_kw: float) -> None:
        """`least_kw` is the least that it has lately been offered."""
        # A little more than it takes stays on offer, which shows when it wants more again.
        probe_kw = self.probe_kw
        if kw >= self.accepted_kw - probe_kw / 2:
            self.accepted_kw = math.inf
        elif least_kw > max(kw, 0.0) + 1.5 * probe_kw:
            self.accepted_kw = max(kw, 0.0) + probe_kw

    def _judge_fullness(self, session: Session, kw: float, at: float, least_kw: float) -> None:
        offered = least_kw >= max(kw, 0.0) + self.tolerance_kw
        before = self._before.at if self._before else at
        withheld = self.needs_restart or self._said in _WITHHOLDS
        session.fullness.note(
            at,
            takes=kw > self.tolerance_kw,
            offered_since=before if offered and not withheld else None,
        )

    def overdue(self, at: float) -> bool:
        """Its last reading no longer says what it draws."""
        return self.session is not None and at - self._heard > (self._due_s or OVERDUE_S)

    def has_gone_quiet(self, at: float) -> bool:
        """It has been reporting its power, and has stopped."""
        return self._due_s is not None and self.overdue(at)

    def reported_twice_since(self, since: float) -> bool:
        """One report may be a mean over the time before it."""
        return self._before is not None and self._before.at >= since

    def recent_change_kw(self, now: float) -> tuple[float, float]:
        """By how much its setpoint has lately been raised, and lowered."""
        if self.session is None:
            return math.inf, math.inf
        low, high = self.tracker.bounds_kw(now - MEMORY_S, now)
        if now - self._began < MEMORY_S:
            low, high = min(low, 0.0), max(high, 0.0)
        kw = self.setpoint_kw
        return kw - low if kw > low else 0.0, high - kw if high > kw else 0.0

    def drawing(self, at: float, now: float) -> tuple[float, float]:
        """The least and most that it may have been drawing in a site reading taken at `at`.

        One that is `overdue` may also have stopped.
        """
        low, high = self._drawing(at, now) if self.session is not None else (0.0, 0.0)
        if at - METER_LAG_S < self._leftover.at != at:
            low, high = low + min(self._leftover.value, 0.0), high + max(self._leftover.value, 0.0)
        return low, high

    def _drawing(self, at: float, now: float) -> tuple[float, float]:
        reading = self.reading
        if reading is not None and reading.at == at:
            return reading.value, reading.value
        if reading is None or now - reading.at > READING_MAX_AGE_S:
            low, high = self.tracker.bounds_kw(at - _SETTLE_S, now)
            return min(low, 0.0), max(high, 0.0)
        kw = reading.value
        if self.noncompliant or self._has_settled(reading, now):
            may_have_stopped = self.noncompliant and at - reading.at > METER_LAG_S
            low, high = min(kw, 0.0) if may_have_stopped else kw, kw
        else:
            # On its way. It stops drawing when told, but may be slow to start.
            low, high = self.tracker.bounds_kw(at - _SETTLE_S, now)
            if self.excess_kw:
                low, high = low + min(self.excess_kw, 0.0), high + max(self.excess_kw, 0.0)
            low, high = min(low, max(kw, 0.0)), max(high, min(kw, 0.0))
        if self._before is not None and reading.at > at - METER_LAG_S:
            low, high = min(low, self._before.value), max(high, self._before.value)
        return low, high

    def _has_settled(self, reading: PowerReading, now: float) -> bool:
        """That reading is at its one setpoint since, or the setpoint had long been the same."""
        low, high = self.tracker.bounds_kw(reading.at, now)
        if low == high and abs(reading.value - high - self.excess_kw) <= self.tolerance_kw:
            return True
        # The tracker forgets old setpoints, and a reading may be older still.
        if self.tracker.changed > reading.at or self._hides_discharge(reading.value):
            return False
        low, high = self.tracker.bounds_kw(reading.at - MEMORY_S, now)
        return low == high

    def absorbs_kw(self, now: float) -> float:
        """The charging that is metered, and that its setpoints have allowed ever since."""
        reading = self.reading
        if reading is None or self.overdue(now) or now - reading.at > READING_MAX_AGE_S:
            return 0.0
        if reading.at < min(self.tracker.changed, now - MEMORY_S):
            return 0.0  # the tracker may have forgotten a stop in between
        kw, group = min(reading.value, self.tracker.bounds_kw(reading.at, now)[0]), self.spec.group
        side_unknown = group.current == "dc" and group.power_side is None
        return max(0.0, kw) * (self.spec.efficiency if side_unknown else 1.0)

    def is_quiet(self, now: float) -> bool:
        """It leaves pings unanswered. One that is stuck has its default in its bounds already."""
        return now - self.quiet_at <= _QUIET_S and not self.tracker.stuck(now)

    def bounds(self, now: float) -> tuple[float, float]:
        """The least and most that it might draw until its lease ends or its meter says less."""
        if not self.is_known(now):
            return self._bounds_offline(now)
        reading, since = self.reading, now - MEMORY_S
        if reading is not None and reading.at > since:
            since = reading.at
        low, high = self.tracker.bounds_kw(since, now)
        if reading is not None and (self.noncompliant or now - reading.at < MEMORY_S):
            slack_kw = 0.0 if self.noncompliant else self.tolerance_kw
            low = reading.value if reading.value < low - slack_kw else low
            high = reading.value if reading.value > high + slack_kw else high
        if self.tracker.stuck(now):
            high = max(high, self.default_kw)
        if reading is None and self.noncompliant:  # neither its setpoint nor its meter bounds it
            high = self.spec.max_kw
        return 0.0 if low > 0 else low, 0.0 if high < 0 else high

    def _bounds_offline(self, now: float) -> tuple[float, float]:
        # A vehicle may arrive or the lease may end, unseen, so the default always counts.
        # The meter may still show a lease that has just ended.
        low, high = self.tracker.bounds_kw(now - _SETTLE_S - METER_LAG_S, now)
        if self.spec.group.loses_profile_offline or self.noncompliant:
            high = self.spec.max_kw
        return min(low, 0.0), max(high, self.default_kw)


def _beyond(kw: float, low_kw: float, high_kw: float) -> float:
    """How far a reading is past those setpoints. Taking less than a setpoint is not."""
    if kw > high_kw and kw > 0:
        return kw - max(high_kw, 0.0)
    return kw - min(low_kw, 0.0) if kw < low_kw and kw < 0 else 0.0
