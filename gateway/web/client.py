"""Asks a running gateway for its status. No proxy and no redirect ever sees the token."""

import http.client
import json
import ssl
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast
from urllib.parse import urlsplit

from gateway.common.errors import InputError
from gateway.site.base import Address
from gateway.web.schemas.status import Status

if TYPE_CHECKING:
    from gateway.site.web import WebSettings

# A judgement: time for a busy gateway, while someone waits at a terminal.
_TIMEOUT_S = 10.0


class GatewayUnreachableError(Exception):
    pass


class Target(NamedTuple):
    """Where a gateway answers, and the token and TLS settings to ask it with."""

    address: Address
    prefix: str
    tls: ssl.SSLContext | None
    token: str | None


def locate(site_or_url: str, token: str | None) -> Target:
    if token and not all("!" <= c <= "~" for c in token):
        raise InputError("A token is ASCII with no space, and this is not. Check it.")
    if "://" not in site_or_url:
        from gateway.site.reader import load_site

        return target_of(load_site(Path(site_or_url)).web, token)
    with suppress(ValueError):
        url = urlsplit(site_or_url)
        if url.scheme in ("http", "https") and url.hostname:
            tls = ssl.create_default_context() if url.scheme == "https" else None
            address = Address(url.hostname, url.port or (443 if tls else 80))
            return Target(address, url.path.rstrip("/"), tls, token)
    raise InputError("That is no gateway's address. Write it like http://127.0.0.1:8000.")


def target_of(web: "WebSettings", token: str | None = None) -> Target:
    tls = None
    if not web.listen.is_loopback:
        readers = (held for held in web.tokens if held.role != "feed")
        for held in sorted(readers, key=lambda held: held.role != "viewer"):
            with suppress(InputError):  # a credential can be read only by the service
                token = token or held.token.reveal()
    if web.certificate:
        try:
            tls = ssl.create_default_context(cafile=web.certificate)
        except OSError as error:
            raise InputError(
                f"{web.certificate}: cannot use this certificate ({error.strerror}). Check its "
                "permissions, or give the gateway's address in place of the site file."
            ) from None
        # The site's own certificate is trusted, whoever signed it and whichever host it names.
        tls.check_hostname = False
        tls.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return Target(web.listen.dialled, "", tls, token)


def fetch_status(target: Target) -> Status:
    address = target.address
    try:
        code, body = _get(target)
    except ssl.SSLCertVerificationError as error:
        raise InputError(
            f"The certificate of {address} is not trusted ({error.verify_message}). Use the name "
            "that it was issued for, and set SSL_CERT_FILE to its authority's PEM file."
        ) from None
    except (OSError, UnicodeError, http.client.HTTPException) as error:
        cause = getattr(error, "strerror", None) or type(error).__name__
        raise GatewayUnreachableError(
            f"No gateway answers at {address} ({cause}). Check that it runs, and give its site "
            "file or its address."
        ) from None
    if code == 401:
        cause = "does not know this token" if target.token else "needs a token"
        raise InputError(f"The gateway {cause}. Give one with --token-file or DEPOT_GATEWAY_TOKEN.")
    with suppress(ValueError):
        status = json.loads(body)
        if isinstance(status, dict) and status.keys() >= Status.__required_keys__:
            return cast(Status, status)
    raise GatewayUnreachableError(
        f"What answers at {address} (HTTP {code}) is no gateway. Check the address."
    )


def _get(target: Target) -> tuple[int, bytes]:
    connection = (
        http.client.HTTPSConnection(*target.address, timeout=_TIMEOUT_S, context=target.tls)
        if target.tls
        else http.client.HTTPConnection(*target.address, timeout=_TIMEOUT_S)
    )
    with closing(connection):
        headers = {"authorization": f"Bearer {target.token}"} if target.token else {}
        connection.request("GET", f"{target.prefix}/api/v1/status", headers=headers)
        reply = connection.getresponse()
        return reply.status, reply.read()
