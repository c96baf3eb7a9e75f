"""The load beside the chargers: the user's file moved to today, or a day that is made up."""

import math
import time
from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from gateway.files.options import FileOptions
from gateway.files.series import Series, read_load
from gateway.site.model import Site
from optimizer.durations import DAY_S, QUARTER_S
from optimizer.tariff import Tariff
from simulators.ems import replay

# Judgements that shape the made-up day: the shares of the site's room that the building takes at
# night and at its busiest hour. They leave the chargers most of it.
_NIGHT_SHARE, _BUSIEST_SHARE, _BUSIEST_HOUR = 0.25, 0.45, 14
_HISTORY_S = 28 * DAY_S  # the four weeks that the estimate of the month's peak replays

# Of the power that the chargers could have. A judgement, near what the example studies come to.
_PEAK_SHARE = 0.25
_LEAST_CHARGERS = 1.5  # so that one vehicle that charges flat out leaves the others something


class Building(NamedTuple):
    """What the site draws without its chargers."""

    kw: Callable[[], float]
    past_kw: dict[int, float]
    """By the start of each quarter hour, so that the gateway's forecast has a history."""
    source: str
    """Where it comes from, for the user."""


def building_of(site: Site, load: Path | None, files: FileOptions, now: float) -> Building | None:
    """None if the chargers are the whole site."""
    if load:
        return _replayed(site, read_load(load, site.zone, files.of("load")), load.name, now)
    return _made_up(site, now) if site.meters else None


def peak_so_far(
    site: Site, tariff: Tariff, building: Building | None, now: float
) -> dict[str, float]:
    """A peak for the billing period, unless the site file has one, as `earlier_peaks_kw` takes it.

    With none, the first kW would cost a month's demand charge, and a day's charging might not.
    """
    period = tariff.billing_period(now)
    if period.label in site.billing.earlier_peaks_kw or not tariff.demand_charges(period):
        return {}
    own_kw = max([building.kw(), *building.past_kw.values()]) if building else 0.0
    ratings_kw = [connector.max_kw for connector in site.connectors.values()]
    room_kw = max(0.0, site.site.import_limit_kw - own_kw)
    most_kw = min(sum(ratings_kw), room_kw)
    chargers_kw = max(_PEAK_SHARE * most_kw, min(_LEAST_CHARGERS * max(ratings_kw), most_kw))
    return {period.label: float(max(0, round(own_kw + chargers_kw)))}


def _made_up(site: Site, now: float) -> Building:
    least_kw = sum(meter.min_load_kw for meter in site.meters)
    room_kw = max(0.0, site.site.import_limit_kw - site.fallback_kw - least_kw)
    low_kw, high_kw = (least_kw + share * room_kw for share in (_NIGHT_SHARE, _BUSIEST_SHARE))

    def kw_at(moment: float) -> float:
        local = datetime.fromtimestamp(moment, site.zone)
        hours = local.hour + local.minute / 60 - _BUSIEST_HOUR
        return low_kw + (high_kw - low_kw) * math.cos(math.pi * hours / 24) ** 2

    last = int(now // QUARTER_S * QUARTER_S)
    starts = range(last - int(_HISTORY_S), last, int(QUARTER_S))
    return Building(
        lambda: kw_at(time.time()),
        {start: kw_at(start + QUARTER_S / 2) for start in starts},
        f"a made-up load of {low_kw:.0f} to {high_kw:.0f} kW (--load plays your own)",
    )


def _replayed(site: Site, series: Series, name: str, now: float) -> Building:
    """From the file's last whole day with today's weekday, at this time of day."""
    local, start = datetime.fromtimestamp(now, site.zone), float(series.starts[0])
    last = datetime.fromtimestamp(series.end, site.zone).date()
    moments = [
        datetime.combine(last - timedelta(back), local.timetz()) for back in range(9, -1, -1)
    ]
    played = max(
        moments,
        key=lambda moment: (
            start <= moment.timestamp() < series.end,
            moment.timestamp() + DAY_S <= series.end,
            moment.weekday() == local.weekday(),
            moment,
        ),
    )
    by_s = round(now - played.timestamp())
    past_kw = {
        quarter + by_s: kw
        for quarter, kw in series.by_quarter().items()
        if now - _HISTORY_S <= quarter + by_s <= now - QUARTER_S
    }
    kw = replay(series.starts.tolist(), series.values.tolist(), series.end, first=now - by_s)
    return Building(kw, past_kw, f"the load of {name}, from {played:%Y-%m-%d} at this time of day")
