"""Site power: the last minutes, the past day and the plan."""

from functools import partial
from itertools import groupby

import numpy as np

from gateway.runtime.composition import Runtime
from gateway.state.records import SLOT_S, EnergySlot
from gateway.store import control_records
from gateway.web.schemas.energy import Ask, Power, Price, Sample, Step
from gateway.web.values import Reader, rounded, stamp
from optimizer.arrays import Floats
from optimizer.durations import DAY_S, QUARTER_S

# A judgement: more event signals than a chart can show. It bounds the size of the answer.
_MOST_SIGNALS = 500


def sample(runtime: Runtime) -> Sample:
    snapshot = runtime.controller.snapshot
    known = runtime.loop.healthy and snapshot.site_kw is not None
    return {
        "time": stamp(runtime.state.clock.now(), runtime.site.zone),
        "site_kw": rounded(snapshot.site_kw, 1) if known else None,
        "other_kw": rounded(snapshot.other_kw, 1) if known else None,
    }


async def power(runtime: Runtime, read: Reader, recent: list[Sample]) -> Power:
    now, zone = runtime.state.clock.now(), runtime.site.zone
    start = (now - DAY_S) // QUARTER_S * QUARTER_S
    # In quarter hours, as demand is usually billed, so that the line can be read against the peak.
    quarters = await read(partial(control_records.slots, start=start, end=now))
    past: list[Step] = [
        {
            "start": stamp(quarter.start, zone),
            "end": stamp(min(now, quarter.start + QUARTER_S), zone),
            "site_kw": rounded(3600 * quarter.site_kwh / quarter.metered_s),
            "other_kw": rounded(3600 * quarter.base_load_kwh / quarter.metered_s),
        }
        for quarter in quarters
        if quarter.metered_s >= min(SLOT_S, (now - quarter.start) / 3) and quarter.metered_s
    ]
    asks: list[Ask] = [
        {
            "event": signal.event_id,
            "term": signal.kind.value,
            "start": stamp(signal.start, zone),
            "end": stamp(signal.end, zone),
            "value": rounded(signal.value, 5),
        }
        for signal in runtime.state.event_signals
        if signal.end > now and signal.start < now + DAY_S
    ]
    return {
        "recent": recent,
        "past": past,
        "planned": _planned(runtime, now, quarters[-1] if quarters else None),
        "prices": _prices(runtime, start, now + DAY_S),
        "asks": asks[:_MOST_SIGNALS],
    }


def _planned(runtime: Runtime, now: float, latest: EnergySlot | None) -> list[Step]:
    """No step is shorter than a quarter hour's mean, so the first takes in what has been drawn.

    The plan may put a whole window's energy into its last minutes, which is no peak.
    """
    if runtime.policy.current is None:
        return []
    plan, zone = runtime.policy.current.plan, runtime.site.zone
    first = now // QUARTER_S * QUARTER_S
    edges = np.unique(np.r_[first, plan.edges // QUARTER_S * QUARTER_S].clip(first))
    drawn = latest if latest and latest.start == first else EnergySlot(int(first))
    # As in the plan itself, time that was not metered counts at the base load.
    unmetered_kws = plan.base_load_kw[0] * max(0.0, now - first - drawn.metered_s)

    def means_kw(kw: Floats, drawn_kwh: float) -> list[float]:
        totals_kws = np.r_[0.0, np.cumsum(kw * np.diff(plan.edges))]
        kws = np.diff(np.interp(edges.clip(now), plan.edges, totals_kws))
        kws[:1] += 3600 * drawn_kwh + unmetered_kws
        return list(kws / np.diff(edges))

    site = means_kw(plan.site_kw, drawn.site_kwh)
    other = means_kw(plan.base_load_kw, drawn.base_load_kwh)
    return [
        {
            "start": stamp(max(now, start), zone),
            "end": stamp(end, zone),
            "site_kw": rounded(site_kw),
            "other_kw": rounded(other_kw),
        }
        for start, end, site_kw, other_kw in zip(edges, edges[1:], site, other, strict=False)
        if start < now + DAY_S
    ]


def _prices(runtime: Runtime, start: float, end: float) -> list[Price]:
    tariff, zone = runtime.tariff, runtime.site.zone
    starts = np.arange(start, end, tariff.price_step_s)
    buy, _ = tariff.prices(
        starts, tariff.price_step_s, month_kwh=runtime.controller.snapshot.month_kwh
    )
    prices: list[Price] = []
    for price, steps in groupby(buy.round(6).tolist()):
        until = start + tariff.price_step_s * len(list(steps))
        prices.append({"start": stamp(start, zone), "end": stamp(until, zone), "per_kwh": price})
        start = until
    return prices
