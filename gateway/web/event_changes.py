"""The routes that overrule the gateway on utility events."""

import logging
import math
from collections.abc import Iterator
from datetime import datetime
from typing import Literal

from fastapi import APIRouter

from gateway.demand_response.consequences import declines, overlapping, stakes
from gateway.demand_response.records import EventRecord, OptOutPeriod
from gateway.web.fleet_effects import listed
from gateway.web.mutations import Acting, Body, Id, Operator
from gateway.web.schemas.changes import Done
from gateway.web.values import unix

log = logging.getLogger(__name__)

# A judgement: as many as a person reads before pressing a button. The rest are only listed.
_MOST_COSTED = 5


# Request bodies have no class docstring, since it would change the OpenAPI document.
class Decision(Body):
    id: Id
    decision: Literal["opt_in", "opt_out", "auto"]
    """`auto` hands the decision back to the gateway."""


class NewStandDown(Body):
    start: datetime | None = None
    """By default now."""
    end: datetime


router = APIRouter()


@router.post("/events/decision")
async def decide_event(body: Decision, operator: Acting) -> Done:
    """Opt out of an event, or into it. This holds until the event ends."""
    manager = operator.runtime.event_manager
    opt_in = None if body.decision == "auto" else body.decision == "opt_in"
    records = manager.open_to(body.id, opt_in)
    effects = {"opt_in": _opting_in, "opt_out": _opting_out, "auto": _handing_back}[body.decision]
    warnings = [warning for record in records for warning in effects(operator, record)]
    before, after = {
        "opt_in": ("The depot will take part in", "Opted in to"),
        "opt_out": ("The depot will stay out of", "Opted out of"),
        "auto": ("The gateway will decide on", "The gateway now decides on"),
    }[body.decision]
    text = f"{operator.tense(before, after)} event {_called(operator, records[0])}."
    if not operator.preview:
        manager.decide(body.id, opt_in, operator.name)
        if opt_in is None and (verdict := records[0].verdict):
            text += f" It opts {'in' if verdict.opt_in else 'out'}. {verdict.reason}"
    return operator.did(body.decision, text, body.id, warnings=warnings)


def _opting_in(operator: Operator, record: EventRecord) -> Iterator[str]:
    if record.verdict and not record.verdict.opt_in and not record.verdict.by:
        yield f"This overrules the gateway, which declined it. {record.verdict.reason}"
    at_stake = stakes(operator.runtime.event_manager, record)
    if at_stake and at_stake.taking_part < at_stake.leaving:
        loss = _money(operator, at_stake.leaving - at_stake.taking_part)
        yield f"Taking part should cost about {loss} more than staying out."


def _opting_out(operator: Operator, record: EventRecord) -> Iterator[str]:
    registry = operator.runtime.event_manager.registry
    if record.accepted or record.verdict is None:
        yield _leaving(operator, record)
    if any(each.signal.hard for each in registry.constraints(record).items):
        yield "This lifts the utility's limits, which may be a condition of the connection."
    elif (program := registry.program(record)).participation == "always":
        yield f"The program {program.name} is mandatory."


def _handing_back(operator: Operator, record: EventRecord) -> Iterator[str]:
    manager = operator.runtime.event_manager
    periods = (p for p in manager.registry.opt_outs() if record in overlapping(manager, p))
    if record.accepted and any(declines(manager, period, record) for period in periods):
        yield f"A stand-down touches it. {_leaving(operator, record)}"


@router.post("/stand-downs")
async def stand_down(body: NewStandDown, operator: Acting) -> Done:
    """Decline the whole of every voluntary event that touches a time."""
    manager, zone = operator.runtime.event_manager, operator.runtime.site.zone
    start = unix(body.start, zone) if body.start else operator.now
    period = manager.registry.new_opt_out(start, unix(body.end, zone), operator.name)
    for held in manager.registry.opt_outs():
        if held.start <= period.start and period.end <= held.end:
            times = _times(operator, held.start, held.end)
            return operator.unchanged(f"{held.by} has already stood the depot down {times}.")
    warnings = list(_standing_down(operator, period))
    times = _times(operator, period.start, period.end)
    if not operator.preview:
        period = manager.add_opt_out(start, period.end, operator.name)
        log.info("%s declined voluntary events %s", operator.name, times)
    text = f"Voluntary events {operator.tense('will be', 'are')} declined {times}."
    return operator.did("stand_down", text, period.id, period.end, warnings)


def _standing_down(operator: Operator, period: OptOutPeriod) -> Iterator[str]:
    manager = operator.runtime.event_manager
    records = [r for r in overlapping(manager, period) if r.accepted or r.verdict is None]
    for record in records[:_MOST_COSTED]:
        name = _called(operator, record)
        if record.verdict and record.verdict.by:
            yield f"Event {name} stays accepted, as {record.verdict.by} opted in to it."
        elif declines(manager, period, record):
            yield _leaving(operator, record)
        else:
            yield f"Event {name} is not voluntary, and stays accepted."
    if others := [record.event.id for record in records[_MOST_COSTED:]]:
        yield f"It also touches the events {listed(others)}."


@router.delete("/stand-downs/{id}")
async def stand_up(id: str, operator: Acting) -> Done:
    """End a stand-down, or call it off."""
    manager, key = operator.runtime.event_manager, f"stand-down {id}"
    if repeated := operator.repeated_ending(key):
        return repeated
    period = manager.registry.opt_out(id)
    others = [each for each in manager.registry.opt_outs() if each is not period]
    name = f"the stand-down {_times(operator, period.start, period.end)}"
    text = operator.tense(f"This will end {name}.", f"Ended {name}.")
    kept_out = {id_ for other in others for id_ in _kept_out(operator, other)}
    if freed := [each for each in _kept_out(operator, period) if each not in kept_out]:
        text += f" The gateway decides again on: {listed(freed)}."
    warnings = [
        f"Another stand-down remains, {_times(operator, other.start, other.end)}."
        for other in others
        if other.start < period.end and period.start < other.end
    ]
    if not operator.preview:
        manager.cancel_opt_out(id)
        operator.ended(key)
        log.info("%s ended the stand-down %s", operator.name, id)
    return operator.did("stand_up", text, id, warnings=warnings[:_MOST_COSTED])


def _kept_out(operator: Operator, period: OptOutPeriod) -> list[str]:
    records = overlapping(operator.runtime.event_manager, period)
    return [r.event.id for r in records if r.verdict and not (r.verdict.opt_in or r.verdict.by)]


def _leaving(operator: Operator, record: EventRecord) -> str:
    """That the depot takes no more part in it, and what that costs."""
    manager, name = operator.runtime.event_manager, _called(operator, record)
    if record.start <= operator.now:
        text = f"Event {name} is running, and {operator.tense('will be', 'was')} left at once."
    else:
        text = f"The whole of event {name} {operator.tense('will be', 'is')} declined."
    if at_stake := stakes(manager, record):
        leaving, staying = (_money(operator, v) for v in (at_stake.leaving, at_stake.taking_part))
        penalty = f" after a penalty of {_money(operator, at_stake.penalty)}"
        text += f" It should then net {leaving}{penalty if at_stake.penalty else ''}"
        text += f", in place of {staying}."
        if (cost := at_stake.taking_part - at_stake.leaving) > 0:
            text += f" That costs about {_money(operator, cost)}."
    elif record.called:
        pays = manager.registry.program(record).pays
        text += " The cost is not known yet." if pays else " No payment is lost."
    return text


def _called(operator: Operator, record: EventRecord) -> str:
    return f"{record.event.id} ({_times(operator, record.start, record.end)})"


def _times(operator: Operator, start: float, end: float) -> str:
    until = f"until {operator.clock(end)}" if end < math.inf else "with no end"
    return f"from {operator.clock(start)} {until}"


def _money(operator: Operator, amount: float) -> str:
    return f"{amount:z,.2f} {operator.runtime.tariff.currency}"
