"""Refuses flights and duties that make no sense. Each ValueError names the remedy."""

from collections.abc import Callable, Sequence

from gateway.site.model import Site
from optimizer.dispatch.duties import Duty, Headcount
from optimizer.dispatch.legs import Leg
from optimizer.durations import QUARTER_S

# A judgement: each bound is far beyond real work, so only a wrong date, unit or feed meets it. The
# messages below repeat the figures.
_FARTHEST_S = 400 * 86400.0
_LONGEST_ID = 200
_MOST_FORERUNNERS = 50
_MOST_QUARTERS = 7 * 96
_LONGEST_DUTY_MINUTES = 1440
_LARGEST_AMOUNT = 1e6


def check_time(name: str, moment: float | None, now: float) -> None:
    if moment is not None and not abs(moment - now) <= _FARTHEST_S:
        raise ValueError(f"{name} is more than 400 days from now; check its date and the clock")


def check_leg(leg: Leg, now: float) -> None:
    _check_id(leg.id)
    end = "arrival" if leg.arrives else "departure"
    times = {
        f"the scheduled {end}": [leg.scheduled],
        f"the expected {end}": [leg.estimated, leg.target, leg.start_up],
        f"the actual {end}": [leg.actual],
        "the landing": [leg.estimated_landing, leg.actual_landing],
    }
    for name, moments in times.items():
        for moment in filter(None, moments):
            check_time(name, moment, now)


def check_duty(duty: Duty, site: Site, now: float) -> None:
    _check_id(duty.id)
    for name in ("start", "earliest", "latest"):
        check_time(name, getattr(duty, name), now)
    if not (duty.earliest or duty.start) <= duty.start <= duty.due:
        raise ValueError("start is not between earliest and latest; correct one of them")
    if not 0 < duty.minutes <= _LONGEST_DUTY_MINUTES:
        raise ValueError("a duty must last more than 0 minutes and at most a day; correct it")
    if duty.energy_kwh is None and duty.distance_km is None:
        raise ValueError("the duty's energy is unknown; give energy_kwh or distance_km")
    for name in ("energy_kwh", "distance_km", "payload_kg", "miss_cost"):
        _check_amount(name, getattr(duty, name))
    if duty.vehicle is not None and duty.vehicle not in site.fleet:
        raise ValueError(f"no vehicle is called {duty.vehicle!r}; add it under [[vehicles]]")
    if duty.vehicle is None and duty.kind is None and len(_kinds(site)) != 1:
        raise ValueError("the duty does not say who can do it; give a vehicle or a kind")
    if duty.vehicle is None and duty.kind is not None:
        _check_kind(duty.kind, site)
    if len(duty.after) > _MOST_FORERUNNERS:
        raise ValueError(f"a duty can wait for at most {_MOST_FORERUNNERS} others; shorten after")


def check_no_circle(duty: Duty, find: Callable[[str], Duty | None]) -> None:
    """`find` gives a known duty by its id."""
    seen, waited_for = set[str](), list(duty.after)
    while waited_for:
        if (name := waited_for.pop()) == duty.id:
            raise ValueError(f"duty {duty.id!r} would wait for itself; correct after")
        if name not in seen and (other := find(name)):
            waited_for += other.after
        seen.add(name)


def check_headcounts(
    kind: str, start: float, quarters: Sequence[Headcount], site: Site, now: float
) -> None:
    _check_kind(kind, site)
    check_time("start", start, now)
    if start % QUARTER_S:
        raise ValueError("the counts do not start on a quarter hour; correct start")
    if len(quarters) > _MOST_QUARTERS:
        raise ValueError("there are more than seven days of counts; send fewer at a time")
    for quarter in quarters:
        if not 0 <= quarter.count <= 2 * len(site.fleet):
            raise ValueError(f"a count must be from 0 to twice the fleet, not {quarter.count}")
        _check_amount("the energy", quarter.energy_kwh)
        _check_amount("miss_cost", quarter.miss_cost)


def _kinds(site: Site) -> list[str]:
    return sorted({group.kind for group in site.vehicles})


def _check_kind(kind: str, site: Site) -> None:
    if kind not in _kinds(site):
        raise ValueError(f"no vehicle is of kind {kind!r}; use one of {', '.join(_kinds(site))}")


def _check_id(name: str) -> None:
    if not 0 < len(name) <= _LONGEST_ID:
        raise ValueError(f"an id must have 1 to {_LONGEST_ID} characters; correct it")


def _check_amount(name: str, amount: float | None) -> None:
    if amount is not None and not 0 <= amount <= _LARGEST_AMOUNT:
        raise ValueError(f"{name} must be from 0 to a million, not {amount}; correct it")
