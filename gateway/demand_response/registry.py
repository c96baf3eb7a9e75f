"""The utility's events and the operators' opt-out periods, in memory and in the store."""

from dataclasses import replace
from datetime import date, datetime
from typing import Protocol

from gateway.common.errors import InputError
from gateway.demand_response.baselines import BaselineHistory
from gateway.demand_response.programs import NO_TERMS, program_for
from gateway.demand_response.records import EventRecord, OptOutPeriod
from gateway.demand_response.signals import EventConstraints, FleetRatings, interpret
from gateway.site.programs import ProgramSettings
from gateway.state.site_state import SiteState
from optimizer.durations import DAY_S

# A baseline must know which days had events: `baseline_lookback_days` is at most 60, and
# `baseline_history` reads two more.
KEPT_S = 62 * DAY_S
# A judgement: more than an event an hour for all of that time, yet a faulty server cannot fill the
# memory. Ended events are dropped in batches, so that few arrivals pay for the sort.
_MOST_EVENTS, _DROPPED_AT_ONCE = 2000, 200
# A judgement: a date beyond next year's season is taken for a mistake.
_FARTHEST_OPT_OUT_S = 400 * DAY_S
_SHORTEST_OPT_OUT_S = (
    1.0  # OpenADR counts whole seconds, and reads a duration of 0 as having no end
)

Key = tuple[str, str]
"""An event's source, and its id there."""


class EventRepository(Protocol):
    """Where event records and opt-out periods are kept across restarts."""

    @property
    def writing(self) -> bool:
        """Something that was saved has neither reached the disk nor been refused by it."""

    def load(self, since: float) -> tuple[list[EventRecord], list[OptOutPeriod]]: ...

    def save(self, record: EventRecord | OptOutPeriod) -> None: ...


class EventRegistry:
    """Holds the records, saves each change, and looks up an event's terms. It decides nothing."""

    def __init__(self, state: SiteState, repository: EventRepository | None) -> None:
        self.records: dict[Key, EventRecord] = {}
        self._opt_outs: dict[str, OptOutPeriod] = {}
        self._state = state
        self._repository = repository

    @property
    def writing(self) -> bool:
        return self._repository is not None and self._repository.writing

    def restore(self, records: list[EventRecord], opt_outs: list[OptOutPeriod]) -> bool:
        """Take up what is stored, oldest first. If it was read late, the utility may have sent an
        event again: the operator's decision on it and what it has cost then carry over. Returns
        whether anything was new.
        """
        known = len(self.records) + len(self._opt_outs)
        self.records = {(r.source, r.event.id): r for r in records} | self.records
        self._opt_outs = {period.id: period for period in opt_outs} | self._opt_outs
        news = len(self.records) + len(self._opt_outs) > known
        for stored in records:
            held = self.records[stored.source, stored.event.id]
            if not held.called:  # the first release did not store it
                self.note_call(held)
            if stored.received < held.received < stored.end:
                if stored.verdict and stored.verdict.by and not (held.verdict and held.verdict.by):
                    held.verdict = stored.verdict
                held.basis = stored.basis if stored.basis.final else held.basis
                held.took_part |= stored.took_part
                held.wear, news = max(held.wear, stored.wear), True
        return news

    def program(self, record: EventRecord) -> ProgramSettings:
        return program_for(self._state.site, record.event.program) or NO_TERMS

    def constraints(self, record: EventRecord) -> EventConstraints:
        return interpret(record, self.program(record), FleetRatings.of(self._state.site))

    def note_call(self, record: EventRecord) -> None:
        real = not record.event.test or self.program(record).act_on_tests
        record.called = (
            real and not record.event.problem and bool(self.constraints(record).dispatch)
        )

    def save(self, record: EventRecord | OptOutPeriod) -> None:
        if self._repository:
            self._repository.save(record)

    def make_room(self, now: float) -> bool:
        """Returns whether another event fits, after dropping ended ones if need be."""
        if len(self.records) >= _MOST_EVENTS:
            over = [key for key, record in self.records.items() if record.end <= now]
            for key in sorted(over, key=lambda key: self.records[key].called)[:_DROPPED_AT_ONCE]:
                del self.records[key]
        full = len(self.records) >= _MOST_EVENTS
        message = f"Over {_MOST_EVENTS} events are coming, and more are ignored. Tell the utility."
        self._state.alarms.set("utility_events", "count", message if full else None)
        return not full

    def baseline_history(self, record: EventRecord) -> BaselineHistory:
        since = record.start - (self.program(record).baseline_lookback_days + 2) * DAY_S
        days = self.event_days(record.start)
        return BaselineHistory.since(since, self._state.history, self._state.site.zone, days)

    def event_days(self, before: float) -> frozenset[date]:
        """Those of every event until then, whether the depot took part or not."""
        zone, days = self._state.site.zone, set[date]()
        for record in self.records.values():
            last = min(record.end, before) - 1
            if (record.called or record.took_part) and record.start <= last:
                moments = (*range(int(record.start), int(last), DAY_S // 2), last)
                days.update(datetime.fromtimestamp(moment, zone).date() for moment in moments)
        return frozenset(days)

    def new_opt_out(self, start: float, end: float, by: str) -> OptOutPeriod:
        """Checked, but not yet in force."""
        now = self._state.clock.now()
        if not max(start, now) + _SHORTEST_OPT_OUT_S <= end <= now + _FARTHEST_OPT_OUT_S:
            raise InputError("A stand-down must end after it starts, and within the next 400 days.")
        return OptOutPeriod(f"off-{now:.0f}-{len(self._opt_outs)}", max(start, now), end, by)

    def add_opt_out(self, start: float, end: float, by: str) -> OptOutPeriod:
        """Decline voluntary events in that time, and tell a 2.0b VTN so in advance."""
        period = self.new_opt_out(start, end, by)
        self._keep(period)
        return period

    def opt_out(self, period_id: str) -> OptOutPeriod:
        for period in self.opt_outs():
            if period.id == period_id:
                return period
        raise InputError(f"No stand-down has the id {period_id!r}. Check the id.")

    def cancel_opt_out(self, period_id: str) -> None:
        now = self._state.clock.now()
        self._keep(replace(self.opt_out(period_id), start=now, end=now))

    def opt_outs(self) -> list[OptOutPeriod]:
        now = self._state.clock.now()
        return [period for period in self._opt_outs.values() if period.end > max(now, period.start)]

    def _keep(self, period: OptOutPeriod) -> None:
        self._opt_outs[period.id] = period
        self.save(period)
