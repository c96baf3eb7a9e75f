"""Each connector and vehicle now, and whether the vehicle will be ready."""

import math

from gateway.control.snapshot import SessionSnapshot
from gateway.runtime.composition import Runtime
from gateway.state.connector import ConnectorState
from gateway.state.overrides import OverrideKind
from gateway.web.schemas.status import Charger, Outlook, Session, Upstream
from gateway.web.values import gently, rounded, stamp

# A judgement: smaller needs and shortfalls are within the error of a state of charge, and would
# make the outlook flicker.
_FULL_KWH = 0.05
_NOTICEABLY_SHORT_KWH = 0.5


async def chargers(runtime: Runtime) -> list[Charger]:
    controller = runtime.controller
    snapshot, reasons = controller.snapshot, controller.reasons()
    sessions = {
        session.connector.id: (session, kw)
        for session, kw in zip(snapshot.sessions, controller.allocation.kw, strict=True)
    }
    overrides = runtime.state.overrides.active()
    stops = (override.expires for override in overrides if override.kind == OverrideKind.STOP)
    resumes = max(stops, default=snapshot.now)
    rows: list[Charger] = []
    async for name, connector in gently(runtime.state.connectors.items()):
        moment = runtime.state.clock.monotonic()
        shown_session = decided_kw = None
        if connector.online and connector.session and name in sessions:
            session, decided_kw = sessions[name]
            shortfall_kwh = _shortfall_kwh(runtime, connector, session, decided_kw, resumes)
            shown_session = _session(runtime, session, shortfall_kwh, reasons[name])
        elif connector.session:
            shown_session = _unseen_session(connector)
        reading, setpoint = connector.reading, connector.tracker.latest
        rows.append(
            {
                "id": name,
                "online": connector.online,
                "status": connector.status if connector.online else None,
                "kw": rounded(connector.kw(moment)),
                "kw_age_seconds": rounded(moment - reading.at, 1) if reading else None,
                "setpoint_kw": rounded(setpoint.kw) if setpoint else None,
                "decided_kw": rounded(decided_kw),
                "session": shown_session,
                "upstream": _upstream(runtime, connector),
            }
        )
    return rows


def _upstream(runtime: Runtime, connector: ConnectorState) -> Upstream | None:
    if (link := runtime.ocpp.back_end.status(connector.spec.charger_id)) is None:
        return None
    return {
        "up": link.up,
        "trouble": link.trouble,
        "held": link.held,
        "refused": link.refused,
        "limit_kw": rounded(connector.cap_kw) if connector.cap_kw < math.inf else None,
    }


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
    plan = runtime.policy.current
    schedule = plan.schedules.get(session.connector.id) if plan else None
    if schedule and schedule.transaction_id == session.transaction_id:
        return max(shortfall_kwh, min(schedule.shortfall_kwh, need_kwh))
    return shortfall_kwh


def _required_kwh(runtime: Runtime, session: SessionSnapshot) -> float:
    """The need, less what a departure target adds only because energy is cheap now."""
    targets = runtime.state.vehicles.departure_targets
    target = targets.get(session.vehicle.id) if session.vehicle else None
    optional_kwh = 0.0
    if target and target.least_soc is not None and session.target_soc and session.capacity_kwh:
        optional_kwh = max(0.0, session.target_soc - target.least_soc) * session.capacity_kwh
    return max(0.0, (session.need_kwh or 0.0) - optional_kwh)


def _session(
    runtime: Runtime, session: SessionSnapshot, shortfall_kwh: float | None, reason: str
) -> Session:
    outlook: Outlook = "unknown"
    if session.target_soc is None and session.need_kwh == 0 and session.gained_kwh <= _FULL_KWH:
        outlook = "unknown"  # it has taken nothing, and may be waiting for a timer of its own
    elif session.need_kwh is not None and _required_kwh(runtime, session) <= _FULL_KWH:
        outlook = "ready"
    elif shortfall_kwh is not None:
        outlook = "at_risk" if shortfall_kwh > _NOTICEABLY_SHORT_KWH else "on_track"
    return {
        "vehicle": session.vehicle.id if session.vehicle else None,
        "soc": rounded(session.soc),
        "target_soc": rounded(session.target_soc),
        "departure": stamp(session.departure, runtime.site.zone),
        "departure_known": session.departure_known,
        "departure_source": session.departure_source.value,
        "outlook": outlook,
        "shortfall_kwh": rounded(shortfall_kwh, 1),
        "reason": reason,
    }


def _unseen_session(connector: ConnectorState) -> Session:
    vehicle = connector.session.vehicle if connector.session else None
    offline = "Its charger is offline, and goes to its fallback when its lease ends."
    return {
        "vehicle": vehicle.id if vehicle else None,
        "soc": None,
        "target_soc": None,
        "departure": None,
        "departure_known": False,
        "departure_source": None,
        "outlook": "unknown",
        "shortfall_kwh": None,
        "reason": "Just plugged in." if connector.online else offline,
    }
