"""Columns and blocks that are parts of one load are added, and no message offers a part alone."""

import json
from datetime import date, timedelta

import pytest
from typer.testing import CliRunner

from gateway.cli.main import app
from gateway.common.errors import InputError
from gateway.files.series import read_prices
from tests.gateway.files.test_likely_readings import START, VALUES, first_start, read, table

__all__ = ["read"]
DAY = VALUES[:24]


def hours(header, cells, first=0):
    rows = (f"{START + timedelta(hours=k + first)},{cells(k, v)}\n" for k, v in enumerate(DAY))
    return f"{header}\n{''.join(rows)}"


def in_turns(k, v):
    return f"{v}," if 7 <= k < 20 else f",{v}"


PARTS = {
    "low and normal": hours("Time,used_low kWh,used_normal kWh", lambda k, v: f"{v - 2},2"),
    "German bands": hours("Zeit,Hochtarif kWh,Niedertarif kWh", lambda k, v: f"{v - 2},2"),
    "high and low": hours("Time,High kWh,Low kWh", lambda k, v: f"{v - 2},2"),
    "Spanish bands": hours("Time,Consumo P1 kWh,Consumo P2 kWh", lambda k, v: f"{v - 2},2"),
    "in and out": hours("Time,kWh in,kWh out", lambda k, v: f"{v + 2},2"),
    "bands in turns": hours("Time,Peak kWh,Off-peak kWh", in_turns),
    "any names in turns": hours("Time,Red kWh,Green kWh", in_turns),
    "unused registers": hours("Time,Usage A kWh,Usage B kWh", lambda k, v: f"0,{v}"),
    "a sum": hours("Time,Hall kWh,Both kWh,Yard kWh", lambda k, v: f"{v - k},{v},{k}.0"),
}


@pytest.mark.parametrize("name", PARTS)
def test_parts_give_the_whole_with_no_gap(read, caplog, name):
    assert read(PARTS[name]).values == pytest.approx(DAY)
    assert "gap" not in caplog.text


def test_import_and_export_take_turns(read):
    series = read(hours("Time,Export kWh,Import kWh", in_turns))
    assert series.values == pytest.approx([-v if 7 <= k < 20 else v for k, v in enumerate(DAY)])


@pytest.mark.parametrize(
    ("header", "beside"), [("Time,Import kWh,Export kWh", 0), ("Time,L1 kWh,L2 kWh", 2)]
)
def test_a_long_outage_of_one_column_is_no_turn(read, caplog, header, beside):
    read(hours(header, lambda k, v: f"{'' if 2 < k < 20 else v},{beside}"))
    assert "17 such rows are taken as gaps" in caplog.text


def test_turns_that_follow_the_sun_are_not_bands(read):
    content = hours("Time,Red kWh,Green kWh", lambda k, v: f"{v}," if k in (9, 11, 14) else f",{v}")
    with pytest.raises(InputError, match=r"load\.export="):
        read(content)


def test_the_lowest_and_highest_power_are_not_bands(read):
    with pytest.raises(InputError, match="--column"):
        read(table("Time,Low kW,High kW", "{t},{v},{more}"))


def test_no_numbered_register_is_offered_alone(read):
    content = hours("Time,usage1,usage2,usage3", lambda k, v: f"{v},{k % 5}.5,{k % 5}.5")
    with pytest.raises(InputError, match=r"load\.export=") as refusal:
        read(content)
    assert "load.kw=A+B" in str(refusal.value)
    assert "=usage" not in str(refusal.value)
    series = read(content, columns={"kw": "usage1+usage2", "export": "usage3"})
    assert series.values == pytest.approx(DAY)


def test_one_warning_names_all_columns_with_no_unit(read, caplog):
    read(table("Start,Delivered,Returned", "{t},{more},3.0"))
    (said,) = [text for text in caplog.messages if "no unit" in text]
    assert "'Delivered'" in said
    assert "'Returned'" in said


def test_a_day_may_last_25_hours(read, caplog):
    days = (date(2026, 10, 15) + timedelta(days=k) for k in range(20))
    series = read("Date,kWh\n" + "".join(f"{day},{24 + day.day % 3}\n" for day in days))
    assert series.starts.size * series.step_s == (20 * 24 + 1) * 3600
    assert "gap" not in caplog.text
    assert "last 24 hours, which hides the peaks" in caplog.text


def test_use_that_is_the_rise_of_a_register_ends_at_its_time(read):
    header = "Zeit,Stand Einheitstarif,Verbrauch Einheitstarif"
    series = read(hours(header, lambda k, v: f"{500 + sum(DAY[1 : k + 1])},{v if k else ''}"))
    assert (first_start(series), series.values) == (START, pytest.approx(DAY[1:]))


def test_a_register_with_no_unit_is_never_power(read):
    assert read(hours("Time,Delivered", lambda k, v: 9000.5 + sum(DAY[:k]))).values == (
        pytest.approx(DAY[:-1])
    )
    with pytest.raises(InputError, match=r"Pass --unit load=kWh or --unit load=Wh\."):
        read(hours("Time,Delivered", lambda k, v: 9000 + 3 * k))


def test_inspect_counts_days_across_a_change_of_the_clocks(tmp_path):
    path = tmp_path / "days.csv"
    path.write_text("Date,kWh\n" + "".join(f"2026-10-{d},{d % 3 + 9}\n" for d in range(20, 30)))
    options = ["--as", "load", "--timezone", "Europe/Vienna", "--json"]
    figures = json.loads(CliRunner().invoke(app, ["inspect", str(path), *options]).stdout)
    assert (figures["interval_minutes"], figures["intervals"]) == (1440, 10)


def blocks(*cells):
    return "".join("Meter data\n" + hours("Time,Usage kWh", own) for own in cells)


def test_of_blocks_for_the_same_times_the_net_one_is_read(read):
    series = read(blocks(lambda k, v: 2 * k, lambda k, v: v, lambda k, v: v - 2 * k))
    assert series.values == pytest.approx([v - 2 * k for k, v in enumerate(DAY)])


def test_other_blocks_can_be_chosen(read):
    content = blocks(lambda k, v: 2 * k, lambda k, v: v)
    with pytest.raises(InputError, match=r"--rows load\.block=A"):
        read(content)
    assert read(content, rows=(("block", "B"),)).values == pytest.approx(DAY)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("MES_REFERENCIA;PERIODO;DIA;HORA;PLD_HORA", "202602;{running};{day};{hour};{v}"),
        ("Month;Day;Hour;EUR/MWh", "2026-02;{day};{hour};{v}"),
        ("Date;Hour;Node;Price", "2026-02-{day};{hour};ABC0331;{v}"),
    ],
)
@pytest.mark.parametrize("count", [24, 48])
def test_a_markets_prices(read, header, row, count):
    rows = (
        row.format(running=385 + k, day=17 + k // 24, hour=k % 24, v=v)
        for k, v in enumerate(VALUES[:count])
    )
    series = read("\n".join([header, *rows]), read_prices)
    assert (first_start(series), series.step_s) == (START, 3600)
    assert 1000 * series.values == pytest.approx(VALUES[:count])
