"""Polled feeds, messages that are set aside, and silence. tests/interop has the AMQP broker."""

import json
import ssl
from contextlib import asynccontextmanager, closing

import aiohttp
import pytest
from aiohttp import web

from gateway.adapters.feeds import adapter, set_aside
from gateway.adapters.feeds.clients import source_of
from gateway.adapters.feeds.intake import Intake
from gateway.adapters.feeds.probe import probe_feed
from gateway.adapters.feeds.silence import MQTT_FEED, SilenceWatch
from gateway.adapters.news_order import NewsOrder
from gateway.common.errors import InputError
from gateway.service.checks import advice
from gateway.state.records import Alarm
from gateway.store.database import Store
from gateway.store.file import StoreFile
from protocols.flights.poller import Poller
from protocols.source import SourceError
from tests.gateway.adapters.support import SmallDepot
from tests.gateway.adapters.test_mqtt import hear, linked
from tests.gateway.demand_response.support import certificates, running, until
from tests.sites import NOON, make_site

LINK, SECRET = "Feed AODB", "a-long-shared-secret"
HTTP = {"name": "AODB", "url": "http://127.0.0.1:1/flights"}
AMQP = {"name": "AODB", "url": "amqp://127.0.0.1:1", "queue": "depot"}
FLIGHT = json.dumps({"flight": "ZZ1", "SOBT": NOON + 7200}).encode()
WORK = {
    "vehicles": [{"ids": ["TUG1"], "kind": "tug", "capacity_kwh": 60}],
    "duties": [
        {"kind": "tug", "starts_minutes_before_departure": 0, "minutes": 5, "energy_kwh": 1}
    ],
}


@asynccontextmanager
async def serving(*replies, tls=None):
    """Gives the replies in turn, and the last for good. Yields its url and the headers sent."""
    asked = []

    async def answer(request):
        asked.append(request.headers)
        return web.Response(**replies[min(len(asked), len(replies)) - 1])

    runner = web.ServerRunner(web.Server(answer, access_log=None))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start()
    try:
        scheme, port = "https" if tls else "http", runner.addresses[0][1]
        yield f"{scheme}://127.0.0.1:{port}/flights?key={SECRET}", asked
    finally:
        await runner.cleanup()


def poller(folder, url, **keys):
    return Poller(source_of(make_site(folder, feeds=[HTTP | {"url": url} | keys]).feeds[0]))


async def test_a_poll_brings_only_what_is_new(tmp_path):
    first = {"body": b"1", "headers": {"ETag": '"a"'}}
    async with serving(first, {"status": 304}, {"body": b"1"}, {"body": b"2"}) as (url, asked):
        client = poller(tmp_path, url)
        assert [await client.fetch() for _ in range(4)] == [b"1", None, None, b"2"]
    assert [headers.get("If-None-Match") for headers in asked] == [None, '"a"', '"a"', None]


async def test_each_login_goes_over_mutual_tls(tmp_path):
    files = certificates(tmp_path, "server", "depot")
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=files.ca.pem)
    tls.load_cert_chain(files.server.pem, files.server.key)
    tls.verify_mode = ssl.CERT_REQUIRED
    ours = {"ca_file": "ca.pem", "certificate": "depot.pem", "key": "depot.key"}
    async with serving({"body": b"1"}, tls=tls) as (url, asked):
        for keys, header, value in [
            ({"token": "t"}, "Authorization", "Bearer t"),
            ({"token": "t", "token_header": "X-API-Key"}, "X-API-Key", "t"),
            ({"username": "u", "password": "p"}, "Authorization", "Basic dTpw"),
        ]:
            assert await poller(tmp_path, url, **ours, **keys).fetch() == b"1"
            assert asked[-1][header] == value
        with pytest.raises(SourceError, match="as ca_file"):
            await poller(tmp_path, url).fetch()


@pytest.mark.parametrize(
    ("reply", "said", "wait_s"),
    [
        ({"status": 401}, "Check the login or the token", 0),
        ({"status": 302, "headers": {"Location": "/other"}}, "Redirects are not followed", 0),
        ({"status": 429, "headers": {"Retry-After": "120"}}, "Raise poll_seconds", 120),
        ({"body": b" " * 2_000_001}, "over 2 MB", 0),
        ({"body": b"1", "headers": {"Content-Length": "2"}}, "timed out", 0),
    ],
)
async def test_a_failed_poll_names_its_remedy_and_no_secret(
    tmp_path, monkeypatch, reply, said, wait_s
):
    if said == "timed out":
        monkeypatch.setattr("protocols.flights.poller._TIMEOUT", aiohttp.ClientTimeout(0.05))
    async with serving(reply) as (url, _):
        client = poller(tmp_path, url, token=SECRET)
        with pytest.raises(SourceError, match=said) as failure:
            await client.fetch()
    assert (SECRET in str(failure.value), client.retry_after_s) == (False, wait_s)


async def test_a_polled_feed_outlives_a_bad_page_which_is_set_aside_once(tmp_path):
    page = {"body": b"<html>Please log in</html>"}
    async with serving({"status": 503}, page, page, {"body": FLIGHT}) as (url, _):
        depot = SmallDepot(tmp_path, feeds=[HTTP | {"url": url}], **WORK)
        state, seen = depot.state, []
        state.links.changed = lambda name, up, detail: seen.append(detail)
        hasty = state.site.feeds[0].model_copy(update={"poll_seconds": 0})
        with closing(Store(tmp_path / "state.db")) as store:
            async with running(adapter.FeedsAdapter([hasty], state, depot.feed, store)):
                await until(lambda: "" in seen)
                message = state.alarms.active["feed_refused", LINK].message
    assert "HTTP 503" in seen[0]
    assert ["cannot be used" in detail for detail in seen[1:4]] == [True, True, False]
    assert len(depot.fleet.duty_registry.duties(NOON, NOON + 86400)) == 1
    (kept,) = (tmp_path / "set-aside/AODB").glob("*.body")
    assert (kept.read_bytes(), str(kept.with_suffix(".txt")) in message) == (page["body"], True)
    assert not state.alarms.active


async def test_a_feed_gives_only_flights_and_no_message_stops_it(tmp_path, monkeypatch):
    depot = SmallDepot(tmp_path, feeds=[AMQP])
    with closing(Store(tmp_path / "state.db")) as store:
        intake = Intake(depot.state.site.feeds[0], depot.state, depot.feed, store)
        assert await intake.take(b'{"hold": {}}')
        assert (depot.fleet.duty_registry.holds, depot.state.links.heard_at) == ([], {})
        monkeypatch.setattr(depot.feed, "take", None)  # a fault of ours
        assert await intake.take(FLIGHT)
        assert len(list((tmp_path / "set-aside/AODB").glob("*.body"))) == 2
        (tmp_path / "set-aside").rename(tmp_path / "moved")
        (tmp_path / "set-aside").touch()
        assert not await intake.take(FLIGHT)
    assert "cannot be kept" in depot.state.alarms.active["feed_refused", LINK].message
    depot.clock.advance(3601)
    intake.report(None)
    assert not depot.state.alarms.active


@pytest.mark.parametrize(("bound", "most"), [("_MOST_MESSAGES", 3), ("_MOST_BYTES", 350)])
def test_only_the_newest_are_kept_aside(tmp_path, monkeypatch, bound, most):
    monkeypatch.setattr(set_aside, bound, most)
    for number in range(5):
        set_aside.set_aside(tmp_path, bytes([number]) * 100, ["Bad."], NOON + number)
    assert [file.read_bytes()[0] for file in sorted(tmp_path.glob("*.body"))] == [2, 3, 4]
    assert len(list(tmp_path.iterdir())) == 6


async def test_each_feed_that_is_asked_for_alarms_on_silence(tmp_path):
    sections = {"feeds": [AMQP, HTTP | {"name": "Quiet", "silent_minutes": 0}]}
    depot = linked(tmp_path, sections=sections, feed_silent_minutes=10)
    watch = SilenceWatch(depot.state)

    def silent_after(minutes):
        depot.clock.advance(60 * minutes)
        watch.look()
        return {name for kind, name in depot.state.alarms.active if kind == "feed_silent"}

    assert [silent_after(m) for m in (0, 9, 2, 50)] == [
        set(),
        set(),
        {MQTT_FEED},
        {MQTT_FEED, LINK},
    ]
    await hear(depot, {"time": NOON, "hold": {}}, "depot/feed", retained=True)
    await hear(depot, {"flight": "ZZ1", "SOBT": "soon"}, "depot/feed")
    await hear(depot, {}, "depot/feed")
    assert silent_after(0) == {MQTT_FEED, LINK}
    await hear(depot, json.loads(FLIGHT), "depot/feed")
    assert silent_after(0) == {LINK}
    depot.state.reconfigure(depot.state.site.changed(feeds=[]))
    assert silent_after(0) == set()


def test_a_restart_does_not_end_a_silence(tmp_path):
    state = SmallDepot(tmp_path, feeds=[AMQP]).state
    state.alarms.carry_over([Alarm("feed_silent", LINK, "Silent.", NOON - 600)])
    watch = SilenceWatch(state)
    for _ in range(2):
        watch.look()
        assert state.alarms.active["feed_silent", LINK].since == NOON - 600


async def test_a_missing_extra_is_named_with_its_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr("gateway.adapters.feeds.clients.find_spec", lambda name: None)
    depot = SmallDepot(tmp_path, feeds=[AMQP])
    site, remedy = depot.state.site, "pip install '.[amqp]'"
    assert any(remedy in note for note in advice(site, depot.tariff))
    assert remedy in (await probe_feed(site.feeds[0], site)).problem
    with pytest.raises(InputError, match="need an extra"):
        adapter.FeedsAdapter(site.feeds, depot.state, depot.feed, None)


@pytest.mark.parametrize(
    ("feeds", "said"),
    [
        ([HTTP | {"url": "ftp://127.0.0.1"}], "whole address"),
        ([HTTP | {"url": f"https://u:{SECRET}@127.0.0.1"}], "leave the login out"),
        ([AMQP | {"url": "amqps://127.0.0.1/queue"}], "as queue or virtual_host"),
        ([HTTP | {"url": "amqps://127.0.0.1"}], "add queue"),
        ([HTTP | {"queue": "depot"}], "queue does not apply"),
        ([AMQP | {"token": SECRET}], "token does not apply"),
        ([AMQP | {"ca_file": "ca.pem"}], "amqps://"),
        ([AMQP | {"username": "depot"}], "needs a password"),
        ([HTTP | {"username": "u", "password": SECRET, "token": SECRET}], "share one header"),
        ([HTTP | {"name": "../up"}], "up to 40 letters"),
        ([HTTP, AMQP], "used 2 times"),
    ],
)
def test_wrong_settings_are_refused(tmp_path, feeds, said):
    with pytest.raises(InputError, match=said) as refusal:
        make_site(tmp_path, feeds=feeds)
    assert SECRET not in str(refusal.value)


def test_the_order_of_news_is_kept_for_four_days_and_through_a_failing_disk(tmp_path):
    old, new, newest = (("leg", name) for name in "abc")
    with closing(StoreFile(tmp_path / "state.db")) as store:
        order = NewsOrder(store)
        for subject, day, fault in ((old, 0, None), (new, 3, "Full."), (newest, 5, None)):
            store.fault = fault
            order.remember(subject, day * 86400)
            order.save()
        kept = [NewsOrder(store).last_sent(subject) for subject in (old, new, newest)]
    assert kept == [None, 3 * 86400, 5 * 86400]
