"""Feeds in the running service: reloads, restarts and the probe."""

import json
import time

import pytest

from benchmarks.live.process import until
from gateway.service.lifecycle import running
from gateway.service.probe import probe_site
from tests.gateway.adapters.test_feed_sources import HTTP, LINK, WORK, serving

pytestmark = pytest.mark.usefixtures("no_web")

NOW = int(time.time())


def update(sent, delay_s):
    flight = {"flight": "ZZ1", "SOBT": NOW + 7200, "TOBT": NOW + 7200 + delay_s}
    return json.dumps({"time": sent, "flights": [flight]}).encode()


def delays_s(service):
    duties = service.runtime.dispatcher.duty_registry.duties(NOW, NOW + 86400)
    return [duty.start - NOW - 7200 for duty in duties]


async def test_a_reload_adds_a_feed_and_takes_it_out(write):
    reply = {"body": update(NOW, 600)}
    async with serving(reply) as (url, _), running(write(**WORK)) as service:
        links = service.runtime.state.links.by_name
        write(feeds=[HTTP | {"url": url}], **WORK)
        assert await service.reload() is None
        await until(lambda: LINK in links, every_s=0.01)
        assert (links[LINK].up, delays_s(service)) == (True, [600])
        (finding,) = await probe_site(service.runtime.site)
        assert (finding.problem, finding.hints) == (None, ("Items taken: 1. Refused: 0.",))
        write(feeds=[HTTP | {"url": url, "token": "two\nlines"}], **WORK)
        assert "token: it is not one line" in await service.reload()
        write(**WORK)
        assert await service.reload() is None
        assert LINK not in links


async def test_older_news_that_comes_again_after_a_restart_does_not_stand(write):
    for message in (update(NOW - 10, 1200), update(NOW - 20, 600)):
        async with running(write(**WORK)) as service:
            await service.runtime.feed.take(message)
            assert delays_s(service) == [1200]
