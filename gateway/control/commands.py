"""Overrides by an operator or the EMS. Every one expires, and is recorded with who gave it."""

import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from enum import StrEnum

from gateway.control.clock import Clock
from gateway.control.records import Command

log = logging.getLogger(__name__)

EMS = "ems"  # the target of the EMS's commands, so that it and an operator cannot undo each other


class Kind(StrEnum):
    STOP = "stop"
    PAUSE_V2G = "pause_v2g"
    CURTAIL = "curtail"
    """The value is the most, in kW, that the chargers may draw together."""
    OFFSET = "offset"
    """The value is kW to add to the fleet's planned power."""
    CHARGE_NOW = "charge_now"
    """The target is a vehicle's id, or an outlet's."""
    DEPARTURE = "departure"
    """The target is as for CHARGE_NOW; the value is the time."""


class Commands:
    def __init__(
        self, clock: Clock, record: Callable[[Command], None], changed: Callable[[], None]
    ) -> None:
        self._clock = clock
        self._record = record
        self._changed = changed
        self._held: dict[tuple[str, str], tuple[Command, float]] = {}

    def give(
        self, kind: Kind, *, by: str, seconds: float, target: str = "", value: float = 1.0
    ) -> Command:
        if not (math.isfinite(value) and 0 < seconds < math.inf):
            raise ValueError(f"{kind} needs a finite value and a finite, positive duration")
        now = self._clock.now()
        command = Command(kind, target, value, by, now, now + seconds)
        if kind is not Kind.OFFSET and self.value(kind, target) != value:
            log.info("%s gave %s %s (%g) for %.0f s", by, kind, target, value, seconds)
        self._held[kind, target] = (command, self._clock.monotonic() + seconds)
        self._record(command)
        self._changed()
        return command

    def withdraw(self, kind: Kind, *, by: str, target: str = "") -> bool:
        """Returns whether there was such a command."""
        held = self._held.pop((kind, target), None)
        if held is not None:
            now = self._clock.now()
            log.info("%s withdrew %s %s", by, kind, target)
            self._record(replace(held[0], by=by, issued=now, expires=now))
            self._changed()
        return held is not None

    def restore(self, commands: Iterable[Command]) -> None:
        now = self._clock.now()
        for command in commands:
            left_s = command.expires - max(now, command.issued)
            if left_s > 0:
                self._held[command.kind, command.target] = (
                    command,
                    self._clock.monotonic() + left_s,
                )

    def active(self) -> list[Command]:
        moment = self._clock.monotonic()
        for key in [key for key, (_, until) in self._held.items() if until <= moment]:
            log.info("The command %s %s has lapsed", *key)
            del self._held[key]
        return [command for command, _ in self._held.values()]

    def value(self, kind: Kind, target: str = "") -> float | None:
        held = self._held.get((kind, target))
        return held[0].value if held and held[1] > self._clock.monotonic() else None
