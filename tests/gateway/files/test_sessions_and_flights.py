from dataclasses import astuple
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from gateway.common.errors import InputError
from gateway.files.flights import FlightRow, read_flights
from gateway.files.options import FileOptions
from gateway.files.sessions import read_sessions
from tests.sites import make_site

ZONE = ZoneInfo("America/New_York")
BY_ENERGY = "charger,arrival,departure,energy_kwh\n"
BY_SOC = "charger,arrival,departure,vehicle,arrival_soc,target_soc\n"
TIMES = "2026-01-13 22:00,2026-01-14 05:30"


def at(day, hour, minute=0):
    return datetime(2026, 1, day, hour, minute, tzinfo=ZONE).timestamp()


@pytest.fixture
def sessions(tmp_path):
    chargers = [
        {"ids": ["A", "007", "Пост"], "current": "dc", "max_kw": 50},
        {"ids": ["TWIN"], "current": "dc", "max_kw": 50, "connectors": 2},
    ]
    site = make_site(tmp_path, {"timezone": ZONE.key}, chargers=chargers)

    def read(text, saved_as="utf-8", **options):
        (path := tmp_path / "sessions.csv").write_text(text, encoding=saved_as)
        return [astuple(row)[1:8] for row in read_sessions(path, site, FileOptions(**options))]

    return read


@pytest.mark.parametrize(
    "text",
    [
        f"{BY_ENERGY}A,{TIMES},12.5",
        f"{BY_ENERGY}a,{TIMES},12.5\nA,{TIMES},12.5\nTotal,,,25",
        "Report\nStation ID;Start Time;End Time;Energy (Wh)\n"
        "A;13.01.2026 22:00;14.01.2026 05:30;12500",
        "EVSE,Start Date,Start Time,End Date,End Time,kWh\nA,1/13/26,10:00 PM,1/14/26,5:30 AM,12.5",
        "Date,Charger,Plug in,Plug out,kWh delivered\n2026-01-13,A,22:00,05:30,12.5",
        "charger,Start Date,End Date,energy\nA,2026-01-14T03:00Z,2026-01-14T10:30Z,12.5 kWh",
    ],
)
def test_sessions_by_energy(sessions, text):
    assert sessions(text) == [("A", at(13, 22), at(14, 5, 30), 12.5, None, None, None)]


@pytest.mark.parametrize("socs", ["0.35,0.8", "35,80", "35%,80 %", '"0,35","0,8"'])
def test_sessions_by_state_of_charge(sessions, socs):
    assert sessions(f"{BY_SOC}7,{TIMES},tug1,{socs}") == [
        ("007", at(13, 22), at(14, 5, 30), None, "TUG1", 0.35, 0.8)
    ]


def test_a_charger_with_two_connectors_takes_two_vehicles(sessions):
    rows = sessions(f"{BY_ENERGY}TWIN,{TIMES},1\nTWIN,{TIMES},2")
    assert [row[0] for row in rows] == ["TWIN/1", "TWIN/2"]
    assert sessions(f"port,{BY_ENERGY}2,TWIN,{TIMES},1")[0][0] == "TWIN/2"


def test_a_session_across_the_repeated_hour(sessions):
    ((_, arrival, departure, *_),) = sessions(f"{BY_ENERGY}A,2026-11-01 01:45,2026-11-01 01:15,1")
    assert departure - arrival == 1800


def test_options_settle_headings_and_code_pages(sessions, caplog):
    text = f"Box,arrival,departure,energy_kwh\nПост,{TIMES},1"  # noqa: RUF001
    with pytest.raises(InputError, match="--column charger=HEADING"):
        sessions(text)
    with pytest.raises(InputError, match="no charger"):
        sessions(text, "cp1251", columns={"charger": "Box"})
    assert "--encoding" in caplog.text
    assert sessions(text, "cp1251", columns={"charger": "Box"}, encoding="cp1251")[0][0] == "Пост"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{BY_ENERGY}TWINS,{TIMES},1", "line 2: .*no charger 'TWINS' .the nearest is 'TWIN'"),
        (f"{BY_SOC}A,{TIMES},TUG9,0.3,0.8", "line 2: .*no vehicle 'TUG9'"),
        (f"{BY_SOC}A,{TIMES},TUG1,0.3,80", "line 2: target_soc is 80"),
        (f"{BY_ENERGY}A,{TIMES},-1", "line 2: -1 kWh"),
        (f"{BY_ENERGY}A,{TIMES},", "line 2: it has no value for energy_kwh"),
        (f"{BY_ENERGY}A,2026-01-13 22:00,,1", "line 2: it lacks"),
        (f"{BY_ENERGY}A,2026-01-13 22:00,2026-01-13 21:00,1", "line 2: the departure is before"),
        (f"{BY_ENERGY}A,{TIMES},1\nA,{TIMES},2", "line 3: charger A is still in .* line 2"),
        (f"{BY_SOC}A,{TIMES},TUG1,0,1\n007,{TIMES},TUG1,0,1", "line 3: vehicle TUG1 is still"),
        (f"{BY_ENERGY}A,{TIMES},1\n007,soon,later,unknown", "line 3: 'soon'"),
        (f"{BY_ENERGY}A,{TIMES},1\nTWIN,soon,later,unknown", "line 3: 'soon'"),
        (f"charger,arrival,departure\nA,{TIMES}", "it needs values under energy_kwh"),
    ],
)
def test_bad_sessions(sessions, text, message):
    with pytest.raises(InputError, match=message):
        sessions(text)


@pytest.mark.parametrize(
    "text",
    [
        "carrier,flight,scheduled_departure,actual_departure\n"
        "UA,15,2026-01-13T23:50-05:00,2026-01-14T00:20-05:00\nUA,1545,2026-01-13T05:15-05:00,",
        "Date;Flight No;STD;ATD\n13.01.2026;UA 1545;05:15;Cancelled\n13.01.2026;ua15;23:50;00:20",
        "Day,Flight,Departure (actual),Departure (scheduled)\n"
        "13 Jan 2026,UA1545,,05:15\n13 Jan 2026,UA15,00:20,23:50",
        "FL_DATE,OP_CARRIER,OP_CARRIER_FL_NUM,CRS_DEP_TIME,DEP_TIME\n"
        "2026-01-13,UA,1545,515,NA\n2026-01-13,UA,15,2350,20",
    ],
)
def test_flights(tmp_path, text):
    (path := tmp_path / "flights.csv").write_text(text)
    assert read_flights(path, ZONE) == [
        FlightRow("UA", "1545", at(13, 5, 15), None, cancelled=True),
        FlightRow("UA", "15", at(13, 23, 50), at(14, 0, 20)),
    ]


def test_a_schedule_alone_cancels_nothing(tmp_path):
    path = tmp_path / "flights.csv"
    path.write_text("flight,scheduled_departure,aircraft\nUA1,2026-01-13 05:15,B738")
    assert read_flights(path, ZONE) == [FlightRow("UA", "1", at(13, 5, 15), aircraft="B738")]


def test_flight_numbers_as_a_spreadsheet_leaves_them(tmp_path):
    rows = "UA,1.620E+03,2026-01-13 05:15\nUA,n/a,2026-01-13 06:15"
    (path := tmp_path / "flights.csv").write_text(f"carrier,flight,scheduled_departure\n{rows}")
    assert [row.flight for row in read_flights(path, ZONE)] == ["1620", "#3"]
