"""Runs the central system, and carries setpoints and operators' requests to the chargers."""

import asyncio
import logging
import os
import resource
import time
from collections.abc import Awaitable, Iterable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from functools import partial

from gateway.adapters.ocpp.back_end import BackEnd
from gateway.adapters.ocpp.configs import options_of, stations_of, tls_of, upstreams_of
from gateway.adapters.ocpp.listener import OcppListener
from gateway.common.errors import InputError
from gateway.site.model import Site
from gateway.site.ocpp import FIXED_AT_START
from gateway.site.wiring import Connector
from gateway.state.setpoints import Setpoint, SetpointResult
from gateway.state.site_state import SiteState
from gateway.store import transactions
from gateway.store.database import Store
from protocols.ocpp import commands
from protocols.ocpp.link import NoAnswer, StationConnection
from protocols.ocpp.masking import Message, masked_messages
from protocols.ocpp.refused import RefusedStation
from protocols.ocpp.schemas import SchemaError
from protocols.ocpp.server import CentralSystem
from protocols.ocpp.settings import Capabilities
from protocols.ocpp.values import Identity, Lease, Metering, ProfileResult, Version

log = logging.getLogger(__name__)

_SETPOINT_RESULTS = {
    ProfileResult.ACCEPTED: SetpointResult.ACCEPTED,
    ProfileResult.REFUSED: SetpointResult.REFUSED,
    ProfileResult.UNKNOWN: SetpointResult.UNKNOWN,
}
_SPARE_FILES = 1024  # the usual limit, kept for all that is not a charger's socket
# How long a link may be quiet before it is pinged, while the site load is unknown. A judgement:
# more would leave a plug-in unseen for longer, and less would take a slow pong for a dead link.
_PROBE_S = 5.0


class ChargerError(Exception):
    """An operator's request was not carried out. The message says why."""


@dataclass(frozen=True, slots=True)
class ChargerFacts:
    """What is known of one charger as a device, for display."""

    version: Version | None
    identity: Identity | None
    capabilities: Capabilities | None
    clock_skew_seconds: float
    station_kw: float | None
    profile_writes_today: int
    metering: Metering
    workarounds: list[str]
    settings: list[tuple[str, str]]


class OcppAdapter:
    """The gateway's side of every charger: it serves OCPP, and sends setpoints as leases."""

    def __init__(self, site: Site, state: SiteState, store: Store) -> None:
        """Raises InputError for a secret or certificate that cannot be used."""
        self._site = site
        self._state = state
        self._store = store
        self._address = site.ocpp.listen
        self._tls = tls_of(site.ocpp)
        self._listener = OcppListener(site, state, store)
        self._system = CentralSystem(self._listener)
        self._system.configure(stations_of(site), options_of(site))
        self.back_end = BackEnd(self._system, self._listener, state, store)
        self.back_end.configure(upstreams_of(site))
        self._listener.starter.stations = self._system.stations
        self._serving = AsyncExitStack()
        self._restored = False

    async def start(self) -> None:
        """Take up the transactions that were running, then open the port. It may be tried again."""
        if not self._restored:
            await self.restore()
            self._restored = True
        _allow_sockets(len(self._system.stations))
        try:
            await self._serving.enter_async_context(
                self._system.listening(*self._address, self._tls)
            )
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise InputError(
                f"[ocpp] listen: cannot listen on {self._address} ({cause}). Stop whatever uses "
                "it, or choose another address."
            ) from None
        log.info("Chargers can dial %s://%s/<id>", "wss" if self._tls else "ws", self._address)

    async def restore(self) -> None:
        """It may be called again, if the store could not be read at the start."""
        load = partial(transactions.load, charger_ids=list(self._system.stations))
        nothing = transactions.StoredTransactions([], 0, set())
        self._listener.restore(await asyncio.to_thread(self._store.read_or, load, nothing))
        await self.back_end.restore()

    async def run(self) -> None:
        """Serve until cancelled."""
        try:
            while True:
                await self.back_end.tend(_PROBE_S)
                self._probe_links()
        finally:
            await self._serving.aclose()
            await self.back_end.close()
            self._listener.writer.hand_over()

    def _probe_links(self) -> None:
        """With no site load to show it, a plug-in behind a dead link would go unnoticed."""
        if self._state.metering.site.kw is None:
            for name, station in self._system.stations.items():
                if station.link and not station.link.probe(_PROBE_S):
                    self._state.chargers.quiet(name)

    def reconfigure(self, site: Site) -> None:
        """Call it after the live state has the new site. The address and TLS stay as they were.

        It changes nothing if it raises InputError, which loading the site would raise before.
        """
        fixed = {key: getattr(self._site.ocpp, key) for key in FIXED_AT_START}
        ocpp = site.ocpp.model_copy(update=fixed)
        site = site if ocpp == site.ocpp else site.changed(ocpp=ocpp)
        stations, upstreams = stations_of(site), upstreams_of(site)
        self._site = site
        self._listener.reconfigure(site)
        self._system.configure(stations, options_of(site))
        self.back_end.configure(upstreams)

    def send(self, setpoints: Iterable[Setpoint]) -> None:
        """Never waits. Each setpoint is answered through the live state."""
        self._listener.follow_clock()
        to_monotonic = time.monotonic() - self._state.clock.now()
        with self._system.writer.round():
            for setpoint in setpoints:
                self._send(setpoint, to_monotonic)

    def _send(self, setpoint: Setpoint, to_monotonic: float) -> None:
        connector = self._site.connectors.get(setpoint.connector_id)
        running = self._running_at(connector) if connector else None
        if connector and self._state.connectors[connector.id].needs_restart:
            charger = self._listener.chargers[connector.charger_id]
            self._listener.starter.restart(charger, connector, setpoint)
        elif not connector or not running or str(running.id) != setpoint.transaction_id:
            self._state.chargers.setpoint_answered(setpoint, SetpointResult.REFUSED)
        else:
            lease = Lease(
                connector.number,
                running.id_at_charger,
                setpoint.kw,
                setpoint.expires + to_monotonic,
                setpoint.zero_at + to_monotonic,
                self._listener.start_of(running),
            )
            done = partial(self._answered, connector.charger_id, setpoint)
            self._system.stations[connector.charger_id].send_lease(lease, done)

    def _running_at(self, connector: Connector) -> transactions.Transaction | None:
        tracker = self._listener.chargers[connector.charger_id].transactions
        return tracker.running.get(connector.number)

    def _answered(self, charger_id: str, setpoint: Setpoint, outcome: ProfileResult) -> None:
        self._listener.count_write(charger_id, outcome)
        self._state.chargers.setpoint_answered(setpoint, _SETPOINT_RESULTS[outcome])

    def facts(self, charger_id: str) -> ChargerFacts:
        charger, station = self._listener.chargers[charger_id], self._system.stations[charger_id]
        return ChargerFacts(
            charger.version,
            charger.identity,
            station.capabilities,
            station.clock.skew_seconds,
            charger.station_kw,
            self._listener.writes_today()[charger_id],
            station.metering.in_force,
            station.workarounds + charger.traits.workarounds,
            station.messages.settings.listed(),
        )

    async def messages(self, charger_id: str) -> list[Message]:
        """Its recent frames with their secrets masked, the oldest first."""
        station = self._system.stations[charger_id]
        password = station.config.access.password
        secrets = [password] if password else []
        return await asyncio.to_thread(masked_messages, station.messages.frames(), secrets)

    def refused(self) -> list[RefusedStation]:
        return self._system.refused.listed()

    async def remote_start(self, connector_id: str, id_tag: str) -> None:
        """This and the next two raise ChargerError unless the charger agrees."""
        connector = self._site.connectors[connector_id]
        link = self.require_link(connector.charger_id)
        await _agreed(connector_id, "start", commands.start(link, connector.number, id_tag))

    async def remote_stop(self, connector_id: str) -> None:
        connector = self._site.connectors[connector_id]
        link = self.require_link(connector.charger_id)
        transaction_id = self.require_transaction(connector_id)
        await _agreed(connector_id, "stop", commands.stop(link, transaction_id))

    async def reset(self, charger_id: str) -> None:
        await _agreed(charger_id, "reset", commands.reset(self.require_link(charger_id)))

    def require_link(self, charger_id: str) -> StationConnection:
        """This and the next raise ChargerError if a command could not be sent."""
        station = self._system.stations[charger_id]
        if self._site.policy.mode == "shadow":
            raise ChargerError("The gateway is in shadow mode, and sends no command.")
        if station.link is None:
            raise ChargerError(f"{charger_id} is offline. Check its power and network.")
        return station.link

    def require_transaction(self, connector_id: str) -> str:
        running = self._running_at(self._site.connectors[connector_id])
        if running is None or running.transaction_id is None:
            raise ChargerError(f"{connector_id} has no known transaction to stop.")
        return running.transaction_id


async def _agreed(name: str, verb: str, request: Awaitable[bool]) -> None:
    try:
        if not await request:
            raise ChargerError(f"{name} refused to {verb}.")
    except NoAnswer:
        raise ChargerError(f"{name} did not answer, so it may or may not {verb}.") from None
    except SchemaError:
        raise ChargerError(f"The id is too long for the OCPP version of {name}.") from None
    log.info("%s agreed to %s", name, verb)


def _allow_sockets(chargers: int) -> None:
    """The usual limit is 1,024 files. A charger may hold an old socket, a new one and a relay's."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 3 * chargers + _SPARE_FILES
    if 0 <= soft < wanted:
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(wanted, hard), hard))
