"""Any past day or billing period: its load, peaks, vehicles, sessions and events."""

import asyncio
import calendar
import re
import sqlite3
import time
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import partial
from typing import Literal, NamedTuple, cast

import numpy as np

from gateway.common.errors import InputError
from gateway.demand_response.view import describe
from gateway.runtime.composition import Runtime
from gateway.site.model import Site
from gateway.store import events, reports
from gateway.store.transactions import ExportedTransaction
from gateway.web import history_peaks, vehicle_totals
from gateway.web.period_bill import Slots, read_period
from gateway.web.schemas.events import Event
from gateway.web.schemas.history import Bill, History, MeteredStep, PastSession
from gateway.web.usage import connector_id, read_usage
from gateway.web.values import Reader, encoded, rounded, stamp
from optimizer.arrays import Ints
from optimizer.durations import QUARTER_S
from optimizer.tariff import MonthBill, Tariff
from optimizer.tariff.metered import ENOUGH_METERED, cents, window_sums

# A judgement: a month of the largest depot takes some 4 MB, and few people look back at once.
_MOST_KEPT = 8
# An answer is kept for this many times as long as it took, within these bounds. A judgement: a
# search or the next page needs no new reading, and a screen left open costs little of a core.
_KEPT_TIMES, _LEAST_KEPT_S, _MOST_KEPT_S = 50, 1.0, 60.0
# A judgement: the controller's session and the charger's transaction begin within this time.
_SAME_START_S = 120
_FIRST_YEAR = 1971  # times are seconds since 1970, and a period may start in the month before


class Span(NamedTuple):
    """A day on the site's clock, or a billing period."""

    kind: Literal["day", "month"]
    label: str
    start: float
    end: float

    @classmethod
    def around(cls, kind: Literal["day", "month"], moment: float, tariff: Tariff) -> "Span":
        if kind == "month":
            return cls(kind, *tariff.billing_period(moment))
        day = datetime.fromtimestamp(moment, tariff.zone).date()
        start, end = (_moment(day + timedelta(days), 0, tariff) for days in (0, 1))
        return cls(kind, day.isoformat(), start, end)


def _moment(day: date, hour: int, tariff: Tariff) -> float:
    return datetime(day.year, day.month, day.day, hour, tzinfo=tariff.zone).timestamp()


def span_of(day: str | None, month: str | None, tariff: Tariff, now: float) -> Span:
    """With neither, today."""
    if day is not None and month is not None:
        raise InputError("Give day or month, not both.")
    if day is None and month is None:
        return Span.around("day", now, tariff)
    kind: Literal["day", "month"] = "day" if month is None else "month"
    text = day if month is None else f"{month}-01"
    try:
        named = date.fromisoformat(text if text and re.fullmatch(r".{4}-..-..", text) else "")
    except ValueError:
        named = date.min
    if named.year < _FIRST_YEAR:
        example = Span.around(kind, now, tariff).label
        raise InputError(f"{kind}: {day or month or ''!r:.40} is no {kind}. Write it as {example}.")
    if named <= datetime.fromtimestamp(now, tariff.zone).date():
        if kind == "month":  # whatever the billing day, a month's period holds its last day
            named = named.replace(day=calendar.monthrange(named.year, named.month)[1])
        span = Span.around(kind, _moment(named, 12, tariff), tariff)
        if span.start <= now:
            return span
    latest = Span.around(kind, now, tariff).label
    raise InputError(f"{kind}: {day or month} has not begun. The latest is {latest}.")


class Search(NamedTuple):
    """Which vehicles and sessions to list."""

    find: str = ""
    offset: int = 0
    limit: int = 50


@dataclass(frozen=True)
class Summary:
    """All of an answer that does not depend on the search, and an index of the sessions."""

    answer: History
    """With every vehicle, and no session."""
    session_ids: Ints
    """Newest first. The two arrays below go with it, and point into the lists."""
    vehicle: Ints
    connector: Ints
    vehicles: list[str | None]
    connectors: list[str]


def summarise(
    site: Site, tariff: Tariff, span: Span, now: float, connection: sqlite3.Connection
) -> Summary:
    month = read_period(connection, site, tariff, tariff.billing_period(span.start))
    slots, zone = month.slots.between(span.start, span.end), site.zone
    usage = read_usage(connection, site, span.start, now, span.end)
    totals = vehicle_totals.vehicle_totals(connection, tariff, month, usage)
    first = reports.first_record(connection)
    earlier, later = (Span.around(span.kind, at, tariff).label for at in (span.start - 1, span.end))
    day = (span.start, span.end) if span.kind == "day" else None
    records = [r for r in events.events(connection, span.start) if span.start <= r.start < span.end]
    records.sort(key=lambda record: -record.start)
    passed_s = max(1.0, min(now, span.end) - span.start)
    answer: History = {
        "kind": span.kind,
        "label": span.label,
        "start": stamp(span.start, zone),
        "end": stamp(span.end, zone),
        "previous": earlier if first is not None and first < span.start else None,
        "next": later if span.end <= now else None,
        "currency": tariff.currency,
        "computed": stamp(now, zone),
        "metered_share": round(min(1.0, float(slots.seconds.sum()) / passed_s), 3),
        "steps": _steps(slots, span, now, site),
        "site_kwh": rounded(slots.site_kwh.sum()) if slots.seconds.any() else None,
        "charged_kwh": round(float(slots.charged_kwh.sum()), 3),
        "discharged_kwh": round(float(slots.discharged_kwh.sum()), 3),
        "wear": rounded(usage.wear.sum(), 2) if site.vehicles else None,
        "bill": _bill(month.bill) if month.bill and not day else None,
        "peaks": history_peaks.peaks(connection, site, tariff, month, day),
        "vehicle_count": len(totals),
        "vehicles": vehicle_totals.listed(totals, site),
        "session_count": len(usage.ids),
        "sessions": [],
        "events": [cast(Event, describe(record, site, now)) for record in records],
    }
    index = (usage.ids[::-1], usage.vehicle[::-1], usage.connector[::-1])
    return Summary(answer, *index, usage.vehicles, usage.connectors)


def _bill(month: MonthBill) -> Bill:
    return {
        "energy": month.energy,
        "demand": cents(month.demand),
        "fixed": month.fixed,
        "minimum_topup": month.minimum_topup,
        "tax": cents(month.tax),
        "total": cents(month.total),
        "coincident": cents(month.coincident_cost),
    }


def _steps(slots: Slots, span: Span, now: float, site: Site) -> list[MeteredStep]:
    """A quarter hour that is too little metered to set a peak shows no power either."""
    begins = np.arange(span.start, min(now, span.end), QUARTER_S)
    site_kwh, other_kwh, seconds = (
        window_sums(slots.starts, values, begins, QUARTER_S)
        for values in (slots.site_kwh, slots.base_load_kwh, slots.seconds)
    )
    known_s = np.where(seconds >= ENOUGH_METERED * QUARTER_S, seconds, np.nan)
    columns = (3600 * site_kwh / known_s, 3600 * other_kwh / known_s, seconds / QUARTER_S)
    edges = [stamp(span.start + QUARTER_S * n, site.zone) for n in range(len(begins) + 1)]
    return [
        {
            "start": start,
            "end": end,
            "site_kw": rounded(site_kw),
            "other_kw": rounded(other_kw),
            "metered_share": round(share, 3),
        }
        for start, end, (site_kw, other_kw, share) in zip(
            edges[:-1], edges[1:], np.column_stack(columns).tolist(), strict=True
        )
    ]


def searched(
    summary: Summary, search: Search, site: Site, connection: sqlite3.Connection
) -> History:
    """`find` matches any part of a vehicle's or a charger's id. Totals are never partial."""
    find = search.find.strip().casefold()
    named, at = (
        np.array([find in (name or "").casefold() for name in names], dtype=bool)
        for names in (summary.vehicles, summary.connectors)
    )
    hits = named[summary.vehicle] | at[summary.connector]
    theirs = {summary.vehicles[place] for place in np.unique(summary.vehicle[hits]).tolist()}
    vehicles = [row for row in summary.answer["vehicles"] if row["vehicle"] in theirs]
    page = slice(search.offset, search.offset + search.limit)
    listed = reports.transactions_with(connection, summary.session_ids[hits][page].tolist())
    answer = summary.answer.copy()
    answer["vehicle_count"], answer["vehicles"] = len(vehicles), vehicles[page]
    answer["session_count"] = int(hits.sum())
    answer["sessions"] = [_session(transaction, site, connection) for transaction in listed]
    return answer


def _session(row: ExportedTransaction, site: Site, connection: sqlite3.Connection) -> PastSession:
    name, vehicle = connector_id(site, row.charger_id, row.connector), site.vehicle_for(row.id_tag)
    start_soc, end_soc = reports.arrival_soc(connection, name, row.started, _SAME_START_S), None
    if start_soc is not None and vehicle and name in site.connectors and row.ended is not None:
        efficiency = site.connectors[name].efficiency
        gained_kwh = row.charged_kwh * efficiency - row.discharged_kwh / efficiency
        end_soc = min(1.0, max(0.0, start_soc + gained_kwh / vehicle.group.capacity_kwh))
    return {
        "charger": name,
        "vehicle": vehicle.id if vehicle else None,
        "start": stamp(row.started, site.zone),
        "end": stamp(row.ended, site.zone),
        "charged_kwh": rounded(row.charged_kwh),
        "discharged_kwh": rounded(row.discharged_kwh),
        "start_soc": rounded(start_soc),
        "end_soc": rounded(end_soc),
    }


class HistoryCache:
    """Keeps the last few summaries. One is made at a time, so they cannot take every thread."""

    def __init__(self, runtime: Runtime, read: Reader) -> None:
        self._runtime, self._read = runtime, read
        self._site = runtime.site
        self._kept: dict[Span, tuple[float, Summary]] = {}
        self._turn = asyncio.Lock()

    async def body(self, day: str | None, month: str | None, search: Search) -> bytes:
        runtime = self._runtime
        site, tariff, now = runtime.site, runtime.tariff, runtime.state.clock.now()
        span = span_of(day, month, tariff, now)
        summary = self._fresh(span) or await self._made(span)
        return await self._read(lambda db: encoded(searched(summary, search, site, db)))

    def _fresh(self, span: Span) -> Summary | None:
        expires, summary = self._kept.get(span, (0.0, None))
        return summary if self._site is self._runtime.site and time.monotonic() < expires else None

    async def _made(self, span: Span) -> Summary:
        async with self._turn:
            if summary := self._fresh(span):
                return summary
            runtime, began = self._runtime, time.monotonic()
            site, now = runtime.site, runtime.state.clock.now()
            summary = await self._read(partial(summarise, site, runtime.tariff, span, now))
            took_s = time.monotonic() - began
            good_s = min(_MOST_KEPT_S, max(_LEAST_KEPT_S, _KEPT_TIMES * took_s))
            others = [item for item in self._kept.items() if item[0] != span and site is self._site]
            self._site, self._kept = site, dict(others[1 - _MOST_KEPT :])
            self._kept[span] = (time.monotonic() + good_s, summary)
            return summary
