"""What a vehicle says of itself: plain keys, ROS BatteryState or VDA 5050, told apart by shape."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import TypeVar

import msgpack

from protocols.document import DocumentError, Fields, load_json, parse_time

# A judgement: generous, since a VDA 5050 state lists every node and edge of its route.
MAX_BYTES = 500_000

T = TypeVar("T")

_WORKING = {"working", "assigned", "on_duty", "driving"}
_RESTING = {"idle", "charging", "discharging", "parked", "fault", "maintenance", "offline"}
_PLAIN_KEYS = (
    "soc",
    "temperature_c",
    "health",
    "state",
    "charger",
    "duty",
    "place",
    "latitude",
    "x_m",
)
# The codes of ROS's sensor_msgs/BatteryState.
_ROS_STATES = {1: "charging", 3: "idle", 4: "idle"}  # 2, discharging, may be driving or V2G
_ROS_CONDITIONS = {
    0: None,  # unknown
    1: "good",
    2: "overheat",
    3: "that it is dead",
    4: "over-voltage",
    5: "a failure",
    6: "cold",
    7: "that its watchdog timer has expired",
    8: "that its safety timer has expired",
}
_ROS_KEYS = ("percentage", "power_supply_status", "power_supply_health")
# The first byte of a map, by MessagePack's specification. No JSON starts with one of these.
_MESSAGEPACK_MAPS = {*range(0x80, 0x90), 0xDE, 0xDF}
# A judgement: wide enough to pass a battery on fire, so that only a broken sensor is left out.
_CELSIUS = (-90.0, 300.0)
# A judgement: gauges overshoot a little when full. Much more shows a wrong scale.
_ROUNDING = 1.02


@dataclass(slots=True)
class VehicleReport:
    """One telemetry message, whichever form it came in. None means that it did not say."""

    time: datetime | None = None
    soc: float | None = None
    temperature_c: float | None = None
    health: float | None = None
    condition: str | None = None
    """What the battery says of itself: "good", "cold", or a fault in words."""
    state: str | None = None
    charger: str | None = None
    on_duty: bool | None = None
    duty: str | None = None
    names_duty: bool = False
    """It has said which duty it is on, or that it is on none."""
    place: str | None = None
    on_map: tuple[float, float] | None = None
    """x and y in metres."""
    on_earth: tuple[float, float] | None = None
    """Longitude and latitude."""
    problems: list[str] = field(default_factory=list)
    """Values that were left out. One bad value never costs the others."""

    def attempt(self, read: Callable[..., T | None], *arguments: object) -> T | None:
        try:
            return read(*arguments)
        except DocumentError as error:
            self.problems.append(str(error))
            return None


def read_report(payload: bytes, ros_full: float = 1.0) -> VehicleReport:
    """`ros_full` is the ROS `percentage` of a full battery. Raises DocumentError."""
    if len(payload) > MAX_BYTES:
        raise DocumentError(f"it is larger than {MAX_BYTES // 1000} kB; send less")
    fields = Fields(_decoded(payload))
    if "op" in fields and "msg" in fields:  # rosbridge's envelope
        fields = fields.part("msg")
    if "batteryState" in fields or "powerSupply" in fields:
        return _vda(fields)
    if "soc" not in fields and any(key in fields for key in _ROS_KEYS):
        return _ros(fields, ros_full)
    if any(key in fields for key in _PLAIN_KEYS):
        return _plain(fields)
    raise DocumentError("it is in no known form; send soc, a ROS BatteryState or a VDA 5050 state")


def _decoded(payload: bytes) -> object:
    """JSON, or MessagePack, which ROS's mqtt_bridge sends by default."""
    if not payload or payload[0] not in _MESSAGEPACK_MAPS:
        return load_json(payload)
    try:
        return msgpack.unpackb(payload)
    except ValueError:
        raise DocumentError(
            "it is neither JSON nor whole MessagePack; set the bridge's serializer to json:dumps"
        ) from None


def _share(fields: Fields, key: str, full: float) -> float | None:
    value = fields.number(key)
    if value is not None and not 0 <= value <= _ROUNDING * full:
        raise DocumentError(f"{key} is {value:g}; it must be from 0 to {full:g}")
    return None if value is None else min(1.0, value / full)


def _point(fields: Fields, keys: tuple[str, str], most: float) -> tuple[float, float] | None:
    x, y = (fields.number(key, -most, most) for key in keys)
    if (x is None) != (y is None):
        raise DocumentError(f"give both {' and '.join(keys)}, or neither")
    return None if x is None or y is None else (x, y)


def _plain(fields: Fields) -> VehicleReport:
    report = VehicleReport(fields.time("time") or fields.time("timestamp"))
    report.soc = report.attempt(_share, fields, "soc", 1)
    report.health = report.attempt(_share, fields, "health", 1)
    report.temperature_c = report.attempt(fields.number, "temperature_c", *_CELSIUS)
    report.charger = report.attempt(fields.text, "charger")
    report.place = report.attempt(fields.text, "place")
    report.on_map = report.attempt(_point, fields, ("x_m", "y_m"), 1e8)
    report.on_earth = report.attempt(_point, fields, ("longitude", "latitude"), 180)
    report.state = (report.attempt(fields.text, "state") or "").lower() or None
    report.duty = report.attempt(fields.text, "duty")
    report.names_duty = bool(report.duty) or ("duty" in fields and fields.get("duty") in (None, ""))
    if report.duty or report.state in _WORKING:
        report.on_duty = True
    elif report.names_duty or report.state in _RESTING:
        report.on_duty = False
    return report


def _ros(fields: Fields, full: float) -> VehicleReport:
    stamp = fields.part("header").part("stamp")
    seconds = stamp.number("sec") or stamp.number("secs")  # ROS 2, ROS 1; zero is unset
    fraction = (stamp.number("nanosec") or stamp.number("nsecs") or 0) / 1e9
    report = VehicleReport(parse_time("header.stamp", seconds + fraction) if seconds else None)
    # Drivers leave `present` false and `temperature` 0 as often as they leave them unset.
    temperature_c = report.attempt(fields.number, "temperature", *_CELSIUS)
    report.temperature_c = temperature_c or None
    charge, capacity, design = (
        report.attempt(fields.number, key) or 0 for key in ("charge", "capacity", "design_capacity")
    )
    percentage = report.attempt(fields.number, "percentage")
    if percentage is not None and percentage > _ROUNDING * full:
        remedy = 'set ros_percentage = "percent"' if full == 1 else "correct the driver"
        report.problems.append(f"percentage is {percentage:g}; {remedy}")
    elif percentage is not None and percentage >= 0 and (percentage or not charge):
        absent = not percentage and fields.get("present") is False
        report.soc = None if absent else min(1.0, percentage / full)
    elif 0 < charge <= _ROUNDING * capacity:
        report.soc = min(1.0, charge / capacity)
    if capacity > 0 and design > 0:
        report.health = min(1.0, capacity / design)
    status = report.attempt(fields.number, "power_supply_status")
    code = int(report.attempt(fields.number, "power_supply_health") or 0)
    report.condition = _ROS_CONDITIONS.get(code, f"the unknown health code {code}")
    failed = report.condition not in (None, "good", "cold")
    # Always a state, so that a fault ends when the battery stops reporting it.
    report.state = "fault" if failed else _ROS_STATES.get(int(status or 0), "unknown")
    return report


def _vda(fields: Fields) -> VehicleReport:
    old = "batteryState" in fields  # 3.0 renamed it, and the charge
    battery = fields.part("batteryState" if old else "powerSupply")
    report = VehicleReport(fields.time("timestamp"))
    report.soc = report.attempt(_share, battery, "batteryCharge" if old else "stateOfCharge", 100)
    report.health = report.attempt(_share, battery, "batteryHealth", 100) or None
    position = report.attempt(fields.part, "agvPosition" if old else "mobileRobotPosition")
    if position and False not in (position.get("positionInitialized"), position.get("localized")):
        report.on_map = report.attempt(_point, position, ("x", "y"), 1e8)
    errors = [error for error in fields.items("errors") if isinstance(error, dict)]
    report.on_duty = fields.get("driving") is True or bool(fields.items("nodeStates"))
    # After a CRITICAL error of 3.0 it drops its order, but can take another.
    if any(error.get("errorLevel") == "FATAL" for error in errors):
        report.state = "fault"
    elif fields.get("operatingMode") in ("SERVICE", "TEACHIN", "TEACH_IN"):
        report.state = "maintenance"
    elif report.on_duty:
        report.state = "working"
    else:
        report.state = "charging" if battery.get("charging") is True else "idle"
    return report
