"""Turns a snapshot and the forecasts into a request for a plan."""

import math
from collections.abc import Sequence
from statistics import fmean

from gateway.control.snapshot import SessionSnapshot, Snapshot
from gateway.planning.forecasts import Forecasts, usual_error_kw
from gateway.planning.peak_estimator import LONGEST_HORIZON_S
from gateway.planning.request import CircuitHeadroom, PlanRequest, RegulationTerms
from gateway.planning.scheduled_sessions import coming_sessions
from gateway.planning.session_inputs import (
    GENTLE_REWARD,
    battery_session,
    leaving_at,
    partly_optional,
)
from gateway.site.model import Site
from gateway.state.charge_limit import PAST_SOC
from gateway.state.site_state import SiteState
from optimizer.durations import QUARTER_S
from optimizer.forecast.distribution import BAND_MIDDLES, BAND_ODDS, Distribution, Sample
from optimizer.forecast.load import Forecast
from optimizer.planner import PlanSession

_SHORTEST_HORIZON_S = 24 * 3600  # one whole cycle of prices and load
# The chance that energy left to a stay's last quarter hour is not delivered. A judgement: about ten
# times what a charger that fails every 2,000 hours gives, to allow for lost links and meters. Under
# a fleet schedule it is higher, since duties move.
_LAST_MINUTE_RISK, _CALLED_EARLY_RISK = 0.001, 0.01
# Below this SoC, early energy earns a small reward, in case the vehicle is called early. The rest
# is left late, which ages the battery less.
_HALF_READY_SOC = 0.6
# A judgement: above any energy price, so that Charge now holds even where shortfalls are cheap.
_LEAST_CHARGE_NOW_REWARD = 1.0
# An unknown need is taken at these quantiles, each as likely as the others.
_NEED_LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)


def build_plan_request(
    state: SiteState,
    forecasts: Forecasts,
    snapshot: Snapshot,
    forecast: Forecast,
    least_horizon_s: float = _SHORTEST_HORIZON_S,
) -> PlanRequest:
    """The request's first sessions are the snapshot's, in order. Those to come follow."""
    site, now = state.site, snapshot.now
    last_departure = max((session.departure for session in snapshot.sessions), default=now)
    horizon_s = min(max(last_departure - now, least_horizon_s), LONGEST_HORIZON_S)
    risk = _LAST_MINUTE_RISK if snapshot.scheduled_sessions is None else _CALLED_EARLY_RISK
    late_cost = risk * site.policy.shortfall_cost_per_kwh
    sessions = [_present(site, session, now, late_cost) for session in snapshot.sessions]
    for index, session in enumerate(snapshot.sessions):
        target = (
            state.vehicles.departure_targets.get(session.vehicle.id) if session.vehicle else None
        )
        if target and session.capacity_kwh and not (session.charge_now or session.below_reserve):
            levels = (target.least_soc, session.target_soc, session.capacity_kwh)
            sessions[index] = partly_optional(sessions[index], *levels)
    connector_ids: list[str | None] = [session.connector.id for session in snapshot.sessions]
    if snapshot.scheduled_sessions is None:
        sessions += forecasts.arrivals.expected(snapshot, now + horizon_s)
        connector_ids += [None] * (len(sessions) - len(connector_ids))
    next_sessions: dict[str, int] = {}
    for planned, coming in coming_sessions(site, snapshot.scheduled_sessions or (), now):
        next_sessions.setdefault(coming.vehicle_id, len(sessions))
        sessions.append(planned)
        connector_ids.append(coming.connector_id)
    period = forecasts.tariff.billing_period(now)
    margin_kw = state.metering.margin_kw
    curtailed = snapshot.fail_safe or snapshot.ems_kw < math.inf
    shortfall_cost = site.policy.shortfall_cost_per_kwh
    if forecasts.peaks.scheduled_kw:  # a duty waits about a minute for each kWh that it lacks
        shortfall_cost = max(shortfall_cost, site.dispatch.late_cost_per_minute)
    errors = forecasts.errors(snapshot, forecast)
    recurrence, error_kw = forecasts.peaks.recurrence(snapshot), usual_error_kw(forecast, errors)
    demand_prices = forecasts.peaks.demand_prices(snapshot, error_kw, recurrence)
    return PlanRequest(
        now=now,
        horizon_s=horizon_s,
        tariff=forecasts.tariff,
        forecast=forecast,
        sessions=sessions,
        connector_ids=connector_ids,
        circuits=[
            CircuitHeadroom(headroom.limit.weights, headroom.charge_kw, headroom.discharge_kw)
            for headroom in snapshot.headrooms
            if headroom.limit
        ],
        import_limit_kw=max(site.site.import_limit_kw - margin_kw, 0.001),
        export_limit_kw=max(site.site.export_limit_kw - margin_kw, 0.0),
        margin=state.metering.margin,
        curtailed_kw=min(snapshot.open_kw, snapshot.ems_kw) if curtailed else math.inf,
        shortfall_cost_per_kwh=shortfall_cost,
        recurrence=recurrence,
        likely_from=1.0 if forecasts.peaks.is_guessing_for_a_year(snapshot) else 0.5,
        demands=snapshot.demands,
        demand_prices=forecasts.peaks.with_schedule(demand_prices),
        month_kwh=snapshot.month_kwh + float(forecast.kw.mean()) * (period.end - now) / 3600,
        errors=errors,
        regulation=_regulation(site, snapshot, connector_ids),
        stop_ends=snapshot.stop_ends,
        next_sessions=next_sessions,
    )


def _regulation(
    site: Site, snapshot: Snapshot, connector_ids: Sequence[str | None]
) -> RegulationTerms | None:
    """Vehicles that are only forecast are not counted on, nor those that an offset cannot move."""
    if site.regulation is None:
        return None
    minimums_kw = [site.connectors[name].min_kw if name else None for name in connector_ids]
    for index, session in enumerate(snapshot.sessions):
        if not session.compliant or session.charge_now or session.below_reserve:
            minimums_kw[index] = None
    return RegulationTerms(minimums_kw, 60 * site.regulation.hold_minutes)


def _present(site: Site, session: SessionSnapshot, now: float, late_cost: float) -> PlanSession:
    departures = [session.departure] * len(BAND_MIDDLES)
    if session.departures:
        departures = session.departures.quantiles(BAND_MIDDLES, above=now)
    if session.vehicle and session.soc is not None and session.target_soc is not None:
        may_discharge = session.compliant and session.dischargeable_kwh > 0
        planned = battery_session(
            site,
            session.connector,
            session.vehicle,
            (now, session.departure),
            session.soc,
            session.target_soc,
            ratings_kw=(session.max_kw, session.max_discharge_kw if may_discharge else 0.0),
            capacity_kwh=session.capacity_kwh,
            temperature_c=session.temperature_c,
        )._replace(dischargeable_kwh=session.dischargeable_kwh)
        if session.accepted_kw < session.max_kw and session.soc < session.vehicle.group.taper_soc:
            planned = planned._replace(max_kw=session.accepted_kw)
    else:
        need_kwh = session.need_kwh
        if need_kwh is None:
            need_kwh, departures = _with_unknown_need(session, now, departures)
        efficiency = session.connector.efficiency
        planned = PlanSession(
            now, session.departure, session.accepted_kw, efficiency, need_kwh, need_kwh
        )
    planned, departures = _up_to_its_limit(session, now, planned, departures)
    return leaving_at(planned, departures)._replace(
        early_charge_reward=_early_charge_reward(site, session, planned), last_minute_cost=late_cost
    )


def _up_to_its_limit(
    session: SessionSnapshot, now: float, planned: PlanSession, departures: list[float]
) -> tuple[PlanSession, list[float]]:
    """The limit may have been lifted. So the plan goes a little past it, early enough to leave
    time for the rest. Once it has stopped, the rest is worth no peak."""
    if session.limit_soc is None or session.soc is None or session.capacity_kwh is None:
        return planned, departures
    if session.refused:
        return planned._replace(optional_kwh=session.past_limit_kwh), departures
    most_kwh = (session.limit_soc + 2 * PAST_SOC - session.soc) * session.capacity_kwh
    rest_kwh = max(0.0, planned.need_kwh - most_kwh)
    rest_s = 3600 * rest_kwh / max(planned.max_kw * planned.efficiency, 1e-3)
    early = [min(t, max(t - rest_s, now + QUARTER_S)) for t in departures[:-1]]
    planned = planned._replace(
        need_kwh=planned.need_kwh - rest_kwh, chargeable_kwh=min(planned.chargeable_kwh, most_kwh)
    )
    return planned, [*early, departures[-1]]


def _with_unknown_need(
    session: SessionSnapshot, now: float, departures: Sequence[float]
) -> tuple[float, list[float]]:
    """Its mean need, and departures that are earlier by as long as a larger need would take.

    So the plan expects the right energy, and starts in time for a vehicle that needs more. A step
    at full power always remains, since only the vehicle knows when it is full.
    """
    gain_kw = max(session.accepted_kw * session.connector.efficiency, 1e-3)
    totals_kwh = (
        session.needs_kwh.quantiles(_NEED_LEVELS, session.gained_kwh) if session.needs_kwh else []
    )
    least_kwh = gain_kw * QUARTER_S / 3600
    needs_kwh = [max(kwh - session.gained_kwh, least_kwh) for kwh in totals_kwh] or [least_kwh]
    mean_kwh = fmean(needs_kwh)
    outcomes = Distribution(
        Sample(departure - 3600 * (kwh - mean_kwh) / gain_kw, weight=odds)
        for departure, odds in zip(departures, BAND_ODDS, strict=True)
        for kwh in needs_kwh
    )
    soonest = now + QUARTER_S
    return mean_kwh, [max(time, soonest) for time in outcomes.quantiles(BAND_MIDDLES)]


def _early_charge_reward(site: Site, session: SessionSnapshot, planned: PlanSession) -> float:
    if session.charge_now or session.below_reserve:
        return max(site.policy.shortfall_cost_per_kwh, _LEAST_CHARGE_NOW_REWARD)
    if planned.need_kwh <= 0:
        return 0.0
    half_ready = session.departure_known and (session.soc or 0.0) >= _HALF_READY_SOC
    if not half_ready or not planned.holding_cost:
        return planned.holding_cost + GENTLE_REWARD
    return 0.0
