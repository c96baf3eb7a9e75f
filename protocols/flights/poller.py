"""Fetches a feed's body from an HTTP address, whenever it has changed."""

import base64
import hashlib
from datetime import UTC, datetime

import aiohttp

from protocols.failures import FEED_PROVIDER, network_cause, retry_after_s, status_cause
from protocols.source import Source

# A judgement: time for 2 MB over a slow link. A server that drips must not hold the poll for good.
_TIMEOUT = aiohttp.ClientTimeout(total=30, connect=10)
_ACCEPT = "application/xml, text/xml, application/json, */*;q=0.1"
# RFC 9110, 13.1: each header of a reply, and the one that asks whether it still holds.
_VALIDATORS = {"ETag": "If-None-Match", "Last-Modified": "If-Modified-Since"}


class Poller:
    """Asks one address for its body, and remembers enough to tell when that is new."""

    def __init__(self, source: Source) -> None:
        self.retry_after_s = 0.0
        """How long the server asked to be left alone, in its last reply."""
        self._source = source
        self._headers = {"Accept": _ACCEPT} | source.headers
        if source.username:
            login = base64.b64encode(f"{source.username}:{source.password}".encode())
            self._headers["Authorization"] = f"Basic {login.decode()}"
        self._conditions: dict[str, str] = {}
        self._digest = b""

    async def fetch(self) -> bytes | None:
        """None if there is nothing new. Raises SourceError."""
        source, self.retry_after_s = self._source, 0.0
        try:
            async with (
                aiohttp.ClientSession(timeout=_TIMEOUT) as session,
                session.get(
                    source.url,
                    headers=self._headers | self._conditions,
                    ssl=source.tls or True,
                    allow_redirects=False,  # one would take the token to another host
                ) as reply,
            ):
                return await self._new_body(reply)
        except (aiohttp.ClientError, OSError, UnicodeError) as error:
            raise source.failure(*network_cause(error, source.url, FEED_PROVIDER)) from None

    async def _new_body(self, reply: aiohttp.ClientResponse) -> bytes | None:
        source = self._source
        if reply.status in (204, 304):
            return None
        if reply.status != 200:
            self.retry_after_s = retry_after_s(reply.headers, datetime.now(UTC)) or 0.0
            cause, remedy = status_cause(reply.status, "the login or the token", FEED_PROVIDER)
            raise source.failure(cause, "Raise poll_seconds" if reply.status == 429 else remedy)
        body = bytearray()
        async for chunk in reply.content.iter_any():
            body += chunk
            if len(body) > source.most_bytes:
                cause = f"the reply is over {source.most_bytes / 1e6:g} MB"
                raise source.failure(cause, "Ask for fewer flights")
        self._conditions = {
            ask: value
            for name, ask in _VALIDATORS.items()
            if (value := reply.headers.get(name)) and value.isprintable()
        }
        before, self._digest = self._digest, hashlib.sha256(body).digest()
        return None if self._digest == before else bytes(body)
