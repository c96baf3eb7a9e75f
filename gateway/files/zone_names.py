"""The time zone that a heading, a title or a cell names."""

import re
from datetime import UTC, datetime, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from gateway.files.zones import fixed_zone

# A zone, its standard offset in hours, and its names: for winter, for summer, and for both.
_REGIONS = (
    ("Europe/London", 0, "wet", "bst west", "uk time|london"),
    ("Europe/Berlin", 1, "cet mez", "cest mesz", "central europe\\w*"),
    ("Europe/Athens", 2, "eet", "eest", "eastern europe\\w*"),
    ("Australia/Sydney", 10, "aest", "aedt", "aet|australian eastern"),
    ("Australia/Adelaide", 9.5, "acst", "acdt", "australian central"),
    ("Australia/Perth", 8, "awst", "", "australian western"),
    ("Pacific/Auckland", 12, "nzst", "nzdt", "nzt"),
    ("America/Halifax", -4, "ast", "adt", "atlantic"),
    ("America/New_York", -5, "est", "edt", "ept|et|eastern"),
    ("America/Chicago", -6, "cst", "cdt", "cpt|ct|central"),
    ("America/Denver", -7, "mst", "mdt", "mpt|mt|mountain"),
    ("America/Los_Angeles", -8, "pst", "pdt", "ppt|pt|pacific"),
    ("America/Anchorage", -9, "akst", "akdt", "alaska"),
    ("Pacific/Honolulu", -10, "hst", "", "hawaii"),
    ("Asia/Tokyo", 9, "jst kst", "", "japan"),
    ("Asia/Singapore", 8, "sgt hkt", "", "singapore"),
)
_OFFSET = re.compile(r"(?:\b(?:utc|gmt) ?|^)([-+])(\d\d|\d(?!\d))(?::?(\d\d))?(?!\d)")


class NamedZone(NamedTuple):
    """A name such as EST may mean one offset, or the clock of a region."""

    exact: tzinfo
    """Taken at its word, as for one row."""
    region: tzinfo
    usual: tzinfo
    """Which of the two it mostly means when it is said of a whole file."""


def zone_in(text: str, home: tzinfo | None = None) -> NamedZone | None:
    """`home` is the site's zone, whose own abbreviations come first: CST is China's too."""
    for name in re.findall(r"[A-Z][A-Za-z]+(?:/[A-Z][\w+-]+)+", text):
        try:
            return NamedZone(*[ZoneInfo(name)] * 3)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            continue
    text = re.sub(r"(?<=[a-z])(?=[A-Z]{3})|(?<=[a-z])(?=(?i:utc|gmt))", " ", text)  # HourUTC
    text = re.sub(r"(?<=UTC|GMT)(?=[A-Z][a-z])", " ", text)  # UTCStart
    # Two letters are a zone only in capitals: "date et heure" names none.
    label = re.sub(r"\b[a-z]{2}\b(?! time)", " ", text.replace("_", " ")).lower().strip()
    words = set(re.findall(r"[a-z]+", label))
    offset = _OFFSET.search(label.replace("\u2212", "-"))
    if offset and int(offset[2]) <= 14:
        seconds = int(f"{offset[1]}1") * (3600 * int(offset[2]) + 60 * int(offset[3] or 0))
        fixed = fixed_zone(seconds)
        # Windows names a region by its winter offset: (UTC-05:00) Eastern Time.
        region = _region_in(label, words, home)
        return region or NamedZone(fixed, home if _has(home, seconds) and home else fixed, fixed)
    if region := _region_in(label, words, home):
        return region
    return NamedZone(UTC, UTC, UTC) if words & {"utc", "gmt"} or label == "z" else None


def _seasons(zone: tzinfo) -> list[datetime]:
    return [datetime(2025, month, 15, tzinfo=zone) for month in (1, 7)]


def _has(zone: tzinfo | None, offset_s: float) -> bool:
    offsets = [moment.utcoffset() for moment in _seasons(zone)] if zone and offset_s else []
    return any(offset and offset.total_seconds() == offset_s for offset in offsets)


def _region_in(label: str, words: set[str], home: tzinfo | None) -> NamedZone | None:
    names = {str(at.tzname()).lower() for at in _seasons(home)} if home else set()
    if home and len(names) == 1 and names & words - {"utc", "gmt"}:
        return NamedZone(home, home, home)
    for key, hours, winter, summer, both in _REGIONS:
        in_winter, in_summer = words & set(winter.split()), words & set(summer.split())
        if not (in_winter or in_summer or re.search(rf"\b({both})\b", label)):
            continue
        region = ZoneInfo(key)
        in_winter = in_winter or words & {"standard"}
        if bool(in_winter) == bool(in_summer or words & {"daylight", "gmt"}):
            return NamedZone(region, region, region)
        exact = fixed_zone(3600 * (hours + (not in_winter)))
        # Europe's markets write CET all year, for the clock that changes.
        literal = in_winter and not key.startswith("Europe")
        return NamedZone(exact, region, exact if literal else region)
    return None
