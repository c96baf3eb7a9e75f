"""What the rolling plan expects: load, arrivals, and the peak that the month will reach anyway."""

from collections.abc import Mapping

import numpy as np

from gateway.common.workers import Workers
from gateway.control.snapshot import Snapshot
from gateway.planning.arrivals import ArrivalForecaster
from gateway.planning.peak_estimator import PeakEstimator
from gateway.planning.request import NEAR_S, ScenarioErrors, StepForecast, step_forecast
from gateway.state.site_state import SiteState
from optimizer.arrays import Floats
from optimizer.durations import QUARTER_S
from optimizer.forecast.days import day_of
from optimizer.forecast.load import MOST_QUARTERS, Forecast, LoadForecaster
from optimizer.forecast.scenarios import typical_days
from optimizer.tariff import Tariff

_NEAR_QUARTERS = int(NEAR_S // QUARTER_S) + 1


def usual_error_kw(forecast: Forecast, errors: ScenarioErrors) -> float:
    """About one standard deviation of the load and the arrivals together, over the next hours."""
    parts_kw = forecast.error_kw[:_NEAR_QUARTERS], errors.arrivals_kw[:, :_NEAR_QUARTERS]
    return float(np.sqrt(sum(np.square(kw).mean() for kw in parts_kw)))


class Forecasts:
    """Keeps the forecasts of base load, arrivals and the month's peak up to date."""

    def __init__(self, state: SiteState, tariff: Tariff, workers: Workers) -> None:
        self.tariff = tariff
        self.outside_kw: Mapping[int, float] = {}
        """A load forecast from outside, by the start of each quarter hour."""
        self.base_load_kw: float | None = None
        """The base load now, without its flicker and spikes."""
        history = state.history
        self._load = LoadForecaster(tariff.calendar, history.base_load_kw, history.solar_kw)
        self.arrivals = ArrivalForecaster(state, tariff.calendar)
        self.peaks = PeakEstimator(state, tariff, workers, self._load, self.arrivals)
        self._recent_load = state.recent_load
        self._today = -1

    def observe(self, snapshot: Snapshot) -> None:
        self.base_load_kw = self._recent_load.level_kw
        today = day_of(self.tariff.calendar, snapshot.now)
        if today != self._today:
            self._today = today
            self._load.review(snapshot.now)
            self.arrivals.review(snapshot, self._load.days)
            self.peaks.review(snapshot, self.base_load_kw)
        self.peaks.collect()

    def forecast(self, snapshot: Snapshot) -> Forecast | None:
        return self._load.forecast(
            snapshot.now, MOST_QUARTERS, self.base_load_kw, snapshot.solar_kw, self.outside_kw
        )

    def errors(self, snapshot: Snapshot, forecast: Forecast) -> ScenarioErrors:
        near, arrivals_kw = _NEAR_QUARTERS, {}
        if not (load_kw := forecast.past_errors_kw):
            either_way_kw = np.outer((-1, 0, 1), forecast.error_kw)
            either_way_kw[:, near:] = 0.0
            return ScenarioErrors(either_way_kw, np.zeros_like(either_way_kw), assumed=True)
        if snapshot.scheduled_sessions is None:
            arrivals_kw = self.arrivals.past_errors_kw(snapshot.now, forecast.starts[:near])
        parts_kw = np.zeros((2, len(load_kw), len(forecast.kw)))
        for row, (day, kw) in enumerate(load_kw.items()):
            parts_kw[0, row, :near], parts_kw[1, row, :near] = kw[:near], arrivals_kw.get(day, 0.0)
        return ScenarioErrors(*parts_kw[:, typical_days(parts_kw.sum(axis=0)[:, :near])])

    def step_forecast(self, snapshot: Snapshot, edges: Floats) -> StepForecast | None:
        """Load and prices over any steps, with no event; None while no load is known."""
        forecast = self.forecast(snapshot)
        return forecast and step_forecast(forecast, self.tariff, edges, ())
