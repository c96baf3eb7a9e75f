"""Builds the IEEE 2030.5 client."""

from gateway.adapters.tls import client_context
from gateway.adapters.utility.fleet_der import FleetDer
from gateway.common.errors import InputError
from gateway.demand_response.resource import DepotResource
from gateway.site.ieee2030_5 import Ieee20305Settings
from protocols.demand_response.memory import LinkMemory, VolatileMemory
from protocols.demand_response.values import Client
from protocols.ieee2030_5.values import Identity


def ieee_client(
    settings: Ieee20305Settings,
    resource: DepotResource,
    retry_s: float,
    memory: LinkMemory | None = None,
) -> Client:
    try:
        from protocols.ieee2030_5.client import Ieee20305Client
        from protocols.ieee2030_5.tls import Tls
    except ImportError:
        raise InputError(
            "[ieee2030_5] needs an extra. Remove the section, or install the gateway again with: "
            "pip install '.[ieee2030-5]'"
        ) from None
    files = settings.certificate, settings.key, settings.ca_file
    client_context("[ieee2030_5]", *files)  # for its message about a file that is no use
    tls = Tls(*files, check_hostname=settings.check_hostname, rsa=settings.rsa_server)
    identity = Identity(
        settings.lfdi or tls.lfdi,
        settings.pin,
        settings.connection_point_id,
        settings.enterprise_number,
    )
    der, memory = FleetDer(resource), memory or VolatileMemory()
    return Ieee20305Client(settings.url, tls, identity, resource, der, memory, retry_s)
