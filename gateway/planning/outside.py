"""A forecast from outside, in the form that the planner takes."""

import math

import numpy as np

from gateway.files.series import Series
from optimizer.durations import QUARTER_S


def by_quarter(series: Series) -> dict[int, float]:
    """Mean kW by the start of each quarter hour that the series covers."""
    edges = np.arange(series.starts[0] // QUARTER_S * QUARTER_S, series.end + QUARTER_S, QUARTER_S)
    pairs = zip(edges[:-1].tolist(), series.means(edges).tolist(), strict=True)
    return {int(start): kw for start, kw in pairs if not math.isnan(kw)}
