"""Estimates the peak that each month will reach anyway, and prices demand by that."""

import logging
from collections.abc import Mapping
from concurrent.futures import Future

import numpy as np

from gateway.common.workers import Workers
from gateway.control.snapshot import Snapshot
from gateway.planning.arrivals import LIKE_DAYS, ArrivalForecaster
from gateway.planning.demand_pricing import NO_ESTIMATE, DemandPrice, PeakEstimate, days_left
from gateway.planning.peak_replay import PeakReplay
from gateway.state.site_state import SiteState
from optimizer.durations import QUARTER_S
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
# Two weeks are replayed, or one if two would hold more sessions than this. A judgement: whole weeks
# weigh each weekday alike, and a larger LP would keep the worker from the rolling plan.
_REPLAYED_DAYS, _REPLAYED_SESSIONS = (14, 7), 1200


class PeakEstimator:
    """Has a worker replay past days once a day, and turns the result into a `DemandPrice`."""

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
        self._estimates: dict[str, PeakEstimate] = {}
        self._replays: dict[str, Future[PeakEstimate]] = {}

    def review(self, snapshot: Snapshot, present_kw: float | None) -> None:
        """Ask for new estimates. `present_kw` stands in for a base load that has no history."""
        for period in periods_between(self._tariff, snapshot.now, snapshot.now + _ESTIMATE_AHEAD_S):
            if replay := self._replay(snapshot, period, present_kw):
                self._replays[period.label] = self._workers.submit(replay.estimate)

    def collect(self) -> None:
        """Take up the estimates that are ready."""
        for label, future in [item for item in self._replays.items() if item[1].done()]:
            del self._replays[label]
            if future.exception() is None:
                self._estimates[label] = future.result()
                self.revision += 1
            else:
                log.warning("No estimate of the peak of %s: %s", label, future.exception())

    def demand_prices(self, snapshot: Snapshot) -> dict[tuple[str, str], DemandPrice]:
        """By billing period and demand charge."""
        demand_prices = {}
        for period in self._periods(snapshot.now):
            estimate = self._estimates.get(period.label, NO_ESTIMATE)
            for name, floor_kw in self._floors_kw(snapshot, period).items():
                demand = snapshot.demands.get(name) if period.start <= snapshot.now else None
                demand_prices[period.label, name] = estimate.demand_price(
                    name,
                    floor_kw,
                    days_left(period, snapshot.now),
                    in_force=bool(demand and demand.windows),
                )
        return demand_prices

    def with_schedule(
        self, demand_prices: Mapping[tuple[str, str], DemandPrice]
    ) -> dict[tuple[str, str], DemandPrice]:
        """Demand is free up to the fleet schedule's peak, and costs the full rate above it.

        The day plan has allowed for the days to come already.
        """
        return dict(demand_prices) | {
            key: DemandPrice(max(demand_prices[key].floor_kw, kw), 1.0)
            for key, kw in self.scheduled_kw.items()
            if key in demand_prices
        }

    def penalty_factor(self, now: float) -> float:
        if self.scheduled_kw:
            return 1.0
        period = self._tariff.billing_period(now)
        estimate = self._estimates.get(period.label, NO_ESTIMATE)
        return estimate.penalty_factor(days_left(period, now))

    def _periods(self, now: float) -> list[BillingPeriod]:
        return periods_between(self._tariff, now, now + LONGEST_HORIZON_S + _LAST_STEP_S)

    def _floors_kw(self, snapshot: Snapshot, period: BillingPeriod) -> dict[str, float]:
        if period.start <= snapshot.now:
            return {name: demand.floor_kw for name, demand in snapshot.demands.items()}
        peaks = self._state.history.peaks
        charges = self._tariff.demand_charges(period)
        return {c.name: self._tariff.ratchet_floor_kw(c, period, peaks) for c in charges}

    def _stand_in(self, day: int, known: Mapping[int, object], week: int) -> int | None:
        """The same weekday, a week further back for each week ahead; else a like day."""
        calendar = self._tariff.calendar
        same = sorted(
            (d for d in known if weekday(calendar, d) == weekday(calendar, day)), reverse=True
        )
        alike = same or days_like(calendar, day, known, LIKE_DAYS)
        return alike[(week if same else day) % len(alike)] if alike else None

    def _replay(
        self, snapshot: Snapshot, period: BillingPeriod, present_kw: float | None
    ) -> PeakReplay | None:
        calendar, site = self._tariff.calendar, self._state.site
        floors_kw = self._floors_kw(snapshot, period)
        # With a fleet schedule the coming sessions are known, and past ones were its own choice.
        past = self._arrivals.past if snapshot.scheduled_sessions is None else {}
        if not floors_kw or not (self._load.days or past):
            return None
        first = max(day_of(calendar, snapshot.now), day_of(calendar, period.start))
        left = day_of(calendar, period.end) - first
        sessions_a_day = sum(map(len, past.values())) / max(len(past), 1)
        count = min(left, _REPLAYED_DAYS[sessions_a_day * _REPLAYED_DAYS[0] > _REPLAYED_SESSIONS])
        starts = np.arange(
            midnight(calendar, first), midnight(calendar, first + count + 1), QUARTER_S
        )
        local = calendar.local(starts)
        base_load_kw = np.full(len(starts), present_kw or 0.0)
        sessions: list[PlanSession] = []
        for day in range(first, first + count + 1):
            week = (day - first) // 7
            if (source := self._stand_in(day, self._load.days, week)) is not None:
                on_day = local.day == day
                base_load_kw[on_day] = self._load.days[source][local.quarter[on_day]]
            if day < first + count and (source := self._stand_in(day, past, week)) is not None:
                sessions += self._arrivals.replayed(source, day)
        if not self._load.days and present_kw is None:
            return None
        # The extra day only lets the last sessions finish. No vehicle arrives in it to shave its
        # peak, so it gets the lowest load.
        base_load_kw[local.day == first + count] = base_load_kw.min()
        return PeakReplay(
            self._tariff,
            period,
            starts,
            base_load_kw,
            sessions,
            count / left,
            floors_kw,
            site.site.import_limit_kw,
            site.site.export_limit_kw,
            site.policy.shortfall_cost_per_kwh,
            len(past),
            sum(connector.max_discharge_kw for connector in site.connectors.values()),
        )
