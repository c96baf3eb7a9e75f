"""Flights, duties and weather, as JSON and as AIDX, into the real duty registry."""

import json
import math
from datetime import datetime
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.common.errors import InputError
from optimizer.dispatch.duties import RampHold
from protocols.document import DocumentError
from protocols.flights.plain import read_json
from protocols.mqtt.telemetry import read_report
from tests.gateway.adapters.support import SmallDepot
from tests.sites import NOON

DUTY = {"id": "d1", "start": "2027-01-13T13:00Z", "minutes": 30, "energy_kwh": 5, "vehicle": "TUG1"}
LATE_EVENING = "2027-01-14T04:30:00Z"  # 23:30 on the 13th in New York
NAME = "UA15-2027-01-13"


def at(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.fixture
def depot(tmp_path):
    vehicles = [{"ids": ["TUG1", "TUG2"], "capacity_kwh": 60, "kind": "tug"}]
    duties = [
        {"kind": "tug", "starts_minutes_before_departure": 45, "minutes": 30, "energy_kwh": 5}
    ]
    site = {"timezone": "America/New_York"}
    return SmallDepot(
        tmp_path, site=site, vehicles=vehicles, duties=duties, dispatch={"airport": "EWR"}
    )


def send(depot, message, **keys):
    payload = message if isinstance(message, bytes) else json.dumps(message).encode()
    return depot.feed.take(payload, **keys)


def starts(depot):
    return [duty.start for duty in depot.fleet.duty_registry.duties(NOON, NOON + 3 * 86400)]


def leg(times, route=("EWR", "IAH"), number="0015", day="2027-01-14", more=""):
    stamps = "".join(
        f'<OperationTime OperationQualifier="{key[:3]}" TimeType="{key[4:]}"'
        + (f">{time}</OperationTime>" if time else ' xsi:nil="true"/>')
        for key, time in times.items()
    )
    return (
        f'<FlightLeg><LegIdentifier><Airline CodeContext="3">UA</Airline>'
        f"<FlightNumber>{number}</FlightNumber><DepartureAirport>{route[0]}</DepartureAirport>"
        f"<ArrivalAirport>{route[1]}</ArrivalAirport><OriginDate>{day}</OriginDate>"
        f"</LegIdentifier><LegData>{more}{stamps}</LegData></FlightLeg>"
    )


def aidx(*legs):
    return (
        '<IATA_AIDX_FlightLegNotifRQ xmlns="http://www.iata.org/IATA/2007/00" '
        'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" TimeStamp="2027-01-13T12:00:00Z">'
        f"{''.join(legs)}</IATA_AIDX_FlightLegNotifRQ>"
    ).encode()


async def test_a_flight_keeps_its_name_through_a_delay_past_midnight(depot):
    await send(depot, {"flights": [{"carrier": "UA", "flight": 15, "SOBT": LATE_EVENING}]})
    await send(depot, {"flight": "UA0015", "SOBT": "2027-01-15T04:30:00Z"})
    tomorrow = at("2027-01-15T03:45Z")
    assert starts(depot) == [at("2027-01-14T03:45Z"), tomorrow]
    await send(depot, [{"flight": "ua15", "tobt": "2027-01-14T01:00-05:00", "stand": "C71"}])
    assert starts(depot) == [at("2027-01-14T05:15Z"), tomorrow]
    await send(depot, {"flight": "UA15", "TOBT": "2027-01-14T06:00Z", "TSAT": "2027-01-14T06:10Z"})
    assert starts(depot) == [at("2027-01-14T05:25Z"), tomorrow]
    await send(depot, {"flight": "UA15", "date": "2027-01-13", "cancelled": True})
    assert starts(depot) == [tomorrow]


async def test_aidx_follows_a_flight_from_schedule_to_cancellation(depot):
    wide = "<AircraftInfo><AircraftType>777</AircraftType></AircraftInfo>"
    await send(
        depot, aidx(leg({"OFB/SCT": LATE_EVENING, "ONB/SCT": "2027-01-14T08:00Z"}, more=wide))
    )
    flight = depot.fleet.duty_registry.legs.get(NAME)
    assert (flight.aircraft, flight.linked) == ("777", None)  # that arrival is in Houston
    await send(depot, aidx(leg({"OFB/EST": "2027-01-14T06:00:00", "OFB/ACT": None})))
    assert starts(depot) == [at("2027-01-14T05:15Z")]
    await send(depot, aidx(leg({"OFB/EST": None})))
    assert starts(depot) == [at("2027-01-14T03:45Z")]
    await send(depot, aidx(leg({}, more="<OperationalStatus>DX</OperationalStatus>")))
    assert starts(depot) == []


async def test_a_flights_stand_is_that_of_its_departure_and_outlasts_other_news(depot):
    resources = "".join(
        f'<AirportResources Usage="{usage}"><Resource DepartureOrArrival="{end}">'
        f"<AircraftParkingPosition>{stand}</AircraftParkingPosition></Resource></AirportResources>"
        for usage, end, stand in (
            ("Actual", "Arrival", "E4"),
            ("Planned", "Departure", "C70"),
            ("Actual", "Departure", "C71"),
        )
    )
    await send(depot, aidx(leg({"OFB/SCT": LATE_EVENING}, more=resources)))
    await send(depot, {"flight": "UA15", "TOBT": "2027-01-14T05:00Z"})
    assert depot.fleet.duty_registry.legs.get(NAME).stand == "C71"


async def test_an_inbound_leg_gives_the_arrival_of_the_flight_that_follows(depot):
    onward = (
        '<AssociatedFlightLegAircraft FlightSequence="downline"><Airline>UA</Airline>'
        "<FlightNumber>15</FlightNumber><OriginDate>2027-01-14</OriginDate>"
        "</AssociatedFlightLegAircraft>"
    )
    times = {"OFB/ACT": "2027-01-14T00:00Z", "TDN/EST": "2027-01-14T03:00Z"}
    result = await send(
        depot,
        aidx(
            leg({"OFB/SCT": LATE_EVENING}),
            leg(times, ("ORD", "EWR"), "700", more=onward),
            leg(times, ("ORD", "EWR"), "701"),
            leg(times, ("ORD", "SFO"), "702"),
            leg({"OFB/SCT": "soon"}, number="703"),
        ),
    )
    assert (result.taken, [text[:11] for text in result.refused]) == (3, ["FlightLeg 5"])
    flight = depot.fleet.duty_registry.legs.get(NAME)
    arrival = depot.fleet.duty_registry.legs.get(flight.linked)
    assert (arrival.time, flight.actual) == (at("2027-01-14T03:08Z"), None)
    assert len(starts(depot)) == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
async def test_aidx_in_an_envelope_and_another_encoding(depot, encoding):
    text = f"<Envelope><Body>{aidx(leg({'OFB/SCT': LATE_EVENING})).decode()}</Body></Envelope>"
    assert (await send(depot, text.encode(encoding))).taken == 1


@pytest.mark.parametrize(
    ("payload", "said"),
    [
        (b"", "not JSON"),
        (b"\xff\xfe\xfd", "not JSON"),
        (b"[" * 100_000, "nested too deeply"),
        (b"7", "send a JSON object"),
        (b'{"flihgts": []}', "flihgts"),
        (b'{"flights": {}}', "send a list"),
        (b'{"time": "2027-01-13T12:00"}', "with its offset"),
        (b" " * 2_000_001, "over 2 MB"),
        (b"[" + b"1," * 6000 + b"1]", "in parts"),
        (b"<a>", "not well-formed"),
        (b"<html/>", "send AIDX"),
        (b'<!DOCTYPE a [<!ENTITY b "c">]>' + aidx(), "DOCTYPE"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_an_unreadable_message_is_refused_whole(depot, payload, said):
    with pytest.raises(InputError, match=said):
        await send(depot, payload)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"vehicel": "TUG1"}, "vehicel"),
        ({"vehicle": "TUG9"}, "TUG9"),
        ({"start": None}, "start is missing"),
        ({"start": "2031-01-01T00:00Z"}, "400 days"),
        ({"after": ["d0"]}, "would wait for itself"),
        ({"minutes": "30"}, "no quotes"),
        ({"minutes": 10**400}, "must be from"),
        ({"energy_kwh": math.nan}, "energy is unknown"),
        ({"id": "a\ud800"}, "line of text"),
    ],
)
async def test_one_bad_duty_does_not_cost_the_next(depot, change, said):
    result = await send(depot, {"duties": [DUTY | {"id": "d0"} | change, DUTY]})
    assert result.taken == 1
    assert result.refused[0].startswith("duties, item 1: ")
    assert said in result.refused[0]
    assert starts(depot) == [NOON + 3600]


async def test_head_counts_cancellation_holds_and_weather(depot):
    duty_registry = depot.fleet.duty_registry
    demand = {"kind": "tug", "start": "2027-01-13T14:00Z", "counts": [1, 2], "energy_kwh": 2}
    weather = {"condition": "Snow", "temperature_c": -4}
    message = {"duties": [DUTY], "demand": [demand], "weather": weather, "hold": {"start": NOON}}
    assert await send(depot, message) == (4, 0, [], [])
    await send(depot, {"duties": [{"id": "d1", "cancelled": True}]})
    assert starts(depot) == [NOON + 7200, NOON + 8100]
    assert (duty_registry.conditions.condition, duty_registry.holds) == ("snow", [RampHold(NOON)])
    depot.clock.advance(600)
    await send(depot, {"hold": {"end": NOON + 900}})
    assert duty_registry.holds == [RampHold(NOON, NOON + 900)]
    await send(depot, {"hold": {"released": True}})
    assert duty_registry.holds == [RampHold(NOON, NOON + 600)]


async def test_late_and_retained_messages_are_judged_by_their_own_time(depot):
    moved = DUTY | {"start": NOON + 7200}
    assert (await send(depot, {"time": NOON - 60, "duties": [moved]}, retained=True)).taken == 1
    assert (await send(depot, {"time": NOON - 90, "duties": [DUTY]})).stale == 1
    assert (await send(depot, {"time": NOON - 60, "duties": [DUTY]}, retained=True)).stale == 1
    assert starts(depot) == [NOON + 7200]
    yesterday = {"time": NOON - 86400, "hold": {"start": NOON - 86400}}
    assert (await send(depot, yesterday, retained=True)).stale == 1
    with pytest.raises(InputError, match="has no time"):
        await send(depot, {"duties": [DUTY]}, retained=True)
    await send(depot, {"time": NOON + 86400, "duties": [moved]})
    assert (await send(depot, {"time": NOON, "duties": [DUTY]})).taken == 1


NAMES = (
    "time flights flight carrier SOBT date duties id start minutes demand kind counts energy_kwh "
    "hold weather condition soc duty state percentage header stamp sec power_supply_status charge "
    "capacity batteryState batteryCharge errors errorLevel nodeStates operatingMode op msg"
)
KEYS = st.sampled_from(NAMES.split())
LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5)
LEAVES |= st.sampled_from(["UA15", LATE_EVENING, "0001-01-01T00:00+23:00", "9999-12-31"])
# Unbounded containers overrun the count of leaves, and most draws are then thrown away.
JSON = st.recursive(
    LEAVES, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(KEYS, inner, max_size=6)
)


@given(st.dictionaries(KEYS, JSON, max_size=4))
def test_any_json_is_read_or_refused(document):
    for read in (read_json, read_report):
        try:
            assert read(json.dumps(document).encode()) is not None
        except DocumentError as error:
            assert ";" in str(error)


async def test_the_manuals_example_is_taken(tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "fleet-feeds.md").read_text()
    telemetry, feed, _ = (block.partition("```")[0] for block in page.split("```json")[1:])
    vehicles = [{"ids": ["TUG1"], "capacity_kwh": 60, "kind": "baggage_tractor"}]
    result = await send(SmallDepot(tmp_path, vehicles=vehicles), feed.encode())
    assert (result.taken, result.stale, result.refused) == (7, 0, [])
    assert read_report(telemetry.encode()).problems == []
