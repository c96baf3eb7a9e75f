"""Each vehicle with its driver's order, and the coming duties."""

from datetime import UTC, datetime, tzinfo

from gateway.dispatch.driver_orders import DriverOrder
from gateway.dispatch.schedule_view import ListedDuty
from gateway.runtime.composition import Runtime
from gateway.web.schemas import fleet as fleet_shapes
from gateway.web.schemas.fleet import Duty, Fleet, Hold, Stop, TimelineDuty, Vehicle
from gateway.web.values import gently, rounded, stamp
from optimizer.durations import DAY_S

# A judgement: a day's duties of 2,000 vehicles, and more stops or unassigned duties than anyone
# reads. They bound the size of the answer.
_MOST_DUTIES, _MOST_OTHERS = 10_000, 500


async def fleet(runtime: Runtime) -> Fleet:
    sessions = {
        session.vehicle.id: session
        for session in runtime.controller.snapshot.sessions
        if session.vehicle
    }
    vehicles: list[Vehicle] = []
    async for name, vehicle in gently(runtime.site.fleet.items()):
        session = sessions.get(name)
        soc = session.soc if session else None
        if soc is None:
            soc = runtime.state.vehicles.telemetry(name).soc
        order = runtime.dispatcher.orders.get(name)
        vehicles.append(
            {
                "id": name,
                "kind": vehicle.group.kind,
                "soc": rounded(soc),
                "charger": session.connector.id if session else None,
                "order": shown_order(runtime, order) if order else None,
                "in_service": name not in runtime.dispatcher.duty_registry.outages,
            }
        )
    view, registry = runtime.dispatcher.view(), runtime.dispatcher.duty_registry
    listed, listed_stops = view.duties(view.now + DAY_S), view.stops()
    duties: list[Duty] = []
    unassigned = [each for each in listed if each.vehicle is None]
    async for each in gently(listed):
        if each.vehicle and not each.started and len(duties) < _MOST_DUTIES:
            duties.append(
                {
                    "id": each.duty.id,
                    "vehicle": each.vehicle,
                    "stand": each.duty.stand,
                    "start": time_of(each.start, UTC),
                    "end": time_of(each.end, UTC),
                    "late_minutes": round(each.late_s / 60, 1),
                }
            )
    stops: list[Stop] = [
        {
            "vehicle": stop.vehicle,
            "start": time_of(stop.start, UTC),
            "end": time_of(stop.end, UTC),
            "energy_kwh": round(sum(stop.planned.stored_kwh), 1),
            "charger": stop.connector_id,
        }
        async for stop in gently(listed_stops[:_MOST_OTHERS])
    ]
    return {
        "vehicles": vehicles,
        "duties": duties,
        "unassigned": [shown_duty(runtime, each) for each in unassigned[:_MOST_OTHERS]],
        "unassigned_count": len(unassigned),
        "stops": stops,
        "weather": registry.conditions.condition,
        "holds": [{"start": stamp(h.start, UTC), "end": stamp(h.end, UTC)} for h in registry.holds],
    }


def time_of(moment: float, zone: tzinfo) -> str:
    """For a time of the schedule, which is never null."""
    return datetime.fromtimestamp(round(moment), zone).isoformat()


def shown_duty(runtime: Runtime, listed: ListedDuty, *, matches: bool = False) -> TimelineDuty:
    duty, zone = listed.duty, runtime.site.zone
    return {
        "id": duty.id,
        "flight": duty.flight,
        "kind": listed.kind,
        "vehicle": listed.vehicle or duty.vehicle,
        "stand": duty.stand,
        "due": time_of(duty.due, zone),
        "start": time_of(listed.start, zone),
        "end": time_of(listed.end, zone),
        "energy_kwh": round(listed.energy_kwh, 1),
        "late_minutes": round(listed.late_s / 60, 1),
        "pinned": duty.vehicle is not None,
        "started": listed.started,
        "matches": matches,
        "why_unassigned": listed.why_unassigned,
    }


def shown_order(runtime: Runtime, order: DriverOrder) -> fleet_shapes.DriverOrder:
    return {
        "action": order.action.value,
        "text": order.text,
        "charger": order.charger,
        "purpose": order.purpose.value if order.purpose else None,
        "duty": order.duty,
        "duty_start": stamp(order.duty_start, runtime.site.zone),
        "stand": order.stand,
    }


def ramp_holds(runtime: Runtime) -> list[Hold]:
    """Those that have not ended."""
    now, zone = runtime.state.clock.now(), runtime.site.zone
    return [
        {"start": stamp(hold.start, zone), "end": stamp(hold.end, zone)}
        for hold in runtime.dispatcher.duty_registry.holds
        if hold.end > now
    ]
