"""Green Button XML: the Atom feed of NAESB REQ.21 (ESPI)."""

from collections import defaultdict
from dataclasses import replace
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import NamedTuple

import numpy as np
from lxml import etree

from gateway.common.errors import InputError
from gateway.files.intervals import Readings, Series
from gateway.files.zones import fixed_zone, zone_with

# ESPI's codes for a ReadingType's uom, flowDirection, accumulationBehaviour and commodity.
_WATT_HOURS, _WATTS = 72, 38
_DELIVERED, _NET, _RECEIVED = 1, 4, 19
_REGISTER_READINGS = (1, 2, 3, 9)
_ELECTRICITY = (0, 1, 2)


class _Reading(NamedTuple):
    start: float
    length_s: float
    kw: float
    line: int


def read_green_button(text: str, path: Path, zone: tzinfo | None) -> Series:
    """Net power in kW, from the finest intervals that the feed has."""
    parser = etree.XMLParser(resolve_entities=False, remove_comments=True, encoding="utf-8")
    try:
        root = etree.fromstring(text.lstrip().encode(), parser)
    except etree.XMLSyntaxError as error:
        raise InputError(
            f"{path}, line {error.lineno}: this is not well-formed XML. Download it again, as "
            "Green Button XML or as CSV."
        ) from None
    channels = _channels(root, path)
    used = next((flow for flow in (_NET, _DELIVERED) if flow in channels), None)
    if used is None:
        raise InputError(
            f"{path}: it holds no Green Button readings of electricity used, in Wh or W. Download "
            "the interval data of the electricity meter, or save the table as CSV."
        )
    zone = zone or _own_zone(root, path, channels[used][0].start)
    series = _series(channels[used], path, zone)
    if used == _DELIVERED and _RECEIVED in channels:
        received = _series(channels[_RECEIVED], path, zone)
        return series.minus(replace(received, values=np.abs(received.values)))
    return series


def _integer(parent: etree._Element, name: str, path: Path, default: int | None = None) -> int:
    text = (parent.findtext(f".//{{*}}{name}") or "").strip()
    try:
        if abs(number := int(text) if text or default is None else default) < 1e15:
            return number
    except ValueError:
        pass
    raise InputError(
        f"{path}, line {parent.sourceline}: <{name}> should hold a whole number, not "
        f"{text!r:.40}. Download the file again."
    )


def _links(element: etree._Element, relation: str) -> list[str]:
    entry = next(element.iterancestors("{*}entry"), element)
    links = entry.iterchildren("{*}link")
    return [link.get("href", "").rstrip("/") for link in links if link.get("rel") == relation]


def _channels(root: etree._Element, path: Path) -> dict[int, list[_Reading]]:
    """The readings of each direction of flow."""
    kinds = list(root.iter("{*}ReadingType"))
    by_link = {link: kind for kind in kinds for link in _links(kind, "self")}
    by_blocks: dict[str, etree._Element] = {}
    for reading in root.iter("{*}MeterReading"):
        related = _links(reading, "related")
        for kind in [by_link[link] for link in related if link in by_link]:
            by_blocks |= dict.fromkeys(related, kind)
    found: dict[tuple[int, bool, float], list[_Reading]] = defaultdict(list)
    latest = kinds[0] if kinds else None
    for element in root.iter("{*}ReadingType", "{*}IntervalBlock"):
        if element in kinds or latest is None:
            latest = element if kinds else None
            continue
        links = _links(element, "up") + [s.rpartition("/")[0] for s in _links(element, "self")]
        kind = next((by_blocks[link] for link in links if link in by_blocks), latest)
        if readings := _block(element, kind, path):
            flow = _integer(kind, "flowDirection", path, _DELIVERED) or _DELIVERED
            is_power = _integer(kind, "uom", path, _WATT_HOURS) == _WATTS
            found[flow, is_power, _integer(kind, "intervalLength", path, 0)] += readings
    # Later entries win: energy over power, and short intervals over long ones.
    return {key[0]: found[key] for key in sorted(found, reverse=True)}


def _block(block: etree._Element, kind: etree._Element, path: Path) -> list[_Reading]:
    unit = _integer(kind, "uom", path, _WATT_HOURS)
    if (
        unit not in (_WATT_HOURS, _WATTS)
        or _integer(kind, "commodity", path, 1) not in _ELECTRICITY
        or _integer(kind, "accumulationBehaviour", path, 4) in _REGISTER_READINGS
    ):
        return []
    scale = 10.0 ** (max(-12, min(12, _integer(kind, "powerOfTenMultiplier", path, 0))) - 3)
    usual_s = _integer(kind, "intervalLength", path, 0)
    readings = []
    for element in block.iter("{*}IntervalReading"):
        line = element.sourceline if isinstance(element.sourceline, int) else 0
        start = _integer(element, "start", path)
        length_s = _integer(element, "duration", path, usual_s)
        if not (6e8 < start < 4e9 and 0 < length_s <= 25 * 3600):
            raise InputError(
                f"{path}, line {line}: this reading has no real start, or lasts over a day. "
                "Download interval data, not billing totals."
            )
        amount = np.nan
        if (element.findtext("{*}value") or "").strip():
            amount = scale * _integer(element, "value", path)
        kw = amount if unit == _WATTS else amount * 3600 / length_s
        readings.append(_Reading(start, length_s, kw, line))
    return readings


def _series(readings: list[_Reading], path: Path, zone: tzinfo) -> Series:
    starts, lengths_s, kw, lines = np.array(readings, dtype=float).T
    rows = Readings(
        starts, kw, lines.astype(np.int64), lambda n: f"{path}, line {n}", zone, lengths_s
    )
    return rows.ordered().spanned(ends=False).series()


def _own_zone(root: etree._Element, path: Path, at: float) -> tzinfo:
    clock = root.find(".//{*}LocalTimeParameters")
    if clock is None:
        return UTC
    winter_s = _integer(clock, "tzOffset", path, 0)
    summer_s = winter_s + _integer(clock, "dstOffset", path, 0)
    if abs(winter_s) > 14 * 3600:
        return UTC
    year = datetime.fromtimestamp(at, UTC).year
    january, july = (datetime(year, month, 15, tzinfo=UTC).timestamp() for month in (1, 7))
    seasonal = winter_s != summer_s and zone_with([(january, winter_s), (july, summer_s)])
    return seasonal or fixed_zone(winter_s)
