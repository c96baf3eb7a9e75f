"""What arithmetic says of a depot's needs, so that each search starts near its answer."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from gateway.site.model import Site
from gateway.site.wiring import connectors_of
from gateway.studies.comparison import SessionStudy
from gateway.studies.size.design import Design, charger_kw, kinds_of
from gateway.studies.size.samples import SamplePeriod
from optimizer.durations import DAY_S
from simulators.fleet.model import SimulatedDuty

# The share of its rating that a charger averages in a depot with none to spare. Measured on the
# mixed fleet of docs/sizing.md. It only decides where a search starts.
_CHARGER_USE = 0.65
# Likewise: how far the smallest connection lies above a perfectly level load.
_ABOVE_LEVEL = 1.05


class KindWork(NamedTuple):
    """The work of one kind of vehicle in the whole file."""

    duties: int
    kwh: float
    most_at_once: int
    """With fewer vehicles, a duty must be late."""
    tied: int
    """The vehicles that duties name."""
    estimate: int
    """Enough for that, and for the busiest day's hours of work and of charging."""


def work_by_kind(site: Site, tasks: Sequence[SimulatedDuty]) -> dict[str, KindWork]:
    return {k: _work(site, k, [t for t in tasks if t.kind == k]) for k in kinds_of(site)}


def _work(site: Site, kind: str, tasks: Sequence[SimulatedDuty]) -> KindWork:
    # A duty that may move is sure to be under way only from its last start to its first end.
    at_once = _most_at_once((task.due, task.earliest + task.seconds) for task in tasks)
    takes_kw = max(group.max_kw or math.inf for group in site.vehicles if group.kind == kind)
    fastest_kw = max((g.max_kw for g in site.chargers if g.fits(kind)), default=math.inf)
    busy_s: dict[float, float] = defaultdict(float)
    for task in tasks:
        charging_s = 3600 * task.energy_kwh / min(takes_kw, fastest_kw)
        busy_s[task.usual // DAY_S] += task.seconds + charging_s
    tied = len({task.vehicle for task in tasks if task.vehicle})
    estimate = max(at_once, tied, math.ceil(max(busy_s.values(), default=0.0) / DAY_S))
    return KindWork(len(tasks), sum(task.energy_kwh for task in tasks), at_once, tied, estimate)


def _most_at_once(spans: Iterable[tuple[float, float]]) -> int:
    changes = sorted(c for start, end in spans if start < end for c in ((start, 1), (end, -1)))
    return max(accumulate(change for _, change in changes), default=0)


def chargers_needed(
    sample: SamplePeriod, work: Mapping[str, KindWork], design: Design, table: int
) -> int:
    """Of that table, beside the design's others: by the sessions at once, or else by energy."""
    study, groups = sample.study, sample.depot.site.chargers
    own = groups[table]
    if isinstance(study, SessionStudy):
        names = {connector.id for connector in connectors_of([own])}
        stays = ((s.arrival, s.departure) for s in study.sessions if s.charger in names)
        return math.ceil(_most_at_once(stays) / own.connectors)
    kinds = [kind for kind in work if work[kind].kwh and own.fits(kind)]
    if not kinds:
        return 0
    share = sum(work[kind].kwh for kind in kinds) / sum(each.kwh for each in work.values())
    others_kw = sum(
        number * charger_kw(group)
        for group, number in zip(groups, design.chargers, strict=True)
        if group is not own and any(map(group.fits, kinds))
    )
    wanted_kw = share * sample.work_kwh / own.efficiency / (24 * sample.days) / _CHARGER_USE
    return math.ceil((wanted_kw - others_kw) / charger_kw(own))


def level_kw(sample: SamplePeriod) -> float:
    """The limit under which the work's energy just fits, if vehicles could charge at any time."""
    efficiency = min(group.efficiency for group in sample.depot.site.chargers)
    building_kw = np.sort(sample.building_kw)
    quarters_kw = 4 * _ABOVE_LEVEL * sample.work_kwh / efficiency
    return float(((quarters_kw + building_kw.cumsum()) / (1 + np.arange(len(building_kw)))).min())
