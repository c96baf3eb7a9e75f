"""The site's prices, load and limits over a schedule's slots."""

import numpy as np

from gateway.control.depot import Depot
from gateway.control.snapshot import Snapshot
from optimizer.arrays import Floats
from optimizer.fleet.model import Grid, Peak
from optimizer.tariff import Tariff


def grid_of(depot: Depot, tariff: Tariff, snapshot: Snapshot, edges: Floats, ends: float) -> Grid:
    price, export = tariff.prices(edges[:-1], np.diff(edges))
    z = 0 * price
    return Grid(
        edges,
        price,
        export,
        z,
        z + depot.site.site.import_limit_kw,
        z,
        z + np.inf,
        z,
        _peaks(depot, tariff, snapshot, edges, ends),
    )


def _peaks(
    depot: Depot, tariff: Tariff, snapshot: Snapshot, edges: Floats, ends: float
) -> list[Peak]:
    """One for each demand charge of each billing period that the slots touch."""
    peaks, begins, at = [], edges[:-1], float(edges[0])
    while at < edges[-1]:
        period = tariff.billing_period(at)
        inside = (begins >= period.start) & (begins < period.end)
        share = (min(period.end, edges[-1]) - at) / (min(period.end, max(ends, edges[-1])) - at)
        for charge in tariff.demand_charges(period):
            level_kw = tariff.ratchet_floor_kw(charge, period, depot.history.peaks)
            if at == edges[0] and charge.name in snapshot.demands:
                level_kw = snapshot.demands[charge.name].floor_kw
            billed = inside & charge.applies(begins)
            if billed.any():
                peaks.append(
                    Peak(charge.rate_at(level_kw), level_kw, billed, charge.window_s, share)
                )
        at = period.end
    return peaks
