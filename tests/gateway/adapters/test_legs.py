"""Arrivals and departures as legs of their own, through the JSON feed to the duties."""

import json

import pytest

from gateway.demo.simulated_fleet import fleet_peer
from gateway.dispatch.duty_registry import DutyRegistry, StoredFact
from gateway.dispatch.facts import StartedDuty
from gateway.dispatch.status import aircraft_alarms, link_alarms
from gateway.files.flights import FlightRow
from tests.gateway.adapters.support import SmallDepot
from tests.sites import NOON

UNLOAD = {"kind": "belt", "starts_minutes_after_arrival": 0, "minutes": 20, "energy_kwh": 2}
PUSH = {"kind": "tug", "starts_minutes_before_departure": 0, "minutes": 5, "energy_kwh": 1}
DAY = "2027-01-13"


def at(hour):
    return NOON + 3600 * (hour - 12)


def item(key, flight, **keys):
    """Times are hours of the day."""
    times = {name: at(hour) for name, hour in keys.items() if name.isupper() and hour}
    return {key: [{"flight": flight} | keys | times]}


def turn(flight="QX2", **keys):
    return item("flights", flight, **keys)


def lands(flight="QX1", **keys):
    return item("arrivals", flight, **keys)


def leaves(flight="QX2", **keys):
    return item("departures", flight, **keys)


@pytest.fixture
def depot(tmp_path):
    vehicles = [{"ids": [kind], "kind": kind, "capacity_kwh": 60} for kind in ("belt", "tug")]
    duties = [UNLOAD, PUSH | {"after": ["belt"], "aircraft": "narrow"}]
    return SmallDepot(tmp_path, vehicles=vehicles, duties=duties)


async def send(depot, *messages):
    for message in messages:
        result = await depot.feed.take(json.dumps(message).encode())
        assert not result.refused
    return result


def work(registry):
    """As "QX2/tug 15", in order."""
    return ", ".join(
        f"{duty.id.replace(f'-{DAY}', '').removesuffix('.1')} {(duty.start - at(0)) / 3600:.4g}"
        for duty in registry.duties(at(0), at(72))
    )


TOMORROW = {"flight": "QX2", "origin_date": "2027-01-14"}
STORIES = {
    "a departure alone assumes its arrival": ([turn(SOBT=15, TOBT=16)], "QX2/belt 15, QX2/tug 16"),
    "a late departure leaves the arrival alone": (
        [turn(SIBT=14, SOBT=15), turn(TOBT=17)],
        "QX2/belt 14, QX2/tug 17",
    ),
    "a turn with only its arrival": ([turn(SIBT=14)], "QX2/belt 14, QX2/tug 15"),
    "a cancelled departure is still unloaded": (
        [turn(SIBT=14, SOBT=15), turn(cancelled=True)],
        "QX2/belt 14",
    ),
    "a cancelled departure assumes nothing": ([turn(SOBT=15), turn(cancelled=True)], ""),
    "a turn's arrival is cancelled": (
        [turn(SIBT=14, SOBT=15), turn(arrival_cancelled=True)],
        "QX2/tug 15",
    ),
    "an arrival alone": ([lands(SIBT=14), lands(ALDT=14.2)], "QX1-ARR/belt 14.33"),
    "a real arrival replaces the assumed": (
        [turn(SOBT=15), lands(SIBT=13, linked="QX2")],
        "QX2/belt 13, QX2/tug 15",
    ),
    "and the unnamed": (
        [turn(SIBT=14, SOBT=15), lands(EIBT=13, linked="QX2"), turn(EIBT=13.5)],
        "QX2/belt 13.5, QX2/tug 15",
    ),
    "a link alone takes no work away": (
        [turn(SIBT=13, SOBT=15), leaves(linked={"flight": "QX1", "origin_date": DAY})],
        "QX2/belt 13, QX2/tug 15",
    ),
    "one stand links them": (
        [turn(SOBT=15, stand="7"), lands(SIBT=13, stand="7")],
        "QX2/belt 13, QX2/tug 15",
    ),
    "but not with another aircraft between them": (
        [turn(SIBT=17, SOBT=18, stand="7"), lands(SIBT=13, stand="7")],
        "QX1-ARR/belt 13, QX2/belt 17, QX2/tug 18",
    ),
    "one schedule shows the same arrival": (
        [turn(SIBT=13, SOBT=15), lands(SIBT=13, EIBT=14)],
        "QX2/belt 14, QX2/tug 15",
    ),
    "a through flight": (
        [lands("QX2", SIBT=13), turn(SOBT=15), lands("QX2", cancelled=True)],
        "QX2/tug 15",
    ),
    "a night stop has no pushback yet": ([lands(SIBT=21, linked=TOMORROW)], "QX1-ARR/belt 21"),
    "and leaves today's flight alone": (
        [leaves(SOBT=13), lands(SIBT=21, linked=TOMORROW), turn(SOBT=37)],
        "QX2/tug 13, QX1-ARR/belt 21, QX2-2027-01-14/tug 37",
    ),
    "a diverted arrival": (
        [turn(SOBT=15), lands(SIBT=14, linked="QX2"), lands(diverted=True)],
        "QX2/tug 15",
    ),
    "a return to the stand": (
        [turn(SOBT=13, AOBT=13), leaves(SOBT=13, TOBT=16, repeat=2)],
        "QX2/belt 12, QX2/tug 13, QX2-R2/tug 16",
    ),
    "a second attempt to come here": (
        [lands(SIBT=14, diverted=True), lands(EIBT=16, repeat=2), lands(EIBT=15)],
        "QX1-ARR/belt 16",
    ),
    "a cancellation before the schedule": (
        [leaves(origin_date=DAY, cancelled=True), leaves(origin_date=DAY, SOBT=26)],
        "",
    ),
    "one number to two places": (
        [leaves(SOBT=13, destination="OSL"), leaves(SOBT=18, destination="BGO")],
        "QX2/tug 13, QX2-2/tug 18",
    ),
    "an earlier estimate leaves TSAT standing": ([leaves(TSAT=16), leaves(EOBT=15)], "QX2/tug 16"),
    "a later one outdates it": ([leaves(TSAT=16), leaves(TOBT=17)], "QX2/tug 17"),
    "a new landing outdates EIBT": ([lands(EIBT=15), lands(ELDT=13.2)], "QX1-ARR/belt 13.33"),
    "null clears a time": ([leaves(SOBT=15, TOBT=16), leaves(TOBT=None)], "QX2/tug 15"),
    "an older message still tells what is new": (
        [
            leaves(date=DAY, cancelled=True, TOBT=16),
            leaves(SOBT=15, TOBT=17) | {"time": at(11)},
            leaves(cancelled=False),
        ],
        "QX2/tug 16",
    ),
}


@pytest.mark.parametrize("story", STORIES)
async def test_each_leg_brings_its_own_work_also_after_a_restart(depot, story):
    stored, registry = {}, depot.fleet.duty_registry
    registry._save = lambda fact: stored.update({fact[:2]: fact})
    messages, expected = STORIES[story]
    await send(depot, *messages)
    assert work(registry) == expected
    saved = [fact for fact in stored.values() if fact.body]
    assert work(DutyRegistry(depot.state, saved)) == expected


async def test_a_swap_moves_the_links_and_leaves_each_arrival_its_duties(depot):
    registry = depot.fleet.duty_registry
    await send(depot, turn(SOBT=15, stand="1"), turn("QX4", SOBT=16, stand="2"))
    registry.pin(registry.find(first := f"QX2-{DAY}/belt.1"), "belt")
    await send(depot, lands(SIBT=13, linked="QX2", stand="8"), lands("QX3", SIBT=14, linked="QX4"))
    await send(depot, lands(linked="QX4"))
    assert work(registry) == "QX2/belt 13, QX4/belt 14, QX2/tug 15, QX4/tug 16"
    assert registry.find(f"QX2-{DAY}/tug.1").after == ()
    assert registry.find(f"QX4-{DAY}/tug.1").after == (first,)
    unload = registry.with_pin(registry.find(first))
    assert (unload.flight, unload.stand, unload.vehicle) == (f"QX1-ARR-{DAY}", "8", "belt")


async def test_a_link_with_no_date_means_the_next_departure(depot):
    await send(depot, leaves(SOBT=15), lands(SIBT=21, linked="QX2"), turn(SOBT=39))
    assert work(depot.fleet.duty_registry) == "QX2/tug 15, QX1-ARR/belt 21, QX2-2027-01-14/tug 39"


async def test_a_cleared_off_block_time_makes_the_pushback_due_again(depot):
    registry = depot.fleet.duty_registry
    await send(depot, turn(SOBT=11, AOBT=11))
    for kind, hour in (("belt", 10), ("tug", 11)):
        registry.begin(f"QX2-{DAY}/{kind}.1", StartedDuty(kind, at(hour), at(hour + 0.1)))
    await send(depot, leaves(AOBT=None), leaves(TOBT=14))
    assert list(registry.begun) == [f"QX2-{DAY}/belt.1"]


async def test_a_hold_does_not_put_off_the_morning_after_a_night_stop(depot):
    await send(depot, turn(SIBT=21, SOBT=31), {"hold": {"start": at(20), "end": at(22)}})
    assert work(depot.fleet.duty_registry) == "QX2-2027-01-14/belt 22, QX2-2027-01-14/tug 31"


@pytest.mark.parametrize(
    ("message", "why"),
    [
        (turn(SOBT=15), "changes nothing"),
        (turn(), "tells no time"),
        (turn(SOBT=16) | {"time": at(11)}, "newer word"),
        (leaves("QX9", date=DAY, stand="4"), "until one of its times"),
        (leaves("QX9", SOBT=15, aircraft="77W"), "no [[duties]] table"),
        ({"duties": [{"id": "none", "cancelled": True}]}, "changes nothing"),
        ({}, "no item"),
    ],
)
async def test_a_message_that_changes_no_work_says_why(depot, caplog, message, why):
    caplog.set_level("INFO")
    (reason,) = (await send(depot, turn(SOBT=15), message)).ignored
    assert why in reason and work(depot.fleet.duty_registry) == "QX2/belt 14, QX2/tug 15"
    assert (reason in caplog.text) == (why != "changes nothing")


@pytest.mark.parametrize(
    ("messages", "why"),
    [
        ([turn(SIBT=14), turn(cancelled=True)], "arrival_cancelled"),
        ([turn(SIBT=14, cancelled=True)], "arrival_cancelled"),
        ([turn(SIBT=14), turn(cancelled=True, arrival_cancelled=True)], ""),
        ([turn(SIBT=14), turn(cancelled=True, arrival_cancelled=False)], ""),
        ([turn(AIBT=11), turn(cancelled=True)], ""),
        ([turn(cancelled=True)], ""),
        ([turn(cancelled=True), turn(TOBT=16)], "until it is reinstated"),
        ([turn(cancelled=True), turn(SOBT=15)], "until it is reinstated"),
    ],
)
async def test_the_reply_tells_what_a_cancellation_leaves_standing(depot, messages, why):
    said = " ".join((await send(depot, turn(SOBT=15), *messages)).ignored)
    assert why in said and bool(said) == bool(why)


@pytest.mark.parametrize(
    ("mend", "hour"),
    [(lands(linked="QX2"), 12), (leaves(SOBT=15), 12), (lands(cancelled=True), 12), ({}, 15.1)],
)
async def test_an_alarm_tells_of_arrival_work_that_may_be_planned_twice(depot, mend, hour):
    await send(depot, lands(SIBT=13), turn(SOBT=15), turn("QX4", SOBT=12.5), turn("QX6", SOBT=40))
    (said,) = link_alarms(depot.fleet.duty_registry, NOON).values()
    assert f"QX1-ARR-{DAY}" in said and f"QX2-{DAY}" in said and "assume_arrivals" in said
    await send(depot, mend)
    assert not link_alarms(depot.fleet.duty_registry, at(hour))


async def test_an_unknown_type_is_named_until_it_is_corrected(depot):
    await send(depot, turn(SOBT=15, aircraft="Skywhale"))
    assert "Skywhale" in aircraft_alarms(depot.fleet.duty_registry)["aircraft_types"]
    await send(depot, turn(aircraft="Airbus A320neo"))
    assert not aircraft_alarms(depot.fleet.duty_registry)


async def test_the_simulated_ramp_tells_the_gateway_of_the_work_that_it_does(depot):
    rows = [
        FlightRow("QX", "1", None, scheduled_arrival=at(13), actual_arrival=at(14)),
        FlightRow("QX", "2", at(15), at(15.5)),
        FlightRow("QX", "3", at(17), cancelled=True, scheduled_arrival=at(16)),
        FlightRow("QX", "4", at(19), scheduled_arrival=at(18), arrival_cancelled=True),
    ]
    peer = fleet_peer(depot.state.site, rows, [], None, NOON)
    await send(depot, *(message for _, message in peer._bulletins))
    assert (
        work(depot.fleet.duty_registry) == "QX1-ARR/belt 14, QX2/tug 15.5, QX3/belt 16, QX4/tug 19"
    )


def old_flight(number, *times, cancelled=None, **more):
    """As release 2b6bd12 writes it. Later ones add `stand`."""
    ends = ("scheduled_departure", "expected_departure", "actual_departure", "scheduled_arrival")
    body = dict(zip((*ends, "expected_arrival"), (t and at(t) for t in times), strict=True))
    body = {"id": f"{number}-{DAY}", **body, "aircraft": "B738", "cancelled": cancelled, **more}
    return StoredFact("flight", body["id"], json.dumps(body), at(48))


async def test_turnarounds_that_earlier_releases_stored_give_the_same_duties(depot):
    begun, pin = (
        {"vehicle": "belt", "start": at(13), "end": at(14)},
        {"start": 0, "vehicle": "belt"},
    )
    saved = [
        old_flight("QX2", 15, 16, None, 12.5, 13),
        old_flight("QX4", 18, None, 19, None, None, stand="7"),
        old_flight("QX6", 22, None, None, 20, None, cancelled=True),
        StoredFact("begun", f"QX2-{DAY}/belt.1", json.dumps(begun), at(48)),
        StoredFact("pin", f"QX4-{DAY}/belt.1", json.dumps(pin), at(48)),
    ]
    registry = depot.fleet.duty_registry
    registry.restore(saved)
    assert work(registry) == "QX2/belt 13, QX2/tug 16, QX4/belt 18, QX4/tug 19"
    first, _, pinned, _ = registry.duties(at(0), at(24))
    assert (first.id in registry.begun, first.flight) == (True, f"QX2-{DAY}")
    assert (pinned.vehicle, pinned.stand) == ("belt", "7")
    registry._save = saved.append
    await send(depot, turn(EOBT=15.5), turn("QX6", cancelled=False))
    after = "QX2/belt 13, QX2/tug 15.5, QX4/belt 18, QX4/tug 19, QX6/belt 20, QX6/tug 22"
    assert work(registry) == work(DutyRegistry(depot.state, saved)) == after
