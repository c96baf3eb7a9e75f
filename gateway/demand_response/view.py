"""Events as JSON, for the API, exports and the command line."""

import math
from collections.abc import Iterable
from dataclasses import asdict, replace
from datetime import datetime, tzinfo
from typing import Any

from gateway.demand_response.programs import NO_TERMS, program_for
from gateway.demand_response.records import EventEvaluation, EventRecord, EventSettlement
from gateway.demand_response.signals import FleetRatings, interpret
from gateway.site.model import Site
from gateway.site.programs import ProgramSettings
from protocols.demand_response.values import Signal

# Each figure that is money, with its label and its sign in the net value.
_LINES = (
    ("payment", "Payment", 1),
    ("penalty", "Penalty", -1),
    ("wear", "Battery wear", -1),
    ("bill_change", "Change in the bill", -1),
)


def _time(moment: float, zone: tzinfo) -> str | None:
    if moment == math.inf:
        return None
    return datetime.fromtimestamp(moment, zone).isoformat(timespec="seconds")


def describe_signal(signal: Signal, zone: tzinfo, shift_s: float = 0.0) -> dict[str, Any]:
    intervals = [
        {
            "start": _time(interval.start.timestamp() + shift_s, zone),
            "end": _time(interval.end.timestamp() + shift_s, zone) if interval.end else None,
            "value": interval.value,
        }
        for interval in signal.intervals
    ]
    return {"name": signal.name, "type": signal.type, "unit": signal.unit, "intervals": intervals}


def describe(record: EventRecord, site: Site, now: float) -> dict[str, Any]:
    event, decision = record.event, record.verdict
    program = program_for(site, event.program)
    constraints = interpret(record, program or NO_TERMS, FleetRatings.of(site))
    ignored = [
        f"{fault}, so it is ignored" for fault in constraints.unsupported if constraints.understood
    ]
    terms = program or NO_TERMS
    in_force = _expected_in_force(record, now)
    settled = record.settlement and _settled(record.settlement, terms)
    unmeasured = settled and settled["delivered_kw"] is None and terms.pays_by_event
    lines = _lines(settled or in_force or {})
    return {
        "id": event.id,
        "source": record.source,
        "program": program.name if program and program is not NO_TERMS else event.program,
        "revision": event.revision,
        "state": record.state(now),
        "start": _time(record.start, site.zone),
        "end": _time(max(record.end, record.start), site.zone),
        "test": event.test,
        "decision": "pending" if decision is None else "opt_in" if decision.opt_in else "opt_out",
        "decided_by": (decision.by or None) if decision else None,
        "reason": decision.reason if decision else "Planning with and without it.",
        "notes": [*event.notes, *ignored],
        "signals": [describe_signal(signal, site.zone, record.shift_s) for signal in event.signals],
        "expected": record.evidence and _expected(record.evidence),
        "expected_in_force": in_force,
        "settlement": settled,
        "lines": lines,
        "net": _sum(line["amount"] for line in lines) if lines and not unmeasured else None,
        "has_statement": bool(record.statement and record.statement.rows),
    }


def _rounded(figures: dict[str, float | None]) -> dict[str, Any]:
    return {
        name: None if value is None else round(value, 2) + 0.0 for name, value in figures.items()
    }


def _sum(amounts: Iterable[float]) -> float:
    return round(sum(amounts), 2) + 0.0


def _lines(figures: dict[str, Any]) -> list[dict[str, Any]]:
    """A payment of nothing is shown, and a cost of nothing is not."""
    return [
        {"label": label, "amount": sign * amount + 0.0}
        for name, label, sign in _LINES
        if (amount := figures.get(name)) or (amount == 0 and sign > 0)
    ]


def _with_net(figures: dict[str, float | None]) -> dict[str, Any]:
    """The net value is that of the rounded figures, so that they add up to it."""
    shown = _rounded(figures)
    return shown | {"net_value": _sum(line["amount"] for line in _lines(shown))}


def _expected(evaluation: EventEvaluation) -> dict[str, Any]:
    names = ("asked_kw", "delivered_kw", "missed_kw", "payment", "penalty", "wear")
    figures = {name: getattr(evaluation, name) for name in names}
    return _with_net(figures | {"bill_change": evaluation.bill_change + evaluation.spent})


def _expected_in_force(record: EventRecord, now: float) -> dict[str, Any] | None:
    """An evaluation is of taking part throughout. That holds only while the depot means to."""
    evaluation, forecast = record.evidence, record.forecast
    if evaluation is None or record.verdict is None:
        return None
    # Charging ahead for it is on the bill whatever is decided.
    nothing = replace(
        evaluation,
        delivered_kw=0.0,
        missed_kw=evaluation.asked_kw or 0.0,
        payment=0.0,
        penalty=0.0,
        wear=0.0,
        bill_change=0.0,
    )
    if forecast:
        left = replace(
            nothing, wear=forecast.wear, bill_change=forecast.bill_change or 0.0, spent=0
        )
        if result := forecast.performance:
            left = replace(
                left,
                delivered_kw=result.delivered_kw,
                missed_kw=max(0.0, (result.promised_kw or 0.0) - result.delivered_kw),
                payment=result.payment,
                penalty=result.penalty,
            )
        return _expected(left)
    passed_by = record.end <= now and not record.took_part and bool(evaluation.payment)
    return _expected(evaluation if record.accepted and not passed_by else nothing)


def _settled(settlement: EventSettlement, program: ProgramSettings) -> dict[str, Any]:
    names = ("baseline_kw", "promised_kw", "delivered_kw", "payment", "penalty")
    figures: dict[str, float | None] = dict.fromkeys(names)
    figures |= asdict(settlement.performance) if settlement.performance else {}
    if not program.pays_by_event:
        figures["payment"] = None
    shown = _with_net(figures | {"wear": settlement.wear, "bill_change": settlement.bill_change})
    if shown["payment"] is None:
        shown["net_value"] = None
    later = " Its capacity payment is not in these figures, but in its month's."
    return shown | {"note": settlement.note + (later if program.pays_for_capacity else "")}
