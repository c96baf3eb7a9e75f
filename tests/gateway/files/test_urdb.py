"""URDB's files and rarer terms, on invented records. April 2026 at 100 kW is 72,000 kWh."""

import csv
import json
from datetime import UTC, datetime

import numpy as np
import openpyxl
import pytest
import typer
from typer.testing import CliRunner

from gateway.cli.bill import bill as bill_command
from gateway.common.errors import InputError
from gateway.files.tariff import read_tariff, site_tariff
from gateway.site.billing import BillingSettings
from optimizer.tariff import bill
from tests.sites import make_site, write_tariff

APRIL = datetime(2026, 4, 1, tzinfo=UTC).timestamp()
ALWAYS, AFTERNOONS = [[0] * 24] * 12, [[0] * 12 + [1] * 6 + [0] * 6] * 12
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
ROW = {
    "label": "a1",
    "name": "Apron",
    "enddate": "",
    "description": 'On peak is\nfrom 12:00, to 18:00; see "Terms".',
    "fixedchargefirstmeter": "12.5",
    "fixedchargeunits": "$/month",
    "flatdemandstructure/period0/tier0rate": "3",
    "flatdemandstructure/period1/tier0rate": "7",
    "flatdemandstructure/period1/tier0adj": "0.125",
    **{f"flatDemandMonth_{month}": str(int(month == "apr")) for month in MONTHS},
    "demandratestructure/period0/tier0rate": "",
    "lookbackpercent": "",
    **{f"lookbackmonth{month}": "" for month in range(12)},
    "energyratestructure/period0/tier0max": "36000",
    "energyratestructure/period0/tier0rate": "0.2",
    "energyratestructure/period0/tier0unit": "kWh",
    "energyratestructure/period0/tier1rate": "0.1",
    "energyratestructure/period1/tier0rate": "0.35",
    "energyratestructure/period1/tier1rate": "",
    "energyweekdayschedule": str(AFTERNOONS),
    "energyweekendschedule": str(AFTERNOONS).replace("0,", "0L,"),
}
ROW_TOTAL = 54_000 * 0.15 + 18_000 * 0.35 + 712.5 + 12.5


def april(tariff, kw=100.0):
    return bill(tariff, APRIL + 3600 * np.arange(720), 3600, np.full(720, kw))[0]


def write_rows(path, *rows, separator=",", encoding="utf-8", above=""):
    with path.open("w", newline="", encoding=encoding) as file:
        file.write(above)
        csv.writer(file, delimiter=separator).writerows([rows[0], *(r.values() for r in rows)])
    return path


def record(folder, **fields):
    write_tariff(folder, **fields)
    return read_tariff(folder / "tariff.json", UTC)


def run_bill(folder, *options):
    hours = "".join(f"2026-04-01T{hour:02d}:00Z,50\n" for hour in range(24))
    (folder / "load.csv").write_text(f"time,kw\n{hours}")
    app = typer.Typer()
    app.command()(bill_command)
    options = ["--load", folder / "load.csv", "--timezone", "UTC", "--json", *options]
    result = CliRunner().invoke(app, list(map(str, options)), catch_exceptions=False)
    return json.loads(result.stdout)


@pytest.mark.parametrize(
    ("name", "row", "saving"),
    [
        ("rate.csv", ROW, {}),
        ("rate.txt", ROW, {"separator": "\t", "encoding": "utf-16"}),
        ("rate.csv", ROW, {"encoding": "utf-8-sig", "above": "Rates, 2026\n\n"}),
        ("rate.csv", {k: v.replace(".", ",") for k, v in ROW.items()}, {"separator": ";"}),
        ("rate.csv", dict(reversed(ROW.items())), {}),
    ],
)
def test_a_row_of_the_csv_dump(tmp_path, name, row, saving):
    tariff = read_tariff(write_rows(tmp_path / name, row, **saving), UTC)
    assert (tariff.name, tariff.warnings) == ("Apron", ())
    assert april(tariff).total == pytest.approx(ROW_TOTAL)


def test_a_row_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(list(ROW))
    book.active.append(list((ROW | {"fixedchargefirstmeter": 12.5}).values()))
    book.save(tmp_path / "rate.xlsx")
    assert april(read_tariff(tmp_path / "rate.xlsx", UTC)).total == pytest.approx(ROW_TOTAL)


@pytest.mark.parametrize("first", [0, 1])
def test_month_columns_may_count_from_0_or_1(tmp_path, first):
    row = {k: v for k, v in ROW.items() if "month" not in k.lower()} | {"lookbackpercent": "0.5"}
    for month in range(12):
        row[f"flatdemandmonth{month + first}"] = str(int(month == 3))
        row[f"lookbackMonth{month + first}"] = "TRUE" if month == 6 else ""
    tariff = read_tariff(write_rows(tmp_path / "rate.csv", row), UTC)
    assert april(tariff).total == pytest.approx(ROW_TOTAL)
    assert tariff.demand[0].ratchet.months == {7}


def test_bill_takes_a_row_with_no_schedule_and_chooses_by_label(tmp_path):
    rows = [
        {"label": label, "fixedchargefirstmeter": 30, "energyratestructure/period0/tier0rate": rate}
        for label, rate in (("a1", 0.2), ("b2", 0.3))
    ]
    path = write_rows(tmp_path / "rates.csv", rows[0])
    assert run_bill(tmp_path, "--tariff", path)["total"] == 30 + 240
    write_rows(path, *rows)
    assert run_bill(tmp_path, "--tariff", path, "--tariff-label", "B2")["total"] == 30 + 360
    with pytest.raises(InputError, match=r"2 rates.*--tariff-label.*a1.*b2"):
        read_tariff(path, UTC)
    with pytest.raises(InputError, match=r"no rate has the label 'c3'.*a1.*b2"):
        read_tariff(path, UTC, BillingSettings(tariff_label="c3"))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("", "no URDB record"),
        ("a1,cheap", r"line 2.*tier0rate should be a number"),
        ('a1,"1,250"', "decimal or a thousands mark"),
        ("a1,0,1", "line 2 has 3 cells under 2"),
        ('"a1,0.1', "quote"),
    ],
)
def test_bad_rows(tmp_path, rows, message):
    (path := tmp_path / "rate.csv").write_text(
        f"label,energyratestructure/period0/tier0rate\n{rows}"
    )
    with pytest.raises(InputError, match=message):
        read_tariff(path, UTC)


def test_a_table_that_is_no_tariff_is_named_so(tmp_path):
    (path := tmp_path / "load.csv").write_text("time,kw\n2026-04-01 00:00,5\n")
    with pytest.raises(InputError, match="no heading such as energyratestructure/period0"):
        read_tariff(path, UTC)


@pytest.mark.parametrize(
    "end", [1593561600000, {"$numberLong": "1593561600000"}, "2020-07-01T00:00:00Z"]
)
def test_the_bulk_dump_s_own_names(tmp_path, end):
    own = {
        "_id": {"$oid": "b2"},
        "rateName": "Apron",
        "endDate": {"$date": end},
        "demandMin": {"$numberInt": "500"},
        "energyRateStrux": [{"energyRateTiers": [{"rate": {"$numberDouble": "0.1"}}]}],
        "flatDemandStrux": [{"flatDemandTiers": [{"rate": 4}]}],
        "demandReactPwrCharge": 0.3,
    }
    (path := tmp_path / "dump.json").write_text(json.dumps([own | {"_id": {"$oid": "a1"}}, own]))
    tariff = read_tariff(path, UTC, BillingSettings(tariff_label="b2"))
    assert (tariff.name, april(tariff).total) == ("Apron", pytest.approx(7600))
    assert tariff.eligibility.least_kw == 500
    assert "no reactive power" in tariff.warnings[0]
    assert "ended on 2020-07-01" in tariff.warnings[1]


@pytest.mark.parametrize(
    ("end", "said"),
    [
        (1593561600, "ended on 2020-07-01"),
        ("2020-07-01 06:00:00", "ended on 2020-07-01"),
        ("7/31/2020 6:00", "ended on 2020-07-31"),
        ("soon", "enddate 'soon' is not a date"),
        (4070908800, None),
    ],
)
def test_a_record_that_has_ended(tmp_path, end, said):
    warnings = record(tmp_path, enddate=end).warnings
    assert [said in warning for warning in warnings] == ([True] if said else [])


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"peakkwcapacitymin": 500}, "at least 500 kW, and the load's highest is 50 kW"),
        ({"peakkwcapacitymax": 20}, "at most 20 kW, and the load's highest is 50 kW"),
        ({"peakkwhusagemax": 1000}, "at most 1,000 kWh, and the load's highest is 1,200 kWh"),
        ({"peakkwhusagemin": 50_000}, "at least 50,000 kWh, and the load's highest is 36,000 kWh"),
        ({"peakkwhusagemin": 30_000, "peakkwcapacitymin": 50, "peakkwcapacitymax": 0}, None),
    ],
)
def test_a_record_for_another_size_of_load(tmp_path, fields, said):
    """One day at 50 kW, which would be 36,000 kWh in the whole month."""
    write_tariff(tmp_path, **fields)
    warnings = run_bill(tmp_path, "--tariff", tmp_path / "tariff.json")["warnings"]
    assert [said in w for w in warnings if "is meant for" in w] == ([True] if said else [])


@pytest.mark.parametrize(
    ("fields", "warned"),
    [
        ({"peakkwcapacitymin": 500}, True),
        ({"peakkwcapacitymax": 20}, True),
        ({"peakkwhusagemin": 200_000}, True),
        ({"peakkwhusagemax": 2000}, True),
        ({"peakkwcapacitymin": 75, "peakkwcapacitymax": 150, "peakkwhusagemax": 50_000}, False),
    ],
)
def test_a_record_for_another_size_of_site(tmp_path, fields, warned):
    write_tariff(tmp_path, **fields)
    warnings = site_tariff(make_site(tmp_path)).warnings
    assert ["import_limit_kw is 200" in warning for warning in warnings] == [True] * warned


def tiers(*listed):
    """Each is a rate, a max and a unit."""
    return [[dict(zip(("rate", "max", "unit"), tier, strict=False)) for tier in listed]]


K, H = "kWh", "kWh/kW"
HEADED = tiers(
    *((0, 100, H), (0.2, 3000, K), (0.1, None, K)),
    *((0, 400, H), (0.08, 5000, K), (0.06, None, K)),
    (0.01, None, K),
)
STEPS_FIRST = tiers((0.2, 3000, K), (0.1, 50_000, K), (0.08, 200, H), (0.05, 400, H), (0.01,))


@pytest.mark.parametrize(
    ("structure", "kw", "energy"),
    [
        # The blocks end at 10,000 and 40,000 kWh, and the second one's steps count from its start.
        (HEADED, 100, 600 + 700 + 400 + 25_000 * 0.06 + 320),
        # They end at 1,000 and 4,000 kWh, each within its first step.
        (HEADED, 10, 200 + 240 + 32),
        # The first block ends at 20,000 kWh, within the second step.
        (STEPS_FIRST, 100, 600 + 1700 + 20_000 * 0.05 + 320),
        (STEPS_FIRST, 1000, 600 + 4700 + 150_000 * 0.08 + 200_000 * 0.05 + 3200),
        (tiers((0.2, 3000, K), (0.1, None, K), (0.05, 400, H), (0.01,)), 100, 600 + 3700 + 320),
        # A free first block heads nothing, and the last tier's unit does not matter.
        (tiers((0, 100, H), (0.1, None, K)), 100, 6200),
        (tiers((0.1, 200, H), (0.05, 400, H), (0.01, None, K)), 100, 2000 + 1000 + 320),
        (tiers((0.1, 0, K)), 100, 7200),
    ],
)
def test_kwh_steps_within_blocks_of_kwh_per_kw(tmp_path, structure, kw, energy):
    tariff = record(tmp_path, energyratestructure=structure)
    assert april(tariff, kw).energy == pytest.approx(energy)


def test_the_planner_prices_the_step_that_the_month_has_reached(tmp_path):
    tariff = record(tmp_path, energyratestructure=HEADED)
    reached = [(None, None), (9000, 100), (12_000, 100), (16_000, 100), (41_000, 100)]
    prices = [tariff.prices([APRIL], 900, month_kwh=kwh, peak_kw=kw)[0][0] for kwh, kw in reached]
    assert prices == pytest.approx([0.2, 0.1, 0.08, 0.06, 0.01])


@pytest.mark.parametrize("flat", [None, tiers((0,))])
def test_a_ratchet_with_only_time_of_use_demand(tmp_path, flat):
    tariff = record(
        tmp_path,
        flatdemandstructure=flat,
        demandratestructure=tiers((0,)) + tiers((10,)),
        demandweekdayschedule=AFTERNOONS,
        demandweekendschedule=ALWAYS,
        lookbackpercent=0.6,
        lookbackrange=11,
    )
    kw = np.r_[np.full(720, 500.0), np.full(744, 100.0)]
    months = bill(tariff, APRIL + 3600 * np.arange(len(kw)), 3600, kw)
    assert [month.demand for month in months] == pytest.approx([5000, 3000])
    assert "each period's own earlier peaks" in tariff.warnings[0]


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"energyratestructure": tiers((0.1,), (0.05,))}, r"[0][1] is never billed"),
        ({"flatdemandstructure": tiers((9, 50), (8, 20), (7,))}, r"[0][1] is never billed"),
        ({"flatdemandstructure": tiers((9, 50))}, "its rate also applies above"),
        ({"energyratestructure": [[]]}, "has no rate"),
        ({"energyratestructure": STEPS_FIRST}, "mixes tier units"),
        ({"servicetype": "Delivery"}, "the energy itself is not billed"),
        ({"servicetype": "Energy"}, "its delivery is not billed"),
        ({"country": "MEX"}, "shown as USD"),
    ],
)
def test_what_is_guessed_or_not_billed_is_said(tmp_path, fields, said):
    (warning,) = record(tmp_path, **fields).warnings
    assert said in warning


def test_a_demand_tier_may_state_the_unit(tmp_path):
    tariff = record(tmp_path, flatdemandstructure=tiers((0.5, None, "kW daily")))
    assert april(tariff).demand == pytest.approx(1500)


@pytest.mark.parametrize(
    ("fields", "total"),
    [
        # 100 kW are 125 kVA.
        ({"flatdemandunit": "kVA", "flatdemandstructure": tiers((10, 100), (4,))}, 7200 + 1100),
        ({"demandrateunit": "kVA", "demandratestructure": tiers((6,))}, 8700 + 750),
        ({"energyratestructure": tiers((0.1, 200, "kWh/kVA"), (0.01,))}, 2500 + 470 + 1500),
        (
            {
                "coincidentrateunit": "kVA",
                "coincidentratestructure": tiers((0,)) + tiers((8,)),
                "coincidentschedule": AFTERNOONS,
            },
            8700 + 1000,
        ),
    ],
)
def test_kva_are_billed_at_the_power_factor(tmp_path, fields, total):
    (warning,) = record(tmp_path, **fields).warnings
    assert "power factor of 1" in warning and "--power-factor" in warning
    tariff = read_tariff(tmp_path / "tariff.json", UTC, BillingSettings(power_factor=0.8))
    assert (april(tariff).total, tariff.warnings) == (pytest.approx(total), ())


FREE_THEN_8 = tiers((0,)) + tiers((8,))


@pytest.mark.parametrize(
    ("structure", "schedule", "hours", "cost", "said"),
    [
        (FREE_THEN_8, AFTERNOONS, None, 8 * 200, None),
        (FREE_THEN_8, AFTERNOONS, "15-22", 8 * 300, None),
        (FREE_THEN_8, AFTERNOONS, "6-9", 0, "outside coincident_hours"),
        (FREE_THEN_8, [[0] * 24] * 6 + AFTERNOONS[6:], None, 0, None),
        (tiers((8,)), ALWAYS, None, 0, "--coincident-hours"),
        (tiers((8,)), None, "17:00-19:00", 8 * 200, None),
        (tiers((0,)), ALWAYS, None, 0, None),
        (tiers((8, 50), (4,)), ALWAYS, "17-19", 0, "tiers or daily rates"),
    ],
)
def test_coincident_rates(tmp_path, structure, schedule, hours, cost, said):
    """The load is 300 kW from 15:00 to 18:00, and 100 kW otherwise."""
    write_tariff(tmp_path, coincidentratestructure=structure, coincidentschedule=schedule)
    tariff = read_tariff(tmp_path / "tariff.json", UTC, BillingSettings(coincident_hours=hours))
    kw = np.tile([100.0] * 15 + [300.0] * 3 + [100.0] * 6, 30)
    assert april(tariff, kw).demand == pytest.approx(15 * 300 + cost)
    assert said in tariff.warnings[0] if said else not tariff.warnings


def test_hours_of_the_grid_s_peak_that_nothing_uses(tmp_path):
    write_tariff(tmp_path)
    tariff = read_tariff(tmp_path / "tariff.json", UTC, BillingSettings(coincident_hours="16-19"))
    assert ["coincident_hours is not used" in warning for warning in tariff.warnings] == [True]


def test_bill_takes_the_hours_of_the_grid_s_peak(tmp_path):
    write_tariff(tmp_path, coincidentratestructure=tiers((6,)))
    options = ("--tariff", tmp_path / "tariff.json", "--coincident-hours")
    result = run_bill(tmp_path, *options, "16-19")
    # The one day of data holds a thirtieth of the month's odds.
    assert result["total"] == 120 + 750 + 6 * 50 / 30
    assert any("is an estimate" in warning for warning in result["warnings"])
    with pytest.raises(InputError, match=r"coincident_hours: write hours as"):
        run_bill(tmp_path, *options, "4pm")
