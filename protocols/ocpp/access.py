"""The three security profiles: who a station is, and the TLS that carries it."""

import base64
import hmac
import ssl
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from protocols.ocpp.values import Access

# OCPP requires the two plain RSA suites, which Python no longer offers by default.
_CIPHERS = "ECDHE+AESGCM:ECDHE+CHACHA20:AES128-GCM-SHA256:AES256-GCM-SHA384"
_HEX_KEY_LENGTHS = range(32, 41)  # OCPP 1.6's AuthorizationKey is 16 to 20 bytes


class TlsError(ValueError):
    """A certificate or key cannot be used. The message names the file."""


def server_context(pairs: Sequence[tuple[Path, Path]], client_ca: Path | None) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(_CIPHERS)
    for certificate, key in pairs:
        try:
            # Without a password of its own, OpenSSL would prompt for one.
            context.load_cert_chain(certificate, key, password="")
        except OSError as error:
            raise TlsError(
                f"{certificate} and {key}: cannot use this certificate and key ({error.strerror})."
                " Give a PEM certificate and its own key, not encrypted."
            ) from None
    if client_ca:
        try:
            context.load_verify_locations(client_ca)
        except OSError as error:
            raise TlsError(
                f"{client_ca}: cannot use this authority ({error.strerror}). Give a PEM file."
            ) from None
        # Optional, so that stations with passwords can share the port.
        context.verify_mode = ssl.CERT_OPTIONAL
    return context


def refusal(
    station: str, access: Access, authorization: str | None, certificate: dict[str, Any] | None
) -> str | None:
    """Why a station may not connect, or None. TLS has already checked the certificate's chain."""
    if access.certificate_name:
        return _certificate_refusal(access, certificate)
    if access.password:
        return _password_refusal(station, access.password, authorization)
    return None


def _subject(certificate: dict[str, Any] | None) -> list[tuple[str, str]]:
    return [pair for part in (certificate or {}).get("subject", ()) for pair in part]


def common_name(certificate: dict[str, Any] | None) -> str | None:
    """None unless it has exactly one."""
    names = [value for key, value in _subject(certificate) if key == "commonName"]
    return names[0] if len(names) == 1 else None


def _certificate_refusal(access: Access, certificate: dict[str, Any] | None) -> str | None:
    if not certificate:
        return "it showed no certificate"
    subject = _subject(certificate)
    if common_name(certificate) != access.certificate_name:
        return f"its certificate is not in the name of {access.certificate_name}"
    if access.organization and ("organizationName", access.organization) not in subject:
        return f"its certificate does not name the organization {access.organization}"
    return None


def _password_refusal(station: str, password: str, authorization: str | None) -> str | None:
    scheme, _, token = (authorization or "").partition(" ")
    if scheme.lower() != "basic":
        return "it sent no password"
    try:
        given = base64.b64decode(token.strip(), validate=True)
    except ValueError:
        return "its Authorization header is damaged"
    user = f"{station}:".encode()
    if not given.startswith(user):
        return "its user name is not its id"
    if any(hmac.compare_digest(given[len(user) :], form) for form in _forms(password)):
        return None
    return "its password is wrong"


def logins(station: str, password: str) -> list[str]:
    """The Authorization headers in which a station may send that password."""
    secrets = (f"{station}:".encode() + form for form in _forms(password))
    return [f"Basic {base64.b64encode(secret).decode()}" for secret in secrets]


def _forms(password: str) -> list[bytes]:
    forms = [password.encode()]
    if len(password) in _HEX_KEY_LENGTHS:  # A 1.6 key is set in hex and sent as bytes.
        with suppress(ValueError):
            forms.append(bytes.fromhex(password))
    return forms
