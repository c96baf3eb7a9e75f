"""Reads the objects of one BACnet/IP device, by polling and without any broadcast."""

import asyncio
import math
import socket
from typing import Any, NamedTuple

from bacpypes3.apdu import AbortPDU, ErrorRejectAbortNack, ReadPropertyRequest
from bacpypes3.app import Application
from bacpypes3.basetypes import EngineeringUnits
from bacpypes3.local.device import DeviceObject
from bacpypes3.pdu import IPv4Address

from protocols.bacnet.stack import open_stack
from protocols.field import DeviceLinkError, ListenError, PointError

ObjectId = tuple[str, int]

_NO_RESPONSE = 65  # the abort reason with which the stack reports its own time-out
_UNCONFIGURED_INSTANCE = 4194303  # BACnet reserves the highest 22-bit instance for "not set"


class ObjectReading(NamedTuple):
    """An object's present value, and whether it has been set by hand."""

    value: float
    by_hand: bool
    """It is overridden or out of service, and so no longer follows its input."""


class _ClientApplication(Application):  # type: ignore[misc]
    async def indication(self, apdu: Any) -> None:
        """It is no device, so it answers nothing."""


class BacnetClient:
    """Reads values and units from one BACnet/IP device.

    It opens its socket when it is read, and afresh after any silence.
    """

    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        self._host, self._port, self._timeout_s = host, port, timeout_s
        self._app: Any = None
        self._peer: Any = None
        self._turn = asyncio.Lock()
        self._units: dict[ObjectId, str | None] = {}

    async def read(self, target: ObjectId) -> ObjectReading:
        value = await self._property(target, "present-value")
        try:
            flags = await self._property(target, "status-flags")
        except PointError:
            flags = None  # the standard requires them, and small gateways leave them out
        _, fault, overridden, out_of_service = [*_bits(flags), 0, 0, 0, 0][:4]
        if fault:
            raise PointError(f"{_name(target)} has its fault flag set. Check it in the EMS.")
        if not isinstance(value, int | float) or not math.isfinite(value):
            raise PointError(f"{_name(target)} holds no number. Check it in the EMS.")
        return ObjectReading(float(value), bool(overridden or out_of_service))

    async def units(self, target: ObjectId) -> str | None:
        """By their BACnet name, such as "kilowatts". None if the object has none."""
        if self._units.get(target) is None:
            try:
                code = await self._property(target, "units")
            except PointError:
                code = None
            self._units[target] = str(EngineeringUnits(code)) if isinstance(code, int) else None
        return self._units[target]

    def close(self) -> None:
        self._units = {}  # a device that comes back may have been set up anew
        if self._app:
            self._app.close()
            self._app = None

    async def _property(self, target: ObjectId, name: str) -> Any:
        async with self._turn:
            try:
                self._app = self._app or await self._open()
                request = ReadPropertyRequest(
                    objectIdentifier=target, propertyIdentifier=name, destination=self._peer
                )
                # The stack times out first, unless a reply that it cannot decode has confused it.
                async with asyncio.timeout(2 * self._timeout_s):
                    reply = await self._app.request(request)
            except ErrorRejectAbortNack as error:  # it derives from BaseException
                if isinstance(error, AbortPDU) and error.apduAbortRejectReason == _NO_RESPONSE:
                    raise self._lost("it does not answer") from None
                raise PointError(f"{_name(target)}: {error}. Check the object.") from None
            except (OSError, ListenError) as error:
                raise self._lost(str(error) or "it does not answer") from None
        try:
            (tag,) = (tag for tag in reply.propertyValue.tagList if tag.tag_class == 0)
            return tag.app_to_object()
        except Exception:  # the decoder raises whatever a malformed value happens to cause
            raise PointError(f"{_name(target)} has no plain {name}. Check the object.") from None

    def _lost(self, cause: str) -> DeviceLinkError:
        self.close()
        return DeviceLinkError(f"{cause}. Check host, port and the network.")

    async def _open(self) -> Any:
        found = await asyncio.get_running_loop().getaddrinfo(
            self._host, self._port, family=socket.AF_INET, type=socket.SOCK_DGRAM
        )
        # Connecting a UDP socket sends nothing, and tells which address of ours faces the device.
        with socket.socket(type=socket.SOCK_DGRAM) as route:
            route.connect(found[0][4])
            own_ip = route.getsockname()[0]
        self._peer = IPv4Address(f"{found[0][4][0]}:{self._port}")
        device = DeviceObject(
            objectIdentifier=("device", _UNCONFIGURED_INSTANCE),
            objectName="depot-gateway client",
            apduTimeout=int(1000 * self._timeout_s),
            numberOfApduRetries=0,
        )
        return await open_stack(_ClientApplication, [device], f"{own_ip}/32:0")


def _bits(flags: object) -> list[int]:
    return list(flags) if isinstance(flags, list) else []


def _name(target: ObjectId) -> str:
    return f"{target[0]},{target[1]}"
