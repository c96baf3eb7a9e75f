"""The `[meter]` and `[ems]` sections."""

import ipaddress
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationInfo, model_validator

from gateway.site.base import Listen, Name, NonNegative, Port, Positive, Section
from gateway.site.points import DeviceId, Host, Point, register_map

# The registered ports of Modbus TCP and BACnet/IP (0xBAC0).
_USUAL_PORTS = {"modbus": 502, "bacnet": 47808}
_YEAR_S = 366 * 86400

Lapse = Annotated[float, Field(ge=1, le=_YEAR_S, strict=True)]


class MeterSettings(Section):
    """A meter, or an EMS that stands for one."""

    protocol: Literal["modbus", "bacnet"]
    """Modbus TCP or BACnet/IP."""
    host: Host
    """The device's name or address."""
    port: Port | None = None
    """By default 502 for Modbus and 47808 for BACnet."""
    device_id: Annotated[int, Field(ge=0, le=4194302, strict=True)] = 1
    """The Modbus unit id. BACnet finds the device by `host` and does not use it."""
    model: Name | None = None
    """A register map that supplies `power` and `amps`: the name of a bundled one, or the path
    of a `.toml` file."""
    power: Point | None = None
    """The total active power. Required, unless `model` gives it or a circuit needs only amps."""
    amps: tuple[Point, Point, Point] | None = None
    """The currents of L1, L2 and L3, for a circuit with `limit_amps`."""
    export_positive: bool = False
    """The meter counts export as positive, so the sign of `power` is turned."""
    solar: Point | None = None
    """Solar generation, positive. It informs the forecast; `power` must already be net of it."""
    price: Point | None = None
    """The present price of energy per kWh, in place of the tariff's."""
    level: Point | None = None
    """A demand-response level from 0 (none) to 3, treated like an OpenADR SIMPLE signal."""
    includes_chargers: bool = True
    """Whether the chargers' power flows through this meter."""
    solar_kw: NonNegative | None = None
    """The AC rating of all solar and other generation behind it, which bounds how low it can
    read. By default there is taken to be none beyond `export_limit_kw`, unless a `solar` point or
    the stored load shows that there is."""
    min_load_kw: NonNegative = 0
    """The least that the load behind it ever draws, without the chargers and before solar. A lower
    reading counts as missing."""
    poll_seconds: Annotated[float, Field(ge=0.05, le=300, strict=True)] = 0.5
    """How often the power is read."""
    max_age_seconds: Positive = 8
    """A reading older than this counts as missing."""
    frozen_seconds: NonNegative = 60
    """How long an unchanged value is believed once the chargers' power has moved. While they
    stand still it is believed 10 times as long. 0 turns the check off."""

    @property
    def port_number(self) -> int:
        return self.port or _USUAL_PORTS[self.protocol]

    @property
    def points(self) -> dict[str, Point]:
        named = {"power": self.power, "solar": self.solar, "price": self.price, "level": self.level}
        named |= {f"amps L{n}": point for n, point in enumerate(self.amps or (), 1)}
        return {name: point for name, point in named.items() if point}

    @model_validator(mode="before")
    @classmethod
    def _from_model(cls, given: object, info: ValidationInfo) -> object:
        if not isinstance(given, dict) or not isinstance(given.get("model"), str):
            return given
        return register_map(given["model"], info) | given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.power is None and self.amps is None:
            raise ValueError(
                'add power, such as { address = 3059, type = "float32", unit = "kW" } or '
                '{ object = "analog-input,1" }, or name a model'
            )
        if self.protocol == "modbus" and self.device_id > 255:
            raise ValueError("a Modbus device_id is 255 at most; correct it")
        if self.max_age_seconds < 2 * self.poll_seconds:
            raise ValueError("max_age_seconds must be at least twice poll_seconds; raise it")
        for name, point in self.points.items():
            if (point.object is None) != (self.protocol == "modbus"):
                wanted = "address and type" if self.protocol == "modbus" else "object"
                raise ValueError(f"{name}: a {self.protocol} point needs {wanted}; correct it")
            is_power = name in ("power", "solar")
            if is_power and point.address is not None and point.unit is None:
                raise ValueError(f'{name}: add unit, which is "W", "kW" or "MW"')
            if point.unit and not is_power:
                raise ValueError(f"{name}: only a power has a unit; remove it, and use scale")
            if point.sunspec and not (is_power if point.sunspec[-1] == "W" else "amps" in name):
                raise ValueError(f"{name}: {point.sunspec} is another quantity; correct it")
        return self


class EmsSettings(Section):
    """What the gateway serves to the airport's EMS. Everything is off by default."""

    modbus_listen: Listen | None = None
    """Serve the point list over Modbus TCP here, such as `127.0.0.1:5502`."""
    modbus_device_id: DeviceId = 1
    """The unit id that it answers to."""
    bacnet_listen: Listen | None = None
    """Be a BACnet/IP device at this IPv4 address of the machine, such as `10.0.0.9:47808`."""
    bacnet_prefix_length: Annotated[int, Field(ge=8, le=32, strict=True)] = 32
    """The length of that address's subnet prefix, such as 24. With 32, broadcasts are neither
    heard nor sent, and the EMS must be told the address."""
    bacnet_device_id: Annotated[int, Field(ge=0, le=4194302, strict=True)] | None = None
    """The device instance, unique in the airport's BACnet network. Required for BACnet."""
    writable: tuple[Literal["curtailment", "stop", "offset"], ...] = ()
    """The points that the EMS may write. Neither protocol has a login, so whoever reaches the
    port can."""
    curtailment_seconds: Lapse = 3600
    """A curtailment lapses this long after it was last written."""
    stop_seconds: Lapse = 86400
    """An emergency stop lapses this long after it was last written."""
    offset_seconds: Lapse = 60
    """A power offset lapses this long after it was last written."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.writable and not (self.modbus_listen or self.bacnet_listen):
            raise ValueError("writable needs a server; add modbus_listen or bacnet_listen")
        if self.bacnet_listen is None:
            return self
        if self.bacnet_device_id is None:
            raise ValueError("add bacnet_device_id, a number that no other BACnet device has")
        try:
            ipaddress.IPv4Address(self.bacnet_listen.host)
        except ValueError:
            raise ValueError('bacnet_listen needs an IPv4 address, as "10.0.0.9:47808"') from None
        return self
