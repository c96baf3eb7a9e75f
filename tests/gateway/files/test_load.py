"""Each way of saving the same two days of load gives the same series."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.common.errors import InputError
from gateway.files import grid
from gateway.files.options import FileOptions
from gateway.files.series import read_load, read_prices, read_solar

ZONE = ZoneInfo("America/New_York")
QUARTER = timedelta(minutes=15)
TIMES = [datetime(2026, 1, 13, tzinfo=ZONE) + k * QUARTER for k in range(192)]
KW = [round(900 + 37.5 * (k % 17) - 1200 * (k == 50), 1) for k in range(192)]


@pytest.fixture
def read(tmp_path):
    def read(content, zone=ZONE, reader=read_load, **options):
        path = tmp_path / "load.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(path, zone, FileOptions(**options))

    return read


def table(header, row):
    return "\n".join([header, *(row(t, kw) for t, kw in zip(TIMES, KW, strict=True))]) + "\n"


def assert_clean(series):
    assert series.step_s == 900
    assert series.starts.tolist() == [t.timestamp() for t in TIMES]
    assert series.values == pytest.approx(KW)


def german(number):
    return f"{number:,.3f}".translate(str.maketrans(",.", ".,"))


CLEAN = table("time,kw", lambda t, kw: f"{t.isoformat()},{kw}")
BODY = CLEAN.splitlines()[1:]
LAYOUTS = {
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "code page": ("Zähler 7\n" + CLEAN).encode("cp1252"),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "titles": "Load report\nAccount,12345\nStart date,2026-01-13\nTime zone,Eastern\n\n" + CLEAN,
    "total": CLEAN + "Total,12345.6\nEnd of report\n",
    "newest first": "\n".join(["time,kw", *BODY[::-1]]),
    "two downloads": CLEAN + "\n".join(["time,kw", *BODY[100:]]),
    "units row": table("Timestamp,Value\n,kWh", lambda t, kw: f"{t},{kw / 4}"),
    "unit in the title": table("Values in kWh\nTimestamp,Value", lambda t, kw: f"{t},{kw / 4}"),
    "unit in the cells": table("Timestamp,Value", lambda t, kw: f"{t},{kw} kW"),
    "unnamed index": table(",kw", lambda t, kw: f"{t},{kw}"),
    "unknown language": table("Aika;Teho (kW)", lambda t, kw: f"{t};{kw}"),
    "watts": table("time,Power [W]", lambda t, kw: f"{t},{1000 * kw}"),
    "megawatt hours": table("time,energy_mwh", lambda t, kw: f"{t},{kw / 4000}"),
    "thousands": table("time,kw", lambda t, kw: f'{t},"{kw:,.1f}"'),
    "german": table(
        "Datum;Uhrzeit;Verbrauch (kWh)", lambda t, kw: f"{t:%d.%m.%Y;%H:%M};{german(kw / 4)}"
    ),
    "portal": table(
        "Name,A. Customer\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES",
        lambda t, kw: f"Electric usage,{t:%Y-%m-%d,%H:%M},{t + QUARTER:%H:%M},{kw / 4},kWh,$1.20,",
    ),
    "net column": table(
        "Report date,today\nAccount,4711\nAddress,12 W Main St\nUOM,kWh\n"
        "Meter Number,Date,Start Time,Duration,Consumption,Generation,Net",
        lambda t, kw: f"4711,{t:%m/%d/%Y,%I:%M %p},15,{max(kw, 0) / 4},{max(-kw, 0) / 4},{kw / 4}",
    ),
    "import and export": table(
        "Meter,Start,Import (kWh),Export (kWh),kVARh",
        lambda t, kw: f"4711,{t},{max(kw, 0) / 4},{max(-kw, 0) / 4},3",
    ),
    "energy beside highest demand": table(
        "time,Demand (kW),Usage (kWh)", lambda t, kw: f"{t},{kw + 9},{kw / 4}"
    ),
    "interval ends": table("Interval End,kW", lambda t, kw: f"{t + QUARTER},{kw}"),
    "ends at 24:00": table(
        "Date,Time,kW",
        lambda t, kw: f"{t:%Y-%m-%d},{t + QUARTER:%H:%M},{kw}".replace(",00:00", ",24:00"),
    ),
    "heading in UTC": table(
        "Time (UTC),kW", lambda t, kw: f"{t.astimezone(UTC):%Y-%m-%d %H:%M},{kw}"
    ),
    "stamped late": table(
        "time,kw", lambda t, kw: f"{t + timedelta(seconds=int(abs(kw)) % 7)},{kw}"
    ),
    "a row a day": "Date (kWh),"
    + ",".join(f"{t + QUARTER:%H:%M}" for t in TIMES[:96])
    + ",Total\n"
    + "\n".join(
        f"{TIMES[k]:%m/%d/%Y}," + ",".join(str(kw / 4) for kw in KW[k : k + 96]) + ",1"
        for k in (0, 96)
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(read, name):
    assert_clean(read(LAYOUTS[name]))


@pytest.mark.parametrize(
    "spell",
    [
        *("%m/%d/%Y %H:%M", "%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M %p", "%d.%m.%y %H.%M"),
        *("%Y/%m/%d %H:%M", "%d-%b-%Y %H:%M", "%A, %B %d, %Y %I:%M:%S %p", "%Y%m%d%H%M"),
        *("%Y%m%dT%H%M%S%z", "%Y-%m-%d %H:%M:%S.000 %z", "%Y-%m-%d %H:%M %Z", "%y-%m-%d %H:%M"),
        *("%a, %d %b %Y %H:%M:%S %z", "%Y年%m月%d日 %H:%M", "%d %b %Y %Hh%M", "%Y-%m-%d %I:%M%p"),
        lambda t: t.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
        lambda t: int(t.timestamp()),
        lambda t: int(t.timestamp() * 1000),
        lambda t: round(46035 + (t - TIMES[0]) / timedelta(days=1), 5),
        lambda t: f"{t:%m/%d/%Y %H:%M}".removesuffix(" 00:00"),
        lambda t: f"{t:%d.%m.%Y %H:%M} - {t + QUARTER:%d.%m.%Y %H:%M}",
    ],
)
def test_spellings_of_time(read, spell):
    write = spell if callable(spell) else lambda t: t.strftime(spell)
    assert_clean(read(table("time,kw", lambda t, kw: f'"{write(t)}",{kw}')))


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    for title in ("January", "Copy"):
        sheet = book.create_sheet(title)
        sheet.append(["Interval data"])
        sheet.append(["Date", "Time", "kWh"])
        for t, kw in zip(TIMES, KW, strict=True):
            sheet.append([t.date(), t.time(), kw / 4])
    book.save(path := tmp_path / "load.xlsx")
    with pytest.raises(InputError, match=r"'January', 'Copy'. Pass --sheet"):
        read_load(path, ZONE)
    assert_clean(read_load(path, ZONE, FileOptions(sheet="january")))


@pytest.mark.parametrize(
    ("content", "option", "settled"),
    [
        (table("time,value", lambda t, kw: f"{t},{kw / 4}"), "--unit", {"unit": "kwh"}),
        (
            table("Service over 500 kW\ntime,Usage", lambda t, kw: f"{t},{kw / 4}"),
            "--unit",
            {"unit": "kwh"},
        ),
        ("\n".join(BODY), "--unit", {"unit": "kw"}),
        (
            table("Timestamp,kW", lambda t, kw: f"{t + QUARTER},{kw}"),
            "--stamps",
            {"stamps": "end"},
        ),
        (
            table("time,A (kW),B (kW)", lambda t, kw: f"{t},1,{kw}"),
            "--column",
            {"columns": {"kw": "b (kw)"}},
        ),
    ],
    ids=["no unit", "misleading title", "no header", "ends", "two meters"],
)
def test_ambiguity_names_the_option_that_settles_it(read, content, option, settled):
    with pytest.raises(InputError, match=option):
        read(content)
    assert_clean(read(content, **settled))


def test_day_and_month(read):
    one_day = "time,kw\n01/02/2026 00:00,1\n01/02/2026 00:15,2\n"
    with pytest.raises(
        InputError, match=r"line 2.*1 February 2026 or 2 January 2026.*--date-order"
    ):
        read(one_day)
    assert read(one_day, date_order="mdy").start == datetime(2026, 1, 2, tzinfo=ZONE).timestamp()
    two_days = "time,kw\n01/02/2026 23:45,1\n02/02/2026 00:00,2\n"
    assert read(two_days).end == datetime(2026, 2, 2, 0, 15, tzinfo=ZONE).timestamp()


def test_thousands_or_decimals(read):
    content = 'time,kw\n2026-01-13 00:00,"1,234"\n2026-01-13 00:15,987\n'
    with pytest.raises(InputError, match=r"line 2.*--decimal"):
        read(content)
    assert read(content, decimal="point").values[0] == 1234
    assert read(content, decimal="comma").values[0] == 1.234


@pytest.mark.parametrize("day", [(2026, 3, 8), (2026, 11, 1)], ids=["spring", "autumn"])
@pytest.mark.parametrize("form", ["starts", "newest first", "sorted", "new clock", "old clock"])
def test_clock_changes(read, day, form):
    starts = datetime(*day, tzinfo=ZONE).timestamp() + 900 * np.arange(40)
    stamps = [datetime.fromtimestamp(s + 900 * (form == "new clock"), ZONE) for s in starts]
    stamps = [stamp + QUARTER * (form == "old clock") for stamp in stamps]
    rows = [f"{stamp:%Y-%m-%d %H:%M},{10 + k}" for k, stamp in enumerate(stamps)]
    rows = {"newest first": rows[::-1], "sorted": sorted(rows)}.get(form, rows)
    series = read("\n".join(["end,kw" if "clock" in form else "time,kw", *rows]))
    assert series.starts.tolist() == starts.tolist()
    assert series.values.tolist() == list(range(10, 50))


def test_a_clock_without_daylight_saving(read, caplog, tmp_path):
    content = "time,kw\n" + "".join(f"2026-03-08 {h:02d}:00,{h + 1}\n" for h in range(6))
    assert read(content).values.tolist() == [1, 2, 4, 5, 6]
    assert "--file-timezone" in caplog.text
    (path := tmp_path / "standard.csv").write_text(content)
    series = read_load(path, ZONE, FileOptions(zone=ZoneInfo("Etc/GMT+5")))
    assert (series.values.tolist(), series.zone) == ([1, 2, 3, 4, 5, 6], ZONE)


def test_the_zone_comes_from_the_offsets(read):
    content = "time,kw\n2026-03-29T01:00+01:00,1\n2026-03-29T03:00+02:00,1\n"
    assert read(content, zone=None).zone == ZoneInfo("Europe/Berlin")


def test_gaps_are_absent_and_can_be_filled(read, caplog):
    rows = [*BODY[:10], BODY[10].rpartition(",")[0] + ",#N/A", *BODY[11:110], *BODY[130:]]
    series = read("\n".join(["time,kw", *rows]))
    assert series.values.size == 171
    assert "5.25 hours have no value" in caplog.text
    assert np.isnan(series.means([TIMES[110].timestamp(), TIMES[120].timestamp()])).all()
    filled = series.filled().values
    assert filled[10] == pytest.approx((KW[9] + KW[11]) / 2)
    assert filled[110:130] == pytest.approx(KW[14:34])


@given(st.sampled_from([10, 60, 300, 600, 1800, 3600]), st.sampled_from([300, 900, 3600]))
def test_energy_survives_any_change_of_interval(tmp_path_factory, first_s, second_s):
    lengths = np.array([first_s] * 360 + [second_s] * 24)
    starts = TIMES[0].timestamp() + lengths.cumsum() - lengths
    kwh = 1 + np.arange(len(starts)) // 6 % 5
    path = tmp_path_factory.mktemp("load") / "load.csv"
    path.write_text("time,kwh\n" + "".join(map("{:.0f},{}\n".format, starts, kwh)))
    series = read_load(path, ZONE)
    assert series.values.sum() * series.step_s / 3600 == pytest.approx(kwh.sum())
    assert series.end == starts[-1] + second_s


def test_a_running_total(read):
    totals = 50_000 + np.cumsum([0, *np.abs(KW)]) / 4
    rows = (f"{TIMES[0] + k * QUARTER},{total}" for k, total in enumerate(totals))
    assert read("\n".join(["time,kWh", *rows])).values == pytest.approx(np.abs(KW))


def test_solar_is_not_taken_for_load(read):
    content = CLEAN.replace("kw", "Solar generation (kW)")
    assert_clean(read(content, reader=read_solar))
    with pytest.raises(InputError, match="looks like generation"):
        read(content)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2026-01-15 00:00,12,5", "line 194: it has 3 cells under 2 headings"),
        ("2026-01-15 00:00,inf", "line 194: 'inf' under 'kw' is not a number"),
        ("2026-01-15 00:00,9e12", "line 194: .* more than any site draws"),
        ("2026-02-30 00:00,1", "line 194: '2026-02-30 00:00' under 'time' is not a date"),
        ("2026-01-13 00:00,1", "2026-01-13 00:00 comes twice"),
        ("2062-01-13 00:00,1", "line 194: the file covers more than 10 years"),
        ("########,1", "line 194: '########'"),
        ('2026-01-15 00:00,"1\n2026-01-15 00:15,2', "line 194: a quote"),
    ],
)
def test_damage_is_refused_with_its_line(read, row, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN + row)


@pytest.mark.parametrize(
    "content", [b"", b"PK\x03\x04cut", b"\xd0\xcf\x11\xe0", b"<html>", b"time,kw\n", bytes(999)]
)
def test_other_files_are_refused(read, content):
    with pytest.raises(InputError, match=r"load.csv"):
        read(content)


def test_size_limit(read):
    with pytest.raises(InputError, match="600,000 rows"):
        read("time,kw\n" + "1,1\n" * grid.MAX_ROWS)


@given(st.integers(0, 250), st.integers(0, 30), st.text('0123456789,;:-/." \nTekw+', max_size=6))
def test_no_edit_crashes_the_reader(tmp_path_factory, at, cut, inserted):
    text = "\n".join(CLEAN.splitlines()[:9])
    path = tmp_path_factory.mktemp("load") / "load.csv"
    path.write_text(text[:at] + inserted + text[at + cut :])
    try:
        series = read_load(path, ZONE)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert np.isfinite(series.values).all()
        assert (np.diff(series.starts) >= series.step_s).all()


@pytest.mark.parametrize(
    ("heading", "scale"),
    [("price", 1), ("eur_per_mwh", 1000), ("Price (ct/kWh)", 100), ("LMP $/MWh", 1000)],
)
def test_prices_are_per_kwh(read, heading, scale):
    content = f"time,{heading}\n2026-01-13 00:00,{0.25 * scale}\n2026-01-13 01:00,{-0.5 * scale}\n"
    series = read(content, reader=read_prices)
    assert (series.step_s, series.values.tolist()) == (3600, [0.25, -0.5])


def test_prices_with_no_unit(read):
    with pytest.raises(InputError, match="price_per_mwh"):
        read("time,price\n2026-01-13 00:00,85.5\n", reader=read_prices)


def feed(*channels):
    entries = ""
    for number, (flow, length_s, values) in enumerate(channels):
        readings = "".join(
            f"<e:IntervalReading><e:timePeriod><e:duration>{length_s}</e:duration><e:start>"
            f"{1768280400 + k * length_s}</e:start></e:timePeriod><e:value>{value}</e:value>"
            "</e:IntervalReading>"
            for k, value in enumerate(values)
        )
        entries = (
            f'<entry><link rel="self" href="t/{number}"/><content><e:ReadingType><e:uom>72</e:uom>'
            f"<e:flowDirection>{flow}</e:flowDirection><e:intervalLength>{length_s}"
            "</e:intervalLength><e:powerOfTenMultiplier>1</e:powerOfTenMultiplier></e:ReadingType>"
            f'</content></entry>{entries}<entry><link rel="related" href="t/{number}"/>'
            f'<link rel="related" href="b/{number}"/><content><e:MeterReading/></content></entry>'
            f'<entry><link rel="up" href="b/{number}"/><content><e:IntervalBlock>{readings}'
            "</e:IntervalBlock></content></entry>"
        )
    return f'<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">{entries}</feed>'


def test_green_button_nets_the_finest_channels(read):
    content = feed((19, 900, [0, 300]), (1, 900, [500, 100]), (1, 86400, [9999]))
    for saved in (content, content.encode("utf-16")):
        series = read(saved)
        assert (series.start, series.values.tolist()) == (TIMES[0].timestamp(), [20, -8])


def test_real_exports(shared):
    folder = shared / "data" / "load"
    xml = read_load(folder / "greenbutton-sample-hourly.xml", None)
    assert (xml.values.size, xml.step_s, xml.values[0], xml.zone) == (216, 3600, 0.273, ZONE)
    sign = net_kwh = 0
    for line in (folder / "utility-export-sce-15min.csv").read_text("utf-8").splitlines():
        sign = 1 if "Delivered" in line else -1 if "Received" in line else sign
        net_kwh += sign * float(line.split(",")[1]) if line.startswith("2025") else 0
    export = read_load(folder / "utility-export-sce-15min.csv", ZONE)
    assert export.values.size == 29 * 96
    assert export.values.sum() / 4 == pytest.approx(net_kwh)


@pytest.mark.parametrize("second", ["KW,TIME", "kw,time,note"])
def test_a_daily_header_that_was_edited_in_one_place(read, second):
    lines = table("kw,time", lambda t, kw: f"{kw},{t:%Y-%m-%d %H:%M}").splitlines()
    lines[97:97] = [",Data for period starting: 2026-01-14 00:00:00", second]
    assert_clean(read("\n".join(lines)))
