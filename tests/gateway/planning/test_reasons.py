"""What the plan tells the shift lead of a vehicle that waits."""

import pytest

from optimizer.events import EventSignal, SignalKind
from tests.gateway.planning.support import HOUR, PlannedDepot
from tests.sites import NOON

CHEAP_FROM_16 = """
[[energy]]
hours = "12:00-16:00"
rate = 0.30

[[energy]]
rate = 0.05
"""


@pytest.mark.parametrize(
    ("event_hours", "why"),
    [
        ((1,), "power is cheaper"),
        ((4,), "the utility event ends"),
        ((1, 4), "the utility event ends"),
    ],
)
def test_a_wait_is_blamed_on_an_event_only_if_it_ends_with_the_event(tmp_path, event_hours, why):
    (tmp_path / "rates.toml").write_text(CHEAP_FROM_16)
    depot = PlannedDepot(tmp_path, site={"tariff": "rates.toml"})
    ends = [NOON + hours * HOUR for hours in event_hours]
    signals = [
        EventSignal("e", SignalKind.FLEET_MAX, start, end, 0.0)
        for start, end in zip([NOON, *ends], ends, strict=False)
    ]
    depot.state.set_event_signals("utility", signals)
    depot.arrive("A", kwh=50, hours=5)
    depot.run(0.05)
    assert depot.controller.reasons()["A"] == f"Waiting until 16:00, when {why}."
