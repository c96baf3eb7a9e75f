"""What the rolling plan expects: load, arrivals, and the peak that the month will reach anyway."""

import logging
import math
from collections import defaultdict
from collections.abc import Mapping
from concurrent.futures import Future

import numpy as np

from gateway.control.depot import Depot
from gateway.control.history import PastStay
from gateway.control.snapshot import Snapshot
from gateway.control.workers import Workers
from gateway.planning.month import Rehearsal
from gateway.planning.outlook import NO_ESTIMATE, Estimate, PeakOutlook, days_left
from gateway.planning.request import Conditions, conditions
from gateway.planning.visits import battery_visit, energy_visit
from optimizer.arrays import Floats
from optimizer.durations import QUARTER_S
from optimizer.forecast.arrivals import bands, moved, pooled
from optimizer.forecast.days import day_of, days_like, midnight, shift_s, weekday
from optimizer.forecast.load import Forecast, LoadForecaster
from optimizer.planner import Visit
from optimizer.planner.terms import periods_between
from optimizer.tariff import BillingPeriod, Tariff

log = logging.getLogger(__name__)

LONGEST_HORIZON_S = 36 * 3600
_FORECAST_QUARTERS = 50 * 4
_LIKE_DAYS = 4
_REHEARSED_DAYS, _REHEARSED_VISITS = (14, 7), 1200
_SMOOTHING_S = 20.0
_TURNOVER_S = 6 * 3600


class Foresight:
    def __init__(self, depot: Depot, tariff: Tariff, workers: Workers) -> None:
        self.tariff = tariff
        self.outside_kw: Mapping[int, float] = {}
        """A load forecast from outside, by the start of each quarter hour."""
        self.scheduled_kw: Mapping[tuple[str, str], float] = {}
        """The peaks that the fleet schedule has settled on, by billing period and demand charge."""
        self.load_kw: float | None = None
        """The load now, without its flicker."""
        self.revision = 0
        self._depot = depot
        self._workers = workers
        self._load = LoadForecaster(tariff.calendar, depot.history.load_kw, depot.history.solar_kw)
        self._seen = -math.inf
        self._today = -1
        self._past: dict[int, list[Visit]] = {}
        self._arrivals: dict[int, list[tuple[list[Visit], Visit, float]]] = {}
        self._estimates: dict[str, Estimate] = {}
        self._rehearsals: dict[str, Future[Estimate]] = {}

    def observe(self, snapshot: Snapshot) -> None:
        elapsed_s, self._seen = abs(snapshot.now - self._seen), snapshot.now
        if snapshot.base_kw is None or self.load_kw is None or elapsed_s > 3 * _SMOOTHING_S:
            self.load_kw = snapshot.base_kw
        else:
            self.load_kw += (snapshot.base_kw - self.load_kw) * -math.expm1(
                -elapsed_s / _SMOOTHING_S
            )
        today = day_of(self.tariff.calendar, snapshot.now)
        if today != self._today:
            self._today = today
            self._review(snapshot)
        for label, future in [item for item in self._rehearsals.items() if item[1].done()]:
            del self._rehearsals[label]
            if future.exception() is None:
                self._estimates[label] = future.result()
                self.revision += 1
            else:
                log.warning("No estimate of the peak of %s: %s", label, future.exception())

    def forecast(self, snapshot: Snapshot) -> Forecast | None:
        return self._load.forecast(
            snapshot.now, _FORECAST_QUARTERS, self.load_kw, snapshot.solar_kw, self.outside_kw
        )

    def conditions(self, snapshot: Snapshot, edges: Floats) -> Conditions | None:
        """Load and prices over any steps, events included; None while no load is known."""
        forecast = self.forecast(snapshot)
        return forecast and conditions(forecast, self.tariff, edges, snapshot.spans)

    def arrivals(self, snapshot: Snapshot, until: float) -> list[Visit]:
        now, expected = snapshot.now, []
        if not self._past:
            return self._turnover(snapshot, until)
        for day in range(self._today, day_of(self.tariff.calendar, until) + 1):
            if day not in self._arrivals:
                self._arrivals[day] = self._arrivals_on(day)
            for members, whole, weight in self._arrivals[day]:
                if members[0].arrival > now and whole.arrival < until:
                    expected.append(whole)
                elif members[0].arrival <= now < members[-1].arrival:
                    expected.append(pooled([m for m in members if m.arrival > now], weight))
        return expected

    def outlooks(self, snapshot: Snapshot) -> dict[tuple[str, str], PeakOutlook]:
        """By billing period and demand charge."""
        outlooks = {}
        for period in self._periods(snapshot.now):
            estimate = self._estimates.get(period.label, NO_ESTIMATE)
            for name, floor_kw in self._floors_kw(snapshot, period).items():
                demand = snapshot.demands.get(name) if period.start <= snapshot.now else None
                outlooks[period.label, name] = estimate.outlook(
                    name,
                    floor_kw,
                    days_left(period, snapshot.now),
                    in_force=bool(demand and demand.windows),
                )
        return outlooks

    def with_schedule(
        self, outlooks: Mapping[tuple[str, str], PeakOutlook]
    ) -> dict[tuple[str, str], PeakOutlook]:
        """The fleet schedule has weighed the days to come, so more than its peak costs in full."""
        return dict(outlooks) | {
            key: PeakOutlook(max(outlooks[key].floor_kw, kw), 1.0)
            for key, kw in self.scheduled_kw.items()
            if key in outlooks
        }

    def caution(self, now: float) -> float:
        if self.scheduled_kw:
            return 1.0
        period = self.tariff.billing_period(now)
        estimate = self._estimates.get(period.label, NO_ESTIMATE)
        return estimate.caution(days_left(period, now))

    def usual_need_kwh(self) -> float | None:
        needs = [visit.need_kwh for visits in self._past.values() for visit in visits]
        return float(np.quantile(needs, 0.75)) if len(needs) >= 10 else None

    def _periods(self, now: float) -> list[BillingPeriod]:
        return periods_between(self.tariff, now, now + LONGEST_HORIZON_S + 2 * 3600)

    def _floors_kw(self, snapshot: Snapshot, period: BillingPeriod) -> dict[str, float]:
        if period.start <= snapshot.now:
            return {name: demand.floor_kw for name, demand in snapshot.demands.items()}
        peaks = self._depot.history.peaks
        charges = self.tariff.demand_charges(period)
        return {c.name: self.tariff.ratchet_floor_kw(c, period, peaks) for c in charges}

    def _review(self, snapshot: Snapshot) -> None:
        calendar = self.tariff.calendar
        self._load.review(snapshot.now)
        stays = self._stays(snapshot)
        by_day: dict[int, list[Visit]] = defaultdict(list)
        newest = max((stay.arrival for stay in stays), default=0.0)
        for stay in stays:
            if stay.arrival > newest - 36 * 86400 and (visit := self._as_visit(stay)):
                by_day[day_of(calendar, stay.arrival)].append(visit)
        days = range(min(by_day, default=0), min(self._today, max(by_day, default=-1) + 8))
        # A day on which the gateway ran and nobody came is evidence too.
        self._past = {day: by_day[day] for day in days if day in by_day or day in self._load.days}
        self._arrivals = {}
        for period in periods_between(self.tariff, snapshot.now, snapshot.now + 3 * 86400):
            if rehearsal := self._rehearsal(snapshot, period):
                self._rehearsals[period.label] = self._workers.submit(rehearsal.estimate)

    def _stays(self, snapshot: Snapshot) -> list[PastStay]:
        """Those that have ended, and then those that have not."""
        stays = list(self._depot.history.stays)
        for stay in snapshot.stays:
            session = self._depot.outlets[stay.outlet.id].session
            if session and session.first_need_kwh is not None:
                vehicle_id = stay.vehicle.id if stay.vehicle else None
                times = (stay.arrived, stay.departure)
                need = (session.first_need_kwh, session.first_soc)
                stays.append(PastStay(stay.outlet.id, vehicle_id, *times, *need))
        return stays

    def _turnover(self, snapshot: Snapshot, until: float) -> list[Visit]:
        """On the first day, chargers that have been used again are taken to go on like that."""
        used, lately = set(), []
        for stay in self._stays(snapshot):
            again = stay.outlet_id in used and stay.arrival > snapshot.now - _TURNOVER_S
            if again and (visit := self._as_visit(stay)):
                lately.append(visit)
            used.add(stay.outlet_id)
        # Only the part of it that has been steady: a rush says nothing of the hours after it.
        window = (snapshot.now - _TURNOVER_S, snapshot.now)
        thirds, _ = np.histogram([visit.arrival for visit in lately], 3, window)
        if not thirds.all():
            return []
        steady = float(thirds.min() / thirds.mean())
        shifts_s = np.arange(_TURNOVER_S, until - snapshot.now + _TURNOVER_S, _TURNOVER_S).tolist()
        coming = [moved(pooled(band, steady), by_s) for band in bands(lately) for by_s in shifts_s]
        return [visit for visit in coming if visit.arrival < until]

    def _as_visit(self, stay: PastStay) -> Visit | None:
        site = self._depot.site
        outlet, vehicle = site.outlets.get(stay.outlet_id), site.fleet.get(stay.vehicle_id or "")
        if outlet is None or stay.departure - stay.arrival < 60:
            return None
        if vehicle is None or stay.arrival_soc is None:
            return energy_visit(outlet, stay.arrival, stay.departure, stay.need_kwh)
        target_soc = stay.arrival_soc + stay.need_kwh / vehicle.group.capacity_kwh
        times = (stay.arrival, stay.departure)
        visit = battery_visit(site, outlet, vehicle, times, stay.arrival_soc, target_soc)
        return visit if visit.spare_kwh > 0 else visit._replace(max_discharge_kw=0.0)

    def _replayed(self, source: int, day: int) -> list[Visit]:
        by_s = shift_s(self.tariff.calendar, source, day)
        return [moved(visit, by_s) for visit in self._past[source]]

    def _arrivals_on(self, day: int) -> list[tuple[list[Visit], Visit, float]]:
        alike = days_like(self.tariff.calendar, day, self._past, _LIKE_DAYS)
        visits = sorted(visit for source in alike for visit in self._replayed(source, day))
        return [(band, pooled(band, 1 / len(alike)), 1 / len(alike)) for band in bands(visits)]

    def _stand_in(self, day: int, known: Mapping[int, object], week: int) -> int | None:
        """The same weekday, a week further back for each week ahead; else a like day."""
        calendar = self.tariff.calendar
        same = sorted(
            (d for d in known if weekday(calendar, d) == weekday(calendar, day)), reverse=True
        )
        alike = same or days_like(calendar, day, known, _LIKE_DAYS)
        return alike[(week if same else day) % len(alike)] if alike else None

    def _rehearsal(self, snapshot: Snapshot, period: BillingPeriod) -> Rehearsal | None:
        calendar, site = self.tariff.calendar, self._depot.site
        floors_kw = self._floors_kw(snapshot, period)
        # With a fleet schedule the coming stays are known, and the past ones were its own choice.
        past = self._past if snapshot.expected is None else {}
        if not floors_kw or not (self._load.days or past):
            return None
        first = max(self._today, day_of(calendar, period.start))
        left = day_of(calendar, period.end) - first
        visits_a_day = sum(map(len, past.values())) / max(len(past), 1)
        count = min(left, _REHEARSED_DAYS[visits_a_day * _REHEARSED_DAYS[0] > _REHEARSED_VISITS])
        starts = np.arange(
            midnight(calendar, first), midnight(calendar, first + count + 1), QUARTER_S
        )
        local = calendar.local(starts)
        load_kw = np.full(len(starts), self.load_kw or 0.0)
        visits: list[Visit] = []
        for day in range(first, first + count + 1):
            week = (day - first) // 7
            if (source := self._stand_in(day, self._load.days, week)) is not None:
                load_kw[local.day == day] = self._load.days[source][local.quarter[local.day == day]]
            if day < first + count and (source := self._stand_in(day, past, week)) is not None:
                visits += self._replayed(source, day)
        if not self._load.days and self.load_kw is None:
            return None
        # The extra day only lets the last stays finish. Nobody arrives in it to help with its load.
        load_kw[local.day == first + count] = load_kw.min()
        return Rehearsal(
            self.tariff,
            period,
            starts,
            load_kw,
            visits,
            count / left,
            floors_kw,
            site.site.import_limit_kw,
            site.site.export_limit_kw,
            site.policy.shortfall_cost_per_kwh,
            len(past),
            sum(outlet.max_discharge_kw for outlet in site.outlets.values()),
        )
