"""From a `[[feeds]]` table to what its client needs."""

import ssl
from importlib.util import find_spec

from gateway.adapters.flights import MAX_BYTES
from gateway.adapters.tls import client_context
from gateway.common.errors import InputError
from gateway.site.feeds import FeedSettings
from protocols.source import Source

NO_EXTRA = (
    "[[feeds]] over AMQP need an extra. Install a C compiler and Python's headers (Debian's gcc "
    "and python3-dev), and then the gateway again with: pip install '.[amqp]'"
)


def has_amqp() -> bool:
    return find_spec("proton") is not None


def source_of(feed: FeedSettings) -> Source:
    """Raises InputError for a secret or a certificate that cannot be used."""
    place, tls, headers = f"[[feeds]] {feed.name!r}", None, {}
    if feed.is_encrypted:
        files = feed.certificate, feed.key, feed.ca_file
        tls = client_context(place, *files) or ssl.create_default_context()
    if feed.token:
        token = feed.token.reveal()
        if not (token.isascii() and token.isprintable()):
            raise InputError(f"{place} token: it is not one line of ASCII text. Correct it.")
        name = feed.token_header
        headers = {name: token} if name else {"Authorization": f"Bearer {token}"}
    password = feed.password.reveal() if feed.password else None
    queue = feed.queue or ""
    return Source(
        feed.url, MAX_BYTES, tls, feed.username, password, headers, queue, feed.virtual_host
    )
