"""Trial plans for weighing an event, with the vehicles that dispatch could bring to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gateway.dispatch.schedule_index import ScheduleIndex
from gateway.dispatch.site_profile import with_events
from gateway.planning.request import PlanRequest
from gateway.planning.scheduled_sessions import scheduled_session
from gateway.site.model import Site
from optimizer.dispatch.cost import cost_of
from optimizer.dispatch.model import DispatchProblem
from optimizer.dispatch.solve import plan
from optimizer.events import EventSignal
from optimizer.planner import Plan


@dataclass(frozen=True)
class DispatchWhatIf:
    """Schedules the fleet anew under the signals, and plans the power of that schedule's stops."""

    site: Site
    request: PlanRequest
    """With only the sessions of vehicles that dispatch leaves alone."""
    problem: DispatchProblem
    """With no event."""
    terminal_kwh: Mapping[str, float] | None
    connectors: Sequence[Sequence[str]]

    def solve(self, signals: Sequence[EventSignal]) -> Plan:
        profile = with_events(self.problem.profile, self.request.tariff, signals)
        planned, schedule = plan(replace(self.problem, profile=profile), 0, self.terminal_kwh)
        index, request = ScheduleIndex(planned, schedule), self.request
        sessions, connector_ids = list(request.sessions), list(request.connector_ids)
        for stop, coming in index.sessions(self.connectors, {}):
            firm = coming._replace(least_soc=index.least_soc(stop))
            if session := scheduled_session(self.site, firm, request.now):
                sessions.append(session)
                connector_ids.append(coming.connector_id)
        result = replace(request, sessions=sessions, connector_ids=connector_ids).solve(signals)
        # Two schedules leave the fleet with different energy, which is made up at the least price.
        stored_kwh = sum(session.need_kwh for session in sessions[len(request.sessions) :])
        efficiency = min(pool.efficiency for pool in planned.pools)
        refill = max(0.0, float(self.problem.profile.price.min())) / efficiency
        cost = cost_of(planned, schedule)
        # What a stop lacks, the next schedule makes up. What counts is a duty that has to wait,
        # which it does for about a minute for each kWh.
        late_kwh = cost.lateness / planned.settings.late_cost_per_minute
        return replace(
            result,
            cost=result.cost - refill * stored_kwh + cost.orders + cost.driving,
            shortfalls_kwh=np.r_[result.shortfalls_kwh[: len(request.sessions)], late_kwh],
        )
