"""The site file's `[web]` table."""

import hashlib
import ssl
from functools import cached_property
from typing import Literal, NamedTuple, Self

from pydantic import model_validator

from gateway.common.errors import InputError
from gateway.site.base import (
    Address,
    Listen,
    Name,
    NonNegative,
    Secret,
    Section,
    SitePath,
    is_web_address,
)

Role = Literal["viewer", "operator", "feed"]
# A judgement: even in hex this is 64 bits, too many to guess over a network.
_SHORTEST_TOKEN = 16


class Token(Section):
    """One person's or system's key to the API and the dashboard."""

    name: Name
    """Who holds it. Every action is logged under this name."""
    role: Role = "viewer"
    """A `viewer` reads. An `operator` also acts. A `feed` only sends flights and forecasts."""
    token: Secret
    """At least 16 characters, such as `openssl rand -hex 24` prints."""


class Access(NamedTuple):
    """The secrets of `[web]`, as they were when the site file was loaded."""

    holders: dict[bytes, Token]
    """By digest, so that the time a look-up takes says nothing of any token."""
    tls: ssl.SSLContext | None
    webhook: str | None

    def holder_of(self, secret: str) -> Token | None:
        return self.holders.get(_digest(secret))


class WebSettings(Section):
    """The HTTP API and the dashboard."""

    listen: Listen = Address("127.0.0.1", 8000)
    """Where to serve them. On any address but loopback, reading needs a token too."""
    tokens: list[Token] = []
    """Every change needs an operator's."""
    certificate: SitePath | None = None
    """A PEM certificate chain. With it the server speaks HTTPS only."""
    key: SitePath | None = None
    """The certificate's unencrypted PEM key, unless that is in the same file."""
    alarm_webhook: Secret | None = None
    """A URL that is sent each alarm as it starts and as it ends."""
    feed_silent_minutes: NonNegative = 0
    """Raise an alarm when nothing usable has been posted to `/api/v1/feed` for this long. 0 for
    never."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.listen.is_loopback and not self.tokens:
            raise ValueError(
                f"on {self.listen} reading needs a token, and there is none; add [[web.tokens]] "
                "with a name, a role and a token, or listen on 127.0.0.1"
            )
        names = [token.name for token in self.tokens]
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise ValueError(f"two tokens have the name {twice!r}; rename one")
        if self.key and not self.certificate:
            raise ValueError("key needs a certificate; add certificate, or remove key")
        return self

    @cached_property
    def access(self) -> Access:
        """Read once, so that a changed file counts from the next reload. Raises InputError."""
        return Access(_holders(self.tokens), self._tls(), self._webhook())

    def _tls(self) -> ssl.SSLContext | None:
        if self.certificate is None:
            return None
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            # An empty password makes an encrypted key fail, where none would prompt for one.
            context.load_cert_chain(self.certificate, self.key, password="")
        except OSError as error:
            raise InputError(
                f"[web] certificate: cannot use {self.certificate} with the key in "
                f"{self.key or 'that file'} ({error.strerror}). Give PEM files that belong "
                "together, the key unencrypted."
            ) from None
        return context

    def _webhook(self) -> str | None:
        if self.alarm_webhook is None:
            return None
        url = self.alarm_webhook.reveal()
        if not is_web_address(url):
            raise InputError(
                "[web] alarm_webhook: this is not a web address. Write a whole one, such as "
                '"https://alerts.example.com/hook".'
            )
        return url


def _digest(secret: str) -> bytes:
    return hashlib.sha256(secret.encode()).digest()


def _holders(tokens: list[Token]) -> dict[bytes, Token]:
    holders: dict[bytes, Token] = {}
    for token in tokens:
        secret = token.token.reveal()
        if len(secret) < _SHORTEST_TOKEN or not all("!" <= c <= "~" for c in secret):
            raise InputError(
                f"[[web.tokens]]: the token of {token.name!r} must be {_SHORTEST_TOKEN} or more "
                "ASCII characters with no space. Make one with `openssl rand -hex 24`."
            )
        if (other := holders.setdefault(_digest(secret), token)) is not token:
            raise InputError(
                f"[[web.tokens]]: {other.name!r} and {token.name!r} have the same token, so the "
                "log could not tell them apart. Give each its own."
            )
    return holders
