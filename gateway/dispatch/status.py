"""The fleet schedule, for the broker and the alarms."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice

from gateway.common.clock import time_of_day
from gateway.dispatch.driver_orders import DriverOrder, stamp
from gateway.dispatch.duty_registry import DutyRegistry
from gateway.dispatch.schedule_inputs import FORESEEN
from gateway.dispatch.schedule_view import ScheduleView
from gateway.dispatch.settings import kind_of
from gateway.dispatch.vehicle_tracker import TrackedVehicle
from gateway.site.model import Site
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.model import Assignment

# A judgement: more rows than anyone reads, yet a large fleet's summary stays a small message.
_LISTED = 500
# A judgement: time enough to plug a vehicle in. Further ahead, a new schedule may well cure it.
_WARNED_AHEAD_S = 1800.0
# A judgement: a start that is late by less than this is not worth an alarm.
NOTICEABLY_LATE_S = 60.0
UNSTARTED_S = 180.0  # A judgement: time for a driver to set off, and for the vehicle to say so.


def summary_of(
    site: Site, orders: Mapping[str, DriverOrder], duty_registry: DutyRegistry, view: ScheduleView
) -> dict[str, object]:
    assigned = (a for a in view.assignments if not a.duty.id.startswith(FORESEEN))
    return {
        "made": stamp(view.made),
        "weather": duty_registry.conditions.condition,
        "holds": [
            {"start": stamp(hold.start), "end": stamp(hold.end)} for hold in duty_registry.holds
        ],
        "vehicles": [
            {"id": name, "soc": view.vehicles[name].soc, **order.as_json()}
            for name, order in orders.items()
        ],
        "duties": [
            {
                "id": assignment.duty.id,
                "vehicle": assignment.vehicle,
                "stand": site.apron.name(assignment.duty.place),
                "start": stamp(assignment.start),
                "end": stamp(assignment.end),
                "energy_kwh": round(assignment.duty.energy_kwh, 1),
                "late_minutes": round(max(0.0, assignment.start - assignment.duty.due) / 60, 1),
            }
            for assignment in islice(assigned, _LISTED)
        ],
        "stops": [
            {
                "vehicle": stop.vehicle,
                "start": stamp(stop.start),
                "end": stamp(stop.end),
                "energy_kwh": round(sum(stop.planned.stored_kwh), 1),
            }
            for stop in view.stops()[:_LISTED]
        ],
    }


def duty_alarms(
    duties: Sequence[Duty], assignments: Sequence[Assignment], site: Site, now: float
) -> dict[str, str]:
    """By kind of vehicle: the duties of the next half hour that no vehicle can start in time."""
    starts = {assignment.duty.id: assignment.start for assignment in assignments}
    at_risk = [
        duty
        for duty in duties
        if duty.miss_cost is None
        and duty.due <= now + _WARNED_AHEAD_S
        and starts.get(duty.id, float("inf")) > max(duty.due, now) + NOTICEABLY_LATE_S
    ]
    counts = Counter(kind_of(duty, site) for duty in at_risk)
    unstarted = {
        kind_of(duty, site): (
            f"Duty {duty.id} was due at {time_of_day(duty.due, site.zone)}, and "
            "no vehicle has reported starting it. Call its driver, or cancel the duty."
        )
        for duty in duties
        if duty.miss_cost is None and duty.due < now - UNSTARTED_S
    }
    return unstarted | {
        kind: (
            f"No {kind.replace('_', ' ')} is known to be free and charged for duty {duty.id} at "
            f"{time_of_day(duty.due, site.zone)} ({counts[kind]} at risk in all). "
            "Plug in idle vehicles, check their telemetry, or move the duty."
        )
        for kind, duty in {kind_of(duty, site): duty for duty in reversed(at_risk)}.items()
    }


def heed_alarms(kinds: Iterable[str]) -> dict[str, str]:
    return {
        kind: (
            f"Most orders to the drivers of each {kind} are not followed, so these are charged at "
            "once and nothing is saved on them. Check that the orders reach the drivers."
        )
        for kind in kinds
    }


def plug_alarms(site: Site, vehicles: Mapping[str, TrackedVehicle]) -> dict[str, str]:
    """By connector. A vehicle that is plugged in does fit, so the file or the tag is wrong."""
    return {
        connector.id: (
            f"{name} is plugged in at {connector.id}, whose kinds do not include "
            f"{site.fleet[name].group.kind!r}. Add that kind, or check the vehicle's id tag."
        )
        for name, tracked in (vehicles.items() if site.plugs_differ else ())
        if (connector := site.connectors.get(tracked.connector_id or ""))
        and not connector.fits(site.fleet[name])
    }


def stand_alarms(duties: Sequence[Duty], site: Site) -> dict[str, str]:
    """One alarm for all the stands of these duties that a site with places does not list."""
    stands = sorted({d.stand for d in duties if d.stand and site.apron.number(d.stand) < 0})
    if not (site.places and stands):
        return {}
    named = ", ".join(stands[:5])
    return {"places": f"The way to stand {named} is unknown. Add each stand under [[places]]."}


def aircraft_alarms(registry: DutyRegistry) -> dict[str, str]:
    """One alarm for all the aircraft types whose size is unknown."""
    if not (types := sorted(set(registry.legs.unknown_aircraft.values()))):
        return {}
    return {
        "aircraft_types": f"The size of aircraft type {', '.join(types[:5])} is unknown, so it "
        "counts as narrow. Add each type to aircraft_types under [dispatch]."
    }


def link_alarms(registry: DutyRegistry, now: float) -> dict[str, str]:
    """One alarm for all the arrivals whose work a departure may bring a second time."""
    if not (legs := registry.legs.doubled_arrival(now)):
        return {}
    return {
        "assume_arrivals": f"Nothing links {legs[0]} to a departure, and {legs[1]} assumes an "
        "arrival of its own, so one aircraft's work may be planned twice. Have the feed give links "
        "or registrations. If it tells every arrival, set assume_arrivals = false under [dispatch]."
    }
