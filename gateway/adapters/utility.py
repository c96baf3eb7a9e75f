"""Runs the clients of the utility's servers."""

import asyncio
import warnings
from typing import Protocol

from gateway.adapters.tls import client_context
from gateway.common.errors import InputError
from gateway.demand_response.manager import EventManager
from gateway.demand_response.resource import DepotResource
from gateway.site.model import Site
from gateway.site.utility import Ieee20305Settings, OpenAdrSettings
from gateway.state.site_state import SiteState
from protocols.demand_response.values import EventListing
from protocols.openadr.link import VenConfig
from protocols.openadr.ven2 import Ven2
from protocols.openadr.ven3 import Credentials, Ven3

_LINK_NAMES = {"openadr": "OpenADR", "ieee2030_5": "IEEE 2030.5"}


class _Client(Protocol):
    async def run(self) -> None: ...


class UtilityAdapter:
    """Runs the OpenADR and IEEE 2030.5 clients, which bring events to the event manager.

    Building it reads the certificates and secrets, and raises InputError for a bad one.
    """

    def __init__(
        self, site: Site, state: SiteState, manager: EventManager, retry_s: float = 1.0
    ) -> None:
        self._state, self._manager = state, manager
        self._clients: dict[str, _Client] = {}
        if site.openadr:
            resource = DepotResource(manager, "openadr", _LINK_NAMES["openadr"])
            self._clients["openadr"] = _ven(site.openadr, resource, retry_s)
        if site.ieee2030_5:
            resource = DepotResource(manager, "ieee2030_5", _LINK_NAMES["ieee2030_5"])
            self._clients["ieee2030_5"] = _ieee_client(site.ieee2030_5, resource, retry_s)

    async def run(self) -> None:
        for source in _LINK_NAMES.keys() - self._clients.keys():
            # Nobody could ever cancel the stored events of a link that has been removed.
            self._manager.receive(source, EventListing([], complete=True))
        try:
            async with asyncio.TaskGroup() as tasks:
                for client in self._clients.values():
                    tasks.create_task(client.run())
                await asyncio.Event().wait()
        finally:
            for source in self._clients:
                self._state.links.forget(_LINK_NAMES[source])


def _ven(settings: OpenAdrSettings, resource: DepotResource, retry_s: float) -> _Client:
    config = VenConfig(
        url=settings.url,
        name=settings.ven_name,
        ven_id=settings.ven_id or "",
        targets=settings.targets,
        resource_id=settings.resource_id,
        poll_s=settings.poll_seconds,
        tls=client_context("[openadr]", settings.certificate, settings.key, settings.ca_file),
        retry_s=retry_s,
    )
    if settings.version != "2.0b":
        credentials = None
        if settings.client_id and settings.client_secret:
            token_url = settings.token_url or f"{settings.url}/auth/token"
            credentials = Credentials(
                token_url, settings.client_id, settings.client_secret.reveal()
            )
        return Ven3(config, resource, settings.version, credentials)
    if not (settings.sign_messages or settings.vtn_fingerprint):
        return Ven2(config, resource)
    with warnings.catch_warnings(action="ignore"):  # signxml warns of key types not used here
        from protocols.openadr.signatures import Signer, Verifier

    signer = None
    if settings.sign_messages and settings.certificate and settings.key:
        signer = Signer(settings.certificate.read_bytes(), settings.key.read_bytes())
    verifier = Verifier(settings.vtn_fingerprint) if settings.vtn_fingerprint else None
    return Ven2(config, resource, signer, verifier)


def _ieee_client(settings: Ieee20305Settings, resource: DepotResource, retry_s: float) -> _Client:
    try:
        from py20305.client.tls import TlsConfig

        from protocols.ieee2030_5.client import Ieee20305Client
    except ImportError:
        raise InputError(
            "[ieee2030_5] needs an extra. Install depot-gateway[ieee2030-5], or remove the section."
        ) from None
    files = settings.certificate, settings.key, settings.ca_file
    client_context("[ieee2030_5]", *files)
    tls = TlsConfig(*files, check_hostname=settings.check_hostname)
    return Ieee20305Client(settings.url, tls, resource, retry_s=retry_s)
