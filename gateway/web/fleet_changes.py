"""The routes that change the fleet's work."""

import logging

from fastapi import APIRouter, HTTPException, Request

from gateway.web.mutations import Acting, Body, Id
from gateway.web.schemas.changes import Done, FeedReceipt

log = logging.getLogger(__name__)

_FEED_BODY = {
    "required": True,
    "content": {
        "application/json": {"schema": {"type": ["object", "array"]}},
        "application/xml": {"schema": {"type": "string"}},
    },
}


class VehicleInService(Body):
    vehicle: Id


router = APIRouter()


@router.post("/return-to-service")
async def return_to_service(body: VehicleInService, operator: Acting) -> Done:
    """Give duties again to a vehicle that reported a fault. Its next such report takes it out."""
    name = body.vehicle
    if name not in operator.runtime.site.fleet:
        raise HTTPException(404, f"No vehicle has the id {name!r}. Check the id.")
    if not operator.runtime.dispatcher.return_to_service(name):
        raise HTTPException(409, f"{name} is in service already.")
    log.info("%s returned %s to service", operator.name, name)
    return operator.did("return_to_service", f"Returned {name} to service.", name)


@router.post("/feed", openapi_extra={"requestBody": _FEED_BODY})
async def take_feed(request: Request, operator: Acting) -> FeedReceipt:
    """Flights, duties, head counts, holds and weather as JSON, or flights as AIDX.

    Of what a feed's token sends, all but the flights is refused.
    """
    taken, stale, refused = await operator.runtime.feed.take(
        await request.body(), flights_only=request.state.holder.role == "feed"
    )
    operator.did("feed", f"Sent a feed: {taken} taken, {stale} stale, {len(refused)} refused.")
    return {"taken": taken, "stale": stale, "refused": refused}
