from datetime import UTC, datetime, timedelta

import pytest

from protocols.openadr.link import VenConfig
from protocols.openadr.ven3 import Credentials, Ven3
from simulators.vtn.v3 import Vtn3
from tests.gateway.demand_response.support import Willing, running, until

CLIENT = ("depot", "s3cret&more")


def ven(vtn, depot, version="3.1", secret=CLIENT[1], **options):
    config = VenConfig(vtn.url, "depot", poll_s=0.02, retry_s=0.01, **options)
    credentials = Credentials(f"{vtn.url}/auth/token", CLIENT[0], secret)
    return running(Ven3(config, depot, version, credentials))


@pytest.mark.parametrize("version", ["3.0", "3.1"])
async def test_paging_deletion_and_a_token_that_lapses_unannounced(version):
    depot = Willing()
    async with Vtn3(version=version, client=CLIENT) as vtn, ven(vtn, depot, version):
        names = [vtn.add("PRICE", "price", [n], starts_in_s=3600 * n) for n in range(101)]
        vtn.events = [{"id": "broken", "intervals": 5}]
        await until(lambda: len(depot.events) == 102)
        assert [name for name, event in depot.events.items() if event.problem] == ["broken"]
        vtn.tokens.clear()
        vtn.cancel(names[3])
        await until(lambda: names[3] not in depot.events)
    assert set(depot.links) == {"up"}
    assert all(
        len(listing.events) >= 101
        for listing in depot.listings
        if listing.complete and listing.events
    )


async def test_a_wrong_secret_is_named_but_never_shown():
    depot = Willing()
    async with Vtn3(client=CLIENT) as vtn, ven(vtn, depot, secret="wrong-one"):
        detail = await until(depot.link)
    assert "client_secret" in detail
    assert "wrong-one" not in detail
    assert not depot.listings


async def test_an_outage_deletes_nothing(free_port):
    vtn, depot = Vtn3(port=free_port()), Willing()
    vtn.add("SIMPLE", "level", [2], id="a")
    async with ven(vtn, depot):
        for _ in range(2):
            await until(lambda: "cannot reach" in depot.link())
            async with vtn:
                await until(lambda: depot.link() == "up")
    assert all([event.id for event in listing.events] == ["a"] for listing in depot.listings)


def past_event(**more):
    start = datetime.now(UTC).replace(minute=0, second=0, microsecond=0) - timedelta(hours=3)
    return {
        "id": "a",
        "programID": "44",
        "intervalPeriod": {"start": start.isoformat(), "duration": "PT30M"},
        "intervals": [{"id": n, "payloads": [{"type": "SIMPLE", "values": [1]}]} for n in (0, 1)],
    } | more


async def test_targeted_events_are_asked_for_by_name():
    depot = Willing()
    async with Vtn3() as vtn, ven(vtn, depot, targets=("north",)):
        vtn.events = [past_event(id=name, targets=[name]) for name in ("north", "south", "depot")]
        assert set(await until(lambda: depot.events)) == {"north", "depot"}


@pytest.mark.parametrize("version", ["3.0", "3.1"])
async def test_reports_are_sent_once_even_across_a_restart(version):
    asked = [
        {"payloadType": "READING", "units": "KW", "frequency": 1, "numIntervals": 1},
        {"payloadType": "BASELINE", "units": "KW"},
        {"payloadType": "READING", "units": "VOLTS"},
        {"payloadType": "USAGE"},  # which this resource does not know
    ]
    async with Vtn3(version=version) as vtn:
        vtn.events = [past_event(reportDescriptors=asked)]
        for depot in (Willing(), Willing()):
            async with ven(vtn, depot, version):
                await until(lambda depot=depot: len(depot.links) > 2)
    rows = [
        [(i["id"], *i["payloads"][0].values()) for i in report["resources"][0]["intervals"]]
        for report in vtn.reports
    ]
    assert rows == [
        [(0, "READING", [80])],
        [(1, "READING", [80])],
        [(0, "BASELINE", [100]), (1, "BASELINE", [100])],
    ]
