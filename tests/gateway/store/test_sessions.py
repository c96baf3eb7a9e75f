"""Transactions and duty facts, when the store is read late or the host's clock steps."""

import asyncio
from contextlib import closing
from functools import partial

import pytest

from gateway.adapters.ocpp.listener import OcppListener
from gateway.common.clock import SimulatedClock
from gateway.dispatch.duty_registry import DutyRegistry
from gateway.state.site_state import SiteState
from gateway.store import transactions
from gateway.store.database import Store
from protocols.ocpp.values import (
    MeterValues,
    Moment,
    Needs,
    Status,
    TransactionReport,
    TransactionStage,
    Version,
)
from tests.sites import NOON

DAY_S = 86400


class Gateway:
    """The chargers' side of one life. The charger's clock is right, and the host's may not be."""

    def __init__(self, site, store, now, wrong_s=0.0):
        self.store, self._began, self.clock = store, now, SimulatedClock(now + wrong_s)
        self.state = SiteState(site, self.clock)
        self.listener = OcppListener(site, self.state, store)
        self.listener.connected("A", Version.V16)

    def restore(self):
        self.listener.restore(self.store.read(partial(transactions.load, charger_ids=["A"])))
        return self

    async def hear(self, stage, name, kwh, after_s=60, stamp=None):
        self.clock.advance(after_s)
        now = self._began + self.clock.elapsed_s
        moment = Moment(stamp or now, now - (stamp or now))
        tag = "TUG1" if stage is TransactionStage.STARTED else None
        report = TransactionReport(stage, moment, 1, name, (MeterValues(moment, None, kwh),), tag)
        receipt = self.listener.report("A", report)
        assert await receipt.stored
        return receipt.number

    async def rows(self):
        await self.listener.writer._task
        await asyncio.to_thread(self.store.settle)
        return self.store.read(partial(transactions.listing, start=0, end=2 * NOON))


@pytest.fixture
def boot(site, tmp_path):
    with closing(Store(tmp_path / "state.db")) as store:
        yield partial(Gateway, site, store)


@pytest.mark.parametrize("ends", ["before", "after"])
@pytest.mark.parametrize("name", ["tx", None])
async def test_an_open_session_stays_one_when_the_store_is_read_late(boot, name, ends):
    first = boot(NOON)
    number = await first.hear(TransactionStage.STARTED, name, 100, after_s=0)
    name = name or str(number)
    await first.hear(TransactionStage.UPDATED, name, 100.5)
    second = boot(NOON + 600)
    await second.hear(TransactionStage.UPDATED, name, 105)
    await second.hear(TransactionStage.UPDATED, name, 105.5)
    session = second.state.connectors["A"].session
    if ends == "after":
        second.restore().restore()
        assert second.state.connectors["A"].session is session
        assert (session.arrived, session.vehicle.id) == (NOON, "TUG1")
    await second.hear(TransactionStage.ENDED, name, 106)
    (row,) = await second.restore().rows()
    assert (row.id, row.started, row.ended, row.id_tag) == (number, NOON, NOON + 780, "TUG1")
    assert (row.charged_kwh, row.flags) == (6, "")
    assert len(second.state.history.sessions) == 1


async def test_a_start_that_is_repeated_while_the_store_is_unread_counts_once(boot):
    first = boot(NOON)
    number = await first.hear(TransactionStage.STARTED, "tx", 100, after_s=0)
    await first.hear(TransactionStage.UPDATED, "tx", 100.5)
    second = boot(NOON + 70)
    await second.hear(TransactionStage.STARTED, "tx", 100, after_s=0, stamp=NOON)
    await second.hear(TransactionStage.UPDATED, "tx", 101)
    assert [(row.id, row.charged_kwh) for row in await second.restore().rows()] == [(number, 1)]


@pytest.mark.parametrize("since", ["left", "replaced"])
async def test_a_session_that_ended_unseen_is_closed_when_the_store_is_read(boot, since):
    await boot(NOON).hear(TransactionStage.STARTED, "old", 100)
    second = boot(NOON + 600)
    if since == "left":
        second.listener.status("A", 1, Status.AVAILABLE)
    else:
        await second.hear(TransactionStage.STARTED, "new", 105)
    session = second.state.connectors["A"].session
    old, *later = await second.restore().rows()
    assert (old.flags, [row.ended for row in later]) == ("no_end", [None] * (since != "left"))
    assert second.state.connectors["A"].session is session


@pytest.mark.parametrize("wrong_s", [-3 * DAY_S, 3 * DAY_S])
@pytest.mark.parametrize("ends", ["before", "after"])
async def test_a_transaction_moves_with_a_step_of_the_clock(boot, wrong_s, ends):
    gateway = boot(NOON, wrong_s)
    await gateway.hear(TransactionStage.STARTED, "tx", 100, after_s=0)
    gateway.clock.started -= wrong_s * (ends == "after")
    await gateway.hear(TransactionStage.ENDED, "tx", 101, after_s=120)
    gateway.clock.started -= wrong_s * (ends == "before")
    gateway.listener.follow_clock()
    (row,) = await gateway.rows()
    assert (row.started, row.ended, row.flags) == (NOON, NOON + 120, "")


async def test_a_stated_departure_stays_moved_when_the_charger_reconnects(boot):
    gateway = boot(NOON, DAY_S)
    await gateway.hear(TransactionStage.STARTED, "tx", 100, after_s=0)
    gateway.listener.needs("A", 1, Needs(departure=NOON + DAY_S + 3600))
    gateway.clock.started -= DAY_S
    gateway.listener.connected("A", Version.V16)
    assert gateway.state.connectors["A"].session.needs.departure == NOON + 3600
    await gateway.rows()


async def test_a_transaction_from_before_a_boot_on_a_wrong_clock_is_flagged_not_moved(boot):
    await boot(NOON).hear(TransactionStage.STARTED, "tx", 100, after_s=0)
    second = boot(NOON + 60, -3 * DAY_S).restore()
    second.clock.started += 3 * DAY_S
    await second.hear(TransactionStage.ENDED, "tx", 101)
    (row,) = await second.rows()
    assert (row.started, row.ended, row.flags) == (NOON, NOON + 120, "clock_step")


def test_duty_facts_that_are_read_late_do_not_undo_newer_news(site):
    saved = []
    before = DutyRegistry(SiteState(site, SimulatedClock(NOON)), save=saved.append)
    before.weather("snow")
    before.hold(NOON + 3600, NOON + 7200)
    after = DutyRegistry(SiteState(site, SimulatedClock(NOON + 60)))
    after.weather("rain")
    after.restore(saved)
    assert (after.conditions.condition, after.holds) == ("rain", before.holds)
