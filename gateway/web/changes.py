"""The routes that change something. Only an operator gets past the guard to them."""

import logging
from datetime import datetime
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, HTTPException
from pydantic import Field

from gateway.adapters.forecast import by_quarter
from gateway.common.errors import InputError
from gateway.files.intervals import Series
from gateway.runtime.composition import Runtime
from gateway.state.overrides import EMS, OverrideKind
from gateway.web.mutations import Acting, Body, Id, Operator
from gateway.web.schemas.changes import Done
from gateway.web.values import unix
from optimizer.durations import DAY_S

log = logging.getLogger(__name__)

RequestedKind = Literal["charge_now", "departure", "pause_v2g", "stop"]


# A judgement: an override that is forgotten ends within the hour.
_USUAL_MINUTES = 60.0
# A judgement: a later departure is more likely a mistyped date.
_FARTHEST_DEPARTURE_DAYS = 7
# A judgement: a forecast above this many times the import limit is probably in W.
_IMPLAUSIBLE_TIMES_LIMIT = 3
_NAMES = {
    "charge_now": "the override to charge {} now",
    "departure": "the departure set for {}",
    "pause_v2g": "the pause of V2G",
    "stop": "the stop",
}


# Request bodies have no class docstring, since it would change the OpenAPI document.
class NewOverride(Body):
    kind: RequestedKind
    target: Id | None = None
    """A vehicle's id or a connector's, for `charge_now` and `departure`."""
    departure: datetime | None = None
    """For `departure`, which expires then."""
    minutes: Annotated[float, Field(gt=0, le=1440, strict=True)] | None = None
    """How long any other kind lasts. By default 60."""


class Decision(Body):
    id: Id
    decision: Literal["opt_in", "opt_out", "auto"]
    """`auto` hands the decision back to the gateway."""


class NewStandDown(Body):
    start: datetime | None = None
    """By default now."""
    end: datetime


class LoadForecast(Body):
    start: datetime
    step_minutes: Annotated[int, Field(ge=1, le=60, strict=True)] = 15
    kw: Annotated[list[Annotated[float, Field(strict=True)] | None], Field(max_length=5000)]
    """The site's mean load without the chargers, in each step. Null leaves a step to the
    gateway's own forecast, and an empty list leaves it all."""


router = APIRouter()


@router.post("/overrides")
async def give_override(body: NewOverride, operator: Acting) -> Done:
    """Charge a vehicle now, set its departure, pause V2G, or stop everything. Each expires."""
    site, target = operator.runtime.site, _target(body.kind, body.target)
    if target and target not in site.fleet and target not in site.connectors:
        raise HTTPException(404, f"No vehicle or connector has the id {target!r}. Check the id.")
    expires = _expiry(body, operator)
    operator.runtime.state.overrides.give(
        OverrideKind(body.kind),
        by=operator.name,
        seconds=expires - operator.now,
        target=target,
        value=expires if body.kind == "departure" else 1.0,
    )
    until = operator.clock(expires)
    text = {
        "charge_now": f"{target} charges as fast as the limits allow, until {until}.",
        "departure": f"{target} leaves at {until}.",
        "pause_v2g": f"V2G is paused until {until}.",
        "stop": f"All charging and V2G is stopped until {until}.",
    }[body.kind]
    if site.policy.mode == "shadow":
        text = f"In shadow mode no charger is told this, and none changes: {text}"
    elif body.kind == "stop" and (offline := _offline(operator.runtime)):
        text += f" Connectors that are offline ({offline}) cannot be told, and may still run."
    return operator.did(body.kind, text, target or None, expires)


def _offline(runtime: Runtime) -> int:
    return sum(not connector.online for connector in runtime.state.connectors.values())


def _target(kind: RequestedKind, target: str | None) -> str:
    if kind in ("charge_now", "departure") and not target:
        raise InputError(f"{kind} needs a target. Give a vehicle's id or a connector's.")
    if kind in ("pause_v2g", "stop") and target:
        raise InputError(f"{kind} is for the whole depot. Leave target out.")
    return target or ""


def _expiry(body: NewOverride, operator: Operator) -> float:
    if body.kind != "departure":
        if body.departure:
            raise InputError(f"{body.kind} takes no departure. Give minutes instead.")
        return operator.now + 60 * (body.minutes or _USUAL_MINUTES)
    if body.departure is None or body.minutes:
        raise InputError("This kind lasts until the departure. Give departure, and no minutes.")
    leaves = unix(body.departure, operator.runtime.site.zone)
    if not 0 < leaves - operator.now <= _FARTHEST_DEPARTURE_DAYS * DAY_S:
        raise InputError(
            f"The departure must be within the next {_FARTHEST_DEPARTURE_DAYS} days. It is now "
            f"{operator.clock(operator.now)} at the site."
        )
    return leaves


@router.delete("/overrides")
async def withdraw_override(
    kind: RequestedKind, operator: Acting, target: str | None = None
) -> Done:
    """End an override early. Only the EMS can withdraw its own."""
    overrides, target = operator.runtime.state.overrides, _target(kind, target)
    name = _NAMES[kind].format(target)
    held_by_ems = not target and overrides.value(OverrideKind(kind), EMS) is not None
    remark = " The EMS holds one of its own, which only it can withdraw." if held_by_ems else ""
    if not overrides.withdraw(OverrideKind(kind), by=operator.name, target=target):
        raise HTTPException(404, f"No such override is in force; it may have expired.{remark}")
    return operator.did("withdraw", f"Ended {name}.{remark}", target or None)


@router.post("/events/decision")
async def decide_event(body: Decision, operator: Acting) -> Done:
    """Opt out of an event, or into it. This holds until the event ends."""
    opt_in = None if body.decision == "auto" else body.decision == "opt_in"
    operator.runtime.event_manager.decide(body.id, opt_in, operator.name)
    text = {
        "opt_in": f"Opted in to event {body.id}.",
        "opt_out": f"Opted out of event {body.id}.",
        "auto": f"Left event {body.id} to the gateway.",
    }[body.decision]
    return operator.did(body.decision, text, body.id)


@router.post("/stand-downs")
async def stand_down(body: NewStandDown, operator: Acting) -> Done:
    """Decline every voluntary event for a time."""
    zone = operator.runtime.site.zone
    start = unix(body.start, zone) if body.start else operator.now
    period = operator.runtime.event_manager.add_opt_out(start, unix(body.end, zone), operator.name)
    times = f"from {operator.clock(period.start)} until {operator.clock(period.end)}"
    log.info("%s declined voluntary events %s", operator.name, times)
    text = f"Voluntary events are declined {times}."
    return operator.did("stand_down", text, period.id, period.end)


@router.delete("/stand-downs/{id}")
async def stand_up(id: str, operator: Acting) -> Done:
    """End a stand-down, or call it off."""
    operator.runtime.event_manager.cancel_opt_out(id)
    log.info("%s ended the stand-down %s", operator.name, id)
    return operator.did("stand_up", "Ended a stand-down.", id)


@router.put("/forecast")
async def take_forecast(body: LoadForecast, operator: Acting) -> Done:
    """Replace the outside forecast of site load. It is kept until the gateway restarts."""
    site, step_s = operator.runtime.site, 60 * body.step_minutes
    if site.policy.load_forecast:
        raise HTTPException(409, "The forecast comes from [policy] load_forecast. Remove that key.")
    start, kw = unix(body.start, site.zone), np.array(body.kw, dtype=float)
    starts, kw = (start + step_s * np.arange(len(kw)))[~np.isnan(kw)], kw[~np.isnan(kw)]
    if kw.size and not operator.now - step_s < starts[-1] < operator.now + 366 * DAY_S:
        raise InputError("The forecast ends in the past, or over a year ahead. Check its start.")
    if np.abs(kw).max(initial=0) > _IMPLAUSIBLE_TIMES_LIMIT * site.site.import_limit_kw:
        raise InputError("The forecast is far above the import limit. Give it in kW, not in W.")
    quarters = by_quarter(Series(starts, step_s, kw)) if kw.size else {}
    operator.runtime.policy.accept_forecast(quarters)
    return operator.did("forecast", f"Set a load forecast of {len(quarters)} quarter hours.")
