"""Invented sessions, so that a site with only a load file can see a first savings report."""

import random
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta

from gateway.common.errors import InputError
from gateway.files.series import Series
from gateway.files.sessions import SessionRow
from gateway.site.model import Site
from optimizer.durations import DAY_S
from optimizer.tariff import Tariff

CAUTION = (
    "The sessions are invented: one or two a day at each charger, arriving with 30 to 55% "
    "of charge. Pass --sessions or --flights for a saving that rests on your own fleet's work."
)
# Each vehicle's daily sessions, as (hour of arrival, hours plugged in). A judgement, like all the
# figures here: they are invented to mix short stays by day with long ones overnight.
_DAILY_PATTERNS = (((10.0, 3.0), (20.0, 9.0)), ((13.5, 6.5), (23.5, 7.0)), ((15.0, 13.0),))
_UNKNOWN_BATTERY_KWH = 60.0


def sessions_for_load(site: Site, tariff: Tariff, load: Series, seed: int) -> list[SessionRow]:
    """Over the load's last whole billing period. What comes before is the gateway's history."""
    period = tariff.billing_period(tariff.billing_period(load.end).start - 1)
    start, end = period.start, period.end
    if start < load.start:
        start, end = max(load.start, load.end - 31 * DAY_S), load.end
    first_day = datetime.fromtimestamp(start, site.zone).date()
    every = daily_sessions(site, first_day, int((end - start) // DAY_S) + 2, seed)
    sessions = [s for s in every if start <= s.arrival and s.departure <= end]
    if not sessions:
        raise InputError("--load: it is too short to hold a session. Export at least two days.")
    return sorted(sessions, key=lambda session: session.arrival)


def daily_sessions(site: Site, first_day: date, days: int, seed: int) -> Iterator[SessionRow]:
    """Each vehicle keeps to one charger and one daily pattern."""
    chance, midnight = random.Random(seed), datetime.combine(first_day, time(), site.zone)
    regulars = site.regulars
    for day in range(days):
        for number, (vehicle, connector) in enumerate(regulars):
            for hour, hours in _DAILY_PATTERNS[number % len(_DAILY_PATTERNS)]:
                first = 96 * day + round(4 * (hour + chance.uniform(-0.75, 0.75)))
                last = first + round(4 * (hours + chance.uniform(-0.5, 0.5)))
                came, left = (
                    (midnight + timedelta(minutes=15 * q)).timestamp() for q in (first, last)
                )
                soc = round(chance.uniform(0.3, 0.55), 2)
                if vehicle:
                    target = vehicle.group.usual_target_soc
                    yield SessionRow(
                        0, connector.id, came, left, None, vehicle.id, min(soc, target), target
                    )
                else:
                    most_kwh = connector.max_kw * hours / 2
                    kwh = min((0.8 - soc) * _UNKNOWN_BATTERY_KWH, most_kwh)
                    yield SessionRow(0, connector.id, came, left, kwh)
