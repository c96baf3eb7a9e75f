"""Events as JSON, for the status API, studies and the `events` command."""

import math
from dataclasses import asdict
from datetime import datetime, tzinfo
from typing import Any

from gateway.site.model import Site
from gateway.utility.entry import Entry, Evidence, Settlement
from gateway.utility.meaning import Ratings, interpret
from gateway.utility.programs import NO_TERMS, program_for
from protocols.grid import Signal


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


def describe(entry: Entry, site: Site, now: float) -> dict[str, Any]:
    event, verdict = entry.event, entry.verdict
    program = program_for(site, event.program)
    meaning = interpret(entry, program or NO_TERMS, Ratings.of(site))
    ignored = [f"{fault}, so it is ignored" for fault in meaning.unsupported if meaning.understood]
    return {
        "id": event.id,
        "source": entry.source,
        "program": program.name if program and program is not NO_TERMS else event.program,
        "revision": event.revision,
        "state": entry.state(now),
        "start": _time(entry.start, site.zone),
        "end": _time(max(entry.end, entry.start), site.zone),
        "test": event.test,
        "decision": "pending" if verdict is None else "opt_in" if verdict.opt_in else "opt_out",
        "decided_by": (verdict.by or None) if verdict else None,
        "reason": verdict.reason if verdict else "Planning with and without it.",
        "notes": [*event.notes, *ignored],
        "signals": [describe_signal(signal, site.zone, entry.shift_s) for signal in event.signals],
        "expected": entry.evidence and _expected(entry.evidence),
        "settlement": entry.settlement and _settled(entry.settlement, (program or NO_TERMS).pays),
    }


def _rounded(figures: dict[str, float | None]) -> dict[str, Any]:
    return {name: None if value is None else round(value, 2) for name, value in figures.items()}


def _expected(evidence: Evidence) -> dict[str, Any]:
    names = ("delivered_kw", "missed_kw", "payment", "wear", "bill_change")
    net_value = evidence.payment - evidence.wear - evidence.bill_change
    return _rounded({name: getattr(evidence, name) for name in names} | {"net_value": net_value})


def _settled(settlement: Settlement, pays: bool) -> dict[str, Any]:
    names = ("baseline_kw", "promised_kw", "delivered_kw", "payment", "penalty", "net_value")
    figures: dict[str, float | None] = dict.fromkeys(names)
    if result := settlement.performance:
        cost = result.penalty + settlement.wear + (settlement.bill_change or 0.0)
        figures |= asdict(result) | {"net_value": result.payment - cost}
    if not pays:
        figures |= {"payment": None, "net_value": None}
    figures |= {"wear": settlement.wear, "bill_change": settlement.bill_change}
    return _rounded(figures) | {"note": settlement.note}
