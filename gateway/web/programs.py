"""What each program has earned, what to nominate, each event's statement, and regulation."""

import sqlite3
from functools import partial
from typing import Literal, cast

from fastapi import HTTPException

from gateway.demand_response import earnings, nomination, statement_files
from gateway.demand_response.baselines import BaselineHistory
from gateway.runtime.composition import Runtime
from gateway.store import events
from gateway.web.schemas.events import Programs, Regulation
from gateway.web.values import Reader, rounded, stamp
from optimizer.durations import DAY_S

Format = Literal["csv", "svg"]
MEDIA_TYPES = {"csv": "text/csv", "svg": "image/svg+xml"}
YEAR_S = 366 * DAY_S
"""No season is longer."""


async def programs(runtime: Runtime, read: Reader) -> Programs:
    site, now, history = runtime.site, runtime.state.clock.now(), runtime.state.history
    event_days = runtime.event_manager.registry.event_days(now)
    metered = BaselineHistory.since(now - nomination.HISTORY_S, history, site.zone, event_days)
    sessions = list(history.sessions)

    def count(connection: sqlite3.Connection) -> Programs:
        records = events.events(connection, now - 2 * YEAR_S)
        # The gateway knows nothing of the months before it first ran.
        first = max(now - YEAR_S, min([now, *(record.received for record in records)]))
        months = earnings.program_months(records, site, first, now + 1, now)
        suggested = nomination.suggestions(site, metered, sessions, now)
        return cast(Programs, {"months": months, "nominations": suggested})

    return await read(count)


async def statement(
    runtime: Runtime, read: Reader, event_id: str, source: str | None, kind: Format
) -> bytes:
    stored = await read(partial(events.events, since=0))
    held = runtime.event_manager.registry.records.values()
    found = [r for r in (*stored, *held) if r.event.id == event_id and source in (None, r.source)]
    if not found:
        raise HTTPException(404, f"No event has the id {event_id!r}. Check the id.")
    record = found[-1]
    if record.statement is None or not record.statement.rows:
        why = "It gets one after its last quarter hour, if it asked for less load."
        why = why if record.statement is None else record.statement.note
        raise HTTPException(404, f"Event {event_id!r} has no statement. {why}")
    write = statement_files.as_csv if kind == "csv" else statement_files.as_svg
    return write(record, record.statement, runtime.site.zone)


def regulation(runtime: Runtime) -> Regulation:
    now, zone = runtime.state.clock.now(), runtime.site.zone
    offers = runtime.controller.policy_output.regulation if runtime.loop.healthy else ()
    return {
        "hours": [
            {
                "start": stamp(offer.start, zone),
                "able_kw": rounded(offer.able_kw, 1),
                "offered_kw": offer.kw,
                "price_per_kw_hour": offer.price,
                "wear": rounded(offer.wear),
            }
            for offer in offers
            if offer.start + 3600 > now
        ]
    }
