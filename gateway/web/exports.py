"""CSV files of the store's records, written a page at a time and safe to open in a spreadsheet."""

import csv
import io
import sqlite3
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from functools import partial
from typing import Literal, NamedTuple

from gateway.common.plain_text import spreadsheet_text
from gateway.demand_response.view import describe
from gateway.site.model import Site
from gateway.store import control_records, events, reports
from gateway.store.reports import Page
from gateway.web.values import Reader, rounded, stamp
from optimizer.durations import QUARTER_S

Name = Literal["transactions", "intervals", "events", "actions"]
Rows = Iterable[Sequence[object]]

# A judgement: 672 quarter hours, so about as many rows as a page of the other exports.
_INTERVALS_AT_A_TIME_S = 7 * 86400
_EVENT = ("id", "source", "program", "state", "start", "end", "decision", "decided_by", "reason")
_SETTLEMENT = (
    *("baseline_kw", "promised_kw", "delivered_kw"),
    *("payment", "penalty", "wear", "bill_change", "net_value"),
)


class Scope(NamedTuple):
    """What one page of an export covers."""

    site: Site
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
    # Whole quarter hours: those that start in the time asked for.
    start, end = (moment + -moment % QUARTER_S for moment in scope.page[:2])
    first = reports.first_slot(connection, start)
    if first is None or first >= end:
        return (), None
    until = min(end, first - first % QUARTER_S + _INTERVALS_AT_A_TIME_S)
    rows = (
        (
            stamp(slot.start, scope.site.zone),
            rounded(3600 * slot.site_kwh / slot.metered_s) if slot.metered_s else None,
            rounded(3600 * slot.base_load_kwh / slot.metered_s) if slot.metered_s else None,
            *(rounded(slot.charged_kwh), rounded(slot.discharged_kwh)),
            *(rounded(slot.metered_s / QUARTER_S), rounded(slot.estimated_s / QUARTER_S)),
        )
        for slot in control_records.slots(connection, first, until)
    )
    return rows, Page(until, end)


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
    "intervals": Export(
        (
            *("time", "site_kw", "other_kw", "charged_kwh", "discharged_kwh"),
            *("metered_share", "estimated_share"),
        ),
        _intervals,
    ),
    "events": Export((*_EVENT, *_SETTLEMENT), _events),
    "actions": Export(("time", "by", "action", "target", "expires", "text"), _actions),
}


async def export(name: Name, scope: Scope, read: Reader) -> AsyncIterator[bytes]:
    """The first page is read at once, so that a failing store is an error and not an empty file."""
    kind = EXPORTS[name]
    first, following = await read(partial(_page, kind, scope))

    async def pages(page: Page | None) -> AsyncIterator[bytes]:
        # Without the byte order mark Excel reads UTF-8 as the local code page.
        yield "\ufeff".encode() + _csv([kind.columns]) + first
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
