"""Site power: the last minutes, the past day and the plan."""

from functools import partial
from itertools import groupby

import numpy as np

from gateway.control.records import SLOT_S
from gateway.core import Core
from gateway.store import books
from gateway.web import shapes
from gateway.web.values import Reader, rounded, stamp
from optimizer.durations import DAY_S, QUARTER_S

_MOST_ASKS = 500


def sample(core: Core) -> shapes.Sample:
    snapshot = core.controller.snapshot
    known = core.loop.healthy and snapshot.site_kw is not None
    return {
        "time": stamp(core.depot.clock.now(), core.site.zone),
        "site_kw": rounded(snapshot.site_kw, 1) if known else None,
        "other_kw": rounded(snapshot.base_kw, 1) if known else None,
    }


async def power(core: Core, read: Reader, recent: list[shapes.Sample]) -> shapes.Power:
    now, zone = core.depot.clock.now(), core.site.zone
    start = (now - DAY_S) // QUARTER_S * QUARTER_S
    # In quarter hours, as demand is usually billed, so that the line can be read against the peak.
    quarters = await read(partial(books.slots, start=start, end=now))
    past: list[shapes.Step] = [
        {
            "start": stamp(quarter.start, zone),
            "end": stamp(min(now, quarter.start + QUARTER_S), zone),
            "site_kw": rounded(3600 * quarter.site_kwh / quarter.metered_s),
            "other_kw": rounded(3600 * quarter.load_kwh / quarter.metered_s),
        }
        for quarter in quarters
        if quarter.metered_s >= min(SLOT_S, (now - quarter.start) / 3) and quarter.metered_s
    ]
    asks: list[shapes.Ask] = [
        {
            "event": span.event_id,
            "term": span.term.value,
            "start": stamp(span.start, zone),
            "end": stamp(span.end, zone),
            "value": rounded(span.value, 5),
        }
        for span in core.depot.spans
        if span.end > now and span.start < now + DAY_S
    ]
    return {
        "recent": recent,
        "past": past,
        "planned": _planned(core, now),
        "prices": _prices(core, start, now + DAY_S),
        "asks": asks[:_MOST_ASKS],
    }


def _planned(core: Core, now: float) -> list[shapes.Step]:
    if core.policy.current is None:
        return []
    plan, zone = core.policy.current.plan, core.site.zone
    steps = zip(plan.edges[:-1], plan.edges[1:], plan.site_kw, plan.base_kw, strict=True)
    return [
        {
            "start": stamp(max(now, start), zone),
            "end": stamp(end, zone),
            "site_kw": rounded(site_kw),
            "other_kw": rounded(base_kw),
        }
        for start, end, site_kw, base_kw in steps
        if end > now and start < now + DAY_S
    ]


def _prices(core: Core, start: float, end: float) -> list[shapes.Price]:
    tariff, zone = core.tariff, core.site.zone
    starts = np.arange(start, end, tariff.price_step_s)
    buy, _ = tariff.prices(
        starts, tariff.price_step_s, month_kwh=core.controller.snapshot.month_kwh
    )
    prices: list[shapes.Price] = []
    for price, steps in groupby(buy.round(6).tolist()):
        until = start + tariff.price_step_s * len(list(steps))
        prices.append({"start": stamp(start, zone), "end": stamp(until, zone), "per_kwh": price})
        start = until
    return prices
