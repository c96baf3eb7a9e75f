"""Real URDB records against the bills of NREL's PySAM."""

import csv
import json
from datetime import timedelta, timezone

import pytest

from gateway.files.series import read_load
from gateway.files.tariff import read_tariff
from optimizer.tariff import bill

ZONE = timezone(timedelta(hours=-8))


@pytest.fixture(scope="module")
def bills(shared):
    load = read_load(shared / "data" / "bills" / "load-2018.csv", ZONE)
    return lambda path: bill(read_tariff(path, ZONE), load.starts, load.step_s, load.values)


def test_every_month_matches_to_five_cents(shared, bills, tmp_path):
    with (shared / "data" / "bills" / "expected.csv").open() as file:
        expected = list(csv.DictReader(file))
    assert len(expected) == 120
    for name in {row["tariff"] for row in expected}:
        record = json.loads((shared / "data" / "tariffs" / f"{name}.json").read_text("utf-8"))
        if record.get("fixedchargeunits") == "$/day":  # the reference's months are all alike
            record["fixedchargeunits"] = "$/month"
            record["fixedchargefirstmeter"] *= 365 / 12
        (path := tmp_path / "tariff.json").write_text(json.dumps(record))
        rows = [row for row in expected if row["tariff"] == name]
        for month, row in zip(bills(path), rows, strict=True):
            figures = ("kwh", "peak_kw", "energy", "fixed", "minimum_topup", "total")
            wanted = {key: float(row[key]) for key in figures}
            wanted["demand"] = float(row["flat_demand"]) + float(row["tou_demand"])
            found = {key: getattr(month, key) for key in wanted}
            assert found == pytest.approx(wanted, abs=0.05), (name, month.period.label)


def test_a_daily_charge_follows_the_length_of_the_month(shared, bills):
    months = bills(shared / "data" / "tariffs" / "pge-e19.json")
    assert [month.fixed / 19.71253 for month in months[:2]] == pytest.approx([31, 28])


@pytest.mark.parametrize(
    ("name", "field"),
    [("peco-gs-ht", "coincidentratestructure"), ("sce-tou-8-d", "demandreactivepowercharge")],
)
def test_what_is_not_modelled_is_named(shared, name, field):
    tariff = read_tariff(shared / "data" / "tariffs" / f"{name}.json", ZONE)
    assert any(f"{field} is not modelled" in warning for warning in tariff.warnings)
