"""The campaign's wire: the product's profile, clock and meter code against a charger's truth."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.faults.wire import Wire
from gateway.common.clock import SimulatedClock
from gateway.state.setpoints import Setpoint, SetpointResult
from tests.sites import NOON, make_site

ERRORS = st.sampled_from([0, 3600, -3600, 19800, -86400, 45, -45, 7, -7])


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return make_site(tmp_path_factory.mktemp("wire"))


@settings(derandomize=True, deadline=None)
@given(
    ERRORS,
    ERRORS,
    st.booleans(),
    st.sampled_from([40, 0, -20]),
    st.floats(0, 40_000),
    st.sampled_from([None, "restart", 3 * 86400, -300]),
)
def test_a_setpoint_starts_at_once_and_neither_outlasts_nor_passes_what_was_meant(
    site, clock_s, stamp_s, output_side, kw, age_s, disruption
):
    stamp_s = 0 if stamp_s == -clock_s else stamp_s
    clock = SimulatedClock(NOON)
    wire = Wire(
        site,
        site.connectors["A"],
        clock,
        clock_error_s=clock_s,
        stamp_error_s=stamp_s,
        output_side=output_side,
    )
    wire.plug(0)
    wire.session_heard(0)
    clock.advance(age_s)
    if disruption == "restart":
        wire.restart(site, clock)
        wire.session_heard(age_s)
    elif disruption:
        clock.started += disruption
    zero_at_s = 12 if kw < 0 else 20
    sent = wire.send(Setpoint("A", "7", kw, clock.now() + zero_at_s, clock.now() + 20, 1), age_s)
    assert sent.answer is SetpointResult.ACCEPTED and sent.starts <= age_s
    assert 18 - 0.01 <= sent.expires - age_s <= 20
    assert zero_at_s - 2.01 <= sent.zero_at - age_s <= zero_at_s
    assert 0.95 * abs(kw) - 0.001 <= abs(sent.kw) <= abs(kw) + 1e-9 and sent.kw * kw >= 0
    assert 9.5 - 0.001 <= wire.fallback_kw() <= 10 + 1e-9
    for seconds in (10, 20):
        clock.advance(10)
        told = wire.read(wire.sample(sent.kw, age_s + seconds))
    assert told == pytest.approx((kw, 0), abs=0.01)
