"""Plans price yearly peaks, kVA, taxes and coincident peaks as the bill does."""

import random
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from benchmarks.fleet_sites import MIDNIGHT, flights, study_of, tug_site
from gateway.files.series import Series
from gateway.files.sessions import SessionRow
from gateway.files.tariff import read_tariff, site_tariff
from gateway.planning.demand_pricing import DemandPrice, months_of
from gateway.site.billing import BillingSettings
from gateway.studies.hindsight import problem_of
from gateway.studies.inputs import StudyInputs
from gateway.studies.simulation import SimulationSettings, simulate_sessions
from optimizer.events import EventSignal, SignalKind
from optimizer.planner import solve
from optimizer.planner.tariff_terms import peak_charge
from optimizer.tariff import bill
from tests.sites import make_site

HOUR = 3600
FLAT = "[[energy]]\nrate = 0.1\n"
EVERY_TERM = """
vat_percent = 19
fixed_per_year = 500
power_factor = 0.9
export_rate = 0.03
[[energy]]
rate = 0.1
[[energy]]
hours = "16-20"
rate = 0.3
[[demand]]
rate = {rate}
per = "year"
[[demand]]
name = "evening"
dates = "Jun-Dec"
hours = "17-22"
rate = 9
per = "year"
[[demand]]
name = "capacity"
rate = 1.5
unit = "kVA"
[[coincident]]
rate = 20
per = "year"
peaks_per_year = 3
hours = "18-21"
known = ["{day} 19:00-19:30"]
likely = {{ "{day} 21:00-23:00" = 0.2 }}
[[tax]]
name = "levy"
per_kwh = 0.02
[[tax]]
name = "city"
percent = 4
"""


def study(folder, tariff, day, base_load_kw, earlier=None):
    """From noon on that day."""
    (folder / "tariff.toml").write_text(tariff)
    site = make_site(
        folder,
        {"tariff": "tariff.toml", "export_limit_kw": 50},
        billing={"earlier_peaks_kw": earlier or {}},
    )
    start = datetime.fromisoformat(day).replace(hour=12, tzinfo=UTC).timestamp()
    starts = start + 900.0 * np.arange(len(base_load_kw))
    load = Series(starts, 900, np.asarray(base_load_kw, dtype=float))
    return StudyInputs(site, site_tariff(site), start, starts[-1] + 900, load)


def stay(inputs, charger, first_h, last_h, kwh):
    return SessionRow(0, charger, inputs.start + first_h * HOUR, inputs.start + last_h * HOUR, kwh)


@pytest.mark.parametrize(
    ("seed", "day", "earlier"),
    [
        (0, "2027-01-31", {}),
        (1, "2027-05-31", {}),
        (2, "2027-08-31", {"2027-01": 70, "2027-06": {"evening": 60}}),
        (3, "2027-12-31", {"2027-03": 85}),
        (4, "2027-09-30", {"2027-09": 75}),
    ],
)
def test_the_hindsight_plans_objective_is_the_bill(tmp_path, seed, day, earlier):
    """Over the turn of a month. It leaves out only what a site that draws nothing would pay."""
    rng = random.Random(seed)
    base_load_kw = np.repeat([rng.uniform(-20, 90) for _ in range(36)], 4)
    tariff = EVERY_TERM.format(rate=rng.uniform(10, 150), day=day)
    inputs = study(tmp_path, tariff, day, base_load_kw, earlier)
    rows = [
        stay(inputs, charger, first_h, first_h + rng.randrange(3, 11), rng.uniform(50, 300))
        for charger in "AB"
        for first_h in (rng.randrange(6), 18 + rng.randrange(6))
    ]
    problem = problem_of(inputs, rows)
    plan = solve(problem)

    def total(kw):
        return sum(month.total for month in bill(inputs.tariff, problem.edges[:-1], 900, kw))

    assert plan.fleet_kw.any()
    # A trickle, so that both bills count the site as supplied in the same months.
    assert plan.cost == pytest.approx(total(plan.site_kw) - total([1e-9] * 144), abs=0.01)


@pytest.mark.parametrize("kind", [SignalKind.PRICE, SignalKind.PRICE_FACTOR])
def test_an_events_price_is_taxed_and_leaves_a_coincident_charge(tmp_path, kind):
    tariff = study(tmp_path, EVERY_TERM.format(rate=1, day="2027-07-14"), "2027-07-14", [0]).tariff
    tariff, start = (
        replace(tariff, demand=(), fixed_per_month=0),
        tariff.coincident[0].known[0].start,
    )
    edges, kw = start + 900.0 * np.arange(4), np.array([40, -10, 70])
    signals = [EventSignal("event", kind, start, start + HOUR, 2.0)]
    buy, sell = tariff.with_events(*tariff.prices(edges[:-1], 900), signals, edges)
    (month,) = bill(tariff, edges[:-1], 900, kw, None, signals)
    assert np.where(kw > 0, buy, sell) @ kw / 4 == pytest.approx(month.total)


def test_the_live_controller_avoids_a_likely_coincident_hour(tmp_path):
    """That hour has the cheapest energy, and the site pays for no peak of its own."""
    tariff = (
        f'{FLAT}[[energy]]\nhours = "13-14"\nrate = 0.02\n[[coincident]]\nrate = 50\nper = "year"\n'
        'peaks_per_year = 5\nlikely = { "2027-07-14 13:00-14:00" = 0.3 }'
    )
    inputs = study(tmp_path, tariff, "2027-07-14", [60] * 12)
    result = simulate_sessions(inputs, [stay(inputs, "A", 0.5, 3, 55)], SimulationSettings())
    assert result.by_quarter(result.fleet_kw)[4:8].sum() < 1 and result.shortfall_kwh < 0.1


@pytest.mark.parametrize(("rate", "peak_kw"), [(8, 110), (16, 100)])
def test_the_live_controller_weighs_a_new_peak_at_its_yearly_price(tmp_path, rate, peak_kw):
    """Each kW for two hours saves 9 to 12 in shortfalls. At 16 a year, that would pay
    for half of the year, but not for all of it."""
    tariff = f'{FLAT}[[demand]]\nrate = {rate}\nper = "year"'
    inputs = study(tmp_path, tariff, "2027-06-30", [100] * 8, {"2027-01": 100})
    result = simulate_sessions(inputs, [stay(inputs, "A", 0, 2, 19)], SimulationSettings())
    assert result.months[0].peak_kw == pytest.approx(peak_kw, abs=1.5)


def test_a_usual_months_need_bears_its_share_of_a_yearly_peak(tmp_path):
    """In October three months are left to gain by a kW that costs 120."""
    tariff = f'{FLAT}[[demand]]\nrate = 120\nper = "year"'
    inputs = study(tmp_path, tariff, "2027-10-05", [0] * 4, {"2027-01": 100})
    period = inputs.tariff.billing_period(inputs.start)
    (charge,) = inputs.tariff.demand_charges(period)
    price = DemandPrice(100, months=months_of(inputs.tariff, charge, period, {}), usual_kw=130)
    peak = peak_charge(charge, period, inputs.edges(900), floor_kw=100, likely_kw=100)
    assert price.applied_to(peak).tiers == [(30, 40), (np.inf, 120)]


@pytest.mark.long
def test_a_fleet_stays_out_of_a_coincident_peak_and_above_its_lower_bound(tmp_path):
    site = tug_site(tmp_path, 4, 1, 1)
    day = f"{datetime.fromtimestamp(MIDNIGHT, UTC):%Y-%m-%d}"
    (path := tmp_path / "terms.toml").write_text(EVERY_TERM.format(rate=120, day=day))
    billing = BillingSettings(earlier_peaks_kw={"2027-01": 5})
    fleet = study_of(site, 1, flights(6, 1), start_soc=0.5)
    inputs = replace(fleet.inputs, tariff=read_tariff(path, UTC, billing))
    result = fleet.run(inputs, SimulationSettings())
    figures, hours = result.figures(), (result.starts - MIDNIGHT) / HOUR
    assert figures["late_duties"] == 0 and figures["lower_bound"] <= figures["bill"]
    assert result.fleet_kw[(hours >= 19) & (hours < 19.5)].max() < 0.1 < result.fleet_kw.max()
    lines = sum(figures[key] for key in ("energy", "demand", "fixed", "tax"))
    assert lines == pytest.approx(figures["bill"], abs=0.03)
