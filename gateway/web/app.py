"""The routes."""

from fastapi import FastAPI
from fastapi.responses import PlainTextResponse

from gateway.core import Core
from gateway.web.status import status


def make_app(core: Core) -> FastAPI:
    app = FastAPI(title="depot-gateway", docs_url=None, redoc_url=None)

    @app.get("/healthz")
    async def health() -> PlainTextResponse:
        healthy = core.loop.healthy
        return PlainTextResponse("ok" if healthy else "stalled", 200 if healthy else 503)

    @app.get("/api/v1/status")
    async def get_status() -> dict[str, object]:
        return dict(status(core))

    return app
