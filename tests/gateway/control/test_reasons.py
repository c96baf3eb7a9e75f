"""The sentence that says why a vehicle charges or waits."""

from gateway.state.vehicles import DepartureTarget
from tests.sites import NOON


def test_a_charge_that_dispatch_hurries_is_not_put_down_to_an_operator(bench):
    target = DepartureTarget(NOON + 900, 0.9, at_once=True)
    bench.state.vehicles.set_departure_target("TUG1", target)
    bench.run(1)
    assert bench.controller.reasons()["A"] == "Charging at once: it may be called away soon."


def test_a_vehicle_waits_to_hold_the_peak_down_and_not_for_it(bench):
    bench.base_load_kw = bench.peak_kw = 50
    bench.run(60)
    assert bench.controller.reasons()["A"] == "Waiting, to hold down the month's peak."
