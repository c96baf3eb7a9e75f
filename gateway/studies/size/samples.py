"""The stretches of time that each design is tried on: the busiest days of some months."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta

import numpy as np

from gateway.files.series import Series
from gateway.studies.comparison import SessionStudy
from gateway.studies.fleet.study import FleetStudy
from gateway.studies.inputs import StudyInputs
from gateway.studies.size.sun import invented_sun, measured_sun
from optimizer.arrays import Floats
from optimizer.durations import QUARTER_S

Subject = SessionStudy | FleetStudy

# A judgement: four of each weekday for the load forecast, as a site would import before it starts.
_HISTORY_S = 28 * 86400
# A judgement: a month with this many days in the file may be sampled, whatever `--days` asks.
_ENOUGH_DAYS = 14


@dataclass(frozen=True)
class SamplePeriod:
    """A few days of work, base load and sunshine, with a seed. Each design is tried on it."""

    study: Subject
    first_day: date
    days: int
    seed: int
    work_kwh: float
    starts: Floats
    """Quarter hours, from the start of the history that the gateway is given."""
    base_load_kw: Floats
    sun: Floats
    """What a kW of panels gives."""
    building_peak_kw: float
    """Of the whole load file: the connection must carry it, whichever days are sampled."""

    @property
    def building_kw(self) -> Floats:
        return self.base_load_kw[self.starts >= self.study.inputs.start]


def samples_of(
    whole: Subject, *, days: int, months: int, seeds: int, array: Series | None = None
) -> list[SamplePeriod]:
    if isinstance(whole, SessionStudy) and whole.inputs.load is None:
        seeds = 1  # nothing in such a study is left to chance
    calendar, samples = whole.inputs.tariff.calendar, []
    peak_kw = max(0.0, float(whole.inputs.load.values.max())) if whole.inputs.load else 0.0
    for first_day, length, kwh in _busiest(_daily_kwh(whole), days, months):
        study = _cut(whole, first_day, length)
        inputs = study.inputs
        since = max(inputs.start - _HISTORY_S, inputs.load.start if inputs.load else -math.inf)
        since = min(inputs.start, math.ceil(since / QUARTER_S) * QUARTER_S)
        with_history = replace(inputs, start=since)
        starts = with_history.edges(QUARTER_S)[:-1]
        base_load_kw = with_history.base_load_kw(QUARTER_S)
        study = replace(study, inputs=replace(inputs, load=None))
        for seed in range(seeds):
            sun = (
                measured_sun(calendar, starts, array)
                if array
                else invented_sun(calendar, starts, seed)
            )
            samples.append(
                SamplePeriod(
                    study, first_day, length, seed, kwh, starts, base_load_kw, sun, peak_kw
                )
            )
    return samples


def _daily_kwh(whole: Subject) -> dict[date, float]:
    """For every day from the first work's to the last's."""
    inputs, kwh = whole.inputs, Counter[date]()
    if isinstance(whole, SessionStudy):
        work = [(session.arrival, session.need_kwh(inputs.site)) for session in whole.sessions]
    else:
        work = [(task.usual, task.energy_kwh) for task in whole.scenario.tasks]
    for at, amount in work or [(inputs.start, 0.0)]:
        within = min(max(at, inputs.start), inputs.end - 1)
        kwh[datetime.fromtimestamp(within, inputs.site.zone).date()] += round(1000 * amount)
    first, last = min(kwh), max(kwh)
    every = (first + timedelta(n) for n in range((last - first).days + 1))
    return {day: kwh[day] / 1000 for day in every}


def _busiest(daily: dict[date, float], days: int, months: int) -> list[tuple[date, int, float]]:
    """The first day, length and energy of each stretch. The busiest month is always among them."""
    by_month: dict[tuple[int, int], list[date]] = {}
    for day in daily:
        by_month.setdefault((day.year, day.month), []).append(day)
    longest = max(map(len, by_month.values()))
    stretches = []
    # A month that the file only touches would pay a whole demand charge for a day or two.
    for dates in (d for d in by_month.values() if len(d) >= min(days, longest, _ENOUGH_DAYS)):
        length = min(days, len(dates))
        sums = np.convolve([daily[day] for day in dates], np.ones(length), "valid")
        stretches.append((dates[int(sums.argmax())], length, float(sums.max())))
    busiest = max(range(len(stretches)), key=lambda n: stretches[n][2] / stretches[n][1])
    count = min(months, len(stretches))
    chosen = {(busiest + n * len(stretches) // count) % len(stretches) for n in range(count)}
    return [stretches[n] for n in sorted(chosen)]


def _cut(whole: Subject, first_day: date, days: int) -> Subject:
    inputs = whole.inputs
    start, end = (
        datetime.combine(first_day + timedelta(n), time(), inputs.site.zone).timestamp()
        for n in (0, days)
    )
    start, end = max(start, inputs.start), min(end, inputs.end)
    if isinstance(whole, SessionStudy):
        sessions = [session for session in whole.sessions if start <= session.arrival < end]
        last = max((session.departure for session in sessions), default=end)
        end = max(end, math.ceil(last / QUARTER_S) * QUARTER_S)
        return SessionStudy(
            StudyInputs(inputs.site, inputs.tariff, start, end, inputs.load), sessions
        )
    scenario = whole.scenario
    flights = [f for f in scenario.flights if start <= (f.scheduled_departure or 0.0) < end]
    duties = [duty for duty in scenario.duties if start <= duty.start < end]
    return replace(
        whole,
        inputs=replace(inputs, start=start, end=end),
        scenario=replace(scenario, flights=flights, duties=duties),
    )
