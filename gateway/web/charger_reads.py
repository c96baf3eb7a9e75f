"""The routes for whoever commissions chargers: their messages, and those that were turned away."""

from fastapi import APIRouter, HTTPException, Request, Response

from gateway.web.admission import unknown_charger
from gateway.web.reads import Cache
from gateway.web.schemas.chargers import ChargerMessage, ChargerMessages, UnknownChargers
from gateway.web.values import encoded, gently, stamp

router = APIRouter()


@router.get("/charger-messages", response_model=ChargerMessages)
async def get_charger_messages(charger: str, cache: Cache) -> Response:
    """The recent OCPP messages of a charger, or of a connector's charger, with secrets masked."""
    runtime, site = cache.runtime, cache.runtime.site
    if connector := site.connectors.get(charger):
        charger = connector.charger_id
    elif not any(charger in group.ids for group in site.chargers):
        raise HTTPException(404, f"No charger or connector has the id {charger!r}. Check the id.")
    messages: list[ChargerMessage] = [
        {
            "time": stamp(message.time, site.zone) or "",
            "direction": "in" if message.inbound else "out",
            "kind": message.kind,
            "action": message.action,
            "text": message.text,
        }
        for message in reversed(await runtime.ocpp.messages(charger))
    ]
    body = encoded({"charger": charger, "messages": messages})
    return Response(body, media_type="application/json")


@router.get("/unknown-chargers", response_model=UnknownChargers)
async def get_unknown_chargers(cache: Cache, request: Request) -> Response:
    """Chargers that were turned away in the last day, with the lines that would admit them."""
    runtime, holder = cache.runtime, request.state.holder
    chargers = [
        unknown_charger(refused, runtime.site, holder.name if holder else "")
        async for refused in gently(runtime.ocpp.refused())
    ]
    return Response(encoded({"chargers": chargers}), media_type="application/json")
