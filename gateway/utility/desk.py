"""Holds the utility's events, decides on them and tells the depot what they ask. It has no I/O."""

import logging
import math
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from datetime import date, datetime
from typing import Any, NamedTuple, Protocol

from gateway.control.depot import Depot
from gateway.control.snapshot import Snapshot
from gateway.control.workers import Workers
from gateway.errors import InputError
from gateway.site.utility import ProgramSettings
from gateway.utility import revisions, verdicts
from gateway.utility.entry import Entry, Evidence, StandDown, Verdict
from gateway.utility.evidence import WhatIf, expected_basis, guards, judge, weigh
from gateway.utility.meaning import Meaning, Ratings, interpret
from gateway.utility.overlap import resolve
from gateway.utility.present import demand_rate_per_kw, present_basis, wear_per_hour
from gateway.utility.programs import NO_TERMS, Past, duties, program_for, settle
from gateway.utility.view import describe
from optimizer.durations import DAY_S, QUARTER_S
from optimizer.tariff import Tariff
from protocols.grid import Answer, Listing

log = logging.getLogger(__name__)

KEPT_S = 62 * DAY_S  # longer than any baseline looks back
_MOST_ENTRIES = 2000
_PATIENCE_S = 60.0
_SETTLING_IN_S = 20.0
_SURE_HORIZON_S = DAY_S
_LEAST_NOTICE_S = 12 * 3600

Key = tuple[str, str]


class Planning(NamedTuple):
    what_if: Callable[[Snapshot], WhatIf]
    workers: Workers


class Keeper(Protocol):
    @property
    def writing(self) -> bool:
        """Something that was saved has neither reached the disk nor been refused by it."""

    def load(self, since: float) -> tuple[list[Entry], list[StandDown]]: ...

    def save(self, record: Entry | StandDown) -> None: ...


class _Trial(NamedTuple):
    """One event being planned for. `future` is None while the depot is not ready."""

    key: Key
    began: float
    future: Future[Evidence] | None = None


class UtilityDesk:
    def __init__(
        self,
        depot: Depot,
        keeper: Keeper | None = None,
        planning: Planning | None = None,
        *,
        tariff: Tariff | None = None,
        forgets: bool = True,
    ) -> None:
        """A study keeps its old events; the service leaves them to the store."""
        self.depot = depot
        self._forgets = forgets
        self.planning = planning
        self.tariff = tariff
        self.snapshot: Snapshot | None = None
        self._keeper = keeper
        now = depot.clock.now()
        self.entries: dict[Key, Entry] = {}
        self._stand_downs: dict[str, StandDown] = {}
        self._trial: _Trial | None = None
        self._site = depot.site
        self._quarter = self._due = self._observed = -math.inf
        self._running: list[Entry] = []
        self.restore(*keeper.load(now - KEPT_S) if keeper else ([], []))

    def restore(self, entries: list[Entry], stand_downs: list[StandDown]) -> None:
        """Take up what is stored, oldest first. If it was read late, the utility may have sent an
        event again: the operator's word on it and what it has cost then carry over.
        """
        known = len(self.entries) + len(self._stand_downs)
        self.entries = {(e.source, e.event.id): e for e in entries} | self.entries
        self._stand_downs = {absence.id: absence for absence in stand_downs} | self._stand_downs
        news = len(self.entries) + len(self._stand_downs) > known
        for stored in entries:
            held = self.entries[stored.source, stored.event.id]
            if stored.received < held.received < stored.end:
                if stored.verdict and stored.verdict.by and not (held.verdict and held.verdict.by):
                    held.verdict = stored.verdict
                held.basis = stored.basis if stored.basis.final else held.basis
                held.took_part |= stored.took_part
                held.wear, news = max(held.wear, stored.wear), True
        if news:
            self._reconsider(self.depot.clock.now())

    def receive(self, source: str, listing: Listing) -> None:
        now, changed = self.depot.clock.now(), False
        site = self.depot.site
        # Depots draw different random starts, and a study draws the same each time.
        seed = f"{site.site.name}/{site.openadr.ven_name if site.openadr else ''}"
        for event in listing.events:
            key = (source, event.id or "(no id)")
            # Some servers list every event that they ever had.
            bygone = event.end and event.end.timestamp() < now - DAY_S and not event.needs_answer
            if key not in self.entries and (bygone or not self._make_room(now)):
                continue
            held = self.entries.get(key)
            if entry := revisions.revised(held, source, replace(event, id=key[1]), now, seed):
                self._take(key, entry, now)
                changed = True
        listed = {event.id for event in listing.events}
        for key, held in list(self.entries.items()) if listing.complete else ():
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

    def answer(self, source: str, event_id: str) -> Answer | None:
        """None while it is being decided or stored: what the utility is told must outlive us."""
        if self._keeper and self._keeper.writing:
            return None
        entry = self.entries.get((source, event_id))
        if entry and entry.event.status == "cancelled":
            return Answer(entry.event.revision, True)
        if entry is None or entry.verdict is None or entry.answer_held:
            return None
        return Answer(entry.event.revision, entry.verdict.opt_in, entry.verdict.code)

    def decide(self, event_id: str, opt_in: bool | None, by: str) -> None:
        """An operator's word, which outlasts modifications. None hands the decision back."""
        now = self.depot.clock.now()
        found = [e for e in self.entries.values() if e.event.id == event_id and e.end > now]
        if not found:
            raise InputError(f"No coming or running event has the id {event_id!r}. Check the id.")
        for entry in found:
            program = program_for(self.depot.site, entry.event.program)
            refusal = verdicts.refusal(entry, program, self._meaning(entry))
            if opt_in and refusal:
                raise InputError(f"Event {event_id!r} cannot be accepted. {refusal.reason}")
            reason = f"{by} opted {'in' if opt_in else 'out'}."
            entry.verdict = None if opt_in is None else Verdict(opt_in, reason, by)
            log.info("Event %s: %s", event_id, reason if entry.verdict else f"{by} let go of it.")
            self._consider(entry, now)
        self._publish(now)

    def stand_down(self, start: float, end: float, by: str) -> StandDown:
        """Decline voluntary events in that time, and tell a 2.0b VTN so in advance."""
        now = self.depot.clock.now()
        if not max(start, now) < end <= now + 400 * DAY_S:
            raise InputError("A stand-down must end after it starts, and within the next 400 days.")
        absence = StandDown(f"off-{now:.0f}-{len(self._stand_downs)}", max(start, now), end, by)
        self._keep(absence, now)
        return absence

    def stand_up(self, stand_down_id: str) -> None:
        now = self.depot.clock.now()
        if stand_down_id not in {absence.id for absence in self.stand_downs()}:
            raise InputError(f"No stand-down has the id {stand_down_id!r}. Check the id.")
        self._keep(replace(self._stand_downs[stand_down_id], start=now, end=now), now)

    def stand_downs(self) -> list[StandDown]:
        now = self.depot.clock.now()
        return [s for s in self._stand_downs.values() if s.end > max(now, s.start)]

    def summary(self, *, current: bool = False) -> list[dict[str, Any]]:
        """The events in order of start, ready for JSON. `current` leaves out those that ended."""
        now, site = self.depot.clock.now(), self.depot.site
        entries = (entry for entry in self.entries.values() if not current or entry.end > now)
        return [describe(entry, site, now) for entry in sorted(entries, key=lambda e: e.start)]

    def observe(self, snapshot: Snapshot) -> None:
        self.snapshot, now = snapshot, snapshot.now
        self._count_wear(snapshot)
        if self._site is not self.depot.site:
            self._site = self.depot.site
            self._reconsider(now)
        quarter = now // QUARTER_S
        if now >= self._due or quarter != self._quarter:
            new_quarter, self._quarter = quarter != self._quarter, quarter
            self._advance(snapshot, new_quarter)
        while self._trial and self._pursue(self._trial, snapshot):
            self._trial = None
            self._advance(snapshot, new_quarter=False)

    def _program(self, entry: Entry) -> ProgramSettings:
        return program_for(self.depot.site, entry.event.program) or NO_TERMS

    def _meaning(self, entry: Entry) -> Meaning:
        return interpret(entry, self._program(entry), Ratings.of(self.depot.site))

    def _acts(self, entry: Entry) -> bool:
        return entry.accepted and (not entry.event.test or self._program(entry).act_on_tests)

    def _save(self, record: Entry | StandDown) -> None:
        if self._keeper:
            self._keeper.save(record)

    def _keep(self, absence: StandDown, now: float) -> None:
        self._stand_downs[absence.id] = absence
        self._save(absence)
        self._reconsider(now)

    def _make_room(self, now: float) -> bool:
        if len(self.entries) >= _MOST_ENTRIES:
            over = [key for key, entry in self.entries.items() if entry.end <= now]
            for key in sorted(over, key=lambda key: self.entries[key].took_part)[:200]:
                del self.entries[key]
        full = len(self.entries) >= _MOST_ENTRIES
        message = f"Over {_MOST_ENTRIES} events are coming, and more are ignored. Tell the utility."
        self.depot.alarms.set("utility_events", "count", message if full else None)
        return not full

    def _take(self, key: Key, entry: Entry, now: float) -> None:
        news = "is new" if key not in self.entries else "has changed"
        self.entries[key] = entry
        if self._trial and self._trial.key == key:
            self._trial = None
        if entry.stopped is None and entry.end > now:
            log.info("Event %s %s (revision %d)", key[1], news, entry.event.revision)
            self._consider(entry, now)
            return
        log.info("Event %s is %s", key[1], entry.state(math.inf))
        entry.verdict = entry.verdict or Verdict(False, "It had ended before it could be acted on.")
        entry.weigh_after, entry.answer_held = None, False
        self._save(entry)

    def _reconsider(self, now: float) -> None:
        """The rules may have changed. Evidence that was gathered stands."""
        for entry in self.entries.values():
            if entry.stopped is None and entry.end > now:
                self._consider(entry, now, afresh=entry.evidence is None)
        self._publish(now)

    def _consider(self, entry: Entry, now: float, *, afresh: bool = True) -> None:
        if not entry.basis.final:
            entry.basis = present_basis(entry.basis, self.snapshot, entry.start)
        program, meaning = self._program(entry), self._meaning(entry)
        verdict = self._without_evidence(entry, meaning)
        unwanted = verdict and not (
            verdict.opt_in and (program.act_on_tests or not entry.event.test)
        )
        if unwanted or not (program.pays and meaning.dispatch):
            entry.weigh_after = None
        elif afresh:
            in_sight = min(entry.end - _SURE_HORIZON_S, entry.start - _LEAST_NOTICE_S)
            entry.weigh_after = max(now, in_sight)
        if verdict is None and entry.weigh_after is None and entry.evidence:
            verdict = judge(entry.evidence)
        elif verdict is None and entry.weigh_after is not None and entry.weigh_after > now:
            verdict = Verdict(True, "Accepted for now. It will be weighed when it is a day away.")
        # A running event that is modified goes on while the change is weighed.
        entry.answer_held = verdict is None
        self._rule(entry, verdict or entry.verdict)

    def _without_evidence(self, entry: Entry, meaning: Meaning) -> Verdict | None:
        program = program_for(self.depot.site, entry.event.program)
        if entry.verdict and entry.verdict.by and not entry.verdict.opt_in:
            return entry.verdict
        if refusal := verdicts.refusal(entry, program, meaning):
            return refusal
        if entry.verdict and entry.verdict.by:
            return entry.verdict
        return verdicts.by_rule(entry, program or NO_TERMS, meaning, self.stand_downs())

    def _rule(self, entry: Entry, verdict: Verdict | None) -> None:
        if verdict and verdict != entry.verdict:
            word = "opting in" if verdict.opt_in else "opting out"
            log.info("Event %s: %s. %s", entry.event.id, word, verdict.reason)
        entry.verdict = verdict
        self._save(entry)

    def _publish(self, now: float, due: float = -math.inf) -> None:
        """Hand the depot what the accepted events ask. By default the next cycle looks again."""
        ratings = Ratings.of(self.depot.site)
        acting = [e for e in self.entries.values() if e.end > now and self._acts(e)]
        meanings = [(entry, self._meaning(entry)) for entry in acting]
        spans = resolve((entry, meaning.asks) for entry, meaning in meanings)
        spans += [span for e in acting for span in guards(e, self._program(e), ratings)]
        self._running = [e for e, meaning in meanings if duties(meaning.dispatch, self._program(e))]
        self._due = due
        self.depot.set_spans("utility", spans)

    def _advance(self, snapshot: Snapshot, new_quarter: bool) -> None:
        """Do what has fallen due: references at a start, plans, and settlements."""
        now, due = snapshot.now, math.inf
        for key, entry in list(self.entries.items()):
            if entry.end <= now:
                self._close(key, entry, now)
                continue
            if not entry.basis.final and entry.start - now <= 2 * DAY_S:
                self._measure(entry, snapshot)
            if entry.weigh_after is not None and entry.weigh_after <= now:
                self._trial = self._trial or _Trial(key, self.depot.clock.monotonic())
            elif new_quarter and entry.took_part:
                self._save(entry)
            moments = (entry.start, entry.end, entry.weigh_after or math.inf)
            blind = entry.start <= now and not entry.basis.final
            due = min(due, now + 5 if blind else due, *(at for at in moments if at > now))
        self._publish(now, due)

    def _measure(self, entry: Entry, snapshot: Snapshot) -> None:
        entry.basis = present_basis(entry.basis, snapshot, entry.start)
        if self.tariff:
            rate = demand_rate_per_kw(self.tariff, entry.start, snapshot.site_kw or 0.0)
            entry.basis = replace(entry.basis, demand_rate_per_kw=rate)
        if self._meaning(entry).dispatch:
            entry.basis = expected_basis(entry, self._program(entry), self._past(entry))
        if entry.start <= snapshot.now and self._ready(snapshot):
            entry.basis = replace(entry.basis, final=True)
            self._save(entry)

    def _close(self, key: Key, entry: Entry, now: float) -> None:
        if entry.verdict is None or entry.answer_held:
            entry.weigh_after, entry.answer_held = None, False
            self._rule(entry, entry.verdict or Verdict(False, "It ended before it was decided."))
        # The books hold a quarter hour only once it is over.
        if entry.took_part and not entry.settlement and now >= entry.end + -entry.end % QUARTER_S:
            dispatch = self._meaning(entry).dispatch
            entry.settlement = settle(entry, dispatch, self._program(entry), self._past(entry))
            self._save(entry)
        if self._forgets and max(entry.end, entry.received) < now - KEPT_S:
            del self.entries[key]

    def _past(self, entry: Entry) -> Past:
        zone, days = self.depot.site.zone, set[date]()
        for other in self.entries.values():
            if other.took_part and other is not entry:
                last = min(other.end, self.depot.clock.now()) - 1
                moments = (*range(int(other.start), int(last), DAY_S // 2), max(last, other.start))
                days.update(datetime.fromtimestamp(moment, zone).date() for moment in moments)
        since = entry.start - (self._program(entry).baseline_lookback_days + 2) * DAY_S
        return Past.since(since, self.depot.history, zone, frozenset(days))

    def _count_wear(self, snapshot: Snapshot) -> None:
        before, self._observed = self._observed, snapshot.now
        before = max(before, snapshot.now - max(10.0, 2 * snapshot.step_s))
        running = [e for e in self._running if e.start < snapshot.now and e.end > before]
        for entry in running:
            hours = max(0.0, min(entry.end, snapshot.now) - max(entry.start, before)) / 3600
            entry.wear += hours * wear_per_hour(snapshot) / len(running)
            if not entry.took_part:
                entry.took_part = True
                self._save(entry)

    def _ready(self, snapshot: Snapshot) -> bool:
        """Just after a start the chargers have not dialled in, and the depot looks empty."""
        settled = self.depot.clock.monotonic() - self.depot.started >= _SETTLING_IN_S
        online = all(outlet.online for outlet in self.depot.outlets.values())
        return not snapshot.fail_safe and (settled or online)

    def _pursue(self, trial: _Trial, snapshot: Snapshot) -> bool:
        """Take the weighing of an event a step on. True once it is over."""
        entry, now = self.entries.get(trial.key), snapshot.now
        if entry is None or entry.weigh_after is None or entry.end <= now:
            return True
        try:
            evidence = self._evidence(trial, entry, snapshot)
        except Exception as error:  # whatever stops the planner, the utility gets an answer
            log.warning("Event %s could not be weighed: %s", entry.event.id, error)
            entry.weigh_after = now + QUARTER_S if self.planning else None
            verdict = verdicts.unproven(self._program(entry), "no plan could be made")
            if entry.accepted and entry.start <= now:
                verdict = entry.verdict or verdict
        else:
            if evidence is None:
                return False
            entry.evidence, entry.weigh_after = evidence, None
            verdict = judge(evidence)
        entry.answer_held = False
        self._rule(entry, self._without_evidence(entry, self._meaning(entry)) or verdict)
        return True

    def _evidence(self, trial: _Trial, entry: Entry, snapshot: Snapshot) -> Evidence | None:
        if self.planning is None:
            raise RuntimeError("this policy makes no plans")
        future = trial.future
        if future is None and self._ready(snapshot):
            others = [span for span in self.depot.spans if span.event_id != entry.event.id]
            terms = self._program(entry), Ratings.of(self.depot.site), self._past(entry)
            what_if = self.planning.what_if(snapshot)
            future = self.planning.workers.submit(weigh, what_if, others, replace(entry), *terms)
            self._trial = trial._replace(future=future)
        if future and future.done():
            return future.result()
        if self.depot.clock.monotonic() - trial.began >= _PATIENCE_S:
            raise TimeoutError("the plans took too long" if future else "site load is unknown")
        return None
