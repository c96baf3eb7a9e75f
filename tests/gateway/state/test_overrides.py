"""Overrides across restarts and steps of the host's clock."""

import pytest

from gateway.state.overrides import EMS, OverrideKind
from gateway.store import control_records, schema
from tests.gateway.control.bench import Bench
from tests.sites import NOON, make_site

HOUR_S, DAY_S = 3600, 86400


@pytest.fixture
def boot(tmp_path):
    """Starts a gateway at some time by its clock, on all that the earlier ones recorded."""
    site, database, lives = make_site(tmp_path), schema.open_for_writing(":memory:"), []

    def start(now, uptime_s=0.0):
        for record in lives.pop().records if lives else ():
            control_records.save(record, database)
        lives.append(bench := Bench(site, now - uptime_s))
        bench.clock.advance(uptime_s)
        bench.state.overrides.restore(control_records.latest_overrides(database))
        bench.run(1)
        return bench

    return start


def stopped(bench, step_s=0.0, after_s=0.0):
    bench.clock.started += step_s
    bench.clock.advance(after_s)
    bench.run(1)
    return bench.controller.snapshot.stopped


@pytest.mark.parametrize("behind_s", [6 * DAY_S, 5 * DAY_S + 3 * HOUR_S])
def test_a_stop_that_lapsed_is_checked_again_when_the_clock_is_set(boot, behind_s):
    boot(NOON).state.overrides.give(OverrideKind.STOP, by="Lead", seconds=10 * HOUR_S)
    bench = boot(NOON + 10 * HOUR_S + 5 * DAY_S - behind_s)
    assert stopped(bench)
    assert (("clock", "host") in bench.alarms()) == (behind_s == 6 * DAY_S)
    assert not stopped(bench, behind_s)
    assert ("clock", "host") not in bench.alarms()


@pytest.mark.parametrize("wrong_s", [-6 * DAY_S, 6 * DAY_S])
def test_a_stop_ends_on_time_after_a_boot_on_a_wrong_clock(boot, wrong_s):
    boot(NOON).state.overrides.give(OverrideKind.STOP, by="Lead", seconds=10 * HOUR_S)
    bench = boot(NOON + HOUR_S + wrong_s)
    assert stopped(bench, -wrong_s)
    assert stopped(bench, after_s=9 * HOUR_S - 60)
    assert not stopped(bench, after_s=120)


@pytest.mark.parametrize("target", ["", EMS])
@pytest.mark.parametrize("wrong_s", [-3 * DAY_S, -600, 600, 3 * DAY_S])
def test_a_stop_given_on_a_wrong_clock_stands_after_a_step_and_a_restart(boot, wrong_s, target):
    first = boot(NOON + wrong_s)
    first.state.overrides.give(OverrideKind.STOP, by="Lead", seconds=HOUR_S, target=target)
    assert stopped(first, -wrong_s)
    second = boot(NOON + 60)
    assert stopped(second, after_s=HOUR_S - 90)
    assert not stopped(second, after_s=60)


def test_a_stop_given_on_a_wrong_clock_stands_after_a_restart_and_a_step(boot):
    boot(NOON - 3 * DAY_S).state.overrides.give(OverrideKind.STOP, by="Lead", seconds=HOUR_S)
    assert stopped(boot(NOON - 3 * DAY_S + 60, uptime_s=60), 3 * DAY_S)
    assert stopped(boot(NOON + 120))


def test_a_withdrawn_stop_does_not_come_back_with_a_step(boot):
    boot(NOON).state.overrides.give(OverrideKind.STOP, by="Lead", seconds=HOUR_S)
    bench = boot(NOON + 60)
    bench.state.overrides.withdraw(OverrideKind.STOP, by="Lead")
    assert not stopped(bench, -30)
    assert not stopped(boot(NOON - DAY_S))


def test_a_stop_that_ended_on_a_clock_that_was_ahead_stays_over(boot):
    first = boot(NOON + 2 * DAY_S)
    first.state.overrides.give(OverrideKind.STOP, by="Lead", seconds=300)
    assert not stopped(first, after_s=400)
    assert not stopped(first, -2 * DAY_S)
    assert not stopped(boot(NOON + HOUR_S))


def test_a_stop_that_is_dated_in_the_future_holds_for_its_length_only_once(boot):
    boot(NOON + 2 * DAY_S).state.overrides.give(OverrideKind.STOP, by="Lead", seconds=300)
    second = boot(NOON)
    assert stopped(second)
    assert not stopped(second, after_s=400)
    assert not stopped(boot(NOON + HOUR_S))
