"""The route that starts or ends a session at a charger, or resets it."""

from collections.abc import Awaitable, Callable, Iterator
from typing import Literal, NamedTuple

from fastapi import APIRouter, HTTPException

from gateway.adapters.ocpp import ChargerError
from gateway.common.errors import InputError
from gateway.state.connector import ConnectorState
from gateway.web.mutations import Acting, Body, Id, Operator
from gateway.web.override_effects import stopped
from gateway.web.schemas.changes import Done

router = APIRouter()


class ChargerCommand(Body):
    command: Literal["start", "end", "reset"]
    """Start a session, end the one that runs, or restart the connector's whole charger."""
    connector: Id
    vehicle: Id | None = None
    """For `start`: a vehicle's id, or an id tag."""
    session: Id | None = None
    """The id of the session that the caller saw there. It is 409 if that one has ended."""


class _Request(NamedTuple):
    """What a charger is to be asked."""

    asked: str
    deed: str
    """In words that follow "agreed to"."""
    warnings: list[str]
    send: Callable[[], Awaitable[None]]


@router.post("/charger-commands")
async def command_charger(body: ChargerCommand, operator: Acting) -> Done:
    """Waits for the charger's answer. It is 409 if that is no, or if none comes."""
    name, action = body.connector, f"charger_{body.command}"
    if (connector := operator.runtime.state.connectors.get(name)) is None:
        raise HTTPException(404, f"No connector has the id {name!r}. Check the id.")
    if (body.command == "start") != bool(body.vehicle):
        raise InputError("start needs a vehicle, and no other command takes one. Correct it.")
    if body.session and body.session != (connector.session and connector.session.transaction_id):
        there = f"{_vehicle(connector)} has a new one" if connector.session else "there is none now"
        raise HTTPException(409, f"That session at {name} is over, and {there}. Nothing was sent.")
    try:
        operator.runtime.ocpp.require_link(connector.spec.charger_id)
        if body.vehicle:
            request = _start(operator, connector, body.vehicle)
        else:
            request = (_end if body.command == "end" else _reset)(operator, connector)
        if not operator.preview:
            await request.send()
    except ChargerError as error:
        operator.did(action, str(error), name)  # one that went unanswered may yet take effect
        raise HTTPException(409, str(error)) from None
    text = f"{request.asked} {operator.tense('will be asked', 'agreed')} to {request.deed}."
    return operator.did(action, text, name, warnings=request.warnings)


def _start(operator: Operator, connector: ConnectorState, wanted: str) -> _Request:
    runtime, name = operator.runtime, connector.spec.id
    listed = runtime.site.fleet.get(wanted)
    vehicle, warnings = listed or runtime.site.vehicle_for(wanted), []
    if vehicle and not connector.spec.fits(vehicle):
        raise HTTPException(
            409,
            f"The plug of {name} does not fit {vehicle.id}, which is of kind "
            f"{vehicle.group.kind!r}. Use another charger, or add that to its kinds.",
        )
    for other in runtime.state.connectors.values() if vehicle else ():
        if other is connector or not other.session or other.session.vehicle != vehicle:
            continue
        where = f"{_vehicle(other)} is plugged in at {other.spec.id}"
        if other.online:
            raise HTTPException(409, f"{where}. End that session first, or check the vehicle.")
        # A vehicle must be able to leave a dead charger, whose session nobody can end.
        warnings.append(f"As far as is known, {where}, which is offline.")
    if vehicle is None:
        warnings.append(f"No vehicle in the site file has the id or tag {wanted!r}.")
    if connector.session and not connector.needs_restart:
        warnings.append(f"{name} has a session already, of {_vehicle(connector)}.")
    if connector.is_out_of_order:
        warnings.append(f"{name} is out of order. Use another charger.")
    if stop := stopped(operator):
        warnings.append(stop)
    tag = listed.tags[0] if listed else wanted
    deed = f"start a session for {vehicle.id if vehicle else wanted}"
    return _Request(name, deed, warnings, lambda: runtime.ocpp.remote_start(name, tag))


def _end(operator: Operator, connector: ConnectorState) -> _Request:
    ocpp, name = operator.runtime.ocpp, connector.spec.id
    ocpp.require_transaction(name)
    deed = f"end the session of {_vehicle(connector)}"
    return _Request(name, deed, list(_unready(operator, connector)), lambda: ocpp.remote_stop(name))


def _reset(operator: Operator, connector: ConnectorState) -> _Request:
    runtime, charger_id = operator.runtime, connector.spec.charger_id
    warnings = []
    for each in runtime.state.connectors.values():
        if each.spec.charger_id == charger_id and each.session:
            warnings.append(
                f"A reset may end the session of {_vehicle(each)} at {each.spec.id}. See that it "
                "charges again."
            )
            warnings += _unready(operator, each)
    return _Request(charger_id, "reset", warnings, lambda: runtime.ocpp.reset(charger_id))


def _unready(operator: Operator, connector: ConnectorState) -> Iterator[str]:
    outlook = operator.runtime.readiness.current().by_connector.get(connector.spec.id)
    if outlook and outlook.outlook in ("on_track", "at_risk") and outlook.needed_at:
        share = f"the {outlook.needed_soc:.0%}" if outlook.needed_soc else "the"
        yield (
            f"The battery of {_vehicle(connector)} does not yet have {share} charge that it needs "
            f"at {operator.clock(outlook.needed_at)}."
        )


def _vehicle(connector: ConnectorState) -> str:
    vehicle = connector.session.vehicle if connector.session else None
    return vehicle.id if vehicle else "an unlisted vehicle"
