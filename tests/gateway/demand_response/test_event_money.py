"""An event asks for 50 kW from 17:00 to 18:00. It pays 2 a kWh, and a kWh missed costs 3."""

import pytest

from tests.gateway.demand_response.bench import EventBench, call, make_site
from tests.gateway.demand_response.test_manager import SHED, Plans, paid_bench


def taking_part(until_hour, shed_kw=50, **terms):
    bench = paid_bench(Plans(), penalty_per_kwh=3, adjustment="none", **terms)
    bench.hear(SHED)
    bench.run_to(min(5, until_hour))
    bench.fleet_kw = 40 - shed_kw
    bench.run_to(until_hour)
    return bench


def lines(bench):
    event = bench.shown()
    amounts = {line["label"]: line["amount"] for line in event["lines"]}
    figures = event["settlement"] or event["expected_in_force"]
    assert sum(amounts.values()) == pytest.approx(event["net"], abs=1e-9)
    assert event["net"] == figures["net_value"]
    return amounts


def test_a_settled_events_lines_add_up_to_the_cent():
    # Rounded apart from its parts, the net value would be 93.95.
    bench = taking_part(6, shed_kw=49.8693)
    assert lines(bench) == {
        "Payment": 99.74,
        "Penalty": -0.39,
        "Battery wear": -0.42,
        "Change in the bill": -5,
    }
    assert bench.shown()["net"] == 93.93


def test_an_event_that_is_declined_in_advance_is_expected_to_earn_nothing():
    bench = taking_part(4)
    whole = {"Payment": 100, "Battery wear": -1, "Change in the bill": -5}
    assert lines(bench) == whole
    bench.manager.decide("a", False, "Kim")
    assert (lines(bench), bench.shown()["expected"]["payment"]) == ({"Payment": 0}, 100)
    bench.manager.decide("a", None, "Kim")
    bench.cycle()
    assert lines(bench) == whole
    bench.hear(call(kind="delta", values=[-50], at=5, revision=1, status="cancelled"))
    assert lines(bench) == {"Payment": 0}


def test_an_event_that_is_left_is_expected_to_settle_as_it_does():
    bench = taking_part(5.25)
    bench.manager.decide("a", False, "Kim")
    expected = lines(bench)
    assert (expected["Payment"], expected["Penalty"]) == (25, -112.5)
    bench.fleet_kw = 40
    bench.run_to(6)
    assert bench.shown()["settlement"]
    assert lines(bench) == expected


def test_an_event_that_is_taken_up_again_keeps_what_was_missed():
    bench = taking_part(5.25)
    bench.manager.decide("a", False, "Kim")
    bench.fleet_kw = 40
    bench.run_to(5.5)
    bench.manager.decide("a", True, "Kim")
    assert (lines(bench)["Payment"], lines(bench)["Penalty"]) == (75, -37.5)


def test_an_event_that_is_left_keeps_its_part_of_the_capacity_payment():
    bench = taking_part(5.5, payment_per_kw_month=10)
    assert lines(bench)["Payment"] == 100 + 10 * 50
    bench.manager.decide("a", False, "Kim")
    assert lines(bench)["Payment"] == 50 + 10 * 25


def test_what_is_not_known_has_no_net_value():
    bench = EventBench(make_site([{"payment_per_kwh": 2}]))
    bench.hear(call())
    assert (bench.shown()["lines"], bench.shown()["net"]) == ([], None)
    bench.fleet_kw = -10
    bench.run_to(2)
    assert "no baseline" in bench.shown()["settlement"]["note"]
    assert bench.shown()["net"] is None
