import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from optimizer.allocator import (
    HardLimit,
    PowerClaim,
    Priority,
    TargetBand,
    allocate,
    window_allowance_kw,
)

DC = PowerClaim(50, 0, 50)
AC = PowerClaim(11, 4, 11, running=True)
STOPPED = AC._replace(running=False)
V2G = PowerClaim(0, 0, 50, max_discharge_kw=20, standby_kw=20)


def site(claims, charge_kw=math.inf, discharge_kw=math.inf):
    return [HardLimit([(i, 1.0) for i in range(len(claims))], charge_kw, discharge_kw)]


@pytest.mark.parametrize(
    ("claims", "headrooms", "band", "expected"),
    [
        pytest.param([DC, DC], (200,), TargetBand(), [50, 50], id="the plan, when it fits"),
        pytest.param([DC, DC], (60,), TargetBand(), [30, 30], id="a limit is shared"),
        pytest.param(
            [DC, DC._replace(priority=Priority.RESERVE)],
            (60,),
            TargetBand(),
            [10, 50],
            id="reserve first",
        ),
        pytest.param(
            [DC._replace(priority=Priority.RESERVE)],
            (),
            TargetBand(peak_kw=0),
            [50],
            id="reserve beats a peak",
        ),
        pytest.param(
            [DC._replace(priority=Priority.URGENT)],
            (),
            TargetBand(event_kw=0),
            [50],
            id="urgent beats an event",
        ),
        pytest.param(
            [DC, V2G], (), TargetBand(event_kw=-5), [0, -5], id="charging stops before discharge"
        ),
        pytest.param(
            [DC._replace(priority=Priority.URGENT), V2G],
            (),
            TargetBand(peak_kw=20),
            [40, -20],
            id="urgent is cut last",
        ),
        pytest.param([V2G], (9, 7), TargetBand(event_kw=-15), [-7], id="no forbidden export"),
        pytest.param(
            [DC, V2G._replace(want_kw=-20)],
            (30,),
            TargetBand(),
            [30, -20],
            id="discharge earns no credit",
        ),
        pytest.param(
            [V2G._replace(want_kw=-20)],
            (),
            TargetBand(peak_kw=-8, fill=True),
            [-8],
            id="no needless discharge",
        ),
        pytest.param(
            [PowerClaim(5, 0, 50, up_to_kw=30)],
            (),
            TargetBand(peak_kw=40, fill=True),
            [30],
            id="spare headroom is used",
        ),
        pytest.param(
            [DC, V2G._replace(standby_kw=0)],
            (-12,),
            TargetBand(overload_kw=12),
            [0, -12],
            id="overload",
        ),
        pytest.param([V2G], (), TargetBand(offset_kw=7), [7], id="offset up"),
        pytest.param(
            [V2G._replace(standby_kw=0)], (), TargetBand(offset_kw=-7), [-7], id="offset down"
        ),
        pytest.param(
            [AC._replace(turn=1), AC, AC], (9,), TargetBand(), [0, 5, 4], id="minimums take turns"
        ),
        pytest.param(
            [AC, STOPPED], (8.2,), TargetBand(), [8.2, 0], id="a second start needs a margin"
        ),
        pytest.param([STOPPED], (4.2,), TargetBand(), [4.2], id="the only start needs none"),
        pytest.param(
            [AC, STOPPED._replace(priority=Priority.RESERVE)],
            (4.5,),
            TargetBand(),
            [0, 4.5],
            id="the reserve takes the only minimum",
        ),
        pytest.param(
            [AC._replace(turn=900), STOPPED._replace(turn=-900)],
            (4.5,),
            TargetBand(),
            [0, 4.5],
            id="the only minimum is passed on",
        ),
        pytest.param(
            [PowerClaim(7, 1.4, 7), STOPPED._replace(priority=Priority.RESERVE)],
            (3,),
            TargetBand(),
            [3, 0],
            id="headroom too small for the first goes to the next",
        ),
        pytest.param(
            [PowerClaim(7, 1.4, 7), STOPPED._replace(priority=Priority.RESERVE)],
            (3,),
            TargetBand(peak_kw=0),
            [0, 0],
            id="but not over a peak",
        ),
        pytest.param(
            [AC._replace(want_kw=1)], (), TargetBand(), [4], id="a request below the minimum"
        ),
    ],
)
def test_allocation(claims, headrooms, band, expected):
    assert allocate(claims, site(claims, *headrooms), band) == pytest.approx(expected)


def test_headroom_that_a_circuit_cannot_use_goes_to_the_others():
    claims = [DC, DC]
    hard_limits = [HardLimit([(0, 1.0)], 10, 10), *site(claims, 60)]
    assert allocate(claims, hard_limits, TargetBand()) == pytest.approx([10, 50])


power = st.floats(0, 80)
claims_of_any_kind = st.lists(
    st.builds(
        PowerClaim,
        want_kw=st.floats(-80, 80),
        min_kw=st.sampled_from([0, 1.4, 4.1]),
        max_kw=power,
        max_discharge_kw=st.just(0) | power,
        up_to_kw=power,
        standby_kw=power,
        priority=st.sampled_from(Priority),
        running=st.booleans(),
    ),
    max_size=8,
)
bands = st.builds(
    TargetBand,
    peak_kw=st.just(math.inf) | st.floats(-100, 200),
    event_kw=st.just(math.inf) | st.floats(-100, 200),
    floor_kw=st.just(-math.inf) | st.floats(-100, 200),
    fill=st.booleans(),
    offset_kw=st.just(0) | st.floats(-50, 50),
    overload_kw=st.floats(-200, 20),
)


@given(claims_of_any_kind, bands, st.data())
def test_no_request_breaks_a_hard_limit(claims, band, data):
    headrooms = st.floats(-10, 150)
    hard_limits = [
        HardLimit(
            [(i, weight) for i in range(len(claims)) if data.draw(st.booleans())],
            data.draw(headrooms),
            data.draw(headrooms),
        )
        for weight in (1 / 3, 1.0)
    ] + site(claims, data.draw(headrooms), data.draw(headrooms))
    kw = allocate(claims, hard_limits, band)
    for value, claim in zip(kw, claims, strict=True):
        assert -claim.max_discharge_kw - 1e-6 <= value <= claim.max_kw + 1e-6
        assert value == 0 or abs(value) >= claim.min_kw - 1e-6
    for limit in hard_limits:
        assert sum(w * max(kw[i], 0) for i, w in limit.members) <= max(limit.charge_kw, 0) + 1e-6
        if any(kw[i] < 0 for i, _ in limit.members):
            assert -sum(w * kw[i] for i, w in limit.members) <= limit.discharge_kw + 1e-6


@given(claims_of_any_kind, st.floats(0, 30), st.floats(0, 12), st.data())
def test_whenever_the_headroom_holds_a_minimum_somebody_charges(claims, site_kw, circuit_kw, data):
    claims = [claim._replace(want_kw=80) for claim in claims]
    inner = [(i, 1.0) for i in range(len(claims)) if data.draw(st.booleans())]
    kw = allocate(claims, [HardLimit(inner, circuit_kw, 0), *site(claims, site_kw)], TargetBand())
    for i, claim in enumerate(claims):
        headroom_kw = min(site_kw, circuit_kw) if (i, 1.0) in inner else site_kw
        if min(headroom_kw, claim.max_kw) >= max(claim.min_kw, 0.1):
            assert sum(kw) > 0


def test_a_spike_early_in_a_window_is_paid_back():
    used_kwh = 400 * 180 / 3600
    allowed_kw = window_allowance_kw(200, used_kwh, metered_s=180, left_s=720)
    assert (used_kwh + allowed_kw * 720 / 3600) * 4 == pytest.approx(200, abs=0.5)


def test_time_without_a_meter_is_not_taken_for_time_without_load():
    assert window_allowance_kw(200, 0.0, metered_s=0, left_s=100) == 200
