"""Requests to an OpenADR 3 VTN: tokens, and lists that come in pages."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urljoin, urlsplit

import aiohttp

from protocols.demand_response.values import PayloadError, ServerBusyError, UtilityLinkError
from protocols.failures import status_cause
from protocols.openadr.link import fetch
from protocols.openadr.periods3 import parse_json

PAGE = 50  # the highest `limit` that OpenADR 3 allows
FORBIDDEN = 403
NOT_SERVED = (400, FORBIDDEN, 404, 405, 501)
"""How VTNs say that they do not have a thing, or not for this client."""
# A judgement: a list without end may not hold up the next poll.
_MOST_PAGES = 100
# A judgement: a token is renewed a little early, so that none lapses on the way.
_TOKEN_LIFE_SHARE = 0.9
# RFC 6749, 5.2. Other text in a refusal is not shown, as it might repeat the secret.
_OAUTH_REMEDIES = {
    "invalid_client": "Check client_id and client_secret",
    "invalid_scope": "Check scope",
    "unauthorized_client": "Ask the utility to allow this client the client_credentials grant",
}

Query = tuple[str, str]


@dataclass(frozen=True)
class Credentials:
    """The OAuth client credentials with which the VEN gets its tokens."""

    token_url: str | None
    """None leaves it to the VTN."""
    client_id: str
    secret: str = field(repr=False)
    scope: str | None = None


class StatusError(UtilityLinkError):
    """The VTN answered a request with an HTTP error."""

    def __init__(self, path: str, status: int) -> None:
        cause, remedy = status_cause(status, "client_id, client_secret and scope")
        super().__init__(f"the VTN answered /{path} with {cause}. {remedy}.")
        self.status = status


class TooManyError(UtilityLinkError):
    """A list is longer than it was allowed to be."""


class Api:
    """One VTN's REST interface, as one client."""

    def __init__(self, url: str, version: str, credentials: Credentials | None) -> None:
        self.session: aiohttp.ClientSession
        self.version = version
        self._url, self._credentials = url, credentials
        self._token, self._token_until = "", 0.0

    @property
    def identified(self) -> bool:
        return self._credentials is not None

    async def items(
        self, path: str, *query: Query, optional: bool = False, most_pages: int = _MOST_PAGES
    ) -> list[Any]:
        """With `optional`, a list that the VTN does not serve is empty."""
        items: list[Any] = []
        previous = None
        for _ in range(most_pages):
            paging = ("skip", str(len(items))), ("limit", str(PAGE))
            status, body = await self.request("GET", path, params=[*query, *paging])
            if optional and status in NOT_SERVED and not items:
                return []
            if status != 200:
                raise StatusError(path, status)
            page = parse_json(body)
            if not isinstance(page, list):
                raise PayloadError(f"/{path} is not a JSON list")
            if page == previous:  # it ignores paging, and has sent everything
                return items
            items, previous = items + page, page
            if len(page) < PAGE:
                return items
        remedy = "Name the depot's programs in program_ids" if path == "events" else ""
        raise TooManyError(
            f"/{path} has {most_pages * PAGE} items or more. {remedy or 'Tell the utility'}."
        )

    async def request(self, method: str, path: str, **options: Any) -> tuple[int, bytes]:
        url = f"{self._url}/{path}"
        if self._credentials is None:
            return await fetch(self.session, method, url, **options)
        # A token need not say when it expires, so a refusal renews it too.
        for renew in (time.monotonic() >= self._token_until, True):
            if renew:
                await self._renew(self._credentials)
            headers = {"Authorization": f"Bearer {self._token}"}
            status, body = await fetch(self.session, method, url, headers=headers, **options)
            if status not in (401, 403) or renew:
                break
        return status, body

    async def _renew(self, credentials: Credentials) -> None:
        self._token_until = 0.0
        own = f"{self._url}/auth/token"
        named = None if credentials.token_url else await self._named_issuer()
        try:
            if named and self._url.lower().startswith("https:") and not _is_https(named):
                raise UtilityLinkError(
                    f"the VTN's /auth/server names {named[:200]}, where the secret would not be "
                    "encrypted. Give token_url."
                )
            await self._get_token(credentials.token_url or named or own, credentials)
        except UtilityLinkError as error:
            if named in (None, own) or isinstance(error, ServerBusyError):
                raise
            # A VTN behind a proxy may name an address that only it can reach.
            with suppress(UtilityLinkError, PayloadError):
                await self._get_token(own, credentials)
                return
            raise

    async def _named_issuer(self) -> str | None:
        if self.version == "3.0":
            return None
        status, body = await fetch(self.session, "GET", f"{self._url}/auth/server")
        named = _json_object(body).get("tokenURL") if status == 200 else None
        with suppress(ValueError):
            if isinstance(named, str) and named and named.isprintable():
                url = urljoin(f"{self._url}/", named)
                return url if urlsplit(url).scheme in ("http", "https") else None
        return None

    async def _get_token(self, url: str, credentials: Credentials) -> None:
        form = {
            "grant_type": "client_credentials",
            "client_id": credentials.client_id,
            "client_secret": credentials.secret,
        } | ({"scope": credentials.scope} if credentials.scope else {})
        status, body = await fetch(self.session, "POST", url, data=form)
        reply = _json_object(body)
        token = reply.get("access_token") if status == 200 else None
        if not (isinstance(token, str) and token and token.isascii() and token.isprintable()):
            cause, remedy = status_cause(status, "client_id and client_secret")
            if (code := str(reply.get("error"))) in _OAUTH_REMEDIES:
                cause, remedy = f"{cause}, {code}", _OAUTH_REMEDIES[code]
            elif status < 500 and status not in (401, 403):
                remedy = "Check token_url, client_id, client_secret and scope"
            raise UtilityLinkError(f"{url} issued no token ({cause}). {remedy}.")
        life_s = reply.get("expires_in")
        lasts_s = math.inf
        if isinstance(life_s, int | float):
            lasts_s = _TOKEN_LIFE_SHARE * min(life_s, 1e9)
        self._token, self._token_until = token, time.monotonic() + lasts_s


def _is_https(url: str) -> bool:
    return urlsplit(url).scheme == "https"


def _json_object(body: bytes) -> dict[str, Any]:
    """Empty if it is anything else."""
    with suppress(PayloadError):
        if isinstance(found := parse_json(body), dict):
            return found
    return {}
