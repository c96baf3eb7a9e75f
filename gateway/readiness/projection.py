"""What the limits would let each session have, if neither a price nor a peak held it back.

Time goes in steps. In each, the sessions with the least slack take what they can, under every
circuit and then under the site's limit. It needs no solver, so it also answers while there is no
plan, and for an override that is only being considered.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gateway.control.snapshot import Snapshot
from gateway.planning.request import CURTAILMENT_LASTS_S
from optimizer.arrays import Floats, Ints
from optimizer.planner.tariff_terms import hard_bounds_kw

# This many even steps, and as many again that end at departures. A judgement: finer steps move a
# shortfall by less than the error of a state of charge, and each costs a sort of the fleet.
_STEPS = 24
_NOTHING = 1e-6  # kW or kWh: what rounding leaves


class Need(NamedTuple):
    """What one session must still draw from the grid, by when, and how fast it can."""

    connector_id: str
    kwh: float
    kw: float
    until: float
    first: bool
    """It is served before the others, whatever its slack."""


class LoadAhead(NamedTuple):
    """The base load between each of some edges, and the limit that it shares with the chargers."""

    edges: Floats
    kw: Floats
    limit_kw: float


class _Layer(NamedTuple):
    """Limits that share no session. The last of `limits_kw` is for the sessions under none."""

    limit_of: Ints
    weights: Floats
    limits_kw: list[float]


def unmet_kwh(
    snapshot: Snapshot, needs: Sequence[Need], starts: float, load: LoadAhead | None
) -> list[float]:
    """Of each need, what is left at its time, if nothing charges until `starts`."""
    left_kwh, kw, until, first = np.array([need[1:] for need in needs], float).reshape(-1, 4).T
    edges = _edges(snapshot, until[left_kwh > _NOTHING], starts)
    layers, everyone = _layers(snapshot, needs), np.zeros(len(needs), int)
    for start, end, site_kw in zip(edges, edges[1:], _site_kw(snapshot, edges, load), strict=False):
        hours = (end - start) / 3600
        wanted_kw = np.minimum(left_kwh / hours, kw * ((until - start) / (end - start)).clip(0, 1))
        active = np.flatnonzero(wanted_kw > _NOTHING)
        if not len(active):
            break
        slack_s = until[active] - 3600 * left_kwh[active] / kw[active]
        order = active[np.lexsort((slack_s, -first[active]))]
        for layer in (*layers, _Layer(everyone, np.ones(len(needs)), [site_kw])):
            _fit(wanted_kw, order, layer)
        left_kwh = left_kwh - wanted_kw * hours
    return [max(0.0, kwh) for kwh in left_kwh.tolist()]


def _fit(wanted_kw: Floats, order: Ints, layer: _Layer) -> None:
    """Cut `wanted_kw` to each limit of the layer, serving the sessions in that order."""
    order = order[np.argsort(layer.limit_of[order], kind="stable")]
    limits, weights = layer.limit_of[order], layer.weights[order]
    loads_kw = weights * wanted_kw[order]
    before_kw = np.cumsum(loads_kw) - loads_kw
    before_kw -= before_kw[np.searchsorted(limits, limits)]
    free_kw = np.array(layer.limits_kw)[limits] - before_kw
    wanted_kw[order] = free_kw.clip(0, loads_kw) / weights


def _edges(snapshot: Snapshot, departures: Floats, starts: float) -> Floats:
    times = np.unique(departures[departures > starts])
    if not len(times):
        return np.array([starts])
    picked = times[np.linspace(0, len(times) - 1, _STEPS).round().astype(int)]
    breaks = [t for s in snapshot.event_signals if s.hard for t in (s.start, s.end)]
    breaks.append(snapshot.now + CURTAILMENT_LASTS_S)
    edges = np.r_[np.linspace(starts, times[-1], _STEPS + 1), picked, breaks]
    return np.unique(edges.clip(starts, times[-1]))


def _site_kw(snapshot: Snapshot, edges: Floats, load: LoadAhead | None) -> list[float]:
    """With no forecast, the headroom is taken to stay as it is."""
    base_load_kw = np.full(len(edges) - 1, snapshot.base_load_kw or 0.0)
    kw = np.full(len(edges) - 1, snapshot.open_kw)
    if load:
        times = np.r_[load.edges, max(load.edges[-1], edges[-1]) + 1]
        totals_kws = np.r_[0.0, np.cumsum(np.r_[load.kw, load.kw.mean()] * np.diff(times))]
        base_load_kw = np.diff(np.interp(edges, times, totals_kws)) / np.diff(edges)
        kw = load.limit_kw - base_load_kw
    kw = np.minimum(kw, hard_bounds_kw(snapshot.event_signals, edges, base_load_kw)[0])
    curtailed = edges[:-1] < snapshot.now + CURTAILMENT_LASTS_S
    return list(np.where(curtailed, np.minimum(kw, snapshot.ems_kw), kw))


def _layers(snapshot: Snapshot, needs: Sequence[Need]) -> list[_Layer]:
    """The limits that could bind, the innermost first."""
    places = {need.connector_id: i for i, need in enumerate(needs) if need.kwh > _NOTHING}
    depths = [0] * len(needs)
    layers: list[_Layer] = []
    for headroom in snapshot.headrooms:
        weights = headroom.limit.weights if headroom.limit else {}
        members = {places[name]: w for name, w in weights.items() if name in places and w > 0}
        if not members or sum(w * needs[i].kw for i, w in members.items()) <= headroom.charge_kw:
            continue
        depth = max(depths[i] for i in members)
        if depth == len(layers):
            layers.append(_Layer(np.full(len(needs), -1), np.ones(len(needs)), [np.inf]))
        layer = layers[depth]
        for i, weight in members.items():
            layer.limit_of[i], layer.weights[i] = len(layer.limits_kw) - 1, weight
            depths[i] = depth + 1
        layer.limits_kw.insert(-1, headroom.charge_kw)
    return layers
