"""The routes that close and open the ramp, and take vehicles out of service and back."""

import logging
import math
from typing import Annotated

from fastapi import APIRouter, HTTPException
from pydantic import AfterValidator, Field

from gateway.dispatch.duty_registry import DutyRegistry
from gateway.dispatch.facts import OperatorOutage
from gateway.web.fleet_effects import FleetChange, coming_duties, duties, named
from gateway.web.mutations import Acting, Body, Id, Operator
from gateway.web.schemas.changes import Done
from optimizer.dispatch.duties import RELEASE_GAP_S
from optimizer.durations import DAY_S

log = logging.getLogger(__name__)


def _one_line(text: str) -> str:
    if not text.isprintable():
        raise ValueError("it must be one line of plain text")
    return text.strip()


Line = Annotated[str, Field(max_length=200), AfterValidator(_one_line)]


class NewHold(Body):
    minutes: Annotated[float, Field(ge=1, le=1440, strict=True)] | None = None
    """By default it lasts until it is lifted."""


class VehicleInService(Body):
    vehicle: Id


class VehicleOutOfService(Body):
    vehicle: Id
    reason: Line | None = None


router = APIRouter()


@router.post("/holds")
async def call_hold(body: NewHold, operator: Acting) -> Done:
    """Close the ramp now: no flight's work starts. No feed can lift this hold."""
    registry, coming = operator.runtime.dispatcher.duty_registry, coming_duties(operator)
    end = operator.now + 60 * body.minutes if body.minutes else math.inf
    called, fed = registry.hold_in_force("operator_hold"), registry.hold_in_force("hold")
    change = FleetChange(operator, lambda each: each.call_hold(end if body.minutes else None))
    text = f"The ramp {operator.tense('will be', 'is')} closed {_until(operator, end)}."
    if moved := _moved(operator, change):
        so_far = "" if body.minutes else ", so far"
        text += f" It moves {duties(moved)} of flights{so_far}."
    warnings = []
    if called and called.end > end:
        warnings.append(f"This shortens the hold that was to last {_until(operator, called.end)}.")
    if fed and fed.end > end:
        warnings.append(f"The feed's own hold keeps the ramp closed {_until(operator, fed.end)}.")
    if out := [each for each in coming if each.started]:
        warnings.append(f"It calls nobody back from {duties(len(out))} under way.")
    soon = end if body.minutes else operator.now + 3600
    if free := [e for e in coming if not (e.started or e.duty.flight) and e.start < soon]:
        warnings.append(f"Work that belongs to no flight goes ahead: {named(operator, free)}.")
    return await change.done("hold", text, None, warnings, expires=end if body.minutes else None)


@router.delete("/holds")
async def lift_hold(operator: Acting) -> Done:
    """Open the ramp, whoever closed it. A hold that has not begun stays."""
    registry = operator.runtime.dispatcher.duty_registry
    if registry.hold_in_force() is None:
        return operator.already_ended("hold", "No ramp hold is in force; it may have ended.")
    fed = registry.hold_in_force("hold")
    change = FleetChange(operator, DutyRegistry.lift_holds)
    operator.ended("hold")
    text = f"The ramp {operator.tense('will open now', 'is open')}."
    if moved := _moved(operator, change):
        text += (
            f" That brings {duties(moved)} forward, with held flights "
            f"{RELEASE_GAP_S / 60:.0f} minutes apart."
        )
    warnings = ["The feed called this hold, and may call it again."] if fed else []
    return await change.done("lift_hold", text, None, warnings)


def _until(operator: Operator, end: float) -> str:
    return f"until {operator.clock(end)}" if end < math.inf else "until the hold is lifted"


def _moved(operator: Operator, change: FleetChange) -> int:
    """How many duties that are not over start at another time."""
    span = operator.now - DAY_S, operator.now + 2 * DAY_S
    was = {duty.id: duty for duty in change.before.duties(*span) if duty.end > operator.now}
    return sum(d.id in was and was[d.id].start != d.start for d in change.after.duties(*span))


@router.post("/out-of-service")
async def take_out_of_service(body: VehicleOutOfService, operator: Acting) -> Done:
    """Give a vehicle no more duties, until an operator returns it to service."""
    name, registry = (
        known_vehicle(operator, body.vehicle),
        operator.runtime.dispatcher.duty_registry,
    )
    if isinstance(registry.outages.get(name), OperatorOutage):
        raise HTTPException(409, f"{name} is out of service already.")
    coming = coming_duties(operator)
    outage = OperatorOutage(operator.now, operator.name, body.reason or None)
    change = FleetChange(operator, lambda each: each.set_outage(name, outage))
    reason = f" ({body.reason})" if body.reason else ""
    state = operator.tense("will be", "is")
    text = f"{name} {state} out of service{reason}, until an operator returns it."
    own = [each for each in coming if each.vehicle == name and not each.started]
    if freed := [each for each in own if not each.duty.vehicle]:
        text += f" It gives up {duties(len(freed))} to other vehicles: {named(operator, freed)}."
    warnings = [
        f"It is on duty {each.duty.id}, which nobody takes over. If it cannot finish, add a duty."
        for each in coming
        if each.vehicle == name and each.started
    ]
    if pinned := [each for each in coming if each.duty.vehicle == name and not each.started]:
        warnings.append(
            f"Nobody does what is pinned to it: {named(operator, pinned)}. Unpin that work."
        )
    tracked = operator.runtime.dispatcher.view().vehicles.get(name)
    if tracked and tracked.connector_id:
        warnings.append(f"It still charges at {tracked.connector_id}, until it is unplugged.")
    said, moved = ([each.duty.id for each in some] for some in (pinned, freed))
    return await change.done("out_of_service", text, name, warnings, said=said, moved=moved)


@router.post("/return-to-service")
async def return_to_service(body: VehicleInService, operator: Acting) -> Done:
    """Give duties again to a vehicle that is out of service. Its next fault takes it out again."""
    name, dispatcher = known_vehicle(operator, body.vehicle), operator.runtime.dispatcher
    outage = dispatcher.duty_registry.outages.get(name)
    if not (outage if operator.preview else dispatcher.return_to_service(name)):
        raise HTTPException(409, f"{name} is in service already.")
    warnings = []
    if not isinstance(outage, OperatorOutage):
        warnings.append("It reported a fault itself. Its next such report takes it out again.")
    if name in operator.runtime.state.batteries.faulty:
        warnings.append("Its battery reported a fault, and will get power again. Inspect it first.")
    if dispatcher.view().soc(name) is None:
        warnings.append("It has not reported its charge, and gets no duty until it has.")
    if not operator.preview:
        dispatcher.operator_changed()
        log.info("%s returned %s to service", operator.name, name)
    text = operator.tense(f"{name} will be given duties again.", f"Returned {name} to service.")
    return operator.did("return_to_service", text, name, warnings=warnings)


def known_vehicle(operator: Operator, name: str) -> str:
    if name not in operator.runtime.site.fleet:
        raise HTTPException(404, f"No vehicle has the id {name!r}. Check the id.")
    return name
