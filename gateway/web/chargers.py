"""Each connector and vehicle now, and whether the vehicle will be ready."""

from typing import cast

from gateway.control.snapshot import SessionSnapshot
from gateway.dispatch.driver_orders import DriverOrder
from gateway.runtime.composition import Runtime
from gateway.state.connector import ConnectorState
from gateway.state.overrides import OverrideKind
from gateway.web import schemas
from gateway.web.values import gently, rounded, stamp

_FULL_KWH = 0.05
_NOTICEABLY_SHORT_KWH = 0.5


async def chargers(runtime: Runtime) -> list[schemas.Charger]:
    controller = runtime.controller
    snapshot, reasons = controller.snapshot, controller.reasons()
    sessions = {
        session.connector.id: (session, kw)
        for session, kw in zip(snapshot.sessions, controller.allocation.kw, strict=True)
    }
    stops = (c.expires for c in runtime.state.overrides.active() if c.kind == OverrideKind.STOP)
    resumes = max(stops, default=snapshot.now)
    rows: list[schemas.Charger] = []
    async for name, connector in gently(runtime.state.connectors.items()):
        moment = runtime.state.clock.monotonic()
        live_session = decided_kw = None
        if connector.online and connector.session and name in sessions:
            session, decided_kw = sessions[name]
            shortfall_kwh = _shortfall_kwh(runtime, connector, session, decided_kw, resumes)
            live_session = _session(runtime, session, shortfall_kwh, reasons[name])
        elif connector.session:
            live_session = _unseen_session(connector)
        rows.append(
            {
                "id": name,
                "online": connector.online,
                "status": connector.status if connector.online else None,
                "kw": rounded(connector.kw(moment)),
                "kw_age_seconds": rounded(moment - connector.reading.at, 1)
                if connector.reading
                else None,
                "setpoint_kw": rounded(connector.tracker.latest.kw)
                if connector.tracker.latest
                else None,
                "decided_kw": rounded(decided_kw),
                "session": live_session,
            }
        )
    return rows


def _shortfall_kwh(
    runtime: Runtime,
    connector: ConnectorState,
    session: SessionSnapshot,
    decided_kw: float,
    resumes: float,
) -> float | None:
    """What the plan leaves it short, or more if its charger cannot do what the plan counts on."""
    if session.need_kwh is None:
        return None
    kw = session.max_kw
    if connector.status == "Faulted":
        kw = 0.0
    elif not session.compliant:
        kw = session.kw or 0.0
    elif runtime.controller.snapshot.fail_safe:
        kw = decided_kw
    hours = max(0.0, session.departure - resumes) / 3600
    need_kwh = _required_kwh(runtime, session)
    shortfall_kwh = max(0.0, need_kwh - max(kw, 0.0) * session.connector.efficiency * hours)
    schedule = (
        runtime.policy.current.schedules.get(session.connector.id)
        if runtime.policy.current
        else None
    )
    if schedule and schedule.transaction_id == session.transaction_id:
        return max(shortfall_kwh, min(schedule.shortfall_kwh, need_kwh))
    return shortfall_kwh


def _required_kwh(runtime: Runtime, session: SessionSnapshot) -> float:
    """A fleet schedule's target holds cheap energy for later too, on which no duty depends."""
    departure_target = (
        runtime.state.vehicles.departure_targets.get(session.vehicle.id)
        if session.vehicle
        else None
    )
    optional_kwh = 0.0
    if (
        departure_target
        and departure_target.least_soc is not None
        and session.target_soc
        and session.capacity_kwh
    ):
        optional_kwh = (
            max(0.0, session.target_soc - departure_target.least_soc) * session.capacity_kwh
        )
    return max(0.0, (session.need_kwh or 0.0) - optional_kwh)


def _session(
    runtime: Runtime, session: SessionSnapshot, shortfall_kwh: float | None, reason: str
) -> schemas.Session:
    demand_price: schemas.Outlook = "unknown"
    if session.need_kwh is not None and _required_kwh(runtime, session) <= _FULL_KWH:
        demand_price = "ready"
    elif shortfall_kwh is not None:
        demand_price = "at_risk" if shortfall_kwh > _NOTICEABLY_SHORT_KWH else "on_track"
    return {
        "vehicle": session.vehicle.id if session.vehicle else None,
        "soc": rounded(session.soc),
        "target_soc": rounded(session.target_soc),
        "departure": stamp(session.departure, runtime.site.zone),
        "departure_known": session.departure_known,
        "outlook": demand_price,
        "shortfall_kwh": rounded(shortfall_kwh, 1),
        "reason": reason,
    }


def _unseen_session(connector: ConnectorState) -> schemas.Session:
    vehicle = connector.session.vehicle if connector.session else None
    offline = "Its charger is offline, and goes to its fallback when its last order ends."
    return {
        "vehicle": vehicle.id if vehicle else None,
        "soc": None,
        "target_soc": None,
        "departure": None,
        "departure_known": False,
        "outlook": "unknown",
        "shortfall_kwh": None,
        "reason": "Just plugged in." if connector.online else offline,
    }


def details(runtime: Runtime, connector_id: str) -> schemas.ChargerDetails:
    connector = runtime.site.connectors[connector_id]
    facts = runtime.ocpp.facts(connector.charger_id)
    vendor, model, firmware = facts.identity or (None, None, None)
    can = facts.capabilities
    return {
        "charger": connector.charger_id,
        "ocpp_version": facts.version.value if facts.version else None,
        "vendor": vendor,
        "model": model,
        "firmware": firmware,
        "max_kw": connector.max_kw,
        "fallback_kw": connector.fallback_kw,
        "profile_writes_today": facts.profile_writes_today,
        "rate_units": list(can.units) if can else [],
        "max_periods": can.max_periods if can else None,
        "max_stack_level": can.max_stack_level if can else None,
        "clock_skew_seconds": round(facts.clock_skew_seconds, 1),
        "station_kw": rounded(facts.station_kw),
    }


async def fleet(runtime: Runtime) -> schemas.Fleet:
    sessions = {
        session.vehicle.id: session
        for session in runtime.controller.snapshot.sessions
        if session.vehicle
    }
    vehicles: list[schemas.Vehicle] = []
    async for name, vehicle in gently(runtime.site.fleet.items()):
        session = sessions.get(name)
        soc = (
            session.soc
            if session and session.soc is not None
            else runtime.state.vehicles.telemetry(name).soc
        )
        vehicles.append(
            {
                "id": name,
                "kind": vehicle.group.kind,
                "soc": rounded(soc),
                "charger": session.connector.id if session else None,
                "order": _order(runtime, order)
                if (order := runtime.dispatcher.orders.get(name))
                else None,
                "in_service": name not in runtime.dispatcher.duty_registry.outages,
            }
        )
    schedule = runtime.dispatcher.summary()
    return {
        "vehicles": vehicles,
        "duties": cast(list[schemas.Duty], schedule["duties"]),
        "stops": cast(list[schemas.Stop], schedule["stops"]),
        "weather": runtime.dispatcher.duty_registry.conditions.condition,
        "holds": cast(list[schemas.Hold], schedule["holds"]),
    }


def _order(runtime: Runtime, order: DriverOrder) -> schemas.DriverOrder:
    return {
        "action": order.action.value,
        "text": order.text,
        "charger": order.charger,
        "duty": order.duty,
        "duty_start": stamp(order.duty_start, runtime.site.zone),
    }
