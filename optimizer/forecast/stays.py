"""When a vehicle will leave and what it needs, from past stays. Each is a distribution.

1. Like stays are those that began at about the same time of day, and on the same kind of day where
   that has made a difference.
2. The vehicle's own like stays count one each. All of the site's count as one more, or as many more
   where vehicles hardly differ. Among those the site file's guess counts as one. So habits take
   over as they are seen, and nothing is ever ruled out on a few stays.
3. Departures carry over as clock times or as durations, whichever agree better among themselves.
4. A vehicle's few stays seldom hold a rare early call. So other stays that ended earlier, against
   their own vehicle's usual time, than this one ever has, count as up to one more of its own.
5. A stay that ended before the vehicle was full shows only the least that it needed.
6. A statement is corrected by the errors of earlier ones, weighed as in rule 2. With none it is
   believed. Once habits are narrower than the corrected statement, they take its place.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from enum import StrEnum
from statistics import NormalDist, fmean, median
from typing import NamedTuple, TypeVar

from optimizer.durations import DAY_S
from optimizer.forecast.distribution import Distribution, Sample
from optimizer.forecast.like_weekdays import WHOLE_WEEK, Length, kinds_of_day, scatter

_LIKE_WITHIN_S = 90 * 60  # A judgement: it holds a late start, and not the next break.
_SLOT_S = 1800  # the site's like stays are gathered once for each of these
_MOST_SAMPLES = 300  # bounds the work in a large depot; the latest are used
_FEWEST_FOR_A_HABIT = 3  # only decides what a forecast is said to rest on
# A judgement: such errors are a driver's walk to the vehicle, and a charger's losses.
_RIGHT_WITHIN_S, _RIGHT_WITHIN_SHARE = 300.0, 0.06
# A judgement: less is a test of the charger or a vehicle that came full, which shows at once.
_LEAST_NEED_KWH = 0.5
# The site file's guess is log-normal. A judgement: four in five are within a factor of 2.5 of it.
_GUESS_FACTORS = [math.exp(NormalDist(0, 0.7).inv_cdf((n + 0.5) / 15)) for n in range(15)]
_Value = TypeVar("_Value")


class Source(StrEnum):
    """What a departure or a need rests on, from the most trusted to the least."""

    OPERATOR = "operator"
    SCHEDULE = "schedule"
    VEHICLE = "vehicle"
    VEHICLE_DOUBTED = "vehicle_doubted"
    OWN_HABITS = "own_habits"
    SITE_HABITS = "site_habits"
    SITE_FILE = "site_file"

    @property
    def is_known(self) -> bool:
        return self in _KNOWN


_KNOWN = (Source.OPERATOR, Source.SCHEDULE, Source.VEHICLE)


class Arrival(NamedTuple):
    """All that is known of a stay as it begins."""

    vehicle_id: str | None
    time: float
    clock_s: float
    """Since local midnight."""
    stated_departure: float | None = None
    stated_kwh: float | None = None
    weekday: int = 0
    """Monday is 0."""


class PastStay(NamedTuple):
    """A stay that has ended."""

    arrival: Arrival
    departure: float
    need_kwh: Sample | None
    """None if nothing says whether it ended full."""


class Estimate(NamedTuple):
    """A distribution, with what it rests on."""

    outcomes: Distribution
    source: Source


class _When(NamedTuple):
    """What like stays have in common."""

    slot: int
    weekdays: frozenset[int]

    @property
    def clock_s(self) -> float:
        return (self.slot + 0.5) * _SLOT_S


class _SiteHabits(NamedTuple):
    """The site's like stays, summed up."""

    samples: list[Sample]
    stays: int
    weight: float
    """That of all the samples: as many of a vehicle's own stays."""

    def source(self, own_stays: int) -> Source:
        if own_stays >= max(_FEWEST_FOR_A_HABIT, self.weight):
            return Source.OWN_HABITS
        return Source.SITE_HABITS if self.stays >= _FEWEST_FOR_A_HABIT else Source.SITE_FILE


class StayForecaster:
    """Learns from a fixed list of stays, which must be in order of time."""

    def __init__(self, stays: Iterable[PastStay]) -> None:
        every = list(stays)
        self._by_vehicle = _by_vehicle(every, every)
        self._by_slot: dict[int, list[PastStay]] = defaultdict(list)
        for stay in every:
            self._by_slot[int(stay.arrival.clock_s // _SLOT_S)].append(stay)
        self._site_errors_s = _behind(_departure_errors(every), Sample(0.0))
        self._site_ratios = _behind(_need_ratios(every), Sample(1.0))
        self._kinds_of_day: dict[int, list[frozenset[int]]] = {}
        self._site_like: dict[_When, list[PastStay]] = {}
        self._site_departures: dict[tuple[_When, float], tuple[_SiteHabits, bool]] = {}
        self._site_strays_s: dict[_When, list[tuple[float, str]]] = {}
        self._site_needs: dict[tuple[_When, float], _SiteHabits] = {}

    def departure(self, arrival: Arrival, usual_stay_s: float) -> Estimate:
        if arrival.stated_departure is None:
            return self._departure_by_habit(arrival, usual_stay_s)
        errors_s = _departure_errors(self._own(arrival))
        stated = arrival.stated_departure
        outcomes = Distribution(
            Sample(stated + error_s, False, weight)
            for error_s, _, weight in (*errors_s, *self._site_errors_s)
        )
        if _as_stated(outcomes, stated):
            return Estimate(outcomes, Source.VEHICLE)
        return _narrower(outcomes, self._departure_by_habit(arrival, usual_stay_s))

    def need_kwh(self, arrival: Arrival, usual_kwh: float) -> Estimate:
        if arrival.stated_kwh is None:
            return self.need_by_habit(arrival, usual_kwh)
        ratios = _need_ratios(self._own(arrival))
        stated_kwh = arrival.stated_kwh
        outcomes = Distribution(
            Sample(stated_kwh * ratio, at_least, weight)
            for ratio, at_least, weight in (*ratios, *self._site_ratios)
        )
        if _as_stated(outcomes, stated_kwh):
            return Estimate(outcomes, Source.VEHICLE)
        return _narrower(outcomes, self.need_by_habit(arrival, usual_kwh))

    def need_by_habit(self, arrival: Arrival, usual_kwh: float) -> Estimate:
        key = (when := self._when(arrival), usual_kwh)
        if key not in self._site_needs:
            like = [stay for stay in self._like_at_site(when) if _needs([stay])]
            self._site_needs[key] = _site_habits(like, _needs(like), usual_kwh)
        own, site = _needs(self._own_like(arrival)), self._site_needs[key]
        return Estimate(Distribution(own + site.samples), site.source(len(own)))

    def _departure_by_habit(self, arrival: Arrival, usual_stay_s: float) -> Estimate:
        key = (when := self._when(arrival), usual_stay_s)
        if key not in self._site_departures:
            samples, by_clock = _lengths(self._like_at_site(when), when.clock_s)
            site = _site_habits(self._like_at_site(when), samples, usual_stay_s)
            self._site_departures[key] = site, by_clock
        site, by_clock = self._site_departures[key]
        late_s = (arrival.clock_s - when.clock_s) * by_clock
        own, _ = _lengths(self._own_like(arrival), arrival.clock_s)
        lengths = own + self._early_calls(arrival, [sample.value for sample in own])
        samples = [Sample(arrival.time + s.value, False, s.weight) for s in lengths]
        samples += [Sample(arrival.time + s.value - late_s, False, s.weight) for s in site.samples]
        return Estimate(Distribution(samples), site.source(len(own)))

    def _early_calls(self, arrival: Arrival, own_s: Sequence[float]) -> list[Sample]:
        """Rule 4, as lengths of a stay. Each is as common as it has been at the site."""
        if len(own_s) < _FEWEST_FOR_A_HABIT:
            return []
        if (when := self._when(arrival)) not in self._site_strays_s:
            self._site_strays_s[when] = _strays_s(self._like_at_site(when), when.clock_s)
        strays_s, usual_s = self._site_strays_s[when], median(own_s)
        earlier = strays_s[: bisect_left(strays_s, (min(own_s) - usual_s - _RIGHT_WITHIN_S,))]
        calls = [Sample(usual_s + s) for s, vehicle in earlier if vehicle != arrival.vehicle_id]
        if not calls:
            return []
        return Distribution(calls).summary(min(1.0, len(own_s) * len(calls) / len(strays_s)))

    def _own(self, arrival: Arrival) -> list[PastStay]:
        """Not this stay itself: a replay that asks about a past one must not see how it ended."""
        own = self._by_vehicle.get(arrival.vehicle_id or "", ())
        return [stay for stay in own if stay.arrival.time != arrival.time]

    def _own_like(self, arrival: Arrival) -> list[PastStay]:
        weekdays = self._when(arrival).weekdays
        own = (stay for stay in self._own(arrival) if stay.arrival.weekday in weekdays)
        return [stay for stay in own if abs(_later_s(stay, arrival.clock_s)) <= _LIKE_WITHIN_S]

    def _when(self, arrival: Arrival) -> _When:
        """A large depot's stays are thinned here, as its latest may not reach back to a weekend."""
        if (slot := int(arrival.clock_s // _SLOT_S)) not in self._kinds_of_day:
            near = [stay for stays in self._near(slot) for stay in stays]
            near = near[:: 1 + len(near) // _MOST_SAMPLES]
            samples, _ = _lengths(near, _When(slot, WHOLE_WEEK).clock_s)
            self._kinds_of_day[slot] = kinds_of_day(
                [
                    Length(stay.arrival.vehicle_id, stay.arrival.weekday, sample.value)
                    for stay, sample in zip(near, samples, strict=True)
                ]
            )
        kinds = self._kinds_of_day[slot]
        return _When(slot, next(days for days in kinds if arrival.weekday in days))

    def _near(self, slot: int) -> list[list[PastStay]]:
        reach, slots = _LIKE_WITHIN_S // _SLOT_S, int(DAY_S // _SLOT_S)
        return [self._by_slot[(slot + step) % slots] for step in range(-reach, reach + 1)]

    def _like_at_site(self, when: _When) -> list[PastStay]:
        if when not in self._site_like:
            like: list[PastStay] = []
            for stays in self._near(when.slot):
                like += [s for s in stays if s.arrival.weekday in when.weekdays][-_MOST_SAMPLES:]
            self._site_like[when] = sorted(like, key=lambda stay: stay.departure)[-_MOST_SAMPLES:]
        return self._site_like[when]


def _by_vehicle(stays: Sequence[PastStay], values: Sequence[_Value]) -> dict[str, list[_Value]]:
    """`values` is by stay. Those of stays with no id are left out."""
    by_vehicle: dict[str, list[_Value]] = defaultdict(list)
    for stay, value in zip(stays, values, strict=True):
        if stay.arrival.vehicle_id is not None:
            by_vehicle[stay.arrival.vehicle_id].append(value)
    return by_vehicle


def _site_habits(stays: Sequence[PastStay], samples: list[Sample], usual: float) -> _SiteHabits:
    """`samples` is by stay."""
    by_vehicle = _by_vehicle(stays, [sample.value for sample in samples])
    weight = _pooling_weight(list(by_vehicle.values()))
    summary = Distribution(samples + _guess(usual)).summary(weight)
    return _SiteHabits(summary, len(samples), weight)


def _pooling_weight(groups: Sequence[Sequence[float]]) -> float:
    """Rule 2: the variance within vehicles over that between them, by analysis of variance."""
    count = sum(map(len, groups))
    if len(groups) < 2 or count == len(groups):
        return 1.0
    means = [fmean(group) for group in groups]
    overall = sum(map(sum, groups)) / count
    pairs = list(zip(groups, means, strict=True))
    within = sum((value - mean) ** 2 for group, mean in pairs for value in group)
    within /= count - len(groups)
    among = sum(len(group) * (mean - overall) ** 2 for group, mean in pairs) / (len(groups) - 1)
    between = (among - within) * len(groups) / count
    if within == 0:
        return 1.0
    return max(1.0, within / max(between, within / count))


def _later_s(stay: PastStay, clock_s: float) -> float:
    """How long after that time of day it began, within half a day either way."""
    return (stay.arrival.clock_s - clock_s + DAY_S / 2) % DAY_S - DAY_S / 2


def _lengths(stays: Sequence[PastStay], clock_s: float) -> tuple[list[Sample], bool]:
    """Rule 3: how long a stay from that time of day lasts, and whether that is by the clock."""
    durations_s = [stay.departure - stay.arrival.time for stay in stays]
    by_clock_s = [s + _later_s(stay, clock_s) for s, stay in zip(durations_s, stays, strict=True)]
    by_clock = scatter(by_clock_s) < scatter(durations_s)
    return [Sample(s) for s in (by_clock_s if by_clock else durations_s)], by_clock


def _strays_s(stays: Sequence[PastStay], clock_s: float) -> list[tuple[float, str]]:
    """How much later than usual for its vehicle each stay ended, rising, and that vehicle."""
    strays_s = []
    for vehicle, own in _by_vehicle(stays, stays).items():
        if len(own) >= _FEWEST_FOR_A_HABIT:
            lengths_s = [sample.value for sample in _lengths(own, clock_s)[0]]
            usual_s = median(lengths_s)
            strays_s += [(length_s - usual_s, vehicle) for length_s in lengths_s]
    return sorted(strays_s)


def _needs(stays: Iterable[PastStay]) -> list[Sample]:
    needs = (stay.need_kwh for stay in stays)
    return [need for need in needs if need and need.value >= _LEAST_NEED_KWH]


def _guess(usual: float) -> list[Sample]:
    return [Sample(usual * factor, False, 1 / len(_GUESS_FACTORS)) for factor in _GUESS_FACTORS]


def _departure_errors(stays: Iterable[PastStay]) -> list[Sample]:
    errors_s = [
        stay.departure - stay.arrival.stated_departure
        for stay in stays
        if stay.arrival.stated_departure is not None
    ]
    return [Sample(s if abs(s) > _RIGHT_WITHIN_S else 0.0) for s in errors_s[-_MOST_SAMPLES:]]


def _need_ratios(stays: Iterable[PastStay]) -> list[Sample]:
    ratios = [
        Sample(need.value / stated_kwh, need.at_least)
        for stay in stays
        if (need := stay.need_kwh) and (stated_kwh := stay.arrival.stated_kwh)
    ]
    return [
        ratio if abs(ratio.value - 1) > _RIGHT_WITHIN_SHARE else Sample(1.0)
        for ratio in ratios[-_MOST_SAMPLES:]
    ]


def _behind(samples: list[Sample], truth: Sample) -> list[Sample]:
    outcomes = Distribution([*samples, truth])
    return [truth] if outcomes.values[0] == outcomes.values[-1] else outcomes.summary()


def _as_stated(outcomes: Distribution, stated: float) -> bool:
    return outcomes.quantiles((0.1, 0.9)) == [stated, stated]


def _narrower(corrected: Distribution, habit: Estimate) -> Estimate:
    if habit.source is not Source.SITE_FILE and habit.outcomes.spread() < corrected.spread():
        return habit
    return Estimate(corrected, Source.VEHICLE_DOUBTED)
