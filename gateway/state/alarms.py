"""What is wrong now. Each alarm is logged once when it starts and once when it ends."""

import logging
from collections.abc import Callable
from dataclasses import replace

from gateway.common.clock import Clock
from gateway.state.records import Alarm

log = logging.getLogger(__name__)


class Alarms:
    """The alarms that are on, by kind and subject."""

    def __init__(self, clock: Clock, record: Callable[[Alarm], None]) -> None:
        self.active: dict[tuple[str, str], Alarm] = {}
        self.listeners = [record]
        self._clock = clock

    def set(self, kind: str, subject: str, message: str | None) -> None:
        """Raise the alarm with a message that names the cause and the remedy; None clears it."""
        key = (kind, subject)
        alarm = self.active.get(key)
        if message is None and alarm is not None:
            del self.active[key]
            log.info("Cleared: %s", alarm.message)
            self._announce(replace(alarm, cleared=self._clock.now()))
        elif message is not None and alarm is None:
            self.active[key] = Alarm(kind, subject, message, self._clock.now())
            log.warning("Alarm: %s", message)
            self._announce(self.active[key])
        elif message is not None and alarm is not None and message != alarm.message:
            self.active[key] = replace(alarm, message=message)

    def set_all(self, kind: str, messages: dict[str, str]) -> None:
        """Make these the only alarms of their kind."""
        for subject in [s for k, s in self.active if k == kind and s not in messages]:
            self.set(kind, subject, None)
        for subject, message in messages.items():
            self.set(kind, subject, message)

    def _announce(self, alarm: Alarm) -> None:
        for listener in self.listeners:
            listener(alarm)
