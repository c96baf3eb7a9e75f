"""What a charger does in any version: sessions, settings and its queue of messages."""

import asyncio
from collections import deque
from typing import Literal, NamedTuple

from simulators.chargers.hardware import Connector, Hardware, PluggedVehicle, Sample, Transaction
from simulators.chargers.meter import MEASURANDS, REGISTER
from simulators.chargers.model import ChargerModel, Quirk


class Event(NamedTuple):
    """A transaction message. It waits in the queue until it is acknowledged."""

    kind: Literal["Started", "Updated", "Ended"]
    transaction: Transaction
    sample: Sample
    seq_no: int
    offline: bool
    reason: str | None = None


class Firmware:
    """Starts and stops a simulated charger's transactions, and queues what it has to say."""

    def __init__(self, model: ChargerModel) -> None:
        self.model = model
        self.hardware = Hardware(model)
        self.online = False
        self.booted = Quirk.NO_BOOT_AFTER_RECONNECT in model.quirks
        self.queue: deque[Event] = deque()
        self.to_authorize: deque[tuple[Connector, PluggedVehicle]] = deque()
        self.needs_due: deque[Transaction] = deque()
        self.told_status: dict[int, str] = {}
        self.wake = asyncio.Event()
        self.settings_changed = asyncio.Event()
        self.hang_up = asyncio.Event()
        self.meter_seconds = model.meter_seconds
        self.heartbeat_seconds = 60.0
        self.measurands = [REGISTER]

    def plug(self, number: int, vehicle: PluggedVehicle) -> None:
        connector = self.hardware.connectors[number]
        self.unplug(number)
        connector.vehicle = vehicle
        offline = self.booted and not self.online and self.told_status
        if vehicle.id_tag and (offline or self.hardware.unlimited):
            self.start(connector)  # Offline, it trusts the tag.
        elif vehicle.id_tag:
            self.to_authorize.append((connector, vehicle))
        self.wake.set()

    def unplug(self, number: int) -> None:
        connector = self.hardware.connectors[number]
        self.stop(connector, "EVDisconnected")
        connector.vehicle = None
        self.wake.set()

    def start(self, connector: Connector) -> None:
        if connector.vehicle is None or connector.transaction:
            return
        transaction = self.hardware.begin(connector, connector.vehicle)
        self._record("Started", transaction)
        self.needs_due.append(transaction)
        blocks = Quirk.STORED_ZERO_BLOCKS_SESSIONS in self.model.quirks
        if blocks and self.hardware.has_stored_zero(connector):
            self.stop(connector, "Other")

    def stop(self, connector: Connector, reason: str) -> None:
        if connector.transaction:
            self._record("Ended", connector.transaction, reason)
            self.hardware.end(connector)

    def start_remotely(self, number: int, id_tag: str) -> bool:
        connector = self.hardware.connectors.get(number)
        if connector is None or connector.vehicle is None or connector.transaction:
            return False
        connector.vehicle.id_tag = id_tag
        self.start(connector)
        return True

    def stop_remotely(self, transaction_id: str) -> bool:
        connector = self.running(transaction_id)
        if connector:
            self.stop(connector, "Remote")
        return connector is not None

    def running(self, transaction_id: str) -> Connector | None:
        connectors = self.hardware.connectors.values()
        return next(
            (c for c in connectors if c.transaction and c.transaction.id == transaction_id), None
        )

    def reboot(self) -> None:
        """Transactions end, stored profiles stay, and plugged vehicles start again."""
        for connector in self.hardware.connectors.values():
            self.stop(connector, "Reboot")
        self.booted = False
        self.hardware.unlimited = Quirk.UNLIMITED_AFTER_REBOOT in self.model.quirks
        for connector in self.hardware.connectors.values():
            if connector.vehicle:
                self.plug(connector.number, connector.vehicle)
        self.hang_up.set()

    def boot_accepted(self) -> None:
        self.hardware.advance()
        self.booted, self.hardware.unlimited = True, False
        self.told_status.clear()

    def lose_link(self) -> None:
        if self.online and Quirk.PROFILE_LOST_WITH_CONNECTION in self.model.quirks:
            self.hardware.advance()
            self.hardware.profiles.stored.clear()
        self.online = False

    def read_meters(self, number: int | None = None) -> None:
        for connector in self.hardware.connectors.values():
            if connector.transaction and number in (None, connector.number):
                self._record("Updated", connector.transaction)

    def trigger(self, message: str, number: int | None) -> str:
        if message == "StatusNotification":
            self.told_status = dict.fromkeys(self.told_status, "")
            self.wake.set()
        elif message in ("MeterValues", "TransactionEvent"):
            self.read_meters(number)
        else:
            return "NotImplemented"
        return "Accepted"

    def change(self, setting: str, value: str) -> bool:
        """Change the `meter` interval, the `heartbeat` interval or the `measurands`."""
        if setting == "measurands":
            lacks = {"SoC"} if Quirk.NO_SOC_MEASURAND in self.model.quirks else set()
            if not set(value.split(",")) <= set(MEASURANDS) - lacks:
                return False
            self.measurands = value.split(",")
        elif not value.isdecimal() or int(value) == 0:
            return False
        elif setting == "meter":
            self.meter_seconds = min(int(value), self.model.meter_seconds)
            self.settings_changed.set()
        else:
            self.heartbeat_seconds = int(value)
        return True

    def _record(
        self,
        kind: Literal["Started", "Updated", "Ended"],
        transaction: Transaction,
        reason: str | None = None,
    ) -> None:
        sample = self.hardware.sample(transaction)
        event = Event(kind, transaction, sample, transaction.seq_no, not self.online, reason)
        transaction.seq_no += 1
        forgets = Quirk.OFFLINE_REPLAY in self.model.quirks and event.offline
        if not (forgets and kind == "Updated" and event.seq_no % 2):
            self.queue.append(event)
        self.wake.set()
