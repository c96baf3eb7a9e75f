"""Raises an alarm for each concern that lasts, and keeps it from flapping.

1. A concern must last before it is an alarm, since a new plan or schedule may cure it.
2. An alarm outlives its concern by two routine plans, and says so meanwhile. A forecast that swings
   about the threshold is then one alarm.
3. It ends at once if no swing could bring it back: the vehicle has its charge or has gone, the duty
   has begun or is cancelled, or an operator has just changed the overrides.
4. A silent vehicle that reports ends its alarm at once, unless it has lately done so before.
"""

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass

from gateway.readiness.assessment import Assessment, Concern
from gateway.state.overrides import EMS
from gateway.state.site_state import SiteState

_KINDS = {"short": "vehicle_short", "late": "duty_late", "silent": "vehicle_silent"}
# Rule 1. A judgement: the schedule is repaired within 30 s. A vehicle that has not been heard since
# the start is given time for a slow feed's first report.
_RAISED_AFTER_S = {"vehicle_short": 30.0, "duty_late": 60.0, "vehicle_silent": 120.0}
# Rule 2. Silence takes ten minutes to show again, so that alarm is held for three times as long.
_HELD_S = {"vehicle_short": 600.0, "duty_late": 600.0, "vehicle_silent": 1800.0}
_LATELY_S = 3600.0  # rule 4; a judgement
# Rule 3. A judgement: the plan and the schedule that follow an override have come by then.
_FOLLOWS_OVERRIDE_S = 60.0
# A judgement: twice what the outlook notices, so that a shortfall on that edge raises nothing.
_LEAST_KWH = 1.0
# Of each kind. A judgement: a failed feed or a long stop must not page a person for each vehicle.
_MOST_NAMED = 20
_OTHERS = "others"
_RECOVERING = " This is not seen at present, and the alarm ends if that lasts."


@dataclass(slots=True)
class _Watch:
    since: float
    seen: float = -math.inf
    message: str = ""
    raised: bool = False


class ReadinessAlarms:
    """Turns each assessment into `vehicle_short`, `duty_late` and `vehicle_silent` alarms."""

    def __init__(self, state: SiteState) -> None:
        self._state = state
        self._watches: dict[str, dict[str, _Watch]] = {kind: {} for kind in _KINDS.values()}
        self._overrides: Hashable = None
        self._overridden = -math.inf
        self._heard_again: dict[str, float] = {}

    def review(self, assessment: Assessment, open_duties: Collection[str]) -> None:
        moment = self._state.clock.monotonic()
        active = self._state.overrides.active()
        overrides = frozenset((o.kind, o.target, o.value) for o in active if o.target != EMS)
        if self._overrides is not None and overrides != self._overrides:
            self._overridden = moment
        self._overrides = overrides
        unsettled = {name for name, v in assessment.vehicles.items() if v.outlook != "ready"}
        self._heard_again = {
            n: at for n, at in self._heard_again.items() if moment - at < _LATELY_S
        }
        may_return = {
            "vehicle_short": unsettled,
            "duty_late": open_duties,
            "vehicle_silent": self._heard_again.keys() & assessment.vehicles.keys(),
        }
        for concern_kind, kind in _KINDS.items():
            concerns = [c for c in assessment.concerns if c.kind == concern_kind]
            self._review(kind, self._messages(kind, concerns), may_return[kind], moment)

    def _messages(self, kind: str, concerns: list[Concern]) -> dict[str, str]:
        """By subject. Those that are being watched keep their place among the named."""
        watches = self._watches[kind]
        room = _MOST_NAMED - len(watches.keys() - {_OTHERS})
        messages, others = {}, 0
        for concern in concerns:
            subject = (concern.duty if kind == "duty_late" else concern.vehicle) or concern.charger
            subject = subject or ""
            is_small = (concern.shortfall_kwh or math.inf) < _LEAST_KWH
            if is_small and not (subject in watches and watches[subject].raised):
                continue
            if subject in watches or room > 0:
                room -= subject not in watches
                messages[subject] = f"{concern.text} {concern.remedy}"
            else:
                others += 1
        if others:
            what = {"vehicle_short": "short", "duty_late": "late", "vehicle_silent": "silent"}[kind]
            messages[_OTHERS] = f"Besides those named, {others} more are {what}. See the dashboard."
        return messages

    def _review(
        self, kind: str, messages: dict[str, str], may_return: Collection[str], moment: float
    ) -> None:
        alarms, watches = self._state.alarms, self._watches[kind]
        for subject, message in messages.items():
            watch = watches.setdefault(subject, _Watch(moment))
            watch.seen, watch.message = moment, message
            watch.raised |= moment - watch.since >= _RAISED_AFTER_S[kind]
            if watch.raised:
                alarms.set(kind, subject, message)
        for subject in watches.keys() - messages.keys():
            watch = watches[subject]
            settled = subject not in may_return and subject != _OTHERS
            mended = abs(watch.seen - self._overridden) <= _FOLLOWS_OVERRIDE_S
            if watch.raised and not (settled or mended) and moment - watch.seen < _HELD_S[kind]:
                alarms.set(kind, subject, watch.message + _RECOVERING)
                continue
            del watches[subject]
            if watch.raised:
                alarms.set(kind, subject, watch.message)  # the log keeps what was wrong
                alarms.set(kind, subject, None)
                if kind == "vehicle_silent":
                    self._heard_again[subject] = moment
