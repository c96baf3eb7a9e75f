"""Dates and times as people and portals spell them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime
from functools import lru_cache
from typing import NamedTuple

from gateway.site.holidays import MONTHS, WEEKDAYS
from optimizer.durations import DAY_S

ORDERS = ("dmy", "mdy", "ymd")
_EPOCH = date(1970, 1, 1).toordinal()
# A spreadsheet's day count on 1 January 1970.
_EXCEL_EPOCH_DAYS = 25569
# A judgement: a year outside these is a misread cell.
_YEARS = range(1990, 2101)
_ZONE_NAMES = {
    0: "z utc gmt wet",
    1: "bst west cet mez",
    2: "cest mesz eet",
    3: "eest",
    -4: "edt",
    -5: "est cdt",
    -6: "cst mdt",
    -7: "mst pdt",
    -8: "pst akdt",
    -9: "akst",
    -10: "hst",
    8: "awst sgt hkt",
    9: "jst kst",
    9.5: "acst",
    10: "aest",
    10.5: "acdt",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
}
_OFFSET_HOURS = {name: hours for hours, names in _ZONE_NAMES.items() for name in names.split()}
# German, Dutch, French, Spanish and Italian, where they differ from English.
_FOREIGN_MONTHS = (
    *("ene gen", "fév fev", "mär mrz mrt maa", "avr abr", "mai mei mag", "juin giu"),
    *("juil lug", "aoû aou ago", "set", "okt ott", "", "dez déc dic"),
)
_CLOCK = re.compile(
    r"(?:^|(?<=[\st_]))(?P<h>\d\d?)"
    r"(?:(?P<mark>[:h.])(?P<m>\d\d)(?:[:.](?P<s>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))"
    r"\s*(?P<half>[ap](?=\.?m))?(?(half)\.?m\.?)\s*(?:uhr)?"
    r"\s*\(?(?P<zone>[a-z]{1,4})?\)?\s*(?:(?P<sign>[-+])(?P<oh>\d\d?):?(?P<om>\d\d)?)?"
    r"\s*(?:\[.*\]|[a-z]{3,4})?$"
)
_RANGE = re.compile(
    r"(?<=[\dm])\s+(?:to|bis|-|\u2013)\s+(?=.*\d(?::\d\d| ?[ap]m))|(?<=^\d\d:\d\d)-(?=\d\d:\d\d$)"
    r"|(?<=\))\s+-\s+|(?<=[\dz])/(?=\d{4}-\d\d-\d\dt)|(?<=\d) ?[~\u301c\uff5e] ?(?=\d)"
)
_HOUR_RANGE = re.compile(r"(\d\d?)\D?[-\u2013]\D?(\d\d?)h?")
# Words for "o'clock", and the marks of autumn's two hours, which the order of the rows tells apart.
_ASIDES = re.compile(r"\b(klo|kl\.?)(?= )|(?<=:\d\d) ?(\(?dst\)?|[ab*])$|(?<=\d)[ab](?=:\d\d)")


class Stamp(NamedTuple):
    """One cell read as a date, a time or both, before the order of day and month is settled."""

    days: dict[str, int] | None
    """Days since 1970 by each order in which the date can be read. None for a time alone."""
    second: float | None
    """Of the day. None for a date alone."""
    offset_s: float = math.nan


def _any_order(day: int) -> dict[str, int]:
    return dict.fromkeys(ORDERS, day)


def range_end(text: str) -> str:
    """Of a range such as "A to B", the end. Empty for any other cell."""
    return "".join(_RANGE.split(text[:100].lower(), maxsplit=1)[1:])


@lru_cache(maxsize=4096)
def parse_stamp(text: str) -> Stamp:
    """Of a range such as "A to B", the start. Raises ValueError."""
    if len(text) > 15 and text[4] == text[7] == "-" and text[10] in "T " and text[13] == ":":
        with suppress(ValueError):
            if " " not in text[11:]:
                return _from_iso(text)
    if len(text) > 100:
        raise ValueError(text)
    text = unicodedata.normalize("NFKC", text).lower().replace("\u2212", "-").lstrip("'")
    text = _ASIDES.sub("", _RANGE.split(text, maxsplit=1)[0])
    if (hours := _HOUR_RANGE.fullmatch(text)) and (int(hours[2]) - int(hours[1])) % 24 == 1:
        text = f"{hours[1]}:00"
    elif re.fullmatch(r"\d+([-./])\d+\1\d+[ t]\d\d?", text):
        text += ":00"
    elif first := re.fullmatch(r"(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?),? (\d.*\d{4})", text):
        text = f"{first[2]} {first[1]}"
    if re.fullmatch(r"\d+([.,]\d+)?", text):
        return _from_number(text)
    if compact := re.fullmatch(r"(\d{8})[t _](\d\d)(\d\d)(\d\d)?(\D.*)?", text):
        text = "{} {}:{}:{}".format(*compact.groups("00")[:4]) + (compact[5] or "")
    clock = _CLOCK.search(text)
    if clock is None or (clock["mark"] == "." and not clock.start()):
        return Stamp(_date(text), None)
    before = re.sub(r"(?<=\d)t$|\bat\s*$", "", text[: clock.start()]).strip(" ,_")
    return Stamp(_date(before) if before else None, _second(clock), _offset_s(clock))


def _from_iso(text: str) -> Stamp:
    moment = datetime.fromisoformat(text)
    offset = moment.utcoffset()
    second = 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
    return Stamp(_date(text[:10]), second, math.nan if offset is None else offset.total_seconds())


def _from_number(text: str) -> Stamp:
    if re.fullmatch(r"(19|20)\d{6}(\d{4}|\d{6})?", text):
        return parse_stamp(f"{text[:8]} {text[8:]}") if text[8:] else Stamp(_date(text), None)
    if re.fullmatch(r"20[0-3]\d(0\d|1[0-2])[0-3]\d[0-2]\d", text):  # as Unix time, after 2033
        return parse_stamp(f"{text[:8]} {text[8:]}00")
    number = float(text.replace(",", "."))
    if 32874 <= number < 73051:  # a spreadsheet's day count, from 1990 to 2099
        day, second = divmod(round((number - _EXCEL_EPOCH_DAYS) * DAY_S), DAY_S)
        return Stamp(_any_order(day), second)
    for seconds in (number, number / 1e3, number / 1e6, number / 1e9):
        if 1e9 <= seconds < 4e9:
            return Stamp(_any_order(int(seconds // DAY_S)), seconds % DAY_S, 0.0)
    raise ValueError(text)


def _second(clock: re.Match[str]) -> float:
    hour, minute = int(clock["h"]), int(clock["m"] or 0)
    second = float((clock["s"] or "0").replace(",", "."))
    if clock["half"]:
        if hour > 12:
            raise ValueError(clock[0])
        hour = hour % 12 + 12 * (clock["half"] == "p")
    if minute > 59 or second > 60 or 3600 * hour + 60 * minute + second > DAY_S:
        raise ValueError(clock[0])
    return 3600 * hour + 60 * minute + second


def _offset_s(clock: re.Match[str]) -> float:
    if clock["sign"]:
        offset_s = 3600 * int(clock["oh"]) + 60 * int(clock["om"] or 0)
        if offset_s > 14 * 3600:
            raise ValueError(clock[0])
        return -offset_s if clock["sign"] == "-" else offset_s
    if clock["zone"] and clock["zone"] not in _OFFSET_HOURS:
        raise ValueError(clock[0])
    return 3600 * _OFFSET_HOURS[clock["zone"]] if clock["zone"] else math.nan


def _month(word: str) -> int | None:
    for month, (english, foreign) in enumerate(zip(MONTHS, _FOREIGN_MONTHS, strict=True), 1):
        if word.startswith((english[:3], *foreign.split())):
            return month
    return None


@lru_cache(maxsize=4096)
def _date(text: str) -> dict[str, int]:
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    numbers = re.findall(r"\d+", text)
    words = [
        word
        for word in re.findall(r"[^\W\d_]+", re.sub("[年月日년월일]", " ", text))
        if word not in ("st", "nd", "rd", "th", "of", "de")
        and not any(len(word) > 2 and name.startswith(word) for name in WEEKDAYS)
    ]
    readings: dict[str, tuple[str, ...]] = {}
    if len(words) == 1 and len(numbers) == 2 and (month := _month(words[0])):
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        readings = dict.fromkeys(ORDERS, (year, str(month), day))
    elif len("".join(words)) <= 2 and len(numbers) == 3 and ":" not in text:
        a, b, c = numbers
        if len(a) == 4:
            readings = dict.fromkeys(ORDERS, (a, b, c))
        elif "." in text:  # nobody puts the month first with dots
            readings = dict.fromkeys(ORDERS, (c, b, a))
        else:
            readings = {"dmy": (c, b, a), "mdy": (c, a, b)}
            if len(a) == len(c) == 2 and "-" in text:
                readings["ymd"] = (a, b, c)
    days = {order: day for order, parts in readings.items() if (day := _day(*parts)) is not None}
    if not days:
        raise ValueError(text)
    return days


def _day(year: str, month: str, day: str) -> int | None:
    full_year = int(year) if len(year) != 2 else int(year) + (1900 if year >= "90" else 2000)
    try:
        found = date(full_year, int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return found.toordinal() - _EPOCH if full_year in _YEARS else None


def possible_orders(dates: Iterable[dict[str, int]]) -> list[str]:
    """The orders that fit every date and give different results."""
    distinct = {tuple(days.get(order) for order in ORDERS) for days in dates}
    by_result: dict[tuple[int | None, ...], str] = {}
    for index, order in enumerate(ORDERS):
        days = tuple(readings[index] for readings in distinct)
        if None not in days:
            by_result.setdefault(days, order)
    return list(by_result.values())


def consecutive(dates: Iterable[dict[str, int]], order: str) -> bool:
    days = {readings[order] for readings in dates}
    return len(days) > 1 and max(days) - min(days) == len(days) - 1


def day_text(day: int) -> str:
    return f"{datetime.fromtimestamp(day * DAY_S, UTC):%d %B %Y}".lstrip("0")
