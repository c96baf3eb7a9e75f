"""How long each kind's batteries would last, if every day were like those of a study."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

from gateway.site.model import Site
from optimizer.arrays import Floats
from optimizer.soc_paths import in_batches

_YEAR_S = 365 * 86400


class PackLife(NamedTuple):
    """Of one kind of vehicle."""

    kind: str
    vehicles: int
    years: float
    """Until 80% of the capacity is left, at the kind's mean rate of wear."""
    cycle_share: float
    """Of that wear. The rest is calendar ageing."""
    cost_a_year: float
    """Of replacing all of the kind's packs at that rate, less their resale value."""


def pack_lives(site: Site, socs: Mapping[str, Floats], step_s: float) -> list[PackLife]:
    """`socs` is by vehicle: its state of charge at each step, on the road too."""
    by_kind: defaultdict[str, list[tuple[float, float, float]]] = defaultdict(list)
    for group in site.vehicles:
        value = group.new_pack_cost - group.resale_value
        followed = ((name, socs[name]) for name in group.ids if len(socs.get(name, ())) > 1)
        for _, paths in in_batches(followed):
            years = np.array([len(soc) - 1 for soc in paths]) * step_s / _YEAR_S
            by_cycles, by_age = np.array(group.wear.life_used(paths, step_s)) / years
            in_all = by_cycles + by_age
            by_kind[group.kind] += zip(by_cycles, in_all, value * in_all, strict=True)
    lives = []
    for kind, rows in by_kind.items():
        by_cycles, in_all, cost = (float(fmean(column)) for column in zip(*rows, strict=True))
        lives.append(PackLife(kind, len(rows), 1 / in_all, by_cycles / in_all, cost * len(rows)))
    return lives


def joined(stays: Sequence[tuple[int, Floats]]) -> Floats:
    """One vehicle's path from its stays, each given from its first step. Between two, it is taken
    to run down evenly."""
    ordered = sorted(stays, key=lambda stay: stay[0])
    steps = np.concatenate([np.arange(first, first + len(soc)) for first, soc in ordered])
    steps, socs = np.maximum.accumulate(steps), np.concatenate([soc for _, soc in ordered])
    return np.asarray(np.interp(np.arange(steps[0], steps[-1] + 1), steps, socs))
