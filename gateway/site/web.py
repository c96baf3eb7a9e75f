"""The site file's `[web]` table."""

from gateway.site.base import Address, Listen, Section


class WebSettings(Section):
    """The HTTP API and the dashboard."""

    listen: Listen = Address("127.0.0.1", 8000)
    """Where to serve them."""
