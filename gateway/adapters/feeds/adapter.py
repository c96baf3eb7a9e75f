"""Runs the link of each feed: a subscription to a queue, or a poll."""

import asyncio
from collections.abc import Sequence

from gateway.adapters.feeds.clients import NO_EXTRA, has_amqp, source_of
from gateway.adapters.feeds.intake import Intake
from gateway.adapters.flights import FlightFeed
from gateway.common.errors import InputError
from gateway.site.feeds import FeedSettings
from gateway.state.site_state import SiteState
from gateway.store.database import Store
from protocols.source import Source, SourceError

# A judgement: a broker that is back is soon found, and one that refuses us is not hammered.
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 1.0, 30.0
# Messages asked for at a time. A judgement: they share one sync, and 20 of the largest are 40 MB.
_BATCH = 20
# A judgement: hours of a large airport's updates. It bounds memory while the disk fails.
_MOST_UNSTORED = 10_000
_UNREAD = "it waits until the store has been read. See the store's alarm."


class FeedsAdapter:
    """Keeps each of these feeds coming in.

    Building it reads their secrets and certificates, and raises InputError for a bad one.
    """

    def __init__(
        self, feeds: Sequence[FeedSettings], state: SiteState, feed: FlightFeed, store: Store
    ) -> None:
        if any(each.is_amqp for each in feeds) and not has_amqp():
            raise InputError(NO_EXTRA)
        self._links = [(each, source_of(each), Intake(each, state, feed, store)) for each in feeds]

    async def run(self) -> None:
        try:
            # A task of its own, as a failed TaskGroup can leave its task marked as cancelled.
            await asyncio.create_task(self._run_all())
        finally:
            for _, _, intake in self._links:
                intake.close()

    async def _run_all(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for settings, source, intake in self._links:
                tasks.create_task(_follow(settings, source, intake))


async def _follow(settings: FeedSettings, source: Source, intake: Intake) -> None:
    while not intake.is_ready:
        intake.report(_UNREAD)
        await asyncio.sleep(_FIRST_PAUSE_S)
    if settings.is_amqp:
        await _subscribe(source, intake)
    else:
        await _poll(source, intake, settings.poll_seconds)


async def _poll(source: Source, intake: Intake, every_s: float) -> None:
    from protocols.flights.poller import Poller

    poller = Poller(source)
    while True:
        try:
            if (body := await poller.fetch()) is not None:
                await intake.take(body)
            intake.report(intake.unusable)
        except SourceError as error:
            intake.report(str(error))
        await asyncio.sleep(max(every_s, poller.retry_after_s))


async def _subscribe(source: Source, intake: Intake) -> None:
    """Messages are taken in order, and acknowledged only once the store has what they changed.

    While the disk fails they are still followed, and the broker keeps them. It also keeps a bad
    one that could not be set aside. What it sends again after a break is harmless, as the newest
    word on each subject stands.
    """
    from protocols.amqp.connection import subscribe

    pause_s = _FIRST_PAUSE_S
    while True:
        unstored: list[object] = []
        try:
            async with subscribe(source) as queue:
                intake.report(None)
                while True:
                    for message in await queue.receive(min(_BATCH, _MOST_UNSTORED - len(unstored))):
                        if await intake.take(message.body, message.problem):
                            unstored.append(message.delivery)
                    fault = await intake.store_fault() if unstored else None
                    if fault is None:
                        queue.accept(unstored)
                        unstored, pause_s = [], _FIRST_PAUSE_S
                    intake.report(fault and f"its messages stay at the broker. {fault}")
        except SourceError as error:
            intake.report(str(error))
        await asyncio.sleep(pause_s)
        pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
