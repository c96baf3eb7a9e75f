"""Flights over AMQP 1.0 from RabbitMQ, with mutual TLS, and with both ends killed."""

import asyncio
import gzip
import json
import signal
import sqlite3
import time
from contextlib import closing
from datetime import UTC, datetime

import pytest

from benchmarks.live.process import Gateway, until
from gateway.adapters.feeds.adapter import FeedsAdapter
from gateway.adapters.feeds.probe import probe_feed
from gateway.store.database import Store
from tests.gateway.adapters.support import SmallDepot
from tests.gateway.demand_response.support import running
from tests.gateway.service.support import links
from tests.interop.rabbitmq import PASSWORD, RabbitMq
from tests.sites import make_site, write_site

# One process runs them all, since the broker takes seconds to start.
pytestmark = [pytest.mark.interop, pytest.mark.xdist_group("rabbitmq")]

LINK = "Feed A-CDM"
NOW = int(time.time())
WORK = {
    "vehicles": [{"ids": ["TUG1"], "kind": "tug", "capacity_kwh": 60}],
    "duties": [
        {"kind": "tug", "starts_minutes_before_departure": 0, "minutes": 5, "energy_kwh": 1}
    ],
    "dispatch": {"airport": "EWR"},
}


@pytest.fixture(scope="module")
def broker(tmp_path_factory, free_port):
    with RabbitMq(tmp_path_factory.mktemp("rabbitmq"), free_port) as broker:
        yield broker


def iso(seconds_ahead):
    return datetime.fromtimestamp(NOW + seconds_ahead, UTC).isoformat()


def aidx(number, delay_minutes, remark=""):
    """A departure in two hours. The longer its delay, the newer the message."""
    return f"""<?xml version="1.0" encoding="UTF-16"?>
    <IATA_AIDX_FlightLegNotifRQ xmlns="http://www.iata.org/IATA/2007/00"
        TimeStamp="{iso(delay_minutes - 600)}"><!-- {remark} -->
      <FlightLeg>
        <LegIdentifier>
          <Airline>ZZ</Airline><FlightNumber>{number}</FlightNumber>
          <DepartureAirport>EWR</DepartureAirport><ArrivalAirport>BOS</ArrivalAirport>
          <OriginDate>{iso(7200)[:10]}</OriginDate>
        </LegIdentifier>
        <LegData>
          <OperationTime OperationQualifier="OFB" TimeType="SCT">{iso(7200)}</OperationTime>
          <OperationTime OperationQualifier="OFB" TimeType="TAR"
            >{iso(7200 + 60 * delay_minutes)}</OperationTime>
        </LegData>
      </FlightLeg>
    </IATA_AIDX_FlightLegNotifRQ>"""


def delays(duties):
    """Minutes by flight number, from pairs of a flight's id and the start of its duty."""
    return {int(name.split("-")[0][2:]): round((at - NOW - 7200) / 60) for name, at in duties}


async def test_no_update_is_lost_when_either_end_is_killed(broker, tmp_path, free_port):
    listen = {name: {"listen": f"127.0.0.1:{free_port()}"} for name in ("ocpp", "web")}
    site = write_site(tmp_path, meter=None, feeds=[broker.feed("restarts")], **WORK, **listen)
    sent = {}

    async def send(numbers, delay_minutes):
        await broker.publish("restarts", *(aidx(number, delay_minutes) for number in numbers))
        sent.update(dict.fromkeys(numbers, delay_minutes))

    async def has_all():
        duties = json.loads((await gateway.get("/api/v1/fleet"))[1])["unassigned"]
        due = ((duty["flight"], datetime.fromisoformat(duty["due"]).timestamp()) for duty in duties)
        return delays(due) == sent

    async with Gateway(site) as gateway:
        await asyncio.gather(gateway.start(), broker.up())
        await send(range(1, 61), 10)
        await until(has_all, every_s=0.2)

        # The store takes no writes: updates are followed, and must stay at the broker.
        with closing(sqlite3.connect(tmp_path / "state.db", timeout=60)) as rival:
            rival.execute("BEGIN IMMEDIATE")
            await send(range(1, 11), 20)
            await gateway.shows(lambda status: "stay at the broker" in str(status["links"]))
            await until(has_all, every_s=0.2)
            await gateway.kill()
        assert await until(lambda: broker.waiting("restarts")) >= 10

        # The broker dies with a backlog, and comes back after the gateway.
        await send(range(11, 41), 30)
        broker.end(signal.SIGKILL)
        await gateway.start()
        await gateway.shows(lambda status: links(status).get(LINK) is False)
        await broker.up()
        await until(has_all, every_s=0.2)

        # The gateway dies in mid-stream. Older news then comes again, and must not stand.
        await send(range(41, 101), 40)
        stream = asyncio.create_task(send(range(101, 201), 40))
        await until(lambda: gateway.stored(count_facts) > 120, every_s=0.01)
        await gateway.kill()
        await stream
        await broker.publish("restarts", aidx(1, 10), aidx(50, 10))
        await send([201], 50)
        await gateway.start()
        await until(has_all, every_s=0.2)

        # The broker restarts under a running gateway.
        await asyncio.to_thread(broker.end, signal.SIGTERM)
        await broker.up()
        await send(range(1, 6), 60)
        await until(has_all, every_s=0.2)
        await gateway.shows(lambda status: links(status)[LINK])
        assert await gateway.stop() == 0
        assert await broker.waiting("restarts") <= 5  # the stop may overtake the last of them
        assert not gateway.logged(" ERROR "), "\n".join(gateway.log)


def count_facts(store):
    return store.execute("SELECT count(DISTINCT key) FROM agenda").fetchone()[0]


async def test_each_kind_of_body_is_read_and_a_bad_one_is_set_aside(broker, tmp_path):
    await broker.up()
    packed = gzip.compress(aidx(3, 30).encode("utf-16"))
    await broker.publish(
        "bodies",
        aidx(1, 10, remark="Zürich"),
        "<IATA_AIDX_FlightLegNotifRQ",
        {"body": aidx(2, 20).encode("utf-16"), "inferred": True},
        {"body": {"flight": "ZZ9"}},
        {"body": packed, "inferred": True, "content_encoding": "gzip"},
        {"body": gzip.compress(b" " * 3_000_000), "content_encoding": "gzip"},
        " " * 3_000_000,
        json.dumps({"flight": "ZZ4", "SOBT": iso(7200)}),
    )
    feed = broker.feed("bodies", username="depot", password=PASSWORD)
    depot = SmallDepot(tmp_path, start=NOW, feeds=[feed], **WORK)

    def known():
        duties = depot.fleet.duty_registry.duties(NOW, NOW + 86400)
        return delays((duty.flight, duty.start) for duty in duties)

    with closing(Store(tmp_path / "state.db")) as store:
        async with running(FeedsAdapter(depot.state.site.feeds, depot.state, depot.feed, store)):
            await until(lambda: 4 in known())
            assert ("feed_refused", LINK) in depot.state.alarms.active
            told = depot.state.links.by_name[LINK]  # the link is told of again after each batch
            await until(lambda: depot.state.links.by_name[LINK] is not told)
    assert known() == {1: 10, 2: 20, 3: 30, 4: 0}
    reasons = [file.read_text() for file in (tmp_path / "set-aside/A-CDM").glob("*.txt")]
    causes = ("XML", "no body", "inflate", "over 2 MB")
    assert [sum(cause in reason for reason in reasons) for cause in causes] == [1, 1, 1, 1]
    assert await broker.waiting("bodies") == 0


async def test_a_probe_takes_no_message_and_names_each_remedy(broker, tmp_path):
    await broker.up()
    await broker.publish("probe", aidx(1, 10))
    cases = [
        ({}, None),
        ({"username": "depot", "password": "not-the-secret"}, "Check username, password"),
        ({"queue": "/queues/none"}, "Check queue"),
        ({"ca_file": None}, "as ca_file"),
        ({"certificate": None, "key": None}, "certificate"),
        ({"url": f"amqps://localhost:{broker.tls_port}"}, "the certificate's host name"),
        ({"url": f"amqps://127.0.0.1:{broker.plain_port}"}, "does not speak TLS"),
    ]
    sites = [make_site(tmp_path, feeds=[broker.feed("probe") | keys]) for keys, _ in cases]
    findings = await asyncio.gather(*(probe_feed(site.feeds[0], site) for site in sites))
    for finding, (_, remedy) in zip(findings, cases, strict=True):
        assert remedy in finding.problem if remedy else finding.problem is None
        assert "secret" not in str(finding)
    assert await broker.waiting("probe") == 1
