"""The site's prices, load and limits over a schedule's slots, as the planner foresees them."""

import numpy as np

from gateway.control.commands import EMS, Kind
from gateway.control.depot import Depot
from gateway.control.snapshot import Snapshot
from gateway.planning.foresight import Foresight
from optimizer.arrays import Floats
from optimizer.fleet.model import Grid, Peak
from optimizer.planner.terms import commitments, periods_between

_CURTAILED_FOR_S = 3600.0


def grid_of(
    depot: Depot, foresight: Foresight, snapshot: Snapshot, edges: Floats, ends: float
) -> Grid:
    """`ends` is when the bill stops mattering: infinite but in a study."""
    site, begins = depot.site, edges[:-1]
    if seen := foresight.conditions(snapshot, edges):
        base_kw, buy, sell = seen.high_kw, seen.buy, seen.sell
    else:
        base_kw = np.full(len(begins), site.site.import_limit_kw - site.fallback_kw)
        buy, sell = foresight.tariff.prices(begins, np.diff(edges))
    most_kw = np.maximum(0.0, site.site.import_limit_kw - depot.loads.margin_kw - base_kw)
    if (curtailed_kw := depot.commands.value(Kind.CURTAIL, EMS)) is not None:
        soon = begins < snapshot.now + _CURTAILED_FOR_S
        most_kw[soon] = np.minimum(most_kw[soon], curtailed_kw)
    event_kw, event_cost = np.full(len(begins), np.inf), np.zeros(len(begins))
    for steps, kw, is_ceiling, miss_cost in commitments(snapshot.spans, edges, base_kw):
        if is_ceiling:
            event_kw[steps] = np.minimum(event_kw[steps], kw - base_kw[steps])
            event_cost[steps] = np.maximum(event_cost[steps], miss_cost)
    least_kw = np.minimum(0.0, -site.site.export_limit_kw - base_kw)
    # The load that stands in for an unknown one says nothing of the peak to come.
    peaks = _peaks(foresight, snapshot, edges, ends) if seen else []
    return Grid(edges, buy, sell, base_kw, most_kw, least_kw, event_kw, event_cost, peaks)


def _peaks(foresight: Foresight, snapshot: Snapshot, edges: Floats, ends: float) -> list[Peak]:
    """One for each demand charge of each billing period that the slots touch."""
    peaks, begins, outlooks = [], edges[:-1], foresight.outlooks(snapshot)
    for period in periods_between(foresight.tariff, edges[0], edges[-1]):
        first = max(period.start, edges[0])
        share = (min(period.end, edges[-1]) - first) / (
            min(period.end, max(ends, edges[-1])) - first
        )
        for charge in foresight.tariff.demand_charges(period):
            outlook = outlooks.get((period.label, charge.name))
            level_kw = outlook.floor_kw if outlook else 0.0
            billed = (begins >= period.start) & (begins < period.end) & charge.applies(begins)
            if billed.any():
                rate = max(0.0, charge.rate_at(level_kw))
                name = (period.label, charge.name)
                peaks.append(Peak(rate, level_kw, billed, charge.window_s, float(share), name))
    return peaks
