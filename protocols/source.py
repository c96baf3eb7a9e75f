"""What the AMQP subscriber and the HTTP poller share: the server, and the ways it can fail."""

import ssl
from dataclasses import dataclass, field
from urllib.parse import urlsplit


class SourceError(Exception):
    """The server cannot be used now. The text has the cause and the remedy, and no secret."""


@dataclass(frozen=True, slots=True)
class Source:
    """A server that has flights, and the credentials for it."""

    url: str = field(repr=False)
    most_bytes: int
    """The largest body to take."""
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    headers: dict[str, str] = field(default_factory=dict, repr=False)
    queue: str = ""
    virtual_host: str | None = None

    def failure(self, cause: str, remedy: str) -> SourceError:
        """It names only the host, as a path or a query may hold a key."""
        return SourceError(f"{urlsplit(self.url).netloc}: {cause}. {remedy}.")
