"""What both VENs share: their settings, and bounded HTTP requests."""

import ssl
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import aiohttp

from protocols.demand_response.values import PayloadError, ServerBusyError, UtilityLinkError
from protocols.failures import network_cause, retry_after_s, status_cause
from protocols.openadr.values import MAX_BYTES

DEFAULT_POLL_S = 10.0  # openleadr's default too
# A judgement: time for a slow server's long list. A request that hangs delays every later poll.
_TIMEOUT = aiohttp.ClientTimeout(total=20, sock_connect=5)
LASTING_REFUSALS = 3
"""A judgement: a message that is refused this often in a row is refused for a reason."""


class NoConnectionError(UtilityLinkError):
    """The server may be down, and may come back without its records."""


class _AwayError(ServerBusyError, NoConnectionError):
    """The server is out of service, and says for how long."""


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
    program_ids: tuple[str, ...] = ()
    create_ven: bool = True


def open_session(config: VenConfig) -> aiohttp.ClientSession:
    # A server may close a kept connection just as it is used again, which would look like a fault.
    connector = aiohttp.TCPConnector(ssl=config.tls or True, force_close=True)
    return aiohttp.ClientSession(connector=connector, timeout=_TIMEOUT)


async def fetch(
    session: aiohttp.ClientSession, method: str, url: str, **options: Any
) -> tuple[int, bytes]:
    """Redirects are not followed: they would take credentials to another host.

    It raises for 429 and 503, so that no other request follows too soon.
    """
    try:
        async with session.request(method, url, allow_redirects=False, **options) as response:
            if response.status in (429, 503):
                raise _busy(response)
            body = bytearray()
            async for chunk in response.content.iter_chunked(65536):
                body += chunk
                if len(body) > MAX_BYTES:
                    raise PayloadError(f"it is larger than {MAX_BYTES // 1_000_000} MB")
            return response.status, bytes(body)
    except (aiohttp.ClientError, OSError) as error:
        cause, remedy = network_cause(error, url)
        raise NoConnectionError(f"cannot reach {url}: {cause}. {remedy}.") from None


def _busy(response: aiohttp.ClientResponse) -> UtilityLinkError:
    cause, remedy = status_cause(response.status, "")
    wait_s = retry_after_s(response.headers, datetime.now(UTC))
    if response.status == 429:
        remedy = "If this repeats, raise poll_seconds"
    elif wait_s is None:
        return NoConnectionError(f"the VTN is out of service ({cause}). {remedy}.")
    pause = "a pause" if wait_s is None else f"a pause of {wait_s:.0f} s"
    kind = ServerBusyError if response.status == 429 else _AwayError
    return kind(f"the VTN asks for {pause} ({cause}). {remedy}.", wait_s)
