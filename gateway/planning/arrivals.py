"""Forecasts the sessions that have not begun yet, from those of past days."""

import math
from collections import defaultdict
from collections.abc import Container

import numpy as np

from gateway.control.snapshot import Snapshot
from gateway.planning.session_inputs import battery_session, energy_session, leaving_at
from gateway.state.habits import SHORTEST_STAY_S
from gateway.state.history import SessionRecord
from gateway.state.site_state import SiteState
from optimizer.arrays import Floats
from optimizer.forecast.arrivals import (
    SteadyCharging,
    bands,
    moved,
    pooled,
    scaled,
    spread,
    steady_charging,
)
from optimizer.forecast.days import day_of, days_like, midnight, shift_s
from optimizer.forecast.distribution import BAND_MIDDLES, EARLY_BAND
from optimizer.forecast.scenarios import ERROR_DAYS
from optimizer.planner.problem import PlanSession
from optimizer.tariff.calendar import TariffCalendar

# A judgement: fewer days follow one odd day, and more lag behind a change of habits. Five weeks and
# a day hold enough of each weekend day.
LIKE_DAYS = 4
# A day with under this share of today's arrivals so far is no evidence of what today needs. A
# judgement: chance seldom halves a day, and a weekend or a smaller fleet does.
_AS_BUSY_SHARE, _MOST_COUNTED = 0.5, 1000
_HISTORY_S = 36 * 86400
# A judgement: for a week after the last session, a day with none is a quiet day. Beyond that the
# history has more likely stopped, and empty days would crowd out the useful ones.
_QUIET_DAYS = 8
# A judgement: longer than a morning's rush, and short enough to help on the first day.
_TURNOVER_S = 6 * 3600
# A larger day is thinned to this many sessions, each standing for several. It bounds the work
# of a review, and the size of a replay.
_MOST_SESSIONS_A_DAY = 200
# Of the energy that vehicles yet to come could give, the share that is counted on. Their mean never
# has the lull in which a fleet runs dry. Measured with 50 vehicles: it is about one standard
# deviation of three hours' arrivals. At 1 the worst evenings cost more, at 0.6 the usual ones.
_COUNTED_SHARE = 0.8


class ArrivalForecaster:
    """Expects on each day the sessions of the past days that were most like it."""

    def __init__(self, state: SiteState, calendar: TariffCalendar) -> None:
        self.past: dict[int, list[SessionRecord]] = {}
        """Recent sessions, by the local day of their arrival."""
        self._state = state
        self._calendar = calendar
        self._today = -1
        self._midnight = -math.inf
        self._steady: dict[int, SteadyCharging] | None = None
        self._planned: dict[int, list[tuple[PlanSession, float]]] = {}
        """By past day: each session as it would be forecast, and its true departure."""
        self._arrivals: dict[int, list[tuple[list[PlanSession], PlanSession, float]]] = {}

    def review(self, snapshot: Snapshot, metered_days: Container[int]) -> None:
        """Read the history again. Call it at the start of each day."""
        self._today = day_of(self._calendar, snapshot.now)
        sessions = self._sessions(snapshot)
        by_day: dict[int, list[SessionRecord]] = defaultdict(list)
        newest = max((session.arrival for session in sessions), default=0.0)
        for session in sessions:
            if session.arrival > newest - _HISTORY_S:
                by_day[day_of(self._calendar, session.arrival)].append(session)
        days = range(
            min(by_day, default=0), min(self._today, max(by_day, default=-1) + _QUIET_DAYS)
        )
        # A day on which the gateway ran and nobody came is evidence too.
        self.past = {day: by_day[day] for day in days if day in by_day or day in metered_days}
        self._arrivals, self._planned, self._steady = {}, {}, None
        self._midnight = midnight(self._calendar, self._today)

    def expected(self, snapshot: Snapshot, until: float) -> list[PlanSession]:
        coming = (
            self._as_usual(snapshot.now, until) if self.past else self._turnover(snapshot, until)
        )
        return [s._replace(dischargeable_kwh=_COUNTED_SHARE * s.dischargeable_kwh) for s in coming]

    def _as_usual(self, now: float, until: float) -> list[PlanSession]:
        expected = []
        for day in range(self._today, day_of(self._calendar, until) + 1):
            if day not in self._arrivals:
                self._arrivals[day] = self._arrivals_on(day)
            for band, whole, weight in self._arrivals[day]:
                if band[0].arrival > now and whole.arrival < until:
                    expected.append(whole)
                elif band[0].arrival <= now < band[-1].arrival:
                    expected.append(pooled([s for s in band if s.arrival > now], weight))
        return expected

    def past_errors_kw(self, now: float, starts: Floats) -> dict[int, Floats]:
        """By like day: the steady power of those that came after this time, less the mean."""
        if self._steady is None:
            days = days_like(self._calendar, self._today, self.past, ERROR_DAYS)
            self._steady = {
                day: steady_charging(
                    [(r.arrival, r.departure, r.need_kwh) for r in self.past[day]],
                    shift_s(self._calendar, day, self._today),
                )
                for day in days
            }
        powers_kw = {day: steady.kw_after(now, starts) for day, steady in self._steady.items()}
        mean_kw = sum(powers_kw.values()) / max(len(powers_kw), 1)
        return {day: kw - mean_kw for day, kw in powers_kw.items()}

    def days_as_busy(self, snapshot: Snapshot) -> int:
        """The past days that say something of one like today."""
        today = [r.arrival for r in self._state.history.sessions[-_MOST_COUNTED:]]
        today += [session.arrived for session in snapshot.sessions]
        count = sum(arrival >= self._midnight for arrival in today)
        return sum(len(records) >= _AS_BUSY_SHARE * count for records in self.past.values())

    def replayed(self, source: int, day: int) -> list[PlanSession]:
        """That day's sessions with their true needs, and the departures that are expected."""
        by_s = shift_s(self._calendar, source, day)
        return [moved(planned, by_s) for planned, _ in self._planned_on(source)]

    def as_they_went(self, source: int, day: int) -> list[PlanSession]:
        """The same with their true departures. Only `ready_by` is as expected."""
        by_s, went = shift_s(self._calendar, source, day), []
        for planned, left in self._planned_on(source):
            ready_by = min(planned.ready_by, planned.departure)
            planned = planned._replace(departure=left, ready_by=ready_by, early_departures=())
            went.append(moved(planned, by_s))
        return went

    def _planned_on(self, source: int) -> list[tuple[PlanSession, float]]:
        if source not in self._planned:
            records = self.past[source]
            count = min(len(records), _MOST_SESSIONS_A_DAY)
            kept = [records[number * len(records) // count] for number in range(count)]
            self._planned[source] = [
                (scaled(planned, len(records) / len(kept)), record.departure)
                for record in kept
                if (planned := self._plan_session(record))
            ]
        return self._planned[source]

    def _sessions(self, snapshot: Snapshot) -> list[SessionRecord]:
        """Those that have ended, and then those that have not. Each says something of its need."""
        records = [
            record
            for record in self._state.history.sessions
            if record.departure - record.arrival >= SHORTEST_STAY_S
            and (record.arrival_soc is not None or record.ended_full is not None)
        ]
        for session in snapshot.sessions:
            if live := self._state.connectors[session.connector.id].session:
                records.append(live.record(session.connector.id, session.departure))
        return records

    def _turnover(self, snapshot: Snapshot, until: float) -> list[PlanSession]:
        """With no history, expect the recent rate of sessions at reused connectors to go on."""
        used, lately = set(), []
        for session in self._sessions(snapshot):
            again = session.connector_id in used and session.arrival > snapshot.now - _TURNOVER_S
            if again and (planned := self._plan_session(session)):
                lately.append(planned)
            used.add(session.connector_id)
        # Only the part of it that has been steady: a rush says nothing of the hours after it.
        window = (snapshot.now - _TURNOVER_S, snapshot.now)
        thirds, _ = np.histogram([planned.arrival for planned in lately], 3, window)
        if not thirds.all():
            return []
        an_hour = float(thirds.min() / thirds.mean()) * 3600 / _TURNOVER_S
        at_once = [moved(planned, snapshot.now - planned.arrival) for planned in lately]
        kinds = [pooled(band, an_hour) for band in bands(at_once)]
        shifts_s = np.arange(1800, until - snapshot.now, 3600).tolist()
        return [moved(kind, by_s) for kind in kinds for by_s in shifts_s]

    def _plan_session(self, session: SessionRecord) -> PlanSession | None:
        site, habits = self._state.site, self._state.habits
        connector = site.connectors.get(session.connector_id)
        if connector is None or (need_kwh := habits.need_kwh_of(connector, session)) is None:
            return None
        outcomes, _ = habits.departure_of(session)
        departures = outcomes.quantiles(BAND_MIDDLES, above=session.arrival)
        if not departures:
            return None
        vehicle, times = (
            site.fleet.get(session.vehicle_id or ""),
            (session.arrival, departures[EARLY_BAND]),
        )
        if vehicle is None or session.arrival_soc is None:
            return leaving_at(energy_session(connector, *times, need_kwh), departures)
        target_soc = session.arrival_soc + need_kwh / vehicle.group.capacity_kwh
        planned = battery_session(site, connector, vehicle, times, session.arrival_soc, target_soc)
        if planned.dischargeable_kwh <= 0:
            planned = planned._replace(max_discharge_kw=0.0)
        return leaving_at(planned, departures)

    def _arrivals_on(self, day: int) -> list[tuple[list[PlanSession], PlanSession, float]]:
        """Each band of the like days' sessions, with its pooled session and the weight of each."""
        alike = days_like(self._calendar, day, self.past, LIKE_DAYS)
        if not alike:
            return []
        days = [self.replayed(source, day) for source in alike]
        sessions, weight = spread(days, midnight(self._calendar, day))
        return [(band, pooled(band, weight), weight) for band in bands(sessions)]
