"""What a higher peak is worth to a plan that sees one day of a month."""

import math
import random

import numpy as np
import pytest

from gateway.files.tariff import site_tariff
from gateway.planning.demand_pricing import (
    DemandPrice,
    demand_price,
    ratchet_surcharges,
    recurrence,
)
from optimizer.planner import PeakCharge
from tests.sites import NOON, make_site, write_tariff


@pytest.mark.parametrize(("weeks_seen", "weeks_left"), [(2, 1), (4, 1), (4, 3)])
def test_the_price_follows_the_odds_that_no_later_week_goes_as_high(weeks_seen, weeks_left):
    """Against drawn weeks, for a level just under each past week's peak."""
    chance = random.Random(1)
    draws = [[chance.random() for _ in range(weeks_seen + weeks_left)] for _ in range(20_000)]
    ranks = np.array([sum(kw > max(d[weeks_seen:]) for kw in d[:weeks_seen]) for d in draws])
    price = demand_price(0, range(1, weeks_seen + 1), 7 * weeks_left)
    assert price.floor_kw == 1
    for kw, share in price.odds:
        weeks_above = weeks_seen - kw + 1
        drawn = (ranks > weeks_above).mean() / (ranks > 0).mean()
        assert share == pytest.approx(drawn, abs=0.02)


def test_on_the_last_day_only_the_billed_peak_is_free():
    price = demand_price(100, [120, 130, 140], days_left=0)
    assert price.floor_kw == 100 and {share for _, share in price.odds} == {1}
    assert recurrence(days_seen=30, days_left=0) == 1


def test_odds_and_surcharges_are_laid_over_the_tariffs_tiers():
    none = np.empty(0)
    peak = PeakCharge("any", "2027-01", 100, [(20, 10), (math.inf, 12)], none, none, none, none)
    priced = DemandPrice(100, odds=[(110, 0.5)], surcharges=[(130, 8)]).applied_to(peak)
    assert priced.tiers == [(10, 5), (10, 10), (10, 12), (math.inf, 20)]


def test_a_ratchet_adds_each_later_month_that_a_peak_would_raise(tmp_path):
    """At 80%, a month that needs 100 kW is raised by a peak over 125, and one of 160 by 200."""
    write_tariff(tmp_path, lookbackpercent=0.8, lookbackrange=3)
    tariff = site_tariff(make_site(tmp_path))
    period = tariff.billing_period(NOON)
    (charge,) = tariff.demand_charges(period)
    found = ratchet_surcharges(tariff, charge, period, {"2026-03": {charge.name: 160}}, 100)
    assert np.array(found) == pytest.approx(np.array([(125, 12), (200, 12), (125, 12)]))
