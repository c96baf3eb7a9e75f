"""From a flights file to the duties that really fall due, with each leg on its own times."""

from datetime import UTC, datetime

import pytest

from gateway.common.errors import InputError
from gateway.files.clean_form import clean_flights
from gateway.files.flights import read_flights
from gateway.files.tariff import site_tariff
from gateway.studies.fleet.inputs import fleet_study
from gateway.studies.simulation import SimulationSettings
from tests.sites import make_site

MIDNIGHT = datetime(2027, 3, 1, tzinfo=UTC).timestamp()
UNLOAD = {"kind": "loader", "starts_minutes_after_arrival": 0, "minutes": 50, "energy_kwh": 2}
PUSH = {"kind": "tug", "starts_minutes_before_departure": 0, "minutes": 5, "energy_kwh": 1}
TURNS = "date,flight,scheduled_arrival,actual_arrival,scheduled_departure,actual_departure"
SECOND = "QX2,10:00,10:00,11:00,11:00"


@pytest.fixture
def study(tmp_path):
    def of(header, *rows, duties=(UNLOAD, PUSH), **dispatch):
        kinds = sorted({duty["kind"] for duty in duties})
        vehicles = [{"ids": [kind], "kind": kind, "capacity_kwh": 60} for kind in kinds]
        site = make_site(tmp_path, {}, vehicles=vehicles, duties=list(duties), dispatch=dispatch)
        lines = [header, *(f"2027-03-01,{row}" for row in rows)]
        (path := tmp_path / "flights.csv").write_text("\n".join(lines))
        return fleet_study(site, site_tariff(site), None, path, None)

    return of


def hours(study, kind):
    tasks = study.scenario.tasks
    return sorted((task.due - MIDNIGHT) / 3600 for task in tasks if task.kind == kind)


@pytest.mark.parametrize(
    ("header", "rows", "unloads", "pushes"),
    [
        (TURNS, ["QX1,08:00,08:00,09:00,11:00", SECOND], [8, 10], [11, 11]),
        (TURNS, ["QX1,08:00,10:00,12:00,12:00", SECOND], [10, 10], [11, 12]),
        (TURNS, ["QX1,08:00,08:00,09:00,", SECOND], [8, 10], [11]),
        (TURNS, ["QX1,08:00,,09:00,09:00", SECOND], [10], [9, 11]),
        (
            "date,flight,scheduled_arrival,actual_arrival",
            ["A1,08:00,08:30", "A2,09:00,"],
            [8.5],
            [],
        ),
        (TURNS, ["QX1,21:00,21:00,,", "QX2,,,07:00,07:00"], [21], [7]),
        (TURNS, ["QX1,21:00,21:30,07:00,07:00"], [-2.5], [7]),
        ("date,flight,scheduled_departure,actual_departure", ["QX1,09:00,11:00"], [10], [11]),
        (
            "date,flight,STA,STD,ATD",
            ["QX1,08:00,09:00,11:00", "QX2,,13:00,13:00"],
            [8, 12],
            [11, 13],
        ),
        ("date,flight,A/D,time,status", ["QX1,A,08:00,Diverted", "QX2,D,09:00,Diverted"], [], [9]),
    ],
    ids=[
        *("leaves late", "lands late", "departure cancelled", "arrival cancelled", "arrivals only"),
        *("night stop in two rows", "night stop in one", "departures only", "some arrivals"),
        "diverted",
    ],
)
def test_each_legs_work_follows_that_leg(study, tmp_path, header, rows, unloads, pushes):
    played = study(header, *rows)
    assert (hours(played, "loader"), hours(played, "tug")) == (unloads, pushes)
    read = read_flights(tmp_path / "flights.csv", UTC)
    (clean := tmp_path / "clean.csv").write_text(clean_flights(read, UTC))
    assert read_flights(clean, UTC) == read


@pytest.mark.long
@pytest.mark.parametrize(("first", "late"), [("08:00,09:00,11:00", 0), ("10:00,12:00,12:00", 1)])
def test_one_loader_is_late_only_if_the_arrivals_clash(study, first, late):
    played = study(TURNS, f"QX1,08:00,{first}", SECOND, duties=[UNLOAD])
    result = played.run(played.inputs, SimulationSettings()).figures()
    assert (result["duties"], result["late_duties"]) == (2, late)


def test_an_actual_arrival_is_not_known_in_advance(study):
    scenario = study(TURNS, "QX1,08:00,10:00,09:00,11:00", duties=[UNLOAD]).scenario
    assert [leg.time - MIDNIGHT for leg in scenario.schedule] == [8 * 3600, 9 * 3600]
    first, *_, last = scenario.news(call_s=300)
    assert first.known_at == MIDNIGHT + 7.75 * 3600 and first.time <= MIDNIGHT + 8.5 * 3600
    assert last.time == MIDNIGHT + 10 * 3600


def test_a_departure_waits_for_the_arrival_of_its_own_aircraft(study):
    rows = ("QX1,N1,08:00,", "QX3,N2,08:10,", "QX2,N2,,09:00", "QX4,N1,,09:10")
    duties = [UNLOAD, PUSH | {"after": ["loader"]}]
    tasks = study("date,flight,tail,STA,STD", *rows, duties=duties).scenario.tasks
    assert {task.id: task.after for task in tasks if task.after} == {
        "QX2-2027-03-01/tug.1": ("QX3-ARR-2027-03-01/loader.1",),
        "QX4-2027-03-01/tug.1": ("QX1-ARR-2027-03-01/loader.1",),
    }


def test_types_are_known_by_name_and_a_stranger_is_named(study, caplog):
    types = ("B777-300ER", "A330-300", "Boeing 787-9", "widebody", "B738", "Skywhale", "Zeppelin")
    rows = (f"QX{n},{name},0{n}:30" for n, name in enumerate(types, 1))
    duties = [PUSH | {"aircraft": "wide"}]
    played = study(
        "date,flight,aircraft,STD", *rows, duties=duties, aircraft_types={"zeppelin": "wide"}
    )
    assert hours(played, "tug") == [1.5, 2.5, 3.5, 4.5, 7.5]
    assert "count as narrow: 'Skywhale' (1). " in caplog.text


def test_arrivals_that_bring_no_work_are_refused(study):
    with pytest.raises(InputError, match="starts_minutes_after_arrival"):
        study("date,flight,STA", "QX1,08:00", duties=[PUSH])


@pytest.mark.parametrize(("here", "there"), [("ZRH", "LHR"), ("LSZH", "EGLL")])
def test_a_file_may_use_either_code_of_the_airport(tmp_path, here, there):
    site = make_site(tmp_path, dispatch={"airport": "ZRH", "airport_icao": "LSZH"})
    (path := tmp_path / "flights.csv").write_text(
        "flight,origin,destination,scheduled_departure,scheduled_arrival\n"
        f"QX1,{there},{here},2027-01-13T06:00,2027-01-13T08:00\n"
        f"QX2,{here},{there},2027-01-13T09:00,2027-01-13T11:00\n"
    )
    rows = read_flights(path, site.zone, None, *site.dispatch.airport_codes)
    assert [(row.flight, row.scheduled_departure is None) for row in rows] == [
        ("1", True),
        ("2", False),
    ]
