"""A simulated charger on the network: it dials, boots, reports, queues and dials again."""

import asyncio
import base64
import logging
import random
import ssl
from collections.abc import Sequence
from contextlib import suppress
from urllib.parse import quote

from ocpp.exceptions import OCPPError, UnknownCallErrorCodeError
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import WebSocketException
from websockets.frames import Frame, Opcode
from websockets.typing import Subprotocol

from simulators.chargers.firmware import Firmware
from simulators.chargers.hardware import Fault, PluggedVehicle
from simulators.chargers.model import ChargerModel, Quirk
from simulators.chargers.v2 import Speaker21, Speaker201
from simulators.chargers.v16 import Speaker16
from simulators.physics import Battery

log = logging.getLogger(__name__)

Speaker = Speaker16 | Speaker201 | Speaker21

_SPEAKERS: dict[str, type[Speaker]] = {"1.6": Speaker16, "2.0.1": Speaker201, "2.1": Speaker21}
# A judgement: long enough for a central system that speaks first to do so.
_SLOW_BOOT_SECONDS = 0.3
_BROKEN_FRAME = '[2,"broken","MeterValues",{"connectorId":1,"transactionId":,"meterValue":[]}]'
_library_log = logging.Logger("ocpp", logging.CRITICAL)  # It logs every frame.


class SimulatedCharger:
    """A charger that speaks OCPP over a real socket. Tests plug vehicles in and cut its network."""

    def __init__(self, model: ChargerModel, url: str, tls: ssl.SSLContext | None = None) -> None:
        """`url` is the central system's, without the charger's id."""
        self.model = model
        self.firmware = Firmware(model)
        self.hardware = self.firmware.hardware
        self.connections = 0
        self._url = f"{url.rstrip('/')}/{quote(model.id, safe='')}"
        self._tls = tls
        self._network = asyncio.Event()
        self._network.set()
        self._stale: list[ClientConnection] = []
        self._last_problem = ""

    def plug(
        self,
        battery: Battery,
        id_tag: str | None,
        *,
        connector: int = 1,
        departure: float | None = None,
        target_soc: float | None = None,
    ) -> None:
        """`departure` is in Unix seconds. With no id tag, the vehicle waits for a remote start."""
        self.firmware.plug(connector, PluggedVehicle(battery, id_tag, departure, target_soc))

    def unplug(self, connector: int = 1) -> None:
        self.firmware.unplug(connector)

    def set_fault(self, fault: Fault | bool, connector: int = 1) -> None:
        """True is a fault with no particular cause, and False ends one."""
        self.hardware.advance()
        self.hardware.connectors[connector].fault = Fault() if fault is True else fault or None
        self.firmware.wake.set()

    @property
    def online(self) -> bool:
        return self.firmware.online

    @property
    def kw(self) -> float:
        """The true power of all connectors. Reading it brings the batteries up to date."""
        return sum(self.connector_kw(number) for number in self.hardware.connectors)

    def connector_kw(self, connector: int) -> float:
        self.hardware.advance()
        return self.hardware.connectors[connector].stage.kw

    @property
    def charged_kwh(self) -> float:
        self.hardware.advance()
        return sum(c.stage.imported_kwh for c in self.hardware.connectors.values())

    @property
    def discharged_kwh(self) -> float:
        self.hardware.advance()
        return sum(c.stage.exported_kwh for c in self.hardware.connectors.values())

    def cut_network(self) -> None:
        self._network.clear()
        self.firmware.lose_link()
        self.firmware.hang_up.set()

    def restore_network(self) -> None:
        self._network.set()

    def reboot(self) -> None:
        self.firmware.reboot()

    async def run(self) -> None:
        """Run until cancelled."""
        metering = asyncio.create_task(self._keep_metering())
        try:
            while await self._network.wait() and await self._one_connection():
                await asyncio.sleep(self.model.retry_seconds * random.uniform(0.5, 1.5))
            await metering
        finally:
            metering.cancel()
            for socket in self._stale:
                socket.transport.abort()

    async def _keep_metering(self) -> None:
        firmware = self.firmware
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(firmware.meter_seconds):
                    await firmware.settings_changed.wait()
            firmware.settings_changed.clear()
            firmware.read_meters()

    async def _one_connection(self) -> bool:
        """Return whether to dial again."""
        firmware, quirks = self.firmware, self.model.quirks
        firmware.hang_up.clear()
        try:
            socket = await self._dial()
        except (OSError, WebSocketException) as error:
            if str(error) != self._last_problem:
                log.warning("%s cannot connect, and keeps trying: %s", self.model.id, error)
            self._last_problem = str(error)
            return True
        self.connections += 1
        self._last_problem = ""
        speaker = _SPEAKERS[self.model.version](firmware, socket, _library_log)
        coroutines = [
            self._listen(speaker, socket),
            self._talk(speaker, socket),
            firmware.hang_up.wait(),
        ]
        tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                with suppress(WebSocketException, OSError):
                    task.result()
        finally:
            firmware.lose_link()
            if Quirk.RECONNECT_OVER_STALE_SOCKET in quirks:
                self._stale = [*self._stale[-3:], socket]
            else:
                socket.transport.abort()
            await _cancel(tasks)
        closed_cleanly = socket.protocol.close_rcvd is not None
        return not (closed_cleanly and Quirk.NO_RECONNECT_AFTER_CLEAN_CLOSE in quirks)

    async def _dial(self) -> ClientConnection:
        model = self.model
        login = base64.b64encode(f"{model.id}:{model.password}".encode()).decode()
        silent = Quirk.MISSING_SUBPROTOCOL in model.quirks
        socket = await connect(
            self._url,
            subprotocols=None if silent else [Subprotocol(f"ocpp{model.version}")],
            additional_headers={"Authorization": f"Basic {login}"} if model.password else {},
            ssl=self._tls or (True if self._url.startswith("wss:") else None),
            proxy=None,
            compression=None,
            logger=_library_log,
        )
        if Quirk.NO_PONG in model.quirks:
            send = socket.protocol.send_frame

            def send_all_but_pongs(frame: Frame) -> None:
                if frame.opcode is not Opcode.PONG:
                    send(frame)

            socket.protocol.send_frame = send_all_but_pongs  # type: ignore[method-assign]
        return socket

    async def _listen(self, speaker: Speaker, socket: ClientConnection) -> None:
        stalls = Quirk.CALLS_BEFORE_BOOT_STALL in self.model.quirks
        boot_answered = self.firmware.booted
        async for message in socket:
            is_call = str(message).lstrip("[ ").startswith("2")
            boot_answered = boot_answered or not is_call
            if boot_answered or not stalls:
                await speaker.route_message(message)

    async def _talk(self, speaker: Speaker, socket: ClientConnection) -> None:
        firmware = self.firmware
        if not firmware.booted:
            await self._boot(speaker)
        firmware.online = True
        while True:
            firmware.wake.clear()
            try:
                if not await self._send_next(speaker, socket):
                    await self._idle(speaker)
            except (OCPPError, UnknownCallErrorCodeError) as error:
                log.warning("%s: a message was refused: %s", self.model.id, error)
                await asyncio.sleep(self.model.retry_seconds)

    async def _boot(self, speaker: Speaker) -> None:
        quirks = self.model.quirks
        if Quirk.CALLS_BEFORE_BOOT_STALL in quirks:
            await asyncio.sleep(_SLOW_BOOT_SECONDS)
        while True:
            with suppress(OCPPError, UnknownCallErrorCodeError):
                if await speaker.boot():
                    break
            await asyncio.sleep(self.firmware.heartbeat_seconds)
        self.firmware.boot_accepted()
        if Quirk.LOCAL_TIME_MARKED_UTC in quirks:
            await speaker.status(1, "Unavailable", self.hardware.now() + 7200, None)
        await asyncio.sleep(self.model.self_test_seconds)

    async def _idle(self, speaker: Speaker) -> None:
        try:
            async with asyncio.timeout(self.firmware.heartbeat_seconds):
                await self.firmware.wake.wait()
        except TimeoutError:
            await speaker.heartbeat()

    async def _send_next(self, speaker: Speaker, socket: ClientConnection) -> bool:
        """Return whether there was anything to send. Nothing is forgotten before its answer."""
        firmware = self.firmware
        if firmware.queue:
            await self._send_event(speaker, socket)
        elif firmware.needs_due:
            transaction = firmware.needs_due[0]
            if self.hardware.connectors[transaction.connector].transaction is transaction:
                await speaker.needs(transaction)
            firmware.needs_due.popleft()
        elif await self._send_status(speaker):
            pass
        elif firmware.to_authorize:
            connector, vehicle = firmware.to_authorize[0]
            if await speaker.authorize(vehicle) and connector.vehicle is vehicle:
                firmware.start(connector)
            firmware.to_authorize.popleft()
        else:
            return False
        return True

    async def _send_status(self, speaker: Speaker) -> bool:
        for number, connector in self.hardware.connectors.items():
            status = self.hardware.status(connector)
            if self.model.version != "1.6" and status != "Available" and not connector.fault:
                status = "Occupied"
            if self.firmware.told_status.get(number) != status:
                await speaker.status(number, status, self.hardware.now(), connector.fault)
                self.firmware.told_status[number] = status
                return True
        return False

    async def _send_event(self, speaker: Speaker, socket: ClientConnection) -> None:
        event, quirks = self.firmware.queue[0], self.model.quirks
        if event.kind == "Updated" and Quirk.INVALID_JSON_CALL in quirks and event.seq_no % 2:
            await socket.send(_BROKEN_FRAME)
        if event.kind == "Started" and Quirk.DUPLICATE_START in quirks:
            await speaker.event(event)
        goes_on = await speaker.event(event)
        self.firmware.queue.popleft()
        connector = self.hardware.connectors[event.transaction.connector]
        if not goes_on and connector.transaction is event.transaction:
            self.firmware.stop(connector, "DeAuthorized")


async def _cancel(tasks: Sequence[asyncio.Task[object]]) -> None:
    # On Python 3.11 the package's `call` swallows a cancellation that meets its answer.
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=0.05)
    await asyncio.gather(*tasks, return_exceptions=True)
