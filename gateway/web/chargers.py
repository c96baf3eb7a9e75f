"""Each connector and vehicle now, and whether the vehicle will be ready."""

from typing import cast

from gateway.control.commands import Kind
from gateway.control.outlet import OutletState
from gateway.control.snapshot import Stay
from gateway.core import Core
from gateway.fleet.orders import VehicleOrder
from gateway.web import shapes
from gateway.web.values import gently, rounded, stamp

_FULL_KWH = 0.05
_NOTICEABLY_SHORT_KWH = 0.5


async def chargers(core: Core) -> list[shapes.Charger]:
    controller = core.controller
    snapshot, reasons = controller.snapshot, controller.reasons()
    stays = {
        stay.outlet.id: (stay, kw)
        for stay, kw in zip(snapshot.stays, controller.decision.kw, strict=True)
    }
    stops = (c.expires for c in core.depot.commands.active() if c.kind == Kind.STOP)
    resumes = max(stops, default=snapshot.now)
    rows: list[shapes.Charger] = []
    async for name, state in gently(core.depot.outlets.items()):
        moment = core.depot.clock.monotonic()
        session = decided_kw = None
        if state.online and state.session and name in stays:
            stay, decided_kw = stays[name]
            shortfall_kwh = _shortfall_kwh(core, state, stay, decided_kw, resumes)
            session = _session(core, stay, shortfall_kwh, reasons[name])
        elif state.session:
            session = _unseen_session(state)
        rows.append(
            {
                "id": name,
                "online": state.online,
                "status": state.status if state.online else None,
                "kw": rounded(state.kw(moment)),
                "kw_age_seconds": rounded(moment - state.reading.at, 1) if state.reading else None,
                "setpoint_kw": rounded(state.ledger.latest.kw) if state.ledger.latest else None,
                "decided_kw": rounded(decided_kw),
                "session": session,
            }
        )
    return rows


def _shortfall_kwh(
    core: Core, state: OutletState, stay: Stay, decided_kw: float, resumes: float
) -> float | None:
    """What the plan leaves it short, or more if its charger cannot do what the plan counts on."""
    if stay.need_kwh is None:
        return None
    kw = stay.max_kw
    if state.status == "Faulted":
        kw = 0.0
    elif not stay.obeys:
        kw = stay.kw or 0.0
    elif core.controller.snapshot.fail_safe:
        kw = decided_kw
    hours = max(0.0, stay.departure - resumes) / 3600
    need_kwh = _required_kwh(core, stay)
    shortfall_kwh = max(0.0, need_kwh - max(kw, 0.0) * stay.outlet.efficiency * hours)
    course = core.policy.current.courses.get(stay.outlet.id) if core.policy.current else None
    if course and course.transaction_id == stay.transaction_id:
        return max(shortfall_kwh, min(course.shortfall_kwh, need_kwh))
    return shortfall_kwh


def _required_kwh(core: Core, stay: Stay) -> float:
    """A fleet schedule's target holds cheap energy for later too, on which no duty depends."""
    intent = core.depot.intents.get(stay.vehicle.id) if stay.vehicle else None
    optional_kwh = 0.0
    if intent and intent.least_soc is not None and stay.target_soc and stay.capacity_kwh:
        optional_kwh = max(0.0, stay.target_soc - intent.least_soc) * stay.capacity_kwh
    return max(0.0, (stay.need_kwh or 0.0) - optional_kwh)


def _session(core: Core, stay: Stay, shortfall_kwh: float | None, reason: str) -> shapes.Session:
    outlook: shapes.Outlook = "unknown"
    if stay.need_kwh is not None and _required_kwh(core, stay) <= _FULL_KWH:
        outlook = "ready"
    elif shortfall_kwh is not None:
        outlook = "at_risk" if shortfall_kwh > _NOTICEABLY_SHORT_KWH else "on_track"
    return {
        "vehicle": stay.vehicle.id if stay.vehicle else None,
        "soc": rounded(stay.soc),
        "target_soc": rounded(stay.target_soc),
        "departure": stamp(stay.departure, core.site.zone),
        "departure_known": stay.departure_known,
        "outlook": outlook,
        "shortfall_kwh": rounded(shortfall_kwh, 1),
        "reason": reason,
    }


def _unseen_session(state: OutletState) -> shapes.Session:
    vehicle = state.session.vehicle if state.session else None
    offline = "Its charger is offline, and goes to its fallback when its last order ends."
    return {
        "vehicle": vehicle.id if vehicle else None,
        "soc": None,
        "target_soc": None,
        "departure": None,
        "departure_known": False,
        "outlook": "unknown",
        "shortfall_kwh": None,
        "reason": "Just plugged in." if state.online else offline,
    }


def details(core: Core, outlet_id: str) -> shapes.ChargerDetails:
    outlet = core.site.outlets[outlet_id]
    facts = core.ocpp.facts(outlet.charger_id)
    vendor, model, firmware = facts.identity or (None, None, None)
    can = facts.capabilities
    return {
        "charger": outlet.charger_id,
        "ocpp_version": facts.version.value if facts.version else None,
        "vendor": vendor,
        "model": model,
        "firmware": firmware,
        "max_kw": outlet.max_kw,
        "fallback_kw": outlet.fallback_kw,
        "profile_writes_today": facts.profile_writes_today,
        "rate_units": list(can.units) if can else [],
        "max_periods": can.max_periods if can else None,
        "max_stack_level": can.max_stack_level if can else None,
        "clock_skew_seconds": round(facts.clock_skew_seconds, 1),
        "station_kw": rounded(facts.station_kw),
    }


async def fleet(core: Core) -> shapes.Fleet:
    stays = {stay.vehicle.id: stay for stay in core.controller.snapshot.stays if stay.vehicle}
    vehicles: list[shapes.Vehicle] = []
    async for name, vehicle in gently(core.site.fleet.items()):
        stay = stays.get(name)
        soc = stay.soc if stay and stay.soc is not None else core.depot.telemetry(name).soc
        vehicles.append(
            {
                "id": name,
                "kind": vehicle.group.kind,
                "soc": rounded(soc),
                "charger": stay.outlet.id if stay else None,
                "order": _order(core, order) if (order := core.fleet.orders.get(name)) else None,
                "in_service": name not in core.fleet.agenda.outages,
            }
        )
    schedule = core.fleet.summary()
    return {
        "vehicles": vehicles,
        "duties": cast(list[shapes.Duty], schedule["duties"]),
        "stops": cast(list[shapes.Stop], schedule["stops"]),
        "weather": core.fleet.agenda.conditions.condition,
        "holds": cast(list[shapes.Hold], schedule["holds"]),
    }


def _order(core: Core, order: VehicleOrder) -> shapes.DriverOrder:
    return {
        "action": order.action.value,
        "text": order.text,
        "charger": order.charger,
        "duty": order.duty,
        "duty_start": stamp(order.duty_start, core.site.zone),
    }
