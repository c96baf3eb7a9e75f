import asyncio
import logging
import re
import ssl

import aiohttp
import pytest

from gateway.common.errors import InputError
from gateway.service.checks import advice, load_runnable
from gateway.web.app import make_app
from gateway.web.cache import ResponseCache
from tests.gateway.demand_response.support import certificates
from tests.gateway.web.harness import OPERATOR, TOKENS, VIEWER, ended_event, until
from tests.sites import write_site


def routes(harness):
    """Every method and path of the application, with its blanks filled in."""
    paths = make_app(ResponseCache(harness.runtime), on_loopback=True).openapi()["paths"]
    return [
        (method.upper(), re.sub(r"{\w+}", "A", path.replace("{name}", "events")))
        for path, methods in paths.items()
        for method in methods
    ]


async def test_every_changing_route_refuses_no_token_and_a_viewers(harness):
    changing = [route for route in routes(harness) if route[0] != "GET"]
    assert len(changing) >= 7
    for method, path in changing:
        statuses = [
            (await harness.call(method, path, token, json={"kind": "stop"})).status
            for token in (None, "unknown-0123456789", VIEWER)
        ]
        assert statuses == [401, 401, 403], (method, path)
    assert not harness.runtime.state.overrides.active()
    for method, path in changing:
        assert (await harness.call(method, path, OPERATOR, json={})).status in (200, 422), path


async def test_a_route_that_is_added_later_starts_out_closed(harness):
    for method in ("POST", "PUT", "PATCH", "DELETE"):
        for path in ("/", "/healthz", "/static/main.js", "not-yet"):
            assert (await harness.call(method, path, VIEWER)).status == 403


async def test_off_loopback_only_the_empty_page_and_health_are_public(start):
    harness = await start(host="0.0.0.0")
    reading = [path for method, path in routes(harness) if method == "GET" and path != "/healthz"]
    assert "/metrics" in reading
    await ended_event(harness, "over")
    for path in [*reading, "/api/v1/openapi.json"]:
        assert (await harness.call("GET", path)).status == 401, path
        asked = path.replace("statement.A", "statement.csv?id=over")
        asked = asked.replace("charger-messages", "charger-messages?charger=A")
        assert (await harness.call("GET", asked, VIEWER)).status == 200, path
    for path in ("/", "/healthz", "/static/main.js"):
        reply = await harness.call("GET", path)
        assert reply.status == 200
        assert "Test depot" not in reply.text
    assert (await harness.call("GET", "/static/..%2Fapp.py")).status == 404


async def test_on_loopback_only_this_machine_reads_without_a_token(harness):
    for host in (f"127.0.0.1:{harness.port}", "localhost", f"[::1]:{harness.port}"):
        assert (await harness.call("GET", "status", headers={"host": host})).status == 200
    for headers in (
        {"host": f"rebound.example:{harness.port}"},
        {"host": "127.0.0.1.example"},
        {"host": "["},
        {"x-forwarded-for": "192.0.2.7"},
        {"sec-fetch-site": "cross-site"},
    ):
        assert (await harness.call("GET", "status", headers=headers)).status == 401, headers
        reply = await harness.call("GET", "status", VIEWER, headers=headers)
        assert reply.status == 200
        assert "access-control-allow-origin" not in reply.headers
    assert (
        "frame-ancestors 'none'"
        in (await harness.call("GET", "/")).headers["content-security-policy"]
    )


async def test_a_token_counts_only_in_its_header(harness):
    stop = {"kind": "stop"}
    assert (await harness.call("POST", f"overrides?token={OPERATOR}", json=stop)).status == 401
    cookie = {"cookie": f"token={OPERATOR}"}
    assert (await harness.call("POST", "overrides", headers=cookie, json=stop)).status == 401


async def test_a_large_body_is_refused_whether_or_not_it_states_its_length(harness):
    async def chunks():
        for _ in range(11):
            yield b" " * 10_000

    for body in (b" " * 100_001, chunks()):
        assert (await harness.call("POST", "overrides", OPERATOR, data=body)).status == 413
    assert (await harness.call("POST", "feed", OPERATOR, data=b"{}" + b" " * 200_000)).status == 200


async def test_tokens_change_at_a_reload_and_never_show(start, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "gateway")
    old, new, file = "first-0123456789abcdef", "second-0123456789abcdef", tmp_path / "token"
    file.write_text(old)
    harness = await start(web={"tokens": [{"name": "ops", "token": {"file": "token"}}]})

    async def accepted():
        return [t for t in (old, new) if (await harness.call("GET", "caller", t)).status == 200]

    file.write_text(new)
    assert await accepted() == [old]
    await harness.service.reload()
    assert await accepted() == [new]
    file.write_text("too-brief")
    await harness.service.reload()
    assert await accepted() == [new]
    told = [
        (await harness.call("GET", path, new)).text for m, path in routes(harness) if m == "GET"
    ]
    await until(lambda: "16 or more" in caplog.text)
    assert not [secret for secret in (old, new, "too-brief") if secret in caplog.text + str(told)]


async def test_tls_serves_a_renewed_certificate_after_a_reload(start, tmp_path):
    made = certificates(tmp_path, "first", "second")

    def web(name):
        return {"certificate": str(getattr(made, name).pem), "key": str(getattr(made, name).key)}

    harness = await start(web=web("first"))
    trust = ssl.create_default_context(cafile=made.ca.pem)

    async def served():
        _, writer = await asyncio.open_connection("127.0.0.1", harness.port, ssl=trust)
        writer.close()
        return writer.get_extra_info("peercert")["subject"][0][0][1]

    with pytest.raises(aiohttp.ClientError):
        await harness.call("GET", "status")
    harness.url = harness.url.replace("http:", "https:")
    assert (await harness.call("GET", "status", ssl=trust)).json["name"] == "Test depot"
    assert await served() == "first"
    harness.write(web=web("second"))
    await harness.service.reload()
    assert await served() == "second"
    harness.write()
    await harness.service.reload()
    await until(lambda: ("site_file", "[web] TLS") in harness.runtime.state.alarms.active)


@pytest.mark.parametrize(
    ("web", "remedy"),
    [
        ({"listen": "0.0.0.0:8000"}, "add [[web.tokens]]"),
        ({"tokens": [{"name": "a", "token": "hunter2"}]}, "16 or more"),
        ({"tokens": [{"name": "a", "token": "hunter2 is long enough now"}]}, "no space"),
        ({"tokens": [TOKENS[0], TOKENS[0] | {"name": "b"}]}, "Give each its own"),
        ({"certificate": "absent.pem"}, "Give PEM files"),
        ({"alarm_webhook": "hunter2.example/hook"}, "Write a whole one"),
    ],
)
def test_bad_settings_fail_the_check_without_showing_the_secret(tmp_path, web, remedy):
    with pytest.raises(InputError, match=re.escape(remedy)) as refusal:
        load_runnable(write_site(tmp_path, web=web))
    assert "hunter2" not in str(refusal.value)


def test_check_warns_of_tokens_without_tls(tmp_path):
    path = write_site(tmp_path, web={"listen": "0.0.0.0:8000", "tokens": TOKENS})
    assert any("unencrypted" in note for note in advice(*load_runnable(path)))
