"""Freezes the live state into a snapshot, and records the site's energy as it does."""

import math
from typing import NamedTuple

from gateway.control.session_snapshot import SessionSnapshotBuilder
from gateway.control.snapshot import Snapshot
from gateway.control.utility_limits import within_utility_limits
from gateway.state.connector import ConnectorState
from gateway.state.demand_tracker import DemandTracker, SitePower
from gateway.state.metering import Headroom
from gateway.state.overrides import EMS, OverrideKind
from gateway.state.site_state import SiteState


class Measurement(NamedTuple):
    """The connectors that can be reached, bounds on the rest, and the site's power and headroom."""

    online: list[ConnectorState]
    offline: dict[str, tuple[float, float]]
    headroom: Headroom
    site_kw: float | None


def measure(state: SiteState, demand_tracker: DemandTracker) -> Measurement:
    """Work out the base load, and record the energy since the last time."""
    moment = state.clock.monotonic()
    connectors = state.connectors
    for connector in connectors.values():
        connector.infer_reading(moment)
    offline = {name: s.bounds(moment) for name, s in connectors.items() if not s.is_known(moment)}
    online = [connector for name, connector in connectors.items() if name not in offline]
    headroom = state.metering.site_headroom(state.connectors, offline, moment)
    load = state.metering.site
    unseen = [connectors[name] for name in offline] if load.includes_chargers else []
    state.other_load.update(load.kw, unseen, moment)
    read = [
        (connector, connector.kw(moment))
        for connector in state.connectors.values()
        if connector.session
    ]
    powers = [kw for _, kw in read if kw is not None]
    site_kw, estimated = load.metered_kw, False
    if site_kw is not None and not load.includes_chargers:
        estimated = len(powers) < len(read)
        powers += [connector.likely_kw(moment) for connector, kw in read if kw is None]
        site_kw += sum(powers)
    charging_kw = sum(kw for kw in powers if kw > 0)
    discharging_kw = charging_kw - sum(powers)
    solar_kw = state.metering.solar_kw(moment)
    demand_tracker.sample(
        SitePower(site_kw, state.other_load.kw, charging_kw, discharging_kw, solar_kw, estimated)
    )
    return Measurement(online, offline, headroom, site_kw)


def take_snapshot(state: SiteState, demand_tracker: DemandTracker, step_s: float) -> Snapshot:
    now, moment, metering = state.clock.now(), state.clock.monotonic(), state.metering
    state.chargers.review_lease_terms()
    online, offline, headroom, site_kw = measure(state, demand_tracker)
    state.recent_load.note(moment, metering.site.kw)
    builder = SessionSnapshotBuilder(state)
    offline_kw = sum(high for _, high in offline.values())
    if state.store_unread:
        fallback_kw = min(headroom.charge_kw, state.site.fallback_kw - offline_kw)
        headroom = Headroom(None, fallback_kw, 0.0, meter_lost=True)
    limits, headroom, coming = within_utility_limits(state, headroom, offline.values(), now, step_s)
    ems_kw, open_kw = state.overrides.value(OverrideKind.CURTAIL, EMS), headroom.charge_kw
    if state.overrides.value(OverrideKind.STOP, EMS) is not None:
        ems_kw = 0.0
    curtail_kw = 0.0 if builder.stopped else ems_kw
    if curtail_kw is not None:
        headroom = headroom._replace(charge_kw=min(headroom.charge_kw, curtail_kw - offline_kw))
    unseen = (high for name, (_, high) in offline.items() if state.connectors[name].session)
    sessions = [
        builder.read(connector, connector.session) for connector in online if connector.session
    ]
    lease_ends = now + state.site.policy.lease_seconds
    leaving = {
        session.connector.id
        for session in sessions
        if session.departure < lease_ends
        or session.may_leave_now
        or (session.overdue and session.departure_known)
    }
    return Snapshot(
        now=now,
        step_s=step_s,
        fail_safe=headroom.meter_lost,
        site_kw=site_kw,
        base_load_kw=metering.site.kw,
        other_kw=state.other_load.kw,
        spikes=state.recent_load.spikes(moment),
        solar_kw=metering.solar_kw(moment),
        sessions=sessions,
        headroom=headroom,
        utility_limits=limits,
        coming_limits=coming,
        headrooms=[
            circuit_headroom
            for limit in state.site.limits
            for circuit_headroom in metering.circuit_headrooms(
                limit, state.connectors, offline, leaving, moment
            )
        ],
        unseen_kw=0.0 if metering.site.includes_chargers else sum(unseen),
        stopped=builder.stopped,
        curtail_kw=curtail_kw,
        stop_ends=builder.stop_ends,
        open_kw=open_kw,
        ems_kw=math.inf if ems_kw is None else ems_kw - offline_kw,
        offset_kw=state.overrides.value(OverrideKind.OFFSET, EMS) or 0.0,
        event_signals=state.event_signals,
        scheduled_sessions=state.vehicles.scheduled_sessions,
        demands=demand_tracker.demands(),
        month_kwh=demand_tracker.month_kwh,
    )
