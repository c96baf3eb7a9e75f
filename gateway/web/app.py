"""The web application: the API, the page, and how errors are answered."""

import asyncio
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from fastapi import FastAPI, Request, Response, Security
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, PlainTextResponse
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.exceptions import HTTPException

from gateway.common.errors import InputError
from gateway.store.database import StoreError
from gateway.web import (
    alarms,
    changes,
    charger_reads,
    duty_changes,
    event_changes,
    feed,
    fleet_changes,
    reads,
    remote,
    timeline,
)
from gateway.web.cache import ResponseCache
from gateway.web.guard import Guard
from gateway.web.metrics import Metrics
from gateway.web.schemas.base import Problem
from gateway.web.values import encoded

_API = "/api/v1"
_ROUTERS = (
    reads.router,
    charger_reads.router,
    changes.router,
    event_changes.router,
    timeline.router,
    fleet_changes.router,
    duty_changes.router,
    feed.router,
    remote.router,
    alarms.router,
)
_STATIC = Path(__file__).parent / "static"
# The system's table of types is not to be relied on, and a browser refuses a mistyped module.
_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_ERRORS: dict[int | str, dict[str, Any]] = {
    "4XX": {"model": Problem, "description": "Refused, with the cause and the remedy."},
    "503": {"model": Problem, "description": "The store cannot be read."},
}
_DESCRIPTION = (
    "Import is positive, and null means unknown. Times are ISO 8601; one sent without an offset "
    "is on the site's clock. A change needs an operator's token. Reading needs a viewer's or an "
    "operator's, except on loopback. A feed's token may only send flights and load forecasts."
)


def make_app(cache: ResponseCache, *, on_loopback: bool) -> FastAPI:
    app = FastAPI(
        title="depot-gateway",
        version=version("depot-gateway"),
        description=_DESCRIPTION,
        openapi_url=f"{_API}/openapi.json",
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.cache = cache
    app.state.endings = {}
    app.add_middleware(Guard, runtime=cache.runtime, on_loopback=on_loopback)
    documented = [Security(HTTPBearer(auto_error=False))]  # the guard is what enforces it
    for router in _ROUTERS:
        app.include_router(router, prefix=_API, dependencies=documented, responses=_ERRORS)
    for kind in (HTTPException, InputError, StoreError, RequestValidationError):
        app.add_exception_handler(kind, _problem)
    _add_monitoring(app, cache)
    _add_page(app)
    return app


def _add_monitoring(app: FastAPI, cache: ResponseCache) -> None:
    loop = cache.runtime.loop

    @app.head("/healthz", include_in_schema=False)
    @app.get("/healthz", response_class=PlainTextResponse)
    async def get_health() -> PlainTextResponse:
        """200 while the control cycle runs, and otherwise 503. It needs no token."""
        return PlainTextResponse("ok") if loop.healthy else PlainTextResponse("stalled", 503)

    @app.get("/metrics", response_class=PlainTextResponse)
    async def get_metrics() -> Response:
        """For Prometheus."""
        metrics = Metrics((await cache.status.get()).value, loop.cycles, list(loop.durations_s))
        return Response(await asyncio.to_thread(metrics.text), media_type=CONTENT_TYPE_LATEST)


def _add_page(app: FastAPI) -> None:
    served = (path for path in _STATIC.rglob("*") if path.suffix in _TYPES)
    files = {path.relative_to(_STATIC).as_posix(): path for path in served}
    if (plotly := find_spec("plotly")) and plotly.origin:
        files["plotly.min.js"] = Path(plotly.origin).parent / "package_data" / "plotly.min.js"

    @app.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    async def get_page() -> FileResponse:
        return FileResponse(_STATIC / "index.html", media_type="text/html")

    @app.get("/static/{name:path}", include_in_schema=False)
    async def get_file(name: str) -> FileResponse:
        if name not in files:
            raise HTTPException(404)
        headers = {"cache-control": "max-age=86400"} if name == "plotly.min.js" else {}
        return FileResponse(files[name], headers=headers, media_type=_TYPES[files[name].suffix])


async def _problem(_: Request, error: Exception) -> Response:
    status, detail, headers = 422, str(error), None
    if isinstance(error, HTTPException):
        status, detail, headers = error.status_code, error.detail, error.headers
        if detail in ("Not Found", "Method Not Allowed"):
            detail = f"There is no such route. They are listed in {_API}/openapi.json."
    elif isinstance(error, StoreError):
        status = 503
    elif isinstance(error, RequestValidationError):
        detail = " ".join(map(_explain, error.errors()[:5]))
    return Response(encoded({"detail": detail}), status, headers, "application/json")


def _explain(fault: dict[str, Any]) -> str:
    if fault["type"] == "json_invalid" or tuple(fault["loc"]) == ("body",):
        return "The body must be one JSON object, sent with Content-Type: application/json."
    place = ".".join(map(str, fault["loc"][1:]))
    return f"{place:.80}: {fault['msg']}."
