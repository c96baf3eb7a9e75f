"""TLS 1.2 with the standard's cipher suite, and why a handshake failed."""

import asyncio
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

from py20305.client.tls import TlsConfig, create_ssl_context
from py20305.security.identity import compute_lfdi

from protocols.failures import network_cause

# The standard's one suite comes first. The others serve the many load balancers that lack CCM.
_ECDSA_SUITES = (
    "ECDHE-ECDSA-AES128-CCM8:ECDHE-ECDSA-AES128-GCM-SHA256:ECDHE-ECDSA-AES256-GCM-SHA384"
)
_RSA_SUITES = "ECDHE-RSA-AES128-GCM-SHA256:ECDHE-RSA-AES256-GCM-SHA384:ECDHE-RSA-AES128-SHA256"
# From 3.2 on, OpenSSL offers CCM8 only at this level, on account of its short tag.
_ANY_STRENGTH = "@SECLEVEL=0"
_PROBE_TIMEOUT_S = 5.0  # as for any other connection


class Tls:
    """The depot's side of the handshake. Building it raises OSError for a file that is no use."""

    def __init__(
        self, certificate: Path, key: Path, ca_file: Path, *, check_hostname: bool, rsa: bool
    ) -> None:
        config = TlsConfig(certificate, key, ca_file, check_hostname)
        with_rsa = replace(config, ciphers=f"{_ECDSA_SUITES}:{_RSA_SUITES}:{_ANY_STRENGTH}")
        standard = replace(config, ciphers=f"{_ECDSA_SUITES}:{_ANY_STRENGTH}")
        self.context = create_ssl_context(with_rsa if rsa else standard)
        self._rsa_probe = None if rsa else create_ssl_context(with_rsa)
        self.lfdi = compute_lfdi(certificate.read_text(errors="replace")).upper()

    async def explain(self, error: BaseException, url: str) -> tuple[str, str]:
        """The cause of a request that got no reply, and its remedy."""
        cause, remedy = network_cause(error, url)
        if "handshake" in cause:
            if await self._passes_with_rsa(url):
                cause = "TLS failed: the server has an RSA certificate, not the standard's ECDSA"
                return cause, "Set rsa_server = true to accept it"
            return cause, (
                "Check that the utility accepts certificate and key, and offers TLS 1.2 with "
                "TLS_ECDHE_ECDSA_WITH_AES_128_CCM_8"
            )
        if "mismatch" in cause:
            remedy += ", or set check_hostname = false if it names none"
        if cause.startswith("TLS failed: ") and "protocol" in cause:
            remedy = "Ask the utility for TLS 1.2, which the standard requires"
        return cause, remedy

    async def _passes_with_rsa(self, url: str) -> bool:
        """A server never says which suites it wants, so only a second handshake can tell."""
        if self._rsa_probe is None:
            return False
        parts = urlsplit(url)
        try:
            async with asyncio.timeout(_PROBE_TIMEOUT_S):
                _, writer = await asyncio.open_connection(
                    parts.hostname, parts.port or 443, ssl=self._rsa_probe
                )
        except OSError:
            return False
        suite, *_ = writer.get_extra_info("cipher")
        writer.transport.abort()
        return "RSA" in suite
