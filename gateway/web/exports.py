"""CSV files of the store's records, written a page at a time and safe to open in a spreadsheet."""

import csv
import io
import sqlite3
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from gateway.common.plain_text import spreadsheet_text
from gateway.demand_response.view import describe
from gateway.files import intervals_export
from gateway.site.model import Site
from gateway.store import events, reports
from gateway.store.reports import Page
from gateway.web import vehicle_totals
from gateway.web.period_bill import read_period
from gateway.web.usage import read_usage
from gateway.web.values import Reader, rounded, stamp
from optimizer.durations import QUARTER_S
from optimizer.tariff import Tariff
from optimizer.tariff.metered import SLOT_S, window_sums

Name = Literal["transactions", "intervals", "vehicles", "events", "actions"]
Rows = Iterable[Sequence[object]]

# Without it Excel reads UTF-8 as the local code page.
_BYTE_ORDER_MARK = "\ufeff".encode()
_SLOT_OFFSETS_S = range(0, QUARTER_S, SLOT_S)
_VEHICLE = ("vehicle", "sessions", "charged_kwh", "discharged_kwh", "energy_cost", "wear")
_EVENT = ("id", "source", "program", "state", "start", "end", "decision", "decided_by", "reason")
_SETTLEMENT = (
    *("baseline_kw", "promised_kw", "delivered_kw"),
    *("payment", "penalty", "wear", "bill_change", "net_value"),
)


class Scope(NamedTuple):
    """What one page of an export covers."""

    site: Site
    tariff: Tariff
    now: float
    page: Page


def _transactions(connection: sqlite3.Connection, scope: Scope) -> tuple[Rows, Page | None]:
    listed, following = reports.transactions(connection, scope.page)
    site = scope.site
    rows = (
        (
            *(t.id, t.charger_id, t.connector, t.transaction_id, t.id_tag),
            vehicle.id if (vehicle := site.vehicle_for(t.id_tag)) else None,
            *(stamp(t.started, site.zone), stamp(t.ended, site.zone)),
            *(rounded(t.charged_kwh), rounded(t.discharged_kwh), t.reason, t.flags),
        )
        for t in listed
    )
    return rows, following


def _intervals(connection: sqlite3.Connection, scope: Scope) -> tuple[Rows, Page | None]:
    """A billing period at a time, as the cost of its events' prices depends on all of it."""
    # Whole quarter hours: those that start in the time asked for.
    start, end = (moment + -moment % QUARTER_S for moment in scope.page[:2])
    first = reports.first_slot(connection, start)
    if first is None or first >= end:
        return (), None
    month = read_period(connection, scope.site, scope.tariff, scope.tariff.billing_period(first))
    starts = month.slots.starts
    begins = np.unique(starts - starts % QUARTER_S)
    begins = begins[(begins >= start) & (begins < end)]
    _, site_kwh, other_kwh, seconds, charged, discharged, estimated_s, price_cost = (
        window_sums(starts, values, begins, QUARTER_S)
        for values in (*month.slots, month.price_costs)
    )
    known_s = np.where(seconds > 0, seconds, np.nan)
    means = (3600 * site_kwh / known_s, 3600 * other_kwh / known_s, charged, discharged)
    metered = month.slots.metered()
    slots_kwh, slots_s = (
        np.array([window_sums(metered.starts, values, begins + s, SLOT_S) for s in _SLOT_OFFSETS_S])
        for values in (metered.site_kwh, metered.seconds)
    )
    coarse = np.array([*means, seconds / QUARTER_S, estimated_s / QUARTER_S]).T.tolist()
    total_kwh = np.where(seconds > 0, site_kwh, np.nan)
    fine = np.array([total_kwh, *np.where(slots_s > 0, slots_kwh, np.nan), *slots_s, price_cost])
    terms = (intervals_export.peaks_cell(month.known_peaks), scope.tariff.calendar.billing_day)
    rows = (
        (
            stamp(begin, scope.site.zone),
            *map(rounded, coarse[row]),
            *(rounded(value, intervals_export.DECIMALS) for value in fine[:, row].tolist()),
            *([None] * len(terms) if row else terms),
        )
        for row, begin in enumerate(begins.tolist())
    )
    return rows, Page(month.period.end, end)


def _vehicles_of_a_period(
    scope: Scope, connection: sqlite3.Connection
) -> tuple[vehicle_totals.ByVehicle, Page | None]:
    start, end, _ = scope.page
    first = reports.first_transaction(connection, start)
    if first is None or first >= end:
        return {}, None
    month = read_period(connection, scope.site, scope.tariff, scope.tariff.billing_period(first))
    usage = read_usage(connection, scope.site, first, scope.now, min(end, month.period.end))
    totals = vehicle_totals.vehicle_totals(connection, scope.tariff, month, usage)
    return totals, Page(month.period.end, end)


async def _vehicles(scope: Scope, read: Reader) -> AsyncIterator[bytes]:
    """No row is known until the last billing period has been read."""
    sums: dict[str | None, vehicle_totals.Totals] = {}
    page: Page | None = scope.page
    while page:
        totals, page = await read(partial(_vehicles_of_a_period, scope._replace(page=page)))
        sums |= {name: sums[name].plus(t) if name in sums else t for name, t in totals.items()}
    rows = [[*map(row.get, _VEHICLE)] for row in vehicle_totals.listed(sums, scope.site)]

    async def whole() -> AsyncIterator[bytes]:
        yield _BYTE_ORDER_MARK + _csv([_VEHICLE, *rows])

    return whole()


def _events(connection: sqlite3.Connection, scope: Scope) -> tuple[Rows, Page | None]:
    start, end, _ = scope.page
    records = [r for r in events.events(connection, start) if start <= r.start < end]
    records.sort(key=lambda record: record.start)
    described = (describe(record, scope.site, scope.now) for record in records)
    rows = (
        [*map(event.get, _EVENT), *map((event["settlement"] or {}).get, _SETTLEMENT)]
        for event in described
    )
    return rows, None


def _actions(connection: sqlite3.Connection, scope: Scope) -> tuple[Rows, Page | None]:
    listed, following = reports.actions(connection, scope.page)
    zone = scope.site.zone
    rows = (
        (stamp(time, zone), by, action, target, stamp(expires, zone), text)
        for time, by, action, target, expires, text in listed
    )
    return rows, following


class Export(NamedTuple):
    """One kind of CSV file: its columns, and how to read a page of its rows."""

    columns: Sequence[str]
    read: Callable[[sqlite3.Connection, Scope], tuple[Rows, Page | None]]


EXPORTS: dict[Name, Export] = {
    "transactions": Export(
        (
            *("id", "charger", "connector", "transaction_id", "id_tag", "vehicle", "start", "end"),
            *("charged_kwh", "discharged_kwh", "end_reason", "flags"),
        ),
        _transactions,
    ),
    "intervals": Export(intervals_export.COLUMNS, _intervals),
    "events": Export((*_EVENT, *_SETTLEMENT), _events),
    "actions": Export(("time", "by", "action", "target", "expires", "text"), _actions),
}


async def export(name: Name, scope: Scope, read: Reader) -> AsyncIterator[bytes]:
    """The first page is read at once, so that a failing store is an error and not an empty file."""
    if name == "vehicles":
        return await _vehicles(scope, read)
    kind = EXPORTS[name]
    first, following = await read(partial(_page, kind, scope))

    async def pages(page: Page | None) -> AsyncIterator[bytes]:
        yield _BYTE_ORDER_MARK + _csv([kind.columns]) + first
        while page:
            text, page = await read(partial(_page, kind, scope._replace(page=page)))
            yield text

    return pages(following)


def _page(kind: Export, scope: Scope, connection: sqlite3.Connection) -> tuple[bytes, Page | None]:
    rows, following = kind.read(connection, scope)
    return _csv(rows), following


def _csv(rows: Rows) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(
        [spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return text.getvalue().encode()
