"""The depot now."""

from collections import Counter
from datetime import tzinfo
from typing import cast

from gateway.control.commands import EMS, Kind
from gateway.control.records import Alarm, Command
from gateway.control.snapshot import Demand, Window
from gateway.core import Core
from gateway.utility.view import describe
from gateway.web import shapes
from gateway.web.chargers import chargers
from gateway.web.values import gently, rounded, stamp

_STALLED_S = 5.0
_NEAR_PEAK, _SAME_PEAK = 0.95, 1.02  # a window that is held at the peak flickers about it
_MOST_EVENTS = 100


async def status(core: Core) -> shapes.Status:
    rows = await chargers(core)
    depot, snapshot, zone = core.depot, core.controller.snapshot, core.site.zone
    now, moment = depot.clock.now(), depot.clock.monotonic()
    cycle_age_s = abs(now - snapshot.now)
    site_kw = snapshot.site_kw if cycle_age_s < _STALLED_S else None
    readings = [meter.reading for meter in depot.loads.site.meters]
    ages_s = [moment - reading.at if reading else float("inf") for reading in readings]
    outlooks = Counter(row["session"]["outlook"] for row in rows if row["session"])
    powers = [row["kw"] for row in rows if row["online"] and row["session"]]
    plan = core.policy.current
    return {
        "name": core.site.site.name,
        "timezone": core.site.site.timezone,
        "currency": core.tariff.currency,
        "time": stamp(now, zone),
        "mode": "fail-safe" if snapshot.fail_safe else "normal",
        "shadow": core.site.policy.mode == "shadow",
        "stopped": snapshot.stopped,
        "notice": core.notice,
        "cycle_age_seconds": round(cycle_age_s, 1),
        "plan_age_seconds": rounded(now - plan.made, 1) if plan else None,
        "site_kw": rounded(site_kw),
        "site_kw_age_seconds": rounded(max(ages_s, default=cycle_age_s), 1),
        "chargers_kw": None if None in powers else rounded(sum(filter(None, powers))),
        "import_limit_kw": core.site.site.import_limit_kw,
        "readiness": {
            "ready": outlooks["ready"],
            "on_track": outlooks["on_track"],
            "at_risk": outlooks["at_risk"],
            "unknown": outlooks["unknown"],
        },
        "demand": [_demand(core, demand, site_kw) for demand in snapshot.demands.values()],
        "alarms": [alarm(held, zone) for held in depot.alarms.active.values()],
        "links": [
            {"name": name, "up": link.up, "detail": link.detail, "since": stamp(link.since, zone)}
            for name, link in depot.links.items()
        ],
        "overrides": [override(command, zone) for command in depot.commands.active()],
        "events": cast(list[shapes.Event], core.utility.summary(current=True)),
        "chargers": rows,
    }


def alarm(held: Alarm, zone: tzinfo) -> shapes.Alarm:
    return {
        "kind": held.kind,
        "subject": held.subject,
        "message": held.message,
        "since": stamp(held.since, zone),
        "cleared": stamp(held.cleared, zone),
    }


def override(command: Command, zone: tzinfo) -> shapes.Override:
    from_ems = command.target == EMS and command.kind not in (Kind.CHARGE_NOW, Kind.DEPARTURE)
    return {
        "kind": str(command.kind),
        "target": None if from_ems else command.target or None,
        "departure": stamp(command.value, zone) if command.kind == Kind.DEPARTURE else None,
        "kw": command.value if command.kind in (Kind.CURTAIL, Kind.OFFSET) else None,
        "by": command.by,
        "from_ems": from_ems,
        "issued": stamp(command.issued, zone),
        "expires": stamp(command.expires, zone),
    }


def _demand(core: Core, demand: Demand, site_kw: float | None) -> shapes.Demand:
    target_kw = core.controller.guidance.peak_targets_kw.get(demand.name)
    # The plan's margin for a wrong forecast may reach past what the limit would let happen.
    target_kw = target_kw and min(target_kw, core.site.site.import_limit_kw)
    charge = next((c for c in core.controller.accounts.charges if c.name == demand.name), None)
    state: shapes.PeakState = "unknown" if demand.windows else "not_billed"
    projected_kw = end = added_cost = None
    if demand.windows and site_kw is not None and charge:
        projected_kw, end = max((_projected_kw(w, site_kw), w.end) for w in demand.windows)
        added_cost = max(0.0, charge.cost(projected_kw) - charge.cost(demand.floor_kw))
        state = peak_state(projected_kw, demand.floor_kw, target_kw)
    return {
        "name": demand.name,
        "state": state,
        "peak_kw": round(demand.peak_kw, 3),
        "billed_kw": round(demand.floor_kw, 3),
        "target_kw": rounded(target_kw),
        "projected_kw": rounded(projected_kw),
        "window_end": stamp(end, core.site.zone),
        "added_cost": rounded(added_cost, 2),
    }


def _projected_kw(window: Window, site_kw: float) -> float:
    """The time that is left, and any that was not metered, is taken to be like the present."""
    length_s = window.end - window.start
    return (3600 * window.used_kwh + site_kw * max(0.0, length_s - window.metered_s)) / length_s


def peak_state(projected_kw: float, billed_kw: float, target_kw: float | None) -> shapes.PeakState:
    if projected_kw <= _NEAR_PEAK * billed_kw:
        return "below"
    if projected_kw <= _SAME_PEAK * billed_kw:
        return "near"
    return "planned_rise" if target_kw and projected_kw <= _SAME_PEAK * target_kw else "over"


async def events(core: Core) -> shapes.Events:
    zone, now = core.site.zone, core.depot.clock.now()
    newest = sorted(core.utility.entries.values(), key=lambda entry: -entry.start)
    over = [entry for entry in newest if entry.end <= now][:_MOST_EVENTS]
    coming = [entry for entry in newest if entry.end > now][-_MOST_EVENTS:]
    told = [describe(entry, core.site, now) async for entry in gently([*coming, *over])]
    return {
        "events": cast(list[shapes.Event], told),
        "stand_downs": [
            {"id": s.id, "start": stamp(s.start, zone), "end": stamp(s.end, zone), "by": s.by}
            for s in core.utility.stand_downs()
        ],
    }
