"""Bounded requests to the server: single resources, paged lists, and what is sent."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from typing import NamedTuple
from urllib.parse import urljoin, urlsplit

import aiohttp
from py20305.client.connector import Ieee2030TCPConnector

from protocols.demand_response.values import PayloadError, ServerBusyError, UtilityLinkError
from protocols.failures import retry_after_s, status_cause
from protocols.ieee2030_5.elements import Element, name_of, parse, rate_s
from protocols.ieee2030_5.tls import Tls

_MEDIA_TYPE = "application/sep+xml"
# A judgement: time for a slow server's long page. A request that hangs delays every later one.
_TIMEOUT = aiohttp.ClientTimeout(total=20, sock_connect=5)
_PAGE_SIZE = 255  # a page's count of results was a UInt8 in the first edition
# Judgements: several times a full page of controls, and more pages than any aggregator has devices
# for, so that a faulty server can fill neither the memory nor the day.
_MOST_BYTES, _MOST_PAGES = 2_000_000, 400


class RefusedError(UtilityLinkError):
    """The server is there, but one request came to nothing. Others may still succeed."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status

    @property
    def is_final(self) -> bool:
        """The fault lies in the request, so the same one is unlikely ever to pass."""
        return self.status is None or (self.status < 500 and self.status not in (401, 403))


class Listing(NamedTuple):
    """The entries of a list resource."""

    entries: list[Element]
    whole: bool
    """False if an entry may have been missed, as when the list changed between two pages."""
    poll_s: int | None


class _Page(NamedTuple):
    entries: list[Element]
    total: int | None
    poll_s: int | None


class Server:
    """The server at `url`. Requests are made inside `visit`."""

    def __init__(self, url: str, tls: Tls) -> None:
        self.url, self._tls = url, tls
        self._session: aiohttp.ClientSession | None = None
        self._positions: dict[str, int] = {}

    @asynccontextmanager
    async def visit(self) -> AsyncIterator[None]:
        """One handshake serves a round of requests. No connection is left to go stale after it."""
        connector = Ieee2030TCPConnector(ssl=self._tls.context)
        async with aiohttp.ClientSession(connector=connector, timeout=_TIMEOUT) as self._session:
            yield

    async def get(self, href: str, kind: str, **query: int) -> Element | None:
        """None if the server says that there is no content."""
        status, body, _ = await self._request("GET", href, None, query)
        try:
            return None if status == 204 else parse(body, kind)
        except PayloadError as error:
            raise RefusedError(
                f"the reply to GET {href[:100]} was refused: {error}. Check url, or tell the "
                "utility."
            ) from None

    async def read_list(
        self, href: str, kind: str, until: Callable[[Element], bool] | None = None
    ) -> Listing:
        """Every entry, or those as far as the page on which one satisfies `until`."""
        entries: list[Element] = []
        totals, known, poll_s = set[int](), set[str | None](), None
        for _ in range(_MOST_PAGES):
            page = await self._page(href, kind, len(entries))
            hrefs = {entry.get("href") for entry in page.entries} - {None}
            if hrefs & known:
                break  # the list has shifted, or the server ignores the start
            known |= hrefs
            entries += page.entries
            totals.add(len(entries) if page.total is None else page.total)
            poll_s = poll_s or page.poll_s
            all_read = len(entries) >= max(totals)
            if all_read or not page.entries or (until and any(map(until, page.entries))):
                return Listing(entries, all_read and len(totals) == 1, poll_s)
        return Listing(entries, False, poll_s)

    async def find(self, href: str, kind: str, wanted: Callable[[Element], bool]) -> Listing:
        """The wanted entry alone, if any. An aggregator's list is long, so its place is noted."""
        if position := self._positions.pop(href, 0):
            entries, _, poll_s = await self._page(href, kind, position, 1)
            if entries and wanted(entries[0]):
                self._positions[href] = position
                return Listing(entries[:1], True, poll_s)
        listing = await self.read_list(href, kind, wanted)
        for position, entry in enumerate(listing.entries):
            if wanted(entry):
                self._positions[href] = position
                return Listing([entry], True, listing.poll_s)
        return listing._replace(entries=[])

    async def send(self, method: str, href: str, document: bytes) -> str | None:
        """Returns the address of what it made, if the server gives one."""
        return (await self._request(method, href, document, {}))[2]

    async def _page(self, href: str, kind: str, start: int, size: int = _PAGE_SIZE) -> _Page:
        root = await self.get(href, f"{kind}List", s=start, l=size)
        if root is None:
            return _Page([], None, None)
        total = root.get("all", "").strip()
        return _Page(
            [entry for entry in root if name_of(entry) == kind],
            int(total) if total.isdecimal() else None,
            rate_s(root.get("pollRate")),
        )

    async def _request(
        self, method: str, href: str, document: bytes | None, query: dict[str, int]
    ) -> tuple[int, bytes, str | None]:
        assert self._session is not None
        url, what = self._resolved(href), f"{method} {href[:100]}"
        headers = {"Accept": _MEDIA_TYPE} | ({"Content-Type": _MEDIA_TYPE} if document else {})
        try:
            async with self._session.request(
                method, url, params=query, data=document, headers=headers, allow_redirects=False
            ) as reply:
                _check_status(what, reply)
                body = bytearray()
                async for chunk in reply.content.iter_any():
                    body += chunk
                    if len(body) > _MOST_BYTES:
                        raise RefusedError(f"the reply to {what} is too large. Tell the utility.")
                return reply.status, bytes(body), reply.headers.get("Location")
        except (aiohttp.ClientError, OSError) as error:
            cause, remedy = await self._tls.explain(error, self.url)
            raise UtilityLinkError(f"cannot reach {self.url} ({cause}). {remedy}.") from None

    def _resolved(self, href: str) -> str:
        """The depot's certificate and readings go only to the server that the site file names."""
        try:
            url = urljoin(self.url, href)
            if _origin(url) == _origin(self.url):
                return url
        except ValueError:
            pass
        raise RefusedError(
            f"the link {href[:100]!r} leads away from url, and is not followed. Tell the utility."
        )


def _origin(url: str) -> tuple[str, str | None, int]:
    parts = urlsplit(url)
    return parts.scheme, parts.hostname, parts.port or (443 if parts.scheme == "https" else 80)


def _check_status(what: str, reply: aiohttp.ClientResponse) -> None:
    if 200 <= reply.status < 300:
        return
    cause, remedy = status_cause(reply.status, "that the utility has enrolled certificate and lfdi")
    wait_s = retry_after_s(reply.headers, datetime.now(UTC))
    if reply.status == 429 or (wait_s is not None and reply.status >= 400):
        until = "" if wait_s is None else f" for {wait_s:.0f} s"
        raise ServerBusyError(
            f"the server is busy ({cause}), and is left alone{until}. If this lasts, tell the "
            "utility.",
            wait_s,
        )
    if 400 <= reply.status < 500 and reply.status not in (401, 403):
        remedy = "Check url, or tell the utility"
    raise RefusedError(f"{what} got {cause}. {remedy}.", reply.status)
