"""The route that starts or ends a session at a charger, or resets it."""

from typing import Literal

from fastapi import APIRouter, HTTPException

from gateway.adapters.ocpp import ChargerError
from gateway.common.errors import InputError
from gateway.web.mutations import Acting, Body, Id
from gateway.web.schemas.changes import Done

router = APIRouter()


class ChargerCommand(Body):
    command: Literal["start", "end", "reset"]
    """Start a session, end the one that runs, or restart the connector's whole charger."""
    connector: Id
    vehicle: Id | None = None
    """For `start`: a vehicle's id, or an id tag."""


@router.post("/charger-commands")
async def command_charger(body: ChargerCommand, operator: Acting) -> Done:
    """Waits for the charger's answer. It is 409 if that is no, or if none comes."""
    site, ocpp, name = operator.runtime.site, operator.runtime.ocpp, body.connector
    if name not in site.connectors:
        raise HTTPException(404, f"No connector has the id {name!r}. Check the id.")
    if (body.command == "start") != bool(body.vehicle):
        raise InputError("start needs a vehicle, and no other command takes one. Correct it.")
    action, charger_id = f"charger_{body.command}", site.connectors[name].charger_id
    try:
        if body.vehicle:
            known = site.fleet.get(body.vehicle)
            await ocpp.remote_start(name, known.tags[0] if known else body.vehicle)
            text = f"{name} agreed to start a session for {body.vehicle}."
        elif body.command == "end":
            await ocpp.remote_stop(name)
            text = f"{name} agreed to end its session."
        else:
            await ocpp.reset(charger_id)
            text = f"{charger_id} agreed to reset."
    except ChargerError as error:
        operator.did(action, str(error), name)  # one that went unanswered may yet take effect
        raise HTTPException(409, str(error)) from None
    return operator.did(action, text, name)
