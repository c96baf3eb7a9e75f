"""Looks after the store while the service runs: its alarms and its retention."""

import asyncio
import math
import sqlite3
from functools import partial

from gateway.control.depot import Depot
from gateway.store import actions, agenda, books, events, transactions
from gateway.store.database import Store
from optimizer.durations import DAY_S

_FIRST_PRUNE_S = 3600  # by then a wrong clock at boot has been set


async def keep_store(store: Store, depot: Depot) -> None:
    if store.set_aside:
        depot.alarms.set(
            "store",
            "damaged",
            f"The store was damaged and has been moved to {store.set_aside}; an empty one is in "
            "use, without this month's peak. Restore a backup, or restart to accept that.",
        )
    prune_at = depot.clock.monotonic() + _FIRST_PRUNE_S
    while True:
        depot.alarms.set("store", "writes", store.fault and f"{store.fault} Control goes on.")
        if depot.clock.monotonic() >= prune_at:
            prune_at += DAY_S
            store.submit(partial(prune, depot.clock.now(), depot.site.store.retention_days))
        await asyncio.sleep(1)


def prune(now: float, retention_days: int, connection: sqlite3.Connection) -> None:
    """Delete what is past retention, a week at a time: a clock gone wild cannot empty the store."""
    oldest = connection.execute("SELECT min(start) FROM slots").fetchone()[0]
    before = min(now - retention_days * DAY_S, math.inf if oldest is None else oldest + 7 * DAY_S)
    for tables in (actions, agenda, books, events, transactions):
        tables.prune(connection, before)
