"""The layouts that utilities and markets hand out, each with figures worked out by hand."""

import csv
import io
import random
import re
import shlex
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from gateway.common.errors import InputError
from gateway.files.options import FileOptions
from gateway.files.series import read_load, read_prices

ZONE = ZoneInfo("Europe/Berlin")
HALF = timedelta(minutes=30)
TIMES = [datetime(2026, 2, 17, tzinfo=ZONE) + k * HALF for k in range(96)]
KWH = [20 + k * 7 % 11 + 0.25 for k in range(96)]
DAYS = [(TIMES[0], KWH[:48]), (TIMES[48], KWH[48:])]


@pytest.fixture
def read(tmp_path):
    def read(content, site=ZONE, reader=read_load, given=None, **options):
        path = tmp_path / "export.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(path, site, FileOptions(**options), **(given or {}))

    return read


def table(header, *rows):
    """Each row is a format of the start t, the end e, the energy v and the period's number n."""
    lines = [
        row.format(
            t=t,
            e=t + HALF,
            utc=t.astimezone(UTC),
            n=k % 48 + 1,
            k=k,
            v=v,
            kw=2 * v,
            w=2000 * v,
            gross=v + 3,
            part=v - 5,
        )
        for k, (t, v) in enumerate(zip(TIMES, KWH, strict=True))
        for row in rows
    ]
    return "\n".join([header, *lines]).replace(":00+01:00", "") + "\n"


def day_rows(header, lead, cell="{}"):
    rows = (lead.format(t) + ",".join(map(cell.format, kwh)) for t, kwh in DAYS)
    return "\n".join([header, *rows]).lstrip()


def assert_clean(series):
    assert series.starts.tolist() == [t.timestamp() for t in TIMES]
    assert (series.step_s, series.values / 2) == (1800, pytest.approx(KWH))


NUMBERS = range(1, 49)
QUIET = {
    "costs beside import and export": table(
        "Start,IMPORT (kWh),EXPORT (kWh),IMPORT COST,EXPORT CREDIT", "{t},{gross},3,$2.10,$0.30"
    ),
    "direction in rows": table(
        "Point,Value,Kind,End time",
        *("77001,{gross},Active import (kWh),{e}", "77001,3,Active export (kWh),{e}"),
        "77001,9,Reactive import (kvarh),{e}",
    ),
    "direction and unit in columns of their own": table(
        "Van (datum),Van (tijd),Tot (datum),Tot (tijd),Register,Volume,Eenheid",
        "{t:%Y-%m-%d,%H:%M},{e:%Y-%m-%d,%H:%M},Afname Dag,{gross},kWh",
        "{t:%Y-%m-%d,%H:%M},{e:%Y-%m-%d,%H:%M},Injectie Dag,3,kWh",
    ),
    "OBIS codes": table("Zeit,1-1:1.29.0 [kWh],1-1:2.29.0 [kWh]", "{t},{gross},3"),
    "energy and its mean power": table("Date/Time,kWh,kW", "{t},{v},{kw}"),
    "numbered periods": table("Date,Time Period,kWh", "{t:%Y-%m-%d},{n},{v}"),
    "settlement periods": table("Settlement Date,Settlement Period,kWh", "{t:%Y-%m-%d},{n},{v}"),
    "periods in an unknown language": table("Diena,Eil,kWh", "{t:%Y-%m-%d},{n},{v}"),
    "year, month and day apart": table(
        "Year,Month,Day,Hour,Minute,kWh", "{t.year},{t.month},{t.day},{t.hour},{t.minute},{v}"
    ),
    "numbered columns": day_rows(
        "Site,MPAN,Day," + ",".join(f"kWh_{n}" for n in NUMBERS), "Apron,2000000000007,{:%Y-%m-%d},"
    ),
    "numbered columns with flags": day_rows(
        "Date,Unit," + ",".join(f"HH{n:02},Flag {n}" for n in NUMBERS), "{:%Y-%m-%d},kWh,", "{},A"
    ),
    "columns headed by their end": day_rows(
        "Date," + ",".join(f"{t + HALF:%I:%M %p} kWh".replace(":00", "") for t in TIMES[:48]),
        "{:%Y-%m-%d},",
    ),
    "a label that speaks of load": table("Start,kWh,Seconds,Class", "{t},{v},{k}00,Light load"),
    "values headed like a time": table("Start,Real-time demand\n,W", "{t},{w:.0f}"),
    "places named like zones": table("Central depot hours\nTime,Region,kWh", "{t},EST,{v}"),
    "rate bands in rows": table("Time,Band,kWh", "{t},Peak usage,{v}").replace(
        ":30,Peak usage", ":30,Shoulder"
    ),
    "a unit in two words": table("Start,Usage K Wh", "{t},{v}"),
    "units in the cells": table("Start,Import,Export", "{t},{gross} kWh,3 kWh"),
    "a zone joined to its heading": table("HourUTC,HourDE,kWh", "{utc:%Y-%m-%d %H:%M},{t},{v}"),
    "a column for each day": "kWh,2026-02-17,2026-02-18\n"
    + "\n".join(f"{TIMES[k]:%H:%M},{KWH[k]},{KWH[k + 48]}" for k in range(48)),
    "midnight keeps the old date": table("date,Usage_kWh", "{t:%Y-%m-%d} {e:%H:%M},{v}"),
    "two columns with one heading": table(
        ",,kW,\nbis,bis,Wert,Status", "{t:%Y-%m-%d},{e:%H:%M},{kw},W"
    ),
    "ids beside the value": table(
        "PRM,Date de debut,Date de fin,Unite\n30000000000002,2026-02-17,2026-02-19,W\n"
        "Identifiant,Horodate de fin,Valeur",
        "30000000000002,{e},{w:.0f}",
    ),
    "a row number": table(",time,value (kWh),Interval length", "{k},{t},{v},30"),
    "a range without spaces": table("Interval,kWh", "{t:%Y-%m-%d %H:%M}-{e:%H:%M},{v}"),
    "an offset in the heading": table("Time (UTC+00:00),kWh", "{utc:%Y-%m-%d %H:%M},{v}"),
    "a zone in the title": table("Time zone: UTC\nTime,kWh", "{utc:%Y-%m-%d %H:%M},{v}"),
    "a zone in a column": table("Time,TZ,kWh", "{utc:%Y-%m-%d %H:%M},Europe/London,{v}"),
}
SAID = {
    "a feeder is no export": (
        table("Timestamp,Main meter (kW),Feeder 2 (kW)", "{t},{kw},12"),
        "'Feeder 2 .kW.' is left out",
    ),
    "energy and the highest power": (table("Date/Time,kWh,kW", "{t},{v},95"), "disagree"),
    "rate bands": (table("Time,Import T1 kWh,Import T2 kWh", "{t},{part},5"), "added up"),
    "phases": (table("Time,L1 (kWh),L2 (kWh),L3 (kWh)", "{t},{part},2,3"), "added up"),
    "a meter change": (
        table("Meter,Start,kWh", "A7,{t},{v}").replace("A7,2026-02-18", "B9,2026-02-18")
        + "A7,2026-02-18 00:00,0\n",
        "'A7', 'B9'",
    ),
    "estimates": (table("Start,kWh,Quality", "{t},{v},Estimated"), "96 .* estimated"),
}
LAYOUTS = QUIET | {name: content for name, (content, _) in SAID.items()}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(read, caplog, name):
    assert_clean(read(LAYOUTS[name]))
    said = [text for text in caplog.messages if "states no unit" not in text]
    assert re.search(SAID[name][1], " ".join(said)) if name in SAID else not said


def resaved(content, rng):
    separator = rng.choice(",;\t|")
    date = rng.choice([r"\3.\2.\1", r"\2/\3/\1", r"\3/\2/\1", r"\1/\2/\3", r"\3-Feb-\1"])
    rows = list(csv.reader(io.StringIO(re.sub(r"(2026)-(02)-(\d\d)", date, content))))
    if rng.random() < 0.5:
        rows = [[re.sub(r"^(\$?\d+)\.(\d+)$", r"\1,\2", cell) for cell in row] for row in rows]
    titles = [["Zählerbericht"], ["Account", "4711"], ["Printed", "2026-03-01"], []]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=rng.choice([0, csv.QUOTE_ALL]))
    writer.writerows(titles[: rng.randrange(5)] + rows)
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


@pytest.mark.parametrize("name", LAYOUTS)
def test_resavings_give_the_clean_result(read, name):
    rng = random.Random(name)
    for _ in range(3):
        assert_clean(read(resaved(LAYOUTS[name], rng)))


def suggested(error):
    return [shlex.split(text) for text in re.findall(r"--\w+ (?:'[^']*'|[^\s,]*\w)", str(error))]


def test_every_open_question_comes_in_one_message(read):
    content = table("Timestamp,North,South", "{e:%d/%m/%Y %H:%M},{v},1").replace("17/02", "05/02")
    content = content.replace("18/02", "07/02").replace("19/02", "08/02")
    with pytest.raises(InputError) as refusal:
        read(content)
    assert all(o in str(refusal.value) for o in ("--column", "--unit", "--date-order"))
    with pytest.raises(InputError, match=r"(?s)3 things.*--column.*--unit.*--stamps"):
        read(table("Timestamp,North,South", "{e},{v},1"))
    series = read(content, columns={"kw": "North"}, unit="kwh", stamps="end", date_order="dmy")
    assert series.values / 2 == pytest.approx(KWH)


def test_a_refusal_offers_no_export_or_cost_as_the_load(read):
    with pytest.raises(InputError) as refusal:
        read(table("Time,Hall (kWh),Yard (kWh),Export (kWh),Cost", "{t},{v},2,1,4"))
    offered = [value for _, value in suggested(refusal.value) if value.startswith("load.kw=")]
    assert offered == ["load.kw=A+B", "load.kw=Hall (kWh)", "load.kw=Yard (kWh)"]


def test_a_named_column_says_what_becomes_of_export(read, caplog):
    content = QUIET["costs beside import and export"]
    assert read(content, columns={"kw": "IMPORT (kWh)"}).values[0] == 2 * (KWH[0] + 3)
    assert "--column 'load.export=EXPORT (kWh)'" in caplog.text
    assert_clean(read(content, columns={"kw": "IMPORT (kWh)", "export": "EXPORT (kWh)"}))
    read(content, columns={"kw": "EXPORT (kWh)"})
    assert "looks like export" in caplog.text
    assert_clean(read(QUIET["direction in rows"], columns={"kw": "Value"}, unit="kwh"))
    assert_clean(read(QUIET["numbered columns"], columns={"kw": "kWh_1"}))


def test_meters_in_rows_are_chosen_or_added(read):
    content = table("Meter,Start,kWh", "101,{t},{part}", "102,{t},5")
    with pytest.raises(InputError, match=r"--rows load.Meter=101.*'102'"):
        read(content)
    assert set(read(content, rows=(("Meter", "102"),)).values) == {10}
    assert_clean(read(content, rows=(("Meter", "101"), ("Meter", "102"))))


@pytest.mark.parametrize(
    ("day", "numbers"),
    [
        ((2026, 3, 29), range(1, 47)),
        ((2026, 10, 25), range(1, 51)),
        ((2026, 3, 29), range(1, 24)),
        ((2026, 10, 25), range(1, 26)),
        ((2026, 3, 29), [1, 2, *range(4, 25)]),
        ((2026, 10, 25), [1, 2, 3, *range(3, 25)]),
        ((2026, 3, 29), [0, 1, *range(3, 24)]),
    ],
)
def test_numbered_periods_as_the_clocks_change(read, caplog, day, numbers):
    start = datetime(*day, tzinfo=ZONE)
    rows = [f"{start:%Y-%m-%d},{number},{k + 1}" for k, number in enumerate(numbers)]
    series = read("\n".join(["Date,Period,kW", *rows]))
    assert series.values.tolist() == list(range(1, len(numbers) + 1))
    assert (series.start, series.end) == (start.timestamp(), (start + 48 * HALF).timestamp())
    assert not caplog.text


@pytest.mark.parametrize(
    ("day", "hours"),
    [
        ("2026-03-08", [0, 1, 2, 4, 5]),
        ("2026-03-08", [0, 2, 3, 4, 5]),
        ("2026-11-01", [0, 1, 2, 2, 3, 4]),
    ],
)
@pytest.mark.parametrize("minutes", [[0], [0, 15, 30, 45]])
def test_a_clock_that_changes_an_hour_off(read, day, hours, minutes):
    clocks = [f"{day} {hour}:{minute:02}" for hour in hours for minute in minutes]
    rows = [f"{clock},{k + 1}" for k, clock in enumerate(clocks)]
    series = read("\n".join(["Start,kW", *rows]), ZoneInfo("America/New_York"))
    assert series.values.tolist() == list(range(1, len(rows) + 1))
    assert series.end - series.start == 3600 * len(hours)


def test_days_that_run_through_the_lost_hour_keep_standard_time(read, caplog):
    def days(values):
        rows = [f"2026-03-{28 + k // 24} {k % 24}:00,{kw}" for k, kw in enumerate(values)]
        return read("\n".join(["Start,kW", *rows])).values.tolist()

    values = [1 + k * k % 23 for k in range(72)]
    assert days(values) == values
    assert "standard time" in caplog.text
    for padding in (values[27], (values[25] + values[27]) / 2):
        assert days([*values[:26], padding, *values[27:]]) == values[:26] + values[27:]


def test_a_register_that_stands_still_beside_one_that_runs(read):
    totals = np.cumsum([80_000, *KWH])
    rows = [f"{TIMES[0] + k * HALF},{total},4100.5,37.5" for k, total in enumerate(totals)]
    assert_clean(read("\n".join(["time,Import T1 kWh,Import T2 kWh,Export kWh", *rows])))


def test_a_day_of_prices_with_its_date_in_the_title(read):
    hours = ",".join(f"HE {n + 1}" for n in range(24))
    rows = [
        f"Hub,{kind}," + ",".join([price] * 24) for kind, price in (("MCC", "2"), ("LMP", "40"))
    ]
    title = "02/17/2026\nAll hours are Eastern Standard Time"
    content = "\n".join([title, f"Node,Value,{hours}", *rows])
    series = read(content, reader=read_prices)
    assert series.start == datetime(2026, 2, 17, 5, tzinfo=UTC).timestamp()
    assert series.values.tolist() == [0.04] * 24


def test_a_running_total_survives_a_new_meter(read, caplog):
    totals = np.cumsum([80_000, *KWH])
    totals[60:] -= totals[60]
    rows = [f"{TIMES[0] + k * HALF},{total}" for k, total in enumerate(totals)]
    series = read("\n".join(["time,kWh", *rows]))
    assert series.values / 2 == pytest.approx(KWH[:59] + KWH[60:])
    assert "starts anew" in caplog.text


def test_stated_ends_give_the_length(read):
    rows = [f"2026-02-17 {hour}:00,2026-02-17 {hour}:15,5" for hour in range(9)]
    series = read("\n".join(["Start,End,kWh", *rows]))
    assert (series.step_s, set(series.values)) == (900, {20})


@pytest.mark.parametrize(
    ("content", "given", "message"),
    [
        (table("time,kw", "{t},{w}"), {"limit_kw": 500}, "site's limit"),
        (table("time,W", "{t},{kw}"), {"limit_kw": 500}, "site's limit"),
        (table("time,kw", "{t},-{v}"), {}, "below zero"),
        (table("time,kw", "{t},0"), {}, "every value is zero"),
        (table("time,kw", "{t},{v}") + "2026-02-19 00:00,99999", {}, "stands out"),
        (table("time,kWh per 15 min", "{t},{v}"), {}, "15 minutes"),
    ],
    ids=["too large", "too small", "sign", "zeros", "spike", "interval"],
)
def test_what_is_implausible_is_said(read, caplog, content, given, message):
    read(content, given=given)
    assert message in caplog.text


def test_the_reading_is_told(read):
    told = []
    read(QUIET["costs beside import and export"], listener=told.append)
    (reading,) = told
    assert (reading.unit, reading.interval_s, reading.stamps) == ("kWh", 1800, "start")
    assert (reading.zone, reading.zone_source) == (ZONE, "site")
    assert list(reading.columns.values())[:3] == ["time", "import", "export"]


def test_prices_keep_the_zone_of_their_heading(read, caplog):
    content = table("MTU (CET/CEST),Price [EUR/MWh]", "{t} - {e},{v}")
    athens = ZoneInfo("Europe/Athens")
    for options in ({}, {"zone": UTC}):
        series = read(content, athens, read_prices, {"currency": "USD"}, **options)
        assert (series.start, series.values[0]) == (TIMES[0].timestamp(), KWH[0] / 1000)
    assert re.search("in EUR.* in USD", caplog.text)
    own = {"prices": FileOptions(zone=UTC)}
    assert read(content, athens, read_prices, by_role=own).start == TIMES[0].timestamp() + 3600


def test_price_zones_in_rows(read):
    content = table(
        "Time Stamp,Name,PTID,LBMP ($/MWHr),Marginal Cost Losses ($/MWHr)",
        *("{t},EAST,1,{v},1.5", "{t},WEST,2,40,1.5"),
    )
    with pytest.raises(InputError, match=r"--rows prices.Name=EAST.*'WEST'") as refusal:
        read(content, reader=read_prices)
    assert "--column" not in str(refusal.value)
    assert set(read(content, reader=read_prices, rows=(("Name", "WEST"),)).values) == {0.04}


def test_bare_prices_that_may_be_cents(read, caplog):
    content = table("time,price", "{t},2.75")
    assert read(content, reader=read_prices).values[0] == 2.75
    assert "--unit prices=ct/kWh" in caplog.text
    own = {"prices": FileOptions(unit="ct/kwh")}
    assert read(content, reader=read_prices, by_role=own).values[0] == pytest.approx(0.0275)


def test_hours_and_their_quarters(read):
    rows = [f"02/17/2026,{k // 4 + 1},{k % 4 + 1},N,{k}" for k in range(96)]
    header = "Delivery Date,Delivery Hour,Delivery Interval,Repeated Hour Flag,Price $/MWh"
    series = read("\n".join([header, *rows]), reader=read_prices)
    assert (series.start, series.step_s) == (TIMES[0].timestamp(), 900)
    assert series.values * 1000 == pytest.approx(range(96))


def interval_block(values, head=""):
    readings = "".join(
        f"<IntervalReading><timePeriod><start>{t.timestamp():.0f}</start></timePeriod>"
        f"<value>{value}</value></IntervalReading>"
        for t, value in zip(TIMES, values, strict=True)
    )
    return f"<content><IntervalBlock>{head}{readings}</IntervalBlock></content>"


def test_green_button_with_two_usage_points(read, caplog):
    kind = "<ReadingType><uom>72</uom><intervalLength>1800</intervalLength></ReadingType>"
    entries = "".join(
        f'<entry><link rel="up" href="/UsagePoint/{name}/MeterReading/1/IntervalBlock"/>'
        f"{interval_block(values)}</entry>"
        for name, values in (("hall", [int(1000 * v) - 700 for v in KWH]), ("yard", [700] * 96))
    )
    content = f"<feed><entry>{kind}</entry>{entries}</feed>"
    assert_clean(read(content))
    assert "'hall', 'yard'" in caplog.text
    assert read(content, rows=(("UsagePoint", "yard"),)).values == pytest.approx(1.4)


def test_green_button_with_its_unit_in_the_block(read):
    head = "<unitOfMeasure>kWH</unitOfMeasure><secondsPerInterval>1800</secondsPerInterval>"
    assert_clean(read(f"<entry>{interval_block(KWH, f'<interval>{head}</interval>')}</entry>"))


def test_nem12(read, caplog):
    def stream(suffix, unit, values, quality="A"):
        cells = ",".join(map(str, values))
        return (
            f"200,QB00000007,E1B1,1,{suffix},,M7,{unit},30,\n300,20260217,{cells},{quality},,,,\n"
        )

    content = "100,NEM12,202602190800,FROM,TO\n" + stream("E1", "kWh", ["", *[10] * 47], "V")
    content += "400,1,46,A,,\n400,47,48,N,,\n" + stream("B1", "Wh", [4000] * 48)
    series = read(content + stream("Q1", "kVArh", [9] * 48) + "900\n")
    assert series.start == datetime(2026, 2, 16, 14, 30, tzinfo=UTC).timestamp()
    assert series.values.tolist() == [12] * 45
    assert "3 such rows are taken as gaps" in caplog.text
    for part, damaged in ((",10,10,10,10,10,10,10,10", ""), ("\n300,", "\n30,")):
        with pytest.raises(InputError, match=r"line 3.*NEM12"):
            read(content.replace(part, damaged, 1))
