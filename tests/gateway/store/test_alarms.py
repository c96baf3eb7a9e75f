import math
from contextlib import closing
from functools import partial

import pytest

from gateway.common.clock import SimulatedClock
from gateway.state.alarms import CARRIED_S, Alarms
from gateway.state.records import Alarm
from gateway.store import alarms, control_records, schema

NOW = 1_800_000_000.0


@pytest.fixture
def connection():
    with closing(schema.open_for_writing(":memory:")) as connection:
        yield connection


def started(connection, clock):
    on = Alarms(clock, partial(control_records.save, connection=connection))
    on.carry_over(alarms.still_on(connection))
    return on


def test_a_restart_ends_only_the_alarms_that_do_not_come_back(connection):
    clock = SimulatedClock(NOW)
    on = started(connection, clock)
    on.set_all("charger_fault", {"A": "A is faulty.", "B": "B is faulty."})
    clock.advance(10)
    on.acknowledge("charger_fault", "A", "night shift")
    on.freeze()
    on.set_all("charger_fault", {"C": "Closing its link is no fault."})
    clock.advance(10)
    on = started(connection, clock)
    on.set("charger_fault", "A", None)  # nothing is known of it yet
    clock.advance(CARRIED_S - 1)
    on.end_carried()
    assert (on.active, alarms.past(connection, math.inf, "", 10)) == ({}, ([], False))
    on.set("charger_fault", "A", "A is still faulty.")
    clock.advance(1)
    on.end_carried()
    going_on = Alarm("charger_fault", "A", "A is still faulty.", NOW, None, NOW + 10, "night shift")
    assert list(on.active.values()) == alarms.still_on(connection) == [going_on]
    ended = Alarm("charger_fault", "B", "B is faulty.", NOW, NOW + 20)
    assert alarms.past(connection, math.inf, "", 10) == ([ended], False)
    on.set("charger_fault", "A", None)
    on.set("charger_fault", "A", "A is faulty again.")
    assert on.active["charger_fault", "A"].acknowledged is None


def test_pages_by_whole_seconds_lose_nothing_of_a_burst(connection):
    for number in range(30):
        since = NOW + (5 + number / 100 if 10 <= number < 20 else number / 2)
        control_records.save(Alarm("meter", str(number), "", since, since + 1), connection)
    seen, before, more = [], math.inf, True
    while more:
        page, more = alarms.past(connection, before, "", 4)
        seen, before = seen + [int(alarm.subject) for alarm in page], int(page[-1].since)
    assert seen == list(reversed(range(30)))


@pytest.mark.parametrize(
    ("find", "found"),
    [
        ("éCLAIR", "A"),
        ("charger fault", "A"),
        ("link_down", "B"),
        ("NIGHT", "B"),
        ("%", "B"),
        ("[web]", "B"),
        ("*", ""),
        ("?", ""),
        ("' OR 1 --", ""),
    ],
)
def test_a_search_is_for_plain_text_in_any_case(connection, find, found):
    control_records.save(Alarm("charger_fault", "A", "Éclair is out.", 1, 2), connection)
    control_records.save(Alarm("link_down", "B", "5% of [web]", 1, 2, 1, "night"), connection)
    page, _ = alarms.past(connection, math.inf, find, 10)
    assert "".join(alarm.subject for alarm in page) == found
