"""Batteries that say themselves that they are not fit for power.

1. A fault bars power both ways, until the battery reports good health or an operator ends it.
   Silence, unknown health and a restart end nothing, since a failing battery may well fall silent.
2. Cold bars power too, but passes by itself, so it lapses when it is no longer reported.
3. A report never undoes a newer one, nor an operator's later word.
"""

import math
from collections.abc import Container

from gateway.common.clock import Clock
from gateway.state.alarms import Alarms

# A judgement: as long as the last temperature of a silent battery is believed.
_STILL_COLD_S = 1800.0
_FAULT = "battery_fault"
_COLD = "battery_cold"


class Batteries:
    """Holds which batteries must have no power, and raises their alarms."""

    def __init__(self, clock: Clock, alarms: Alarms) -> None:
        self.faulty: set[str] = set()
        """Vehicle ids."""
        self._clock, self._alarms = clock, alarms
        self._cold_at: dict[str, float] = {}
        self._known_at: dict[str, float] = {}

    def bars_power(self, vehicle_id: str) -> bool:
        return vehicle_id in self.faulty or vehicle_id in self._cold_at

    def reported(self, vehicle_id: str, condition: str, age_s: float) -> None:
        """`condition` is "good", "cold", or a fault in words."""
        at = self._clock.monotonic() - age_s
        if at < self._known_at.get(vehicle_id, -math.inf):
            return
        self._known_at[vehicle_id] = at
        said = f"{vehicle_id}'s battery reports {condition}, so it gets no power"
        if condition == "good":
            self._clear(vehicle_id)
        elif condition == "cold":
            self._cold_at[vehicle_id] = at
            self._alarms.set(_COLD, vehicle_id, f"{said}. Warm it up.")
        else:
            self.faulty.add(vehicle_id)
            remedy = "Have it inspected. Its good health, or a return to service, ends this."
            if condition.endswith("dead"):
                remedy += " If it is only empty, have its driver software report good health."
            self._alarms.set(_FAULT, vehicle_id, f"{said} and no work. {remedy}")

    def overrule(self, vehicle_id: str) -> None:
        """An operator has found it fit."""
        self.reported(vehicle_id, "good", 0.0)

    def restore(self, fleet: Container[str]) -> None:
        """Take up the faults from before a restart. Their alarms are the record of them."""
        for (kind, vehicle_id), alarm in list(self._alarms.carried.items()):
            if kind == _FAULT and vehicle_id in fleet:
                self.faulty.add(vehicle_id)
                self._known_at[vehicle_id] = self._clock.monotonic()
                self._alarms.set(_FAULT, vehicle_id, alarm.message)

    def keep_only(self, fleet: Container[str]) -> None:
        for vehicle_id in [name for name in self._known_at if name not in fleet]:
            self._clear(vehicle_id)

    def end_lapsed(self) -> None:
        oldest = self._clock.monotonic() - _STILL_COLD_S
        for vehicle_id in [name for name, at in self._cold_at.items() if at < oldest]:
            self._end_cold(vehicle_id)

    def _clear(self, vehicle_id: str) -> None:
        self.faulty.discard(vehicle_id)
        self._alarms.set(_FAULT, vehicle_id, None)
        self._end_cold(vehicle_id)

    def _end_cold(self, vehicle_id: str) -> None:
        self._cold_at.pop(vehicle_id, None)
        self._alarms.set(_COLD, vehicle_id, None)
