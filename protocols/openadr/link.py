"""What both VENs share: their settings, and bounded HTTP requests."""

import ssl
from dataclasses import dataclass
from typing import Any

import aiohttp

from protocols.demand_response.values import PayloadError, UtilityLinkError
from protocols.openadr.values import MAX_BYTES

DEFAULT_POLL_S = 10.0  # openleadr's default too
# A judgement: time for a slow server's long list. A request that hangs delays every later poll.
_TIMEOUT = aiohttp.ClientTimeout(total=20, sock_connect=5)


class NoConnectionError(UtilityLinkError):
    """The server may be down, and may come back without its records."""


@dataclass(frozen=True)
class VenConfig:
    """Where the VTN is, and who the depot is to it."""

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
        raise UtilityLinkError(
            f"TLS failed ({error}). Check certificate, key and ca_file."
        ) from None
    except (aiohttp.ClientError, OSError) as error:
        cause = "no answer in time" if isinstance(error, TimeoutError) else type(error).__name__
        kind = UtilityLinkError
        if isinstance(error, aiohttp.ClientConnectorError):
            kind, cause = NoConnectionError, "no connection"
        raise kind(f"cannot reach {url} ({cause}). Check url and the network.") from None
