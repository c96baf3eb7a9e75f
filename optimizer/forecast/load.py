"""Base load: the mean of like days, corrected by the latest readings, with its past errors."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats
from optimizer.durations import QUARTER_S
from optimizer.forecast.days import day_of, days_like, is_workday, midnight
from optimizer.forecast.errors import SPANS, PastErrors, assumed_persistence, present_surprises_kw
from optimizer.forecast.scenarios import ERROR_DAYS
from optimizer.forecast.typical_day import LATEST_DAYS, typical_kw
from optimizer.tariff import TariffCalendar

# A judgement: three days of sun even out one day's cloud. Five weeks hold five of each weekend day.
_SOLAR_DAYS, _LOOK_BACK_DAYS = 3, 35
# Quarter hours, of 96, that make a day usable. A judgement: with fewer, too much is interpolated;
# with more, a short outage loses the day.
_WHOLE_DAY = 72

MOST_QUARTERS = 50 * 4  # in a forecast; it covers the day plan's 48 hours
_CLOUD_LASTS_H = 4  # A judgement: slower fading would plan the whole day on one cloud.
_DRIFT_H = 4.0  # back to the mean so far, while no whole day is known
# A judgement: near dawn and dusk the typical sun is too weak to divide by, so cloud is read only
# above this share of its highest, and the ratio is capped.
_LEAST_SUN_SHARE, _MOST_CLEARNESS = 0.1, 2.0

# With no past error, the load is taken to stray this far from the forecast, either way, over this
# many hours. A judgement: less keeps no energy for a peak, and more keeps what could be sold.
_UNKNOWN_ERROR, _ERROR_GROWS_H = 0.25, 1.5


class Forecast(NamedTuple):
    """The expected base load by quarter hour, and how wrong such forecasts have been."""

    starts: Floats
    kw: Floats
    error_kw: Floats
    """About one standard deviation."""
    past_errors_kw: Mapping[int, Floats]
    """By like day: the errors of the forecast made then at this time; 0 where they are unknown."""


class TypicalLoad(NamedTuple):
    """The base load and solar power that like days suggest, before any correction."""

    kw: Floats
    solar_kw: Floats


def quarters_of(calendar: TariffCalendar, series: Mapping[int, float], day: int) -> Floats:
    """A day's values by quarter hour of the local clock; NaN where there are none."""
    starts = np.arange(midnight(calendar, day), midnight(calendar, day + 1), QUARTER_S)
    values = np.full(96, np.nan)
    values[calendar.local(starts).quarter] = [series.get(int(s), np.nan) for s in starts]
    return values


def filled(values: Floats) -> Floats:
    known = np.flatnonzero(~np.isnan(values))
    return np.asarray(np.interp(np.arange(len(values)), known, values[known]))


class LoadForecaster:
    """Forecasts the base load from its history and its latest reading.

    The series are by the start of each quarter hour, and may grow. Load is net of solar.
    """

    def __init__(
        self,
        calendar: TariffCalendar,
        base_load_kw: Mapping[int, float],
        solar_kw: Mapping[int, float],
    ) -> None:
        self._calendar = calendar
        self._base_load_kw = base_load_kw
        self._solar_kw = solar_kw
        self._today = self._first_day = -1
        self._typical: dict[int, TypicalLoad | None] = {}
        self.days: dict[int, Floats] = {}
        """The whole days that are known."""
        self._solar: dict[int, Floats] = {}
        self._errors = PastErrors(np.empty(0), MOST_QUARTERS)
        self._error_days: list[int] = []

    def review(self, now: float) -> None:
        """Take in the days that have ended."""
        today = day_of(self._calendar, now)
        if today == self._today:
            return
        self._today, self._typical = today, {}
        # Imported history may end long ago; its last weeks are still better than nothing.
        ends = midnight(self._calendar, today)
        last = max((start for start in self._base_load_kw if start < ends), default=ends)
        latest = min(today - 1, day_of(self._calendar, last))
        wanted = range(latest - _LOOK_BACK_DAYS, latest + 1)
        self.days = self._whole_days(self._base_load_kw, self.days, wanted)
        self._solar = self._whole_days(self._solar_kw, self._solar, wanted)
        surprises_kw = np.full((len(wanted), 96), np.nan)
        self._first_day, surprised_days = wanted.start, []
        for day in self.days:
            alike = days_like(self._calendar, day, self.days, 1)
            same_kind = alike and is_workday(self._calendar, alike[0]) == is_workday(
                self._calendar, day
            )
            if same_kind and (typical := self._typical_day(day)):
                surprises_kw[day - wanted.start] = self.days[day] - typical.kw
                surprised_days.append(day)
        self._errors = PastErrors(surprises_kw.ravel(), MOST_QUARTERS)
        self._error_days = days_like(self._calendar, today, surprised_days, ERROR_DAYS)

    def _whole_days(
        self, series: Mapping[int, float], known: dict[int, Floats], wanted: range
    ) -> dict[int, Floats]:
        days = {day: known[day] for day in wanted if day in known}
        for day in (day for day in wanted if series and day not in days):
            values = quarters_of(self._calendar, series, day)
            if np.count_nonzero(~np.isnan(values)) >= _WHOLE_DAY:
                days[day] = filled(values)
        return days

    def forecast(
        self,
        now: float,
        count: int,
        latest_kw: float | None,
        latest_solar_kw: float | None = None,
        outside_kw: Mapping[int, float] | None = None,
    ) -> Forecast | None:
        """`count` quarter hours from the one in progress; None if nothing at all is known."""
        self.review(now)
        starts = (now // QUARTER_S + np.arange(count)) * QUARTER_S
        kw, solar_kw = self._typical_at(starts)
        if outside_kw:
            given = np.array([outside_kw.get(int(start), np.nan) for start in starts])
            solar_kw = np.where(np.isnan(given), solar_kw, 0.0)
            kw = np.where(np.isnan(given), kw, given)
        lead_h = np.arange(count) / 4
        if latest_kw is not None:
            if (unknown := np.isnan(kw)).any():
                kw = np.where(unknown, self._unlike_any_day(starts, latest_kw), kw)
            if latest_solar_kw is not None and solar_kw[0] > _LEAST_SUN_SHARE * solar_kw.max() > 0:
                # Cloud scales the whole of today's curve, where other errors add to it.
                clearness = min(latest_solar_kw / solar_kw[0], _MOST_CLEARNESS)
                kw -= solar_kw * (clearness - 1) * np.exp(-lead_h / _CLOUD_LASTS_H)
            surprise_kw = latest_kw - kw[0]
            if outside_kw or unknown.any():  # no past surprise is one of this forecast
                kw += surprise_kw * assumed_persistence(count).sum(axis=0)
            else:
                seen_kw = present_surprises_kw(np.r_[self._surprises_kw(starts[0]), surprise_kw])
                kw += self._errors.lasting_kw(seen_kw, count)
        if np.isnan(kw).all():
            return None
        kw, errors_kw = filled(kw), self._past_errors_kw(now, count)
        if errors_kw:
            error_kw = np.sqrt(np.mean(np.square(list(errors_kw.values())), axis=0))
        else:
            error_kw = _UNKNOWN_ERROR * np.abs(kw) * -np.expm1(-lead_h / _ERROR_GROWS_H)
        return Forecast(starts, kw, error_kw, errors_kw)

    def _surprises_kw(self, until: float) -> Floats:
        before = until + QUARTER_S * np.arange(1.0 - SPANS[-1], 0)
        seen_kw = np.array([self._base_load_kw.get(int(quarter), np.nan) for quarter in before])
        return np.asarray(seen_kw - self._typical_at(before).kw)

    def _past_errors_kw(self, now: float, count: int) -> dict[int, Floats]:
        days = self._error_days
        quarter = int(self._calendar.local(np.array([now])).quarter[0])
        errors_kw = self._errors.errors_kw(
            [96 * (d - self._first_day) + quarter for d in days], count
        )
        rows = zip(days, np.nan_to_num(errors_kw), np.isnan(errors_kw[:, 0]), strict=True)
        return {day: row for day, row, unknown in rows if not unknown}

    def _unlike_any_day(self, starts: Floats, latest_kw: float) -> Floats:
        """With no whole day yet, the load is taken to drift back to its mean so far."""
        before = range(int(starts[0]) - 86400, int(starts[0]), QUARTER_S)
        seen_kw = [self._base_load_kw[start] for start in before if start in self._base_load_kw]
        mean_kw = float(np.mean([*seen_kw, latest_kw]))
        fading = np.exp((starts[0] - starts) / 3600 / _DRIFT_H)
        return np.asarray(mean_kw + (latest_kw - mean_kw) * fading)

    def _typical_at(self, starts: Floats) -> TypicalLoad:
        local = self._calendar.local(starts)
        typical = TypicalLoad(np.full(len(starts), np.nan), np.zeros(len(starts)))
        for day in np.unique(local.day).tolist():
            if day not in self._typical:
                self._typical[day] = self._typical_day(day)
            if (whole := self._typical[day]) is not None:
                for into, values in zip(typical, whole, strict=True):
                    into[local.day == day] = values[local.quarter[local.day == day]]
        return typical

    def _typical_day(self, day: int) -> TypicalLoad | None:
        alike = days_like(self._calendar, day, self.days, _LOOK_BACK_DAYS)
        if not alike:
            return None
        # The building keeps the working week and the sun does not, so they are told apart.
        sunny = all(other in self._solar for other in alike[:LATEST_DAYS])
        alike = [other for other in alike if other in self._solar or not sunny]
        loads = np.array(
            [self.days[other] + (self._solar[other] if sunny else 0) for other in alike]
        )
        sunlit = sorted(other for other in self._solar if other < day)[-_SOLAR_DAYS:]
        sun_kw = (
            np.mean([self._solar[other] for other in sunlit], axis=0) if sunny else np.zeros(96)
        )
        return TypicalLoad(typical_kw(loads) - sun_kw, sun_kw)
