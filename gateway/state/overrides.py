"""Overrides by an operator or the EMS. Every one expires, and is recorded with who gave it."""

import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from enum import StrEnum

from gateway.common.clock import LEAST_STEP_S, Clock, offset_s
from gateway.state.records import Override

log = logging.getLogger(__name__)

EMS = "ems"  # the target of the EMS's overrides, so that it and an operator cannot undo each other


class OverrideKind(StrEnum):
    """What an override does."""

    STOP = "stop"
    PAUSE_V2G = "pause_v2g"
    CURTAIL = "curtail"
    """The value is the most, in kW, that the chargers may draw together."""
    OFFSET = "offset"
    """The value is kW to add to the fleet's planned power."""
    CHARGE_NOW = "charge_now"
    """The target is a vehicle's id, or a connector's."""
    DEPARTURE = "departure"
    """The target is as for CHARGE_NOW; the value is the time."""
    PEAK_TARGET = "peak_target"
    """The planner's last target, in kW, for the demand charge that is the target. It is kept here
    to outlive a restart, and is not listed among the overrides."""


_LOGGED_WHEN_LAPSED = (OverrideKind.STOP, OverrideKind.PAUSE_V2G, OverrideKind.CHARGE_NOW)


class Overrides:
    """The overrides in force. They keep their length through restarts and steps of the clock."""

    def __init__(
        self, clock: Clock, record: Callable[[Override], None], changed: Callable[[], None]
    ) -> None:
        self._clock = clock
        self._record = record
        self._changed = changed
        self._held: dict[tuple[str, str], tuple[Override, float]] = {}
        """Each with its end on the monotonic clock."""
        self._given: set[tuple[str, str]] = set()
        """Those given or withdrawn by this clock. The store has nothing newer on them."""
        self._inherited: dict[tuple[str, str], tuple[Override, float]] = {}
        """Stored overrides that are dated by another clock, each with its latest possible end."""
        self._over: dict[tuple[str, str], tuple[Override, float]] = {}
        """Those that have certainly ended, whatever the clock says, each with its end."""
        self._lapsed: dict[tuple[str, str], Override] = {}

    def give(
        self, kind: OverrideKind, *, by: str, seconds: float, target: str = "", value: float = 1.0
    ) -> Override:
        if not (math.isfinite(value) and 0 < seconds < math.inf):
            raise ValueError(f"{kind} needs a finite value and a finite, positive duration")
        now = self._clock.now()
        override = Override(kind, target, value, by, now, now + seconds, offset_s(self._clock))
        if (
            kind not in (OverrideKind.OFFSET, OverrideKind.PEAK_TARGET)
            and self.value(kind, target) != value
        ):
            log.info("%s gave %s %s (%g) for %.0f s", by, kind, target, value, seconds)
        self._held[kind, target] = (override, self._clock.monotonic() + seconds)
        self._own(override)
        self._changed()
        return override

    def withdraw(self, kind: OverrideKind, *, by: str, target: str = "") -> bool:
        """Returns whether there was such an override."""
        held = self._held.pop((kind, target), None)
        if held is not None:
            now = self._clock.now()
            log.info("%s withdrew %s %s", by, kind, target)
            self._own(replace(held[0], by=by, issued=now, expires=now))
            self._changed()
        return held is not None

    def restore(self, overrides: Iterable[Override]) -> None:
        """Take up the last stored override of each kind and target. Repeating it is harmless."""
        moment = self._clock.monotonic()
        for override in overrides:
            key = (override.kind, override.target)
            if key in self._given or key in self._inherited:
                continue
            self._inherited[key] = (override, moment + override.expires - override.issued)
            self._judge(key)
            if key not in self._held and override.issued < override.expires:
                self._lapsed[key] = override
            if self._is_by_this_clock(override):
                self._given.add(key)
                del self._inherited[key]

    def follow_clock(self) -> None:
        """After a step of the clock, date our own overrides anew and check the inherited again.

        Ours last as long as they were given for, and the store must say so for the next start.
        """
        moment = self._clock.monotonic()
        for key, (override, until) in list(self._held.items()):
            if key in self._given and until > moment and not self._is_by_this_clock(override):
                self._held[key] = (self._dated_anew(override, until), until)
        self._keep_over()
        for key in self._inherited:
            self._judge(key)

    @property
    def postdated(self) -> bool:
        """A stored override in force was given at a time that this clock has yet to reach."""
        now, moment = self._clock.now(), self._clock.monotonic()
        return any(
            key in self._inherited and until > moment and override.issued > now + LEAST_STEP_S
            for key, (override, until) in self._held.items()
        )

    def _dated_anew(self, override: Override, until: float) -> Override:
        """Record it by this clock, as ending at that monotonic time."""
        expires = self._clock.now() + until - self._clock.monotonic()
        issued = override.issued + expires - override.expires
        offset = offset_s(self._clock)
        dated = replace(override, issued=issued, expires=expires, clock_offset_s=offset)
        self._record(dated)
        return dated

    def _keep_over(self) -> None:
        """One that has ended and is dated in the future would come back at every start."""
        for key, (override, until) in self._over.items():
            if override.expires > self._clock.now() + LEAST_STEP_S:
                self._over[key] = (self._dated_anew(override, until), until)

    def _own(self, override: Override) -> None:
        self._given.add((override.kind, override.target))
        self._inherited.pop((override.kind, override.target), None)
        self._over.pop((override.kind, override.target), None)
        self._record(override)

    def _is_by_this_clock(self, override: Override) -> bool:
        offset = override.clock_offset_s
        return offset is not None and abs(offset - offset_s(self._clock)) <= LEAST_STEP_S

    def _judge(self, key: tuple[str, str]) -> None:
        (override, latest), moment = self._inherited[key], self._clock.monotonic()
        until = min(latest, moment + override.expires - self._clock.now())
        if until > moment or key in self._held:
            self._held[key] = (override, until)

    def active(self) -> list[Override]:
        moment = self._clock.monotonic()
        for key in [key for key, (_, until) in self._held.items() if until <= moment]:
            log.info("The override %s %s has lapsed", *key)
            held = self._held.pop(key)
            self._lapsed[key] = held[0]
            if key not in self._inherited or self._inherited[key][1] <= moment:
                self._over[key] = held
                self._keep_over()
        return [
            override
            for override, _ in self._held.values()
            if override.kind != OverrideKind.PEAK_TARGET
        ]

    def take_lapsed(self) -> list[Override]:
        """Those that have run out since the last call. Every start gives the stored ones again."""
        lapsed, self._lapsed = self._lapsed, {}
        return [override for override in lapsed.values() if override.kind in _LOGGED_WHEN_LAPSED]

    def value(self, kind: OverrideKind, target: str = "") -> float | None:
        held = self._held.get((kind, target))
        return held[0].value if held and held[1] > self._clock.monotonic() else None
