"""Departures and needs from past stays."""

import random

import pytest

from optimizer.forecast.distribution import Distribution, Sample
from optimizer.forecast.like_weekdays import WHOLE_WEEK, Length, kinds_of_day
from optimizer.forecast.stays import Arrival, PastStay, Source, StayForecaster

DAY, HOUR = 86400, 3600
TODAY = 30


def arrival(vehicle, day, hour, **stated):
    return Arrival(vehicle, day * DAY + hour * HOUR, hour * HOUR, weekday=day % 7, **stated)


def stay(vehicle, day, came_h, left_h, kwh=20.0, full=True, **stated):
    need = None if full is None else Sample(kwh, not full)
    return PastStay(arrival(vehicle, day, came_h, **stated), day * DAY + left_h * HOUR, need)


def leaves(stays, vehicle, hour, **stated):
    outcomes, source = StayForecaster(stays).departure(
        arrival(vehicle, TODAY, hour, **stated), 4 * HOUR
    )
    return outcomes.quantiles([0.5])[0] / HOUR - 24 * TODAY, source


def needs(stays, vehicle, hour, **stated):
    outcomes, source = StayForecaster(stays).need_kwh(arrival(vehicle, TODAY, hour, **stated), 10)
    return outcomes.quantiles([0.5])[0], source


def test_a_lower_bound_hands_its_weight_to_the_samples_above_it():
    """Of four, the 2 is only a bound: 1 keeps a quarter, and 3 and 4 share the rest."""
    samples = [Sample(1), Sample(2, at_least=True), Sample(3), Sample(4)]
    assert Distribution(samples).quantiles([0.24, 0.26, 0.62, 0.63]) == [1, 3, 3, 4]


def test_what_has_passed_is_ruled_out():
    outcomes = Distribution(map(Sample, range(1, 11)))
    assert outcomes.quantiles([0.05, 0.95], above=6) == [7, 10]
    assert outcomes.quantiles([0.5], above=10) == []


@pytest.mark.parametrize(
    ("vehicle", "hour", "expected"),
    [
        ("early", 20, (28, Source.OWN_HABITS)),
        ("late", 20, (31, Source.OWN_HABITS)),
        ("early", 12, (13, Source.OWN_HABITS)),
        ("new", 20, (31, Source.SITE_HABITS)),
        (None, 20, (31, Source.SITE_HABITS)),
        ("early", 6, (10, Source.SITE_FILE)),
    ],
)
def test_own_habits_come_before_the_sites_and_those_before_the_site_file(vehicle, hour, expected):
    day = [("early", 12, 13), ("early", 20, 28), ("late", 20, 31), ("other", 20, 31)]
    stays = [stay(name, n, *hours) for n in range(10) for name, *hours in day]
    hour, source = leaves(stays, vehicle, hour)
    assert (hour, source) == (pytest.approx(expected[0], abs=0.3), expected[1])


@pytest.mark.parametrize(
    ("left_h", "expected_h"),
    [(lambda _: 30, 30), (lambda came_h: came_h + 2, 23)],
    ids=["a shift that starts by the clock", "a break of two hours"],
)
def test_a_habit_is_a_clock_time_or_a_duration_as_the_stays_show(left_h, expected_h):
    stays = [stay("A", n, 20 + n % 3 / 4, left_h(20 + n % 3 / 4)) for n in range(12)]
    assert leaves(stays, "A", 21)[0] == pytest.approx(expected_h)


def test_stays_around_midnight_are_alike():
    stays = [stay("A", n, 23.75, 30) for n in range(8)]
    assert leaves(stays, "A", 0.25)[1] is Source.OWN_HABITS


def test_a_starved_vehicle_does_not_teach_that_little_is_enough():
    fed = [stay("A", n, 20, 30, kwh=25) for n in range(3)]
    starved = [stay("A", n, 20, 30, kwh=2, full=False) for n in range(3, 25)]
    assert needs(fed + starved, "A", 20)[0] == 25
    assert needs(starved, "A", 20)[0] > 8


@pytest.mark.parametrize(
    "useless",
    [{"kwh": 2, "full": None}, {"kwh": 0.02}],
    ids=["not known to have ended full", "a test of the charger"],
)
def test_some_stays_say_nothing_of_the_need(useless):
    stays = [stay("A", n, 20, 30, **useless) for n in range(20)]
    assert needs(stays, "A", 20)[0] == needs([], "A", 20)[0]


def test_a_statement_is_believed_until_it_has_been_wrong():
    def said(day, hour):
        return {"stated_departure": day * DAY + hour * HOUR}

    left_h = [26 + n % 7 for n in range(14)]
    honest = [stay("A", n, 20, h, **said(n, h)) for n, h in enumerate(left_h)]
    hopeful = [stay("B", n, 20, h, **said(n, h + 2)) for n, h in enumerate(left_h)]
    assert leaves([], "B", 20, **said(TODAY, 29)) == (29, Source.VEHICLE)
    assert leaves(honest + hopeful, "A", 20, **said(TODAY, 29)) == (29, Source.VEHICLE)
    assert leaves(honest + hopeful, "B", 20, **said(TODAY, 29)) == (27, Source.VEHICLE_DOUBTED)


def test_steady_habits_take_the_place_of_wild_statements():
    stays = [stay("A", n, 20, 30, stated_departure=n * DAY + (22 + n) * HOUR) for n in range(14)]
    said = TODAY * DAY + 23 * HOUR
    assert leaves(stays, "A", 20, stated_departure=said) == (30, Source.OWN_HABITS)


def test_a_need_that_is_always_overstated_is_scaled_down():
    stays = [stay("A", n, 20, 30, kwh=10 + n, stated_kwh=20 + 2 * n) for n in range(14)]
    assert needs(stays, "A", 20, stated_kwh=30) == (15, Source.VEHICLE_DOUBTED)


def test_where_vehicles_do_not_differ_a_few_long_stays_make_no_habit():
    chance = random.Random(1)
    stays = [stay(name, n, 12, 12 + chance.uniform(1, 7)) for n in range(8) for name in "BCDEFGHIJ"]
    stays += [stay("A", n, 12, 16 + n / 2) for n in range(4)]
    outcomes, source = StayForecaster(stays).departure(arrival("A", TODAY, 12), 4 * HOUR)
    assert source is Source.SITE_HABITS
    assert outcomes.quantiles([0.1])[0] < TODAY * DAY + 14 * HOUR


@pytest.mark.parametrize(("called_early", "earliest_h"), [(True, 23), (False, 30)])
def test_a_rare_early_call_of_other_vehicles_may_come_to_this_one(called_early, earliest_h):
    """Each has its own hour. One night in 40, one of the others left 7 hours before it."""
    stays = [
        stay(name, n, 20, usual_h - 7 * (called_early and number % 2 == 1 and n == 5))
        for n in range(20)
        for number, (name, usual_h) in enumerate(zip("ABCDEFGHIJ", range(30, 40), strict=True))
    ]
    outcomes, _ = StayForecaster(stays).departure(arrival("A", TODAY, 20), 4 * HOUR)
    hours = [moment / HOUR - 24 * TODAY for moment in outcomes.quantiles([0.01, 0.1])]
    assert hours == pytest.approx([earliest_h, 30])


@pytest.mark.parametrize("states", [False, True])
def test_a_past_stay_is_not_forecast_from_its_own_end(states):
    def said(day):
        return {"stated_departure": day * DAY + 30 * HOUR} if states else {}

    stays = [
        stay(name, n, 20, h, **said(n)) for n in range(9) for name, h in (("A", 30), ("B", 34))
    ]
    stays.append(stay("A", TODAY, 20, 22, **said(TODAY)))
    outcomes, _ = StayForecaster(stays).departure(stays[-1].arrival, 4 * HOUR)
    assert outcomes.quantiles([0.05]) == [TODAY * DAY + 30 * HOUR]


def weeks_of(hours_on, seed=0):
    """Four vehicles come at 08:00 for four weeks. Each stays an hour longer than the last."""
    chance = random.Random(seed)
    return [
        stay(f"V{n}", day, 8, 8 + n + hours_on(day % 7) + chance.gauss(0, 0.4))
        for day in range(28)
        for n in range(4)
    ]


@pytest.mark.parametrize("weekend", [(5, 6), (4, 5)], ids=["by day", "by night"])
@pytest.mark.parametrize("day", range(28, 35))
def test_a_weekend_that_differs_is_a_habit_of_its_own(weekend, day):
    def hours_on(weekday):
        return 4 if weekday in weekend else 9

    outcomes, _ = StayForecaster(weeks_of(hours_on)).departure(arrival("V1", day, 8), 4 * HOUR)
    hours = [time / HOUR - 24 * day - 9 for time in outcomes.quantiles([0.2, 0.8])]
    assert hours == pytest.approx([hours_on(day % 7)] * 2, abs=1)


@pytest.mark.parametrize("seed", range(20))
def test_chance_makes_no_weekend(seed):
    stays = weeks_of(lambda _: 9, seed)
    lengths = [Length(a.vehicle_id, a.weekday, left - a.time) for a, left, _ in stays]
    assert kinds_of_day(lengths) == [WHOLE_WEEK]
