"""The site's local clock: billing periods, holidays, and which rate applies when."""

import calendar
from dataclasses import dataclass
from datetime import datetime, tzinfo
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from optimizer.arrays import Bools, Ints
from optimizer.durations import DAY_S

HOLIDAY = 7
"""The day type after Monday (0) to Sunday (6)."""
ALL_YEAR: Bools = np.ones((12, 31), dtype=bool)
"""A season: whether each [month from 0][day of the month from 0] is in it."""


class BillingPeriod(NamedTuple):
    """The stretch of about a month that one bill covers."""

    label: str
    """The month that it starts in, such as "2018-01"."""
    start: float
    end: float

    @property
    def month(self) -> int:
        return int(self.label[5:])

    @property
    def days(self) -> int:
        return round((self.end - self.start) / DAY_S)


class LocalTimes(NamedTuple):
    """Some moments, as the local day and quarter hour by which a tariff's rates are looked up."""

    day: Ints
    """Days since 1970 on the local clock."""
    day_type: Ints
    quarter: Ints
    """The quarter hour of the local day, from 0 to 95."""

    @property
    def date(self) -> tuple[Ints, Ints]:
        """The month and the day of the month, both from 0."""
        days = self.day.astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        return months.astype(np.int64) % 12, (days - months).astype(np.int64)


@lru_cache(maxsize=8192)
def _offset_s(zone: tzinfo, moment: int) -> int:
    offset = datetime.fromtimestamp(moment, zone).utcoffset()
    return int(offset.total_seconds()) if offset else 0


@dataclass(frozen=True)
class TariffCalendar:
    """The site's time zone, billing day and holidays, which place a moment in a tariff."""

    zone: tzinfo
    billing_day: int = 1
    holidays: frozenset[int] = frozenset()
    """As days since 1970."""

    def local(self, moments: ArrayLike) -> LocalTimes:
        seconds = np.floor(np.asarray(moments, dtype=float)).astype(np.int64)
        days, of_day = np.unique(seconds // DAY_S, return_inverse=True)
        first = np.array([_offset_s(self.zone, d * DAY_S) for d in days.tolist()], dtype=np.int64)
        last = np.array([_offset_s(self.zone, (d + 1) * DAY_S) for d in days.tolist()])
        offsets = first[of_day]
        changing = (first != last)[of_day]
        offsets[changing] = [_offset_s(self.zone, s) for s in seconds[changing].tolist()]
        day, second = np.divmod(seconds + offsets, DAY_S)
        day_type = (day + 3) % 7
        if self.holidays:
            day_type[np.isin(day, list(self.holidays.intersection(day.tolist())))] = HOLIDAY
        return LocalTimes(day, day_type, second // 900)

    def billing_period(self, at: float) -> BillingPeriod:
        local = datetime.fromtimestamp(at, self.zone)
        month = 12 * local.year + local.month - 1
        if at < self._period_start(month):
            month -= 1
        label = f"{month // 12:04d}-{month % 12 + 1:02d}"
        return BillingPeriod(label, self._period_start(month), self._period_start(month + 1))

    def share_in(self, season: Bools, period: BillingPeriod) -> float:
        """The share of the period's days that are in that season."""
        noons = period.start + DAY_S * (np.arange(period.days) + 0.5)
        return float(season[self.local(noons).date].mean())

    def _period_start(self, months: int) -> float:
        year, month = months // 12, months % 12 + 1
        day = min(self.billing_day, calendar.monthrange(year, month)[1])
        return datetime(year, month, day, tzinfo=self.zone).timestamp()


@dataclass(frozen=True, eq=False)
class RateSchedule:
    """Which numbered rate applies at each quarter hour of the year."""

    seasons: Ints
    """The season of each [month from 0][day of the month from 0]."""
    rates: Ints
    """The rate of each [season][day type][quarter hour]."""

    @classmethod
    def by_month(cls, rates: Ints) -> "RateSchedule":
        return cls(np.repeat(np.arange(12), 31).reshape(12, 31), rates)

    @classmethod
    def by_date(cls, rates: Ints) -> "RateSchedule":
        """From the rate of each [month][day of the month][day type][quarter hour]."""
        weeks = [week.tobytes() for week in rates.reshape(12 * 31, -1)]
        distinct = list(dict.fromkeys(weeks))
        seasons = np.array([distinct.index(week) for week in weeks]).reshape(12, 31)
        return cls(seasons, rates.reshape(-1, 8, 96)[[weeks.index(week) for week in distinct]])

    def at(self, times: LocalTimes) -> Ints:
        return np.asarray(self.rates[self.seasons[times.date], times.day_type, times.quarter])
