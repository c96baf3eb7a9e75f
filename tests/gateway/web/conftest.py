import socket
from contextlib import AsyncExitStack

import pytest

from tests.gateway.service.support import InlineSolver
from tests.gateway.web.harness import ServiceHarness


@pytest.fixture
async def start(tmp_path, free_port, monkeypatch):
    """Call it for the running service, with a simulated meter and chargers."""
    monkeypatch.setattr("gateway.runtime.composition.ProcessWorker", InlineSolver)
    listen = socket.create_server

    def on_loopback(address, **options):
        """A site that is to listen everywhere still opens nothing to the network here."""
        return listen(("127.0.0.1", address[1]), **options)

    monkeypatch.setattr(socket, "create_server", on_loopback)
    async with AsyncExitStack() as stack:

        async def start(**options):
            harness = ServiceHarness(tmp_path, free_port)
            await harness.start(stack, **options)
            return harness

        yield start


@pytest.fixture
def quick_solves(monkeypatch):
    monkeypatch.setattr("optimizer.dispatch.solve._improve", lambda problem, schedule, _: schedule)


@pytest.fixture
async def harness(start):
    return await start()
