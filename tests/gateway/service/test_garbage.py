"""Garbage is collected, but not in the middle of a reaction."""

import gc
import weakref

import pytest

from gateway.service.garbage import GarbageCollector, collecting_garbage


class Knot:
    def __init__(self):
        self.itself = self


@pytest.fixture
async def as_in_the_service():
    gc.collect()
    async with collecting_garbage():
        yield


async def test_bursts_that_pass_set_off_no_collection(as_in_the_service):
    collector, knot = GarbageCollector(), weakref.ref(Knot())
    for _ in range(10):
        burst = [[] for _ in range(150_000)]
        collector.look()
        del burst
        collector.look()
    assert knot() is not None


@pytest.mark.parametrize(("is_old", "rounds"), [(False, 1), (True, 11)])
async def test_growth_that_lasts_is_collected(as_in_the_service, is_old, rounds):
    collector, held = GarbageCollector(), Knot()
    knot = weakref.ref(held)
    if is_old:
        gc.collect()
    del held
    for _ in range(rounds):
        for _ in range(60_000):
            Knot()
        for _ in range(5):
            collector.look()
    assert knot() is None


async def test_pythons_own_rule_is_put_back():
    before = gc.get_threshold()
    async with collecting_garbage():
        assert gc.isenabled()
    assert gc.get_threshold() == before
