"""Reads OpenADR 3.0 and 3.1 events, each on its own."""

import json
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import cycle
from typing import Any, NamedTuple

from protocols.demand_response.values import (
    Event,
    Interval,
    PayloadError,
    ResponseCode,
    Signal,
    Unit,
    scaled,
)
from protocols.openadr.values import (
    FOREVER,
    MAX_BYTES,
    MAX_INTERVALS,
    after,
    check_level,
    quoted,
    read_count,
    read_duration,
    read_number,
    read_time,
)

_TYPES = {
    "SIMPLE": "level",
    "PRICE": "price",
    "EXPORT_PRICE": "price",
    "DISPATCH_SETPOINT": "setpoint",
    "DISPATCH_SETPOINT_RELATIVE": "delta",
    "CHARGE_STATE_SETPOINT": "setpoint",
    "CONTROL_SETPOINT": "setpoint",
    "IMPORT_CAPACITY_LIMIT": "limit",
    "EXPORT_CAPACITY_LIMIT": "limit",
}
_UNITS: dict[str, tuple[Unit, int]] = {
    "W": ("kW", -3),
    "KW": ("kW", 0),
    "MW": ("kW", 3),
    "WH": ("kWh", -3),
    "KWH": ("kWh", 0),
    "MWH": ("kWh", 3),
    "PERCENT": ("percent", 0),
}
# In 3.0 these last for ever when their duration is zero; a price of no duration is an instant.
_STANDING = ("limit", "setpoint")
# How far ahead intervals that repeat are laid out. A judgement: well past a plan's horizon, even
# after some days without the VTN.
_REPEATED_FOR = timedelta(days=7)


class _Period(NamedTuple):
    start: datetime
    length: timedelta
    payloads: list[dict[str, Any]]


def parse_json(data: bytes) -> Any:
    if len(data) > MAX_BYTES:
        raise PayloadError(f"the message is larger than {MAX_BYTES // 1_000_000} MB")
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise PayloadError(f"the message is not valid JSON: {error}") from None


def objects(value: object, what: str) -> list[dict[str, Any]]:
    if value is None:
        return []
    if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
        raise PayloadError(f"{what} is not a list of objects")
    return value


def _text(value: object) -> str:
    """JSON can carry half a surrogate pair, which nothing downstream could encode."""
    return "" if value is None else str(value).encode(errors="replace").decode()


def read_event(raw: object, first_seen: datetime, now: datetime, version: str = "3.1") -> Event:
    """`first_seen` is what "now" means in an event that does not say when it was made."""
    if not isinstance(raw, dict):
        return Event("", problem="it is not a JSON object", code=ResponseCode.INVALID_DATA)
    name = raw.get("eventName") if raw.get("id") is None else raw["id"]
    event = Event(_text(name), program=_text(raw.get("programID")))
    notes: list[str] = []
    try:
        rank = None if raw.get("priority") is None else read_count(raw["priority"], "priority")
        event = replace(event, rank=rank, targets=_targets(raw), created=_changed(raw))
        periods = _periods(raw, event.created or first_seen, notes)
        event = _with_signals(event, raw, periods, now, version)
    except PayloadError as error:
        return replace(event, problem=str(error), code=ResponseCode.INVALID_DATA)
    if event.status == "cancelled":
        notes.append("its intervals have no length, which is how an event is withdrawn")
    return replace(event, notes=tuple(dict.fromkeys(notes)))


def _changed(raw: dict[str, Any]) -> datetime | None:
    try:
        return read_time(raw.get("modificationDateTime") or raw.get("createdDateTime"), "")
    except PayloadError:
        return None


def _targets(raw: dict[str, Any]) -> tuple[tuple[str, str], ...]:
    given = raw.get("targets") or []
    if not isinstance(given, list):
        raise PayloadError("targets is not a list")
    targets: list[tuple[str, str]] = []
    for target in given:
        if isinstance(target, dict) and isinstance(target.get("values"), list):
            targets += [(_text(target.get("type")), _text(value)) for value in target["values"]]
        else:
            targets.append(("target", _text(target)))
    return tuple(targets)


def _period_of(holder: dict[str, Any]) -> dict[str, Any]:
    period = holder.get("intervalPeriod") or {}
    if not isinstance(period, dict):
        raise PayloadError("an intervalPeriod is not an object")
    return period


def _is_now(start: object) -> bool:
    return str(start).startswith(("0001-01-01", "0000-00-00"))


def _periods(raw: dict[str, Any], present: datetime, notes: list[str]) -> list[_Period]:
    common, items = _period_of(raw), objects(raw.get("intervals"), "intervals")
    if len(items) > MAX_INTERVALS:
        raise PayloadError(f"it has more than {MAX_INTERVALS} intervals")
    if not items:
        raise PayloadError("it has no intervals")
    cursor: datetime | None = None
    if _is_now(common.get("start")):
        cursor = present
    elif common.get("start") is not None:
        cursor = read_time(common["start"], "the start", notes)
    periods: list[_Period] = []
    for number, item in enumerate(items, 1):
        own, place = _period_of(item), f"interval {number}"
        start = cursor
        if _is_now(own.get("start")):
            start = cursor if periods else cursor or present
        elif own.get("start") is not None:
            start = read_time(own["start"], f"the start of {place}", notes)
        if start is None:
            raise PayloadError(f"{place} has no start, and follows none that ends")
        if start is present:
            notes.append('it starts "now", which is read as when it was made or first seen')
        if (given := own.get("duration") or common.get("duration")) is None:
            raise PayloadError(f"{place} has no duration")
        length = read_duration(given, f"the duration of {place}", start)
        periods.append(_Period(start, length, objects(item.get("payloads"), "payloads")))
        cursor = after(start, length)
    return periods


def _with_signals(
    event: Event, raw: dict[str, Any], periods: list[_Period], now: datetime, version: str
) -> Event:
    common = _period_of(raw)
    start, stop = min(period.start for period in periods), None
    if raw.get("duration") is not None:
        stop = after(start, read_duration(raw["duration"], "the event's duration", start))
        periods = _repeated(periods, stop, now)
    descriptors = objects(raw.get("payloadDescriptors"), "payloadDescriptors")
    units = {_text(d.get("payloadType")): _text(d.get("units")).upper() for d in descriptors}
    zeroed = _is_now(common.get("start")) or any(
        _is_now(_period_of(item).get("start")) for item in raw["intervals"]
    )
    signals = _signals(periods, units, stop, standing=version == "3.0" and not zeroed)
    if not signals:
        raise PayloadError("it has no payloads")
    intervals = [interval for signal in signals for interval in signal.intervals]
    ends = [interval.end for interval in intervals]
    spread_s = read_duration(common.get("randomizeStart") or "PT0S", "randomizeStart", signed=True)
    return replace(
        event,
        start=start,
        end=None if None in ends else max(filter(None, ends)),
        signals=signals,
        status="cancelled" if all(i.start == i.end for i in intervals) else "live",
        shift_range_s=(-spread_s.total_seconds() or 0.0, spread_s.total_seconds()),
    )


def _repeated(periods: list[_Period], stop: datetime | None, now: datetime) -> list[_Period]:
    """The intervals over and over, from about now to `stop` or a week ahead."""
    first = min(period.start for period in periods)
    ends = [after(period.start, period.length) for period in periods]
    lap = FOREVER if None in ends else max(filter(None, ends)) - first
    if not lap or lap >= FOREVER or (stop and stop <= first + lap):
        return periods
    today = now.replace(hour=0, minute=0, second=0, microsecond=0)
    endless = stop is None or (stop - first) / lap * len(periods) > MAX_INTERVALS / 10
    skipped = max(0, (min(today, stop or today) - first) // lap - 1) if endless else 0
    until = max(today, first) + _REPEATED_FOR if endless or stop is None else stop
    repeats: list[_Period] = []
    for count, period in enumerate(cycle(periods)):
        start = period.start + lap * (skipped + count // len(periods))
        if count >= MAX_INTERVALS or (start >= until and count >= len(periods)):
            break
        repeats.append(period._replace(start=start))
    return repeats


def _signals(
    periods: list[_Period], units: dict[str, str], stop: datetime | None, *, standing: bool
) -> tuple[Signal, ...]:
    found: dict[str, list[Interval]] = {}
    for period in periods:
        for payload in period.payloads:
            name = _text(payload.get("type"))
            forever = standing and not period.length and _TYPES.get(name) in _STANDING
            timed = period._replace(length=FOREVER) if forever else period
            for interval in _intervals(name, payload.get("values"), timed, units.get(name, "")):
                if stop is None or interval.start < stop or name not in found:
                    end = min(filter(None, (interval.end, stop)), default=None)
                    end = end and max(end, interval.start)
                    found.setdefault(name, []).append(replace(interval, end=end))
            if len(found.get(name, ())) > MAX_INTERVALS:
                raise PayloadError(f"payload {quoted(name)} has more than {MAX_INTERVALS} values")
    return tuple(
        Signal(name, _type(name, held[0]), tuple(held), _unit(name, units.get(name, ""))[0])
        for name, held in found.items()
    )


def _type(name: str, interval: Interval) -> str:
    return _TYPES.get(name, "text" if isinstance(interval.value, str) else "value")


def _unit(name: str, units: str) -> tuple[Unit | None, int]:
    if not units or name == "SIMPLE":
        return None, 0
    unit, exponent = _UNITS.get(units, ("other", 0))
    if _TYPES.get(name) != "price":
        return unit, exponent
    if unit == "other" and len(units) == 3 and units not in ("VAR", "KVA", "GHG"):
        return None, 0  # a currency where the unit belongs
    return ("per_kWh", -exponent) if unit == "kWh" else ("other", 0)


def _intervals(name: str, values: object, period: _Period, units: str) -> list[Interval]:
    place = f"payload {quoted(name)}"
    end = after(period.start, period.length)
    if not name:
        raise PayloadError("a payload has no type")
    if name.startswith("ALERT_") and not values:
        values = [""]
    if not isinstance(values, list) or not values:
        raise PayloadError(f"{place} has no values")
    numeric = all(isinstance(v, int | float) and not isinstance(v, bool) for v in values)
    if name not in _TYPES and not numeric:
        return [Interval(period.start, end, ", ".join(map(_text, values)))]
    if end is None and len(values) > 1:
        raise PayloadError(f"{place} spreads several values over an interval without an end")
    intervals = []
    # Several values share the interval evenly.
    part = period.length / len(values)
    for index, given in enumerate(values):
        value = read_number(given, f"the value of {place}")
        if name == "SIMPLE":
            check_level(value, f"the value of {place}")
        until = end if index == len(values) - 1 else period.start + part * (index + 1)
        intervals.append(
            Interval(period.start + part * index, until, scaled(value, _unit(name, units)[1]))
        )
    return intervals
