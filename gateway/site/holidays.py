"""Holidays as a rate sheet states them."""

import calendar
import re
from collections.abc import Iterable
from datetime import date, timedelta
from functools import lru_cache

# A judgement: from before any interval data that is likely to be billed, to past the life of a
# depot.
_YEARS = range(2000, 2076)
MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_ORDINALS = {"first": 0, "second": 1, "third": 2, "fourth": 3, "last": -1}
_ORDINALS |= {"1st": 0, "2nd": 1, "3rd": 2, "4th": 3}
_MOVES = {"never": {}, "sunday-to-monday": {6: 1}, "nearest-weekday": {5: -1, 6: 1}}


def name_index(word: str, names: tuple[str, ...]) -> int:
    """The place of a month or weekday, written in full or cut to three letters or more."""
    short = word.lower().rstrip(".")
    for index, name in enumerate(names):
        if len(short) >= 3 and name.startswith(short):
            return index
    raise ValueError(f"{word!r} is not one of {', '.join(name[:3].title() for name in names)}")


def month_and_day(text: str) -> tuple[int, int | None]:
    """Of "Jun", "June 15" or "15 June"; both from 1."""
    found = re.fullmatch(r"(?:(\d{1,2}) )?([^\W\d]+\.?)(?: (\d{1,2}))?", text.strip())
    if not found:
        raise ValueError(f'{text!r} is not a date such as "Jun 15"')
    month, day = name_index(found[2], MONTHS) + 1, found[1] or found[3]
    if day and not 1 <= int(day) <= calendar.monthrange(2000, month)[1]:
        raise ValueError(f"there is no {text.strip()!r}")
    return month, int(day) if day else None


def holiday_days(rules: Iterable[str], move: str) -> frozenset[int]:
    """As days since 1970."""
    epoch = date(1970, 1, 1)
    return frozenset((day - epoch).days for rule in rules for day in holiday_dates(rule, move))


@lru_cache(maxsize=256)
def holiday_dates(rule: str, move: str = "never") -> tuple[date, ...]:
    try:
        return tuple(_dates(" ".join(rule.split()), move))
    except (ValueError, LookupError, NotImplementedError):
        raise ValueError(
            f'{rule!r} is not a holiday; write "2026-04-03", "Dec 25", "last Monday of May" or '
            'a country code such as "US"'
        ) from None


def _dates(rule: str, move: str) -> list[date]:
    if found := re.fullmatch(r"([A-Z]{2})(?:-(\w+))?", rule):
        import holidays

        return list(holidays.country_holidays(found[1], subdiv=found[2], years=_YEARS))
    if re.fullmatch(r"\d{4}-\d\d-\d\d", rule):
        return [date.fromisoformat(rule)]
    if found := re.fullmatch(r"(\w+) (\w+) (?:of|in) (\w+)", rule.lower()):
        weekday, month = name_index(found[2], WEEKDAYS), name_index(found[3], MONTHS) + 1
        return [_weekdays(year, month, weekday)[_ORDINALS[found[1]]] for year in _YEARS]
    month, day = month_and_day(rule)
    days = [date(year, month, day or 0) for year in _YEARS]
    return days + [d + timedelta(days=_MOVES[move].get(d.weekday(), 0)) for d in days]


def _weekdays(year: int, month: int, weekday: int) -> list[date]:
    days = calendar.Calendar().itermonthdates(year, month)
    return [day for day in days if day.month == month and day.weekday() == weekday]
