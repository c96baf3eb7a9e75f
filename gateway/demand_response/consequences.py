"""What an operator's decision or stand-down would do to the events. Nothing is changed."""

from dataclasses import replace
from typing import Any, NamedTuple

from gateway.demand_response import opt_rules
from gateway.demand_response.manager import EventManager
from gateway.demand_response.records import EventRecord, OptDecision, OptOutPeriod
from gateway.demand_response.view import describe


class Stakes(NamedTuple):
    """An event's expected net value, as the API would show it after either decision."""

    taking_part: float
    leaving: float
    penalty: float
    """What is part of `leaving`."""


def stakes(manager: EventManager, record: EventRecord) -> Stakes | None:
    """None for an event that has not been evaluated, such as one that pays nothing."""
    if record.evidence is None:
        return None
    inside, outside = (_expected(manager, record, opt_in) for opt_in in (True, False))
    return Stakes(inside["net_value"], outside["net_value"], outside["penalty"])


def _expected(manager: EventManager, record: EventRecord, opt_in: bool) -> dict[str, Any]:
    now, trial = manager.state.clock.now(), record
    if record.verdict is None or record.accepted != opt_in:
        trial = replace(record, verdict=OptDecision(opt_in, "", by="an operator"))
        manager.accountant.foresee(trial, now)
    figures: dict[str, Any] = describe(trial, manager.state.site, now)["expected_in_force"]
    return figures


def overlapping(manager: EventManager, period: OptOutPeriod) -> list[EventRecord]:
    """The events that ask for a change of load and touch that time, in order of start."""
    since = max(period.start, manager.state.clock.now())
    records = manager.registry.records.values()
    found = (r for r in records if r.called and r.start < period.end and since < r.end)
    return sorted((r for r in found if r.stopped is None), key=lambda record: record.start)


def declines(manager: EventManager, period: OptOutPeriod, record: EventRecord) -> bool:
    """Whether that stand-down keeps the depot out of it, if no operator has decided on it."""
    registry = manager.registry
    program, constraints = registry.program(record), registry.constraints(record)
    decision = opt_rules.by_rule(record, program, constraints, [period])
    return decision is not None and not decision.opt_in
