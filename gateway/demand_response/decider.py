"""Decides whether to opt in to each event: by rule, or by planning with and without it.

1. An event that cannot be acted on is declined. Next comes an operator's decision, and then the
   rules of opt_rules.py. Only a paid event that none of these settles needs its evaluation.
2. A plan sees only so far, so a distant event is accepted for now and evaluated when it is near.
3. The utility's answer is held back while an evaluation runs. If that fails, the answer depends on
   whether a miss is penalised, and the evaluation is tried again a quarter of an hour later.
4. An accepted event that is running is not dropped because an evaluation failed.
"""

import logging
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from typing import NamedTuple

from gateway.common.workers import Workers
from gateway.control.snapshot import Snapshot
from gateway.demand_response import opt_rules
from gateway.demand_response.evaluation import WhatIf, decide_opt, evaluate
from gateway.demand_response.programs import NO_TERMS, program_for
from gateway.demand_response.records import EventEvaluation, EventRecord, OptDecision
from gateway.demand_response.reference_levels import is_settled
from gateway.demand_response.registry import EventRegistry, Key
from gateway.demand_response.signals import EventConstraints, FleetRatings
from gateway.state.site_state import SiteState
from optimizer.durations import DAY_S, QUARTER_S

log = logging.getLogger(__name__)

# A judgement: two plans take seconds, and the utility must not wait long for its answer.
_PATIENCE_S = 60.0
# Every plan reaches this far ahead, so an event is evaluated once its end is this near.
_SURE_HORIZON_S = DAY_S
# A judgement: a long event is evaluated this long before its start at the latest, so that the fleet
# can still charge ahead of it.
_LEAST_NOTICE_S = 12 * 3600


class PlannerAccess(NamedTuple):
    """What an evaluation needs of the planner: a maker of trial plans, and workers to run it."""

    what_if: Callable[[Snapshot], WhatIf]
    workers: Workers


class _Pending(NamedTuple):
    """One event being evaluated. `future` is None until the live state is fit to plan from."""

    key: Key
    began: float
    future: Future[EventEvaluation] | None = None


class OptDecider:
    """Gives each event its `OptDecision`. It evaluates one event at a time, in a worker."""

    def __init__(
        self, state: SiteState, registry: EventRegistry, planning: PlannerAccess | None
    ) -> None:
        self._state = state
        self._registry = registry
        self._planning = planning
        self._pending: _Pending | None = None

    def begin_evaluation(self, key: Key) -> None:
        """While another event is being evaluated this does nothing, so repeat it."""
        self._pending = self._pending or _Pending(key, self._state.clock.monotonic())

    def drop_evaluation(self, key: Key) -> None:
        if self._pending and self._pending.key == key:
            self._pending = None

    def finish_evaluation(self, snapshot: Snapshot) -> bool:
        """Returns whether one has just ended, so that the next can begin."""
        if self._pending is None or not self._advance(self._pending, snapshot):
            return False
        self._pending = None
        return True

    def consider(self, record: EventRecord, now: float, *, afresh: bool = True) -> None:
        """Decide what can be decided without a plan, and set the time of any evaluation."""
        program, constraints = self._registry.program(record), self._registry.constraints(record)
        decision = self._without_evaluation(record, constraints)
        unwanted = decision and not (
            decision.opt_in and (program.act_on_tests or not record.event.test)
        )
        if unwanted or not (program.pays and constraints.dispatch):
            record.weigh_after = None
        elif afresh:
            in_sight = min(record.end - _SURE_HORIZON_S, record.start - _LEAST_NOTICE_S)
            record.weigh_after = max(now, in_sight)
        if decision is None and record.weigh_after is None and record.evidence:
            decision = decide_opt(record.evidence)
        elif decision is None and record.weigh_after is not None and record.weigh_after > now:
            reason = "Accepted for now. It will be evaluated when it is a day away."
            decision = OptDecision(True, reason)
        # A running event that is modified goes on while the change is evaluated.
        record.answer_held = decision is None
        self.set_decision(record, decision or record.verdict)

    def set_decision(self, record: EventRecord, decision: OptDecision | None) -> None:
        if decision and decision != record.verdict:
            word = "opting in" if decision.opt_in else "opting out"
            log.info("Event %s: %s. %s", record.event.id, word, decision.reason)
        record.verdict = decision
        self._registry.save(record)

    def _without_evaluation(
        self, record: EventRecord, constraints: EventConstraints
    ) -> OptDecision | None:
        program = program_for(self._state.site, record.event.program)
        if record.verdict and record.verdict.by and not record.verdict.opt_in:
            return record.verdict
        if refusal := opt_rules.refusal(record, program, constraints):
            return refusal
        if record.verdict and record.verdict.by:
            return record.verdict
        return opt_rules.by_rule(
            record, program or NO_TERMS, constraints, self._registry.opt_outs()
        )

    def _advance(self, pending: _Pending, snapshot: Snapshot) -> bool:
        """Take an evaluation a step further. True once it is over."""
        record, now = self._registry.records.get(pending.key), snapshot.now
        if record is None or record.weigh_after is None or record.end <= now:
            return True
        try:
            evaluation = self._evaluation(pending, record, snapshot)
        except Exception as error:  # whatever stops the planner, the utility gets an answer
            log.warning("Event %s could not be evaluated: %s", record.event.id, error)
            record.weigh_after = now + QUARTER_S if self._planning else None
            decision = opt_rules.unproven(self._registry.program(record), "no plan could be made")
            if record.accepted and record.start <= now:
                decision = record.verdict or decision
        else:
            if evaluation is None:
                return False
            record.evidence, record.weigh_after = evaluation, None
            decision = decide_opt(evaluation)
        record.answer_held = False
        by_rule = self._without_evaluation(record, self._registry.constraints(record))
        self.set_decision(record, by_rule or decision)
        return True

    def _evaluation(
        self, pending: _Pending, record: EventRecord, snapshot: Snapshot
    ) -> EventEvaluation | None:
        if self._planning is None:
            raise RuntimeError("this policy makes no plans")
        future = pending.future
        if future is None and is_settled(self._state, snapshot):
            others = [s for s in self._state.event_signals if s.event_id != record.event.id]
            terms = (
                self._registry.program(record),
                FleetRatings.of(self._state.site),
                self._registry.baseline_history(record),
            )
            what_if = self._planning.what_if(snapshot)
            future = self._planning.workers.submit(
                evaluate, what_if, others, replace(record), *terms
            )
            self._pending = pending._replace(future=future)
        if future and future.done():
            return future.result()
        if self._state.clock.monotonic() - pending.began >= _PATIENCE_S:
            raise TimeoutError("the plans took too long" if future else "site load is unknown")
        return None
