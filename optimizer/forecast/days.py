"""Local days, counted from 1970, and which past ones a coming one will be like."""

from collections.abc import Collection
from datetime import date, datetime, time, timedelta

from optimizer.tariff import TariffCalendar

_EPOCH = date(1970, 1, 1)
_SATURDAY, _SUNDAY = 5, 6


def day_of(calendar: TariffCalendar, moment: float) -> int:
    return (datetime.fromtimestamp(moment, calendar.zone).date() - _EPOCH).days


def midnight(calendar: TariffCalendar, day: int) -> float:
    return datetime.combine(_EPOCH + timedelta(days=day), time(), calendar.zone).timestamp()


def shift_s(calendar: TariffCalendar, source_day: int, day: int) -> float:
    """What to add to a time on one day to get the same local time on another."""

    def noon(which: int) -> float:
        return midnight(calendar, which + 1) - 12 * 3600

    return noon(day) - noon(source_day)


def weekday(calendar: TariffCalendar, day: int) -> int:
    """Monday is 0. A holiday counts as a Sunday."""
    return _SUNDAY if day in calendar.holidays else (day + 3) % 7


def is_workday(calendar: TariffCalendar, day: int) -> bool:
    return weekday(calendar, day) < _SATURDAY


def days_like(calendar: TariffCalendar, day: int, known: Collection[int], most: int) -> list[int]:
    """The latest known days of the same kind or, failing that, of the nearest kind."""
    own = weekday(calendar, day)
    latest = sorted((other for other in known if other < day), reverse=True)
    kinds = [range(_SATURDAY)] if own < _SATURDAY else [range(own, own + 1), range(_SATURDAY, 7)]
    for kind in kinds:
        if alike := [other for other in latest if weekday(calendar, other) in kind]:
            return alike[:most]
    return latest[:most]
