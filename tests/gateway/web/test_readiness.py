"""What the status route and command say of readiness, faults, peaks and shadow mode."""

from types import SimpleNamespace

import pytest

from gateway.cli.status import _cells, _summary
from gateway.state.demand_tracker import DemandWindow
from gateway.web.power import _planned
from gateway.web.status import _demand, _projected_kw, peak_state
from simulators.chargers import Fault
from tests.gateway.readiness.support import Depot
from tests.gateway.web.harness import iso


async def test_status_explains_a_departure_a_shortfall_and_a_fault(harness):
    status = await harness.shows("status", lambda s: s["site_kw"])
    assert status["other_kw"] == pytest.approx(100, abs=0.1)
    await harness.plug("A", "TUG1", soc=0.4)
    status = await harness.shows("status", lambda s: s["readiness"]["verdict"] == "yes")
    session = status["chargers"][0]["session"]
    assert (session["needed_soc"], session["remedy"]) == (pytest.approx(0.8), None)
    leaves = iso(600)
    await harness.post("overrides", kind="departure", target="TUG1", departure=leaves)
    status = await harness.shows("status", lambda s: s["readiness"]["verdict"] == "no")
    session, (concern,) = status["chargers"][0]["session"], status["readiness"]["concerns"]
    assert session["departure"][:19] == concern["needed_at"][:19] == leaves[:19]
    assert (concern["vehicle"], concern["charger"], concern["kind"]) == ("TUG1", "A", "short")
    assert concern["shortfall_kwh"] == session["shortfall_kwh"] == pytest.approx(16, abs=1.5)
    assert session["reason"].endswith(concern["text"])
    assert session["remedy"] == concern["remedy"]
    assert f"Ready     NO. {concern['text']} {concern['remedy']}" in _summary(status)
    harness.chargers["A"].set_fault(Fault("GroundFailure", "E42", "Acme", "RCD tripped"))
    status = await harness.shows(
        "status", lambda s: "out of order" in s["chargers"][0]["session"]["reason"]
    )
    row = status["chargers"][0]
    assert (row["fault"]["vendor_error_code"], row["fault"]["info"]) == ("E42", "RCD tripped")
    (alarm,) = (alarm for alarm in status["alarms"] if alarm["kind"] == "charger_fault")
    assert row["fault"]["text"] in alarm["message"]
    assert row["fault"]["since"] == alarm["since"]
    assert row["fault"]["text"] in _cells(row, None, shadow=False)[-1]
    assert _cells(row | {"kw": 50.0, "decided_kw": 20.0}, None, shadow=True)[3:5] == [
        "50.0",
        "20.0",
    ]


def test_shadow_mode_orders_what_it_plans_while_the_chargers_run_flat_out(tmp_path):
    depot = Depot(tmp_path, peak_kw=120)
    policy = depot.state.site.policy.model_copy(update={"mode": "shadow"})
    depot.state.reconfigure(depot.state.site.changed(policy=policy))
    depot._setpoint_kw = lambda name: 50.0
    depot.arrive("A", 60, minutes=180)
    assessment = depot.run(600, step_s=10)
    assert depot.kw["A"] == pytest.approx(50)
    assert depot.controller.allocation.kw[0] == pytest.approx(20, abs=4)
    assert depot.controller.reasons()["A"].startswith("If the gateway were in control: Charging")
    assert assessment.verdict == "yes"


def test_making_up_for_a_slow_start_is_not_over_the_peak():
    window = DemandWindow(0, 900, used_kwh=100 * 60 / 3600, metered_s=60)
    projected_kw = _projected_kw(window, now=690, site_kw=243, held_kw=211)
    assert projected_kw == pytest.approx(211, abs=1)
    assert peak_state(projected_kw, 0, 211) == "planned_rise"
    assert peak_state(_projected_kw(window, 690, 300, 211), 0, 211) == "over"


def test_no_planned_bar_is_above_the_planned_peak(tmp_path):
    """On a new site, late in a window, with a higher load foreseen for tomorrow."""
    depot = Depot(tmp_path, peak_kw=0)
    depot.clock.advance(720)
    depot.planner.accept_forecast({int(depot.at(-12 + 900 + 15 * n)): 252.0 for n in range(8)})
    for name in "ABC":
        depot.arrive(name, 40, minutes=120)
    depot.run()
    runtime = SimpleNamespace(
        policy=depot.planner, controller=depot.controller, site=depot.state.site
    )
    bars_kw = [step["site_kw"] for step in _planned(runtime, depot.clock.now(), None)]
    demands = [_demand(runtime, each, 100) for each in depot.controller.snapshot.demands.values()]
    demand = max(demands, key=lambda each: each["planned_peak_kw"])
    assert depot.planner.current.plan.site_kw[0] > 1.2 * demand["target_kw"]
    assert bars_kw[0] <= demand["target_kw"] + 0.1
    assert demand["target_kw"] < max(bars_kw) == pytest.approx(demand["planned_peak_kw"])
