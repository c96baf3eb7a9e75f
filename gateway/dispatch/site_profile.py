"""The site's prices, load and limits over a schedule's slots, as the planner foresees them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gateway.control.snapshot import Snapshot
from gateway.planning.forecasts import Forecasts
from gateway.state.site_state import SiteState
from optimizer.arrays import Floats
from optimizer.dispatch.profile import SiteProfile, SlotDemandCharge
from optimizer.events import EventSignal
from optimizer.planner.tariff_terms import (
    event_limits,
    hard_bounds_kw,
    periods_between,
)
from optimizer.tariff import Tariff

# A judgement: the EMS does not say when a curtailment will end. To assume a whole day would starve
# the schedule, and to ignore it would promise energy that cannot be drawn.
_CURTAILED_FOR_S = 3600.0
# Standard deviations on top of the forecast. Energy that a schedule has not laid in cannot be had
# when the load runs high. Chosen on one week, where 0 to 1 made a difference of 3 kW.
_ERRORS_ADDED = 0.5


def site_profile(
    state: SiteState, forecasts: Forecasts, snapshot: Snapshot, edges: Floats, ends: float
) -> SiteProfile:
    """With no event. `ends` is when the bill stops mattering: see `TerminalState`."""
    site, begins = state.site, edges[:-1]
    if forecast := forecasts.step_forecast(snapshot, edges):
        error_kw, buy, sell = forecast.error_kw, forecast.buy, forecast.sell
        base_load_kw = forecast.highest_kw + _ERRORS_ADDED * error_kw
    else:
        base_load_kw = np.full(len(begins), site.site.import_limit_kw - site.fallback_kw)
        buy, sell = forecasts.tariff.prices(begins, np.diff(edges))
        error_kw = np.zeros(len(begins))
    most_kw = np.maximum(0.0, site.site.import_limit_kw - state.metering.margin_kw - base_load_kw)
    soon = begins < snapshot.now + _CURTAILED_FOR_S
    most_kw[soon] = np.minimum(most_kw[soon], max(0.0, snapshot.ems_kw))
    if snapshot.stop_ends is not None:
        most_kw *= ((edges[1:] - snapshot.stop_ends) / np.diff(edges)).clip(0, 1)
    event_kw, event_cost = np.full(len(begins), np.inf), np.zeros(len(begins))
    least_kw = np.minimum(0.0, -site.site.export_limit_kw - base_load_kw)
    # With no forecast, the base load above is only a worst case, and must not set a peak.
    peaks = _peaks(forecasts, snapshot, edges, ends) if forecast else []
    return SiteProfile(
        edges, buy, sell, base_load_kw, most_kw, least_kw, event_kw, event_cost, peaks, error_kw
    )


def with_events(
    profile: SiteProfile, tariff: Tariff, signals: Sequence[EventSignal]
) -> SiteProfile:
    event_kw, event_cost = profile.event_kw.copy(), profile.event_cost_per_kwh.copy()
    for steps, kw, is_ceiling, miss_cost, *_ in event_limits(
        signals, profile.edges, profile.base_load_kw
    ):
        if is_ceiling:
            event_kw[steps] = np.minimum(event_kw[steps], kw - profile.base_load_kw[steps])
            event_cost[steps] = np.maximum(event_cost[steps], miss_cost)
    buy, sell = tariff.with_events(profile.price, profile.export_price, signals, profile.edges)
    charge_kw, discharge_kw = hard_bounds_kw(signals, profile.edges, profile.base_load_kw)
    return replace(
        profile,
        price=buy,
        export_price=sell,
        most_kw=np.minimum(profile.most_kw, charge_kw),
        least_kw=np.maximum(profile.least_kw, -discharge_kw),
        event_kw=event_kw,
        event_cost_per_kwh=event_cost,
    )


def _peaks(
    forecasts: Forecasts, snapshot: Snapshot, edges: Floats, ends: float
) -> list[SlotDemandCharge]:
    """One for each demand charge of each billing period that the slots touch."""
    peaks, begins, demand_prices = [], edges[:-1], forecasts.peaks.demand_prices(snapshot)
    for period in periods_between(forecasts.tariff, edges[0], edges[-1]):
        first = max(period.start, edges[0])
        share = (min(period.end, edges[-1]) - first) / (
            min(period.end, max(ends, edges[-1])) - first
        )
        for charge in forecasts.tariff.demand_charges(period):
            demand_price = demand_prices.get((period.label, charge.name))
            level_kw = demand_price.likely_kw if demand_price else 0.0
            billed = (begins >= period.start) & (begins < period.end) & charge.applies(begins)
            if billed.any():
                months = demand_price.months.borne if demand_price else 1.0
                rate = months * max(0.0, charge.rate_at(level_kw))
                name = (period.label, charge.name)
                peaks.append(
                    SlotDemandCharge(rate, level_kw, billed, charge.window_s, float(share), name)
                )
    return peaks
