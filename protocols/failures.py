"""Why a request to a server failed, and what to do about it."""

import errno
import socket
import ssl
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from typing import NamedTuple

import aiohttp

# A judgement: a mistaken header must not keep the depot from its events for days.
_LONGEST_RETRY_AFTER_S = 3600.0
# OpenSSL's X509_V_ERR codes.
_CERTIFICATE_DATES, _CERTIFICATE_NAMES = (9, 10), (62, 64)
_UNREACHABLE = (errno.ENETUNREACH, errno.EHOSTUNREACH, errno.ENETDOWN)


class Peer(NamedTuple):
    """The words in which a remedy names the far end, and its keys in the site file."""

    name: str
    tls_keys: str
    address_keys: str


UTILITY = Peer("the utility", "ciphers", "url and version")
FEED_PROVIDER = Peer("the provider", "url", "url")


def network_cause(error: BaseException, url: str, peer: Peer = UTILITY) -> tuple[str, str]:
    """The cause of a request that got no reply, and its remedy."""
    chain = list(_causes(error))
    scheme = url.lower().partition(":")[0]
    for cause in chain:
        if isinstance(cause, ssl.SSLError) and not isinstance(cause, aiohttp.ClientError):
            return _tls_cause(cause, scheme, peer)
    if any(isinstance(cause, socket.gaierror) for cause in chain):
        return "DNS does not know the host's name", "Check url and this host's name server"
    numbers = {cause.errno for cause in chain if isinstance(cause, OSError)}
    if errno.ECONNREFUSED in numbers:
        return "the connection was refused", "Check the port in url, and that the server is running"
    if numbers.intersection(_UNREACHABLE):
        return "there is no route to the host", "Check the network"
    if any(isinstance(cause, aiohttp.ConnectionTimeoutError) for cause in chain):
        return "connecting timed out", "Check url, the network and any firewall"
    if any(isinstance(cause, TimeoutError) for cause in chain):
        return "the reply timed out", f"If this lasts, tell {peer.name}"
    return _broken_off(chain, scheme, peer)


def _broken_off(chain: list[BaseException], scheme: str, peer: Peer) -> tuple[str, str]:
    secure = scheme.endswith("s")
    connecting = any(isinstance(cause, aiohttp.ClientConnectorError) for cause in chain)
    closed = (ConnectionError, aiohttp.ServerDisconnectedError)
    if any(isinstance(cause, closed) for cause in chain):
        if secure and connecting:
            return "TLS failed: the server broke off the handshake", _handshake_remedy(peer)
        # In TLS 1.3 a server judges the client's certificate after the client's handshake is over.
        doubt = (
            f"{peer.name} accepts certificate and key" if secure else f"url should not be {scheme}s"
        )
        return (
            "the server closed the connection without a reply",
            f"If this lasts, check that {doubt}",
        )
    if any(isinstance(cause, aiohttp.ClientPayloadError) for cause in chain):
        return "the reply was cut short", f"If this lasts, tell {peer.name}"
    if any(isinstance(cause, aiohttp.ClientResponseError) for cause in chain):
        return "the reply is not HTTP", "Check the port in url, and whether it should be https"
    last = chain[-1]
    return getattr(last, "strerror", None) or type(last).__name__, "Check url and the network"


def _tls_cause(error: ssl.SSLError, scheme: str, peer: Peer) -> tuple[str, str]:
    if isinstance(error, ssl.SSLCertVerificationError):
        remedy = f"Give {peer.name}'s authority as ca_file"
        if error.verify_code in _CERTIFICATE_DATES:
            remedy = f"Check this host's clock, or tell {peer.name}"
        elif error.verify_code in _CERTIFICATE_NAMES:
            remedy = "Use the certificate's host name in url"
        why = error.verify_message.rstrip(".")
        return f"TLS failed: the server's certificate is not trusted: {why}", remedy
    reason = str(getattr(error, "reason", None) or "broken off").lower().replace("_", " ")
    if reason in ("wrong version number", "record layer failure"):
        return (
            "TLS failed: the server does not speak TLS",
            f"Check the port and the {scheme} in url",
        )
    if "alert" in reason and ("certificate" in reason or "unknown ca" in reason):
        cause = f"TLS failed: the server refused the depot's certificate: {reason}"
        return cause, f"Check certificate and key, and that {peer.name} has enrolled them"
    if "protocol" in reason:
        return f"TLS failed: {reason}", f"Ask {peer.name} for TLS 1.2 or later"
    return f"TLS failed in the handshake: {reason}", _handshake_remedy(peer)


def _handshake_remedy(peer: Peer) -> str:
    return f"Check {peer.tls_keys}, and that {peer.name} accepts certificate and key"


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__


def status_cause(status: int, identity: str, peer: Peer = UTILITY) -> tuple[str, str]:
    """An HTTP status in words, and its remedy. `identity` is the keys that say who the depot is."""
    try:
        cause = f"HTTP {status} {HTTPStatus(status).phrase}"
    except ValueError:
        cause = f"HTTP {status}"
    if status in (401, 403):
        return cause, f"Check {identity}"
    if 300 <= status < 400:
        return cause, "Redirects are not followed, so give the new address as url"
    if status >= 500:
        return cause, f"The fault is the server's; if it lasts, tell {peer.name}"
    return cause, f"Check {peer.address_keys}"


def retry_after_s(headers: Mapping[str, str], now: datetime) -> float | None:
    """RFC 9110, 10.2.3: seconds or a date. None if the header is missing or unreadable."""
    given = headers.get("Retry-After", "").strip()
    if given.isascii() and given.isdecimal():
        return min(float(given), _LONGEST_RETRY_AFTER_S)
    if (until := _http_date(given)) is None:
        return None
    # By the server's own clock where it gives one, since the two clocks may differ.
    wait_s = (until - (_http_date(headers.get("Date", "")) or now)).total_seconds()
    return min(max(wait_s, 0.0), _LONGEST_RETRY_AFTER_S)


def _http_date(text: str) -> datetime | None:
    try:
        moment = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
