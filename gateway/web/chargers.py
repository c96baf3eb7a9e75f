"""Each connector and vehicle now, and whether the vehicle will be ready."""

import math

from gateway.control.snapshot import SessionSnapshot
from gateway.readiness.assessment import Assessment, VehicleOutlook
from gateway.runtime.composition import Runtime
from gateway.state.connector import ConnectorState
from gateway.web.schemas.status import Charger, Fault, Session, Upstream
from gateway.web.values import gently, rounded, stamp


async def chargers(runtime: Runtime, assessment: Assessment) -> list[Charger]:
    controller = runtime.controller
    snapshot, reasons = controller.snapshot, controller.reasons()
    sessions = {
        session.connector.id: (session, kw)
        for session, kw in zip(snapshot.sessions, controller.allocation.kw, strict=True)
    }
    rows: list[Charger] = []
    async for name, connector in gently(runtime.state.connectors.items()):
        moment = runtime.state.clock.monotonic()
        shown_session = decided_kw = None
        outlook = assessment.by_connector.get(name) if connector.session else None
        if connector.online and outlook and name in sessions:
            session, decided_kw = sessions[name]
            shown_session = _session(runtime, session, outlook, reasons[name])
        elif connector.session:
            shown_session = _unseen_session(connector, outlook)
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
                "fault": _fault(runtime, connector),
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


def _fault(runtime: Runtime, connector: ConnectorState) -> Fault | None:
    if (found := runtime.state.chargers.fault_at(connector)) is None:
        return None
    fault, since = found
    return {
        "error_code": fault.error_code,
        "vendor_error_code": fault.vendor_error_code,
        "vendor_id": fault.vendor_id,
        "info": fault.info,
        "since": stamp(since, runtime.site.zone),
        "text": fault.text,
    }


def _session(
    runtime: Runtime, session: SessionSnapshot, outlook: VehicleOutlook, reason: str
) -> Session:
    concern = outlook.concern
    return {
        "id": session.transaction_id,
        "vehicle": session.vehicle.id if session.vehicle else None,
        "soc": rounded(session.soc),
        "target_soc": rounded(session.target_soc),
        "needed_soc": rounded(outlook.needed_soc),
        "departure": stamp(session.missed or session.departure, runtime.site.zone),
        "departure_known": session.departure_known,
        "departure_source": session.departure_source.value,
        "outlook": outlook.outlook,
        "shortfall_kwh": rounded(outlook.shortfall_kwh, 1),
        "reason": f"{reason} {concern.text}" if concern else reason,
        "remedy": concern.remedy if concern else None,
    }


def _unseen_session(connector: ConnectorState, outlook: VehicleOutlook | None) -> Session:
    vehicle = connector.session.vehicle if connector.session else None
    offline = "Its charger is offline, and goes to its fallback when its lease ends."
    return {
        "id": connector.session.transaction_id if connector.session else "",
        "vehicle": vehicle.id if vehicle else None,
        "soc": None,
        "target_soc": None,
        "needed_soc": None,
        "departure": None,
        "departure_known": False,
        "departure_source": None,
        "outlook": "at_risk" if outlook and outlook.outlook == "at_risk" else "unknown",
        "shortfall_kwh": None,
        "reason": "Just plugged in." if connector.online else offline,
        "remedy": outlook.concern.remedy if outlook and outlook.concern else None,
    }
