"""Idle connections and floods, against this test's own server."""

import asyncio
import ssl
from contextlib import ExitStack, suppress

import pytest

from tests.gateway.demand_response.support import certificates
from tests.gateway.web.harness import OPERATOR, VIEWER, until

HEALTH = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n"


@pytest.fixture
async def connect(monkeypatch):
    monkeypatch.setattr("gateway.web.connections._IDLE_S", 3600)
    with ExitStack() as stack:

        async def connect(harness, first=b"", source="127.0.0.1"):
            streams = await asyncio.open_connection(
                "127.0.0.1", harness.port, local_addr=(source, 0)
            )
            stack.callback(streams[1].transport.abort)
            streams[1].write(first)
            return streams

        yield connect


def dropped(streams):
    return bool(streams[0].at_eof() or streams[0].exception())


async def asks(streams, token):
    streams[1].write(HEALTH + f"Authorization: Bearer {token}\r\n\r\n".encode())
    return (await streams[0].readuntil(b"\r\n\r\nok")).startswith(b"HTTP/1.1 200")


async def stops_and_is_healthy(harness, **options):
    options["headers"] = {"connection": "close"}
    health = await harness.call("GET", "/healthz", **options)
    stop = await harness.call("POST", "overrides", OPERATOR, json={"kind": "stop"}, **options)
    return (health.status, stop.status) == (200, 200) and harness.runtime.state.overrides.active()


@pytest.mark.parametrize(("first", "tls"), [(b"", False), (HEALTH, False), (b"", True)])
async def test_idle_strangers_make_way_for_stop_and_health(start, connect, tmp_path, first, tls):
    web, options = {}, {}
    if tls:
        made = certificates(tmp_path, "web")
        web = {"certificate": str(made.web.pem), "key": str(made.web.key)}
        options = {"ssl": ssl.create_default_context(cafile=made.ca.pem)}
    harness = await start(web=web)
    harness.url = harness.url.replace("http:", "https:") if tls else harness.url
    crowd = [await connect(harness, first) for _ in range(300)]
    assert await stops_and_is_healthy(harness, **options)
    await until(lambda: all(map(dropped, crowd[:44])))
    assert not any(map(dropped, crowd[50:]))


@pytest.fixture
def few_places(monkeypatch):
    monkeypatch.setattr("gateway.web.connections._MOST_CONNECTIONS", 8)
    monkeypatch.setattr("gateway.web.connections._STRANGERS_PLACES", 4)


@pytest.mark.usefixtures("few_places")
async def test_a_crowd_pushes_out_neither_a_token_nor_another_host(harness, connect):
    screen, elsewhere = await connect(harness), await connect(harness, source="127.0.0.2")
    assert await asks(screen, VIEWER)
    crowd = [await connect(harness) for _ in range(20)]
    await until(lambda: all(map(dropped, crowd[:14])))
    assert await asks(screen, VIEWER)
    assert await asks(elsewhere, OPERATOR)


@pytest.mark.usefixtures("few_places")
async def test_viewers_cannot_take_the_places_of_newcomers(harness, connect):
    for _ in range(8):
        assert await asks(await connect(harness), VIEWER)
    newcomer = await connect(harness)
    await connect(harness)
    assert await asks(await connect(harness), "unknown")
    assert await asks(newcomer, OPERATOR)


async def test_a_connection_that_never_finishes_its_request_is_dropped(
    harness, connect, monkeypatch
):
    monkeypatch.setattr("gateway.web.connections._IDLE_S", 0.1)
    streams = await connect(harness, HEALTH)
    await until(lambda: dropped(streams))


async def test_a_read_ends_with_its_connection(harness, connect, monkeypatch, caplog):
    waiting = []

    async def never(*_):
        waiting.append(asyncio.current_task())
        await asyncio.Event().wait()

    monkeypatch.setattr("gateway.web.exports.export", never)
    _, writer = await connect(harness, b"GET /api/v1/export/events.csv HTTP/1.0\r\n\r\n")
    await until(lambda: waiting)
    writer.close()
    await until(waiting[0].done, 10)
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


async def test_a_flood_is_refused_while_stop_health_and_tokens_work(harness, connect, monkeypatch):
    monkeypatch.setattr("gateway.web.rates._MOST_IN_A_WINDOW", 10)
    monkeypatch.setattr("gateway.web.rates.WINDOW_S", 1e12)
    flood = await connect(harness, (HEALTH + b"\r\n") * 100)
    answers = b""
    with suppress(ConnectionError):
        while chunk := await flood[0].read(65536):
            answers += chunk
    assert answers.count(b"HTTP/1.1 200") == 11
    for token in (None, "unknown-0123456789"):
        refused = await harness.call("GET", "status", token)
        assert (refused.status, refused.headers["retry-after"]) == (429, "5")
    assert (await harness.call("GET", "/")).status == 200
    viewed = [(await harness.call("GET", "caller", VIEWER)).status for _ in range(11)]
    assert viewed == [200] * 10 + [429]
    for _ in range(11):
        assert await stops_and_is_healthy(harness)
    monkeypatch.setattr("gateway.web.rates.WINDOW_S", 1e-3)
    assert (await harness.call("GET", "status")).status == 200
