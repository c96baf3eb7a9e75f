"""Describes the fleet schedule's coming sessions to the planner."""

from collections.abc import Hashable, Iterator, Sequence
from statistics import fmean

from gateway.planning.session_inputs import battery_session, partly_optional
from gateway.site.model import Site
from gateway.state.vehicles import ScheduledSession
from optimizer.planner import PlanSession

# A judgement: a scheduled session's SoC is a prediction, so none of this much is counted on for
# V2G.
_SOC_MARGIN = 0.01
# A judgement: a scheduled vehicle that is overdue is not plugged in, and cannot take power now.
_SOONEST_ARRIVAL_S = 60
# Beyond the plan's quarter-hour steps. Nobody follows the powers of a session that comes so late.
_POOLED_AFTER_S = 2 * 3600.0
_AMOUNTS = [name for name in PlanSession._fields if name.endswith(("_kw", "_kwh"))]


def coming_sessions(
    site: Site, sessions: Sequence[ScheduledSession], now: float
) -> Iterator[tuple[PlanSession, ScheduledSession]]:
    """Far ones that are alike become one, and come with the first of them. So the LP is smaller."""
    alike: dict[Hashable, list[ScheduledSession]] = {}
    for session in sessions:
        if session.departure > now:
            alike.setdefault(_likeness(site, session, now), []).append(session)
    for group in alike.values():
        if planned := scheduled_session(site, _mean(group), now):
            if len(group) > 1:
                times = {name: len(group) * getattr(planned, name) for name in _AMOUNTS}
                planned = planned._replace(**times)
            yield planned, group[0]


def _likeness(site: Site, session: ScheduledSession, now: float) -> Hashable:
    """An offer of regulation depends on each charger's minimum, so none are alike under that."""
    connector = site.connectors.get(session.connector_id)
    vehicle = site.fleet.get(session.vehicle_id)
    if session.arrival < now + _POOLED_AFTER_S or site.regulation or not (connector and vehicle):
        return session
    return (
        id(connector.group),
        id(vehicle.group),
        *(limit.weights.get(connector.id) for limit in site.limits),
        session.arrival // 3600,
        session.departure // 3600,
        session.arrival_soc > vehicle.group.v2g_floor_soc + _SOC_MARGIN,
        session.least_soc,
    )


def _mean(sessions: Sequence[ScheduledSession]) -> ScheduledSession:
    if len(sessions) == 1:
        return sessions[0]
    return sessions[0]._replace(
        arrival=fmean(each.arrival for each in sessions),
        departure=fmean(each.departure for each in sessions),
        arrival_soc=fmean(each.arrival_soc for each in sessions),
        target_soc=fmean(each.target_soc for each in sessions),
    )


def scheduled_session(site: Site, session: ScheduledSession, now: float) -> PlanSession | None:
    connector = site.connectors.get(session.connector_id)
    vehicle = site.fleet.get(session.vehicle_id)
    if connector is None or vehicle is None:
        return None
    times = (max(session.arrival, now + _SOONEST_ARRIVAL_S), session.departure)
    planned = battery_session(
        site, connector, vehicle, times, session.arrival_soc, session.target_soc
    )
    planned = partly_optional(
        planned, session.least_soc, session.target_soc, vehicle.group.capacity_kwh
    )
    dischargeable_kwh = planned.dischargeable_kwh - _SOC_MARGIN * vehicle.group.capacity_kwh
    return planned._replace(
        dischargeable_kwh=dischargeable_kwh,
        max_discharge_kw=planned.max_discharge_kw * (dischargeable_kwh > 0),
    )
