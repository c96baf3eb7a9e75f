from contextlib import closing

import pytest

from benchmarks.faults.disk import Disk
from tests.sites import make_site


@pytest.fixture
def disk():
    with closing(Disk()) as disk:
        yield disk


@pytest.fixture
def site(tmp_path):
    return make_site(tmp_path, {"import_limit_kw": 400})
