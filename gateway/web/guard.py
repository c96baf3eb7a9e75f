"""Decides who may make a request before any route sees it, so a new route starts out closed."""

import asyncio
import logging
import math
import time
from email.utils import formatdate
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gateway.adapters.flights import MAX_BYTES
from gateway.runtime.composition import Runtime
from gateway.site.base import Address
from gateway.site.web import Token
from gateway.web.rates import WINDOW_S, RateLimiter

log = logging.getLogger(__name__)

_READING = ("GET", "HEAD")
_PUBLIC, _PUBLIC_FOLDER = ("/", "/healthz"), "/static/"
_OPEN_TO_A_FEED = {("POST", "/api/v1/feed"), ("PUT", "/api/v1/forecast"), ("GET", "/api/v1/caller")}
_ONLY_A_FEED = (
    "That token is a feed's, for POST /api/v1/feed and PUT /api/v1/forecast alone. Use a viewer's "
    "to read, and an operator's to act."
)
_CHART_SCRIPT = "/static/plotly.min.js"  # some 5 MB, and the page works without it
# A judgement: enough for a week's forecast, and too little to fill memory. A feed has its own
# limit.
_BODY_BYTES, _LARGER_BODY_BYTES = 100_000, {"/api/v1/feed": MAX_BYTES}
# A judgement: time for the largest feed on a slow link. A body that trickles in is cut off.
_BODY_S = 30.0
# A judgement: a flood of requests must not become a flood in the log.
_COMPLAIN_EVERY_S = 60.0
_PROXIED = ("forwarded", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto", "x-real-ip")
_HEADERS = {
    # plotly styles its charts inline.
    "content-security-policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "object-src 'none'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
    "cross-origin-resource-policy": "same-origin",
    "cache-control": "no-store",
}


class Guard:
    """The middleware that checks tokens, rates and body sizes, and sets the security headers.

    Tokens come only in a header, never in a cookie, so no other site's page can use one.
    """

    def __init__(self, app: ASGIApp, runtime: Runtime, on_loopback: bool) -> None:
        self._app = app
        self._runtime = runtime
        self._on_loopback = on_loopback
        self._complained: dict[str, float] = {}
        self._rates = RateLimiter()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        holder = request.state.holder = self._holder(request)
        too_many = self._too_many(request, holder)

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
                headers["date"] = formatdate(usegmt=True)
                if too_many:  # its next request then queues behind everyone else's first
                    headers["connection"] = "close"
            await send(message)

        try:
            self._admit(request, holder, too_many=too_many)
            if request.method not in _READING:
                receive = _replaying(await _body(request), receive)
        except HTTPException as refusal:
            answer = JSONResponse({"detail": refusal.detail}, refusal.status_code, refusal.headers)
            await answer(scope, receive, send_with_headers)
        except ClientDisconnect:
            pass
        else:
            await self._app(scope, receive, send_with_headers)

    def _holder(self, request: Request) -> Token | None:
        secret = _bearer(request)
        holder = self._runtime.site.web.access.holder_of(secret) if secret else None
        if holder:
            request.state.caller.role = holder.role
        return holder

    def _too_many(self, request: Request, holder: Token | None) -> bool:
        """An operator is never held back, and strangers cannot use up a viewer's share."""
        if holder and holder.role == "operator":
            return False
        caller = ("token", holder.name) if holder else ("address", request.state.caller.host)
        if self._rates.allow(caller, time.monotonic()):
            return False
        self._complain("Too many requests from the %s %s; some are refused", *caller)
        return True

    def _admit(self, request: Request, holder: Token | None, *, too_many: bool) -> None:
        path, reading = request.scope["path"], request.method in _READING
        public = reading and (path in _PUBLIC or path.startswith(_PUBLIC_FOLDER))
        # /healthz and the page are still served: a flood may share its address with the monitor,
        # or with an operator who needs the Stop button.
        if too_many and (not public or path == _CHART_SCRIPT):
            detail = f"Too many requests. Wait {WINDOW_S} s, or use a token of your own."
            raise HTTPException(429, detail, {"retry-after": str(WINDOW_S)})
        if public:
            return
        if _bearer(request) is None:
            if reading and self._on_loopback and _is_local(request.headers):
                return
            needed = "Reading needs a token" if reading else "A change needs an operator's token"
            raise _unknown(f"{needed}. Send one of [[web.tokens]] as Authorization: Bearer TOKEN.")
        if holder is None:
            self._complain("Refused an unknown token from %s", request.state.caller.host)
            raise _unknown("That token is not known. Check it against [[web.tokens]].")
        if holder.role == "feed":
            if (request.method, path) not in _OPEN_TO_A_FEED:
                raise HTTPException(403, _ONLY_A_FEED)
        elif not reading and holder.role != "operator":
            raise HTTPException(403, "That token is a viewer's. A change needs an operator's.")

    def _complain(self, message: str, *values: str) -> None:
        if time.monotonic() - self._complained.get(message, -math.inf) >= _COMPLAIN_EVERY_S:
            self._complained[message] = time.monotonic()
            log.warning(message, *values)


def _bearer(request: Request) -> str | None:
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    return secret.strip() if scheme.lower() == "bearer" else None


def _unknown(detail: str) -> HTTPException:
    return HTTPException(401, detail, {"www-authenticate": "Bearer"})


def _is_local(headers: Headers) -> bool:
    """Not through a proxy, nor from another site's page, even one whose name now points here."""
    if any(name in headers for name in _PROXIED):
        return False
    if headers.get("sec-fetch-site", "none") not in ("none", "same-origin"):
        return False
    try:
        host = urlsplit(f"//{headers.get('host', 'localhost')}").hostname
    except ValueError:
        return False
    return Address(host or "", 0).is_loopback


async def _body(request: Request) -> bytes:
    most = _LARGER_BODY_BYTES.get(request.scope["path"], _BODY_BYTES)
    too_large = HTTPException(413, f"The body is over {most:,} bytes. Send less at a time.")
    if int(request.headers.get("content-length", 0)) > most:
        raise too_large
    body = bytearray()
    try:
        async with asyncio.timeout(_BODY_S):
            async for chunk in request.stream():
                body += chunk
                if len(body) > most:
                    raise too_large
    except TimeoutError:
        raise HTTPException(408, f"The body took over {_BODY_S:.0f} s. Send it again.") from None
    return bytes(body)


def _replaying(body: bytes, receive: Receive) -> Receive:
    waiting = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        return waiting.pop() if waiting else await receive()

    return replay
