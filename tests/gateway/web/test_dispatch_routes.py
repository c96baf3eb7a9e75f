"""The timeline and the dispatch controls, on a running service."""

import json
import re
from datetime import datetime

import jsonschema_rs
import pytest

from gateway.dispatch.schedule_view import Flow, ListedDuty
from gateway.state.vehicles import Telemetry
from gateway.web.expected_charge import bars, joined_flows, soc_line
from optimizer.dispatch.duties import Duty
from protocols.flights.plain import read_json
from tests.gateway.web.harness import OPERATOR, VIEWER, iso, until

SITE = {
    "vehicles": [
        {"ids": ["TUG1", "TUG2", "TUG3"], "kind": "tug", "capacity_kwh": 60},
        {"ids": ["BELT1"], "kind": "belt_loader", "capacity_kwh": 30},
    ],
    "duties": [
        {"kind": "tug", "starts_minutes_before_departure": 45, "minutes": 30, "energy_kwh": 20}
    ],
}


def rows_of(timeline):
    return {row["id"]: row for row in timeline["rows"]}


def seconds(stamp):
    return datetime.fromisoformat(stamp).timestamp()


async def test_a_shift_lead_finds_duties_and_changes_them(start, quick_solves):
    harness = await start(**SITE)
    registry = harness.runtime.dispatcher.duty_registry

    async def act(method, path, **body):
        """The preview, which must change nothing, and then the action."""
        said, version = [], registry.version
        for preview in (True, False):
            assert registry.version == version
            url = f"{path}{'&' if '?' in path else '?'}preview={preview}"
            reply = await harness.call(method, url, OPERATOR, json=body)
            assert reply.status == 200, reply.text
            said.append(" ".join([reply.json["message"], *reply.json["warnings"]]))
        return said

    # No tug has reported, yet every duty is listed, with the reason.
    flights = [{"flight": "UA9", "SOBT": iso(3000), "stand": "C71"}]
    flights += [{"flight": "UA12", "SOBT": iso(12 * 3600)}, {"flight": "UA7", "SOBT": iso(2e5)}]
    await harness.post("feed", flights=flights)
    fleet, timeline = await harness.get("fleet"), await harness.get("timeline")
    ua9, ua12 = (duty["id"] for duty in fleet["unassigned"])
    assert (fleet["duties"], timeline["unassigned_count"], timeline["total"]) == ([], 1, 4)
    silent = await harness.shows("timeline", lambda shown: shown["rows"][0]["note"])
    assert [row["outlook"] for row in silent["rows"]] == ["unknown"] * 3 + [None]
    assert silent["rows"][0]["note"].startswith("TUG1 has work")
    assert "No tug in service has reported" in timeline["unassigned"][0]["why_unassigned"]
    assert "TUG2 has not reported" in (await act("POST", "duties/pin", id=ua12, vehicle="TUG2"))[0]
    for name, soc in {"TUG1": 0.9, "TUG2": 0.7, "TUG3": 0.2, "BELT1": 0.9}.items():
        harness.runtime.state.vehicles.reported(name, Telemetry(soc=soc))
    assert "In the new schedule" in (await act("POST", "duties/pin", id=ua12, vehicle=None))[1]

    # A search finds the row, also for a duty beyond the hours that are shown.
    for find, wanted in {"ua 9": ua9, "c71": ua9, "UA12": ua12, ua12: ua12}.items():
        (row,) = (await harness.get(f"timeline?find={find}&hours=2"))["rows"]
        assert [duty["id"] for duty in row["duties"] if duty["matches"]] == [wanted]
    assert (await harness.get("timeline?find=UA7"))["unassigned"][0]["flight"].startswith("UA7-")
    assert list(rows_of(await harness.get("timeline?find=belt loader"))) == ["BELT1"]
    assert (await harness.get(f"timeline?find={ua9[4:8]}"))["total"] == 0  # the year
    pages = [await harness.get(f"timeline?limit=3&offset={offset}") for offset in (0, 3)]
    assert [len(page["rows"]) for page in pages] == [3, 1]
    assert {*rows_of(pages[0]), *rows_of(pages[1])} == {"TUG1", "TUG2", "TUG3", "BELT1"}
    (row,) = (await harness.get("timeline?vehicle=TUG1&hours=1"))["rows"]
    assert (row["order"]["duty"], row["expected_soc"][0]["soc"]) == (ua9, 0.9)
    assert min(point["soc"] for point in row["expected_soc"]) == pytest.approx(0.9 - 20 / 60, 0.01)

    before, _ = await act("POST", "duties/pin", id=ua9, vehicle="TUG3")
    assert "TUG1 gives it up" in before and "TUG3 holds 12 kWh, needs 36 kWh" in before
    late = await harness.shows("timeline", lambda shown: shown["rows"][0]["outlook"] == "at_risk")
    assert (late["rows"][0]["id"], late["unassigned"][0]["vehicle"]) == ("TUG3", "TUG3")
    before, after = await act("POST", "duties/pin", id=ua9, vehicle="BELT1")
    assert "wrong kind: belt loader, not tug" in before
    _, after = await act("POST", "duties/pin", id=ua9, vehicle="TUG2")
    assert after.endswith(f"In the new schedule, TUG2 has {ua9}.")

    before, _ = await act("POST", "out-of-service", vehicle="TUG2", reason="A flat tyre")
    assert f"Nobody does what is pinned to it: {ua9}" in before
    timeline = await harness.get("timeline?vehicle=TUG2")
    assert timeline["rows"][0]["out_reason"] == "A flat tyre"
    assert "out of service" in timeline["unassigned"][0]["why_unassigned"]
    await act("POST", "duties/pin", id=ua9, vehicle=None)
    before, _ = await act("POST", "out-of-service", vehicle="TUG1")
    assert "It gives up" in before and f"may be late as a result: {ua9}" in before
    await act("POST", "return-to-service", vehicle="TUG1")

    work = {"kind": "tug", "start": iso(3 * 3600), "minutes": 20, "energy_kwh": 5}
    before, after = await act("POST", "duties", **work, flight="ua9")
    added = ua9.replace("tug.1", "added.1")
    assert f"Duty {added} will be added" in before and f" has {added}" in after

    before, _ = await act("POST", "holds", minutes=60)
    assert "It moves 2 duties" in before
    timeline = await harness.get("timeline?vehicle=TUG1")
    assert timeline["rows"][0]["order"]["text"].startswith("Ramp hold until ")
    (held,) = [d for d in (await harness.get("fleet"))["duties"] if d["id"] == ua9]
    assert seconds(held["start"]) == pytest.approx(seconds(timeline["holds"][0]["end"]), abs=1)
    assert "shortens" in (await act("POST", "holds", minutes=30))[0]
    assert "brings 2 duties forward" in (await act("DELETE", "holds"))[0]
    assert "already ended" in (await act("DELETE", "holds"))[1]
    assert f"The flight keeps {added}" in (await act("DELETE", f"duties?id={ua9}"))[0]
    await harness.post("feed", flights=[*flights, {"flight": "UA12", "cancelled": True}])
    assert (await harness.get("timeline?hours=24"))["duty_count"] == 1

    for status, method, path, body in [
        (404, "GET", "timeline?vehicle=nobody", None),
        (422, "GET", "timeline?hours=nan", None),
        (422, "GET", "timeline?limit=201", None),
        (422, "POST", "holds", {"minutes": 5e-324}),
        (404, "POST", "out-of-service", {"vehicle": "nobody"}),
        (409, "POST", "out-of-service", {"vehicle": "TUG2"}),
        (422, "POST", "out-of-service", {"vehicle": "TUG3", "reason": "two\nlines"}),
        (409, "POST", "duties", work | {"id": added}),
        (422, "POST", "duties", work | {"kind": "bus"}),
        (422, "POST", "duties", work | {"energy_kwh": 50}),
        (422, "POST", "duties", work | {"start": "0001-01-01T00:00"}),
        (404, "POST", "duties", work | {"vehicle": "nobody"}),
        (404, "POST", "duties/pin", {"id": ua9, "vehicle": "TUG1"}),
        (404, "DELETE", "duties?id=nothing", None),
    ]:
        assert (await harness.call(method, path, OPERATOR, json=body)).status == status, (
            path,
            body,
        )
    assert (await harness.call("POST", "holds", VIEWER, json={})).status == 403
    log = await harness.shows("log", lambda log: log["actions"][0]["action"] == "cancel_duty")
    assert [action["action"] for action in reversed(log["actions"])] == [
        *["pin_duty", "unpin_duty", "pin_duty", "pin_duty", "pin_duty", "out_of_service"],
        *["unpin_duty", "out_of_service", "return_to_service", "add_duty", "hold", "hold"],
        *["lift_hold", "cancel_duty"],
    ]

    # The description of the feed names just the keys that are read.
    operation = (await harness.get("openapi.json"))["paths"]["/api/v1/feed"]["post"]
    schema = operation["requestBody"]["content"]["application/json"]["schema"]
    jsonschema_rs.validate(schema, {"flights": flights, "duties": [work | {"id": "mail"}]})
    for key, field in schema["anyOf"][0]["properties"].items():
        if key not in ("time", "flights"):
            stray = [{"?": 1}] if "items" in field else {"?": 1}
            (refusal,) = read_json(json.dumps({key: stray}).encode()).refused
            read = re.findall(r"\w+", refusal.partition("; use ")[2])
            assert set(read) == field.get("items", field)["properties"].keys()


async def test_a_site_with_no_duties_has_rows_with_the_plans_charging(harness):
    await harness.plug("A", "TUG1", soc=0.4, hours=1)
    harness.runtime.state.chargers.connectors["A"].session.vehicle = None
    assert rows_of(await harness.get("timeline"))["A"]["kind"] == ""
    harness.runtime.state.connectors["A"].session.vehicle = harness.runtime.site.fleet["TUG1"]

    async def charged():
        (row,) = (await harness.get("timeline?find=a&vehicle=TUG1"))["rows"]
        return row["charging"] and row["expected_soc"][-1]["soc"] > 0.79 and row

    row = await until(charged)
    kwh = sum(b["kw"] * (seconds(b["end"]) - seconds(b["start"])) / 3600 for b in row["charging"])
    assert kwh == pytest.approx(0.4 * 60 / 0.95, abs=1.5)
    assert (row["charger"], row["order"], row["duties"]) == ("A", None, [])


def test_steps_join_into_bars_and_add_up_to_the_expected_charge():
    flows = [
        Flow(0, 3600, 10, 9),
        Flow(3600, 7200, 20, 18),
        Flow(7200, 10800, -9, -10),
        Flow(10800, 14400, 0, 0),
    ]
    shown = [(bar.start, bar.end, round(bar.kw, 2)) for bar in bars(flows, 1800, 20000)]
    assert shown == [(1800, 7200, 16.67), (7200, 10800, -9)]
    duty = ListedDuty(Duty("D", 18000, 60), "tug", "TUG1", 18000, 21600, 20)
    times, socs = zip(*soc_line(0.5, 100, 0.9, flows, [duty], (1800, 19800)), strict=True)
    assert times == (1800, 3600, 7200, 10800, 18000, 19800)
    assert socs == pytest.approx([0.5, 0.545, 0.725, 0.625, 0.625, 0.525])


@pytest.mark.parametrize(("stop_ends", "ends"), [(3900, [3600, 9600]), (7200, [3600, 7200, 9600])])
def test_a_stop_counts_once_but_goes_on_past_a_plan_that_ends_early(stop_ends, ends):
    plan, stop, later = Flow(0, 3600, 10, 10), Flow(0, stop_ends, 8, 8), Flow(9000, 9600, 6, 1)
    assert [flow.end for flow in joined_flows([plan], [stop], [later])] == ends
