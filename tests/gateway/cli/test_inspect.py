"""`inspect`, and the options that name one file of a command."""

import csv
import json

import pytest
import typer
from typer.testing import CliRunner

from gateway.cli.bill import bill
from gateway.cli.inspect_file import inspect
from gateway.common.errors import InputError
from tests.sites import write_site

app = typer.Typer()
app.command()(inspect)
app.command()(bill)

BERLIN = ("--timezone", "Europe/Berlin")
TARIFF = 'name = "plain"\ncurrency = "EUR"\n[[energy]]\nrate = 0.2\n'
HOURS = ["2027-03-01 10:00", "2027-03-01 11:00", "2027-03-01 12:00", "2027-03-01 14:00"]


def hourly(header, values):
    return "\n".join([header, *(f"{at};{value}" for at, value in zip(HOURS, values, strict=True))])


FILES = {
    "load": (
        hourly("Start;Usage (Wh)", [4000, 9000, 5000, 2000]),
        {"kwh": 20, "peak_kw": 9, "interval_minutes": 60, "gap_hours": 1},
    ),
    "solar": (hourly("Time;PV generation (W)", [500, 1500, 1000, 0]), {"kwh": 3, "peak_kw": 1.5}),
    "prices": (
        hourly("Time;Price (EUR/MWh)", [40, 80, 60, 20]),
        {"mean_per_kwh": 0.05, "currency": "EUR"},
    ),
    "sessions": (
        "Transaction ID,Station,Port,Start,End,Energy (Wh),ID Tag\n"
        '1,=A1,1,2027-03-01 10:00,2027-03-01 12:00,8000,"x;@y"\n'
        '2,=A1,1,2027-03-01 11:00,2027-03-01 13:00,2500,"x;@z"\n3,B,1,2027-03-01 10:00,,700,',
        {"sessions": 2, "kwh": 10.5, "energy_at": "charger", "most_at_once": 1, "chargers": 1},
    ),
    "flights": (
        "Date,Flight,STD,ATD,Status,Gate\n2027-03-01,QX1,10:00,10:09,Departed,+4\n"
        "2027-03-01,QX2,10:30,,Cancelled,\n2027-03-01,,12:00,,Scheduled,",
        {"flights": 3, "cancelled": 1, "with_actual_time": 1, "most_in_an_hour": 2},
    ),
    "tariff": (TARIFF, {"name": "plain", "currency": "EUR", "energy_per_kwh": [0.2]}),
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def account(*words):
    return json.loads(run("inspect", *words, "--json").stdout)


@pytest.mark.parametrize("kind", FILES)
def test_each_kind_is_known_and_its_clean_form_reads_back(tmp_path, kind):
    text, figures = FILES[kind]
    (tmp_path / "given.txt").write_text(text)
    out = "clean.toml" if kind == "tariff" else "clean.csv"

    first = account("given.txt", *BERLIN, "--out", out)
    again = account(out, *BERLIN, "--out", f"again-{out}")

    for read in (first, again):
        assert {key: read[key] for key in ("kind", *figures)} == {"kind": kind, **figures}
        assert kind == "tariff" or read["start"] == "2027-03-01T10:00:00+01:00"
    assert (tmp_path / out).read_text() == (tmp_path / f"again-{out}").read_text()


def test_the_clean_form_keeps_text_as_text_and_states_no_zone_that_is_unknown(tmp_path):
    (tmp_path / "log.csv").write_text(FILES["sessions"][0])
    told = run("inspect", "log.csv", "--out", "clean.csv")

    assert "'Energy (Wh)': metered_kwh" in told.stdout and "not stated" in told.stdout
    assert "no start or no end (1 row, 0.7 kWh)" in told.stderr
    rows = list(csv.reader((tmp_path / "clean.csv").read_text().splitlines()))
    assert rows[1] == ["'=A1", "1", "2027-03-01T10:00:00", "2027-03-01T11:00:00", "8", "x;'@y"]
    with pytest.raises(InputError, match="the file that is being read"):
        run("inspect", "log.csv", "--out", "log.csv")


def test_a_site_checks_the_file_and_the_kind_can_be_named(tmp_path):
    site = write_site(tmp_path)
    (tmp_path / "log.csv").write_text(FILES["sessions"][0])
    (tmp_path / "big.csv").write_text(hourly("time;kw", [900, 1, 1, 1]))

    with pytest.raises(InputError, match="no charger '=A1'"):
        run("inspect", "log.csv", "--site", site)
    assert "above the site's limit" in " ".join(account("big.csv", "--site", site)["warnings"])
    assert account("big.csv", "--as", "solar")["kind"] == "solar"


def billed(tmp_path, time_heading, *options):
    """The load is on Athens' clock, and draws in the hour that costs 0.50 on Berlin's."""
    (tmp_path / "plain.toml").write_text(TARIFF)
    (tmp_path / "load.csv").write_text("time,kw\n2027-03-01 11:00,0\n2027-03-01 12:00,10")
    prices = [
        f"2027-03-01 {h}:00,{zone},{500 if (h, zone) == (11, 'S') else 100}"
        for h in range(10, 14)
        for zone in "NS"
    ]
    (tmp_path / "prices.csv").write_text("\n".join([f"{time_heading},Area,EUR/MWh", *prices]))
    files = ("--tariff", "plain.toml", "--load", "load.csv", "--prices", "prices.csv")
    told = run("bill", *files, "--timezone", "Europe/Athens", *options, "--json")
    return json.loads(told.stdout)["months"][0]["energy"], told.stderr


def test_an_option_may_name_its_file(tmp_path):
    energy, said = billed(
        tmp_path, "time", "--rows", "prices.area=s", "--file-timezone", "prices=Europe/Berlin"
    )
    assert energy == 5 and "--file-timezone" not in said
    with pytest.raises(InputError, match=r"no row has 'W'.* 'N', 'S'"):
        billed(tmp_path, "time", "--rows", "Area=W")
    with pytest.raises(InputError, match=r"load.csv: no column is headed 'Area'"):
        billed(tmp_path, "time", "--rows", "load.Area=S")


@pytest.mark.parametrize(
    ("heading", "said", "mended"),
    [
        ("MTU (CET/CEST)", "prices.csv states that zone itself", ()),
        ("time", "only the prices were meant", ("--file-timezone", "prices=Europe/Berlin")),
    ],
)
def test_a_zone_that_was_meant_for_the_prices_never_moves_the_load_in_silence(
    tmp_path, heading, said, mended
):
    rows = ("--rows", "Area=S")
    energy, warned = billed(tmp_path, heading, *rows, "--file-timezone", "Europe/Berlin")
    assert energy == 1 and "load.csv: --file-timezone names no file" in warned and said in warned
    energy, warned = billed(tmp_path, heading, *rows, *mended)
    assert energy == 5 and "--file-timezone" not in warned and "--rows" not in warned


def test_a_choice_of_rows_that_fits_no_file_is_said(tmp_path):
    _, warned = billed(tmp_path, "time", "--rows", "Area=S", "--rows", "Metre=2")
    assert "no file has a column 'Metre'" in warned
