"""The depot now."""

import math
from datetime import tzinfo
from typing import cast

from gateway.demand_response.view import describe
from gateway.runtime.composition import Runtime
from gateway.state.demand_tracker import DemandStatus, DemandWindow
from gateway.state.overrides import EMS, OverrideKind
from gateway.state.records import Override
from gateway.web.alarm_shapes import worst_first
from gateway.web.chargers import chargers
from gateway.web.fleet import ramp_holds
from gateway.web.readiness import readiness
from gateway.web.schemas import status as status_shapes
from gateway.web.schemas.events import Event, Events
from gateway.web.schemas.status import Demand, PeakState, Status
from gateway.web.values import gently, rounded, stamp

# The same age at which /healthz and the dashboard take the cycle to have stalled.
_STALLED_S = 5.0
# A judgement: a window within 5% of the peak is worth a look. One that is held at the peak flickers
# about it, so up to 2% over is not yet a new peak.
_NEAR_PEAK, _SAME_PEAK = 0.95, 1.02
# A judgement: more than the page lists. The export has them all.
_MOST_EVENTS = 100


async def status(runtime: Runtime) -> Status:
    assessment = runtime.readiness.current()
    rows = await chargers(runtime, assessment)
    state, snapshot, zone = runtime.state, runtime.controller.snapshot, runtime.site.zone
    now, moment = state.clock.now(), state.clock.monotonic()
    cycle_age_s = abs(now - snapshot.now)
    site_kw = snapshot.site_kw if cycle_age_s < _STALLED_S else None
    readings = [meter.reading for meter in state.metering.site.meters]
    ages_s = [moment - reading.at if reading else float("inf") for reading in readings]
    outlooks = [row["session"]["outlook"] for row in rows if row["session"]]
    powers = [row["kw"] for row in rows if row["online"] and row["session"]]
    plan = runtime.policy.current
    return {
        "name": runtime.site.site.name,
        "timezone": runtime.site.site.timezone,
        "currency": runtime.tariff.currency,
        "time": stamp(now, zone),
        "mode": "fail-safe" if snapshot.fail_safe else "normal",
        "shadow": runtime.site.policy.mode == "shadow",
        "stopped": snapshot.stopped,
        "notice": runtime.notice,
        "cycle_age_seconds": round(cycle_age_s, 1),
        "plan_age_seconds": rounded(now - plan.made, 1) if plan else None,
        "site_kw": rounded(site_kw),
        "site_kw_age_seconds": rounded(max(ages_s, default=cycle_age_s), 1),
        "chargers_kw": None if None in powers else rounded(sum(filter(None, powers))),
        "other_kw": None if site_kw is None else rounded(snapshot.other_kw),
        "import_limit_kw": runtime.site.site.import_limit_kw,
        "readiness": readiness(assessment, outlooks, zone),
        "demand": [_demand(runtime, demand, site_kw) for demand in snapshot.demands.values()],
        "alarms": worst_first(state.alarms.active.values(), zone),
        "links": [
            {"name": name, "up": link.up, "detail": link.detail, "since": stamp(link.since, zone)}
            for name, link in state.links.by_name.items()
        ],
        "overrides": [override(given, zone) for given in state.overrides.active()],
        "holds": ramp_holds(runtime),
        "events": cast(list[Event], runtime.event_manager.summary(current=True)),
        "chargers": rows,
    }


def override(given: Override, zone: tzinfo) -> status_shapes.Override:
    for_vehicle = given.kind in (OverrideKind.CHARGE_NOW, OverrideKind.DEPARTURE)
    from_ems = given.target == EMS and not for_vehicle
    return {
        "kind": str(given.kind),
        "target": None if from_ems else given.target or None,
        "departure": stamp(given.value, zone) if given.kind == OverrideKind.DEPARTURE else None,
        "kw": given.value if given.kind in (OverrideKind.CURTAIL, OverrideKind.OFFSET) else None,
        "by": given.by,
        "from_ems": from_ems,
        "issued": stamp(given.issued, zone),
        "expires": stamp(given.expires, zone),
    }


def _demand(runtime: Runtime, demand: DemandStatus, site_kw: float | None) -> Demand:
    target_kw = runtime.controller.policy_output.peak_targets_kw.get(demand.name)
    # The plan's margin for a wrong forecast may reach past what the limit would let happen.
    target_kw = target_kw and min(target_kw, runtime.site.site.import_limit_kw)
    charges = runtime.controller.demand_tracker.charges
    charge = next((charge for charge in charges if charge.name == demand.name), None)
    state: PeakState = "unknown" if demand.windows else "not_billed"
    projected_kw = end = added_cost = None
    if demand.windows and site_kw is not None and charge:
        held_kw = math.inf if target_kw is None else max(target_kw, demand.floor_kw)
        now = runtime.controller.snapshot.now
        projected_kw, end = max(
            (_projected_kw(window, now, site_kw, held_kw), window.end) for window in demand.windows
        )
        added_cost = max(0.0, charge.cost(projected_kw) - charge.cost(demand.floor_kw))
        state = peak_state(projected_kw, demand.floor_kw, target_kw)
    return {
        "name": demand.name,
        "state": state,
        "peak_kw": round(demand.peak_kw, 3),
        "billed_kw": round(demand.floor_kw, 3),
        "target_kw": rounded(target_kw),
        "planned_peak_kw": rounded(_planned_peak_kw(runtime, demand, target_kw)),
        "projected_kw": rounded(projected_kw),
        "window_end": stamp(end, runtime.site.zone),
        "added_cost": rounded(added_cost, 2),
    }


def _planned_peak_kw(
    runtime: Runtime, demand: DemandStatus, target_kw: float | None
) -> float | None:
    plan, period = runtime.policy.current, runtime.controller.demand_tracker.period
    if plan is None or target_kw is None:
        return target_kw
    return max(target_kw, plan.highest_kw.get((period.label, demand.name), 0.0))


def _projected_kw(window: DemandWindow, now: float, site_kw: float, held_kw: float) -> float:
    """The time that is left is taken to be like the present. So is any that was not metered, but
    no higher than the site is held: control may be making up for a slow start just now."""
    unmetered_s = max(0.0, now - window.start - window.metered_s)
    kws = 3600 * window.used_kwh + site_kw * max(0.0, window.end - now)
    return (kws + min(site_kw, held_kw) * unmetered_s) / (window.end - window.start)


def peak_state(projected_kw: float, billed_kw: float, target_kw: float | None) -> PeakState:
    if projected_kw <= _NEAR_PEAK * billed_kw:
        return "below"
    if projected_kw <= _SAME_PEAK * billed_kw:
        return "near"
    return "planned_rise" if target_kw and projected_kw <= _SAME_PEAK * target_kw else "over"


async def events(runtime: Runtime) -> Events:
    zone, now = runtime.site.zone, runtime.state.clock.now()
    records = runtime.event_manager.registry.records.values()
    newest = sorted(records, key=lambda record: -record.start)
    over = [record for record in newest if record.end <= now][:_MOST_EVENTS]
    coming = [record for record in newest if record.end > now][-_MOST_EVENTS:]
    described = [describe(record, runtime.site, now) async for record in gently([*coming, *over])]
    return {
        "events": cast(list[Event], described),
        "stand_downs": [
            {"id": s.id, "start": stamp(s.start, zone), "end": stamp(s.end, zone), "by": s.by}
            for s in runtime.event_manager.registry.opt_outs()
        ],
    }
