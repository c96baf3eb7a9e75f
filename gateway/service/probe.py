"""Tries the devices and servers that a site file names. It changes nothing."""

import asyncio
from urllib.parse import urlsplit

from gateway.adapters.feeds.probe import probe_feed
from gateway.adapters.meter.probe import ProbeFinding, probe_meters
from gateway.adapters.mqtt import probe_broker
from gateway.service.back_end_probe import probe_back_end
from gateway.site.model import Site

# A judgement: time for a slow link, while someone waits at a terminal.
_TIMEOUT_S = 5.0


async def probe_site(site: Site) -> list[ProbeFinding]:
    probes = await probe_meters(site)
    probes += await probe_back_end(site)
    if site.mqtt:
        probes.append(ProbeFinding("MQTT broker", "login", problem=await probe_broker(site.mqtt)))
    probes += await asyncio.gather(*(probe_feed(feed, site) for feed in site.feeds))
    for name, server in (("OpenADR", site.openadr), ("IEEE 2030.5", site.ieee2030_5)):
        if server:
            probes.append(ProbeFinding(name, "connection", problem=await _reach(server.url)))
    return probes


async def _reach(url: str) -> str | None:
    """Only a connection: registering would answer the utility's events."""
    parts = urlsplit(url)
    port = parts.port or (443 if parts.scheme == "https" else 80)
    try:
        async with asyncio.timeout(_TIMEOUT_S):
            _, writer = await asyncio.open_connection(parts.hostname, port)
    except OSError as error:
        cause = error.strerror or "no answer"
        return f"Cannot reach {parts.hostname}:{port} ({cause}). Check the url and the firewall."
    writer.close()
    return None
