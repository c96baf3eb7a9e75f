"""Keeps an outbox for each of `[[notifications]]`, in the store, and sends what falls due."""

import asyncio
import json
import logging
from collections import defaultdict, deque
from contextlib import suppress
from functools import partial
from typing import Any

from pydantic import TypeAdapter, ValidationError

from gateway.notifications import messages
from gateway.notifications.delivery import deliver
from gateway.notifications.outbox import Key, Notice, Outbox
from gateway.site.notifications import Destination
from gateway.state.records import Alarm
from gateway.state.site_state import SiteState
from gateway.store.database import Store
from gateway.store.links import SqliteLinkMemory

log = logging.getLogger(__name__)

# A judgement: an alarm goes out promptly, and the alarms of one cycle share a message.
_LOOK_EVERY_S = 0.5
# A judgement: alarms between pauses. With many more, the control cycle would start late.
_AT_A_TIME = 100
# Within the 5 s that the supervisor gives a part to end. A message that is cut off is sent again.
_FINISHING_S = 3.0
# A judgement: several times Apprise's own timeouts, which a server that trickles never trips.
_HANGING_S = 60.0
_HANGS = "it has not finished answering for a minute. Check the server."


class Notifier:
    """The adapter that tells people of alarms. It follows the site file through reloads."""

    def __init__(self, state: SiteState, store: Store) -> None:
        self._state = state
        self._memory = SqliteLinkMemory(store, "notifications", peer="")
        self._destinations: list[Destination] | None = None
        self._outboxes: dict[str, Outbox] = {}
        self._sending: dict[str, asyncio.Task[None]] = {}
        # The control cycle raises alarms, so no more is done there than to note them.
        self._news: deque[Alarm] = deque()
        state.alarms.listeners.append(self._news.append)

    async def run(self) -> None:
        if self._destinations is None:
            self._restore(await self._memory.load())
        try:
            while True:
                while len(self._news) > _AT_A_TIME:
                    self._hear(_AT_A_TIME)
                    await asyncio.sleep(0)
                self._hear(len(self._news))
                if self._state.site.notifications is not self._destinations:
                    self._follow_the_site_file()
                self._send_what_is_due()
                await asyncio.sleep(_LOOK_EVERY_S)
        finally:
            self._hear(len(self._news))
            if self._sending:
                await asyncio.wait(self._sending.values(), timeout=_FINISHING_S)
            while self._sending:
                self._sending.popitem()[1].cancel()

    def _hear(self, count: int) -> None:
        for _ in range(count):
            alarm = self._news.popleft()
            for outbox in self._outboxes.values():
                outbox.hear(alarm)

    def _restore(self, documents: dict[str, Any]) -> None:
        notices, shape = defaultdict(list), TypeAdapter(tuple[str, Notice])
        wanted = {destination.name: destination for destination in self._state.site.notifications}
        for key, document in documents.items():
            with suppress(ValidationError):  # garbled, so it goes like one of a lost destination
                name, notice = shape.validate_python(document)
                if name in wanted:
                    notices[name].append(notice)
                    continue
            self._memory.save(key, None)
        for name, stored in notices.items():
            self._outbox(wanted[name]).restore(stored)

    def _save(self, name: str, key: Key, notice: Notice | None) -> None:
        document = None
        if notice:
            fields = {field: getattr(notice.alarm, field) for field in Alarm.__slots__}
            document = (name, (fields, notice.told))
        self._memory.save(json.dumps([name, *key]), document)

    def _outbox(self, destination: Destination) -> Outbox:
        name = destination.name
        if name not in self._outboxes:
            self._outboxes[name] = Outbox(destination, self._state.clock, partial(self._save, name))
        return self._outboxes[name]

    def _follow_the_site_file(self) -> None:
        state = self._state
        self._destinations = state.site.notifications
        addresses = {destination.name: destination.address for destination in self._destinations}
        for name, outbox in list(self._outboxes.items()):
            if addresses.get(name) != outbox.destination.address:
                if sending := self._sending.pop(name, None):
                    sending.cancel()
                state.links.forget(outbox.link)
            if name not in addresses:
                self._outboxes.pop(name).empty()
        for destination in self._destinations:
            on = state.alarms.carried | state.alarms.active
            self._outbox(destination).follow(destination, on)

    def _send_what_is_due(self) -> None:
        for name, outbox in self._outboxes.items():
            if name in self._sending and self._sending[name].done():
                self._sending.pop(name).result()
            if name not in self._sending and (notices := outbox.due()):
                self._sending[name] = asyncio.create_task(self._send(outbox, notices))

    async def _send(self, outbox: Outbox, notices: list[Notice]) -> None:
        links, message = self._state.links, self._message(notices)
        hanging = asyncio.get_running_loop().call_later(
            _HANGING_S, links.changed, outbox.link, False, _HANGS
        )
        try:
            fault = await deliver(outbox.destination, message)
        finally:
            hanging.cancel()
        if fault is None:
            outbox.sent(notices)
            log.info("Notified %s: %s", outbox.destination.name, message.title)
        else:
            outbox.failed()
        links.changed(outbox.link, fault is None, fault or "")

    def _message(self, notices: list[Notice]) -> messages.Message:
        """An alarm that is on is given in its latest words."""
        state, alarms = self._state, self._state.alarms
        latest = [
            alarms.active.get(n.key, n.alarm) if n.alarm.cleared is None else n.alarm
            for n in notices
        ]
        unconfirmed = sum(notice.key in alarms.carried for notice in notices)
        return messages.about(latest, state.site, state.clock.now(), unconfirmed)
