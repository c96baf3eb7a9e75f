"""Vehicles whose session ended before they had what they need. Ending it does not make them ready.

One that is still plugged in is a concern until shortly after it was needed. One that was driven
off is a concern for a short while, and only if it was already at risk: to leave early is its
driver's choice.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from gateway.control.snapshot import SessionSnapshot
from gateway.readiness.assessment import (
    NOTICEABLY_SHORT_KWH,
    Assessment,
    Concern,
    VehicleOutlook,
    clock_text,
)
from gateway.state.site_state import SiteState

# A judgement: long enough for the shift lead to see it and send another vehicle.
_SHOWN_S = 1800.0


class _Seen(NamedTuple):
    outlook: VehicleOutlook
    lacks_kwh: float
    capacity_kwh: float | None
    at: float


class EndedSessions:
    """Remembers each session that lacks energy, and goes on judging it after its end."""

    def __init__(self, state: SiteState) -> None:
        self._state = state
        self._seen: dict[str, _Seen] = {}

    def note(self, assessment: Assessment, sessions: Collection[SessionSnapshot]) -> None:
        """The fleet schedule's own departures are left out, as their duties are judged instead."""
        now = self._state.clock.now()
        self._seen = {
            name: seen
            for name, seen in self._seen.items()
            if now < max(seen.at, seen.outlook.needed_at or 0.0) + _SHOWN_S
        }
        for session in sessions:
            outlook = assessment.by_connector[session.connector.id]
            self._seen.pop(session.connector.id, None)
            self._seen.pop(outlook.name, None)
            scheduled = outlook.name in self._state.vehicles.departure_targets
            if not scheduled and (session.need_kwh or 0.0) > NOTICEABLY_SHORT_KWH:
                seen = _Seen(outlook, session.need_kwh or 0.0, session.capacity_kwh, now)
                self._seen[outlook.name] = seen

    def outlooks(self, present: Collection[str]) -> Iterator[VehicleOutlook]:
        """Of those that are not among the `present`, which have a session or a duty."""
        state, now = self._state, self._state.clock.now()
        for name, seen in self._seen.items():
            before = seen.outlook
            connector = state.connectors.get(before.charger or "")
            if name in present or connector is None or before.needed_at is None:
                continue
            plugged = connector.session is None and connector.status in ("Finishing", "Occupied")
            left_short = before.outlook == "at_risk" and now < seen.at + _SHOWN_S
            if (
                not (plugged or left_short)
                or (kwh := self._lacks_kwh(seen)) <= NOTICEABLY_SHORT_KWH
            ):
                continue
            ended, needed = (
                clock_text(t, now, state.site.zone) for t in (seen.at, before.needed_at)
            )
            concern = Concern(
                "short",
                f"The session of {before.vehicle or 'the vehicle'} at {before.charger} ended at "
                f"{ended}, {max(kwh, 1):.0f} kWh short of its need for {needed}.",
                "Start a new session, or send another vehicle.",
                before.vehicle,
                before.charger,
                needed_at=before.needed_at,
                shortfall_kwh=kwh,
            )
            yield before._replace(outlook="at_risk", shortfall_kwh=kwh, concern=concern)

    def _lacks_kwh(self, seen: _Seen) -> float:
        """Its own word may show that it has been charged elsewhere."""
        soc = self._state.vehicles.telemetry(seen.outlook.name).soc
        if soc is None or seen.outlook.needed_soc is None or seen.capacity_kwh is None:
            return seen.lacks_kwh
        return min(seen.lacks_kwh, (seen.outlook.needed_soc - soc) * seen.capacity_kwh)
