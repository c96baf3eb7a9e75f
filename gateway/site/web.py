"""The site file's `[web]` table."""

from typing import Literal, Self

from pydantic import model_validator

from gateway.site.base import Address, Listen, Name, Secret, Section, SitePath

Role = Literal["viewer", "operator"]


class Token(Section):
    """One person's or system's key to the API and the dashboard."""

    name: Name
    """Who holds it. Every action is logged under this name."""
    role: Role = "viewer"
    """A `viewer` reads. An `operator` also acts."""
    token: Secret
    """At least 16 characters, such as `openssl rand -hex 24` prints."""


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
