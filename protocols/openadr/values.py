"""Times, durations and numbers as OpenADR servers write them."""

import calendar
import math
import re
from datetime import UTC, datetime, timedelta

from protocols.demand_response.values import PayloadError

# A judgement: a year of hourly prices fits the count of intervals. A message is read in one go, so
# much more would hold up the control cycle.
MAX_BYTES = 4_000_000
MAX_INTERVALS = 10_000
# OpenADR 3.1 writes "for ever" as P9999Y, which no date can hold. A century stands in for it.
FOREVER = timedelta(days=365 * 100)
# A judgement: beyond any real power or price, even in watts.
_LARGEST = 1e12

_PART = r"(?:(\d{{1,12}}(?:[.,]\d+)?){})?"
_DURATION = re.compile(
    "([+-])?P"
    + "".join(map(_PART.format, "YMWD"))
    + "(?:T"
    + "".join(map(_PART.format, "HMS"))
    + ")?",
    re.ASCII,
)
_SECONDS = (365 * 86400, 30 * 86400, 7 * 86400, 86400, 3600, 60, 1)


def quoted(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def read_time(text: object, what: str, notes: list[str] | None = None) -> datetime:
    try:
        moment = datetime.fromisoformat(str(text).strip().upper())
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=UTC)
            if notes is not None:
                notes.append(f"{what} names no time zone, so it is read as UTC")
        moment = moment.astimezone(UTC)
    except (ValueError, OverflowError):
        raise PayloadError(f"{what} is {quoted(text)}, which is not a date and time") from None
    if not 1970 <= moment.year <= 9000:
        raise PayloadError(f"{what} is {quoted(text)}, which is not a plausible year")
    return moment


def _parts(text: object, what: str) -> tuple[bool, list[float]]:
    found = _DURATION.fullmatch(str(text).strip())
    if not found or not any(found.groups()[1:]):
        raise PayloadError(f"{what} is {quoted(text)}, which is not a duration such as PT1H")
    return found[1] == "-", [float((part or "0").replace(",", ".")) for part in found.groups()[1:]]


def read_duration(
    text: object, what: str, start: datetime | None = None, *, signed: bool = False
) -> timedelta:
    """At most FOREVER. Whole months and years follow the calendar from `start`, if given."""
    negative, parts = _parts(text, what)
    seconds = sum(count * unit for count, unit in zip(parts, _SECONDS, strict=True))
    if negative and seconds and not signed:
        raise PayloadError(f"{what} is {quoted(text)}, which is negative")
    if seconds >= FOREVER.total_seconds():
        return FOREVER
    months = 12 * parts[0] + parts[1]
    if start and months and months.is_integer() and start.year < 9000:
        year, month = divmod(start.year * 12 + start.month - 1 + int(months), 12)
        day = min(start.day, calendar.monthrange(year, month + 1)[1])
        seconds -= parts[0] * _SECONDS[0] + parts[1] * _SECONDS[1]
        return start.replace(year, month + 1, day) - start + timedelta(seconds=seconds)
    return timedelta(seconds=seconds)


def after(start: datetime, length: timedelta) -> datetime | None:
    """The end of a period; None if it never ends."""
    return None if length >= FOREVER or start.year > 9000 else start + length


def read_number(text: object, what: str) -> float:
    try:
        number = float(str(text))
    except ValueError:
        number = math.nan
    if not abs(number) <= _LARGEST or "_" in str(text):
        raise PayloadError(f"{what} is {quoted(text)}, which is not a usable number")
    return number


def read_count(text: object, what: str) -> int:
    number = read_number(text, what)
    if number < 0 or not number.is_integer():
        raise PayloadError(f"{what} is {quoted(text)}, which is not a whole number from 0 up")
    return int(number)


def check_level(value: float, what: str) -> None:
    if value not in (0, 1, 2, 3):
        raise PayloadError(f"{what} is {value:g}, but a SIMPLE level is 0, 1, 2 or 3")


def write_time(moment: datetime) -> str:
    return moment.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def write_duration(length: timedelta) -> str:
    return f"PT{round(length.total_seconds())}S"
