"""Apprise itself, against a mail server and an HTTP receiver on loopback."""

import asyncio
import email
import email.policy
import io
import json
import logging
import socket
import subprocess
import sys
from contextlib import AsyncExitStack

import pytest
import requests
from aiohttp import web
from aiosmtpd.smtp import SMTP
from typer.testing import CliRunner

from gateway.cli.main import app
from gateway.common.errors import InputError
from gateway.notifications import delivery
from gateway.notifications.messages import Message
from gateway.service.lifecycle import running
from gateway.site.notifications import Destination
from gateway.store.links import SqliteLinkMemory
from tests.gateway.service.support import InlineSolver
from tests.gateway.web.harness import until
from tests.sites import write_site


class Receivers:
    def __init__(self):
        self.mails, self.posts, self.status = [], [], 200

    async def handle_DATA(self, _server, _session, envelope):
        self.mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    async def take(self, request):
        if self.status == 200:
            self.posts.append(await request.json())
        return web.Response(status=self.status)


@pytest.fixture
def logged(caplog):
    """What the service's own handler would get. `caplog` also hears loggers that keep quiet."""
    caplog.set_level(logging.DEBUG)
    handler = logging.StreamHandler(io.StringIO())
    logging.root.addHandler(handler)
    yield handler.stream
    logging.root.removeHandler(handler)


@pytest.fixture
async def receivers(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(socket, "getfqdn", lambda *_: "localhost")  # it would ask a name server
    got, loop = Receivers(), asyncio.get_running_loop()
    smtp = await loop.create_server(lambda: SMTP(got, hostname="localhost"), "127.0.0.1", 0)
    http = await loop.create_server(web.Server(got.take, access_log=None), "127.0.0.1", 0)
    smtp_port, http_port = (server.sockets[0].getsockname()[1] for server in (smtp, http))
    got.mail = f"mailto://127.0.0.1:{smtp_port}?from=depot@example.com&to=lead@example.com"
    got.http = f"json://127.0.0.1:{http_port}/secret-path"
    async with smtp, http:
        yield got


async def test_mail_and_http_hear_once_through_restarts_a_reload_and_a_dead_neighbour(
    receivers, tmp_path, free_port, monkeypatch, logged
):
    monkeypatch.setattr("gateway.runtime.composition.ProcessWorker", InlineSolver)
    monkeypatch.setattr("gateway.notifications.notifier._LOOK_EVERY_S", 0.01)
    monkeypatch.setattr("gateway.notifications.notifier._FINISHING_S", 0.01)
    monkeypatch.setattr("gateway.notifications.outbox._FIRST_RETRY_S", 0.01)
    listen = {name: {"listen": f"127.0.0.1:{free_port()}"} for name in ("ocpp", "web")}

    def site(delay_s, **urls):
        rules = {"kinds": ["charger_fault"], "delay_seconds": delay_s, "gap_seconds": 0}
        told = [{"name": name, "url": url} | rules for name, url in urls.items()]
        return write_site(tmp_path, meter=None, notifications=told, **listen)

    both = {"mail": receivers.mail, "http": receivers.http}
    async with running(site(3600, **both)) as service:
        service.runtime.state.alarms.set("charger_fault", "A", "A says <b>hot</b>\r\nBcc: x@y.z")
    assert receivers.mails == receivers.posts == []

    async with AsyncExitStack() as stack:
        mute = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        hangs = f"json://127.0.0.1:{mute.getsockname()[1]}/secret-path?rto=600"
        receivers.status = 503
        service = await stack.enter_async_context(running(site(0, mute=hangs, **both)))
        state = service.runtime.state
        failure = ("link_down", "Notifications to http")
        await until(lambda: receivers.mails and failure in state.alarms.active)
        assert "HTTP 503" in state.alarms.active[failure].message
        receivers.status = 200
        await until(lambda: failure not in state.alarms.active)
        await until(lambda: "Notifications to mail" in state.links.by_name)
    (mail,), (post,) = receivers.mails, receivers.posts
    assert mail["subject"] == post["title"] == "Warning at Test depot: charger fault"
    assert (mail["to"], mail["bcc"], mail.get_content_type()) == (
        "lead@example.com",
        None,
        "text/plain",
    )
    assert mail.get_content().splitlines() == post["message"].splitlines()
    assert "A says <b>hot</b>  Bcc: x@y.z\nThe gateway has restarted" in post["message"]

    async with running(site(0, **both)) as service:
        state = service.runtime.state
        state.alarms.set("charger_fault", "A", "A is still faulty.")
        state.alarms.set("charger_fault", "B", "B is faulty.")
        await until(lambda: len(state.links.by_name) == 2)
        site(0, http=receivers.http)
        assert await service.reload() is None
        await until(lambda: "Notifications to mail" not in state.links.by_name)
        state.alarms.set_all("charger_fault", {})
        memory = SqliteLinkMemory(service.runtime.store, "notifications", "")

        async def nothing_is_owed():
            return not await memory.load()

        await until(nothing_is_owed)
    assert [post["title"] for post in receivers.posts[1:]] == [
        "Warning at Test depot: charger fault",
        "Cleared at Test depot: charger fault (2)",
    ]
    assert receivers.posts[1]["message"].endswith(": B is faulty.")
    assert len(receivers.mails) == 2
    assert "secret-path" not in logged.getvalue()


async def test_the_test_command_tries_each_destination(receivers, tmp_path):
    told = [{"name": "mail", "url": receivers.mail}, {"name": "http", "url": receivers.http}]
    path, receivers.status = write_site(tmp_path, notifications=told), 403

    async def run(*words):
        words = ["test-notifications", str(path), *words]
        return await asyncio.to_thread(CliRunner().invoke, app, words)

    result = await run("--json")
    mail, http = json.loads(result.stdout)["notifications"]
    assert (result.exit_code, mail["problem"], "HTTP 403" in http["problem"]) == (1, None, True)
    assert (await run("--to", "mail")).exit_code == 0
    assert [mail["subject"] for mail in receivers.mails] == ["Test at Test depot"] * 2
    assert "one of 'mail', 'http'" in str((await run("--to", "pager")).exception)


@pytest.fixture
def posted(monkeypatch):
    """What Apprise would post to an address. Nothing leaves this process."""
    bodies = []

    def keep(_adapter, request, **_):
        bodies.append(json.loads(request.body))
        reply = requests.Response()
        reply.status_code, reply._content, reply.request = 200, b"ok", request
        return reply

    monkeypatch.setattr(requests.adapters.HTTPAdapter, "send", keep)

    def posted(url):
        message = Message("Warning at R&D", "A says <!channel> & <at>all</at>", "warning")
        assert delivery.send(Destination(name="chat", url=url), message) is None
        assert "github" not in json.dumps(bodies)
        return bodies.pop()

    return posted


def test_ntfy_gets_plain_words_slack_escaped_ones_and_teams_a_card(posted):
    ntfy = posted("ntfy://127.0.0.1/depot")
    assert (ntfy["topic"], ntfy["title"]) == ("depot", "Warning at R&D")
    assert ntfy["message"] == "A says <!channel> & <at>all</at>"
    (slack,) = posted("slack://T0000/B0000/abcdef")["attachments"]
    assert slack["text"] == "A says &lt;!channel&gt; &amp; &lt;at&gt;all&lt;/at&gt;"
    (teams,) = posted("workflows://127.0.0.1/workflow/signature")["attachments"]
    assert teams["contentType"] == "application/vnd.microsoft.card.adaptive"
    assert "A says" in teams["content"]["body"][-1]["text"]
    assert "mention" not in json.dumps(teams)


@pytest.mark.parametrize(
    ("tables", "complaint"),
    [
        ([{"url": "https://example.com/secret-path"}], "'lead': Apprise cannot use its url"),
        ([{"url": "slack://secret-path"}], "Apprise cannot use its url"),
        ([{"url": {"file": "missing"}}], "cannot read this secret"),
        ([{"kinds": ["charger_falt"]}], "did you mean 'charger_fault'"),
        ([{"delay_seconds": -1}], "delay_seconds"),
        ([{}, {}], "two have the name 'lead'"),
    ],
)
def test_check_refuses_a_wrong_destination_and_quotes_no_address(
    tmp_path, logged, tables, complaint
):
    told = [{"name": "lead", "url": "json://127.0.0.1/secret-path"} | table for table in tables]
    result = CliRunner().invoke(app, ["check", str(write_site(tmp_path, notifications=told))])
    assert isinstance(result.exception, InputError)
    assert complaint in str(result.exception)
    assert "secret-path" not in f"{result.exception}{result.output}{logged.getvalue()}"


@pytest.mark.parametrize(
    ("host", "service"), [("ntfy.example.com", "ntfy"), ("a.westus.logic.azure.com", "Teams")]
)
def test_check_says_which_webhooks_belong_under_notifications(tmp_path, host, service):
    path = write_site(tmp_path, web={"alarm_webhook": f"https://{host}/depot"})
    assert f"JSON that {service} does not" in CliRunner().invoke(app, ["check", str(path)]).stderr


@pytest.mark.long
def test_a_site_with_no_notifications_does_without_apprise(tmp_path):
    program = (
        "import sys, pathlib; from gateway.service import lifecycle; "
        "lifecycle.load_configuration(pathlib.Path(sys.argv[1])); "
        "sys.exit('apprise' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program, write_site(tmp_path)], check=True)
