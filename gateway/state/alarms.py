"""What is wrong now. Each alarm is logged once when it starts and once when it ends.

A restart ends no alarm. One that was on is carried over, unseen: if it is soon raised again it goes
on, with its start and its acknowledgement, and otherwise it ended at the restart.
"""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace

from gateway.common.clock import Clock
from gateway.state.records import Alarm

log = logging.getLogger(__name__)

CARRIED_S = 300.0
"""How long after a start an alarm may be raised again as the same one. A judgement: time for the
chargers to dial in, for the first plans, and for the waits that keep alarms from flapping."""


class Alarms:
    """The alarms that are on, by kind and subject."""

    def __init__(self, clock: Clock, record: Callable[[Alarm], None]) -> None:
        self.active: dict[tuple[str, str], Alarm] = {}
        self.carried: dict[tuple[str, str], Alarm] = {}
        """Those that were on before the restart, and have not been raised again yet."""
        self.listeners = [record]
        """Each hears of an alarm as it starts, goes on after a restart, is acknowledged or ends."""
        self._clock = clock
        self._started = clock.monotonic()
        self._frozen = False

    def set(self, kind: str, subject: str, message: str | None) -> None:
        """Raise the alarm with a message that names the cause and the remedy; None clears it."""
        key = (kind, subject)
        alarm = self.active.get(key)
        if message == (alarm and alarm.message) or self._frozen:
            return
        if message is not None and alarm is not None:
            self.active[key] = replace(alarm, message=message)
        elif message is not None:
            earlier = self.carried.pop(key, None)
            alarm = earlier or Alarm(kind, subject, message, self._clock.now())
            self.active[key] = replace(alarm, message=message)
            log.warning("Alarm, as before the restart: %s" if earlier else "Alarm: %s", message)
            self._announce(self.active[key])
        else:
            self._end(self.active.pop(key), self._clock.now())

    def set_all(self, kind: str, messages: dict[str, str]) -> None:
        """Make these the only alarms of their kind."""
        for subject in [s for k, s in self.active if k == kind and s not in messages]:
            self.set(kind, subject, None)
        for subject, message in messages.items():
            self.set(kind, subject, message)

    def acknowledge(self, kind: str, subject: str, by: str) -> None:
        """Somebody has seen this active alarm. It stays on until its cause is gone."""
        key = (kind, subject)
        alarm = replace(self.active[key], acknowledged=self._clock.now(), acknowledged_by=by)
        self.active[key] = alarm
        self._announce(alarm)

    def carry_over(self, alarms: Iterable[Alarm]) -> None:
        """Take those that were on when the gateway stopped, oldest first."""
        for alarm in alarms:
            if older := self.carried.get((alarm.kind, alarm.subject)):
                self._end(older, alarm.since)
            self.carried[alarm.kind, alarm.subject] = alarm

    def end_carried(self) -> None:
        """Call it now and then: it ends those that were not raised again in time."""
        running_s = self._clock.monotonic() - self._started
        while self.carried and running_s >= CARRIED_S:
            _, alarm = self.carried.popitem()
            self._end(alarm, max(alarm.since, self._clock.now() - running_s))

    def freeze(self) -> None:
        """The service is stopping. A link that it closes is neither mended nor broken."""
        self._frozen = True

    def _end(self, alarm: Alarm, moment: float) -> None:
        log.info("Cleared: %s", alarm.message)
        self._announce(replace(alarm, cleared=moment))

    def _announce(self, alarm: Alarm) -> None:
        for listener in self.listeners:
            listener(alarm)
