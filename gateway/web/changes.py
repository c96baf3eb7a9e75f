"""The routes that give and withdraw overrides, and take a forecast of load."""

import asyncio
import logging
from datetime import datetime
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, HTTPException
from pydantic import Field

from gateway.common.errors import InputError
from gateway.files.intervals import Series
from gateway.state.overrides import EMS, OverrideKind
from gateway.state.records import Override
from gateway.web import override_effects as effects
from gateway.web.mutations import Acting, Body, Id, Operator
from gateway.web.schemas.changes import Done
from gateway.web.values import unix
from optimizer.durations import DAY_S

log = logging.getLogger(__name__)

RequestedKind = Literal["charge_now", "departure", "pause_v2g", "stop"]

# A judgement: an override that is forgotten ends within the hour.
_USUAL_MINUTES = 60.0
# A judgement: a shorter override would be over before any charger had heard of it.
_LEAST_MINUTES = 0.001
# A judgement: a later departure is more likely a mistyped date.
_FARTHEST_DEPARTURE_DAYS = 7
# A judgement: a forecast above this many times the import limit is probably in W.
_IMPLAUSIBLE_TIMES_LIMIT = 3
# A judgement: time for the cycle that a stop wakes to run, before the stop's risks are worked out.
_HEAD_START_S = 0.05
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


class LoadForecast(Body):
    start: datetime
    step_minutes: Annotated[int, Field(ge=1, le=60, strict=True)] = 15
    kw: Annotated[list[Annotated[float, Field(strict=True)] | None], Field(max_length=5000)]
    """The site's mean load without the chargers, in each step. Null leaves a step to the
    gateway's own forecast, and an empty list leaves it all."""


router = APIRouter()


@router.post("/overrides")
async def give_override(body: NewOverride, operator: Acting) -> Done:
    """Charge a vehicle now, set its departure, pause V2G, or stop everything. Each expires.

    It replaces one of the same kind and target.
    """
    runtime, kind = operator.runtime, OverrideKind(body.kind)
    site, target = runtime.site, _target(body.kind, body.target)
    if target and target not in site.fleet and target not in site.connectors:
        raise HTTPException(404, f"No vehicle or connector has the id {target!r}. Check the id.")
    expires = _expiry(body, operator)
    seconds, value = expires - operator.now, expires if kind is OverrideKind.DEPARTURE else 1.0
    held = effects.in_force(operator, kind, target)
    if not operator.preview:
        runtime.state.overrides.give(
            kind, by=operator.name, seconds=seconds, target=target, value=value
        )
    if kind is OverrideKind.STOP and not operator.preview:
        await asyncio.sleep(_HEAD_START_S)
    text, warnings = _said(operator, kind, target, expires)
    if held and held.expires > expires and kind is not OverrideKind.DEPARTURE:
        warnings.insert(0, _cut_short(operator, held))
    if site.policy.mode == "shadow":
        text = f"In shadow mode no charger is told this, and none changes. Otherwise: {text}"
    else:
        warnings += await _risks(operator, kind, target, expires, held)
    return operator.did(body.kind, text, target or None, expires, warnings)


def _said(
    operator: Operator, kind: OverrideKind, target: str, expires: float
) -> tuple[str, list[str]]:
    """The message, and the warnings that need no forecast."""
    runtime, until, be = operator.runtime, operator.clock(expires), operator.tense("will be", "is")
    who = target if target in runtime.site.fleet else f"whichever vehicle is at {target}"
    if kind is OverrideKind.CHARGE_NOW:
        text = f"Charge now {be} set for {who} until {until}"
        if obstacles := effects.charging_obstacles(operator, target):
            return f"{text}, but cannot act yet.", obstacles
        text += (
            f". It {operator.tense('will charge', 'charges')} as fast as the limits allow, "
            "whatever the price, even if that sets a new peak."
        )
        return text, list(effects.charging_limits(operator))
    if kind is OverrideKind.DEPARTURE:
        text = f"The departure of {who} {be} set to {until}."
        connector = effects.connector_of(operator, target)
        if not (connector and connector.session):
            text += " It counts from the next plug-in."
        return text, list(effects.departure_conflicts(operator, target, expires))
    warnings = list(effects.events_without_v2g(operator, expires))
    if kind is OverrideKind.PAUSE_V2G:
        return f"V2G {be} paused until {until}.", warnings
    text = f"All charging and V2G {be} stopped until {until}."
    if offline := sum(not connector.online for connector in runtime.state.connectors.values()):
        text += f" Connectors that are offline ({offline}) cannot be told, and may still run."
    return text, [*effects.unstoppable(operator), *warnings]


def _cut_short(operator: Operator, held: Override) -> str:
    return (
        f"This {operator.tense('will cut', 'has cut')} short "
        f"{_NAMES[held.kind].format(held.target)} that {held.by} gave, which was to last until "
        f"{operator.clock(held.expires)}."
    )


async def _risks(
    operator: Operator, kind: OverrideKind, target: str, expires: float, held: Override | None
) -> list[str]:
    """But for a stop, call it before the next cycle, whose snapshot has the override in it."""
    if kind is OverrideKind.PAUSE_V2G:
        return []
    stop = held if kind is OverrideKind.STOP else effects.in_force(operator, OverrideKind.STOP)
    what_if = operator.runtime.readiness.with_override
    try:
        # A trial is warier than the plan, so the present is judged by a trial too.
        before = what_if(OverrideKind.STOP, seconds=stop.expires - operator.now if stop else 0)
        await asyncio.sleep(0)  # each takes some 40 ms with 2,000 vehicles, so let a cycle by
        after = what_if(kind, seconds=expires - operator.now, target=target, value=expires)
        return effects.put_at_risk(operator, before, after)
    except Exception:  # the override stands, and must be logged, however the trial failed
        log.exception("The trial of an override failed")
        return ["Its effect on the vehicles is unknown. Check their outlook."]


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
        if body.minutes and body.minutes < _LEAST_MINUTES:
            raise InputError(f"That is too short to act on. Give minutes from {_LEAST_MINUTES}.")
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
    runtime, which, target = operator.runtime, OverrideKind(kind), _target(kind, target)
    name = _NAMES[kind].format(target)
    held_by_ems = not target and effects.in_force(operator, which, EMS)
    remarks = ["The EMS holds one of its own, which only it can withdraw."] if held_by_ems else []
    if not effects.in_force(operator, which, target):
        missing = " ".join(["No such override is in force; it may have expired.", *remarks])
        return operator.already_ended(name, missing) | {"warnings": remarks}
    text = operator.tense(f"This will end {name}.", f"Ended {name}.")
    if which is OverrideKind.STOP and not held_by_ems and runtime.site.policy.mode != "shadow":
        text += f" Charging {operator.tense('will follow', 'follows')} the plan again."
        resumed = runtime.readiness.with_override(which, seconds=0)
        remarks += effects.still_at_risk(operator, resumed)
    if not operator.preview:
        runtime.state.overrides.withdraw(which, by=operator.name, target=target)
        operator.ended(name)
    return operator.did("withdraw", text, target or None, warnings=remarks)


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
    quarters = Series(starts, step_s, kw).by_quarter() if kw.size else {}
    if not operator.preview:
        operator.runtime.policy.accept_forecast(quarters)
    text = f"{operator.tense('This will set', 'Set')} a load forecast of {len(quarters)} quarter"
    return operator.did("forecast", f"{text} hours.")
