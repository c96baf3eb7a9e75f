"""Files that were saved from a feed: nested JSON, and AIDX."""

import json
from datetime import UTC, datetime

import pytest

from gateway.files.flights import read_flights
from gateway.files.kinds import kind_of_file
from gateway.files.options import FileOptions
from gateway.files.series import read_prices
from gateway.files.session_log import read_session_log
from tests.gateway.adapters import aidx_messages as aidx

HOURS = [f"2027-03-01T{hour:02}:00:00Z" for hour in range(4)]
PRICED = [{"start": hour, "price_per_mwh": 50 + n} for n, hour in enumerate(HOURS)]


def at(day, hour):
    return datetime(2027, 3, day, hour, tzinfo=UTC).timestamp()


def saved(folder, document):
    (path := folder / "feed.json").write_text(json.dumps(document))
    return path


def board(time, *numbers):
    return {"time": time, "flight": [{"no": number} for number in numbers], "to": ["OSL"]}


@pytest.mark.parametrize(
    "document",
    [
        [
            {"date": "2027-03-01", "list": [board("22:00", "QX 7", "ZZ 1", "YY 2")]},
            {"date": "2027-03-02", "list": [board("06:00", "QX 8"), board("07:00", "QX 9")]},
        ],
        {
            "arrivals": [board(f"2027-03-01 1{n}:00", f"QX 1{n}") for n in range(4)],
            "departures": [
                board("2027-03-01 22:00", "QX 7"),
                board("2027-03-02 06:00", "QX 8"),
                board("2027-03-02 07:00", "QX 9"),
            ],
        },
    ],
)
def test_a_board_in_groups_gives_each_departure_once(tmp_path, document):
    path = saved(tmp_path, document)
    assert kind_of_file(path, FileOptions()) == "flights"
    flights = [(f.carrier, f.flight, f.scheduled_departure) for f in read_flights(path, UTC)]
    flights = [flight for flight in flights if flight[2]]
    assert flights == [("QX", "7", at(1, 22)), ("QX", "8", at(2, 6)), ("QX", "9", at(2, 7))]


@pytest.mark.parametrize(
    "document",
    [
        {"areas": [{"id": n} for n in range(9)], "data": {"values": PRICED}},
        {"today": PRICED[:3], "tomorrow": PRICED[3:]},
        [{"updated": "2027-02-28T13:05:00Z", "values": PRICED}],
        {"time": HOURS, "price_per_mwh": [50, 51, 52, 53]},
        {
            "name": "Price in EUR/MWh",
            "values": [{"time": h, "value": 50 + n} for n, h in enumerate(HOURS)],
        },
    ],
)
def test_prices_are_found_wherever_they_are_nested(tmp_path, document):
    path = saved(tmp_path, document)
    assert kind_of_file(path, FileOptions()) == "prices"
    assert read_prices(path, UTC).values.tolist() == pytest.approx([0.05, 0.051, 0.052, 0.053])


def test_the_readings_within_a_session_are_not_sessions(tmp_path):
    sessions = [
        {"station": "P1", "start": HOURS[n], "end": HOURS[n + 1], "kWh": 9, "samples": PRICED}
        for n in (1, 2)
    ]
    assert read_session_log(saved(tmp_path, sessions), UTC, None).energies_kwh.tolist() == [9, 9]


def leg(number, way, *times, status=""):
    said = "".join(
        f'<OperationTime OperationQualifier="{what}" TimeType="{kind}">'
        f"{HOURS[int(hour)]}</OperationTime>"
        for what, kind, hour in map(str.split, times)
    )
    return (
        f"<FlightLeg><LegIdentifier><Airline>QX</Airline><FlightNumber>{number}</FlightNumber>"
        f"<DepartureAirport>{way[:3]}</DepartureAirport><ArrivalAirport>{way[4:]}</ArrivalAirport>"
        f"<OriginDate>2027-03-01</OriginDate></LegIdentifier><LegData>{said}"
        f"<OperationalStatus>{status}</OperationalStatus></LegData></FlightLeg>"
    )


def test_an_aidx_file_gives_the_latest_word_on_each_departure(tmp_path, caplog):
    legs = [
        leg(6, "OSL TRD", "ONB SCT 0"),
        leg(7, "TRD OSL", "OFB SCT 1"),
        leg(8, "TRD BGO", "OFB SCT 2", status="DX"),
        leg(9, "TRD BGO", "OFB SCT 3"),
        leg(7, "TRD OSL", "OFB ACT 2"),
        leg("", "TRD OSL", "OFB SCT 2"),
    ]
    root = "IATA_AIDX_FlightLegRS"
    (path := tmp_path / "feed.xml").write_text(f"<{root}>{''.join(legs)}</{root}>")
    assert kind_of_file(path, FileOptions()) == "flights"
    assert [(f.flight, f.actual_departure, f.cancelled) for f in read_flights(path, UTC)] == [
        ("6", None, False),
        ("7", at(1, 2), False),
        ("8", None, True),
        ("9", None, False),
    ]
    assert "FlightLeg 6: the flight needs" in caplog.text


def test_an_aidx_file_follows_actions_and_diversions_and_leaves_tests_out(tmp_path, caplog):
    real = aidx.message(
        aidx.leg("QX 1 OSL TRD", OFB_SCT="06:00", ONB_SCT="07:00", ONB_ACT="07:20"),
        aidx.leg("QX 2 OSL BGO", bound="BGO TRD", ONB_EST="08:00"),
        aidx.leg("QX 3 OSL TRD", ONB_SCT="09:00"),
        aidx.leg("QX 3 OSL TRD", bound="BGO"),
        aidx.leg("QX 4 TRD OSL", OFB_SCT="10:00", status="DX"),
        aidx.leg("QX 4 TRD OSL", status="OP"),
        aidx.leg("QX 5 TRD OSL", OFB_SCT="11:00"),
        aidx.leg("QX 5 TRD OSL", action="Delete"),
    )
    trial = aidx.message(aidx.leg("QX 6 TRD OSL", OFB_SCT="12:00"), Target="Test")
    (path := tmp_path / "feed.xml").write_text(aidx.tag("Sequence", real + trial))
    rows = read_flights(path, UTC, airport="TRD")
    assert [(f.flight, f.scheduled, f.actual_arrival, f.cancelled) for f in rows] == [
        ("1", aidx.at("07:00"), aidx.at("07:20"), False),
        ("2", aidx.at("08:00"), None, False),
        ("4", aidx.at("10:00"), None, True),
    ]
    assert "its Target is Test" in caplog.text
