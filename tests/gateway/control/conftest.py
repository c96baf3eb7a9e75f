import pytest

from tests.gateway.control.bench import Bench
from tests.sites import make_site


@pytest.fixture
def bench(tmp_path):
    """Two vehicles charging flat out behind 100 kW of building, on a 200 kW connection."""
    bench = Bench(make_site(tmp_path))
    bench.plug("A", "TUG1")
    bench.plug("B", "TUG2")
    bench.run(40)
    return bench
