"""An OpenADR 3.0 or 3.1 VEN that polls."""

import logging
import math
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import aiohttp

from protocols.demand_response.polling import keep_trying
from protocols.demand_response.values import (
    Event,
    EventListing,
    PayloadError,
    Resource,
    UtilityLinkError,
)
from protocols.openadr import reports3
from protocols.openadr.events3 import parse_json, read_event
from protocols.openadr.link import DEFAULT_POLL_S, VenConfig, fetch, open_session
from protocols.openadr.targets import aimed

log = logging.getLogger(__name__)

_PAGE = 50  # the highest `limit` that OpenADR 3 allows
# A judgement: neither a list without end nor a backlog of reports may hold up the next poll.
_MOST_PAGES = 100
_MOST_REPORTS_A_POLL = 20
# In multiples of `retry_s`. A judgement: a VTN that is failing or overloaded is left alone a while.
_RETRY_REPORTS = 60
# A judgement: a token is renewed a little early, so that none lapses on the way.
_TOKEN_LIFE_SHARE = 0.9


@dataclass(frozen=True)
class Credentials:
    """The OAuth client credentials with which the VEN gets its tokens."""

    token_url: str
    client_id: str
    secret: str = field(repr=False)


@dataclass
class _Known:
    raw: dict[str, Any]
    event: Event
    first_seen: datetime
    read_on: int
    """The day, because repeating intervals are laid out a week at a time."""
    reported: set[str] | None = None


class Ven3:
    """The OpenADR 3 client: it polls a VTN's events, and sends the reports that they ask for."""

    def __init__(
        self, config: VenConfig, resource: Resource, version: str, credentials: Credentials | None
    ) -> None:
        self._config, self._resource, self._version = config, resource, version
        self._credentials = credentials
        self._token, self._token_until = "", 0.0
        self._known: dict[str, _Known] = {}
        self._listed: set[str] | None = None
        self._reports_after = 0.0
        self._session: aiohttp.ClientSession

    async def run(self) -> None:
        async with open_session(self._config) as self._session:
            await keep_trying(self._step, self._resource, self._config.retry_s)

    async def _step(self) -> float:
        items = await self._list("events")
        if self._version == "3.1":
            # A 3.1 VTN shows a targeted event only to a request that names the target.
            targets = [("targets", name) for name in (self._config.name, *self._config.targets)]
            items += await self._list("events", *targets, optional=True)
        now = datetime.now(UTC)
        events = {event.id: event for event in (self._read(raw, now) for raw in items)}
        # A deletion between two pages hides another event once, so long lists must agree twice.
        steady = len(items) < _PAGE or self._listed == events.keys()
        self._listed = set(events)
        self._resource.listed(EventListing(list(events.values()), steady and "" not in events))
        for name, known in list(self._known.items()):
            if name not in events and steady:
                del self._known[name]
            elif known.raw.get("reportDescriptors") and time.monotonic() >= self._reports_after:
                await self._report(known, now)
        return self._config.poll_s or DEFAULT_POLL_S

    def _read(self, raw: Any, now: datetime) -> Event:
        name = raw.get("id", raw.get("eventName")) if isinstance(raw, dict) else None
        known = self._known.get(str(name))
        if known and known.raw == raw and known.read_on == now.day:
            return known.event
        first_seen = known.first_seen if known else now
        event = aimed(read_event(raw, first_seen, now, self._version), self._config)
        if event.id:
            reported = known.reported if known else None
            self._known[event.id] = _Known(raw, event, first_seen, now.day, reported)
        return event

    async def _report(self, known: _Known, now: datetime) -> None:
        event = known.event
        try:
            wanted = list(reports3.due(known.raw, event, now))
            if wanted and known.reported is None:
                # What was sent before a restart is not sent twice.
                query = ("eventID", event.id), ("clientName", self._config.name)
                sent = await self._list("reports", *query, optional=True)
                known.reported = {str(r.get("reportName")) for r in sent if isinstance(r, dict)}
        except PayloadError:
            return
        reported = known.reported if known.reported is not None else set()
        for one in [one for one in wanted if one.name not in reported][:_MOST_REPORTS_A_POLL]:
            body = reports3.report(one, event, self._resource, self._config, self._version)
            status = (await self._request("POST", "reports", json=body))[0] if body else 200
            if status not in (200, 201, 204, 409):
                log.warning("The VTN refused a report on event %s (HTTP %d)", event.id, status)
            if status >= 500 or status in (401, 429):
                self._reports_after = time.monotonic() + _RETRY_REPORTS * self._config.retry_s
                return
            reported.add(one.name)

    async def _list(self, path: str, *query: tuple[str, str], optional: bool = False) -> list[Any]:
        items: list[Any] = []
        previous = None
        for _ in range(_MOST_PAGES):
            paging = ("skip", str(len(items))), ("limit", str(_PAGE))
            status, body = await self._request("GET", path, params=[*query, *paging])
            if optional and status in (400, 403, 404) and not items:
                return []
            if status != 200:
                remedy = "client_id and client_secret" if status in (401, 403) else "url"
                raise UtilityLinkError(
                    f"the VTN answered /{path} with HTTP {status}. Check {remedy}."
                )
            page = parse_json(body)
            if not isinstance(page, list):
                raise PayloadError(f"/{path} is not a JSON list")
            if page == previous:  # it ignores paging, and has sent everything
                return items
            items, previous = items + page, page
            if len(page) < _PAGE:
                return items
        raise PayloadError(f"/{path} has more than {_MOST_PAGES * _PAGE} items")

    async def _request(self, method: str, path: str, **options: Any) -> tuple[int, bytes]:
        url = f"{self._config.url}/{path}"
        if self._credentials is None:
            return await fetch(self._session, method, url, **options)
        # A token need not say when it expires, so a refusal renews it too.
        for renew in (time.monotonic() >= self._token_until, True):
            if renew:
                await self._renew(self._credentials)
            headers = {"Authorization": f"Bearer {self._token}"}
            status, body = await fetch(self._session, method, url, headers=headers, **options)
            if status not in (401, 403) or renew:
                break
        return status, body

    async def _renew(self, credentials: Credentials) -> None:
        self._token_until = 0.0
        form = {
            "grant_type": "client_credentials",
            "client_id": credentials.client_id,
            "client_secret": credentials.secret,
        }
        status, body = await fetch(self._session, "POST", credentials.token_url, data=form)
        reply = parse_json(body) if status == 200 else None
        token = reply.get("access_token") if isinstance(reply, dict) else None
        if not (isinstance(token, str) and token and token.isascii() and token.isprintable()):
            raise UtilityLinkError(
                f"no token was issued (HTTP {status}). Check client_id, client_secret, token_url."
            )
        life_s = reply.get("expires_in") if isinstance(reply, dict) else None
        lasts_s = math.inf
        if isinstance(life_s, int | float):
            lasts_s = _TOKEN_LIFE_SHARE * min(life_s, 1e9)
        self._token, self._token_until = token, time.monotonic() + lasts_s
