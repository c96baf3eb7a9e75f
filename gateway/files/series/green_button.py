"""Green Button XML: the Atom feed of NAESB REQ.21 (ESPI), and the shapes that utilities give it."""

import re
from collections import defaultdict
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from statistics import median_low
from typing import NamedTuple

import numpy as np
from lxml import etree

from gateway.common.errors import InputError
from gateway.files.intervals import Series
from gateway.files.series.account import Account
from gateway.files.series.flows import Flow, Interval, net_of
from gateway.files.series.words import UNITS, Part, unit_text
from gateway.files.zones import fixed_zone, zone_with

# ESPI's codes for a ReadingType's uom, flowDirection, accumulationBehaviour and commodity.
_UNITS = {72: "wh", 38: "w"}
_PARTS = {0: Part.IMPORT, 1: Part.IMPORT, 4: Part.NET, 19: Part.EXPORT}
_REGISTER_READINGS = (1, 2, 3, 9)
_ELECTRICITY = (0, 1, 2)
_LONGEST_S = 25 * 3600


class _Kind(NamedTuple):
    """What the readings of a block are."""

    part: Part
    unit: str
    scale: float
    length_s: int


def read_green_button(text: str, account: Account) -> Series:
    """Net power in kW, from the finest intervals that the feed has."""
    path = account.path
    parser = etree.XMLParser(resolve_entities=False, remove_comments=True, encoding="utf-8")
    try:
        root = etree.fromstring(text.lstrip().encode(), parser)
    except etree.XMLSyntaxError as error:
        raise InputError(
            f"{path}, line {error.lineno}: this is not well-formed XML. Download it again, as "
            "Green Button XML or as CSV."
        ) from None
    flows = _flows(root, account)
    if not flows:
        raise InputError(
            f"{path}: it holds no Green Button readings of electricity used, in Wh or W, for a day "
            "or less each. Download the electricity meter's interval data, or save it as CSV."
        )
    own = _own_zone(root, path, flows[0].intervals[0].start)
    first = datetime.fromtimestamp(flows[0].intervals[0].start, account.zone or UTC)
    if own is UTC and root.find(".//{*}LocalTimeParameters") is not None and first.utcoffset():
        account.warn(
            "it says that its meter keeps UTC, which the site does not. Some utilities then write "
            "local time as if it were UTC. Check the time of the peak, or download the CSV."
        )
    account.record(layout="Green Button XML", zone=own, zone_source="format", stamps="start")
    zone = account.zone or own
    flows = [flow._replace(intervals=_autumn_apart(flow.intervals, zone)) for flow in flows]
    return net_of(flows, "UsagePoint", zone, account)


def _autumn_apart(intervals: list[Interval], zone: tzinfo) -> list[Interval]:
    """Some utilities give both of autumn's two hours the start of one, and leave the other free."""
    places: dict[float, list[int]] = defaultdict(list)
    for place, interval in enumerate(intervals):
        places[interval.start].append(place)
    apart = list(intervals)
    for start, twice in places.items():
        if len(twice) == 2:
            clock = datetime.fromtimestamp(start, zone)
            other = clock.replace(fold=1 - clock.fold).timestamp()
            if other not in places:
                place = twice[other > start]
                apart[place] = intervals[place]._replace(start=other)
    return apart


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


def _flows(root: etree._Element, account: Account) -> list[Flow]:
    types = list(root.iter("{*}ReadingType"))
    by_link = {link: kind for kind in types for link in _links(kind, "self")}
    by_blocks: dict[str, etree._Element] = {}
    for reading in root.iter("{*}MeterReading"):
        related = _links(reading, "related")
        for linked in [by_link[link] for link in related if link in by_link]:
            by_blocks |= dict.fromkeys(related, linked)
    found: dict[tuple[str, Part], dict[tuple[bool, float], list[Interval]]] = defaultdict(dict)
    # Where links do not tell, a block belongs to the type and the meter that came before it.
    latest, meter, electric = types[0] if types else None, "1", True
    others: set[str] = set()
    for element in root.iter("{*}UsagePoint", "{*}ReadingType", "{*}IntervalBlock"):
        links = _links(element, "up") + _links(element, "self")
        linked_meter = next(iter(re.findall(r"UsagePoint/([^/ ]+)", " ".join(links))), None)
        if (name := etree.QName(element).localname) == "UsagePoint":
            meter = linked_meter or f"line {element.sourceline}"
            electric = (element.findtext("{*}ServiceCategory/{*}kind") or "0").strip() == "0"
            others |= set() if electric else {meter}
        elif name == "ReadingType":
            latest = element
        elif (linked_meter or meter) not in others:
            links += [link.rpartition("/")[0] for link in links]
            its_type = next((by_blocks[link] for link in links if link in by_blocks), latest)
            kind = _kind(element, its_type, account)
            if kind and (intervals := _block(element, kind, account)):
                length_s = kind.length_s or median_low(i.length_s for i in intervals)
                series = found[linked_meter or meter, kind.part]
                series.setdefault((kind.unit.endswith("w"), length_s), []).extend(intervals)
    return [Flow(*key, _finest(series)) for key, series in found.items()]


def _finest(series: dict[tuple[bool, float], list[Interval]]) -> list[Interval]:
    """Energy before power, and short intervals before long ones, which only fill other times."""
    first, *coarser = (series[key] for key in sorted(series))
    kept = list(first)
    for intervals in coarser:
        starts, lengths_s = np.array(sorted(interval[:2] for interval in kept)).T
        for interval in intervals:
            before = np.searchsorted(starts, interval.start + interval.length_s) - 1
            if before < 0 or starts[before] + lengths_s[before] <= interval.start:
                kept.append(interval)
    return kept


def _kind(block: etree._Element, its_type: etree._Element | None, account: Account) -> _Kind | None:
    """None for what is not electricity by the interval."""
    path = account.path
    if its_type is None:  # some utilities describe a block within it, in words
        unit = (block.findtext("{*}interval/{*}unitOfMeasure") or "").strip().lower()
        if not unit and not (unit := account.options.unit or ""):
            account.warn("it states no unit, and is read as Wh. If it is not, pass --unit.")
        length_s = _integer(block, "secondsPerInterval", path, 0)
        unit = unit or "wh"
        return _Kind(Part.IMPORT, unit, UNITS[unit], length_s) if unit in UNITS else None
    stated = _UNITS.get(_integer(its_type, "uom", path, 72))
    part = _PARTS.get(_integer(its_type, "flowDirection", path, 1))
    if (
        stated is None
        or part is None
        or _integer(its_type, "commodity", path, 1) not in _ELECTRICITY
        or _integer(its_type, "accumulationBehaviour", path, 4) in _REGISTER_READINGS
    ):
        account.note("Readings that are not electricity by the interval are left out.")
        return None
    scale = 10.0 ** (max(-12, min(12, _integer(its_type, "powerOfTenMultiplier", path, 0))) - 3)
    return _Kind(part, stated, scale, _integer(its_type, "intervalLength", path, 0))


def _block(block: etree._Element, kind: _Kind, account: Account) -> list[Interval]:
    path, intervals = account.path, []
    account.record(unit=unit_text(kind.unit))
    for element in block.iter("{*}IntervalReading"):
        line = element.sourceline if isinstance(element.sourceline, int) else 0
        start = _integer(element, "start", path)
        length_s = _integer(element, "duration", path, kind.length_s)
        text = (element.findtext("{*}value") or "").strip()
        if not (6e8 < start < 4e9 and length_s > 0 and re.fullmatch(r"(-?\d{0,15}\.?\d+)?", text)):
            raise InputError(
                f"{path}, line {line}: this reading has no real start, length or value. Download "
                "the file again."
            )
        if length_s > _LONGEST_S:
            account.warn("readings that last over a day are left out as billing totals.")
            continue
        amount = kind.scale * float(text[:40] or "nan")
        kw = amount * 3600 / length_s if kind.unit.endswith("h") else amount
        intervals.append(Interval(start, length_s, kw, line))
    return intervals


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
