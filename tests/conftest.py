import logging
import socket
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def log_levels():
    """Commands and studies set levels for their whole process, which the next test shares."""
    for name in (
        "gateway",
        "gateway.control",
        "gateway.state",
        "optimizer",
        "protocols",
        "simulators",
    ):
        logging.getLogger(name).setLevel(logging.NOTSET)


@pytest.fixture(scope="session")
def shared():
    """The reference data that may sit beside the checkout."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference data (../shared) is not beside this checkout")
    return folder


@pytest.fixture
def free_port():
    """Call it for a loopback port that nothing uses; pass socket.SOCK_DGRAM for UDP."""

    def pick(kind=socket.SOCK_STREAM):
        with socket.socket(type=kind) as probe:
            probe.bind(("127.0.0.1", 0))
            return probe.getsockname()[1]

    return pick
