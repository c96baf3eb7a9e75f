"""Follows the utility's events, and gives the live state their signals. It has no I/O."""

import logging
import math
from dataclasses import replace
from typing import Any

from gateway.common.errors import InputError
from gateway.control.snapshot import Snapshot
from gateway.demand_response import opt_rules, revisions
from gateway.demand_response.accounting import EventAccountant
from gateway.demand_response.baselines import adjustment_window_caps
from gateway.demand_response.decider import OptDecider, PlannerAccess
from gateway.demand_response.overlap import resolve
from gateway.demand_response.programs import program_for, reduction_periods
from gateway.demand_response.records import EventRecord, OptDecision, OptOutPeriod
from gateway.demand_response.reference_levels import present_levels
from gateway.demand_response.registry import KEPT_S, EventRegistry, EventRepository, Key
from gateway.demand_response.signals import FleetRatings
from gateway.demand_response.view import describe
from gateway.state.site_state import SiteState
from optimizer.durations import DAY_S, QUARTER_S
from optimizer.tariff import Tariff
from protocols.demand_response.values import EventListing, OptResponse

log = logging.getLogger(__name__)

# No plan reaches further than this, so a later event needs no reference levels yet.
_MEASURED_AHEAD_S = 2 * DAY_S
# A judgement: an event that began with the site's load unknown should get its reference levels soon
# after the meter returns, but working out baselines is too slow for every cycle.
_REMEASURE_S = 5


class EventManager:
    """Follows each event from its announcement to its settlement.

    It observes each cycle, and gives the live state the signals of the accepted events.
    """

    def __init__(
        self,
        state: SiteState,
        repository: EventRepository | None = None,
        planning: PlannerAccess | None = None,
        *,
        tariff: Tariff | None = None,
        forgets: bool = True,
    ) -> None:
        """With `forgets`, old events are dropped from memory and left to the store."""
        self.state = state
        self.snapshot: Snapshot | None = None
        self.registry = EventRegistry(state, repository)
        self.accountant = EventAccountant(state, self.registry, tariff)
        self._decider = OptDecider(state, self.registry, planning)
        self._forgets = forgets
        self._site = state.site
        self._quarter = self._due = -math.inf
        if repository:
            self.restore(*repository.load(state.clock.now() - KEPT_S))

    def restore(self, records: list[EventRecord], opt_outs: list[OptOutPeriod]) -> None:
        if self.registry.restore(records, opt_outs):
            self._reconsider(self.state.clock.now())

    def receive(self, source: str, listing: EventListing) -> None:
        now, changed = self.state.clock.now(), False
        site = self.state.site
        # Depots draw different random starts, and one depot draws the same each time.
        seed = f"{site.site.name}/{site.openadr.ven_name if site.openadr else ''}"
        for event in listing.events:
            key = (source, event.id or "(no id)")
            # Some servers list every event that they ever had.
            bygone = event.end and event.end.timestamp() < now - DAY_S and not event.needs_answer
            if key not in self.registry.records and (bygone or not self.registry.make_room(now)):
                continue
            held = self.registry.records.get(key)
            if record := revisions.revised(held, source, replace(event, id=key[1]), now, seed):
                self._take(key, record, now)
                changed = True
        listed = {event.id for event in listing.events}
        for key, held in list(self.registry.records.items()) if listing.complete else ():
            if (
                key[0] == source
                and key[1] not in listed
                and held.stopped is None
                and held.end > now
            ):
                self._take(key, revisions.stopped(replace(held, missing=True), now), now)
                changed = True
        if changed:
            self._publish(now)

    def answer(self, source: str, event_id: str) -> OptResponse | None:
        """None until it is decided and stored, so that a crash cannot lose a promise."""
        if self.registry.writing:
            return None
        record = self.registry.records.get((source, event_id))
        if record and record.event.status == "cancelled":
            return OptResponse(record.event.revision, True)
        if record is None or record.verdict is None or record.answer_held:
            return None
        return OptResponse(record.event.revision, record.verdict.opt_in, record.verdict.code)

    def open_to(self, event_id: str, opt_in: bool | None) -> list[EventRecord]:
        """The events that such a decision is for. Raises InputError if it cannot be taken."""
        now = self.state.clock.now()
        found = [
            r for r in self.registry.records.values() if r.event.id == event_id and r.end > now
        ]
        if not found:
            raise InputError(f"No coming or running event has the id {event_id!r}. Check the id.")
        for record in found:
            program = program_for(self.state.site, record.event.program)
            refusal = opt_rules.refusal(record, program, self.registry.constraints(record))
            if opt_in and refusal:
                raise InputError(f"Event {event_id!r} cannot be accepted. {refusal.reason}")
        return found

    def decide(self, event_id: str, opt_in: bool | None, by: str) -> None:
        """An operator's decision, which outlasts modifications. None hands the decision back."""
        now = self.state.clock.now()
        for record in self.open_to(event_id, opt_in):
            reason = f"{by} opted {'in' if opt_in else 'out'}."
            record.verdict = None if opt_in is None else OptDecision(opt_in, reason, by)
            log.info("Event %s: %s", event_id, reason if record.verdict else f"{by} let go of it.")
            self._consider(record, now)
        self._publish(now)

    def add_opt_out(self, start: float, end: float, by: str) -> OptOutPeriod:
        period = self.registry.add_opt_out(start, end, by)
        self._reconsider(self.state.clock.now())
        return period

    def cancel_opt_out(self, period_id: str) -> None:
        self.registry.cancel_opt_out(period_id)
        self._reconsider(self.state.clock.now())

    def summary(self, *, current: bool = False) -> list[dict[str, Any]]:
        """The events in order of start, ready for JSON. `current` leaves out those that ended."""
        now, site = self.state.clock.now(), self.state.site
        records = (r for r in self.registry.records.values() if not current or r.end > now)
        return [describe(record, site, now) for record in sorted(records, key=lambda r: r.start)]

    def observe(self, snapshot: Snapshot) -> None:
        self.snapshot, now = snapshot, snapshot.now
        self.accountant.count_wear(snapshot)
        if self._site is not self.state.site:
            self._site = self.state.site
            self._reconsider(now)
        quarter = now // QUARTER_S
        if now >= self._due or quarter != self._quarter:
            new_quarter, self._quarter = quarter != self._quarter, quarter
            self._advance(snapshot, new_quarter)
        while self._decider.finish_evaluation(snapshot):
            self._advance(snapshot, new_quarter=False)

    def _acts(self, record: EventRecord) -> bool:
        """Nothing is spent on an event that is accepted only for now."""
        program = self.registry.program(record)
        unpaid = program.pays and record.evidence is not None and not record.evidence.pays
        for_now = unpaid and not (record.is_bound(program) or record.basis.final)
        return record.accepted and not for_now and (not record.event.test or program.act_on_tests)

    def _take(self, key: Key, record: EventRecord, now: float) -> None:
        news = "is new" if key not in self.registry.records else "has changed"
        self.registry.records[key] = record
        self._decider.drop_evaluation(key)
        self.registry.note_call(record)
        record.statement = record.statement if record.settlement else None
        if record.stopped is None and record.end > now:
            log.info("Event %s %s (revision %d)", key[1], news, record.event.revision)
            self._consider(record, now)
            return
        log.info("Event %s is %s", key[1], record.state(math.inf))
        record.verdict = record.verdict or OptDecision(
            False, "It had ended before it could be acted on."
        )
        record.weigh_after, record.answer_held = None, False
        self.registry.save(record)

    def _reconsider(self, now: float) -> None:
        """The rules may have changed. An evaluation that was made stands."""
        for record in self.registry.records.values():
            if record.stopped is None and record.end > now:
                self._consider(record, now, afresh=record.evidence is None)
        self._publish(now)

    def _consider(self, record: EventRecord, now: float, *, afresh: bool = True) -> None:
        if not record.basis.final:
            record.basis = present_levels(record.basis, self.snapshot, record.start)
        self._decider.consider(record, now, afresh=afresh)

    def _publish(self, now: float, due: float = -math.inf) -> None:
        """Publish the signals that are followed. `due` is when to look again: by default, now."""
        ratings = FleetRatings.of(self.state.site)
        followed, caps, reducing = [], [], []
        for record in (record for record in self.registry.records.values() if record.end > now):
            constraints, program = self.registry.constraints(record), self.registry.program(record)
            enrolled_in = program_for(self.state.site, record.event.program)
            items = opt_rules.standing(record, enrolled_in, constraints)
            if self._acts(record):
                items += opt_rules.given(record, program, constraints, ratings)
                caps += adjustment_window_caps(record, program, ratings)
                reducing += [record] if reduction_periods(constraints.dispatch, program) else []
            followed.append((record, items))
            self.accountant.foresee(record, now)
        self.accountant.reducing = reducing
        self._due = due
        self.state.set_event_signals("utility", resolve(followed) + caps)

    def _advance(self, snapshot: Snapshot, new_quarter: bool) -> None:
        """Do what has fallen due: reference levels, evaluations and settlements."""
        now, due = snapshot.now, math.inf
        for key, record in list(self.registry.records.items()):
            if record.end <= now:
                self._close(key, record, now)
                continue
            if not record.basis.final and record.start - now <= _MEASURED_AHEAD_S:
                self.accountant.measure(record, snapshot)
            if record.weigh_after is not None and record.weigh_after <= now:
                self._decider.begin_evaluation(key)
            elif new_quarter and record.took_part:
                self.registry.save(record)
            moments = (record.start, record.end, record.weigh_after or math.inf)
            unmeasured = record.start <= now and not record.basis.final
            due = min(
                due, now + _REMEASURE_S if unmeasured else due, *(at for at in moments if at > now)
            )
        self._publish(now, due)

    def _close(self, key: Key, record: EventRecord, now: float) -> None:
        if record.verdict is None or record.answer_held:
            record.weigh_after, record.answer_held = None, False
            decision = record.verdict or OptDecision(False, "It ended before it was decided.")
            self._decider.set_decision(record, decision)
        self.accountant.settle(record, now)
        self.accountant.foresee(record, now)
        if self._forgets and max(record.end, record.received) < now - KEPT_S:
            del self.registry.records[key]
