"""The adapters that a site file asks for, and which of its sections each one rests on."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

from gateway.adapters.ems import EmsAdapter
from gateway.adapters.forecast import ForecastFile
from gateway.adapters.meter import MeterAdapter
from gateway.adapters.utility import UtilityAdapter
from gateway.core import Core
from gateway.site.model import Site


class Adapter(Protocol):
    async def run(self) -> None: ...


@runtime_checkable
class Server(Protocol):
    async def start(self) -> None:
        """Open its ports, before each run. Raises InputError for one that cannot be used."""


class LinkKind(NamedTuple):
    name: str
    sections: tuple[str, ...]
    """A reload builds the adapter again when one of these changes, or a file that it names."""
    build: Callable[[Site, Core], Adapter | None]
    """Raises InputError for a secret or a certificate that cannot be used."""


def _mqtt(site: Site, core: Core) -> Adapter | None:
    if site.mqtt is None:
        return None
    from gateway.adapters.mqtt import MqttAdapter

    return MqttAdapter(site, core.controller, core.fleet, core.feed)


def _ems(protocol: str, site: Site, core: Core) -> Adapter:
    return EmsAdapter(site, core.controller, core.policy.fleet_kw, [protocol])


LINKS = (
    LinkKind(
        "the meters",
        ("meter", "extra_meters", "circuits"),
        lambda site, core: MeterAdapter(site, core.depot, core.utility.receive),
    ),
    LinkKind(
        "the utility link",
        ("openadr", "ieee2030_5"),
        lambda site, core: UtilityAdapter(site, core.depot, core.utility),
    ),
    # Apart, so that one's port being taken does not cost the EMS the other.
    LinkKind("the EMS's Modbus points", ("ems",), partial(_ems, "Modbus")),
    LinkKind("the EMS's BACnet points", ("ems",), partial(_ems, "BACnet")),
    LinkKind("the broker link", ("mqtt", "vehicles"), _mqtt),
    LinkKind(
        "the load forecast",
        ("policy",),
        lambda site, core: ForecastFile(core.depot, core.policy.accept_forecast),
    ),
)
