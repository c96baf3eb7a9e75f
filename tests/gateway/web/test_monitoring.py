import asyncio
import json
import re
from contextlib import asynccontextmanager

import pytest
import yaml
from aiohttp import web
from prometheus_client.parser import text_string_to_metric_families
from typer.testing import CliRunner

from gateway.cli.main import app
from gateway.common.alarm_kinds import KINDS
from gateway.common.bundled import CONFIG_DIR
from gateway.common.errors import InputError
from gateway.web.webhook import text_for
from tests.gateway.demand_response.support import certificates
from tests.gateway.web.harness import VIEWER, until


async def scrape(harness):
    families = list(text_string_to_metric_families((await harness.call("GET", "/metrics")).text))
    samples = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    return {family.name for family in families}, samples


async def test_metrics_leave_out_the_unknown_and_hold_all_that_the_rules_use(start):
    name = 'DC "1"\\'
    harness = await start(chargers=[{"ids": [name], "current": "dc", "max_kw": 50}])
    names, samples = await scrape(harness)
    assert samples["depot_site_kw",] == pytest.approx(100, abs=2)
    assert samples["depot_charger_online", name] == 0
    assert ("depot_charger_kw", name) not in samples
    assert samples["depot_alarms_unacknowledged", "critical"] == 0
    rules = (CONFIG_DIR / "prometheus" / "alerts.yml").read_text()
    assert set() < set(re.findall(r"depot_\w+", rules)) <= names


@pytest.mark.parametrize("kind", KINDS)
def test_one_rule_fires_for_each_kind_of_alarm_and_is_critical_if_that_is(kind):
    rules = yaml.safe_load((CONFIG_DIR / "prometheus" / "alerts.yml").read_text())
    own_metric = {"link_down": "depot_link_up ==", "charger_offline": "depot_charger_online =="}

    def fires(expression):
        if selector := re.match(r'depot_alarms{kind(=|=~|!~)"(.*?)"} > 0', expression):
            return bool(re.fullmatch(selector[2], kind)) != (selector[1] == "!~")
        return kind in own_metric and expression.startswith(own_metric[kind])

    (rule,) = (rule for rule in rules["groups"][0]["rules"] if fires(rule["expr"]))
    assert (rule["labels"]["severity"] == "critical") == (KINDS[kind].severity == "critical")


@pytest.mark.parametrize(
    ("url", "escaped"),
    [
        ("https://hooks.slack.com/services/T0/B0/x", True),
        ("https://chat.googleapis.com/v1/spaces/x/messages?key=y", True),
        ("https://chat.example.com/hooks/abcdefghijklmnopqrstuvwxyz", True),
        ("https://discord.com/api/webhooks/1/x/slack", True),
        ("https://alerts.example.com/hooks/depot", False),
        ("https://alerts.example.com/?from=hooks.slack.com/", False),
    ],
)
def test_the_webhooks_text_is_escaped_only_where_it_would_be_read_as_markup(url, escaped):
    assert text_for(url, "R&D <!all>") == ("R&amp;D &lt;!all&gt;" if escaped else "R&D <!all>")


@asynccontextmanager
async def receiver(port, statuses):
    """Answers with each status in turn and then with 200, and keeps what it accepted."""
    accepted = []

    async def take(request):
        status = statuses.pop(0) if statuses else 200
        if status == 200:
            accepted.append(await request.json())
        return web.Response(status=status, headers={"location": "/elsewhere"})

    application = web.Application()
    application.router.add_post("/secret-path", take)
    runner = web.AppRunner(application, access_log=None)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    try:
        yield accepted
    finally:
        await runner.cleanup()


async def test_the_webhook_gets_each_alarm_in_order_through_its_own_failures(
    start, free_port, monkeypatch, caplog
):
    monkeypatch.setattr("gateway.web.webhook._FIRST_RETRY_S", 0.05)
    port = free_port()
    async with receiver(port, [500, 307]) as accepted:
        harness = await start()
        alarms = harness.runtime.state.alarms
        alarms.set("test", "early", "It began <!channel> before there was a webhook.")
        harness.write(web={"alarm_webhook": f"http://127.0.0.1:{port}/secret-path"})
        await harness.service.reload()
        await until(lambda: "HTTP 500" in caplog.text)
        alarms.acknowledge("test", "early", "shift lead")
        alarms.set("test", "early", None)
        alarms.set_all("many", {str(number): "One of many." for number in range(150)})

        def told():
            return [a for body in accepted for a in body["alarms"] if a["kind"] in ("test", "many")]

        await until(lambda: len(told()) == 152)
        await until(lambda: harness.runtime.state.links.by_name["Alarm webhook"].up)
    assert [(a["subject"], bool(a["cleared"])) for a in told()] == [
        ("early", False),
        ("early", True),
        *((str(number), False) for number in range(150)),
    ]
    assert "It began <!channel> before" in accepted[0]["text"]
    assert "secret-path" not in caplog.text + json.dumps(await harness.get("log"))


async def status(*arguments, **env):
    invoke = CliRunner(env={"DEPOT_GATEWAY_TOKEN": None} | env).invoke
    return await asyncio.to_thread(invoke, app, ["status", *map(str, arguments)])


async def test_status_in_a_shell(harness):
    await harness.plug("A", "TUG1")
    harness.runtime.state.alarms.set("test", "one", "A name that \x1b[2J clears the screen.")
    await harness.post("overrides", kind="pause_v2g")
    shown = (await status(harness.url)).stdout
    assert re.search(r"^A +TUG1 +40%", shown, re.MULTILINE)
    assert "pause v2g, by shift lead" in shown
    assert "clears the screen" in shown
    assert "\x1b" not in shown
    assert json.loads((await status(harness.path, "--json")).stdout)["mode"] == "normal"
    elsewhere = await status(f"{harness.url}/elsewhere")
    assert (elsewhere.exit_code, "is no gateway" in elsewhere.stderr) == (1, True)


async def test_status_dates_a_departure_that_is_not_today(harness):
    await harness.plug("A", "TUG1", hours=25)
    assert re.search(r"^A +TUG1 .* \d{4}-\d\d-\d\d \d\d:", (await status(harness.url)).stdout, re.M)


async def test_status_over_tls_with_a_token(start, tmp_path):
    made = certificates(tmp_path, "web")
    web = {"certificate": str(made.web.pem), "key": str(made.web.key)}
    harness = await start(host="0.0.0.0", web=web)
    url, trust = harness.url.replace("http:", "https:"), {"SSL_CERT_FILE": str(made.ca.pem)}
    assert "Test depot" in (await status(harness.path)).stdout
    assert "Test depot" in (await status(url, DEPOT_GATEWAY_TOKEN=VIEWER, **trust)).stdout
    for refusal, remedy in (
        (await status(url), "SSL_CERT_FILE"),
        (await status(url, **trust), "--token-file"),
    ):
        assert isinstance(refusal.exception, InputError)
        assert remedy in str(refusal.exception)
