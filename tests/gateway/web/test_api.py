import asyncio
import threading
import time
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import jsonschema_rs
import pytest

from gateway.state.overrides import EMS, OverrideKind
from gateway.state.vehicles import DepartureTarget, Telemetry
from gateway.store.database import StoreError
from gateway.web.cache import CacheEntry
from gateway.web.status import peak_state
from tests.gateway.web.harness import OPERATOR, VIEWER, iso, until

DUTIES = [
    {"kind": "vehicle", "starts_minutes_before_departure": 45, "minutes": 30, "energy_kwh": 5}
]


async def test_every_answer_matches_the_openapi_document(start, caplog):
    caplog.set_level("ERROR", "gateway")  # parallel test runs cannot pass that name on in a log
    harness = await start(duties=DUTIES)
    await harness.plug("A", "TUG1")
    harness.announce("peak-1")
    harness.runtime.state.alarms.set("test", "one", "A name with half a pair: \ud83d")
    await harness.post("overrides", kind="departure", target="TUG1", departure=iso(7200))
    await harness.post("stand-downs", start=iso(86400), end=iso(90000))
    await harness.post(
        "feed", flights=[{"flight": "UA1", "SOBT": iso(7200)}], hold={"start": iso(9000)}
    )
    await harness.shows("fleet", lambda fleet: fleet["duties"])
    await harness.shows("power", lambda power: power["planned"] and power["asks"])
    await harness.shows("log", lambda log: log["actions"])
    document, checked = await harness.get("openapi.json"), 0
    for path, methods in document["paths"].items():
        content = methods.get("get", {"responses": {"200": {}}})["responses"]["200"].get("content")
        if content and "application/json" in content:
            schema = content["application/json"]["schema"] | {"components": document["components"]}
            query = "?charger=A" if path.endswith("charger-messages") else ""
            jsonschema_rs.validate(schema, await harness.get(path.replace("{id}", "A") + query))
            checked += 1
    assert checked == 15


async def test_status_tells_power_and_readiness_and_never_zero_for_unknown(harness):
    status = await harness.get("status")
    assert (status["mode"], status["site_kw"]) == ("normal", pytest.approx(100, abs=2))
    assert [(row["online"], row["kw"]) for row in status["chargers"]] == [(False, None)] * 2
    await harness.plug("A", "TUG1", soc=0.1, hours=0.1)
    await harness.plug("B", "TUG2", soc=0.85)
    status = await harness.shows("status", lambda s: (s["chargers"][0]["kw"] or 0) > 40)
    counts = {"ready": 1, "on_track": 0, "at_risk": 1, "unknown": 0}
    assert {outlook: status["readiness"][outlook] for outlook in counts} == counts
    assert (status["readiness"]["verdict"], status["readiness"]["vehicles"]) == ("no", counts)
    # It needs 42 kWh, and six minutes give it less than 5.
    assert status["chargers"][0]["session"]["shortfall_kwh"] == pytest.approx(39, abs=3)
    harness.chargers["A"].cut_network()
    status = await harness.shows("status", lambda s: not s["chargers"][0]["online"])
    assert (status["chargers"][0]["kw"], status["readiness"]["unknown"]) == (None, 1)


async def test_only_energy_that_a_duty_depends_on_puts_a_vehicle_at_risk(harness):
    await harness.plug("A", "TUG1", soc=0.4, hours=0.1)
    for least_soc, outlook in ((0.3, "ready"), (0.7, "at_risk")):
        harness.runtime.state.vehicles.set_departure_target(
            "TUG1", DepartureTarget(time.time() + 360, 0.9, least_soc=least_soc)
        )
        await harness.shows("status", lambda status, outlook=outlook: status["readiness"][outlook])


@pytest.mark.parametrize(
    ("projected_kw", "target_kw", "state"),
    [(80, None, "below"), (99, None, "near"), (110, 120, "planned_rise"), (130, 120, "over")],
)
def test_a_window_is_judged_against_the_peak_and_the_plan(projected_kw, target_kw, state):
    assert peak_state(projected_kw, 100, target_kw) == state


async def test_a_stop_reaches_the_chargers_and_is_logged_with_who_gave_it(harness):
    await harness.plug("A", "TUG1")
    assert (await harness.post("overrides", kind="charge_now", target="TUG1")).status == 200
    await until(lambda: harness.chargers["A"].kw > 45)
    await harness.post("overrides", kind="stop", minutes=5)
    assert [o["by"] for o in (await harness.get("status"))["overrides"]] == ["shift lead"] * 2
    await until(lambda: harness.chargers["A"].kw == 0)
    assert (await harness.call("DELETE", "overrides?kind=stop", OPERATOR)).status == 200
    await until(lambda: harness.chargers["A"].kw > 45)
    log = await harness.shows("log", lambda log: len(log["actions"]) == 3)
    assert [(a["by"], a["action"], a["target"]) for a in log["actions"]] == [
        ("shift lead", "withdraw", None),
        ("shift lead", "stop", None),
        ("shift lead", "charge_now", "TUG1"),
    ]
    given, expires = (datetime.fromisoformat(log["actions"][1][key]) for key in ("time", "expires"))
    assert expires - given == timedelta(minutes=5)


async def test_an_operator_returns_a_vehicle_to_service(harness):
    name = next(iter(harness.runtime.site.fleet))
    harness.runtime.state.vehicles.reported(name, Telemetry(state="fault"))
    await harness.shows("fleet", lambda fleet: not fleet["vehicles"][0]["in_service"])
    replies = [
        await harness.post("return-to-service", vehicle=each) for each in (name, name, "nobody")
    ]
    assert [reply.status for reply in replies] == [200, 409, 404]
    await harness.shows("fleet", lambda fleet: fleet["vehicles"][0]["in_service"])
    await harness.shows("log", lambda log: [a for a in log["actions"] if a["target"] == name])


async def test_an_override_expires_and_the_ems_keeps_its_own(harness):
    assert (await harness.post("overrides", kind="pause_v2g", minutes=0.005)).status == 200
    await harness.shows("status", lambda status: not status["overrides"])
    harness.runtime.state.overrides.give(OverrideKind.STOP, by="the EMS", seconds=600, target=EMS)
    refusal = await harness.call("DELETE", "overrides?kind=stop", OPERATOR)
    assert (refusal.status, "only it can withdraw" in refusal.text) == (404, True)
    assert (await harness.call("DELETE", "overrides?kind=stop&target=ems", OPERATOR)).status == 422
    await harness.shows("status", lambda s: s["stopped"] and s["overrides"][0]["from_ems"])
    await harness.shows("log", lambda log: [a for a in log["actions"] if a["by"] == "the EMS"])


async def test_a_departure_without_an_offset_is_on_the_sites_clock(start):
    harness = await start(site={"timezone": "Asia/Kolkata"})
    await harness.plug("A", "TUG1")
    leaves = datetime.now(ZoneInfo("Asia/Kolkata")).replace(microsecond=0) + timedelta(hours=2)
    await harness.post(
        "overrides", kind="departure", target="TUG1", departure=leaves.isoformat()[:19]
    )
    await harness.shows(
        "status", lambda s: s["chargers"][0]["session"]["departure"] == leaves.isoformat()
    )


async def test_a_stop_says_what_it_cannot_reach(harness):
    assert "offline (2)" in (await harness.post("overrides", kind="stop")).json["message"]
    harness.write(policy={"mode": "shadow"})
    await harness.service.reload()
    assert "shadow mode" in (await harness.post("overrides", kind="stop")).json["message"]


async def test_an_operator_starts_and_ends_a_session_and_resets_a_charger(harness):
    async def command(status, name, number="A", **more):
        reply = await harness.post("charger-commands", command=name, connector=number, **more)
        assert reply.status == status, reply.text
        return reply.text

    assert "A is offline" in await command(409, "reset")
    await command(404, "reset", "nobody")
    await command(422, "start")
    await command(422, "end", vehicle="TUG1")
    await harness.plug("A", "TUG1")
    connector = harness.runtime.state.connectors["A"]
    await command(200, "end")
    await until(lambda: connector.session is None)
    await command(200, "start", vehicle="TUG2")
    await until(lambda: connector.session and connector.session.vehicle)
    assert connector.session.vehicle.id == "TUG2"
    await command(200, "reset")
    await until(lambda: harness.chargers["A"].connections == 2)
    log = await harness.shows("log", lambda log: len(log["actions"]) == 4)
    assert [(entry["by"], entry["action"]) for entry in log["actions"]] == [
        ("shift lead", f"charger_{name}") for name in ("reset", "start", "end", "reset")
    ]


async def test_bad_requests_name_their_cause_and_change_nothing(harness):
    leave = {"kind": "departure", "target": "TUG1"}
    for path, body, status, cause in [
        ("overrides", {"kind": "curtail"}, 422, "kind"),
        ("overrides", {"kind": "stop", "minute": 5}, 422, "minute"),
        ("overrides", {"kind": "stop", "minutes": 0}, 422, "greater than 0"),
        ("overrides", {"kind": "stop", "minutes": 1441}, 422, "1440"),
        ("overrides", {"kind": "stop", "minutes": float("nan")}, 422, "minutes"),
        ("overrides", {"kind": "stop", "target": "A"}, 422, "whole depot"),
        ("overrides", {"kind": "charge_now"}, 422, "needs a target"),
        ("overrides", {"kind": "charge_now", "target": "TUG9"}, 404, "TUG9"),
        ("overrides", {"kind": "charge_now", "target": "\ud83d"}, 422, "target"),
        ("overrides", leave, 422, "Give departure"),
        ("overrides", leave | {"departure": iso(-60)}, 422, "next 7 days"),
        ("overrides", leave | {"departure": "9999-12-31T23:59:59"}, 422, "next 7 days"),
        ("overrides", leave | {"departure": "soon"}, 422, "departure"),
        ("events/decision", {"id": "none", "decision": "opt_out"}, 422, "Check the id"),
        ("stand-downs", {"end": "0001-01-01T00:00:00"}, 422, "end after it starts"),
        ("feed", {"fligths": []}, 422, "fligths"),
    ]:
        reply = await harness.post(path, **body)
        assert (reply.status, cause in reply.json["detail"]) == (status, True), (body, reply.text)
    json_type = {"content-type": "application/json"}
    for text in (b"", b"{", b"[]", b"\xff\xfe\xfd", b"[" * 50_000):
        reply = await harness.call("POST", "overrides", OPERATOR, json_type, data=text)
        assert reply.status in (400, 422), reply.text
    assert (await harness.get("log"))["actions"] == (await harness.get("status"))["overrides"] == []


async def test_an_operator_opts_out_of_an_event_and_hands_it_back(harness):
    harness.announce("a/../b?c")
    await harness.shows(
        "status", lambda status: status["events"] and harness.runtime.state.event_signals
    )
    await harness.post("events/decision", id="a/../b?c", decision="opt_out")
    (event,) = (await harness.get("events"))["events"]
    assert (event["decision"], event["decided_by"]) == ("opt_out", "shift lead")
    assert not harness.runtime.state.event_signals
    await harness.post("events/decision", id="a/../b?c", decision="auto")
    assert (await harness.get("events"))["events"][0]["decision"] == "opt_in"
    await harness.post("stand-downs", end=iso(86400))
    events = await harness.get("events")
    assert events["events"][0]["decision"] == "opt_out"
    await harness.call("DELETE", f"stand-downs/{events['stand_downs'][0]['id']}", OPERATOR)
    assert (await harness.get("events"))["events"][0]["decision"] == "opt_in"
    await harness.shows("log", lambda log: len(log["actions"]) == 4)


async def test_the_feed_takes_json_and_aidx(start):
    harness = await start(duties=DUTIES)
    await harness.plug("A", "TUG1")
    duty = {"id": "mail", "vehicle": "TUG1", "start": iso(3000), "minutes": 5, "energy_kwh": 1}
    receipt = (await harness.post("feed", duties=[duty, {"id": "broken"}])).json
    assert (receipt["taken"], len(receipt["refused"])) == (1, 1)
    aidx = f"""<IATA_AIDX_FlightLegNotifRQ xmlns="http://www.iata.org/IATA/2007/00"><FlightLeg>
      <LegIdentifier><Airline>UA</Airline><FlightNumber>77</FlightNumber></LegIdentifier><LegData>
      <OperationTime OperationQualifier="OFB" TimeType="SCT">{iso(9000)}</OperationTime>
      </LegData></FlightLeg></IATA_AIDX_FlightLegNotifRQ>"""
    assert (await harness.call("POST", "feed", OPERATOR, data=aidx)).json["taken"] == 1
    fleet = await harness.shows("fleet", lambda fleet: len(fleet["duties"]) == 2)
    assert [duty["id"][:4] for duty in fleet["duties"]] == ["mail", "UA77"]
    assert fleet["vehicles"][0]["order"]["duty"] == "mail"


async def test_an_outside_forecast_shapes_the_plan(harness):
    async def put(start, kw):
        body = {"start": start, "step_minutes": 60, "kw": kw}
        return await harness.call("PUT", "forecast", OPERATOR, json=body)

    assert "not in W" in (await put(iso(0), [150_000.0])).text
    assert "in the past" in (await put(iso(-86400), [100.0])).text
    assert (await put(iso(0), [100, None, 100, 180, 180, 100])).status == 200

    def highest_kw(power):
        return max((step["other_kw"] for step in power["planned"]), default=0)

    await harness.shows("power", lambda power: highest_kw(power) > 170)
    assert (await put(iso(0), [])).status == 200
    assert not harness.runtime.policy.forecasts.outside_kw


async def test_a_stuck_or_failing_store_holds_up_neither_control_nor_a_stop(harness, monkeypatch):
    await harness.get("money")
    entered, release = threading.Event(), threading.Event()

    def stuck(job):
        entered.set()
        release.wait(60)
        raise StoreError("The store fails. Check the disk.")

    monkeypatch.setattr(harness.runtime.store, "read", stuck)
    reading = asyncio.create_task(harness.call("GET", "export/intervals.csv", VIEWER))
    await until(entered.is_set)
    await harness.post("overrides", kind="stop")
    await harness.shows("status", lambda status: status["stopped"])
    release.set()
    assert ((await reading).status, "disk" in (await reading).text) == (503, True)


async def test_many_screens_share_one_answer_and_a_change_is_never_missed():
    made = []

    async def make():
        made.append(number := len(made) + 1)
        await asyncio.sleep(0.01)
        return number

    shared = CacheEntry(make, 3600)
    assert {a.value for a in await asyncio.gather(*(shared.get() for _ in range(20)))} == {1}
    shared.forget()
    midway = asyncio.create_task(shared.get())
    while len(made) < 2:
        await asyncio.sleep(0)
    shared.forget()
    assert ((await midway).value, (await shared.get()).value) == (2, 3)
