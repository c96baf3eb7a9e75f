"""Which days of the week share a habit. They are told apart only where the stays show a difference.

A day shift may be shorter on Saturday and Sunday. A night's stay may be longer from Friday and
Saturday. Where neither is so, each forecast keeps the whole week's evidence.
"""

from collections import defaultdict
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

WHOLE_WEEK = frozenset(range(7))
_WEEKENDS = (frozenset({5, 6}), frozenset({4, 5}))  # Monday is 0
_FEWEST_STAYS = 3
# A split has to take this many times a stay's mean scatter off the sum of it. By a likelihood ratio
# for medians, chance does that about once in a thousand times.
_CLEAR_GAIN = 8


class Length(NamedTuple):
    """How long one stay lasted."""

    vehicle_id: str | None
    weekday: int
    seconds: float


def scatter(values: Sequence[float]) -> float:
    """The sum of the distances from the median."""
    middle = sorted(values)[len(values) // 2] if values else 0.0
    return sum(abs(value - middle) for value in values)


def kinds_of_day(lengths: Sequence[Length]) -> list[frozenset[int]]:
    """The week in one part or two, from stays that began at about one time of day."""
    strays = _against_the_usual(lengths)
    whole = scatter([stray.seconds for stray in strays])
    least, kinds = whole * (1 - _CLEAR_GAIN / max(len(strays), 1)), [WHOLE_WEEK]
    for weekend in _WEEKENDS:
        split = [weekend, WHOLE_WEEK - weekend]
        parts = [[s.seconds for s in strays if s.weekday in days] for days in split]
        if min(map(len, parts)) >= _FEWEST_STAYS and (left := sum(map(scatter, parts))) < least:
            least, kinds = left, split
    return kinds


def _against_the_usual(lengths: Sequence[Length]) -> list[Length]:
    """Each less its vehicle's median. Vehicles with few stays count as one."""
    by_vehicle: dict[str | None, list[Length]] = defaultdict(list)
    for length in lengths:
        by_vehicle[length.vehicle_id].append(length)
    for vehicle in [name for name, own in by_vehicle.items() if name and len(own) < _FEWEST_STAYS]:
        by_vehicle[None] += by_vehicle.pop(vehicle)
    strays = []
    for own in by_vehicle.values():
        usual_s = median(length.seconds for length in own)
        strays += [length._replace(seconds=length.seconds - usual_s) for length in own]
    return strays
