"""How much the site may draw now, so that each demand window ends on its target."""

import math

from gateway.control.policy import PolicyOutput
from gateway.control.snapshot import Snapshot
from gateway.state.demand_tracker import DemandWindow
from optimizer.allocator import (
    window_allowance_kw,
)
from optimizer.durations import QUARTER_S
from optimizer.events import CEILINGS, SignalKind

# A judgement: the least of a demand window that must be left after a departure, to make up for what
# that vehicle took early.
_PAYBACK_S = 120.0


def peak_allowance_kw(snapshot: Snapshot, policy_output: PolicyOutput) -> float:
    """The most that the site may draw now and keep every demand window on its target."""
    return min(
        (
            _allowance_kw(snapshot, policy_output, window, max(target_kw, demand.floor_kw))
            for name, target_kw in policy_output.peak_targets_kw.items()
            if (demand := snapshot.demands.get(name))
            for window in demand.windows
        ),
        default=math.inf,
    )


def _allowance_kw(
    snapshot: Snapshot, policy_output: PolicyOutput, window: DemandWindow, target_kw: float
) -> float:
    left_s = window.end - snapshot.now
    used_kwh = window.used_kwh + _spikes_kwh(snapshot, policy_output, target_kw, left_s)
    allowance_kw = window_allowance_kw(target_kw, used_kwh, window.metered_s, left_s)
    return (
        allowance_kw
        + _early_kw(snapshot, policy_output, window.end)
        + _before_event_kw(snapshot, allowance_kw, window.end)
    )


def _before_event_kw(snapshot: Snapshot, allowance_kw: float, window_end: float) -> float:
    """What an event's ceiling will leave unused of the window may be had before it starts."""
    base_kw, most_kw = snapshot.base_load_kw, 0.0
    for signal in snapshot.event_signals:
        if base_kw is None or signal.kind not in CEILINGS:
            continue
        if snapshot.now + snapshot.step_s <= signal.start < window_end:
            held_s = min(signal.end, window_end) - signal.start
            site_kw = signal.value + base_kw * (signal.kind is SignalKind.FLEET_MAX)
            given_kw = sum(
                min(s.max_discharge_kw, s.dischargeable_kwh * 3600 / (window_end - snapshot.now))
                for s in snapshot.sessions
                if s.departure > window_end + QUARTER_S
            )
            unused_kw = allowance_kw - max(site_kw, base_kw - given_kw)
            most_kw = max(most_kw, unused_kw * held_s / (window_end - snapshot.now - held_s))
    return most_kw


def _spikes_kwh(
    snapshot: Snapshot, policy_output: PolicyOutput, target_kw: float, left_s: float
) -> float:
    """What spikes may yet put over the target, though the fleet does all that it can.

    Once there have been two, the time that is left is taken to hold as many as that much time has
    just held, and at least the worst of them.
    """
    spikes = snapshot.spikes.above(target_kw)
    if len(spikes) < 2:
        return 0.0
    most_kw = target_kw + sum(request.standby_kw for request in policy_output.requests.values())
    over_kws = [min(s.seconds, left_s) * max(0.0, s.kw - most_kw) for s in spikes]
    as_lately_kws = sum(kws for kws, s in zip(over_kws, spikes, strict=True) if s.age_s < left_s)
    return max(as_lately_kws, *over_kws) / 3600


def _early_kw(snapshot: Snapshot, policy_output: PolicyOutput, window_end: float) -> float:
    """A vehicle that leaves before the window ends may have its share of the window before then."""
    # A fleet schedule's departures are early on purpose.
    if snapshot.scheduled_sessions is not None:
        return 0.0
    return sum(
        min(request.kw, session.accepted_kw)
        * (window_end - session.departure)
        / (window_end - snapshot.now)
        for session in snapshot.sessions
        if session.departure <= window_end - _PAYBACK_S
        and session.departure_known
        and (request := policy_output.requests.get(session.connector.id))
        and request.kw > 0
    )
