"""What sessions get when a plain rule shares out a cap, worked out for many caps at once.

The rules need no true departure and no need in advance, so they show what a controller that is told
nothing can do. The planner's LP, which sees both, would make do with a much lower cap.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats
from optimizer.planner.session_steps import SessionSteps

Rule = Callable[[Floats, Floats], Floats]
"""From what each session wants and the headroom, to what each gets. A row is one cap."""


class UnderCaps(NamedTuple):
    """Each row is one of the caps that were tried."""

    fleet_kw: Floats
    """By step."""
    gains_kwh: Floats
    """By session."""


def shared_evenly(wanted_kw: Floats, headroom_kw: Floats) -> Floats:
    """Each row's headroom in equal parts. What one does not want goes to the others."""
    count = wanted_kw.shape[1]
    rising = np.sort(wanted_kw, axis=1)
    before = np.cumsum(rising, axis=1) - rising
    share_kw = ((headroom_kw[:, None] - before) / np.arange(count, 0, -1)).max(axis=1, initial=0.0)
    return np.asarray(np.minimum(wanted_kw, share_kw[:, None]))


def shared_in_turn(wanted_kw: Floats, headroom_kw: Floats) -> Floats:
    """Each gets all that it wants, from the first, until the headroom is gone."""
    before_kw = np.cumsum(wanted_kw, axis=1) - wanted_kw
    return np.asarray(np.minimum(wanted_kw, np.maximum(headroom_kw[:, None] - before_kw, 0.0)))


def _above_minimums(rule: Rule, wanted_kw: Floats, headroom_kw: Floats, least_kw: Floats) -> Floats:
    """Those whose shares are too small take turns, if all those shares make up one minimum."""
    kw = rule(wanted_kw, headroom_kw)
    short = (kw < least_kw) & (kw < wanted_kw)
    pooled_kw = (kw * short).sum(axis=1, keepdims=True)
    stopped = short & (pooled_kw < least_kw)
    return rule(wanted_kw * ~stopped, headroom_kw) if stopped.any() else kw


def replay_under_caps(
    cells: SessionSteps, headroom_kw: Floats, rule: Rule, minimums_kw: Floats | None = None
) -> UnderCaps:
    """Each session charges until it has its need. `headroom_kw` is by cap and step.

    The rule gets the sessions in the order of their `ready_by`. `minimums_kw` is by session.
    """
    fleet_kw = np.zeros(headroom_kw.shape)
    gains_kwh = np.zeros((len(headroom_kw), len(cells.counts)))
    most_kw, need_kwh = cells["max_kw"] * cells.present, cells["need_kwh"]
    kwh_per_kw = cells["efficiency"] * cells.hours
    tapers = cells["knee_kwh"] < need_kwh
    full_kwh = np.where(tapers, cells["full_kwh"], 1e9)
    taper_kwh = np.where(tapers, full_kwh - np.where(tapers, cells["knee_kwh"], 0.0), 1.0)
    order = np.lexsort((cells["ready_by"], cells.step))
    steps, firsts = np.unique(cells.step[order], return_index=True)
    for step, now in zip(steps.tolist(), np.split(order, firsts[1:]), strict=False):
        gained_kwh = gains_kwh[:, cells.session[now]]
        wanted_kw = np.minimum(most_kw[now], (need_kwh[now] - gained_kwh) / kwh_per_kw[now])
        if tapers[now].any():
            tapered_kw = most_kw[now] * (full_kwh[now] - gained_kwh) / taper_kwh[now]
            wanted_kw = np.minimum(wanted_kw, tapered_kw)
        given = np.maximum(wanted_kw, 0.0), headroom_kw[:, step]
        if minimums_kw is None:
            kw = rule(*given)
        else:
            kw = _above_minimums(rule, *given, minimums_kw[cells.session[now]])
        gains_kwh[:, cells.session[now]] = gained_kwh + kw * kwh_per_kw[now]
        fleet_kw[:, step] = kw.sum(axis=1)
    return UnderCaps(fleet_kw, gains_kwh)
