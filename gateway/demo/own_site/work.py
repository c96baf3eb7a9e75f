"""The fleet's work around now: the user's files moved to today, or flights that are made up."""

import random
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from itertools import count
from pathlib import Path
from typing import NamedTuple

from gateway.common.errors import InputError
from gateway.demo.simulated_fleet import shifted
from gateway.dispatch.files import read_duties, read_schedule
from gateway.dispatch.settings import duty_rules_of, stated_kwh
from gateway.files.flights import FlightRow
from gateway.files.options import FileOptions
from gateway.site.model import Site
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.legs import Leg
from optimizer.durations import DAY_S

# A judgement: the day plan looks two days ahead, and a demo is seldom left for more than two.
_DAYS = 4
# Judgements that shape the made-up flights. The busiest kind of vehicle works or charges for this
# share of the time, and the fleet needs this share of the power that it could have. On an
# airport's 50 tractors that gives about as many flights as its real schedule has.
_BUSY_SHARE, _POWER_SHARE = 0.3, 0.3
_MOST_AN_HOUR = 60.0  # about what a runway takes
_WIDE_EVERY = 14
_FLYING_HOURS = range(6, 23)
_ALWAYS_FLYING_S = 4 * 3600  # so that a demo at night has work too
_FIRST_DUTY_S = 180.0
_DELAYS_MINUTES = (0, 0, 0, 0, 2, 5, 12)


class Work(NamedTuple):
    """What the simulated fleet is to do."""

    flights: list[FlightRow]
    duties: list[Duty]
    source: str
    """Where it comes from, for the user."""


def work_of(site: Site, flights: Path | None, files: FileOptions, now: float) -> Work | None:
    """None for a site that has no duties."""
    rows: list[FlightRow] = []
    duties: list[Duty] = []
    sources = []
    if path := flights or site.dispatch.schedule:
        filed = read_schedule(path, site, files if flights else None)
        if not filed:
            raise InputError(f"{path}: it holds no flight. Add a row for each, or leave it out.")
        for day, by_s in _days_played(site, [row.scheduled for row in filed], now):
            rows += shifted((r for r in filed if _day(site, r.scheduled) == day), by_s)
        sources.append(f"the flights of {path.name}, moved to today")
    elif site.duties:
        rows = made_up_flights(site, now)
        today = sum(row.scheduled < rows[0].scheduled + DAY_S for row in rows)
        sources.append(f"{today} made-up flights a day (--flights plays your own)")
    if site.dispatch.duties:
        duties = _moved_duties(site, read_duties(site.dispatch.duties, site), now)
        sources.append(f"the duties of {site.dispatch.duties.name}, moved to today")
    return Work(rows, duties, " and ".join(sources)) if sources else None


def made_up_flights(site: Site, now: float) -> list[FlightRow]:
    """As many as the fleet and its chargers serve with ease. The first work is minutes away."""
    chance, rules = random.Random(1), duty_rules_of(site)
    sizes = {pattern.wide for pattern in rules.patterns}
    # The wide-body comes last, since its work may need more than any battery starts with.
    cycle = ["B738"] * (_WIDE_EVERY - 1) * (sizes != {True}) + ["B763"] * (True in sizes)
    work = [d for size in cycle for d in rules.duties(Leg("", now, aircraft=size))]
    gap_s = max(_cycle_s(site, work) / len(cycle), 3600 / _MOST_AN_HOUR)
    lead_s = now - min(d.start for d in rules.duties(Leg("", now, aircraft=cycle[0])))
    first = now + _FIRST_DUTY_S + lead_s
    hubs = {site.apron.name(site.place_of(connector)) for connector in site.connectors.values()}
    stands = [name for name in site.apron.names if name not in hubs]
    rows: list[FlightRow] = []
    for slot in count():
        leaves = (first + gap_s * (slot + chance.uniform(0, 0.5) * bool(slot))) // 60 * 60
        if rows and leaves > now + _DAYS * DAY_S:
            break
        by_day = datetime.fromtimestamp(leaves, site.zone).hour in _FLYING_HOURS
        if by_day or leaves < first + _ALWAYS_FLYING_S:
            rows.append(
                FlightRow(
                    "XX",
                    str(101 + len(rows)),
                    leaves,
                    leaves + 60 * chance.choice(_DELAYS_MINUTES) * bool(slot),
                    aircraft=cycle[len(rows) % len(cycle)],
                    stand=chance.choice(stands) if stands else None,
                )
            )
    return rows


def _cycle_s(site: Site, work: Sequence[Duty]) -> float:
    """The time over which that work is an easy load."""
    ratings_kw = [connector.max_kw for connector in site.connectors.values()]
    usual_kw, most_kw = sum(ratings_kw) / len(ratings_kw), sum(ratings_kw)
    vehicles = Counter(vehicle.group.kind for vehicle in site.fleet.values())
    busy_s = dict.fromkeys(vehicles, 0.0)
    for duty in work:
        busy_s[duty.kind or ""] += 60 * duty.minutes + 3600 * stated_kwh(duty, site) / usual_kw
    energy_kwh = sum(stated_kwh(duty, site) for duty in work)
    return max(
        3600 * energy_kwh / (_POWER_SHARE * min(most_kw, site.site.import_limit_kw)),
        *(seconds / (_BUSY_SHARE * vehicles[kind]) for kind, seconds in busy_s.items()),
    )


def _moved_duties(site: Site, filed: Sequence[Duty], now: float) -> list[Duty]:
    """Those that are still to come. Each day's have names of their own."""
    moved = []
    for number, (day, by_s) in enumerate(_days_played(site, [d.start for d in filed], now)):
        coming = [d for d in filed if _day(site, d.start) == day and d.start + by_s > now]
        names = {duty.id: f"{duty.id}+{number}" if number else duty.id for duty in coming}
        moved += [
            replace(
                duty,
                id=names[duty.id],
                start=duty.start + by_s,
                earliest=duty.earliest and duty.earliest + by_s,
                latest=duty.latest and duty.latest + by_s,
                after=tuple(names[name] for name in duty.after if name in names),
            )
            for duty in coming
        ]
    return moved


def _days_played(site: Site, moments: Sequence[float], now: float) -> Iterator[tuple[date, float]]:
    """For today and the next days: the file's day that is played, and how far it is moved.

    Today is played by itself, or else by the file's first day with its weekday. A file that runs
    out starts again.
    """
    days, today = sorted({_day(site, moment) for moment in moments}), _day(site, now)
    if not days:
        return
    first = days.index(min(days, key=lambda day: (day != today, day.weekday() != today.weekday())))
    for ahead in range(_DAYS):
        day = days[(first + ahead) % len(days)]
        # From noon to noon, since clocks change at night and most work is done by day.
        was, will_be = (
            datetime.combine(each, time(12), site.zone).timestamp()
            for each in (day, today + timedelta(ahead))
        )
        yield day, will_be - was


def _day(site: Site, moment: float) -> date:
    return datetime.fromtimestamp(moment, site.zone).date()
