"""The stretches of time that each design is tried on: the busiest days of some months."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from itertools import groupby

import numpy as np

from gateway.files.series import Series
from gateway.studies.comparison import SessionStudy
from gateway.studies.fleet.study import FleetStudy
from gateway.studies.inputs import StudyInputs
from gateway.studies.size.depot import Depot
from gateway.studies.size.sun import invented_sun, measured_sun
from optimizer.arrays import Floats
from optimizer.durations import DAY_S, QUARTER_S

Subject = SessionStudy | FleetStudy

# A judgement: four of each weekday for the load forecast, as a site would import before it starts.
HISTORY_DAYS = 28
# A judgement: a month with this many days in the file may be sampled, whatever `--days` asks.
_ENOUGH_DAYS = 14


@dataclass(frozen=True, eq=False)
class SamplePeriod:
    """A few days of work, base load and sunshine, with a seed. Each design is tried on it."""

    study: Subject
    depot: Depot
    first_day: date
    days: int
    seed: int
    work_kwh: float
    starts: Floats
    """Quarter hours, from the start of the history that the gateway is given."""
    base_load_kw: Floats
    sun: Floats
    """What a kW of panels gives."""
    history_days: float
    """How much of that history the load file holds in its own place."""
    event: Mapping[str, object] | None = None
    """A utility event, as a table of `simulate --events`."""

    @property
    def building_kw(self) -> Floats:
        return self.base_load_kw[self.starts >= self.study.inputs.start]


def samples_of(
    whole: Subject, *, days: int, months: int, seeds: int, array: Series | None = None
) -> list[SamplePeriod]:
    if isinstance(whole, SessionStudy) and whole.inputs.load is None:
        seeds = 1  # nothing in such a study is left to chance
    stretches = _busiest(_daily_kwh(whole), days, months)
    return [_sample(whole, *stretch, seed, array) for stretch in stretches for seed in range(seeds)]


def whole_file(whole: Subject, samples: Sequence[SamplePeriod]) -> SamplePeriod:
    """The run that `simulate` makes. It is the first sample, if that is no different."""
    first, inputs, daily = samples[0], whole.inputs, _daily_kwh(whole)
    same_time = (first.study.inputs.start, first.study.inputs.end) == (inputs.start, inputs.end)
    if same_time and inputs.load is None:
        return first
    none = np.zeros(0)
    return SamplePeriod(
        whole, first.depot, min(daily), len(daily), 0, sum(daily.values()), none, none, none, 0
    )


def busiest_week(whole: Subject) -> SamplePeriod:
    """Or as much of a week as the file holds."""
    daily = _daily_kwh(whole)
    return _sample(whole, *_busiest_run(daily, list(daily), 7), 0, None)


def _sample(
    whole: Subject, first_day: date, days: int, kwh: float, seed: int, array: Series | None
) -> SamplePeriod:
    study, load = _cut(whole, first_day, days), whole.inputs.load
    inputs, calendar = study.inputs, whole.inputs.tariff.calendar
    with_history = replace(inputs, start=inputs.start - HISTORY_DAYS * DAY_S)
    starts = with_history.edges(QUARTER_S)[:-1]
    base_load_kw, history_days = np.zeros(len(starts)), float(HISTORY_DAYS)
    if load:
        history_days = min(history_days, max(0.0, inputs.start - load.start) / DAY_S)
        base_load_kw = _with_lent_days(with_history.base_load_kw(QUARTER_S), starts, load, inputs)
        known = np.flatnonzero(np.isnan(base_load_kw)).max(initial=-1) + 1
        starts, base_load_kw = starts[known:], base_load_kw[known:]
    sun = measured_sun(calendar, starts, array) if array else invented_sun(calendar, starts, seed)
    tasks = whole.scenario.tasks if isinstance(whole, FleetStudy) else ()
    depot = Depot(
        inputs.site,
        max(0.0, float(load.values.max())) if load else 0.0,
        frozenset(task.vehicle for task in tasks if task.vehicle),
    )
    study = replace(study, inputs=replace(inputs, load=None))
    return SamplePeriod(
        study, depot, first_day, days, seed, kwh, starts, base_load_kw, sun, history_days
    )


def _with_lent_days(kw: Floats, starts: Floats, load: Series, sample: StudyInputs) -> Floats:
    """History from before the load file is lent by the same weekday of a later week, or is NaN.

    A year's cost is that of a gateway that knows its building, however short the file. The sample's
    own days lend nothing, or the forecast of them would be perfect.
    """
    first = math.ceil(load.start / QUARTER_S) * QUARTER_S
    kw = np.where(starts < min(first, sample.start), np.nan, kw)
    for weeks in range(1, 2 * HISTORY_DAYS // 7 + 2):
        later = starts + weeks * 7 * DAY_S
        lent_kw = load.means(np.append(later, later[-1] + QUARTER_S))
        outside = (later < sample.start) | (later >= sample.end)
        kw = np.where(np.isnan(kw) & outside, lent_kw, kw)
    return kw


def _daily_kwh(whole: Subject) -> dict[date, float]:
    """For every day from the first work's to the last's, but for those with no flight data."""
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
    gaps = whole.gaps if isinstance(whole, FleetStudy) else ()
    noons = {day: datetime.combine(day, time(12), inputs.site.zone).timestamp() for day in every}
    known = (day for day, at in noons.items() if not any(a <= at < b for a, b in gaps))
    return {day: kwh[day] / 1000 for day in known}


def _busiest(daily: dict[date, float], days: int, months: int) -> list[tuple[date, int, float]]:
    """The first day, length and energy of each stretch. The busiest month is always among them."""
    by_month: dict[tuple[int, int], list[date]] = {}
    for day in daily:
        by_month.setdefault((day.year, day.month), []).append(day)
    longest = max(map(len, by_month.values()))
    # A month that the file only touches would pay a whole demand charge for a day or two.
    enough = (d for d in by_month.values() if len(d) >= min(days, longest, _ENOUGH_DAYS))
    stretches = [_busiest_run(daily, dates, days) for dates in enough]
    busiest = max(range(len(stretches)), key=lambda n: stretches[n][2] / stretches[n][1])
    count = min(months, len(stretches))
    chosen = {(busiest + n * len(stretches) // count) % len(stretches) for n in range(count)}
    return [stretches[n] for n in sorted(chosen)]


def _busiest_run(daily: dict[date, float], dates: list[date], days: int) -> tuple[date, int, float]:
    """Of up to that many of those dates in a row."""
    runs = []
    for _, together in groupby(enumerate(dates), lambda pair: pair[1].toordinal() - pair[0]):
        row = [day for _, day in together]
        length = min(days, len(row))
        sums = np.convolve([daily[day] for day in row], np.ones(length), "valid")
        runs.append((row[int(sums.argmax())], length, float(sums.max())))
    return max(runs, key=lambda run: run[2])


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
    flights = [f for f in scenario.flights if start <= (f.scheduled or 0.0) < end]
    duties = [duty for duty in scenario.duties if start <= duty.start < end]
    return replace(
        whole,
        inputs=replace(inputs, start=start, end=end),
        scenario=replace(scenario, flights=flights, duties=duties),
    )
