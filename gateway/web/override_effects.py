"""What an operator's override will do, and what will keep it from doing that."""

from collections.abc import Iterator

from gateway.readiness.assessment import NOTICEABLY_SHORT_KWH, Assessment, Concern
from gateway.state.connector import ConnectorState
from gateway.state.overrides import EMS, OverrideKind
from gateway.state.records import Override
from gateway.web.fleet_effects import coming_duties, listed, named
from gateway.web.mutations import Operator

# A judgement: as many as a person reads before pressing a button. The rest are counted.
_MOST_NAMED = 5
_FULL_KWH = 0.05  # a judgement: less room than this is rounding


def in_force(operator: Operator, kind: OverrideKind, target: str = "") -> Override | None:
    active = operator.runtime.state.overrides.active()
    return next((each for each in active if (each.kind, each.target) == (kind, target)), None)


def stopped(operator: Operator) -> str | None:
    """Why no charger gives power, if none does."""
    if in_force(operator, OverrideKind.STOP, EMS):
        return "The EMS has stopped all charging, and only it can end that."
    if stop := in_force(operator, OverrideKind.STOP):
        until = operator.clock(stop.expires)
        return f"{stop.by} has stopped all charging until {until}. Resume it to charge sooner."
    return None


def connector_of(operator: Operator, target: str) -> ConnectorState | None:
    """The connector of that id, or where that vehicle is plugged in: by choice, one in sight."""
    connectors = operator.runtime.state.connectors
    holding = (
        each
        for each in connectors.values()
        if each.session and each.session.vehicle and each.session.vehicle.id == target
    )
    return connectors.get(target) or max(holding, key=lambda each: each.online, default=None)


def charging_obstacles(operator: Operator, target: str) -> list[str]:
    """Why Charge now gives it no power for the present."""
    causes = [stopped(operator), _own_obstacle(operator, target)]
    if operator.runtime.state.overrides.value(OverrideKind.CURTAIL, EMS) == 0:
        causes.append("The EMS allows the chargers no power.")
    return [cause for cause in causes if cause]


def _own_obstacle(operator: Operator, target: str) -> str | None:
    connector = connector_of(operator, target)
    if connector is None:
        return f"{target} is not plugged in. Plug it in."
    name = connector.spec.id
    if not connector.online:
        return f"{name} is offline, so it cannot be told, and gives its fallback at most."
    if connector.session is None:
        return f"No vehicle is plugged in at {name}."
    sessions = operator.runtime.controller.snapshot.sessions
    session = next((each for each in sessions if each.connector.id == name), None)
    if session is None:
        return None
    if session.faulted:
        return f"{name} is out of order. Move the vehicle to another charger."
    if session.chargeable_kwh is not None and session.chargeable_kwh <= _FULL_KWH:
        return "Its battery is as full as the site file allows."
    if session.max_kw == 0:
        why = "The back end allows it" if session.capped else "Its battery is too hot, or takes"
        return f"{why} no power."
    return "It took none of the power that it was last offered." if session.refused else None


def charging_limits(operator: Operator) -> Iterator[str]:
    """Limits that are tighter than usual."""
    if operator.runtime.controller.snapshot.fail_safe:
        yield "Site load is unknown, so all chargers share the fallback. Check the meter."
    if kw := operator.runtime.state.overrides.value(OverrideKind.CURTAIL, EMS):
        yield f"The EMS holds all chargers together to {kw:g} kW."


def departure_conflicts(operator: Operator, target: str, leaves: float) -> Iterator[str]:
    connector = connector_of(operator, target)
    vehicle = connector.session.vehicle if connector and connector.session else None
    name = vehicle.id if vehicle else target
    if name != target and (own := in_force(operator, OverrideKind.DEPARTURE, name)):
        yield f"{name} keeps the departure that was set for it, {operator.clock(own.value)}."
        return
    duties = coming_duties(operator)
    work = (each for each in duties if name in (each.vehicle, each.duty.vehicle))
    if earlier := [each for each in work if not each.started and each.start < leaves]:
        yield (
            f"{name} has work before then: {named(operator, earlier)}. It is charged for the new "
            "departure, so it may be short for that work. Set an earlier time, or give the work "
            "to another vehicle."
        )


def unstoppable(operator: Operator) -> Iterator[str]:
    sessions = operator.runtime.controller.snapshot.sessions
    if names := [each.connector.id for each in sessions if not each.compliant]:
        yield f"These are not following their setpoints, and may still run: {listed(names)}."


def events_without_v2g(operator: Operator, until: float) -> Iterator[str]:
    records = operator.runtime.event_manager.registry.records.values()
    names = [
        each.event.id
        for each in records
        if each.accepted and each.called and each.start < until and each.end > operator.now
    ]
    if names and any(each.max_discharge_kw for each in operator.runtime.site.chargers):
        yield f"Accepted events get no V2G meanwhile, and may earn less: {listed(names)}."


def put_at_risk(operator: Operator, before: Assessment, after: Assessment) -> list[str]:
    """The vehicles and duties that are at risk only after a change, or are shorter for it."""
    was_kwh = {_subject(c): c.shortfall_kwh or 0.0 for c in _risks(before)}
    worse = [
        concern
        for concern in _risks(after)
        if _subject(concern) not in was_kwh
        or (concern.shortfall_kwh or 0.0) > was_kwh[_subject(concern)] + NOTICEABLY_SHORT_KWH
    ]
    return _told(operator, worse)


def still_at_risk(operator: Operator, after: Assessment) -> list[str]:
    return _told(operator, _risks(after))


def _risks(assessment: Assessment) -> list[Concern]:
    return [concern for concern in assessment.concerns if concern.outlook == "at_risk"]


def _subject(concern: Concern) -> tuple[str, str | None]:
    name = concern.duty if concern.kind == "late" else concern.vehicle or concern.charger
    return concern.kind, name


def _told(operator: Operator, concerns: list[Concern]) -> list[str]:
    coming = coming_duties(operator) if concerns else []
    next_duties = {each.vehicle: each for each in reversed(coming) if not each.started}
    texts = []
    for concern in concerns[:_MOST_NAMED]:
        duty = next_duties.get(concern.vehicle) if concern.vehicle and not concern.duty else None
        work = f" Its next duty is {named(operator, [duty])}." if duty else ""
        texts.append(concern.text + work)
    if others := [_subject(concern)[1] or "" for concern in concerns[_MOST_NAMED:]]:
        texts.append(f"Also at risk: {listed(others)}.")
    return texts
