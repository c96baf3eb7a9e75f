"""What a driver is told, and the words for it."""

import math
from datetime import UTC, datetime
from enum import StrEnum
from typing import NamedTuple

from gateway.dispatch.schedule_index import Purpose

_WHY = {
    Purpose.EVENT: "to give power for the utility event",
    Purpose.PEAK: "to hold down the site's peak",
    Purpose.PRICE: "to give power while it is dear",
}


class DriverAction(StrEnum):
    """What a driver order says to do now."""

    WORK = "work"
    FINISH = "finish"
    PLUG = "plug"
    STAY = "stay"
    UNPLUG = "unplug"
    WAIT = "wait"


class DriverOrder(NamedTuple):
    """Advice for one driver: what to do now, and the next duty."""

    action: DriverAction
    text: str
    charger: str | None = None
    purpose: Purpose | None = None
    """Of being at that charger."""
    target_soc: float | None = None
    duty: str | None = None
    duty_start: float | None = None
    duty_end: float | None = None
    stand: str | None = None
    set_off: float | None = None

    def as_json(self) -> dict[str, object]:
        return {
            "action": self.action.value,
            "charger": self.charger,
            "purpose": self.purpose and self.purpose.value,
            "duty": self.duty,
            "duty_start": stamp(self.duty_start),
            "duty_end": stamp(self.duty_end),
            "stand": self.stand,
            "set_off": stamp(self.set_off),
            "target_soc": self.target_soc,
            "text": self.text,
        }


def charger_text(verb: str, charger: str, purpose: Purpose, since: str | None) -> str:
    """`since` is the time on the clock from which a discharge is wanted, if that lies ahead."""
    if purpose is Purpose.TOW:
        return f"The battery is at its cut-off. Stop, and wait for a tow to {charger}."
    if purpose is Purpose.EMERGENCY:
        return f"The battery is nearly empty. Hand over any duty, and plug in at {charger} now."
    if purpose is Purpose.CHARGE:
        return f"{verb} at {charger}."
    return f"{verb} at {charger}, {_WHY[purpose]}{f' from {since}' if since else ''}."


def stamp(moment: float | None) -> str | None:
    if moment is None or math.isinf(moment):
        return None
    return datetime.fromtimestamp(round(moment), UTC).isoformat()
