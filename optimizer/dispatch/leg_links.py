"""Finds the arrival and the departure that one aircraft flies, where no source has linked them.

They follow each other within a day under one registration, one flight number or one stand.
"""

from collections.abc import Callable, Iterator

from optimizer.dispatch.legs import Leg
from optimizer.durations import DAY_S

_Clue = tuple[str, str]


class ClueIndex:
    """The ids of legs by clue and day. An entry that is out of date does no harm."""

    def __init__(self) -> None:
        self._ids: dict[tuple[_Clue, float], set[str]] = {}

    def add(self, leg: Leg) -> None:
        for clue in _clues(leg):
            self._ids.setdefault((clue, _planned(leg) // DAY_S), set()).add(leg.id)

    def forget(self, before: float) -> None:
        self._ids = {key: ids for key, ids in self._ids.items() if key[1] >= before // DAY_S}

    def likely_link(self, leg: Leg, get: Callable[[str | None], Leg | None]) -> Leg | None:
        """The next leg after an arrival, or the last before a departure, if that one fits."""
        time, onward = _planned(leg), 1 if leg.arrives else -1
        for clue in _clues(leg):
            days = (time // DAY_S, time // DAY_S + onward)
            names = sorted({name for day in days for name in self._ids.get((clue, day), ())})
            near = [
                other
                for other in map(get, names)
                if other and other.id != leg.id and clue in _clues(other)
                if 0 < onward * (_planned(other) - time) < DAY_S
            ]
            other = min(near, key=lambda each: onward * _planned(each), default=None)
            if other and other.arrives != leg.arrives and is_free(other, get(other.linked)):
                tails = {each.registration for each in (leg, other) if each.registration}
                if len(tails) < 2:
                    return other
        return None


def is_free(leg: Leg, linked: Leg | None) -> bool:
    """Whether no source has named its other leg."""
    return linked is None or linked.unnamed or bool(leg.link_guessed)


def _planned(leg: Leg) -> float:
    return leg.scheduled or leg.time or 0.0


def _clues(leg: Leg) -> Iterator[_Clue]:
    """The surest first."""
    if leg.time and not (leg.unnamed or leg.called_off):
        number = leg.id.partition("-")[0]
        said = {"registration": leg.registration, "number": number, "stand": leg.stand}
        yield from ((kind, text.upper()) for kind, text in said.items() if text)
