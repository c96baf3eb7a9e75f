"""Each term of a tariff, against sums that can be done by hand."""

import json
import pickle
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
import typer
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from gateway.cli.bill import bill as bill_command
from gateway.common.bundled import CONFIG_DIR
from gateway.common.errors import InputError
from gateway.files.tariff import read_tariff
from gateway.site.billing import BillingSettings
from optimizer.tariff import bill
from tests.sites import write_site, write_tariff

ZONE = ZoneInfo("America/New_York")
FLAT = "[[energy]]\nrate = 0.1\n"


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=ZONE).timestamp()


def billed(tariff, first, last, kw=100.0, step_s=900, **spikes):
    starts = np.arange(at(first), at(last), step_s)
    power = np.full(len(starts), kw)
    for moment, spike_kw in spikes.items():
        power[starts == at(moment)] = spike_kw
    return bill(tariff, starts, step_s, power)


def price(tariff, moment, **use):
    return tariff.prices([at(moment)], 900, **use)[0][0]


@pytest.fixture
def typed(tmp_path):
    def read(text, **billing):
        (path := tmp_path / "tariff.toml").write_text(text)
        return read_tariff(path, ZONE, BillingSettings(**billing))

    return read


@pytest.fixture
def urdb(tmp_path):
    def read(billing=None, **fields):
        write_tariff(tmp_path, **fields)
        return read_tariff(tmp_path / "tariff.json", ZONE, billing)

    return read


@pytest.mark.parametrize(
    ("moment", "expected"),
    [
        ("2026-01-13 08:15", 0.081),
        ("2026-01-13 08:30", 0.118),
        ("2026-01-17 12:00", 0.081),  # a Saturday
        ("2026-03-09 08:30", 0.118),  # the day after the clocks change
        ("2026-05-14 12:00", 0.118),
        ("2026-05-15 12:00", 0.172),
        ("2026-05-25 12:00", 0.081),  # the last Monday of May
        ("2026-07-03 12:00", 0.172),  # a Saturday holiday stays put
        ("2027-07-05 12:00", 0.081),  # and a Sunday one moves
        ("2026-10-14 17:45", 0.172),
        ("2028-02-29 12:00", 0.118),
    ],
)
def test_seasons_hours_and_holidays(moment, expected):
    tariff = read_tariff(CONFIG_DIR / "tariffs" / "seasonal-time-of-use.toml", ZONE)
    assert price(tariff, moment) == expected


def test_holidays_and_daylight_saving_apply_to_a_record(urdb):
    hours = {"energyweekdayschedule": [[0] * 12 + [1] * 12] * 12}
    rates = [[{"rate": 0.1}], [{"rate": 0.2, "adj": 0.05}]]
    tariff = urdb(BillingSettings(holidays=["US"]), energyratestructure=rates, **hours)
    moments = ("2026-07-02 11:45", "2026-07-02 12:00", "2026-11-26 12:00")
    assert [price(tariff, moment) for moment in moments] == [0.1, 0.25, 0.1]


@pytest.mark.parametrize(
    ("first", "last", "days", "hours"),
    [
        ("2026-03-01", "2026-04-01", 31, 743),
        ("2026-11-01", "2026-12-01", 30, 721),
        ("2028-02-01", "2028-03-01", 29, 696),
    ],
)
def test_months_have_their_true_length(typed, first, last, days, hours):
    (month,) = billed(typed(f"fixed_per_day = 2\n{FLAT}"), first, last)
    assert (month.kwh, month.fixed, month.covered) == pytest.approx((100 * hours, 2 * days, 1))


def test_billing_day(typed):
    tariff = typed(f"billing_day = 5\n{FLAT}[[demand]]\nrate = 10", billing_day=31)
    months = billed(tariff, "2026-01-31", "2026-03-31", **{"2026-02-27 23:45": 300})
    assert [(m.period.label, m.period.days, m.demand) for m in months] == [
        ("2026-01", 28, pytest.approx(3000)),
        ("2026-02", 31, pytest.approx(1000)),
    ]


def test_a_period_across_two_seasons_is_prorated(urdb):
    tariff = urdb(
        BillingSettings(billing_day=11),
        flatdemandstructure=[[{"rate": 6}], [{"rate": 12}]],
        flatdemandmonths=[0] * 6 + [1] * 6,
    )
    (month,) = billed(tariff, "2026-06-11", "2026-07-11")
    assert month.demand_costs == {"any time": pytest.approx(100 * (6 * 20 + 12 * 10) / 30)}


@pytest.mark.parametrize(
    ("minutes", "window", "peak_kw"),
    [(15, "block", 300), (15, "moving", 500), (30, "block", 300), (60, "moving", 200)],
)
def test_windows(urdb, minutes, window, peak_kw):
    tariff = urdb(BillingSettings(window=window), demandwindow=minutes)
    spikes = {"2026-01-13 10:10": 700, "2026-01-13 10:15": 700}
    (month,) = billed(tariff, "2026-01-13", "2026-01-14", step_s=300, **spikes)
    assert month.demand == pytest.approx(15 * peak_kw)


def test_a_moving_window_stays_within_its_hours(typed):
    charge = '[[demand]]\nname = "peak"\nhours = "18-22"\nwindow = "moving"\nrate = 1'
    spikes = {"2026-01-13 17:45": 900, "2026-01-13 22:00": 900}
    (month,) = billed(typed(FLAT + charge), "2026-01-13", "2026-01-14", **spikes)
    assert month.demand == pytest.approx(100)


def test_ratchet_with_peaks_entered_by_hand(typed):
    charge = "[[demand]]\nrate = 1\nminimum_kw = 150\nratchet = { percent = 80, months_back = 2 }"
    tariff = typed(FLAT + charge, earlier_peaks_kw={"2025-11": 1000})
    months = billed(tariff, "2026-01-01", "2026-05-01", **{"2026-01-05 10:00": 500})
    assert [month.demand for month in months] == pytest.approx([800, 400, 400, 150])


def test_an_overall_peak_is_not_taken_for_the_peak_of_certain_hours(typed):
    text = FLAT + '[[demand]]\nrate = 1\n[[demand]]\nname = "evening"\nhours = "18-22"\nrate = 1'
    (month,) = billed(typed(text, earlier_peaks_kw={"2026-01": 600}), "2026-01-20", "2026-01-21")
    assert month.billed_kw == pytest.approx({"any time": 600, "evening": 100})
    with pytest.raises(InputError, match="any time, evening"):
        typed(text, earlier_peaks_kw={"2026-01": {"night": 1}})


@pytest.mark.parametrize(
    "limit", ["up_to_kwh = 30000", "up_to_kwh_per_day = 1000", "up_to_kwh_per_kw = 300"]
)
def test_energy_tiers(typed, limit):
    tariff = typed(
        f"[[energy]]\nadjustment = 0.01\ntiers = [{{{limit}, rate = 0.19}}, {{rate = 0.09}}]"
    )
    (month,) = billed(tariff, "2026-04-01", "2026-05-01")
    assert month.energy == pytest.approx(30_000 * 0.2 + 42_000 * 0.1)
    marginal = [price(tariff, "2026-04-02", month_kwh=kwh, peak_kw=100) for kwh in (29e3, 31e3)]
    assert marginal == pytest.approx([0.2, 0.1])


@pytest.mark.parametrize(
    ("terms", "energy", "total"),
    [
        ("", 230, 230),
        ("export_rate = 0.04", 226, 226),
        ("net_metering = true", 220, 220),
        ("fixed_per_month = 50\nminimum_per_month = 400", 230, 400),
    ],
)
def test_export_and_minimum(typed, terms, energy, total):
    spike = {"2026-01-13 12:00": -100}
    (month,) = billed(typed(f"{terms}\n{FLAT}"), "2026-01-13", "2026-01-14", step_s=3600, **spike)
    assert (month.energy, month.total) == pytest.approx((energy, total))


@pytest.mark.parametrize(("adds", "energy"), [(False, 30 - 5 + 10), (True, 30 - 5 + 30)])
def test_a_price_series_with_negative_prices_and_an_end(typed, tmp_path, adds, energy):
    path = tmp_path / "prices.csv"
    path.write_text("time,usd_per_mwh\n2026-01-13 00:00,300\n2026-01-13 01:00,-50\n")
    tariff = typed(FLAT, prices=path, prices_add_to_tariff=adds)
    assert billed(tariff, "2026-01-13", "2026-01-13 03:00")[0].energy == pytest.approx(energy)


@pytest.mark.parametrize(
    ("fields", "total"),
    [
        ({"fueladjustmentsmonthly": [0, 0, 0, 0.01] + [0] * 8}, 8700 + 720),
        ({"fixedchargefirstmeter": 1200, "fixedchargeunits": "$/year"}, 8700 + 100),
        ({"mincharge": 300, "minchargeunits": "$/day"}, 9000),
        ({"flatdemandunit": "kW daily"}, 7200 + 30 * 1500),
        ({"flatdemandunit": "hp"}, 7200 + 1500 / 0.7457),
        ({"flatdemandstructure": [[{"rate": "20", "max": 40}, {"rate": 10, "max": 1e38}]]}, 8600),
    ],
)
def test_rarer_fields_of_a_record(urdb, fields, total):
    assert billed(urdb(**fields), "2026-04-01", "2026-05-01")[0].total == pytest.approx(total)


@pytest.mark.parametrize(
    "fields",
    [
        {"annualmincharge": 1e6},
        {"dgrules": "Buy All Sell All"},
        {"flatdemandunit": "kVA"},
        {"demandwindow": 45},
        {"salestaxrate": 0.07},
    ],
)
def test_fields_that_are_not_modelled_are_named(urdb, fields):
    assert urdb().warnings == ()
    (warning,) = urdb(**fields).warnings
    assert next(iter(fields)) in warning


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"energyratestructure": [[{"rate": "n/a"}]]}, r"energyratestructure\[0\]\[0\].rate"),
        ({"energyweekdayschedule": [[1] * 24] * 12}, r"schedule\[0\]\[0\] names period 1"),
        ({"energyweekendschedule": [[0] * 23] * 12}, "12 months of 24 hours"),
        ({"flatdemandstructure": 15}, "a list of periods"),
        ({"items": []}, "no URDB record"),
        ({"items": [{}, {}]}, "2 rates"),
    ],
)
def test_bad_records(urdb, fields, message):
    with pytest.raises(InputError, match=f"tariff.json: .*{message}"):
        urdb(**fields)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[energy]]\nhours = "06-22"\nrate = 1', "no .* rate applies at 00:00 on January 1"),
        (FLAT + FLAT, "numbers 1 and 2 both apply"),
        (
            FLAT + '[[energy]]\nhours = "6-12"\nrate = 1\n[[energy]]\nhours = "11-14"\nrate = 2',
            "numbers 2 and 3 both apply at 11:00",
        ),
        (FLAT + 'hours = "8:20-9"', "number 1 hours: .*quarter hours"),
        (FLAT + 'dates = "Jun 31 - Sep"', "there is no 'Jun 31'"),
        (FLAT + 'hour = "8-9"', "Did you mean hours"),
        (FLAT + "fixed_per_month = 5", "Move it above"),
        ('holidays = ["Easter"]\n' + FLAT, "'Easter' is not a holiday"),
        ('[[energy]]\nrate = "$0.10"', "should be a number"),
        ("[[energy]]\ntiers = [{ rate = 1, up_to_kwh = 5 }]", "the last has none"),
        (FLAT + "[[demand]]\nrate = 1\n[[demand]]\nrate = 2", "already charged"),
    ],
)
def test_bad_rate_sheets(typed, text, message):
    with pytest.raises(InputError, match=f"tariff.toml: .*{message}"):
        typed(text)


BUNDLED = [
    pickle.loads(pickle.dumps(read_tariff(path, ZONE)))
    for path in [*CONFIG_DIR.glob("tariffs/*.toml"), CONFIG_DIR / "starter" / "tariff.toml"]
]


@given(st.sampled_from(BUNDLED), st.integers(0, 730), st.integers(0, 99))
def test_the_planner_s_prices_add_up_to_the_bill(tariff, day, seed):
    starts = at("2027-01-01") + 86400 * day + 900 * np.arange(300)
    kw = np.random.default_rng(seed).uniform(-50, 400, 300)
    months = bill(tariff, starts, 900, kw)
    buy, sell = tariff.prices(starts, 900)
    others = tariff.tax_factor * sum(sum(m.demand_costs.values()) + m.fixed for m in months)
    by_kwh = sum(m.total - tariff.tax_factor * m.minimum_topup for m in months) - others
    assert by_kwh == pytest.approx(np.where(kw > 0, buy, sell) @ kw / 4)
    finer = bill(tariff, starts[0] + 300 * np.arange(900), 300, np.repeat(kw, 3))
    assert [m.total for m in finer] == pytest.approx([m.total for m in months])


def test_the_command(tmp_path):
    app = typer.Typer()
    app.command()(bill_command)
    write_tariff(tmp_path, name="[bold]Flat", lookbackpercent=0.5, lookbackrange=11)
    (load := tmp_path / "load.csv").write_text("time,x\n2026-01-31T23:45-08:00,25\n")

    def run(*arguments):
        arguments = ["--load", load, "--unit", "kWh", *arguments]
        return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)

    own_clock = run("--tariff", tmp_path / "tariff.json", "--json")
    (month,) = json.loads(own_clock.stdout)["months"]
    figures = ("month", "kwh", "peak_kw", "energy", "demand", "fixed", "total")
    assert [month[key] for key in figures] == ["2026-01", 25, 100, 2.5, 1500, 0, 1502.5]
    assert "--timezone" in own_clock.stderr and "--earlier-peak" in own_clock.stderr
    table = run("--site", write_site(tmp_path), "--earlier-peak", "2025-08=400").stdout
    assert all(text in table for text in ("[bold]Flat", "2026-02", "3,002.50"))
    with pytest.raises(InputError, match=r"--earlier-peak.*2026-08"):
        run("--tariff", tmp_path / "tariff.json", "--earlier-peak", "August=400")


def test_a_demand_rate_of_zero_is_no_charge_to_defend(urdb):
    assert urdb(flatdemandstructure=[[{"rate": 0}]]).demand == ()
