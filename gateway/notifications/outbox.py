"""What one destination has been told, and what it is owed. There is no I/O here.

1. An alarm falls due once it has lasted for the delay. If it clears sooner, it is forgotten.
2. One that has fallen due is owed even if it then clears. Only an acknowledgement takes it back.
3. The end of an alarm that was told falls due after the delay too. If the alarm comes back sooner,
   nothing is said, so that one that flaps makes no more messages than one that lasts.
4. All that is due shares one message, and messages keep a gap. Only worse news than the last cuts
   the gap short.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from gateway.common.alarm_kinds import rank_of
from gateway.common.clock import Clock
from gateway.site.notifications import Destination
from gateway.state.records import Alarm

Key = tuple[str, str]
"""An alarm's kind and subject."""

# A judgement: a blip costs seconds, and a server that is back hears within five minutes.
_FIRST_RETRY_S, _LONGEST_RETRY_S = 5.0, 300.0
# A judgement: alarms that start within two cycles of each other are one burst, whose end is worth a
# short wait.
_IN_A_BURST_S, _LONGEST_BURST_S = 2.0, 10.0
# A judgement: several for every connector of the largest site. Past it, a destination that is dead
# is not told of alarms that have come and gone.
_MOST_NOTICES = 20_000


class Notice(NamedTuple):
    """An alarm as it last stood, and whether the destination has been told that it is on."""

    alarm: Alarm
    told: bool = False

    @property
    def key(self) -> Key:
        return self.alarm.kind, self.alarm.subject

    @property
    def is_owed(self) -> bool:
        return self.alarm.cleared is not None if self.told else self.alarm.acknowledged is None

    @property
    def rank(self) -> float:
        """The lower, the worse the news."""
        return rank_of(self.alarm.kind) if self.alarm.cleared is None else math.inf


class Outbox:
    """One destination's notices. `save` is given each as it changes, and None as it goes."""

    def __init__(
        self, destination: Destination, clock: Clock, save: Callable[[Key, Notice | None], None]
    ) -> None:
        self.destination = destination
        self.link = f"Notifications to {destination.name}"
        self._clock, self._save = clock, save
        self._notices: dict[Key, Notice] = {}
        self._due_at: dict[Key, float] = {}
        self._gap_ends = self._retry_at = -math.inf
        self._last_rank = math.inf
        self._retry_s = 0.0

    def restore(self, notices: Iterable[Notice]) -> None:
        for notice in notices:
            self._notices[notice.key] = notice
            self._due_at[notice.key] = self._falls_due(notice)

    def follow(self, destination: Destination, on: Mapping[Key, Alarm]) -> None:
        """Take the settings, and catch up with the alarms, after a start or a reload."""
        if destination.address != self.destination.address:
            self._retry_at, self._retry_s = -math.inf, 0.0
        self.destination = destination
        for key, notice in list(self._notices.items()):
            self._due_at[key] = min(self._due_at[key], self._falls_due(notice))
            if not destination.wants(notice.alarm.kind):
                self._drop(key)
            elif key not in on and notice.alarm.cleared is None:
                self.hear(replace(notice.alarm, cleared=self._clock.now()))
        for alarm in on.values():
            self.hear(alarm)

    def hear(self, alarm: Alarm) -> None:
        """An alarm has started, been acknowledged or ended. Hearing it again is harmless."""
        if not self.destination.wants(alarm.kind) or alarm.subject == self.link:
            return
        key = (alarm.kind, alarm.subject)
        before, ended = self._notices.get(key), alarm.cleared is not None
        if before is None:
            if not ended:
                self._keep(Notice(alarm))
        elif before.told:
            self._keep(Notice(alarm, told=True))
        elif not ended:
            self._keep(Notice(alarm), self._due_at[key])
        elif alarm.acknowledged is None and self._is_due(key) and self._has_room():
            self._keep(Notice(alarm))
        else:
            self._drop(key)

    def due(self) -> list[Notice]:
        """What the next message holds, if it is time for one. Then call `sent` or `failed`."""
        moment = self._clock.monotonic()
        if moment < self._retry_at:
            return []
        due = [n for key, n in self._notices.items() if n.is_owed and self._is_due(key)]
        if not self.destination.clears:
            for notice in due:
                if notice.told:
                    self._drop(notice.key)
            due = [notice for notice in due if not notice.told]
        is_worse = any(notice.rank < self._last_rank for notice in due)
        is_time = bool(due) and (is_worse or moment >= self._gap_ends)
        return due if is_time and not self._is_mid_burst(due, moment) else []

    def sent(self, notices: list[Notice]) -> None:
        """An alarm may have ended or come back while the message was on its way."""
        self._gap_ends = self._clock.monotonic() + self.destination.gap_seconds
        self._last_rank = min(notice.rank for notice in notices)
        self._retry_s = 0.0
        for notice in notices:
            if (latest := self._notices.get(notice.key)) is None:
                continue
            if notice.alarm.cleared is None:
                self._keep(Notice(latest.alarm, told=True))
            elif latest.alarm.cleared is None:
                self._keep(Notice(latest.alarm))
            else:
                self._drop(notice.key)

    def failed(self) -> None:
        self._retry_s = min(_LONGEST_RETRY_S, 2 * self._retry_s or _FIRST_RETRY_S)
        self._retry_at = self._clock.monotonic() + self._retry_s

    def empty(self) -> None:
        for key in list(self._notices):
            self._drop(key)

    def _falls_due(self, notice: Notice) -> float:
        """On the monotonic clock. A step of the system clock can add no more than the delay."""
        alarm, delay_s = notice.alarm, self.destination.delay_seconds
        if alarm.cleared is not None and not notice.told:
            return -math.inf
        age_s = self._clock.now() - (alarm.since if alarm.cleared is None else alarm.cleared)
        return self._clock.monotonic() + delay_s - max(age_s, 0.0)

    def _is_mid_burst(self, due: list[Notice], moment: float) -> bool:
        """Whether more is about to fall due, so that a message now would understate the trouble."""
        first = min(self._due_at[notice.key] for notice in due)
        return moment < first + _LONGEST_BURST_S and any(
            notice.is_owed and moment < self._due_at[key] <= moment + _IN_A_BURST_S
            for key, notice in self._notices.items()
        )

    def _is_due(self, key: Key) -> bool:
        return self._clock.monotonic() >= self._due_at[key]

    def _has_room(self) -> bool:
        return len(self._notices) <= _MOST_NOTICES

    def _keep(self, notice: Notice, due_at: float | None = None) -> None:
        self._due_at[notice.key] = self._falls_due(notice) if due_at is None else due_at
        if self._notices.get(notice.key) != notice:
            self._notices[notice.key] = notice
            self._save(notice.key, notice)

    def _drop(self, key: Key) -> None:
        del self._notices[key], self._due_at[key]
        self._save(key, None)
