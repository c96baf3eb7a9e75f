"""An operator's pins, cancellations, holds and outages, on simulated time."""

import json
from concurrent.futures import Future
from datetime import datetime

import pytest

from gateway.adapters.flights import FlightFeed
from gateway.dispatch.facts import OperatorOutage
from gateway.state.vehicles import Telemetry
from optimizer.dispatch import solve
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.greedy import greedy
from optimizer.dispatch.legs import Leg, leg_id
from tests.gateway.dispatch.support import HOUR, MORNING, Apron, CountingWorkers, assert_sound

FIRST, SECOND = "F1/tug.1", "F2/tug.1"


def with_flights(folder, hours=1.5, **settings):
    """TUG01 is much the best choice for the first flight's duty."""
    apron = Apron(folder, socs=[0.9, 0.5, 0.45], **settings)
    apron.duty_registry.flight(Leg("F1", MORNING + hours * HOUR))
    apron.duty_registry.flight(Leg("F2", MORNING + (hours + 0.2) * HOUR))
    apron.run(1)
    return apron


def takers(apron):
    view = apron.dispatcher.view()
    return {each.duty.id: each.vehicle for each in view.duties(view.now + 20 * HOUR)}


def pin(apron, duty_id, name):
    apron.duty_registry.pin(apron.duty_registry.find(duty_id), name)
    apron.dispatcher.operator_changed()


def restarted(folder, apron):
    stored = {fact[:2]: fact for fact in apron.records}.values()
    again = Apron(folder, socs=[0.9, 0.5, 0.45], saved=[fact for fact in stored if fact.body])
    again.clock.started += apron.clock.elapsed_s
    again.records += stored
    again.run(1)
    return again


class SlowWorkers(CountingWorkers):
    """Once `stuck` is a list, each solve is delivered only by `finish`."""

    stuck = None

    def submit(self, function, /, *args):
        solved = super().submit(function, *args)
        if self.stuck is None:
            return solved
        self.stuck.append((Future(), solved.result()))
        return self.stuck[-1][0]

    def finish(self):
        future, result = self.stuck.pop(0)
        future.set_result(result)


def test_every_scheduler_obeys_a_pin_and_a_trial_changes_nothing(tmp_path):
    apron = with_flights(tmp_path)
    registry, stored = apron.duty_registry, len(apron.records)
    draft = registry.draft()
    draft.pin(draft.find(FIRST), "TUG03")
    problem = apron.dispatcher.trial(apron.controller.snapshot, registry, draft).after
    for schedule in (greedy(problem), solve.solve(problem, groups=2)):
        assert_sound(problem, schedule)
        assert {a.duty.id: a.vehicle for a in schedule.assignments}[FIRST] == "TUG03"
    assert (takers(apron)[FIRST], len(apron.records)) == ("TUG01", stored)
    assert apron.dispatcher.up_to_date


@pytest.mark.parametrize("hours", [1.5, 6])
def test_a_solve_that_began_before_a_pin_does_not_undo_it(tmp_path, hours):
    workers = SlowWorkers()
    apron = with_flights(tmp_path, hours, workers=workers)
    usual = apron.told[FIRST]
    other = next(name for name in apron.batteries if name not in apron.told.values())
    workers.stuck = []
    apron.duty_registry.weather("rain")
    apron.run(1)
    pin(apron, FIRST, other)
    for _ in range(2):
        apron.run(1)
        assert apron.told.get(FIRST) != usual
        workers.finish()
    apron.run(1)
    assert apron.told[FIRST] == other


def test_a_change_brings_a_new_schedule_without_waiting_its_turn(tmp_path):
    apron = with_flights(tmp_path, hours=6)
    solves = apron.workers.solves
    for name in ("TUG02", "TUG03"):
        pin(apron, FIRST, name)
        apron.dispatcher.observe(apron.controller.snapshot)
        assert takers(apron)[FIRST] == name
    assert apron.workers.solves == solves + 2


def test_an_operators_word_outlives_the_feeds_repeats_and_a_restart(tmp_path):
    apron = with_flights(tmp_path)
    registry = apron.duty_registry
    mail = Duty("mail", MORNING + 3 * HOUR, 20, 4, vehicle="TUG01")
    bags = Duty("bags", MORNING + 4 * HOUR, 20, 4, vehicle="TUG01")
    registry.duty(mail), registry.duty(bags)
    pin(apron, FIRST, "TUG03"), pin(apron, "bags", None)
    registry.cancel_for_good(registry.find(SECOND)), registry.cancel_for_good(mail)
    registry.set_outage("TUG01", OperatorOutage(MORNING, "lead", "A flat tyre"))
    registry.call_hold(None)
    for _ in range(2):
        registry = apron.duty_registry
        for name in ("F1", "F2"):
            registry.flight(Leg(name, cancelled=True))
            registry.flight(Leg(name, MORNING + 2 * HOUR, cancelled=False))
        registry.cancel("mail"), registry.duty(mail), registry.duty(bags), registry.release()
        apron.state.vehicles.reported("TUG01", Telemetry(state="idle"))
        apron.run(1)
        found = takers(apron)
        assert found.keys() == {FIRST, "bags"} and found[FIRST] == "TUG03"
        assert found["bags"] in ("TUG02", "TUG03")
        assert registry.outages["TUG01"].reason == "A flat tyre"
        assert apron.dispatcher.orders["TUG01"].text == "Out of service."
        assert apron.dispatcher.orders["TUG03"].text.startswith("Ramp hold. ")
        apron = restarted(tmp_path, apron)
    # The next day's duty of the same name is another duty, and nor is a pin expected again.
    apron.duty_registry.duty(Duty("mail", mail.start + 24 * HOUR, 20, 4, kind="tug"))
    assert "mail" in [d.id for d in apron.duty_registry.duties(MORNING, MORNING + 48 * HOUR)]
    problem, _ = apron.dispatcher._scheduler.two_days(apron.controller.snapshot, ())
    assert [duty.id for duty in problem.duties if duty.vehicle == "TUG03"] == [FIRST]


def test_a_hold_stops_a_duty_that_is_due_but_has_not_begun(tmp_path):
    apron = Apron(tmp_path, socs=[0.8])
    apron.dispatcher.duty_reported("TUG01", None)
    apron.duty_registry.flight(Leg("F1", MORNING + 40 * 60))
    apron.run(1)
    assert apron.dispatcher.orders["TUG01"].action == "work"
    apron.duty_registry.call_hold(MORNING + HOUR)
    apron.run(1)
    order = apron.dispatcher.orders["TUG01"]
    assert (order.action != "work", order.duty_start) == (True, MORNING + HOUR)
    apron.duty_registry.lift_holds()
    apron.run(1)
    assert apron.dispatcher.orders["TUG01"].text == f"Start duty {FIRST} now."
    apron.dispatcher.duty_reported("TUG01", FIRST)
    (listed,) = apron.dispatcher.view().duties(MORNING + HOUR)
    assert (listed.vehicle, listed.started, listed.late_s) == ("TUG01", True, 0)


def test_a_stop_has_begun_once_its_vehicle_is_plugged_in(tmp_path):
    apron = Apron(tmp_path, socs=[0.2])
    apron.duty_registry.duty(Duty("D", MORNING + HOUR, 30, 20, kind="tug"))
    apron.run(1)
    stop, charger = apron.dispatcher.view().stops()[0], apron.dispatcher.orders["TUG01"].charger
    assert stop.start > MORNING + 300 and stop.connector_id is None
    apron.connect(charger, "TUG01")
    apron.run(1)
    view = apron.dispatcher.view()
    assert view.stops()[0].start <= view.now and view.stops()[0].connector_id == charger
    assert apron.dispatcher.orders["TUG01"].text.startswith(f"Stay plugged in at {charger}.")


async def test_news_with_no_date_goes_to_the_nearest_flight_of_that_number(tmp_path):
    apron = Apron(tmp_path)
    registry, zone = apron.duty_registry, apron.state.site.zone
    feed = FlightFeed(apron.state, registry)
    for hours in (2 - 24, 2, 2 + 24):
        leaves = MORNING + hours * HOUR
        registry.flight(Leg(leg_id("UA", 9, day_of(leaves, zone)), leaves))
    cancelled = [{"flight": "UA9", "cancelled": True}, {"flight": "UA10", "cancelled": True}]
    result = await feed.take(json.dumps({"flights": cancelled}).encode())
    assert result.taken == 1
    assert result.refused == [
        "flights, item 2: no flight UA10 is known within a day; add SOBT or date"
    ]
    left = registry.duties(MORNING - 48 * HOUR, MORNING + 48 * HOUR)
    assert [(duty.start - MORNING) / HOUR for duty in left] == [-22.75, 25.25]


def day_of(moment, zone):
    return datetime.fromtimestamp(moment, zone).date()
