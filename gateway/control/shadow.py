"""In shadow mode, the demand windows as they would be if the chargers followed the gateway.

The real windows hold whatever the chargers drew of their own accord. Decided against those, every
order would be zero as soon as they had used up a window's energy.
"""

from dataclasses import replace

from gateway.control.allocation import Allocation
from gateway.control.snapshot import Snapshot
from gateway.state.demand_tracker import DemandWindow

_LONGEST_GAP_S = 10.0  # the demand tracker counts no energy over a longer gap between cycles


class ShadowWindows:
    """Adds up, for each window in progress, what the chargers drew beyond the gateway's orders."""

    def __init__(self) -> None:
        self._extra_kwh: dict[float, float] = {}
        self._extra_kw, self._at = 0.0, 0.0

    def as_ordered(self, snapshot: Snapshot) -> Snapshot:
        now = snapshot.now
        since = self._at if 0 <= now - self._at <= max(_LONGEST_GAP_S, 2 * snapshot.step_s) else now
        starts = {w.start for demand in snapshot.demands.values() for w in demand.windows}
        self._extra_kwh = {
            start: self._extra_kwh.get(start, 0.0)
            + self._extra_kw * max(0.0, now - max(since, start)) / 3600
            for start in starts
        }
        self._at = now
        demands = {
            name: demand._replace(windows=tuple(map(self._window, demand.windows)))
            for name, demand in snapshot.demands.items()
        }
        return replace(snapshot, demands=demands)

    def decided(self, snapshot: Snapshot, allocation: Allocation) -> None:
        site_kw, base_load_kw = snapshot.site_kw, snapshot.base_load_kw
        known = site_kw is not None and base_load_kw is not None
        self._extra_kw = (site_kw or 0.0) - (base_load_kw or 0.0) - sum(allocation.kw)
        self._extra_kw *= known

    def _window(self, window: DemandWindow) -> DemandWindow:
        return window._replace(used_kwh=window.used_kwh - self._extra_kwh[window.start])
