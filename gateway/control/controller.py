"""The control cycle: freeze, ask the policy, allocate, lease. It never waits."""

import logging
from collections.abc import Sequence

from gateway.control.accounts import Accounts
from gateway.control.clock import StepWatch
from gateway.control.decide import Decision, decide
from gateway.control.depot import Depot
from gateway.control.freeze import freeze, measure
from gateway.control.guidance import Desk, Guidance, Policy, Wish
from gateway.control.leases import Leases
from gateway.control.reasons import reasons
from gateway.control.snapshot import Snapshot
from gateway.control.values import Order
from gateway.control.watch import Watch
from gateway.planning.fallback import fallback_guidance, keep_targets
from optimizer.tariff import Tariff

log = logging.getLogger(__name__)

_CLOCK_BEHIND = (
    "This host's clock is behind the time at which a stored override was given. The override "
    "holds until the clock is set, and is then checked again. Check the host's time service."
)


class Controller:
    snapshot: Snapshot
    guidance: Guidance
    decision: Decision
    """These three are the last cycle's, for whoever reports on it."""

    def __init__(
        self,
        depot: Depot,
        tariff: Tariff,
        policy: Policy,
        desks: Sequence[Desk] = (),
        *,
        step_s: float = 1.0,
    ) -> None:
        self.depot = depot
        self.policy = policy
        self.desks: list[Desk] = [Watch(depot), *desks]
        self.step_s = step_s
        self.accounts = Accounts(tariff, depot.clock, depot.history, depot.record, step_s)
        self.leases = Leases(depot)
        self._steps = StepWatch(depot.clock)
        self.snapshot = freeze(depot, self.accounts, step_s)
        self.guidance = Guidance({})
        self.decision = decide(self.snapshot, self.guidance, depot.site)

    def cycle(self) -> list[Order]:
        """The orders to send now. Each must be answered through `Depot.order_answered`."""
        self._notice_clock_step()
        was_fail_safe = self.snapshot.fail_safe
        snapshot = self.snapshot = freeze(self.depot, self.accounts, self.step_s)
        if snapshot.fail_safe != was_fail_safe:
            log.info("Mode: %s", "fail-safe" if snapshot.fail_safe else "normal")
        self.guidance = self._guide(snapshot)
        self.decision = decide(snapshot, self.guidance, self.depot.site)
        shadow = self.depot.site.policy.mode == "shadow"
        orders = [] if shadow else self.leases.orders(snapshot, self.decision)
        for desk in self.desks:
            self._consult(desk, snapshot)
        return orders

    def reasons(self) -> dict[str, str]:
        """Why each vehicle is charging, waiting or discharging, by outlet id."""
        return reasons(self.snapshot, self.guidance, self.decision)

    def measure(self) -> None:
        """Take the latest readings into the books, and decide nothing."""
        measure(self.depot, self.accounts)

    def _guide(self, snapshot: Snapshot) -> Guidance:
        try:
            guidance = self.policy.guide(snapshot)
        except Exception:  # a fault in planning must not stop the depot charging
            if ("internal", "the planner") not in self.depot.alarms.active:
                keep_targets(self.depot, self.guidance.peak_targets_kw)
            self._blame("the planner")
            reason = "Charging without a plan, because the planner has failed."
            try:
                return fallback_guidance(self.depot, self.accounts.tariff, snapshot, {}, reason)
            except Exception:  # whatever tripped the planner may trip its stand-in too
                needy = (stay for stay in snapshot.stays if stay.need_kwh != 0)
                wishes = {stay.outlet.id: Wish(stay.max_kw, reason=reason) for stay in needy}
                return Guidance(wishes, self.guidance.peak_targets_kw)
        self.depot.alarms.set("internal", "the planner", None)
        return guidance

    def _consult(self, desk: Desk, snapshot: Snapshot) -> None:
        try:
            desk.observe(snapshot)
        except Exception:  # nor must a fault in any desk
            self._blame(type(desk).__name__)
        else:
            self.depot.alarms.set("internal", type(desk).__name__, None)

    def _blame(self, part: str) -> None:
        if ("internal", part) not in self.depot.alarms.active:
            log.exception("Fault in %s", part)
        message = f"A fault in {part}; control goes on without it. Please report it, with the log."
        self.depot.alarms.set("internal", part, message)

    def _notice_clock_step(self) -> None:
        commands = self.depot.commands
        self.depot.follow_clock()
        if step_s := self._steps.step_s():
            commands.follow_clock()
            log.warning("The system clock stepped by %+.0f s; renewing every order", step_s)
            for outlet in self.depot.outlets.values():
                outlet.ledger.resend = True
        self.depot.alarms.set("clock", "host", _CLOCK_BEHIND if commands.postdated else None)
