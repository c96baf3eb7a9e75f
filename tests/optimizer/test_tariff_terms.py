"""Yearly peaks, kVA, taxes, yearly fees and coincident peaks, against sums done by hand."""

import json
import re
from datetime import UTC, datetime

import numpy as np
import pytest

from gateway.cli.bill import bill as bill_command
from gateway.common.errors import InputError
from gateway.files.options import FileOptions
from gateway.files.tariff import read_tariff
from gateway.files.tariff_checks import unknown_peaks, unmetered_peaks
from gateway.site.billing import BillingSettings
from optimizer.tariff import bill

FREE = "[[energy]]\nrate = 0\n"
YEARLY = FREE + '[[demand]]\nrate = 120\nper = "year"\n'
GRID = FREE + '[[coincident]]\nrate = 60\nper = "year"\ndates = "Jun-Sep"\nhours = "16-18"\n'


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def billed(tariff, hours_kw):
    """Of a site that draws power in those hours only."""
    return bill(tariff, [at(hour) for hour in hours_kw], 3600, list(hours_kw.values()))


@pytest.fixture
def typed(tmp_path):
    def read(text, **billing):
        (path := tmp_path / "tariff.toml").write_text(text)
        return read_tariff(path, UTC, BillingSettings(**billing))

    return read


@pytest.mark.parametrize(
    ("more", "earlier", "peaks_kw", "costs"),
    [
        ("", {}, {1: 100, 2: 80, 3: 150, 12: 90}, [1000, 1000, 1500 + 2 * 500, 1500]),
        ("", {}, {11: 100, 12: 150, 13: 40}, [1000, 1500 + 500, 400]),  # a part year, and the next
        ("", {"2026-01": 120}, {10: 100, 11: 150}, [1200, 1500 + 10 * 300]),
        ("", {"2025-12": 900}, {1: 100}, [1000]),
        ("minimum_kw = 130", {}, {1: 100, 2: 150}, [1300, 1500 + 200]),
        ('year_starts = "Apr"', {}, {2: 100, 3: 150, 4: 40}, [1000, 2000, 400]),
        ('dates = "Jun-Aug"', {}, {6: 100, 9: 500}, [6 * 1000, 1000]),
    ],
)
def test_a_yearly_peak_is_billed_in_twelfths_and_a_rise_is_caught_up(
    typed, more, earlier, peaks_kw, costs
):
    hours = {f"{2026 + m // 13}-{(m - 1) % 12 + 1:02d}-10 09:00": kw for m, kw in peaks_kw.items()}
    months = billed(typed(YEARLY + more, earlier_peaks_kw=earlier), hours)
    assert [month.total for month in months] == pytest.approx(costs)


def test_a_part_year_is_said(typed):
    for earlier, said in (({}, "first 9 month.*from 2026-01.*2 more"), ({"2026-01": 5}, "2 more")):
        tariff = typed(YEARLY, earlier_peaks_kw=earlier)
        doubts = list(unknown_peaks(tariff, billed(tariff, {"2026-10-10 09:00": 100})))
        assert len(doubts) == 2 - len(earlier) and re.search(said, " ".join(doubts))


@pytest.mark.parametrize(
    ("top", "billing", "kw", "cost"),
    [
        ("", {}, 160, 150 * 4 + 10 * 2),
        ("power_factor = 0.8\n", {}, 160, 150 * 4 + 50 * 2),
        ("power_factor = 0.5\n", {"power_factor": 0.8}, 160, 150 * 4 + 50 * 2),
        ("power_factor = 0.8\n", {}, 10, 100 * 4),
    ],
)
def test_kva_is_the_peak_over_the_power_factor(typed, top, billing, kw, cost):
    tiers = "tiers = [{ up_to_kw = 150, rate = 4 }, { rate = 2 }]"
    tariff = typed(f'{top}{FREE}[[demand]]\nunit = "kVA"\nminimum_kw = 100\n{tiers}', **billing)
    (month,) = billed(tariff, {"2026-03-10 09:00": kw})
    assert (month.demand, month.peak_kw) == pytest.approx((cost, kw))
    assert any("power factor of 1" in warning for warning in tariff.warnings) == (not top)


@pytest.mark.parametrize(
    ("top", "charged", "kwh"),
    [
        ("export_rate = 0.05", 10 - 2 + 200 + 20, 100),
        ("net_metering = true", 6 + 200 + 20, 60),
        ("minimum_per_month = 500", 500, 100),
    ],
)
def test_vat_is_on_the_other_taxes_too(typed, top, charged, kwh):
    tariff = typed(
        f"{top}\nvat_percent = 20\nfixed_per_year = 240\n[[energy]]\nrate = 0.1\n"
        '[[demand]]\nrate = 2\n[[tax]]\nname = "levy"\nper_kwh = 0.02\n'
        '[[tax]]\nname = "city"\npercent = 5'
    )
    (month,) = billed(tariff, {"2026-03-10 09:00": 100, "2026-03-10 12:00": -40})
    levy, city = 0.02 * kwh, 0.05 * charged
    assert (month.demand, month.fixed) == pytest.approx((200, 20))
    assert month.taxes == pytest.approx(
        {"levy": levy, "city": city, "VAT": 0.2 * (charged + levy + city)}
    )
    assert month.total == pytest.approx(1.2 * (charged + levy + city))


JULY_14, JULY_20 = '"2026-07-14 17:00-18:00"', '"2026-07-20 16:00-18:00"'


@pytest.mark.parametrize(
    ("more", "cost", "estimate"),
    [
        ('peaks_per_month = 1\nknown = ["2026-07-14 17:15-17:30"]', 15 * 100, False),
        ("peaks_per_month = 1", 15 * (100 + 40) / 62, True),
        (f"peaks_per_month = 1\nlikely = {{ {JULY_20} = 0.5 }}", 7.5 * (20 + 140 / 62), True),
        (f"peaks_per_month = 1\nknown = [{JULY_14}]\nlikely = {{ {JULY_20} = 1 }}", 1500, False),
        (f"peaks_per_month = 1\nlikely = {{ {JULY_14} = 1, {JULY_20} = 1 }}", 15 * 60, True),
        (f'peaks_per_year = 2\nknown = [{JULY_14}, "2026-08-03 16:00-17:00"]', 30 * 100, False),
        (f"peaks_per_year = 2\nknown = [{JULY_14}]", 30 * (100 + 40 / 243), True),
    ],
)
def test_a_coincident_charge_bills_the_load_at_the_grids_peaks(typed, more, cost, estimate):
    """July has 62 hours in which a peak may fall, and the summer 244."""
    tariff = typed(GRID + more)
    hours = {"2026-07-14 09:00": 900, "2026-07-14 17:00": 100, "2026-07-20 16:00": 40}
    (month,) = billed(tariff, hours | {"2026-07-20 17:00": -70})
    assert (month.demand, month.total) == pytest.approx((cost, cost))
    assert bool(list(unknown_peaks(tariff, [month]))) == estimate


def test_the_triads_of_one_winter_are_one_round(typed):
    known = ["2026-12-02 17:00-17:30", "2027-01-12 17:00-17:30", "2027-02-03 17:30-18:00"]
    tariff = typed(
        f'{FREE}[[coincident]]\nrate = 1\nper = "month"\npeaks_per_year = 3\ndates = "Nov-Feb"\n'
        f"known = {known}"
    )
    hours = {"2026-11-20 17:00": 500, "2026-12-02 17:00": 30, "2027-01-12 17:00": 60}
    months = billed(tariff, hours | {"2027-02-04 17:00": 90})
    assert [month.total for month in months] == pytest.approx([0, 4 * 30, 4 * 60, 0])
    (doubt,) = unmetered_peaks(tariff, months[-1:], np.array([at("2027-02-04 17:00")]), 3600)
    assert "lacks" in doubt and "2027-02-03 17:30" in doubt


@pytest.mark.parametrize(
    ("currency", "rates", "warned"),
    [
        ("USD", "rate = 14.5", "14.5 USD per kWh looks like cents.*write 0.145"),
        ("EUR", "rate = 2.4", "energy rate"),
        ("USD", 'rate = 0.1\n[[energy]]\nhours = "16-20"\nrate = 1.9', None),
        ("USD", 'rate = 0.1\n[[energy]]\nhours = "16-20"\nrate = 19', "energy rate of 19"),
        ("GBP", "rate = 0.2\nexport_rate = 5.5", "export rate"),
        ("GBP", 'rate = 0.2\n[[demand]]\nrate = 7.3\nper = "day"', "kW a day"),
        ("EUR", "rate = 0.2\n[[demand]]\nrate = 180", 'per = "year"'),
        ("EUR", 'rate = 0.2\n[[demand]]\nrate = 180\nper = "year"', None),
        ("EUR", 'rate = 0.2\n[[tax]]\nname = "levy"\nper_kwh = 2.05', "the tax"),
        ("JPY", "rate = 27\n[[demand]]\nrate = 1900", None),
        ("INR", "rate = 8.5", None),
        ("HUF", "rate = 70", None),
        ("SEK", "rate = 1.4", None),
        ("SEK", "rate = 85", "85 SEK"),
        ("IDR", "rate = 1400", None),
    ],
)
def test_a_rate_that_looks_like_cents_is_warned_of(typed, currency, rates, warned):
    warnings = typed(f'currency = "{currency}"\n[[energy]]\n{rates}').warnings
    assert [bool(re.search(warned, each)) for each in warnings] == ([True] if warned else [])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("vat_percent = 0.19\n" + FREE, "write 19"),
        ("power_factor = 95\n" + FREE, "power_factor"),
        (FREE + '[[tax]]\nname = "x"', "either per_kwh or percent"),
        (f'vat_percent = 5\n{FREE}[[tax]]\nname = "VAT"\npercent = 5', "called 'VAT'"),
        (YEARLY + "ratchet = { percent = 80 }", "remove ratchet"),
        (YEARLY + 'dates = "Jan"\n[[demand]]\nrate = 9\ndates = "Feb"', "may differ only"),
        (FREE + '[[demand]]\nrate = 1\nyear_starts = "Apr"', 'add per = "year"'),
        (GRID, "either peaks_per_year"),
        (GRID + 'peaks_per_year = 5\nknown = ["2026-07-14 17:00"]', "both ends"),
        (GRID + 'peaks_per_year = 5\nknown = ["2026-01-14 17-18"]', "outside its dates"),
        (GRID + f"peaks_per_year = 5\nknown = [{JULY_14}, {JULY_14}]", "twice"),
        (GRID + f"peaks_per_month = 1\nknown = [{JULY_14}, {JULY_20}]", "2 peaks in 2026-07"),
    ],
)
def test_bad_terms_are_refused(typed, text, message):
    with pytest.raises(InputError, match=f"tariff.toml: .*{message}"):
        typed(text)


@pytest.mark.parametrize("vat", [21, 0])
def test_the_command_bills_a_european_year_in_lines_that_add_up(tmp_path, capsys, vat):
    """50 kW, and 200 on one day. The year's peak costs 200 x 90."""
    (tariff := tmp_path / "tariff.toml").write_text(
        f'currency = "EUR"\nvat_percent = {vat}\nfixed_per_year = 1000\n[[energy]]\nrate = 0.1337\n'
        '[[demand]]\nrate = 90\nper = "year"\n[[demand]]\nname = "grid"\nrate = 3\nunit = "kVA"'
    )
    days = np.arange("2027-01-01", "2028-01-01", dtype="datetime64[D]")
    rows = (f"{day} 00:00,{200 if number == 250 else 50}\n" for number, day in enumerate(days))
    (load := tmp_path / "load.csv").write_text("time,kw\n" + "".join(rows))
    given = {"tariff": tariff, "load": load, "timezone": "UTC", "files": FileOptions()}
    bill_command.__wrapped__(**given, power_factor=0.9, as_json=True)
    result = json.loads(capsys.readouterr().out)
    net = 0.1337 * 24 * (364 * 50 + 200) + 200 * 90 + 3 * (11 * 50 + 200) / 0.9 + 1000
    assert result["total"] == pytest.approx((1 + vat / 100) * net, abs=0.06)
    for month in result["months"]:
        lines = (month[key] for key in ("energy", "demand", "fixed", "minimum_topup", "tax"))
        assert sum(lines) == pytest.approx(month["total"], abs=1e-6)
        for key, parts in (("demand", "demand_charges"), ("tax", "taxes")):
            assert sum(part["cost"] for part in month[parts]) == pytest.approx(month[key], abs=1e-6)
    assert result["months"][0]["demand_charges"][1]["billed_kva"] == pytest.approx(55.556)
