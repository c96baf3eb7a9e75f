"""The reports that an OpenADR 3 event asks for."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from protocols.demand_response.values import Event, Resource
from protocols.openadr.events3 import objects
from protocols.openadr.link import VenConfig
from protocols.openadr.values import write_duration, write_time

UNITS = {
    "USAGE": "KWH",
    "DEMAND": "KW",
    "BASELINE": "KWH",
    "DELTA_USAGE": "KWH",
    "STORAGE_CHARGE_LEVEL": "PERCENT",
    "LOAD_SHED_DELTA_AVAILABLE": "KW",
}
_READINGS = {"KW": "DEMAND", "KWH": "USAGE"}
_HOUR = timedelta(hours=1)
_QUARTER_S = 900
# How late a report is still sent. A judgement: it covers a weekend's outage, and spares the VTN a
# flood of old ones.
LATEST = timedelta(days=2)
# A judgement: a few cycles after a quarter hour ends, its energy has been recorded.
_STORED_WITHIN_S = 5


class ReportDescriptor(NamedTuple):
    """One report that is due: what it measures, in which units, and over which intervals."""

    name: str
    payload_type: str
    quantity: str
    units: str
    periods: list[tuple[int, datetime, datetime]]


def due(raw: dict[str, Any], event: Event, now: datetime) -> Iterator[ReportDescriptor]:
    """The reports whose intervals are over and recorded. Forecasts are not offered."""
    for index, asked in enumerate(objects(raw.get("reportDescriptors"), "reportDescriptors")):
        kind, units = str(asked.get("payloadType")), str(asked.get("units") or "").upper()
        quantity = _READINGS.get(units, "") if kind == "READING" else kind
        if quantity not in UNITS or asked.get("historical") is False:
            continue
        units = units or UNITS[quantity]
        if units != UNITS[quantity] and (quantity, units) != ("BASELINE", "KW"):
            continue
        for periods in _batches(asked, event, now):
            end = periods[-1][2]
            stored = end + timedelta(seconds=-end.timestamp() % _QUARTER_S + _STORED_WITHIN_S)
            if stored <= now <= stored + LATEST:
                name = f"{kind}-{index}-{end:%Y%m%dT%H%M%S}"
                yield ReportDescriptor(name, kind, quantity, units, periods)


def _count(asked: dict[str, Any], key: str) -> int:
    """Zero where the VTN leaves it open, which it writes as -1."""
    value = asked.get(key)
    return value if isinstance(value, int) and value > 0 else 0


def _batches(
    asked: dict[str, Any], event: Event, now: datetime
) -> Iterator[list[tuple[int, datetime, datetime]]]:
    periods: list[tuple[int, datetime, datetime]] = []
    intervals = max((signal.intervals for signal in event.signals), key=len, default=())
    for number, interval in enumerate(intervals):
        if interval.end is None:
            # An interval without an end is reported hour by hour.
            last = (now - interval.start) // _HOUR
            for hour in range(max(0, last - LATEST // _HOUR), last):
                yield [(number, interval.start + hour * _HOUR, interval.start + (hour + 1) * _HOUR)]
        elif interval.end > interval.start:
            periods.append((number, interval.start, interval.end))
    size = _count(asked, "numIntervals") or len(periods)
    stride = _count(asked, "frequency") or size
    first = _count(asked, "startInterval") or min(stride, len(periods))
    ends = range(min(first, len(periods)), len(periods) + 1, stride) if periods else range(0)
    for end in ends[: _count(asked, "repeat") or None]:
        yield periods[max(0, end - size) : end]


def report(
    wanted: ReportDescriptor, event: Event, resource: Resource, config: VenConfig, version: str
) -> dict[str, Any] | None:
    """None if nothing of it is known: an unknown figure is left out, never sent as zero."""
    intervals = []
    for number, start, end in wanted.periods:
        value = resource.measure(wanted.quantity, event.id, start, end)
        if value is None:
            continue
        if wanted.units != UNITS[wanted.quantity]:
            value /= (end - start) / _HOUR
        period = {"start": write_time(start), "duration": write_duration(end - start)}
        payloads = [{"type": wanted.payload_type, "values": [round(value, 3)]}]
        intervals.append({"id": number, "intervalPeriod": period, "payloads": payloads})
    descriptor = {
        "objectType": "REPORT_PAYLOAD_DESCRIPTOR",
        "payloadType": wanted.payload_type,
        "units": wanted.units,
    }
    body = {
        "eventID": event.id,
        "clientName": config.name,
        "reportName": wanted.name,
        "payloadDescriptors": [descriptor],
        "resources": [{"resourceName": config.resource_id, "intervals": intervals}],
    } | ({"programID": event.program} if version == "3.0" else {})
    return body if intervals else None
