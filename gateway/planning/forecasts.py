"""What the rolling plan expects: load, arrivals, and the peak that the month will reach anyway."""

import math
from collections.abc import Mapping

from gateway.common.workers import Workers
from gateway.control.snapshot import Snapshot
from gateway.planning.arrivals import ArrivalForecaster
from gateway.planning.peak_estimator import PeakEstimator
from gateway.planning.request import StepForecast, step_forecast
from gateway.state.site_state import SiteState
from optimizer.arrays import Floats
from optimizer.forecast.days import day_of
from optimizer.forecast.load import Forecast, LoadForecaster
from optimizer.tariff import Tariff

_FORECAST_QUARTERS = 50 * 4  # covers the longest horizon: the day plan's 48 hours
# A judgement: much shorter, and a flicker of the load would shift the whole forecast; much longer,
# and the plan would lag behind a real step. After a gap of three times this, it starts afresh.
_SMOOTHING_S = 20.0


class Forecasts:
    """Keeps the forecasts of base load, arrivals and the month's peak up to date."""

    def __init__(self, state: SiteState, tariff: Tariff, workers: Workers) -> None:
        self.tariff = tariff
        self.outside_kw: Mapping[int, float] = {}
        """A load forecast from outside, by the start of each quarter hour."""
        self.base_load_kw: float | None = None
        """The base load now, without its flicker."""
        history = state.history
        self._load = LoadForecaster(tariff.calendar, history.base_load_kw, history.solar_kw)
        self.arrivals = ArrivalForecaster(state, tariff.calendar)
        self.peaks = PeakEstimator(state, tariff, workers, self._load, self.arrivals)
        self._seen = -math.inf
        self._today = -1

    def observe(self, snapshot: Snapshot) -> None:
        elapsed_s, self._seen = abs(snapshot.now - self._seen), snapshot.now
        kw, before_kw = snapshot.base_load_kw, self.base_load_kw
        if kw is None or before_kw is None or elapsed_s > 3 * _SMOOTHING_S:
            self.base_load_kw = kw
        else:
            weight = -math.expm1(-elapsed_s / _SMOOTHING_S)
            self.base_load_kw = before_kw + (kw - before_kw) * weight
        today = day_of(self.tariff.calendar, snapshot.now)
        if today != self._today:
            self._today = today
            self._load.review(snapshot.now)
            self.arrivals.review(snapshot, self._load.days)
            self.peaks.review(snapshot, self.base_load_kw)
        self.peaks.collect()

    def forecast(self, snapshot: Snapshot) -> Forecast | None:
        return self._load.forecast(
            snapshot.now, _FORECAST_QUARTERS, self.base_load_kw, snapshot.solar_kw, self.outside_kw
        )

    def step_forecast(self, snapshot: Snapshot, edges: Floats) -> StepForecast | None:
        """Load and prices over any steps, events included; None while no load is known."""
        forecast = self.forecast(snapshot)
        return forecast and step_forecast(forecast, self.tariff, edges, snapshot.event_signals)
