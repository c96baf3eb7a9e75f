"""The fleet schedule, for the dashboard, the broker and the alarms."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime

from gateway.fleet.agenda import Agenda
from gateway.fleet.crew import Crew
from gateway.fleet.orders import VehicleOrder, stamp
from gateway.fleet.roster import Roster
from gateway.fleet.survey import FORESEEN
from gateway.fleet.templates import kind_of
from gateway.site.model import Site
from optimizer.fleet.model import Booking
from optimizer.fleet.work import Duty

_LISTED = 500
_WARNED_AHEAD_S = 1800.0
_NOTICEABLY_LATE_S = 60.0


def summary_of(
    orders: Mapping[str, VehicleOrder],
    agenda: Agenda,
    crew: Crew,
    roster: Roster | None,
    bookings: Sequence[Booking],
) -> dict[str, object]:
    stops = sorted(roster.schedule.stops if roster else (), key=lambda stop: stop.start)
    return {
        "made": stamp(roster.problem.now) if roster else None,
        "weather": agenda.conditions.condition,
        "holds": [{"start": stamp(hold.start), "end": stamp(hold.end)} for hold in agenda.holds],
        "vehicles": [
            {"id": name, "soc": crew.members[name].soc, **order.as_json()}
            for name, order in orders.items()
        ],
        "duties": [
            {
                "id": booking.job.id,
                "vehicle": booking.vehicle,
                "start": stamp(booking.start),
                "end": stamp(booking.end),
                "late_minutes": round(max(0.0, booking.start - booking.job.due) / 60, 1),
            }
            for booking in bookings[:_LISTED]
            if not booking.job.id.startswith(FORESEEN)
        ],
        "stops": [
            {
                "vehicle": stop.vehicle,
                "start": stamp(stop.start),
                "end": stamp(stop.end),
                "energy_kwh": round(sum(stop.stored_kwh), 1),
            }
            for stop in stops[:_LISTED]
        ],
    }


def duty_alarms(
    duties: Sequence[Duty], bookings: Sequence[Booking], site: Site, now: float
) -> dict[str, str]:
    """By kind of vehicle: the duties of the next half hour that no vehicle can start in time."""
    starts = {booking.job.id: booking.start for booking in bookings}
    at_risk = [
        duty
        for duty in duties
        if duty.miss_cost is None
        and duty.due <= now + _WARNED_AHEAD_S
        and starts.get(duty.id, float("inf")) > max(duty.due, now) + _NOTICEABLY_LATE_S
    ]
    counts = Counter(kind_of(duty, site) for duty in at_risk)
    return {
        kind: (
            f"No {kind} is known to be free and charged for duty {duty.id} at "
            f"{datetime.fromtimestamp(duty.due, site.zone):%H:%M} ({counts[kind]} at risk in all). "
            "Plug in idle vehicles, check their telemetry, or move the duty."
        )
        for kind, duty in {kind_of(duty, site): duty for duty in reversed(at_risk)}.items()
    }
