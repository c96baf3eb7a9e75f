"""The rules of what is sent and when, on simulated time."""

import pytest

from gateway.common.clock import SimulatedClock
from gateway.notifications import messages
from gateway.notifications.outbox import Outbox
from gateway.site.notifications import Destination
from gateway.state.alarms import Alarms
from tests.sites import NOON, make_site

FAULT = ("charger_fault", "A")


class Bench:
    """One destination with the default delay of 60 s and gap of 120 s."""

    def __init__(self, **settings):
        self.destination = Destination(name="lead", url="json://127.0.0.1", **settings)
        self.clock, self.stored, self.on = SimulatedClock(NOON), {}, {}
        self.works, self.tries, self.heard = True, [], []
        self.restart()

    def restart(self):
        self.alarms = Alarms(self.clock, lambda a: self.on.update({(a.kind, a.subject): a}))
        self.alarms.carry_over(alarm for alarm in self.on.values() if alarm.cleared is None)
        self.outbox = Outbox(self.destination, self.clock, self.stored.__setitem__)
        self.outbox.restore(filter(None, self.stored.values()))
        self.outbox.follow(self.destination, self.alarms.carried)
        self.alarms.listeners.append(self.outbox.hear)

    def do(self, step):
        if step in ("on", "off"):
            self.alarms.set(*FAULT, "A is faulty." if step == "on" else None)
        elif step in ("meter", "store"):
            self.alarms.set(step, "site", "Something else is wrong.")
        elif step == "seen":
            self.alarms.acknowledge(*FAULT, "lead")
        elif step in ("dead", "alive"):
            self.works = step == "alive"
        elif step == "clock back":
            self.clock.started -= 86_400
        elif step == "restart":
            self.restart()

    def run(self, steps, seconds=1200):
        """Each message, as its second and what it says of the first alarm."""
        for second in range(seconds):
            self.do(steps.get(second))
            self.alarms.end_carried()
            if notices := self.outbox.due():
                self.tries.append(second)
                if self.works:
                    self.outbox.sent(notices)
                    self.heard.append((second, "off" if notices[0].alarm.cleared else "on"))
                else:
                    self.outbox.failed()
            self.clock.advance(1)
        return self.heard


@pytest.mark.parametrize(
    ("steps", "heard"),
    [
        ({0: "on"}, [(60, "on")]),
        ({0: "on", 59: "off"}, []),
        ({0: "on", 59: "seen", 300: "off"}, []),
        ({0: "on", 50: "off", 55: "on"}, [(115, "on")]),
        ({0: "on", 300: "off"}, [(60, "on"), (360, "off")]),
        ({0: "on", 100: "seen", 300: "off"}, [(60, "on"), (360, "off")]),
        ({0: "on", 70: "off"}, [(60, "on"), (180, "off")]),
        ({0: "on", 300: "off", 350: "on", 400: "off", 450: "on"}, [(60, "on")]),
        ({0: "on", 300: "off", 600: "on"}, [(60, "on"), (360, "off"), (660, "on")]),
        ({0: "on", 10: "clock back"}, [(60, "on")]),
        ({0: "on", 10: "store"}, [(60, "on"), (180, "on")]),
        ({0: "on", 10: "meter"}, [(60, "on"), (70, "on")]),
        ({0: "on", 2: "store"}, [(62, "on")]),
        # A dead destination is tried at 60, 65, 75, 95, 135 and 215 s.
        ({0: "on", 1: "dead", 200: "alive"}, [(215, "on")]),
        ({0: "on", 1: "dead", 100: "off", 200: "alive"}, [(215, "off")]),
        ({0: "on", 1: "dead", 100: "seen", 200: "alive"}, []),
        ({0: "on", 1: "dead", 100: "off", 110: "alive", 111: "restart"}, [(111, "off")]),
        # Restarts. An alarm that is not raised again ends 300 s later.
        ({0: "on", 1: "restart", 20: "on"}, [(60, "on")]),
        ({0: "on", 1: "restart"}, [(60, "on"), (301, "off")]),
        ({0: "on", 100: "restart", 200: "on"}, [(60, "on")]),
        ({0: "on", 100: "restart", 200: "on", 500: "off"}, [(60, "on"), (560, "off")]),
        ({0: "on", 10: "seen", 20: "restart", 30: "on"}, []),
        ({0: "on", 300: "off", 301: "restart"}, [(60, "on"), (360, "off")]),
    ],
)
def test_what_is_heard_and_when(steps, heard):
    bench = Bench()
    assert bench.run(steps) == heard
    assert any(bench.stored.values()) == bool(bench.alarms.active)


def test_a_destination_may_do_without_the_word_that_it_cleared():
    bench = Bench(clears=False)
    assert bench.run({0: "on", 300: "off", 600: "on"}) == [(60, "on"), (660, "on")]


def test_a_dead_destination_is_tried_every_five_minutes_in_the_end():
    bench = Bench()
    bench.run({0: "on", 1: "dead"})
    assert bench.tries[-3:] == [375, 675, 975]


@pytest.mark.parametrize(
    ("before", "meanwhile", "then"),
    [({0: "on"}, "off", (120, "off")), ({0: "on", 100: "off"}, "on", (60, "on"))],
)
def test_a_change_while_a_message_is_on_its_way_is_told_next(before, meanwhile, then):
    bench = Bench()
    bench.run(before, 180 if len(before) > 1 else 60)
    on_its_way = bench.outbox.due()
    bench.do(meanwhile)
    bench.outbox.sent(on_its_way)
    assert bench.run({})[-1] == then


def test_an_alarm_that_a_kill_kept_from_the_queue_is_still_sent():
    bench = Bench()
    bench.do("on")
    bench.stored.clear()
    assert bench.run({1: "restart", 2: "on"}) == [(60, "on")]


@pytest.mark.parametrize(
    ("settings", "wanted"),
    [
        ({}, {"meter", "charger_fault"}),
        ({"severity": "critical"}, {"meter"}),
        ({"severity": "info", "except_kinds": ["meter"]}, {"charger_fault", "charger_clock"}),
        ({"kinds": ["charger_clock"]}, {"charger_clock"}),
        ({"severity": "critical", "kinds": ["charger_clock"]}, {"meter", "charger_clock"}),
    ],
)
def test_alarms_are_chosen_by_severity_and_kind(settings, wanted):
    bench = Bench(delay_seconds=0, **settings)
    for kind in ("meter", "charger_fault", "charger_clock"):
        bench.alarms.set(kind, "A", "Something is wrong.")
    bench.alarms.set("link_down", bench.outbox.link, "It would only hear this once it is untrue.")
    assert {notice.alarm.kind for notice in bench.outbox.due()} == wanted


def test_a_burst_that_does_not_end_is_told_all_the_same():
    bench = Bench(delay_seconds=5)
    for second in range(30):
        bench.alarms.set("charger_fault", str(second), "It is faulty.")
        bench.run({}, 1)
    assert len(bench.heard) == 1


def test_two_thousand_chargers_that_drop_make_one_short_message(tmp_path):
    bench = Bench()
    bench.alarms.set_all("charger_offline", {f"C{n}": f"C{n} is offline." for n in range(2000)})
    bench.alarms.set("meter", "site", "The meter is\nsilent.")
    bench.clock.advance(60)
    notices = bench.outbox.due()
    message = messages.about([n.alarm for n in notices], make_site(tmp_path), bench.clock.now())
    assert message.title == "Critical at Test depot: meter, and 2,000 more"
    assert message.body.splitlines() == [
        "Critical since 12:00: The meter is silent.",
        *(f"Warning since 12:00: C{n} is offline." for n in range(5)),
        "And 1,995 more on: charger offline.",
    ]
    bench.outbox.sent(notices)
    bench.clock.advance(3600)
    assert bench.outbox.due() == []
