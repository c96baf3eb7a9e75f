"""Each vehicle with its driver's order, and the coming duties."""

from typing import cast

from gateway.dispatch.driver_orders import DriverOrder
from gateway.runtime.composition import Runtime
from gateway.web.schemas import fleet as fleet_shapes
from gateway.web.schemas.fleet import Duty, Fleet, Hold, Stop, Vehicle
from gateway.web.values import gently, rounded, stamp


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
                "order": _order(runtime, order) if order else None,
                "in_service": name not in runtime.dispatcher.duty_registry.outages,
            }
        )
    schedule = runtime.dispatcher.summary()
    return {
        "vehicles": vehicles,
        "duties": cast(list[Duty], schedule["duties"]),
        "stops": cast(list[Stop], schedule["stops"]),
        "weather": runtime.dispatcher.duty_registry.conditions.condition,
        "holds": cast(list[Hold], schedule["holds"]),
    }


def _order(runtime: Runtime, order: DriverOrder) -> fleet_shapes.DriverOrder:
    return {
        "action": order.action.value,
        "text": order.text,
        "charger": order.charger,
        "purpose": order.purpose.value if order.purpose else None,
        "duty": order.duty,
        "duty_start": stamp(order.duty_start, runtime.site.zone),
        "stand": order.stand,
    }
