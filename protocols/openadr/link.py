"""What both VENs share: bounded HTTP requests, and a loop that outlives every failure."""

import asyncio
import logging
import random
import ssl
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import aiohttp

from protocols.grid import LinkError, PayloadError, Resource
from protocols.openadr.values import MAX_BYTES

log = logging.getLogger(__name__)

DEFAULT_POLL_S = 10.0
_TIMEOUT = aiohttp.ClientTimeout(total=20, sock_connect=5)
_QUICK_RETRIES = 40


class NoConnectionError(LinkError):
    """The server may be down, and may come back without its records."""


@dataclass(frozen=True)
class VenConfig:
    url: str
    name: str
    ven_id: str = ""
    targets: tuple[str, ...] = ()
    resource_id: str = "depot"
    poll_s: float | None = None
    tls: ssl.SSLContext | None = None
    retry_s: float = 1.0
    """The first pause after a failure. Later ones are multiples of it."""


def open_session(config: VenConfig) -> aiohttp.ClientSession:
    # A server may close a kept connection just as it is used again, which would look like a fault.
    connector = aiohttp.TCPConnector(ssl=config.tls or True, force_close=True)
    return aiohttp.ClientSession(connector=connector, timeout=_TIMEOUT)


async def fetch(
    session: aiohttp.ClientSession, method: str, url: str, **options: Any
) -> tuple[int, bytes]:
    """Redirects are not followed: they would take credentials to another host."""
    try:
        async with session.request(method, url, allow_redirects=False, **options) as response:
            body = bytearray()
            async for chunk in response.content.iter_chunked(65536):
                body += chunk
                if len(body) > MAX_BYTES:
                    raise PayloadError(f"it is larger than {MAX_BYTES // 1_000_000} MB")
            return response.status, bytes(body)
    except (aiohttp.ClientSSLError, ssl.SSLError) as error:
        raise LinkError(f"TLS failed ({error}). Check certificate, key and ca_file.") from None
    except (aiohttp.ClientError, OSError) as error:
        cause = "no answer in time" if isinstance(error, TimeoutError) else type(error).__name__
        kind = LinkError
        if isinstance(error, aiohttp.ClientConnectorError):
            kind, cause = NoConnectionError, "no connection"
        raise kind(f"cannot reach {url} ({cause}). Check url and the network.") from None


async def keep_trying(
    step: Callable[[], Awaitable[float]], resource: Resource, retry_s: float
) -> NoReturn:
    """Repeat `step`, which returns the pause before the next, and report the link's health."""
    failures = 0
    while True:
        try:
            pause_s = await step()
        except Exception as error:
            resource.link_changed(False, _explain(error, first=not failures))
            longest = 8 if failures < _QUICK_RETRIES else 60
            pause_s = retry_s * min(2 ** min(failures, 6), longest) * random.uniform(0.8, 1)
            failures += 1
        else:
            resource.link_changed(True, "")
            failures = 0
        await asyncio.sleep(pause_s)


def _explain(error: Exception, *, first: bool) -> str:
    if isinstance(error, LinkError):
        return str(error)
    if isinstance(error, PayloadError):
        return f"a reply was refused: {error}. Check url, or tell the utility."
    if first:
        log.error("The utility link failed on a reply", exc_info=error)
    return f"a reply could not be handled ({type(error).__name__}). Please report this."
