"""The load of a typical day, from the like days before it.

The latest days know the season and any new hours of work, but they also hold chance, such as when
a plant happened to run. So their detail is kept only as far as they agree on it. The rest of the
shape comes from all the days.
"""

import numpy as np

from optimizer.arrays import Floats

# A judgement: fewer days follow one odd day, and more lag behind the season and the weather.
LATEST_DAYS = 5
# Each day counts this much of the one after it: among the latest, and among all.
_LATEST_RECENCY, _RECENCY = 0.75, 0.95
_BROAD_QUARTERS = 12  # A judgement: either way, longer than a plant's run and shorter than weather.


def typical_kw(days_kw: Floats) -> Floats:
    """`days_kw` is by day, the latest first, and by quarter hour."""
    latest_kw = days_kw[:LATEST_DAYS]
    weights = _weights(_LATEST_RECENCY, len(latest_kw))
    mean_kw = weights @ latest_kw
    detail_kw = _detail_kw(mean_kw - _weights(_RECENCY, len(days_kw)) @ days_kw)
    if len(days_kw) < 2 or not detail_kw.any():
        return np.asarray(mean_kw)
    # The variance of a weighted mean, as the James-Stein estimator uses it.
    scatter = weights @ np.square(_detail_kw(latest_kw - mean_kw)).mean(axis=1)
    by_chance = scatter * (weights @ weights) / (1 - weights @ weights)
    return np.asarray(mean_kw - min(1.0, by_chance / np.square(detail_kw).mean()) * detail_kw)


def _weights(recency: float, count: int) -> Floats:
    weights = recency ** np.arange(count)
    return np.asarray(weights / weights.sum())


def _detail_kw(kw: Floats) -> Floats:
    """What is left of a day without its running mean, which wraps at midnight."""
    shifts = range(-_BROAD_QUARTERS, _BROAD_QUARTERS + 1)
    around = (np.arange(kw.shape[-1])[:, None] + shifts) % kw.shape[-1]
    return np.asarray(kw - kw[..., around].mean(axis=-1))
