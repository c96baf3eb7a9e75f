"""Where one reading is far likelier than any other, it is taken and said. Otherwise it is asked."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from gateway.common.errors import InputError
from gateway.files.options import FileOptions
from gateway.files.series import read_load, read_prices

START = datetime.fromisoformat("2026-02-17")
VALUES = [20.25 + k * 7 % 11 for k in range(110)]


@pytest.fixture
def read(tmp_path):
    def read(content, reader=read_load, site="Europe/Vienna", **options):
        path = tmp_path / "export"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(path, ZoneInfo(site), FileOptions(**options))

    return read


def table(header, *rows, minutes=30, count=110):
    """Each row is a format of the start t, the end e and the value v."""
    step = timedelta(minutes=minutes)
    lines = (
        row.format(t=START + k * step, e=START + (k + 1) * step, v=v, more=v + 3, w=int(1e3 * v))
        for k, v in enumerate(VALUES[:count])
        for row in rows
    )
    return "\n".join([header, *lines]) + "\n"


def first_start(series):
    return datetime.fromtimestamp(series.start, series.zone).replace(tzinfo=None)


def across(lead, count):
    return ";".join([lead, *map(str, VALUES[:count])]) + "\n"


def numbers(count):
    return "".join(f";{n + 1}" for n in range(count)) + "\n"


LOADS = {
    "directions": (table("Start,Delivered,Returned", "{t},{more},3.0"), "read as kWh"),
    "kinds of row": (table("Start,Kind,Amount", "{t},Consumption,{v}"), "read as kWh"),
    "a meter's number": (table("Meter,Start,Value", "E77,{t},{v}"), "read as kWh"),
    "hours": (table("Start,Value", "{t},{v}", minutes=60), "read as kWh"),
    "a row for each day": ("Day" + numbers(48) + across("2026-02-17", 48), "read as kWh"),
    "a daily sum": (table("Start,Total kWh,Daily total kWh", "{t},{v},900.5"), "left out"),
    "ends, to the middle of a day": (table("Stamp,kWh", "{e},{v}"), "read as the end"),
    "last minutes": (table("Stamp,kWh", "{t:%F %H}:59,{v}", minutes=60), "read as the end"),
    "cells kept as text": (table("Start,kWh", '="{t}",="{v}"'), ""),
    "the time first": (table("Start,kWh", "{t:%I:%M%p %dth %B %Y},{v}"), ""),
    "a wave dash": (table("Date,Time,kWh", "{t:%F},{t:%H:%M}\uff5e{e:%H:%M},{v}"), ""),
    "whole hours": (table("Date,Time,kWh", "{t:%F},{t:%I %p} - {e:%I %p},{v}", minutes=60), ""),
    "phase A": (table("Start,Energy Wh (A),Current (A)", "{t},{w},3.5"), ""),
    "a plural unit": (table("Start,Mains (kWhs)", "{t},{v}", minutes=10), ""),
    "a late remark": (table("Start;kWh", "{t};{v}").rstrip() + ";computed\n", ""),
    "one time, and its end": (table("Stamp,Interval end,kWh", "{e},{e},{v}"), ""),
}


@pytest.mark.parametrize("name", LOADS)
def test_loads(read, caplog, name):
    series = read(LOADS[name][0])
    kwh = series.values * series.step_s / 3600
    assert (first_start(series), kwh) == (START, pytest.approx(VALUES[: max(48, kwh.size)]))
    assert LOADS[name][1] in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        table("Meter,Start,Value", "E77,{t},{w}"),
        table("Start,Import", "{t},{v}", minutes=5),
        table("Start,Value", "{t},{v}"),
        table("Start,Load,Export", "{t},{v},0.5"),
    ],
    ids=["may be W", "a logger's", "bare", "beside power"],
)
def test_a_unit_in_real_doubt_is_asked(read, content):
    with pytest.raises(InputError, match="--unit load=kW or"):
        read(content)


@pytest.mark.parametrize(("used_by_day", "net_by_day"), [(0, -8), (5, 5)])
def test_production_is_export_if_the_use_stops_for_it(read, caplog, used_by_day, net_by_day):
    hours = [(used_by_day, 8) if 9 <= hour < 16 else (6, 0) for hour in range(24)]
    rows = (f"2026-02-17 {hour}:00,{used},{made}\n" for hour, (used, made) in enumerate(hours))
    series = read("Start,Consumption kWh,Production kWh\n" + "".join(rows))
    assert series.values[[0, 12]].tolist() == [6, net_by_day]
    assert ("is read as export" in caplog.text) == (net_by_day < 0)


PRICES = {
    "countries": table("Start,Belgien €/MWh,Österreich €/MWh,DE/AT €/MWh", "{t},{more},{v},1.5"),
    "codes": table("Start,HU Price (EUR),AT Price (EUR)", "{t},{more},{v}"),
    "countries in rows": table("Start,Area,EUR/MWh", "{t},Poland,{more}", "{t},Austria,{v}"),
    "currencies": table("Start,Price CZK/MWh,Price EUR/MWh", "{t},{w}.5,{v}"),
    "copies": table("Start,Sell price EUR/MWh,Buy price EUR/MWh", "{t},{v},{v}"),
    "zeros": table("Start,A ($/MWh),B ($/MWh)", "{t},0.00,{v}"),
    "a unit in words": table("Start,DollarsPerMegawattHour", "{t},{v}"),
    "a market's volumes": table("Start,Price,Volume (MW)", "{t},{v},{w}"),
    "ends": table("Stamp,LBMP ($/MWHr)", "{e},{v}", minutes=5, count=24),
    "ends in UTC": table("Interval,UTCIntervalEnd,LMP", "{e},{t},{v}", minutes=60),
    "prices among volumes": "Market;17/02/2026\n"
    + numbers(24)
    + across("Volume in Austria (MWh)", 24).replace(".25", "00")
    + across("Price in Austria (EUR/MWh)", 24),
    "Shift JIS": table("日時,約定量(kWh),プライス(円/MWh)", "{t},{w},{v}").encode("cp932"),
}


@pytest.mark.parametrize("name", PRICES)
def test_prices(read, name):
    series = read(PRICES[name], read_prices)
    assert first_start(series) == START
    assert 1000 * series.values == pytest.approx(VALUES[: max(24, series.values.size)])


def test_year_month_day_and_hour_with_no_header(read):
    rows = "".join(f"2026;02;17;{k + 1};{v};\n" for k, v in enumerate(VALUES[:24]))
    series = read(f"MARKET;\n{rows}*\n", read_prices, role="prices", unit="mwh")
    assert (first_start(series), 1000 * series.values) == (START, pytest.approx(VALUES[:24]))


def test_the_chosen_area_is_said_and_can_be_changed(read, caplog):
    read(PRICES["countries in rows"], read_prices)
    assert "'Austria'" in caplog.text
    assert "--rows prices.Area=" in caplog.text
    other = read(PRICES["countries in rows"], read_prices, rows=(("Area", "Poland"),))
    assert 1000 * other.values[0] == pytest.approx(VALUES[0] + 3)


def test_a_country_of_several_areas_is_asked(read):
    with pytest.raises(InputError, match="--column"):
        read(table("Start,NO2 EUR/MWh,FI EUR/MWh", "{t},{v},{more}"), read_prices, "Europe/Oslo")


def test_hourly_prices_from_one_o_clock_may_be_a_markets_day_on_another_clock(read):
    with pytest.raises(InputError, match="--stamps"):
        read(table("Stamp,EUR/MWh", "{e},{v}", minutes=60, count=72), read_prices)


def test_doubtful_stamps_come_with_the_other_questions(read):
    with pytest.raises(InputError, match=r"(?s)--rows.*--stamps"):
        read(table("Stamp,Site,kWh", "{e},A,{v}", "{e},B,{more}", count=6))


@pytest.mark.parametrize("hours", [(0, 2, 2, 3), (0, 1, 1, 3)])
def test_green_button_gives_autumns_two_hours_one_start(read, hours):
    midnight = int(datetime(2026, 11, 1, tzinfo=ZoneInfo("America/Toronto")).timestamp())
    readings = "".join(
        f"<IntervalReading><timePeriod><duration>3600</duration><start>{midnight + 3600 * hour}"
        f"</start></timePeriod><value>{1000 * (k + 1)}</value></IntervalReading>"
        for k, hour in enumerate(hours)
    )
    series = read(f"<feed><IntervalBlock>{readings}</IntervalBlock></feed>", site="America/Toronto")
    assert (series.start, series.values.tolist()) == (midnight, [1, 2, 3, 4])
