"""The routes that add, pin and cancel a duty."""

import math
from dataclasses import replace
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query
from pydantic import Field

from gateway.common.errors import InputError
from gateway.dispatch.schedule_view import ListedDuty
from gateway.web.fleet_changes import Line, known_vehicle
from gateway.web.fleet_effects import FleetChange, named
from gateway.web.mutations import Acting, Body, Id, Operator
from gateway.web.schemas.changes import Done
from gateway.web.values import unix
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.legs import Leg
from optimizer.durations import DAY_S
from protocols.flights.plain import DESIGNATOR


class NewDuty(Body):
    kind: Id
    """Of vehicle."""
    start: datetime
    minutes: Annotated[float, Field(ge=1, le=1440, strict=True)]
    energy_kwh: Annotated[float, Field(ge=0, strict=True)]
    id: Line | None = None
    """By default one is made up."""
    flight: Line | None = None
    """As `UA9`. A flight's duty waits for a ramp hold, and by default is at the flight's stand."""
    stand: Line | None = None
    vehicle: Id | None = None
    """Pins it to that vehicle."""


class Pin(Body):
    id: Id
    vehicle: Id | None
    """Null frees the duty for any vehicle of its kind."""


router = APIRouter()


@router.post("/duties")
async def add_duty(body: NewDuty, operator: Acting) -> Done:
    """Add one duty."""
    duty, warnings = _new_duty(body, operator)
    change = FleetChange(operator, lambda registry: registry.add(duty))
    who = f"pinned to {duty.vehicle}" if duty.vehicle else f"for any {_words(body.kind)}"
    text = (
        f"Duty {duty.id} {operator.tense('will be', 'is')} added from {operator.clock(duty.start)} "
        f"until {operator.clock(duty.end)}, {who}."
    )
    held = next((d for d in change.after.duties(duty.start, math.inf) if d.id == duty.id), duty)
    if held.start != duty.start:
        warnings.append("It is a flight's work, so a ramp hold puts it off.")
    warnings += _wrong_kind(operator, duty.vehicle, body.kind)
    return await change.done("add_duty", text, duty.id, warnings, subject=duty)


def _new_duty(body: NewDuty, operator: Operator) -> tuple[Duty, list[str]]:
    """With warnings of the names in it that are unknown."""
    site, registry = operator.runtime.site, operator.runtime.dispatcher.duty_registry
    groups = [group for group in site.vehicles if group.kind == body.kind]
    if not groups:
        kinds = ", ".join(sorted({group.kind for group in site.vehicles})) or "[[vehicles]]"
        raise InputError(f"No vehicle is of kind {body.kind!r}. Use one of {kinds}.")
    most_kwh = max(group.capacity_kwh * (group.max_soc - group.reserve_soc) for group in groups)
    if body.energy_kwh > most_kwh:
        raise InputError(
            f"No {_words(body.kind)} holds more than {most_kwh:.0f} kWh above its reserve. "
            "Split the duty."
        )
    start = unix(body.start, site.zone)
    if not operator.now - 60 * body.minutes < start < operator.now + 366 * DAY_S:
        raise InputError(
            "The duty would be over already, or is over a year ahead. It is now "
            f"{operator.clock(operator.now)} at the site."
        )
    flight, warnings = _flight(operator, body.flight, start) if body.flight else None, []
    if body.flight and flight is None:
        warnings.append(f"No flight {body.flight} is known near that time. Check its number.")
    flight_name = flight.id if flight else body.flight or None
    name = body.id or registry.unused_id(f"{flight_name}/added." if flight_name else "added-")
    if known := registry.find(name):
        over = known.due + 60 * known.minutes < operator.now
        if known.flight or not (over or registry.cancelled_by_operator(known)):
            raise HTTPException(409, f"A duty has the id {name!r} already. Give another, or none.")
    stand = body.stand or (flight.stand if flight else None) or None
    if stand and site.places and site.apron.number(stand) < 0:
        warnings.append(f"Stand {stand} is not among the places, so no drive is allowed for.")
    vehicle = known_vehicle(operator, body.vehicle) if body.vehicle else None
    duty = Duty(name, start, body.minutes, body.energy_kwh, kind=body.kind, vehicle=vehicle)
    return replace(duty, flight=flight_name, stand=stand), warnings


def _flight(operator: Operator, name: str, near: float) -> Leg | None:
    """A flight number means its departure, or failing that its arrival."""
    legs = operator.runtime.dispatcher.duty_registry.legs
    if parts := DESIGNATOR.fullmatch(name.upper()):
        today = datetime.fromtimestamp(near, operator.runtime.site.zone).date()
        flight = (parts[1], parts[2], today, near)
        return legs.nearest(*flight) or legs.nearest(*flight, arrives=True)
    return legs.get(name.upper())


@router.post("/duties/pin")
async def pin_duty(body: Pin, operator: Acting) -> Done:
    """Tie a duty to one vehicle, or free it. This holds even if a feed sends the duty again."""
    name = known_vehicle(operator, body.vehicle) if body.vehicle else None
    coming = _all_duties(operator)
    listed = _waiting(coming, body.id)
    if listed is None:
        raise HTTPException(404, _no_duty(body.id))
    duty, told = listed.duty, operator.runtime.dispatcher.duty_registry.find(body.id)
    if not (name or duty.vehicle):
        return operator.unchanged(f"Duty {duty.id} is not pinned.")
    change = FleetChange(operator, lambda registry: registry.pin(told or duty, name))
    text = f"Duty {duty.id} at {operator.clock(duty.start)} {operator.tense('will be', 'is')} "
    text += f"pinned to {name}." if name else f"free for any {_words(listed.kind)}."
    if name and listed.vehicle not in (None, name):
        text += f" {listed.vehicle} gives it up."
    displaced = [
        each
        for each in coming
        if name
        and each.vehicle == name
        and not (each is listed or each.started or each.duty.vehicle)
        and each.start < listed.end
        and listed.start < each.end
    ]
    if displaced:
        text += f" {name} gives up {named(operator, displaced)}."
    return await change.done(
        "pin_duty" if name else "unpin_duty",
        text,
        duty.id,
        _wrong_kind(operator, name, listed.kind),
        subject=replace(duty, vehicle=name),
        moved=[each.duty.id for each in displaced],
    )


@router.delete("/duties")
async def cancel_duty(id: Annotated[str, Query(max_length=1000)], operator: Acting) -> Done:
    """Cancel a duty that has not begun. This holds even if a feed sends the duty again."""
    coming = _all_duties(operator)
    listed = _waiting(coming, id)
    if listed is None:
        return operator.already_ended(f"duty {id}", _no_duty(id))
    duty, told = listed.duty, operator.runtime.dispatcher.duty_registry.find(id)
    change = FleetChange(operator, lambda registry: registry.cancel_for_good(told or duty))
    operator.ended(f"duty {id}")
    text = f"Duty {id} at {operator.clock(duty.start)} {operator.tense('will be', 'is')} cancelled."
    if listed.vehicle:
        text += f" That frees {listed.vehicle}."
    of_flight = (each for each in coming if duty.flight and each.duty.flight == duty.flight)
    if rest := [each for each in of_flight if each is not listed and not each.started]:
        text += f" The flight keeps {named(operator, rest)}."
    warnings = []
    if followers := [each for each in coming if id in each.duty.after]:
        warnings.append(f"Work that was to follow it goes ahead: {named(operator, followers)}.")
    return await change.done("cancel_duty", text, id, warnings)


def _all_duties(operator: Operator) -> list[ListedDuty]:
    return operator.runtime.dispatcher.view().duties(math.inf)


def _waiting(coming: list[ListedDuty], duty_id: str) -> ListedDuty | None:
    listed = next((each for each in coming if each.duty.id == duty_id), None)
    if listed and listed.started:
        raise HTTPException(409, f"{listed.vehicle} has begun duty {duty_id}. Call its driver.")
    return listed


def _no_duty(duty_id: str) -> str:
    return f"No duty with the id {duty_id!r} is still to be done. Check the id."


def _wrong_kind(operator: Operator, name: str | None, kind: str) -> list[str]:
    """The operator may know better than the site file, so such a pin is obeyed."""
    if name is None or (own := operator.runtime.site.fleet[name].group.kind) == kind:
        return []
    return [f"{name} is of the wrong kind: {_words(own)}, not {_words(kind)}. It is sent anyway."]


def _words(kind: str) -> str:
    return kind.replace("_", " ")
