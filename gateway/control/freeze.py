"""Freezes the live state into a snapshot, and keeps the books as it does."""

from typing import NamedTuple

from gateway.control.accounts import Accounts, Flows
from gateway.control.commands import EMS, Kind
from gateway.control.depot import Depot
from gateway.control.outlet import OutletState
from gateway.control.snapshot import Room, Snapshot
from gateway.control.stays import StayReader


class Measurement(NamedTuple):
    online: list[OutletState]
    offline: dict[str, tuple[float, float]]
    room: Room
    site_kw: float | None


def measure(depot: Depot, accounts: Accounts) -> Measurement:
    """Work out the load that is not the chargers', and book the energy since the last time."""
    moment = depot.clock.monotonic()
    outlets = depot.outlets
    offline = {name: s.bounds(moment) for name, s in outlets.items() if not s.is_known(moment)}
    online = [state for name, state in outlets.items() if name not in offline]
    room = depot.loads.site_room(depot.outlets, offline, moment)
    load = depot.loads.site
    read = [(state, state.kw(moment)) for state in depot.outlets.values() if state.session]
    powers = [kw for _, kw in read if kw is not None]
    site_kw, estimated = load.metered_kw, False
    if site_kw is not None and not load.includes_chargers:
        estimated = len(powers) < len(read)
        powers += [state.likely_kw(moment) for state, kw in read if kw is None]
        site_kw += sum(powers)
    charging_kw = sum(kw for kw in powers if kw > 0)
    discharging_kw = charging_kw - sum(powers)
    solar_kw = depot.loads.solar_kw(moment)
    accounts.sample(Flows(site_kw, load.kw, charging_kw, discharging_kw, solar_kw, estimated))
    return Measurement(online, offline, room, site_kw)


def freeze(depot: Depot, accounts: Accounts, step_s: float) -> Snapshot:
    now, moment, loads = depot.clock.now(), depot.clock.monotonic(), depot.loads
    depot.review_terms()
    online, offline, room, site_kw = measure(depot, accounts)
    reader = StayReader(depot)
    offline_kw = sum(high for _, high in offline.values())
    if depot.store_unread:
        fallback_kw = min(room.charge_kw, depot.site.fallback_kw - offline_kw)
        room = Room(None, fallback_kw, 0.0, blind=True)
    curtail_kw = 0.0 if reader.stopped else depot.commands.value(Kind.CURTAIL, EMS)
    if curtail_kw is not None:
        room = room._replace(charge_kw=min(room.charge_kw, curtail_kw - offline_kw))
    unseen = (high for name, (_, high) in offline.items() if depot.outlets[name].session)
    stays = [reader.read(state, state.session) for state in online if state.session]
    lease_ends = now + depot.site.policy.lease_seconds
    leaving = {
        stay.outlet.id
        for stay in stays
        if stay.departure < lease_ends or (stay.overdue and stay.departure_known)
    }
    return Snapshot(
        now=now,
        step_s=step_s,
        fail_safe=room.blind,
        site_kw=site_kw,
        base_kw=loads.site.kw,
        solar_kw=loads.solar_kw(moment),
        stays=stays,
        room=room,
        rooms=[
            circuit_room
            for limit in depot.site.limits
            for circuit_room in loads.circuit_rooms(limit, depot.outlets, offline, leaving, moment)
        ],
        unseen_kw=0.0 if loads.site.includes_chargers else sum(unseen),
        stopped=reader.stopped,
        curtail_kw=curtail_kw,
        offset_kw=depot.commands.value(Kind.OFFSET, EMS) or 0.0,
        spans=depot.spans,
        expected=depot.expected,
        demands=accounts.demands(),
        month_kwh=accounts.month_kwh,
    )
