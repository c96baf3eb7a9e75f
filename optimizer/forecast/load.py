"""Base load: the mean of like days, corrected by the latest reading, with a likely error."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats
from optimizer.durations import QUARTER_S
from optimizer.forecast.days import day_of, days_like, is_workday, midnight
from optimizer.tariff import TariffCalendar

# A judgement: fewer days follow one odd day, and more lag behind the season and the weather. Five
# weeks hold five of each weekend day.
_LIKE_DAYS, _SOLAR_DAYS, _LOOK_BACK_DAYS = 5, 3, 35
_RECENCY = 0.75  # each like day counts this much of the one after it
# Quarter hours, of 96, that make a day usable. A judgement: with fewer, too much is interpolated;
# with more, a short outage loses the day.
_WHOLE_DAY = 72

# A surprise is the latest reading less the typical load. The part that recent quarter hours shared
# fades slowly, and the rest quickly. A judgement: a hot day lasts about a working day, a spike
# under an hour, and cloud some hours. Slower fading would plan the whole day on a spike.
_LASTS_H, _PASSES_H, _RECENT_QUARTERS = 9.0, 0.5, 5
_CLOUD_LASTS_H = 4
_DRIFT_H = 4.0  # back to the mean so far, while no whole day is known
# A judgement: near dawn and dusk the typical sun is too weak to divide by, so cloud is read only
# above this share of its highest, and the ratio is capped.
_LEAST_SUN_SHARE, _MOST_CLEARNESS = 0.1, 2.0

# The standard error. A judgement: too small, and the plan keeps no stored energy for a peak; too
# large, and it holds back energy that it could have sold.
_ERROR_GROWS_H = 1.5  # from nothing, at the latest reading
_SURPRISE_ERROR = 0.3  # of the surprise
_UNKNOWN_ERROR = 0.25  # of the load, before there are two days to compare
_OUTSIDE_ERROR = 0.1  # of an outside forecast, where the history gives no error
_LEAST_ERROR = 0.03  # of the load, however alike the days were


class Forecast(NamedTuple):
    """The expected base load by quarter hour, with its likely error."""

    starts: Floats
    kw: Floats
    error_kw: Floats
    """About one standard deviation."""


class TypicalLoad(NamedTuple):
    """The base load, solar power and error that like days suggest, before any correction."""

    kw: Floats
    solar_kw: Floats
    error_kw: Floats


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
        self._today = -1
        self._typical: dict[int, TypicalLoad | None] = {}
        self.days: dict[int, Floats] = {}
        """The whole days that are known."""
        self._solar: dict[int, Floats] = {}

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
        kw, solar_kw, error_kw = self._typical_at(starts)
        if outside_kw:
            given = np.array([outside_kw.get(int(start), np.nan) for start in starts])
            solar_kw = np.where(np.isnan(given), solar_kw, 0.0)
            error_kw = np.where(
                np.isnan(given) | (error_kw > 0), error_kw, _OUTSIDE_ERROR * np.abs(given)
            )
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
            lasting_kw = (surprise_kw + self._recent_surprise_kw(starts[0], surprise_kw)) / 2
            lasting_kw = surprise_kw if outside_kw or unknown.any() else lasting_kw
            kw += lasting_kw * np.exp(-lead_h / _LASTS_H)
            kw += (surprise_kw - lasting_kw) * np.exp(-lead_h / _PASSES_H)
            # On a day that is unlike the usual one, the usual error is too small.
            error_kw = np.hypot(error_kw, _SURPRISE_ERROR * surprise_kw)
        if np.isnan(kw).all():
            return None
        kw = filled(kw)
        error_kw = np.where(np.isnan(error_kw), _UNKNOWN_ERROR * np.abs(kw), error_kw)
        growth = 1.0 if latest_kw is None else 1 - np.exp(-lead_h / _ERROR_GROWS_H)
        return Forecast(starts, kw, growth * error_kw)

    def _recent_surprise_kw(self, start: float, latest_kw: float) -> float:
        before = start - QUARTER_S * np.arange(1.0, _RECENT_QUARTERS + 1)
        seen_kw = np.array([self._base_load_kw.get(int(quarter), np.nan) for quarter in before])
        return float(np.nanmean(np.r_[seen_kw - self._typical_at(before).kw, latest_kw]))

    def _unlike_any_day(self, starts: Floats, latest_kw: float) -> Floats:
        """With no whole day yet, the load is taken to drift back to its mean so far."""
        before = range(int(starts[0]) - 86400, int(starts[0]), QUARTER_S)
        seen_kw = [self._base_load_kw[start] for start in before if start in self._base_load_kw]
        mean_kw = float(np.mean([*seen_kw, latest_kw]))
        fading = np.exp((starts[0] - starts) / 3600 / _DRIFT_H)
        return np.asarray(mean_kw + (latest_kw - mean_kw) * fading)

    def _typical_at(self, starts: Floats) -> TypicalLoad:
        local = self._calendar.local(starts)
        typical = TypicalLoad(
            np.full(len(starts), np.nan), np.zeros(len(starts)), np.full(len(starts), np.nan)
        )
        for day in np.unique(local.day).tolist():
            if day not in self._typical:
                self._typical[day] = self._typical_day(day)
            if (whole := self._typical[day]) is not None:
                for into, values in zip(typical, whole, strict=True):
                    into[local.day == day] = values[local.quarter[local.day == day]]
        return typical

    def _typical_day(self, day: int) -> TypicalLoad | None:
        alike = days_like(self._calendar, day, self.days, _LIKE_DAYS)
        if not alike:
            return None
        # The building keeps the working week and the sun does not, so they are told apart.
        sunny = all(other in self._solar for other in alike)
        loads = np.array(
            [self.days[other] + (self._solar[other] if sunny else 0) for other in alike]
        )
        mean_kw = np.average(loads, axis=0, weights=_RECENCY ** np.arange(len(alike)))
        suns = np.array(
            [self._solar[d] for d in sorted(self._solar)[-_SOLAR_DAYS:]]
            if sunny
            else [np.zeros(96)]
        )
        error_kw = np.full(96, np.nan)
        calendar = self._calendar
        if len(alike) > 1 and is_workday(calendar, alike[0]) == is_workday(calendar, day):
            variance = loads.var(axis=0, ddof=1) + suns.var(axis=0)
            smooth = np.convolve(
                np.r_[variance[-2:], variance, variance[:2]], np.full(5, 0.2), "valid"
            )
            error_kw = np.maximum(np.sqrt(smooth), _LEAST_ERROR * np.abs(mean_kw))
        return TypicalLoad(mean_kw - suns.mean(axis=0), suns.mean(axis=0), error_kw)
