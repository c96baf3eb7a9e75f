"""The routes that only read."""

from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse

from gateway.common.errors import InputError
from gateway.store.reports import Page
from gateway.web import charger_details, exports, history, programs
from gateway.web.cache import CachedResponse, ResponseCache
from gateway.web.schemas.alarms import Log
from gateway.web.schemas.base import Caller
from gateway.web.schemas.chargers import ChargerDetails
from gateway.web.schemas.energy import Money, Power
from gateway.web.schemas.events import Events, Programs, Regulation
from gateway.web.schemas.fleet import Fleet
from gateway.web.schemas.history import History
from gateway.web.schemas.status import Status
from gateway.web.values import encoded, unix

_FOR_EVER = 2e11  # Unix seconds, later than any record


class CsvResponse(StreamingResponse):
    """An export, streamed a page at a time."""

    media_type = "text/csv"


async def _cache(request: Request) -> ResponseCache:
    cache: ResponseCache = request.app.state.cache
    return cache


Cache = Annotated[ResponseCache, Depends(_cache)]
router = APIRouter()


def _sent(answer: CachedResponse[Any], request: Request) -> Response:
    if answer.packed and "gzip" in request.headers.get("accept-encoding", ""):
        return Response(answer.packed, 200, {"content-encoding": "gzip"}, "application/json")
    return Response(answer.body, media_type="application/json")


@router.get("/status", response_model=Status)
async def get_status(cache: Cache, request: Request) -> Response:
    """The depot now: power, readiness, peaks, alarms, links, overrides, events and connectors."""
    return _sent(await cache.status.get(), request)


@router.get("/chargers/{id:path}", response_model=ChargerDetails)
async def get_charger(id: str, cache: Cache) -> Response:
    """A connector's ratings, and what its charger says of itself."""
    if id not in cache.runtime.site.connectors:
        raise HTTPException(404, f"No connector has the id {id!r}. Check the id.")
    details = charger_details.details(cache.runtime, id)
    return Response(encoded(details), media_type="application/json")


@router.get("/fleet", response_model=Fleet)
async def get_fleet(cache: Cache, request: Request) -> Response:
    """Every vehicle with its driver's order, the coming duties, and holds."""
    return _sent(await cache.fleet.get(), request)


@router.get("/power", response_model=Power)
async def get_power(cache: Cache, request: Request) -> Response:
    """Site power for the past and the planned day, with prices and what events ask."""
    return _sent(await cache.power.get(), request)


@router.get("/events", response_model=Events)
async def get_events(cache: Cache, request: Request) -> Response:
    """The latest utility events with their decisions and settlements, and stand-downs."""
    return _sent(await cache.events.get(), request)


@router.get("/events/statement.{format}", response_class=Response)
async def get_statement(
    format: programs.Format, id: str, cache: Cache, source: str | None = None
) -> Response:
    """An ended event's baseline, load and delivery by quarter hour, as a table or a chart."""
    body = await programs.statement(cache.runtime, cache.read_slowly, id, source, format)
    return Response(body, media_type=programs.MEDIA_TYPES[format])


@router.get("/programs", response_model=Programs)
async def get_programs(cache: Cache, request: Request) -> Response:
    """Each paying program's last twelve months, and the kW to nominate for the next."""
    return _sent(await cache.programs.get(), request)


@router.get("/regulation")
async def get_regulation(cache: Cache) -> Regulation:
    """The frequency regulation that the fleet could hold, and offers, in each coming hour."""
    return programs.regulation(cache.runtime)


@router.get("/money", response_model=Money)
async def get_money(cache: Cache, request: Request) -> Response:
    """The billing period's bill so far, its forecast, wear, V2G income and the saving."""
    return _sent(await cache.money.get(), request)


@router.get("/history", response_model=History)
async def get_history(
    cache: Cache,
    day: Annotated[str | None, Query(description="As 2027-01-13.")] = None,
    month: Annotated[str | None, Query(description="The billing period, as 2027-01.")] = None,
    find: Annotated[str, Query(max_length=200, description="A vehicle or a charger.")] = "",
    offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
    limit: Annotated[int, Query(ge=1, le=200)] = 50,
) -> Response:
    """A day, by default today, or a billing period: load, bill, peaks, vehicles and events.

    `find`, `offset` and `limit` choose among the vehicles and among the sessions.
    """
    body = await cache.history.body(day, month, history.Search(find, offset, limit))
    return Response(body, media_type="application/json")


@router.get("/log", response_model=Log)
async def get_log(cache: Cache, request: Request) -> Response:
    """The latest actions, with who took them, and the latest alarms."""
    return _sent(await cache.log.get(), request)


@router.get("/caller")
async def get_caller(request: Request) -> Caller:
    """Whose token this is."""
    holder = request.state.holder
    return (
        {"name": holder.name, "role": holder.role} if holder else {"name": None, "role": "viewer"}
    )


@router.get("/export/{name}.csv", response_class=CsvResponse, status_code=200)
async def get_export(
    name: exports.Name, cache: Cache, start: datetime | None = None, end: datetime | None = None
) -> CsvResponse:
    """Whatever began from `start` until before `end`, oldest first. By default, everything."""
    site = cache.runtime.site
    page = Page(unix(start, site.zone) if start else 0, unix(end, site.zone) if end else _FOR_EVER)
    if page.end <= page.after:
        raise InputError("end must come after start. Correct it.")
    scope = exports.Scope(site, cache.runtime.tariff, cache.runtime.state.clock.now(), page)
    headers = {"content-disposition": f'attachment; filename="{name}.csv"'}
    return CsvResponse(await exports.export(name, scope, cache.read_slowly), headers=headers)
