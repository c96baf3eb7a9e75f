"""The adapters that a site file asks for, and which of its sections each one rests on."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

from gateway.adapters.ems import EmsAdapter
from gateway.adapters.feeds.adapter import FeedsAdapter
from gateway.adapters.feeds.silence import SilenceWatch
from gateway.adapters.forecast import ForecastFile
from gateway.adapters.meter import MeterAdapter
from gateway.adapters.utility import UtilityAdapter
from gateway.runtime.composition import Runtime
from gateway.site.model import Site


class Adapter(Protocol):
    """A task that links the gateway to something outside it, and runs until it is cancelled."""

    async def run(self) -> None: ...


@runtime_checkable
class ListeningAdapter(Protocol):
    """An adapter that is a server, so that its port may be taken and must be tried again."""

    async def start(self) -> None:
        """Open its ports, before each run. Raises InputError for one that cannot be used."""


class AdapterKind(NamedTuple):
    """How to build one adapter from the site file, and when a reload must build it again."""

    name: str
    sections: tuple[str, ...]
    """A reload builds the adapter again when one of these changes, or a file that it names."""
    build: Callable[[Site, Runtime], Adapter | None]
    """Raises InputError for a secret or a certificate that cannot be used."""


def _mqtt(site: Site, runtime: Runtime) -> Adapter | None:
    if site.mqtt is None:
        return None
    from gateway.adapters.mqtt import MqttAdapter

    return MqttAdapter(site, runtime.controller, runtime.dispatcher, runtime.feed)


def _feeds(site: Site, runtime: Runtime, *, amqp: bool) -> Adapter | None:
    feeds = [feed for feed in site.feeds if feed.is_amqp == amqp]
    return FeedsAdapter(feeds, runtime.state, runtime.feed, runtime.store) if feeds else None


def _ems(protocol: str, site: Site, runtime: Runtime) -> Adapter:
    return EmsAdapter(site, runtime.controller, runtime.policy.fleet_kw, [protocol])


ADAPTERS = (
    AdapterKind(
        "the meters",
        ("meter", "extra_meters", "circuits"),
        lambda site, runtime: MeterAdapter(site, runtime.state, runtime.event_manager.receive),
    ),
    AdapterKind(
        "the utility link",
        ("openadr", "ieee2030_5"),
        lambda site, runtime: UtilityAdapter(
            site, runtime.state, runtime.event_manager, runtime.store
        ),
    ),
    # Apart, so that one's port being taken does not cost the EMS the other.
    AdapterKind("the EMS's Modbus points", ("ems",), partial(_ems, "Modbus")),
    AdapterKind("the EMS's BACnet points", ("ems",), partial(_ems, "BACnet")),
    AdapterKind("the broker link", ("mqtt", "vehicles"), _mqtt),
    # Apart, so that a missing extra does not cost the depot the feeds that need none.
    AdapterKind("the AMQP feeds", ("feeds",), partial(_feeds, amqp=True)),
    AdapterKind("the polled feeds", ("feeds",), partial(_feeds, amqp=False)),
    AdapterKind("the watch for silent feeds", (), lambda _, runtime: SilenceWatch(runtime.state)),
    AdapterKind(
        "the load forecast",
        ("policy",),
        lambda site, runtime: ForecastFile(runtime.state, runtime.policy.accept_forecast),
    ),
)
