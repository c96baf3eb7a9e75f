"""The Chargers view's answers: settings, messages, and chargers that were turned away."""

import json
import re
import tomllib
from urllib.parse import quote

import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus

from gateway.service.configuration import load_configuration
from gateway.web.admission import unknown_charger
from protocols.ocpp.refused import Attempt, RefusedStation
from tests.gateway.web.harness import VIEWER
from tests.sites import make_site, write_site

HOSTILE = 'x"] \\ [web] # <b>é\U0001f50c'
DC = {"current": "dc", "max_kw": 50}


def append(path, lines):
    """The tests' files hold their chargers in one line, so write those as a user would first."""
    text = path.read_text()
    for group in tomllib.loads(text)["chargers"]:
        text += "\n[[chargers]]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in group.items())
    path.write_text(re.sub(r'(?m)^"?chargers"? = .*', "", text) + lines, encoding="utf-8")


@pytest.mark.long
async def test_a_charger_is_seen_admitted_and_then_followed(start):
    harness = await start(
        chargers=[
            DC | {"ids": ["A"], "password": "the-password-of-a", "max_discharge_kw": 20},
            DC | {"ids": ["B"], "connectors": 2, "ocpp_version": "1.6"},
        ]
    )

    async def dial(name):
        url = f"ws://{harness.runtime.site.ocpp.listen}/{quote(name, safe='')}"
        async with connect(url, subprotocols=["ocpp1.6"], proxy=None):
            pass

    for name in ("A", HOSTILE, HOSTILE, 'y"]\n[web]'):
        with pytest.raises(InvalidStatus):
            await dial(name)
    async with harness.client.get(f"http://{harness.runtime.site.ocpp.listen}/favicon.ico"):
        pass
    known, new, unfit = (await harness.get("unknown-chargers"))["chargers"]
    assert (known["id"], known["known"], known["lines"]) == ("A", True, "")
    assert "it sent no password" in known["reason"]
    assert (unfit["lines"], "No site file can hold" in unfit["reason"]) == ("", True)
    facts = [new[key] for key in ("id", "known", "address", "attempts", "ocpp_version")]
    assert facts == [HOSTILE, False, "127.0.0.1", 2, "1.6"]

    await harness.plug("A", "TUG1")
    for connector, name in (
        ("B/1", "MeterValueSampleInterval"),
        ("A", "SampledDataCtrlr.TxUpdatedInterval"),
    ):
        setting = {"name": name, "value": "1"}
        await harness.shows(f"chargers/{connector}", lambda c, s=setting: s in c["settings"])
    messages = (await harness.get("charger-messages?charger=A"))["messages"]
    assert "TUG1" not in str(messages)
    assert any('"idToken":"***"' in message["text"] for message in messages)
    oldest = [messages[-1][key] for key in ("direction", "kind", "action")]
    assert oldest == ["in", "call", "BootNotification"]
    for name in ("B", "B/2"):
        assert (await harness.get(f"charger-messages?charger={name}"))["charger"] == "B"
    assert (await harness.call("GET", "charger-messages?charger=C", VIEWER)).status == 404

    append(harness.path, new["lines"])
    await harness.service.reload()
    await dial(HOSTILE)
    listed = (await harness.get("unknown-chargers"))["chargers"]
    assert [each["id"] for each in listed] == [unfit["id"]]


def turned_away(site, name=HOSTILE, subprotocols=("ocpp2.0.1",), reader="wall"):
    attempt = Attempt(name, "127.0.0.1", "", subprotocols, True, None)
    return unknown_charger(RefusedStation(attempt, False, 0, 0, 1), site, reader)


@pytest.mark.parametrize(
    "sections",
    [
        {"ocpp": {"listen": "192.0.2.1:9000"}},  # only read: nothing listens in this test
        {"circuits": [{"id": "bay", "limit_kw": 60}], "group": {"circuit": "bay"}},
        {"places": [{"id": 'the "hub"'}], "group": {"place": 'the "hub"'}},
        {"group": {"current": "ac", "max_kw": 22, "needs_nonzero_fallback": True}},
    ],
)
def test_the_lines_pass_the_check_and_add_one_charger(tmp_path, sections):
    group = DC | {"ids": ["A"], "password": "the-password-of-a"} | sections.get("group", {})
    others = {name: table for name, table in sections.items() if name != "group"}
    path = write_site(tmp_path, chargers=[group], **others)
    before = load_configuration(path).site
    lines = turned_away(before, subprotocols=())["lines"]
    assert list(tomllib.loads(lines)) == ["chargers"]
    append(path, lines)
    site = load_configuration(path).site
    assert list(site.connectors) == ["A", HOSTILE]
    assert site.connectors["A"].fallback_kw == before.connectors["A"].fallback_kw
    assert site.chargers[1].ocpp_version == "1.6"
    if "ocpp" in sections:
        assert site.chargers[1].password.reveal() not in turned_away(before, reader="x")["lines"]


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        *(({"name": name}, "No site file") for name in ("", "a:b", "x" * 65, " a", "\x7f")),
        ({"name": "A/1"}, "another charger's connector"),
        ({"subprotocols": ("ocpp1.5",)}, "no OCPP version"),
    ],
)
def test_no_lines_are_offered_that_cannot_admit_it(tmp_path, attempt, cause):
    site = make_site(tmp_path, chargers=[DC | {"ids": ["A"], "connectors": 2}])
    charger = turned_away(site, **attempt)
    assert (charger["lines"], cause in charger["reason"]) == ("", True)
