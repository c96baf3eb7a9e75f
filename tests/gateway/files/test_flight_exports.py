"""Flight files as statistics offices and airports hand them out."""

import re
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from gateway.common.errors import InputError
from gateway.dispatch.files import read_schedule
from gateway.files.flights import FlightRow, read_flights
from gateway.files.options import FileOptions
from tests.sites import make_site

ZONE = ZoneInfo("America/Chicago")
SELECTED = "FL_DATE,OP_UNIQUE_CARRIER,OP_CARRIER_FL_NUM,ORIGIN,DEST,CRS_DEP_TIME,DEP_TIME\n"
SEVERAL = SELECTED + "".join(
    f"2/3/2027 12:00:00 AM,QX,{number},{way},0700,0700\n"
    for number, way in enumerate(["MSN,ORD", "DSM,ORD", "ORD,MSN"], 1)
)


def at(day, hour, minute=0):
    return datetime(2027, 2, day, hour, minute, tzinfo=ZONE).timestamp()


DAY = [
    FlightRow("QX", "7", at(3, 6, 5), at(3, 6, 2)),
    FlightRow("QX", "8", at(3, 11, 40), None, cancelled=True),
    FlightRow("QX", "9", at(3, 23, 45), at(4, 0)),
]
FORMS = {
    "prezipped": '"Year","Month","DayofMonth","FlightDate","Reporting_Airline",'
    '"Flight_Number_Reporting_Airline","Origin","CRSDepTime","DepTime","Cancelled",\n'
    '2027,2,3,2027-02-03,"QX","7","MSN","0605","0602",0.00,\n'
    '2027,2,3,2027-02-03,"QX","8","MSN","1140","1150",1.00,\n'
    '2027,2,3,2027-02-03,"QX","9","MSN","2345","2400",0.00,',
    "selected": f"{SELECTED}2/3/2027 12:00:00 AM,QX,7,MSN,ORD,605,602.0\n"
    "2/3/2027 12:00:00 AM,QX,8,MSN,ORD,1140,\n2/3/2027 12:00:00 AM,QX,9,MSN,ORD,2345,2400.0",
    "asa": "Year,Month,DayofMonth,DayOfWeek,DepTime,CRSDepTime,UniqueCarrier,FlightNum,Cancelled\n"
    "2027,2,3,3,602,605,QX,7,0\n2027,2,3,3,NA,1140,QX,8,1\n2027,2,3,3,2400,2345,QX,9,0",
    "detailed": 'Detailed Statistics Departures\n"Origin Airport: Madison, WI (MSN)"\n\n'
    "Carrier Code,Date (MM/DD/YYYY),Flight Number,Scheduled departure time,Actual departure time\n"
    "QX,02/03/2027,0007,06:05,06:02\nQX,02/03/2027,0008,11:40,00:00\n"
    "QX,02/03/2027,0009,23:45,24:00\n\n SOURCE: the office",
    "zeros": "Day,Flight,STD,ATD,Delay (min)\n2027-02-03,QX7,06:05,06:02,-3\n"
    "2027-02-03,QX8,11:40,00:00,0\n2027-02-03,QX9,23:45,00:00,15",
    "arrival at the other end": "YEAR,MONTH,DAY,AIRLINE,FLIGHT_NUMBER,DESTINATION_AIRPORT,"
    "SCHEDULED_DEPARTURE,DEPARTURE_TIME,SCHEDULED_ARRIVAL\n2027,2,3,QX,7,ORD,0605,0602,0700\n"
    "2027,2,3,QX,8,ORD,1140,,1235\n2027,2,3,QX,9,ORD,2345,2400,0040",
    "flight date": "Flight Date,Flight,STD,ATD\n2027-02-03,QX7,06:05,06:02\n"
    "2027-02-03,QX8,11:40,\n2027-02-03,QX9,23:45,00:00",
    "board": "Datum;Flug;Richtung;Planzeit;Istzeit;Status\n03.02.2027;QX 7;Abflug;06:05;06:02;"
    "gestartet\n03.02.2027;QX 6;Ankunft;08:00;08:00;gelandet\n03.02.2027;QX 8;Abflug;11:40;11:40;"
    "annulliert\n03.02.2027;QX 9;Abflug;23:45;00:00;gestartet",
    "zone in a heading": "Flight,STD (UTC),ATD_UTC\nQX7,2027-02-03 12:05,2027-02-03 12:02\n"
    "QX8,2027-02-03 17:40,\nQX9,2027-02-04 05:45,2027-02-04 06:00",
    "zone in a column": "Date,Flight,A/D,Time,Actual,Time Zone\n2027-02-03,QX7,D,12:05,12:02,UTC\n"
    "2027-02-03,QX6,A,12:05,12:02,UTC\n2027-02-03,QX8,D,12:40,,America/New_York\n"
    "2027-02-03,QX9,D,23:45,00:00,CST",
    "feed": '{"list": [{"flight": "QX7", "type": "DEP", "scheduled": "2027-02-03T06:05", "actual": '
    '"2027-02-03T06:02"}, {"flight": "QX8", "type": "DEP", "scheduled": "2027-02-03T11:40", '
    '"actual": null, "status": "CAN"}, {"flight": "QX9", "type": "DEP", "scheduled": '
    '"2027-02-03T23:45", "actual": "2027-02-04T00:00"}]}',
    "unheaded direction": "Time,Flight,Transaction,Actual\n"
    "2027-02-03 06:05,QX7,DEP,2027-02-03 06:02\n2027-02-03 07:00,QX6,ARR,\n"
    "2027-02-03 11:40,QX8,DEP,\n2027-02-03 23:45,QX9,DEP,2027-02-04 00:00",
    "code shares": "Date,Flight,To,Tail,STD,ATD,Codeshare\n2027-02-03,QX7,ORD,N1,06:05,06:02,no\n"
    "2027-02-03,ZY70,ORD,N1,06:05,06:02,no\n2027-02-03,ZY80,ORD,,11:40,,yes\n"
    "2027-02-03,QX8,ORD,,11:40,,no\n2027-02-03,QX9,ORD,N2,23:45,00:00,no",
}


@pytest.fixture
def read(tmp_path):
    def flights(text, airport=None, **options):
        (path := tmp_path / "flights.csv").write_text(text, encoding="utf-8")
        return read_flights(path, ZONE, FileOptions(**options), airport)

    return flights


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_day(read, form):
    rows = read(FORMS[form])
    assert [row for row in rows if row.flight != "6"] == DAY
    arrivals = [row.scheduled_departure for row in rows if row.flight == "6"]
    assert arrivals == [None] * bool(re.search("QX ?6", FORMS[form]))


@pytest.mark.parametrize(
    ("form", "said"),
    [
        ("detailed", "00:00, which stands for a cancelled flight (1 row)"),
        ("prezipped", "line 3: flights are marked as cancelled (1 row)"),
        ("code shares", "code shares of other flights (2 rows)"),
        ("arrival at the other end", "'SCHEDULED_ARRIVAL' is the arrival at the other airport"),
    ],
)
def test_what_is_left_out_or_guessed_is_said(read, caplog, form, said):
    read(FORMS[form])
    assert said in caplog.text


@pytest.mark.parametrize(
    "status", ["Canceled", "CNL", "Annulé", "Cancelado", "Geannuleerd", "Inställd", "取消"]
)
def test_a_status_cancels_and_a_flight_that_is_still_to_leave_stays(read, status):
    rows = f"QX1,2027-02-03 06:00,,{status}\nQX2,2027-02-03 07:00,,Scheduled"
    assert [row.cancelled for row in read(f"Flight,STD,ATD,Status\n{rows}")] == [True, False]


def test_the_delay_settles_the_day_and_a_diverted_flight_has_left(read):
    (row,) = read(
        "FlightDate,CRSDepTime,DepTime,DepDelay,Cancelled,Diverted\n2027-02-03,900,830,1410,0,1"
    )
    assert (row.actual_departure, row.cancelled) == (at(4, 8, 30), False)


def test_one_airport_is_chosen_among_several(read, tmp_path, caplog):
    with pytest.raises(InputError, match=r"'DSM'.*'MSN'.*--rows flights.ORIGIN=CODE.*\] airport"):
        read(SEVERAL)
    assert [row.flight for row in read(SEVERAL, rows=(("origin", "dsm"),))] == ["2"]
    assert [row.flight for row in read(SEVERAL, "KORD")] == ["3"]
    assert "do not depart from KORD (2 rows)" in caplog.text
    with pytest.raises(InputError, match="no flight departs from LAX"):
        read(SEVERAL, "LAX")
    duty = {"kind": "tug", "starts_minutes_before_departure": 30, "minutes": 20, "energy_kwh": 2}
    tugs = [{"ids": ["T"], "kind": "tug", "capacity_kwh": 60, "pack_cost": 1}]
    site = make_site(tmp_path, {}, vehicles=tugs, duties=[duty], dispatch={"airport": "MSN"})
    assert [row.flight for row in read_schedule(tmp_path / "flights.csv", site)] == ["1"]


def test_an_airport_that_is_given_by_number_is_known_from_the_destinations(read):
    text = "FL_DATE,ORIGIN_AIRPORT_ID,DEST_AIRPORT_ID,DEST,CRS_DEP_TIME\n"
    text += "2027-02-03,11,22,ORD,0700\n2027-02-03,22,11,MSN,0900"
    assert [row.scheduled_departure for row in read(text, "MSN")] == [at(3, 7)]


@pytest.mark.parametrize(
    ("text", "airport"),
    [
        ("Date,Flight,Scheduled Arrival Time\n2027-02-03,QX1,06:00", None),
        ("Date,Flight,Direction,Scheduled\n2027-02-03,QX1,Arrival,06:00", None),
        ("Date,Time,Flight,From\n2027-02-03,06:00,QX1,ORD\n2027-02-03,07:00,QX2,DEN", None),
        ("Date,Flight,From,To,STD,STA\n2027-02-02,QX1,SFO,MSN,23:00,06:00", "MSN"),
        (
            "Flight,From,STA,Actual,Status\nQX1,SFO,2027-02-03 06:00,,Expected\n"
            "QX2,SFO,2027-02-03 07:00,2027-02-03 07:10,Landed",
            None,
        ),
        ("Flight,From,To,STD,STA\nQX1,SFO,MSN,2027-02-02 23:00,06:00", "MSN"),
        ("Flight,To,From,STA\nQX1,MSN,A,2027-02-03 06:00\nQX2,ORD,B,2027-02-03 05:00", "MSN"),
    ],
)
def test_arrivals_are_never_taken_for_departures(read, text, airport):
    rows = read(text, airport)
    assert rows[0] == FlightRow("QX", "1", None, scheduled_arrival=at(3, 6))
    assert not any(row.scheduled_departure for row in rows)


def test_a_list_with_this_airport_among_its_origins_is_no_arrivals_board(read):
    text = "Date,Time,Flight,From\n2027-02-03,06:00,QX1,ORD\n2027-02-03,07:00,QX2,MSN"
    assert read(text, "MSN") == [FlightRow("QX", "2", at(3, 7))]


def test_arrivals_with_no_time_here_are_refused(read):
    with pytest.raises(InputError, match="only arrivals") as refusal:
        read(f"{SELECTED}2027-02-03,QX,1,ORD,MSN,0600,0600", "MSN")
    assert "--column" not in str(refusal.value)


def test_the_origin_of_a_turn_is_where_the_aircraft_came_from(read):
    rows = read(
        "Date,Flight,Origin,STA,Dest,STD\n2027-02-03,QX1,ORD,06:00,DSM,07:00\n"
        "2027-02-03,QX2,DSM,23:00,ORD,08:00\n2027-02-03,QX3,DEN,21:00,,",
        "MSN",
    )
    assert [row.scheduled_arrival for row in rows] == [at(3, 6), at(2, 23), at(3, 21)]


def test_one_refusal_holds_every_question(read):
    with pytest.raises(InputError, match=r"(?s)--rows flights.From=CODE.*--date-order"):
        read("Date,From,STD\n02/03/2027,MSN,06:00\n02/03/2027,ORD,07:00")


def flights_in(tmp_path, text, zone=ZONE, airport=None, **options):
    (path := tmp_path / "list.csv").write_text(text, encoding="utf-8")
    return read_flights(path, zone, FileOptions(**options), airport)


@pytest.mark.parametrize(
    "header",
    [
        "Voo,Sigla Aeroporto Origem,Sigla Aeroporto Destino,Partida Prevista,Resultado",
        "flightName,dep_icao_code,arr_icao_code,departure.scheduledTimeLocal,publicState",
    ],
)
def test_airports_are_known_by_a_word_and_a_status_by_its_values(tmp_path, header):
    rows = ["QX7,MSN,ORD,2027-02-03 06:05,Cancelled", "QX8,ORD,DSM,2027-02-03 09:00,Landed"]
    text = "\n".join([header, *rows])
    assert flights_in(tmp_path, text, airport="MSN") == [
        FlightRow("QX", "7", at(3, 6, 5), cancelled=True)
    ]
    with pytest.raises(InputError, match="several airports"):
        flights_in(tmp_path, text)


def test_a_flight_that_left_the_gate_and_never_took_off_is_cancelled(tmp_path):
    text = (
        "Date,Flight,STD,ATD,Actual elapsed time (Minutes),Wheels-off time\n"
        "2027-02-03,QX7,06:05,06:20,0,00:00\n2027-02-03,QX8,07:05,07:20,0,07:31"
    )
    assert [flight.cancelled for flight in flights_in(tmp_path, text)] == [True, False]


def test_the_airport_at_one_end_of_every_flight_is_the_files_own(tmp_path, caplog):
    ways = ["MSN,ORD", "ORD,MSN", "MSN,DSM", "DSM,MSN"] * 6
    rows = (f"QX{n},{way},2027-02-03 10:{n:02}" for n, way in enumerate(ways))
    assert len(flights_in(tmp_path, "\n".join(["Flight,From,To,STD", *rows]))) == 12
    assert "every flight is from or to MSN" in caplog.text


@pytest.mark.parametrize(("first", "doubted"), [(3, True), (5, False)])
def test_a_day_that_only_fits_utc_is_doubted(tmp_path, caplog, first, doubted):
    rows = (f"QX{n},2027-07-03 {first + n // 4:02}:{n % 4}0" for n in range(68))
    flights_in(tmp_path, "\n".join(["Flight,STD", *rows]), ZoneInfo("Europe/Rome"))
    assert ("--file-timezone flights=UTC" in caplog.text) == doubted


@pytest.mark.parametrize(
    ("text", "scheduled"),
    [
        ("Flight,Scheduled,Actual\nQX9,2027-02-03 23:45,00:10", at(3, 23, 45)),
        (
            "Flight,Main flight,STD,ATD\nZZ1,QX9,2027-02-03 23:45,2027-02-04 00:10\n"
            "QX9,QX9,2027-02-03 23:45,2027-02-04 00:10",
            at(3, 23, 45),
        ),
        ("Flight,STD,ATD\nQX9,,2027-02-04 00:10\nQX10,2027-02-04 06:00,", at(4, 0, 10)),
    ],
    ids=["a time of day", "a main flight", "unscheduled"],
)
def test_a_row_may_lean_on_another_cell(tmp_path, text, scheduled):
    flown = [flight for flight in flights_in(tmp_path, text) if not flight.cancelled]
    assert flown == [FlightRow("QX", "9", scheduled, at(4, 0, 10))]
