"""Reads a point of the site file, in the gateway's units and sign."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from gateway.site.ems import MeterSettings
from gateway.site.model import Site
from gateway.site.points import Point
from protocols.bacnet.names import parse_object
from protocols.field import DeviceLinkError, PointError
from protocols.modbus.client import ModbusClient
from protocols.modbus.registers import Register
from protocols.modbus.sunspec import locate

if TYPE_CHECKING:
    from protocols.bacnet.client import BacnetClient

KW_PER_UNIT = {"W": 0.001, "kW": 1.0, "MW": 1000.0}
BACNET_POWER_UNITS = {"watts": "W", "kilowatts": "kW", "megawatts": "MW"}
_AMPS_PER_UNIT = {"amperes": 1.0, "milliamperes": 0.001, "no-units": 1.0, None: 1.0}
# A judgement: a device on the local network answers well within this, and the other points on its
# connection wait meanwhile.
_LONGEST_TIMEOUT_S = 5.0


class MeterSource(NamedTuple):
    """One meter of the site file, with the points that the gateway uses."""

    name: str
    meter: MeterSettings
    points: dict[str, Point]
    limit_kw: float
    limit_amps: float | None = None
    meter_index: int | None = None
    """Its index in `site.meters`; None for a circuit's."""
    circuit_id: str | None = None


def sources_of(site: Site) -> list[MeterSource]:
    sources = [
        MeterSource(
            f"Extra meter {index}" if index else "Site meter",
            meter,
            {role: point for role, point in meter.points.items() if "amps" not in role},
            site.site.import_limit_kw,
            meter_index=index,
        )
        for index, meter in enumerate(site.meters)
    ]
    for circuit in site.circuits:
        if meter := circuit.meter:
            amps = circuit.limit_amps
            points = {r: point for r, point in meter.points.items() if amps or "amps" not in r}
            limit_kw = circuit.limit_kw or 3 * (amps or 0) * circuit.voltage / 1000
            name = f"Meter of circuit {circuit.id}"
            sources.append(MeterSource(name, meter, points, limit_kw, amps, circuit_id=circuit.id))
    return sources


class MeterClients:
    """The Modbus and BACnet clients, one for each host and port: some devices take only one."""

    def __init__(self, sources: list[MeterSource]) -> None:
        # A reading must outlive two lost replies.
        ages_s = (source.meter.max_age_seconds / 3 for source in sources)
        self._timeout_s = min([_LONGEST_TIMEOUT_S, *ages_s])
        self._modbus: dict[tuple[str, int], ModbusClient] = {}
        self._bacnet: dict[tuple[str, int], BacnetClient] = {}

    def modbus(self, address: tuple[str, int]) -> ModbusClient:
        if address not in self._modbus:
            self._modbus[address] = ModbusClient(*address, self._timeout_s)
        return self._modbus[address]

    def bacnet(self, address: tuple[str, int]) -> "BacnetClient":
        from protocols.bacnet.client import BacnetClient  # half a second that Modbus sites save

        if address not in self._bacnet:
            self._bacnet[address] = BacnetClient(*address, self._timeout_s)
        return self._bacnet[address]

    def close(self) -> None:
        for modbus in self._modbus.values():
            modbus.close()
        for bacnet in self._bacnet.values():
            bacnet.close()


class PointReader:
    """Reads one point of a meter, such as its power, over either protocol."""

    def __init__(self, clients: MeterClients, meter: MeterSettings, role: str) -> None:
        self.role, self.point = role, meter.points[role]
        self.is_power = role in ("power", "solar")
        self.address = (self.point.host or meter.host, self.point.port or meter.port_number)
        self.scale = self.point.scale * (-1 if role == "power" and meter.export_positive else 1)
        self._device_id = meter.device_id if self.point.device_id is None else self.point.device_id
        self._clients = clients
        self._found: Register | None = None
        if self.point.object:
            clients.bacnet(self.address)  # so that the import is not paid for in mid-control

    @property
    def where(self) -> str:
        return f"{self.address[0]}:{self.address[1]}"

    @property
    def register(self) -> Register | None:
        """For a point that is given by its address."""
        point = self.point
        if point.address is None or point.type is None:
            return None
        return Register(point.address, point.type, point.function, point.order, point.scale_address)

    @property
    def factor(self) -> float:
        """From what a Modbus point holds to kW, or to whatever else it stands for."""
        return self.scale * (KW_PER_UNIT[self.point.unit or "W"] if self.is_power else 1.0)

    async def read(self) -> float:
        """Raises DeviceLinkError or PointError."""
        if self.point.object:
            return await self._read_bacnet(parse_object(self.point.object))
        try:
            register = self.register or await self._locate()
            value = register.value(await self.words(register.function, register.span))
        except (DeviceLinkError, PointError):
            self._found = None  # new firmware moves the models, and comes with a restart
            raise
        return value * self.factor

    async def words(self, function: int, span: range) -> list[int]:
        return await self._read_words(function, span.start, len(span))

    async def stated_units(self) -> str | None:
        if not self.point.object:
            return None
        return await self._clients.bacnet(self.address).units(parse_object(self.point.object))

    async def _read_words(self, function: int, address: int, count: int) -> list[int]:
        client = self._clients.modbus(self.address)
        return await client.read(self._device_id, function, address, count)

    async def _locate(self) -> Register:
        if self._found is None:
            quantity = self.point.sunspec or "meter.W"
            self._found = await locate(partial(self._read_words, 3), quantity)
        return self._found

    async def _read_bacnet(self, target: tuple[str, int]) -> float:
        sample = await self._clients.bacnet(self.address).read(target)
        if self.role in ("price", "level"):  # these may well be set by hand
            first_state = 1 if self.role == "level" and target[0].startswith("multi") else 0
            return (sample.value - first_state) * self.scale
        if sample.by_hand:
            raise PointError(
                f"{self.point.object} is overridden or out of service. Release it in the EMS."
            )
        if self.point.unit:
            return sample.value * self.factor
        units = await self.stated_units()
        if self.is_power and units in BACNET_POWER_UNITS:
            return sample.value * self.scale * KW_PER_UNIT[BACNET_POWER_UNITS[units]]
        if not self.is_power and units in _AMPS_PER_UNIT:
            return sample.value * self.scale * _AMPS_PER_UNIT[units]
        remedy = "Name another object, or give unit." if self.is_power else "Name another object."
        raise PointError(f"the units of {self.point.object} are {units or 'not stated'}. {remedy}")
