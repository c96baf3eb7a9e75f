"""Measures each event: its reference levels before, the wear during, and its earnings after."""

import math
from dataclasses import replace

from gateway.control.snapshot import Snapshot
from gateway.demand_response.baselines import with_baselines
from gateway.demand_response.earnings import stake_in
from gateway.demand_response.programs import rates, statement
from gateway.demand_response.records import EventRecord, EventSettlement, Statement
from gateway.demand_response.reference_levels import (
    demand_rate_per_kw,
    is_settled,
    present_levels,
    wear_per_hour,
)
from gateway.demand_response.registry import EventRegistry
from gateway.state.site_state import SiteState
from optimizer.durations import DAY_S, QUARTER_S
from optimizer.settlement import settle_event
from optimizer.tariff.model import Tariff

# A judgement: after a stall or a step of the clock, the present discharge counts for no more than
# this, or for two steps if those are longer.
_LONGEST_GAP_S = 10.0


class EventAccountant:
    """Fills in each `EventRecord`'s reference levels, wear and settlement."""

    def __init__(self, state: SiteState, registry: EventRegistry, tariff: Tariff | None) -> None:
        self.tariff = tariff
        self.reducing: list[EventRecord] = []
        """The accepted events that ask for less load. They share the wear while they run."""
        self._state = state
        self._registry = registry
        self._observed = -math.inf

    def measure(self, record: EventRecord, snapshot: Snapshot) -> None:
        record.basis = present_levels(record.basis, snapshot, record.start)
        if self.tariff:
            rate = demand_rate_per_kw(self.tariff, record.start, snapshot.site_kw or 0.0)
            record.basis = replace(record.basis, demand_rate_per_kw=rate)
        if self._registry.constraints(record).dispatch:
            program = self._registry.program(record)
            record.basis = with_baselines(record, program, self._registry.baseline_history(record))
        if record.start <= snapshot.now and is_settled(self._state, snapshot):
            record.basis = replace(record.basis, final=True)
            self._registry.save(record)

    def count_wear(self, snapshot: Snapshot) -> None:
        before, self._observed = self._observed, snapshot.now
        before = max(before, snapshot.now - max(_LONGEST_GAP_S, 2 * snapshot.step_s))
        running = [r for r in self.reducing if r.start < snapshot.now and r.end > before]
        for record in running:
            hours = max(0.0, min(record.end, snapshot.now) - max(record.start, before)) / 3600
            record.wear += hours * wear_per_hour(snapshot) / len(running)
            if not record.took_part:
                record.took_part = True
                self._registry.save(record)

    def settle(self, record: EventRecord, now: float) -> None:
        """Work out what an event earned, once the last of its quarter hours has been metered."""
        metered = now >= record.end + -record.end % QUARTER_S
        if not (metered and record.called and record.start < record.end):
            return
        if record.settlement or (record.statement and not record.took_part):
            return
        record.statement = self._statement(record)
        if record.took_part:
            record.settlement = self._settlement(record, record.statement)
        self._registry.save(record)

    def foresee(self, record: EventRecord, now: float) -> None:
        """Keep up the forecast of a paid event that did not, or may not, go as it was weighed."""
        if record.settlement or record.evidence is None:
            return
        going_on = record.accepted and record.start <= now < record.end
        overruled = record.forecast or (record.verdict and record.verdict.by)
        record.forecast = None
        if overruled if going_on else record.took_part:
            forecast = self._foreseen(record, now, going_on)
            if result := forecast.performance:  # as in the evaluation, capacity counts
                stake = stake_in(record, self._registry.records.values(), self._state.site)
                hours = (min(record.end, now + DAY_S) - record.start) / 3600
                payment = result.payment + stake.gain(result.delivered_kw, hours)
                forecast = replace(forecast, performance=replace(result, payment=payment))
            record.forecast = forecast

    def if_left(self, record: EventRecord, now: float) -> EventSettlement:
        """What it would settle at if the depot took no more part in it from now on."""
        return self._foreseen(record, now, going_on=False)

    def _foreseen(self, record: EventRecord, now: float, going_on: bool) -> EventSettlement:
        """Its past is as metered. The rest is as it was planned, with the event or without."""
        registry, program = self._registry, self._registry.program(record)
        metered = registry.baseline_history(record).metered(program, self._state.history.energy)
        # Of an event with no end, only the next day is foreseen.
        whole = self._statement(replace(record, stopped=min(record.end, now + DAY_S)))
        planned, rows = record.evidence, []
        for row in whole.rows:
            kw = row.baseline_kw
            if planned and going_on:
                kw -= planned.delivered_kw
            elif planned:
                fleet = program.boundary == "fleet"
                unshed_kw = planned.unshed_fleet_kw if fleet else planned.unshed_site_kw
                kw = unshed_kw.get(int(row.start // QUARTER_S) * QUARTER_S, kw)
            if row.start < now < row.end and (past := metered.mean_kw(row.start, now)) is not None:
                kw += (past - kw) * (now - row.start) / (row.end - row.start)
            rows.append(row if row.end <= now else replace(row, metered_kw=kw))
        foreseen = self._settlement(record, replace(whole, rows=tuple(rows)))
        if planned and going_on:
            to_come = sum(max(0.0, row.end - max(now, row.start)) for row in rows)
            share = to_come / (sum(row.end - row.start for row in rows) or 1.0)
            foreseen = replace(foreseen, wear=record.wear + share * planned.wear)
        return foreseen

    def _statement(self, record: EventRecord) -> Statement:
        registry, program = self._registry, self._registry.program(record)
        dispatch, history = registry.constraints(record).dispatch, registry.baseline_history(record)
        return statement(record, dispatch, program, history, self._state.history.energy)

    def _settlement(self, record: EventRecord, measured: Statement) -> EventSettlement:
        performance = settle_event(measured.rows, rates(self._registry.program(record)))
        bill_change = planned.bill_change + planned.spent if (planned := record.evidence) else None
        return EventSettlement(performance, measured.note, record.wear, bill_change)
