"""Turns a snapshot and what is foreseen into a request for a plan."""

import math
from statistics import fmean

from gateway.control.depot import Depot
from gateway.control.snapshot import Snapshot, Stay
from gateway.control.values import ExpectedStay
from gateway.planning.foresight import LONGEST_HORIZON_S, Foresight
from gateway.planning.request import CircuitRoom, Request
from gateway.planning.visits import battery_visit
from gateway.site.model import Site
from optimizer.forecast.load import Forecast
from optimizer.planner import Visit

_SHORTEST_HORIZON_S = 24 * 3600
_LAST_MINUTE_RISK = 0.01  # that energy left to the end of a stay is not delivered
# Up to this charge a vehicle is hurried a little, in case it is called early. The rest is left
# late, which ages the battery less.
_HALF_READY_SOC = 0.6
_GENTLE_HURRY = 0.0005
_GUESSED_STAY_SHARE = 0.85  # a departure that is a guess is planned this far into the stay
_GUESS_HURRY = 0.004
_SOC_MARGIN = 0.01


def brief(depot: Depot, foresight: Foresight, snapshot: Snapshot, forecast: Forecast) -> Request:
    """The first visits are the snapshot's stays, in order."""
    site, now = depot.site, snapshot.now
    last_departure = max((stay.departure for stay in snapshot.stays), default=now)
    horizon_s = min(max(last_departure - now, _SHORTEST_HORIZON_S), LONGEST_HORIZON_S)
    caution = foresight.caution(now)
    late_cost = _LAST_MINUTE_RISK * site.policy.shortfall_cost_per_kwh * caution
    visits = [_present(site, stay, now, foresight, late_cost) for stay in snapshot.stays]
    for index, stay in enumerate(snapshot.stays):
        intent = depot.intents.get(stay.vehicle.id) if stay.vehicle else None
        if intent and stay.capacity_kwh and not (stay.rushed or stay.below_reserve):
            levels = (intent.least_soc, stay.target_soc, stay.capacity_kwh)
            visits[index] = _partly_optional(visits[index], *levels)
    outlet_ids: list[str | None] = [stay.outlet.id for stay in snapshot.stays]
    if snapshot.expected is None:
        visits += foresight.arrivals(snapshot, now + horizon_s)
        outlet_ids += [None] * (len(visits) - len(outlet_ids))
    for coming in snapshot.expected or ():
        if coming.departure > now and (visit := _scheduled(site, coming, now)):
            visits.append(visit)
            outlet_ids.append(coming.outlet_id)
    period = foresight.tariff.billing_period(now)
    margin_kw = depot.loads.margin_kw
    curtailed = snapshot.fail_safe or snapshot.curtail_kw is not None
    shortfall_cost = site.policy.shortfall_cost_per_kwh
    if foresight.scheduled_kw:  # a duty waits about a minute for each kWh that it lacks
        shortfall_cost = max(shortfall_cost, site.dispatch.late_cost_per_minute)
    return Request(
        now=now,
        horizon_s=horizon_s,
        tariff=foresight.tariff,
        forecast=forecast,
        visits=visits,
        outlet_ids=outlet_ids,
        circuits=[
            CircuitRoom(room.limit.weights, room.charge_kw, room.discharge_kw)
            for room in snapshot.rooms
            if room.limit
        ],
        import_limit_kw=max(site.site.import_limit_kw - margin_kw, 0.001),
        export_limit_kw=max(site.site.export_limit_kw - margin_kw, 0.0),
        curtailed_kw=snapshot.room.charge_kw if curtailed else math.inf,
        shortfall_cost_per_kwh=shortfall_cost,
        caution=caution,
        demands=snapshot.demands,
        outlooks=foresight.with_schedule(foresight.outlooks(snapshot)),
        month_kwh=snapshot.month_kwh + float(forecast.kw.mean()) * (period.end - now) / 3600,
        outlet_kw=fmean(outlet.max_kw for outlet in site.outlets.values()),
    )


def _present(site: Site, stay: Stay, now: float, foresight: Foresight, late_cost: float) -> Visit:
    departure = stay.departure
    if not stay.departure_known:
        guess = stay.arrived + _GUESSED_STAY_SHARE * (departure - stay.arrived)
        departure = max(guess, min(departure, now + 1800))
    if stay.vehicle and stay.soc is not None and stay.target_soc is not None:
        gives = stay.obeys and stay.spare_kwh > 0
        visit = battery_visit(
            site,
            stay.outlet,
            stay.vehicle,
            (now, departure),
            stay.soc,
            stay.target_soc,
            ratings_kw=(stay.max_kw, stay.max_discharge_kw if gives else 0.0),
            capacity_kwh=stay.capacity_kwh,
            temperature_c=stay.temperature_c,
        )._replace(spare_kwh=stay.spare_kwh)
        if stay.takes_kw < stay.max_kw and stay.soc < stay.vehicle.group.taper_soc:
            visit = visit._replace(max_kw=stay.takes_kw)
    else:
        need_kwh = _guessed_need_kwh(stay, foresight) if stay.need_kwh is None else stay.need_kwh
        visit = Visit(now, departure, stay.takes_kw, stay.outlet.efficiency, need_kwh, need_kwh)
    return visit._replace(hurry=_hurry(site, stay, visit), last_minute_cost=late_cost)


def _partly_optional(
    visit: Visit, least_soc: float | None, target_soc: float | None, capacity_kwh: float
) -> Visit:
    if least_soc is None or target_soc is None:
        return visit
    # The schedule counts on all the room under the peak, so power that goes unused is lost.
    hurry = max(visit.hurry, visit.holding_cost + _GENTLE_HURRY)
    return visit._replace(optional_kwh=max(0.0, target_soc - least_soc) * capacity_kwh, hurry=hurry)


def _hurry(site: Site, stay: Stay, visit: Visit) -> float:
    if stay.rushed or stay.below_reserve:
        return max(site.policy.shortfall_cost_per_kwh, 1.0)
    if visit.need_kwh <= 0:
        return 0.0
    if not stay.departure_known:
        return visit.holding_cost + _GUESS_HURRY
    if stay.soc is None or stay.soc < _HALF_READY_SOC or not visit.holding_cost:
        return visit.holding_cost + _GENTLE_HURRY
    return 0.0


def _guessed_need_kwh(stay: Stay, foresight: Foresight) -> float:
    """Some need always remains: only the vehicle knows when it is full, and then it stops."""
    if stay.vehicle:
        group = stay.vehicle.group
        usual_kwh = (group.usual_target_soc - group.reserve_soc) * group.capacity_kwh
    else:
        hours = min((stay.departure - stay.arrived) / 3600, 4.0)
        usual_kwh = foresight.usual_need_kwh() or stay.max_kw * hours / 2
    return max(usual_kwh - stay.charged_kwh * stay.outlet.efficiency, usual_kwh / 4)


def _scheduled(site: Site, stay: ExpectedStay, now: float) -> Visit | None:
    outlet, vehicle = site.outlets.get(stay.outlet_id), site.fleet.get(stay.vehicle_id)
    if outlet is None or vehicle is None:
        return None
    times = (max(stay.arrival, now + 60), stay.departure)
    visit = battery_visit(site, outlet, vehicle, times, stay.arrival_soc, stay.target_soc)
    visit = _partly_optional(visit, stay.least_soc, stay.target_soc, vehicle.group.capacity_kwh)
    spare_kwh = visit.spare_kwh - _SOC_MARGIN * vehicle.group.capacity_kwh
    return visit._replace(
        spare_kwh=spare_kwh, max_discharge_kw=visit.max_discharge_kw * (spare_kwh > 0)
    )
