import sys
from contextlib import AsyncExitStack
from unittest.mock import AsyncMock

import pytest

from benchmarks.live.files import write_tariff
from benchmarks.live.process import free_ports
from benchmarks.live.small_depot import open_live_depot
from tests.gateway.service.support import InlineSolver
from tests.sites import write_site


@pytest.fixture(autouse=True)
def _linux_only():
    if sys.platform != "linux":
        pytest.skip("the service is watched through /proc and systemd's socket")


@pytest.fixture
def no_demand_charge(tmp_path):
    """With one, what the plan does depends on the minute and the day on which a test runs."""
    write_tariff(tmp_path, flatdemandstructure=[], flatdemandmonths=[])


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Call it to write a site that runs in this process, on the same free ports each time."""
    monkeypatch.setattr("gateway.runtime.composition.ProcessWorker", InlineSolver)
    monkeypatch.setattr("gateway.service.supervisor._RETRY_S", 0.01)
    monkeypatch.setattr("gateway.runtime.control_loop._RESTART_S", 0.01)
    ocpp, web = ({"listen": f"127.0.0.1:{port}"} for port in free_ports(2))

    def write(site=None, **sections):
        listening = {"ocpp": ocpp | sections.pop("ocpp", {}), "web": web | sections.pop("web", {})}
        return write_site(tmp_path, site, **{"meter": None} | listening | sections)

    return write


@pytest.fixture
def no_web(monkeypatch):
    """Building its routes takes longer than all the rest of a start."""
    monkeypatch.setattr("gateway.service.lifecycle._web_parts", lambda: [lambda _: AsyncMock()] * 2)


@pytest.fixture
async def make_depot(tmp_path):
    """A failed test shows the gateway's log."""
    async with AsyncExitStack() as stack:

        async def make(**changes):
            depot = await stack.enter_async_context(open_live_depot(tmp_path, **changes))
            stack.callback(lambda: print(*depot.gateway.log, sep="\n"))
            return depot

        yield make
