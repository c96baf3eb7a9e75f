"""An action says what it will do before, and what it did after."""

import re
from dataclasses import replace

from gateway.state.overrides import EMS, OverrideKind
from simulators.physics import Battery
from tests.gateway.web.harness import OPERATOR, iso, until

SHORT = r"TUG1 at A will be [23]\d kWh short at [\d:]+: charging is stopped until"


async def say(harness, path, method="POST", status=200, **body):
    reply = await harness.call(method, path, OPERATOR, json=body)
    assert reply.status == status, reply.text
    if status != 200:
        return reply.json["detail"]
    assert reply.json["preview"] == ("preview=true" in path)
    return " ".join([reply.json["message"], *reply.json["warnings"]])


async def test_overrides_and_commands_say_what_comes_of_them(start, monkeypatch):
    monkeypatch.setattr("optimizer.dispatch.solve._improve", lambda problem, schedule, _: schedule)
    harness = await start()
    state, ask = harness.runtime.state, "overrides?preview=true"
    now = {"kind": "charge_now", "target": "TUG1"}
    assert "A is offline" in await say(harness, ask, **now | {"target": "A"})
    await harness.plug("A", "TUG1", soc=0.3)
    assert "It will charge as fast" in await say(harness, ask, **now)
    assert "TUG2 is not plugged in" in await say(harness, ask, **now | {"target": "TUG2"})

    # The duty takes 30 kWh in 90 minutes, and the tug holds 18.
    duty = {"id": "mail", "vehicle": "TUG1", "start": iso(5400), "minutes": 30, "energy_kwh": 30}
    await harness.post("feed", duties=[duty])
    await harness.shows(
        "status", lambda s: s["chargers"][0]["session"]["departure_source"] == "schedule"
    )
    assert "short" not in await say(harness, ask, kind="stop", minutes=10)
    said = await say(harness, ask, kind="stop", minutes=120)
    assert "will be stopped until" in said and re.search(SHORT, said)
    assert "Its next duty is mail at" in said
    leave = {"kind": "departure", "target": "TUG1"}
    for target in ("TUG1", "A"):
        said = await say(harness, ask, **leave | {"target": target}, departure=iso(9 * 3600))
        assert "TUG1 has work before then: mail at" in said
    assert "work before" not in await say(harness, ask, **leave, departure=iso(5000))
    assert "kWh short" in await say(harness, ask, **leave, departure=iso(300))
    await say(harness, "forecast?preview=true", "PUT", start=iso(0), kw=[100.0, 100.0])
    assert "no preview" in await say(harness, "feed?preview=true", status=422, duties=[])
    assert not state.overrides.active() and not harness.runtime.policy.forecasts.outside_kw

    assert re.search(SHORT, await say(harness, "overrides", kind="stop", minutes=1440))
    said = await say(harness, ask, **now)
    assert "cannot act yet. shift lead has stopped all charging" in said and "fast" not in said
    assert "will cut short the stop that shift lead gave" in await say(harness, ask, kind="stop")
    assert "has cut short the stop" in await say(harness, "overrides", kind="stop")
    assert "will end the stop" in await say(harness, f"{ask}&kind=stop", "DELETE")
    assert "Ended the stop" in await say(harness, "overrides?kind=stop", "DELETE")
    assert "already ended" in await say(harness, "overrides?kind=stop", "DELETE")
    await say(harness, "overrides?kind=pause_v2g", "DELETE", 404)
    log = await harness.shows("log", lambda log: len(log["actions"]) >= 3)
    assert [entry["action"] for entry in log["actions"]] == ["withdraw", "stop", "stop"]
    assert "has cut short" in log["actions"][1]["text"]
    state.overrides.give(OverrideKind.STOP, by="the EMS", seconds=600, target=EMS)
    assert "The EMS has stopped all charging" in await say(harness, ask, **now)
    state.overrides.withdraw(OverrideKind.STOP, by="the EMS", target=EMS)

    path, ask = "charger-commands", "charger-commands?preview=true"
    begin = {"command": "start", "connector": "B"}
    for vehicle in ("TUG1", "tug1"):
        said = await say(harness, path, status=409, **begin, vehicle=vehicle)
        assert "TUG1 is plugged in at A" in said
    seen = (await harness.get("status"))["chargers"][0]["session"]["id"]
    end = {"command": "end", "connector": "A", "session": seen}
    said = await say(harness, ask, **end)
    assert "A will be asked to end the session of TUG1" in said and "does not yet have" in said
    assert "session of TUG1 at A" in await say(harness, ask, command="reset", connector="A")
    harness.chargers["A"].unplug()
    await until(lambda: state.connectors["A"].session is None)
    harness.chargers["A"].plug(Battery(60, 0.5), "TUG2")
    await until(lambda: (session := state.connectors["A"].session) and session.vehicle)
    assert "TUG2 has a new one" in await say(harness, path, status=409, **end)
    sent = {m["action"] for m in (await harness.get("charger-messages?charger=A"))["messages"]}
    assert "TransactionEvent" in sent and not sent & {"RequestStopTransaction", "Reset"}
    harness.chargers["A"].cut_network()
    await until(lambda: not state.connectors["A"].online)
    assert "at A, which is offline" in await say(harness, ask, **begin, vehicle="TUG2")
    state.chargers.status_reported("B", "Faulted")
    assert "B is out of order" in await say(harness, ask, **begin, vehicle="TUG2")
    spec = state.connectors["B"].spec
    state.connectors["B"].spec = replace(spec, group=spec.group.model_copy(update={"kinds": ["x"]}))
    assert "does not fit TUG2" in await say(harness, path, status=409, **begin, vehicle="TUG2")


NUMBERS = (5e-324, 1e-9, 1e308, -1e308, 10**400)
TIMES = ("0001-01-01T00:00:00+14:00", "0001-01-01T00:00", "9999-12-31T23:59:59-12:00", 5e-324)
TEXTS = ("\0", "\ud83d", " ")


def extremes(body):
    """The body with each of its values in turn at the edges of its type."""
    for key, value in body.items():
        if isinstance(value, list):
            yield from (body | {key: [number]} for number in NUMBERS)
        elif key in ("start", "end", "departure"):
            yield from (body | {key: moment} for moment in TIMES)
        else:
            yield from (body | {key: odd} for odd in (TEXTS if isinstance(value, str) else NUMBERS))


async def test_no_extreme_value_is_a_server_error(harness):
    work = {"kind": "vehicle", "start": iso(3600), "minutes": 5, "energy_kwh": 1}
    tug = {"target": "TUG1"}
    said = await say(harness, "overrides", status=422, kind="stop", minutes=5e-324)
    assert "too short" in said
    for method, path, body in [
        ("POST", "overrides", {"kind": "pause_v2g", "minutes": 5}),
        ("POST", "overrides", tug | {"kind": "departure", "departure": iso(600)}),
        ("POST", "stand-downs", {"start": iso(0), "end": iso(600)}),
        ("POST", "charger-commands", {"command": "end", "connector": "A", "session": "1"}),
        ("POST", "holds", {"minutes": 5}),
        ("POST", "duties?preview=true", work),
        ("PUT", "forecast", {"start": iso(0), "step_minutes": 60, "kw": [1.0]}),
    ]:
        for odd in extremes(body):
            reply = await harness.call(method, path, OPERATOR, json=odd)
            assert reply.status in (200, 404, 409, 422), (path, odd, reply.text)
    for path in ("status", "events", "log"):
        await harness.get(path)
