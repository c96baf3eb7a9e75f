import sys
from contextlib import AsyncExitStack

import pytest

from benchmarks.live.files import write_tariff
from benchmarks.live.yard import open_yard


@pytest.fixture(autouse=True)
def _linux_only():
    if sys.platform != "linux":
        pytest.skip("the service is watched through /proc and systemd's socket")


@pytest.fixture
def no_demand_charge(tmp_path):
    """With one, what the plan does depends on the minute and the day on which a test runs."""
    write_tariff(tmp_path, flatdemandstructure=[], flatdemandmonths=[])


@pytest.fixture
async def make_yard(tmp_path):
    """A failed test shows the gateway's log."""
    async with AsyncExitStack() as stack:

        async def make(**changes):
            yard = await stack.enter_async_context(open_yard(tmp_path, **changes))
            stack.callback(lambda: print(*yard.gateway.log, sep="\n"))
            return yard

        yield make
