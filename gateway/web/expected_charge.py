"""One vehicle's coming power as bars, and the state of charge that follows as a line."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise

from gateway.dispatch.schedule_view import Flow, ListedDuty
from gateway.planning.plan_tracker import PlanTracker
from gateway.state.connector import ConnectorState

_IDLE_KW = 0.05  # A judgement: less would be shown as 0.0 kW.
# A judgement: twice the time by which the plan usually ends before its stop, for the unplugging.
_UNPLUGGING_S = 600.0


def planned_flows(plan: PlanTracker | None, connector: ConnectorState) -> list[Flow]:
    """Each step of the power plan for the connector's session. Empty if the plan lacks it."""
    name, efficiency, session = connector.spec.id, connector.spec.efficiency, connector.session
    schedule = plan.schedules.get(name) if plan else None
    if not (plan and schedule and session) or schedule.transaction_id != session.transaction_id:
        return []
    flows, steps = [], pairwise(plan.plan.edges[schedule.first_step :].tolist())
    for (start, step_end), kw in zip(steps, schedule.powers_kw.tolist(), strict=False):
        # A step's power is its mean, though the vehicle may leave part of the way through it.
        grid_kwh, end = kw * (step_end - start) / 3600, min(step_end, schedule.departure)
        if end > start:
            stored_kwh = grid_kwh * efficiency if kw > 0 else grid_kwh / efficiency
            flows.append(Flow(start, end, 3600 * grid_kwh / (end - start), stored_kwh, name))
    return flows


def joined_flows(
    planned: Sequence[Flow], present: Sequence[Flow], later: Sequence[Flow]
) -> list[Flow]:
    """The power plan's flows, joined to the fleet schedule's for the present stop and later ones.

    The plan ends when a tied duty is due, but a vehicle that lacks the energy stays for longer.
    """
    plan_ends = planned[-1].end if planned else 0.0
    stays_longer = present and present[-1].end > plan_ends + _UNPLUGGING_S
    flows = [*planned, *(_within(present, plan_ends, math.inf) if stays_longer else ())]
    return [*_within(flows, 0.0, later[0].start if later else math.inf), *later]


def bars(flows: Iterable[Flow], start: float, end: float) -> list[Flow]:
    """Each unbroken charge or discharge between those moments, with its mean power."""
    joined: list[Flow] = []
    for flow in _within(flows, start, end):
        if abs(flow.kw) < _IDLE_KW:
            continue
        last = joined[-1] if joined else None
        adjoins = last and last.end == flow.start and last.connector_id == flow.connector_id
        if last and adjoins and last.kw * flow.kw > 0:
            kw_s = last.kw * (last.end - last.start) + flow.kw * (flow.end - flow.start)
            kw, stored_kwh = kw_s / (flow.end - last.start), last.stored_kwh + flow.stored_kwh
            joined[-1] = last._replace(end=flow.end, kw=kw, stored_kwh=stored_kwh)
        else:
            joined.append(flow)
    return joined


def soc_line(
    soc: float,
    capacity_kwh: float,
    top_soc: float,
    flows: Iterable[Flow],
    duties: Iterable[ListedDuty],
    span: tuple[float, float],
) -> list[tuple[float, float]]:
    """The time and the state of charge at both ends of the span, and wherever the rate changes."""
    uses = (Flow(each.start, each.end, 0.0, -each.energy_kwh) for each in duties)
    rate_changes = dict.fromkeys(span, 0.0)
    for flow in _within([*flows, *uses], *span):
        if rate := flow.stored_kwh / capacity_kwh / (flow.end - flow.start):
            rate_changes[flow.start] = rate_changes.get(flow.start, 0.0) + rate
            rate_changes[flow.end] = rate_changes.get(flow.end, 0.0) - rate
    line, rate, top_soc = [(span[0], soc)], 0.0, max(soc, top_soc)
    for before, moment in pairwise(sorted(rate_changes)):
        rate += rate_changes[before]
        soc = min(max(soc + rate * (moment - before), 0.0), top_soc)
        line.append((moment, soc))
    return line


def _within(flows: Iterable[Flow], start: float, end: float) -> list[Flow]:
    parts = []
    for flow in flows:
        begins, ends = max(flow.start, start), min(flow.end, end)
        if ends > begins:
            stored_kwh = flow.stored_kwh * (ends - begins) / (flow.end - flow.start)
            parts.append(Flow(begins, ends, flow.kw, stored_kwh, flow.connector_id))
    return parts
