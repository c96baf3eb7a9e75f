"""Estimates the peak that each month will reach anyway, and prices demand by that."""

import logging
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Future

import numpy as np

from gateway.common.workers import Workers
from gateway.control.snapshot import Snapshot
from gateway.planning.arrivals import LIKE_DAYS, ArrivalForecaster
from gateway.planning.cap_replay import CapReplay, PastWeek
from gateway.planning.demand_pricing import (
    DemandPrice,
    days_left,
    demand_price,
    months_of,
    ratchet_surcharges,
    recurrence,
)
from gateway.planning.peak_replay import PeakReplay
from gateway.state.site_state import SiteState
from optimizer.durations import DAY_S, QUARTER_S
from optimizer.forecast.days import day_of, days_like, midnight, weekday
from optimizer.forecast.load import LoadForecaster
from optimizer.planner.problem import PlanSession
from optimizer.planner.tariff_terms import periods_between
from optimizer.tariff.calendar import BillingPeriod
from optimizer.tariff.model import Tariff

log = logging.getLogger(__name__)

# A judgement: it reaches past the next night from any hour. Further on, the forecasts add little
# and the LP only grows.
LONGEST_HORIZON_S = 36 * 3600
_LAST_STEP_S = 2 * 3600  # more than a plan's last step can run past its horizon
# Estimates are made daily, so the next period's must be ready a day before a horizon reaches it.
_ESTIMATE_AHEAD_S = 3 * 86400
_MOST_WEEKS = 4  # A judgement: older weeks belong to another season.
_LATE_DAYS = 3  # A judgement: one quiet day is chance, and a whole week is slow to tell.
_FEWEST_DAYS = 7  # Under a week of sessions says too little of what whole months will need.


class PeakEstimator:
    """Has a worker replay past weeks, and turns their peaks into a `DemandPrice`."""

    def __init__(
        self,
        state: SiteState,
        tariff: Tariff,
        workers: Workers,
        load: LoadForecaster,
        arrivals: ArrivalForecaster,
    ) -> None:
        self.scheduled_kw: Mapping[tuple[str, str], float] = {}
        """The peaks that the fleet schedule has settled on, by billing period and demand charge."""
        self.revision = 0
        """Counts the estimates, so that a new one can call for a new plan."""
        self._state, self._tariff, self._workers = state, tariff, workers
        self._load, self._arrivals = load, arrivals
        self._weeks: dict[str, dict[int, Mapping[str, float]]] = {}
        """By billing period, by how many weeks ago, and by demand charge."""
        self._caps_kw: dict[str, Mapping[str, float]] = {}
        """By billing period and demand charge."""
        self._replays: dict[tuple[str, int | None], Future[dict[str, float]]] = {}
        """By billing period and week; None for the caps."""
        self._building_kw: dict[tuple[str, str], float] = {}
        """By billing period and demand charge: the building's own peak in a middling past week."""
        self._falls_kw: dict[tuple[str, str], float] = {}
        """Likewise: how far below that it has stayed lately."""
        self._all_replayed: dict[str, tuple[int, int]] = {}
        self._carried: dict[tuple[str, str], DemandPrice] = {}
        """Likewise: what a peak costs in other months."""

    def review(self, snapshot: Snapshot, present_kw: float | None) -> None:
        """Replay the last week. The others follow each week, and as the days of sessions double.

        `present_kw` stands in for a base load that has no history.
        """
        past, today = self._past(snapshot), day_of(self._tariff.calendar, snapshot.now)
        if not self._load.days and (not past or present_kw is None):
            return
        count = min(max(len(self._load.days) // 7, len(past) // 7, 1), _MOST_WEEKS)
        evidence = (today // 7, len(past).bit_length())
        self._carried, self._falls_kw = {}, {}
        for period in periods_between(self._tariff, snapshot.now, snapshot.now + _ESTIMATE_AHEAD_S):
            fresh = self._all_replayed.get(period.label) == evidence
            self._all_replayed[period.label] = evidence
            weeks = [
                self._past_week(snapshot, period, week, present_kw or 0.0)
                for week in range(1 if fresh else count)
                if self._tariff.demand_charges(period)
            ]
            if weeks and past and self._load.days:
                self._follow_building(period, [week for week, _ in weeks], replayed=not fresh)
            for number, (week, sessions) in enumerate(weeks):
                # The first days' doubts are those of the site file's guess, and will not recur.
                sessions = sessions if len(past) >= _FEWEST_DAYS else week.sessions
                replay = self._peak_replay(snapshot, period, week, sessions)
                self._replays[period.label, number] = self._workers.submit(replay.estimate)
            unsure = any(s.early_departures for _, sessions in weeks for s in sessions)
            if not fresh and unsure and len(past) >= _FEWEST_DAYS:
                caps = self._cap_replay(snapshot, period, [week for week, _ in weeks])
                self._replays[period.label, None] = self._workers.submit(caps.estimate)

    def collect(self) -> None:
        """Take up the estimates once all are ready."""
        if not self._replays or not all(future.done() for future in self._replays.values()):
            return
        for (label, week), future in self._replays.items():
            if future.exception() is not None:
                log.warning("No estimate of the peak of %s: %s", label, future.exception())
            elif week is None:
                self._caps_kw[label] = future.result()
            else:
                self._weeks.setdefault(label, {})[week] = future.result()
        self._replays, self._carried = {}, {}
        self.revision += 1

    def demand_prices(
        self, snapshot: Snapshot, error_kw: float = math.inf, times: float = 1.0
    ) -> dict[tuple[str, str], DemandPrice]:
        """By billing period and demand charge.

        `error_kw` is that of the forecasts, and `times` the `recurrence`: see `dearer_above`.
        """
        demand_prices = {}
        trusted = self._months_of_a_guess(snapshot) == 1
        for period in self._periods(snapshot.now):
            weeks = self._weeks.get(period.label, {}).values() if trusted else ()
            floors_kw = self._floors_kw(snapshot, period)
            for name, floor_kw in floors_kw.items():
                fall_kw = self._falls_kw.get((period.label, name), 0.0)
                peaks_kw = [week[name] - fall_kw for week in weeks if name in week]
                cap_kw = self._caps_kw.get(period.label, {}).get(name, 0.0) - fall_kw
                if (period.label, name) not in self._carried:
                    known = peaks_kw and len(self._past(snapshot)) >= _FEWEST_DAYS
                    usual_kw = max(*peaks_kw, cap_kw) if known else math.inf
                    self._carried[period.label, name] = self._carried_price(
                        period, name, usual_kw, trusted=trusted
                    )
                price = demand_price(
                    max(floor_kw, cap_kw), peaks_kw, days_left(period, snapshot.now)
                )
                if len(floors_kw) > 1 and peaks_kw and self._past(snapshot):
                    far_kw = max(*peaks_kw, cap_kw) + error_kw
                    price = price.dearer_above(far_kw, times)
                demand_prices[period.label, name] = self._carried[period.label, name]._replace(
                    floor_kw=price.floor_kw, odds=price.odds
                )
        return demand_prices

    def with_schedule(
        self, demand_prices: Mapping[tuple[str, str], DemandPrice]
    ) -> dict[tuple[str, str], DemandPrice]:
        """Demand is free up to the fleet schedule's peak, and costs the full rate above it.

        The day plan has allowed for the days to come already.
        """
        return dict(demand_prices) | {
            key: DemandPrice(max(price.likely_kw, kw), months=price.months, usual_kw=0.0)
            for key, kw in self.scheduled_kw.items()
            if (price := demand_prices.get(key))
        }

    def recurrence(self, snapshot: Snapshot) -> float:
        if self.scheduled_kw:
            return 1.0
        days_seen = self._arrivals.days_as_busy(snapshot) if self._past(snapshot) else 0
        left = days_left(self._tariff.billing_period(snapshot.now), snapshot.now)
        return max(1.0, recurrence(days_seen, left) / self._months_of_a_guess(snapshot))

    def _follow_building(
        self, period: BillingPeriod, weeks: Sequence[PastWeek], *, replayed: bool
    ) -> None:
        """Past weeks say too much of a building whose load has fallen since, as at a season's end.

        A rise needs no such care: a peak target can be raised later, but never lowered.
        """
        calendar, days, starts = self._tariff.calendar, self._load.days, weeks[0].starts
        local, lately_kw = calendar.local(starts), np.full(len(starts), -np.inf)
        for day in np.unique(local.day).tolist():
            on_day = local.day == day
            for like in days_like(calendar, day, days, _LATE_DAYS):
                lately_kw[on_day] = np.maximum(lately_kw[on_day], days[like][local.quarter[on_day]])
        for charge in self._tariff.demand_charges(period):
            key, billed = (period.label, charge.name), charge.applies(starts)
            if replayed or key not in self._building_kw:
                peaks_kw = [week.base_load_kw[billed].max(initial=0) for week in weeks]
                self._building_kw[key] = float(np.median(peaks_kw))
            fall_kw = self._building_kw[key] - float(lately_kw[billed].max(initial=0))
            self._falls_kw[key] = max(0.0, fall_kw)

    def _months_of_a_guess(self, snapshot: Snapshot) -> float:
        """How often a peak would be billed that only a guess at the vehicles' needs calls for."""
        if not self.is_guessing_for_a_year(snapshot):
            return 1.0
        past = (record for day in self._arrivals.past.values() for record in day)
        guessed = any(record.arrival_soc is None and not record.ended_full for record in past)
        period = self._tariff.billing_period(snapshot.now)
        carried = max(
            11 - c.ratchet.reach(period) if c.yearly else c.ratchet.share * c.ratchet.months_back
            for c in self._tariff.demand_charges(period)
            if c.ratchet
        )
        return 1 + carried * guessed

    def is_guessing_for_a_year(self, snapshot: Snapshot) -> bool:
        """Few stays have been seen, and a ratchet would carry a needless peak into later months."""
        charges = self._tariff.demand_charges(self._tariff.billing_period(snapshot.now))
        return len(self._past(snapshot)) < _FEWEST_DAYS and any(c.ratchet for c in charges)

    def _past(self, snapshot: Snapshot) -> Mapping[int, object]:
        """With a fleet schedule the coming sessions are known, and past ones were its choice."""
        return self._arrivals.past if snapshot.scheduled_sessions is None else {}

    def _carried_price(
        self, period: BillingPeriod, name: str, usual_kw: float = math.inf, *, trusted: bool = False
    ) -> DemandPrice:
        """What a ratchet or a yearly peak adds. It has no floor yet.

        Until a usual month is known, the year's peak so far stands for it. That is not so while
        needs are only guessed, which `_months_of_a_guess` has marked down already.
        """
        tariff, peaks = self._tariff, self._state.history.peaks
        for charge in (each for each in tariff.demand_charges(period) if each.name == name):
            surcharges = ratchet_surcharges(tariff, charge, period, peaks, usual_kw)
            if trusted and math.isinf(usual_kw):
                usual_kw = tariff.ratchet_floor_kw(charge, period, peaks) or math.inf
            return DemandPrice(
                0.0, (), surcharges, months_of(tariff, charge, period, peaks), usual_kw
            )
        return DemandPrice(0.0)

    def _periods(self, now: float) -> list[BillingPeriod]:
        return periods_between(self._tariff, now, now + LONGEST_HORIZON_S + _LAST_STEP_S)

    def _floors_kw(self, snapshot: Snapshot, period: BillingPeriod) -> dict[str, float]:
        if period.start <= snapshot.now:
            return {name: demand.floor_kw for name, demand in snapshot.demands.items()}
        peaks = self._state.history.peaks
        charges = self._tariff.demand_charges(period)
        return {c.name: self._tariff.ratchet_floor_kw(c, period, peaks) for c in charges}

    def _stand_in(self, day: int, known: Mapping[int, object], week: int) -> int | None:
        """The same weekday, that many weeks back; else a like day."""
        calendar = self._tariff.calendar
        same = sorted(
            (d for d in known if weekday(calendar, d) == weekday(calendar, day)), reverse=True
        )
        alike = same or days_like(calendar, day, known, LIKE_DAYS)
        return alike[(week if same else day) % len(alike)] if alike else None

    def _past_week(
        self, snapshot: Snapshot, period: BillingPeriod, week: int, present_kw: float
    ) -> tuple[PastWeek, Sequence[PlanSession]]:
        """The week that many before the last, and its sessions as they would be forecast."""
        calendar, past = self._tariff.calendar, self._past(snapshot)
        first, end = day_of(calendar, period.start), day_of(calendar, period.end)
        count = min(7, end - first)
        first = max(first, min(day_of(calendar, snapshot.now), end - count))
        starts = np.arange(
            midnight(calendar, first), midnight(calendar, first + count + 1), QUARTER_S
        )
        local = calendar.local(starts)
        base_load_kw = np.full(len(starts), present_kw)
        went: list[PlanSession] = []
        forecast: list[PlanSession] = []
        for day in range(first, first + count):
            if (source := self._stand_in(day, self._load.days, week)) is not None:
                on_day = local.day == day
                base_load_kw[on_day] = self._load.days[source][local.quarter[on_day]]
            if (source := self._stand_in(day, past, week)) is not None:
                went += self._arrivals.as_they_went(source, day)
                forecast += self._arrivals.replayed(source, day)
        # The extra day only lets the last sessions finish. No vehicle arrives in it to shave its
        # peak, so it gets the lowest load.
        extra = local.day == first + count
        base_load_kw[extra] = base_load_kw[~extra].min()
        return PastWeek(starts, base_load_kw, went), forecast

    def _peak_replay(
        self,
        snapshot: Snapshot,
        period: BillingPeriod,
        week: PastWeek,
        sessions: Sequence[PlanSession],
    ) -> PeakReplay:
        site = self._state.site
        return PeakReplay(
            self._tariff,
            period,
            week.starts,
            week.base_load_kw,
            sessions,
            (len(week.starts) * QUARTER_S - DAY_S) / (period.end - period.start),
            {
                name: self._carried_price(period, name)._replace(floor_kw=kw)
                for name, kw in self._floors_kw(snapshot, period).items()
            },
            site.site.import_limit_kw,
            site.site.export_limit_kw,
            site.policy.shortfall_cost_per_kwh,
            sum(connector.max_discharge_kw for connector in site.connectors.values()),
        )

    def _cap_replay(
        self, snapshot: Snapshot, period: BillingPeriod, weeks: Sequence[PastWeek]
    ) -> CapReplay:
        site, stays = self._state.site, [r for day in self._arrivals.past.values() for r in day]
        known = sum(bool(record.vehicle_id or record.stated_departure) for record in stays)
        return CapReplay(
            self._tariff,
            period,
            weeks,
            self._floors_kw(snapshot, period),
            1 + days_left(period, snapshot.now),
            site.site.import_limit_kw,
            site.policy.shortfall_cost_per_kwh,
            told_apart=2 * known > len(stays),
            months_borne={
                c.name: months_of(self._tariff, c, period, self._state.history.peaks).borne
                for c in self._tariff.demand_charges(period)
            },
        )
