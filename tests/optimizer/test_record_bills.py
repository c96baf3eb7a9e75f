"""Whole bills from URDB records, with every kind of term that the reference bills have.

The load is 100 kW, but for two quarter hours at 14:00 in each month: 300 kW on a Tuesday and 500 kW
on a Saturday. That makes 74,550 kWh. January 2026 has 22 working days, and July has 23.
"""

from datetime import UTC, datetime

import numpy as np
import pytest

from gateway.files.tariff import read_tariff
from optimizer.tariff import bill
from tests.sites import write_tariff

SUMMER = [5 <= month <= 8 for month in range(12)]
AFTERNOONS = [[0] * 12 + [1 + summer] * 6 + [0] * 6 for summer in SUMMER]
"""Period 1 in winter and period 2 in summer, from 12:00 to 18:00."""
PLAIN = {"energy": 7455, "demand": 7500, "fixed": 0, "minimum_topup": 0}
"""At 0.10 a kWh and 15 a kW."""


def at(month, day=1, hour=0):
    return datetime(2026, month, day, hour, tzinfo=UTC).timestamp()


def billed(folder, fields, months, spikes_kw):
    write_tariff(folder, **fields)
    starts = np.concatenate([np.arange(at(month), at(month + 1), 900) for month in months])
    kw = [spikes_kw.get(start, 100.0) for start in starts]
    return bill(read_tariff(folder / "tariff.json", UTC), starts, 900, kw)


def rates(*values):
    return [[{"rate": value}] for value in values]


TERMS = {
    "adjustments": (
        {
            "energyratestructure": [[{"rate": 0.1, "adj": 0.02, "unit": "kWh"}]],
            "flatdemandstructure": [[{"rate": 15, "adj": -3}]],
        },
        {"energy": (8946, 8946), "demand": (6000, 6000)},
    ),
    # The afternoons hold 22 x 600 + 50 kWh in January, and 23 x 600 + 50 in July.
    "energy by time of use": (
        {"energyratestructure": rates(0.1, 0.2, 0.3), "energyweekdayschedule": AFTERNOONS},
        {"energy": (7455 + 1325, 7455 + 2770)},
    ),
    "demand by time of use, on top of the flat charge": (
        {
            "demandratestructure": [[{"rate": 1}], [{"rate": 5, "adj": 1}], [{"rate": 9}]],
            "demandweekdayschedule": AFTERNOONS,
            "demandweekendschedule": [[0] * 24] * 12,
        },
        {"demand": (7500 + 500 + 6 * 300, 7500 + 500 + 9 * 300)},
    ),
    "demand in tiers, by season": (
        {
            "flatdemandstructure": [
                [{"rate": 10, "max": 200}, {"rate": 5}],
                [{"rate": 20, "max": 200}, {"rate": 8}],
            ],
            "flatdemandmonths": [int(summer) for summer in SUMMER],
        },
        {"demand": (2000 + 1500, 4000 + 2400)},
    ),
    # The first tier holds 100 x 500 kWh, which leaves 24,550 for the second.
    "energy in tiers for each kW of the peak": (
        {"energyratestructure": [[{"rate": 0.1, "max": 100, "unit": "kWh/kW"}, {"rate": 0.04}]]},
        {"energy": (5000 + 982, 5000 + 982)},
    ),
    "a stated window": ({"demandwindow": 15}, {}),
    "a fixed charge": (
        {"fixedchargefirstmeter": 70, "fixedchargeunits": "$/month"},
        {"fixed": (70, 70)},
    ),
    "a fixed charge by its old name": ({"fixedmonthlycharge": 250}, {"fixed": (250, 250)}),
    "a minimum that the fixed charge counts towards": (
        {"mincharge": 16_000, "minchargeunits": "$/month", "fixedmonthlycharge": 45},
        {"fixed": (45, 45), "minimum_topup": (1000, 1000)},
    ),
    "a minimum that is passed": ({"mincharge": 9000, "minchargeunits": "$/month"}, {}),
    "terms of eligibility, which cost nothing": (
        {"peakkwcapacitymin": 900, "voltageminimum": 4000, "dgrules": "Net Metering"},
        {},
    ),
}


@pytest.mark.parametrize("name", TERMS)
def test_january_and_july(tmp_path, name):
    fields, changes = TERMS[name]
    spikes_kw = {at(1, 13, 14): 300, at(1, 17, 14): 500, at(7, 14, 14): 300, at(7, 18, 14): 500}
    months = billed(tmp_path, fields, [1, 7], spikes_kw)
    assert [month.period.label for month in months] == ["2026-01", "2026-07"]
    for index, month in enumerate(months):
        wanted = PLAIN | {key: pair[index] for key, pair in changes.items()}
        wanted |= {"total": sum(wanted.values()), "kwh": 74_550, "peak_kw": 500}
        assert {key: getattr(month, key) for key in wanted} == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("fields", "billed_kw"),
    [
        ({"lookbackrange": 11}, [500, 400, 400, 400, 400, 400, 400]),
        ({"lookbackrange": 2}, [500, 400, 400, 300, 240, 240, 100]),
        ({"lookbackrange": 0, "lookbackmonths": SUMMER}, [500, 100, 100, 300, 240, 240, 240]),
    ],
)
def test_a_ratchet_carries_metered_peaks_forward(tmp_path, fields, billed_kw):
    """From April to October, with 500 kW in April and 300 kW in July."""
    spikes_kw = {at(4, 9): 500, at(7, 9): 300}
    months = billed(tmp_path, {"lookbackpercent": 0.8} | fields, range(4, 11), spikes_kw)
    assert [month.demand / 15 for month in months] == pytest.approx(billed_kw)


def test_a_daily_charge_follows_the_length_of_the_month(tmp_path):
    fields = {"fixedchargefirstmeter": 20, "fixedchargeunits": "$/day"}
    assert [month.fixed for month in billed(tmp_path, fields, [1, 2], {})] == [620, 560]


@pytest.mark.parametrize(
    ("fields", "credit"),
    [
        ({}, 0),
        ({"energyratestructure": [[{"rate": 0.1, "sell": 0.03}]]}, 3),
        ({"dgrules": "Net Metering"}, 10),
    ],
)
def test_export_earns_what_the_record_says(tmp_path, fields, credit):
    """One quarter hour gives 100 kWh, in place of taking 25."""
    (month,) = billed(tmp_path, fields, [1], {at(1, 9): -400})
    assert (month.energy, month.export_kwh) == pytest.approx((7437.5 - credit, 100))


@pytest.mark.parametrize(
    "fields", [{"coincidentratestructure": rates(4)}, {"demandreactivepowercharge": 0.5}]
)
def test_what_is_not_modelled_is_named(tmp_path, fields):
    write_tariff(tmp_path, **fields)
    (warning,) = read_tariff(tmp_path / "tariff.json", UTC).warnings
    assert f"{next(iter(fields))} is not modelled" in warning
