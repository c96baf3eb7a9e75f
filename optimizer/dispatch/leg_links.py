"""Finds the arrival and the departure that one aircraft flies, where no source has linked them.

They follow each other within a day under one registration, one flight number or one stand. An
arrival may also be one that is known already, unnamed, by its airline and its scheduled time.
"""

from collections.abc import Callable, Iterator

from optimizer.dispatch.legs import Leg
from optimizer.durations import DAY_S

_Clue = tuple[str, str]
_Get = Callable[[str | None], Leg | None]
# A judgement: two sources that put one arrival further apart than this mean two arrivals.
_SAME_ARRIVAL_S = 3600.0


class ClueIndex:
    """The ids of legs by clue and day. An entry that is out of date does no harm."""

    def __init__(self) -> None:
        self._ids: dict[tuple[_Clue, float], set[str]] = {}

    def add(self, leg: Leg) -> None:
        for clue in _clues(leg):
            self._ids.setdefault((clue, _planned(leg) // DAY_S), set()).add(leg.id)

    def forget(self, before: float) -> None:
        self._ids = {key: ids for key, ids in self._ids.items() if key[1] >= before // DAY_S}

    def likely_link(self, leg: Leg, get: _Get) -> Leg | None:
        """The next leg after an arrival, or the last before a departure, if that one fits."""
        time, onward = _planned(leg), 1 if leg.arrives else -1
        for clue in _clues(leg):
            days = (time // DAY_S, time // DAY_S + onward)
            names = sorted({name for day in days for name in self._ids.get((clue, day), ())})
            alike = [other for other in map(get, names) if other and clue in _clues(other)]
            if clue[0] == "schedule":
                twins = [other for other in alike if other.id != leg.id]
                alike = [it for twin in twins if twin.unnamed and (it := get(twin.linked))]
                alike = alike if len(twins) == 1 else []
            near = (other for other in alike if 0 < onward * (_planned(other) - time) < DAY_S)
            other = min(near, key=lambda each: onward * _planned(each), default=None)
            if other and is_free(other, get(other.linked)) and _fit(leg, other, get):
                return other
        return None


def _fit(one: Leg, other: Leg, get: _Get) -> bool:
    """Whether they are an arrival and a departure, and nothing known tells against a link."""
    arrival, departure = (one, other) if one.arrives else (other, one)
    stated = get(departure.linked)
    stated_at = _planned(stated) if stated and stated.unnamed else None
    return (
        one.arrives != other.arrives
        and not tails_differ(one, other)
        and abs((stated_at or _planned(arrival)) - _planned(arrival)) <= _SAME_ARRIVAL_S
    )


def tails_differ(*legs: Leg) -> bool:
    return len({leg.registration.upper() for leg in legs if leg.registration}) > 1


def is_free(leg: Leg, linked: Leg | None) -> bool:
    """Whether no source has named its other leg."""
    return linked is None or linked.unnamed or bool(leg.link_guessed)


def _planned(leg: Leg) -> float:
    return leg.scheduled or leg.time or 0.0


def _clues(leg: Leg) -> Iterator[_Clue]:
    """The surest first."""
    if leg.called_off or not leg.time:
        return
    number = leg.id.partition("-")[0]
    if not leg.unnamed:
        said = {"registration": leg.registration, "number": number, "stand": leg.stand}
        yield from ((kind, text.upper()) for kind, text in said.items() if text)
    if leg.arrives and leg.scheduled:
        yield "schedule", f"{number[:2]} {leg.scheduled}"
