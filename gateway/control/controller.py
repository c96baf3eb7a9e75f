"""The control cycle: take a snapshot, ask the policy, allocate, lease. It never waits."""

import logging
from collections.abc import Sequence

from gateway.common.clock import ClockStepDetector
from gateway.control.alarm_monitor import AlarmMonitor
from gateway.control.allocation import Allocation, allocate_power
from gateway.control.fallback import fallback_output, keep_targets
from gateway.control.leases import LeaseManager
from gateway.control.policy import CycleObserver, Policy, PolicyOutput, PowerRequest
from gateway.control.quick_cut import after_jump, quick_cuts
from gateway.control.reasons import reasons
from gateway.control.shadow import ShadowWindows
from gateway.control.snapshot import Snapshot
from gateway.control.snapshot_builder import measure, take_snapshot
from gateway.site.model import Site
from gateway.state.demand_tracker import DemandTracker
from gateway.state.setpoints import Setpoint
from gateway.state.site_state import SiteState
from optimizer.tariff import Tariff

log = logging.getLogger(__name__)

_OBSERVERS_WAIT_S = 1.0  # one cycle of the service; a study's may be minutes apart
_CLOCK_BEHIND = (
    "This host's clock is behind the time at which a stored override was given. The override "
    "holds until the clock is set, and is then checked again. Check the host's time service."
)


class Controller:
    """Runs the control cycle over the live state, and returns the setpoints to send."""

    snapshot: Snapshot
    policy_output: PolicyOutput
    allocation: Allocation
    """These three are the last cycle's, for whoever reports on it."""

    def __init__(
        self,
        state: SiteState,
        tariff: Tariff,
        policy: Policy,
        observers: Sequence[CycleObserver] = (),
        *,
        step_s: float = 1.0,
    ) -> None:
        self.state = state
        self.policy = policy
        self.observers: list[CycleObserver] = [AlarmMonitor(state), *observers]
        self.step_s = step_s
        self.demand_tracker = DemandTracker(
            tariff, state.clock, state.history, state.record, step_s
        )
        self.leases = LeaseManager(state)
        self._shadow_windows = ShadowWindows()
        self._observers_put_off = False
        self._cycled_on: Site | None = None
        """The site of the last cycle, while that is whole and no cut has been made from it."""
        self._steps = ClockStepDetector(state.clock)
        self.snapshot = take_snapshot(state, self.demand_tracker, step_s)
        self.policy_output = PolicyOutput({})
        self.allocation = allocate_power(self.snapshot, self.policy_output, state.site)

    def cycle(self) -> list[Setpoint]:
        """The setpoints to send now. Each must be answered through `Chargers.setpoint_answered`."""
        self._notice_clock_step()
        was_fail_safe, self._cycled_on = self.snapshot.fail_safe, None
        snapshot = self.snapshot = take_snapshot(self.state, self.demand_tracker, self.step_s)
        if snapshot.fail_safe != was_fail_safe:
            log.info("Mode: %s", "fail-safe" if snapshot.fail_safe else "normal")
        shadow = self.state.site.policy.mode == "shadow"
        decided_on = self._shadow_windows.as_ordered(snapshot) if shadow else snapshot
        self.policy_output = self._ask_policy(decided_on)
        self.allocation = allocate_power(decided_on, self.policy_output, self.state.site)
        if shadow:
            self._shadow_windows.decided(snapshot, self.allocation)
        setpoints = [] if shadow else self.leases.setpoints(snapshot, self.allocation)
        self._cycled_on = None if shadow else self.state.site
        # A cut is not sent until the cycle ends, so the observers wait for the next, if it is soon.
        cuts_first = bool(setpoints) and self.leases.cutting and self.step_s <= _OBSERVERS_WAIT_S
        cuts_first &= snapshot.fail_safe == was_fail_safe  # a lost meter's alarm does not wait
        self._observers_put_off = cuts_first and not self._observers_put_off
        if not self._observers_put_off:
            for observer in self.observers:
                self._notify(observer, snapshot)
        return setpoints

    def cut(self) -> list[Setpoint]:
        """If the site has just been overloaded, the setpoints to send ahead of the next cycle."""
        state = self.state
        if state.site is not self._cycled_on or not (snapshot := after_jump(state, self.snapshot)):
            return []
        self._cycled_on = None
        return self.leases.cuts(quick_cuts(state, snapshot, self.policy_output, self.allocation))

    def reasons(self) -> dict[str, str]:
        """Why each vehicle is charging, waiting or discharging, by connector id."""
        shadow = self.state.site.policy.mode == "shadow"
        return reasons(self.snapshot, self.policy_output, self.allocation, shadow=shadow)

    def measure(self) -> None:
        """Take the latest readings into the demand tracker, and decide nothing."""
        measure(self.state, self.demand_tracker)

    def _ask_policy(self, snapshot: Snapshot) -> PolicyOutput:
        try:
            policy_output = self.policy.request_power(snapshot)
        except Exception:  # a fault in planning must not stop the depot charging
            if ("internal", "the planner") not in self.state.alarms.active:
                keep_targets(self.state, self.policy_output.peak_targets_kw)
            self._blame("the planner")
            reason = "Charging without a plan, because the planner has failed."
            try:
                return fallback_output(self.state, self.demand_tracker.tariff, snapshot, {}, reason)
            except Exception:  # whatever tripped the planner may trip its stand-in too
                needy = (session for session in snapshot.sessions if session.need_kwh != 0)
                requests = {
                    session.connector.id: PowerRequest(session.max_kw, reason=reason)
                    for session in needy
                }
                return PolicyOutput(requests, self.policy_output.peak_targets_kw)
        self.state.alarms.set("internal", "the planner", None)
        return policy_output

    def _notify(self, observer: CycleObserver, snapshot: Snapshot) -> None:
        try:
            observer.observe(snapshot)
        except Exception:  # nor must a fault in any observer
            self._blame(type(observer).__name__)
        else:
            self.state.alarms.set("internal", type(observer).__name__, None)

    def _blame(self, part: str) -> None:
        if ("internal", part) not in self.state.alarms.active:
            log.exception("Fault in %s", part)
        message = f"A fault in {part}; control goes on without it. Please report it, with the log."
        self.state.alarms.set("internal", part, message)

    def _notice_clock_step(self) -> None:
        overrides = self.state.overrides
        self.state.chargers.follow_clock()
        if step_s := self._steps.step_s():
            overrides.follow_clock()
            log.warning("The system clock stepped by %+.0f s; renewing every setpoint", step_s)
            for connector in self.state.connectors.values():
                connector.tracker.resend = True
        self.state.alarms.set("clock", "host", _CLOCK_BEHIND if overrides.postdated else None)
