from contextlib import AsyncExitStack

from gateway.web.client import target_of
from tests.gateway.web.harness import OPERATOR, TOKENS, VIEWER, ServiceHarness, iso

FEED = "feed-0123456789abcdef"


async def test_alarms_are_ranked_acknowledged_searched_and_kept_through_a_restart(
    start, tmp_path, free_port
):
    async with AsyncExitStack() as first_life:
        harness = ServiceHarness(tmp_path, free_port)
        await harness.start(first_life)
        state = harness.runtime.state
        state.alarms.set("charger_clock", "A", "A's clock is off.")
        state.alarms.set("port", "a server", "Its port is taken.")
        state.chargers.status_reported("A", "Faulted")
        state.chargers.status_reported("B", "Faulted")
        status = await harness.shows("status", lambda status: len(status["alarms"]) == 4)
        assert [(a["severity"], a["subject"]) for a in status["alarms"]] == [
            ("critical", "a server"),
            ("warning", "B"),
            ("warning", "A"),
            ("info", "A"),
        ]
        fault = {"kind": "charger_fault", "subject": "A"}
        assert (await harness.post("alarms/acknowledge?preview=true", **fault)).json["preview"]
        assert state.alarms.active["charger_fault", "A"].acknowledged is None
        assert (await harness.call("POST", "alarms/acknowledge", VIEWER, json=fault)).status == 403
        assert (await harness.post("alarms/acknowledge", kind="meter", subject="A")).status == 404
        await harness.post("alarms/acknowledge", **fault)
        assert "shift lead acknowledged" in (await harness.post("alarms/acknowledge", **fault)).text
        before = (await harness.get("status"))["alarms"][2]
        assert (before["acknowledged_by"], bool(before["acknowledged"])) == ("shift lead", True)
        state.chargers.status_reported("B", "Available")
    harness = await start()
    harness.runtime.state.chargers.status_reported("A", "Faulted")
    (after,) = (await harness.shows("status", lambda status: status["alarms"]))["alarms"]
    assert after | {"message": ""} == before | {"message": ""}
    past = await harness.get("alarms?find=FAULT")
    assert ([a["subject"] for a in past["alarms"]], past["more"]) == (["B"], False)
    older = await harness.call("GET", "alarms", params={"before": past["alarms"][0]["since"]})
    assert older.json == {"alarms": [], "more": False}
    assert [a["action"] for a in (await harness.get("log"))["actions"]] == ["acknowledge"]
    assert (await harness.call("GET", "alarms?limit=0")).status == 422


async def test_a_feed_sends_flights_and_forecasts_and_nothing_else(start):
    harness = await start(
        host="0.0.0.0",
        web={"tokens": [{"name": "airport", "role": "feed", "token": FEED}, TOKENS[0]]},
    )
    assert target_of(harness.runtime.site.web).token == OPERATOR
    assert (await harness.call("GET", "caller", FEED)).json == {"name": "airport", "role": "feed"}
    forecast = {"start": iso(0), "kw": [100, 100]}
    assert (await harness.call("PUT", "forecast", FEED, json=forecast)).status == 200
    message = {
        "flights": [{"flight": "UA9", "SOBT": iso(7200)}],
        "duties": [
            {"id": "mail", "start": iso(3600), "minutes": 20, "energy_kwh": 5},
            {"id": "other", "cancelled": True},
        ],
        "hold": {"start": iso(0)},
        "weather": {"condition": "snow"},
    }
    receipt = (await harness.call("POST", "feed", FEED, json=message)).json
    assert receipt["taken"] == 1
    assert ["only flights" in refusal for refusal in receipt["refused"]] == [True] * 4
    assert not harness.runtime.dispatcher.duty_registry.holds
    assert list(harness.runtime.state.links.heard_at) == ["The posted feed"]
    paths = (await harness.call("GET", "openapi.json", OPERATOR)).json["paths"]
    let_in = {
        (method, path)
        for path, methods in paths.items()
        for method in methods
        if (await harness.call(method, path, FEED)).status != 403
    }
    assert let_in == {
        ("get", "/healthz"),
        ("get", "/api/v1/caller"),
        ("post", "/api/v1/feed"),
        ("put", "/api/v1/forecast"),
    }
