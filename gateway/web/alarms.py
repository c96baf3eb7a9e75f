"""Alarms as the API gives them: those that are on, the past ones, and acknowledging one."""

import math
from datetime import datetime
from functools import partial
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Response

from gateway.store import alarms
from gateway.web.alarm_shapes import alarm
from gateway.web.mutations import Acting, Body, Id
from gateway.web.reads import Cache
from gateway.web.schemas.alarms import PastAlarms
from gateway.web.schemas.changes import Done
from gateway.web.values import encoded, gently, unix

router = APIRouter()


class Acknowledgement(Body):
    kind: Id
    subject: Id


@router.get("/alarms", response_model=PastAlarms)
async def get_past_alarms(
    cache: Cache,
    before: Annotated[datetime | None, Query(description="The last `since` seen.")] = None,
    find: Annotated[str, Query(max_length=200, description="Text to look for, in any case.")] = "",
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Response:
    """Alarms that have cleared, newest first. A page passes `limit` rather than split a second."""
    zone = cache.runtime.site.zone
    until = unix(before, zone) if before else math.inf
    read = cache.read_slowly if find else cache.read  # a search may go through every alarm
    page, more = await read(partial(alarms.past, before=until, find=find.strip(), limit=limit))
    answer: PastAlarms = {"alarms": [alarm(a, zone) async for a in gently(page)], "more": more}
    return Response(encoded(answer), media_type="application/json")


@router.post("/alarms/acknowledge")
async def acknowledge_alarm(body: Acknowledgement, operator: Acting) -> Done:
    """Say that an active alarm has been seen. It stays on until its cause is gone."""
    on = operator.runtime.state.alarms
    held = on.active.get((body.kind, body.subject))
    if held is None:
        raise HTTPException(404, "No such alarm is on; it may have cleared. Look at the alarms.")
    if held.acknowledged is not None:
        return operator.unchanged(
            f"{held.acknowledged_by} acknowledged this at {operator.clock(held.acknowledged)}."
        )
    if operator.preview:
        text = "The alarm stays on until its cause is gone, and nobody more is notified of it."
    else:
        on.acknowledge(body.kind, body.subject, operator.name)
        text = f"Acknowledged: {held.message}"
    return operator.did("acknowledge", text, body.subject)
