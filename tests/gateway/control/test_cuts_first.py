"""What must not stand between an overload and its cuts."""

from types import SimpleNamespace

import pytest

from gateway.control.policy import PowerRequest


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
