"""Policies without a solver, as yardsticks, and the measures of a stay that all rules share."""

import math
from collections.abc import Iterable

from gateway.control.guidance import Guidance, Wish
from gateway.control.snapshot import Snapshot, Stay

THRESHOLD_SOC = 0.8
_URGENT_SLACK_S = 900.0
_STANDBY_SLACK_S = 1800.0
READY = Wish(0.0, reason="Ready: it has reached its target.")


def slack_s(stay: Stay, now: float) -> float:
    """How long it can wait and still leave with its target."""
    if stay.need_kwh is None:
        return (stay.departure - now) / 2
    if stay.takes_kw <= 0:
        return math.inf
    return stay.departure - now - 3600 * stay.need_kwh / (stay.takes_kw * stay.outlet.efficiency)


def is_urgent(stay: Stay, now: float) -> bool:
    return bool(stay.need_kwh) and slack_s(stay, now) < _URGENT_SLACK_S


def standby_kw(stay: Stay, now: float) -> float:
    """What it can give to defend a ceiling, and still be refilled in time."""
    can_refill = not stay.need_kwh or slack_s(stay, now) > _STANDBY_SLACK_S
    return stay.max_discharge_kw if can_refill and stay.departure - now > _STANDBY_SLACK_S else 0.0


def at_once_kw(stay: Stay, step_s: float, need_kwh: float | None) -> float:
    """Full power, until the step in which it would pass that need."""
    if need_kwh is None:
        return stay.takes_kw
    return min(stay.takes_kw, need_kwh / stay.outlet.efficiency * 3600 / step_s)


def least_slack_first(
    stays: Iterable[Stay], snapshot: Snapshot, room_kw: float, reason: str
) -> dict[str, Wish]:
    wishes = {}
    for stay in sorted(stays, key=lambda stay: slack_s(stay, snapshot.now)):
        wanted_kw = at_once_kw(stay, snapshot.step_s, stay.need_kwh)
        kw = max(0.0, min(wanted_kw, room_kw))
        room_kw -= kw
        why = reason if kw else "Waiting: vehicles that leave sooner have the power."
        wish = Wish(kw, is_urgent(stay, snapshot.now), reason=why)
        wishes[stay.outlet.id] = READY if stay.need_kwh == 0 else wish
    return wishes


class Uncontrolled:
    """Every vehicle charges at once, to its target."""

    def guide(self, snapshot: Snapshot) -> Guidance:
        return Guidance(least_slack_first(snapshot.stays, snapshot, math.inf, "Charging at once."))


class LeastLaxity:
    """The site's limit goes to the vehicles that can least afford to wait."""

    def guide(self, snapshot: Snapshot) -> Guidance:
        reason = "Charging: it has the least time to spare."
        return Guidance(
            least_slack_first(snapshot.stays, snapshot, snapshot.room.charge_kw, reason)
        )


class Threshold:
    """Every vehicle charges at once to 80%, or to its need where that is all that is known."""

    def guide(self, snapshot: Snapshot) -> Guidance:
        wishes = {}
        for stay in snapshot.stays:
            need_kwh = stay.need_kwh
            if stay.soc is not None and stay.capacity_kwh:
                need_kwh = max(0.0, THRESHOLD_SOC - stay.soc) * stay.capacity_kwh
            kw = at_once_kw(stay, snapshot.step_s, need_kwh)
            wishes[stay.outlet.id] = Wish(kw, reason="Charging to 80%.") if kw else READY
        return Guidance(wishes)
