"""What must not stand between an overload and its cuts."""

from types import SimpleNamespace

import pytest

from gateway.control.policy import PowerRequest
from gateway.state.session import ChargingNeeds
from gateway.state.setpoints import SetpointResult
from tests.gateway.control.bench import Bench
from tests.sites import METER, make_site


@pytest.fixture
def observed(bench):
    snapshots = []
    bench.controller.observers.append(SimpleNamespace(observe=snapshots.append))
    bench.setpoints.clear()
    return snapshots


def test_the_observers_wait_for_the_cycle_after_a_cut(bench, observed):
    bench.base_load_kw = 170
    bench.run(1)
    assert (len(bench.setpoints), len(observed)) == (2, 0)
    bench.run(1)
    assert len(observed) == 1


def test_they_never_miss_two_cycles_running(bench, observed):
    for bench.base_load_kw in (110, 130, 160, 195):
        bench.run(1)
    assert (len(bench.setpoints), len(observed)) == (8, 2)


def test_they_do_not_wait_for_a_cut_that_no_limit_needs(bench, observed):
    bench.base_load_kw = 50
    bench.run(40)
    bench.requests = {"A": PowerRequest(0)}
    bench.run(1)
    assert (bench.setpoint_kw("A"), len(observed)) == (0, 41)


def test_they_do_not_wait_when_the_next_cycle_is_minutes_away(bench, observed):
    bench.controller.step_s, bench.base_load_kw = 300, 170
    bench.run(1)
    assert (len(bench.setpoints), len(observed)) == (2, 1)


def test_the_deepest_cut_is_sent_first(bench):
    bench.requests = {"A": PowerRequest(25)}
    bench.run(60)
    bench.setpoints.clear()
    bench.base_load_kw = 190
    bench.run(1)
    assert [setpoint.connector_id for setpoint in bench.setpoints] == ["B", "A"]


def quick_cut(bench, base_load_kw):
    """The meter shows that load between two cycles."""
    bench.base_load_kw = base_load_kw
    bench.state.site_meter_read(0, base_load_kw + bench.kw())
    setpoints = bench.controller.cut()
    bench._deliver(setpoints)
    return setpoints


def test_an_overload_is_cut_before_the_policy_is_asked_and_the_cycle_has_nothing_to_add(bench):
    ends = {setpoint.connector_id: setpoint.expires for setpoint in bench.setpoints}
    asked = bench.controller.policy_output
    cuts = quick_cut(bench, 150)
    assert bench.controller.policy_output is asked
    assert sum(cut.kw for cut in cuts) == pytest.approx(50)
    assert all(ends[cut.connector_id] <= cut.expires <= ends[cut.connector_id] + 1 for cut in cuts)
    assert bench.controller.cycle() == []


def test_a_rise_within_the_limit_waits_for_the_cycle(bench):
    bench.base_load_kw = 20
    bench.run(40)
    assert quick_cut(bench, 90) == []


def test_a_quick_cut_raises_nobody(bench):
    bench.requests = {"A": PowerRequest(10)}
    bench.run(60)
    bench.requests = {}
    bench.answers["A"] = SetpointResult.REFUSED
    bench.run(1)
    assert [cut.connector_id for cut in quick_cut(bench, 180)] == ["B"]


@pytest.mark.parametrize("change", ["left", "replaced", "offline"])
def test_a_quick_cut_passes_over_a_session_that_has_gone(bench, change):
    chargers = bench.state.chargers
    chargers.needs_reported("B", ChargingNeeds(bidirectional=False))
    bench.run(1)
    chargers.lost("A") if change == "offline" else chargers.session_ended("A")
    if change == "replaced":
        chargers.session_started("A", "the next", "TUG1")
    assert [cut.connector_id for cut in quick_cut(bench, 190)] == ["B"]


def test_there_is_no_quick_cut_beside_a_discharge(bench):
    bench.requests = {"A": PowerRequest(-20)}
    bench.run(60)
    assert bench.setpoint_kw("A") < 0
    assert quick_cut(bench, 190) == []


def test_nor_after_a_reload(bench, tmp_path):
    bench.reload(make_site(tmp_path))
    assert quick_cut(bench, 190) == []


@pytest.fixture
def one_way(bench):
    for name in "AB":
        bench.state.chargers.needs_reported(name, ChargingNeeds(bidirectional=False))
    bench.run(1)


@pytest.mark.usefixtures("one_way")
def test_what_the_chargers_report_of_a_rise_is_not_cut_as_the_buildings(bench):
    """A slow meter shows their start and 10 kW more of building in one step."""
    bench.requests = {"A": PowerRequest(0), "B": PowerRequest(0)}
    bench.run(60)
    bench.requests, bench.meter_silent, bench.report_every = {}, True, 1
    bench.run(5)
    assert bench.kw() == pytest.approx(100, abs=0.1)
    quick_cut(bench, 110)
    bench._deliver(bench.controller.cycle())
    assert bench.setpoint_kw("A") + bench.setpoint_kw("B") == pytest.approx(90, abs=0.1)


@pytest.mark.usefixtures("one_way")
def test_a_quick_stop_is_never_minus_zero_which_reads_as_discharge(bench):
    assert [str(cut.kw) for cut in quick_cut(bench, 210)] == ["0.0", "0.0"]


def test_a_quick_cut_passes_over_a_charger_that_may_have_lost_its_lease(bench):
    """It may be back on its fallback, from which the cut would be a raise."""
    bench.state.connectors["A"].tracker.doubt()
    assert [cut.connector_id for cut in quick_cut(bench, 130)] == ["B"]


def test_a_rise_past_the_limit_is_cut_where_a_second_meter_has_part_of_the_load(tmp_path):
    """The first meter alone stays under the limit, and an unreported raise could explain it."""
    second = METER | {"port": 503, "includes_chargers": False}
    bench = Bench(make_site(tmp_path, extra_meters=[second]), report_every=1)
    bench.base_load_kw, bench.requests = 20, {"A": PowerRequest(10), "B": PowerRequest(10)}
    bench.plug("A", "TUG1")
    bench.plug("B", "TUG2")

    def run(seconds):
        for _ in range(seconds):
            bench.state.site_meter_read(1, 80 + bench.clock.elapsed_s % 2 / 1000)
            bench.run(1)

    run(40)
    bench.requests, bench.report_every, bench.gain = {}, 1000, 0.5
    run(3)
    bench.base_load_kw = 80
    run(2)
    assert 80 + bench.site_kw[-1] <= 200
