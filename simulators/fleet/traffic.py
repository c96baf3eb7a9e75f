"""What really happens to the flights, and when the airport gets to know.

The schedule is known days ahead. A quarter of an hour before a flight's work is expected to begin,
the airline gives an estimate. It is good to about five minutes, but a long delay is admitted only
half an hour at a time. The true time is known when the work is called.
"""

import math
import random
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

# A judgement, not fitted to an airline's feed: the figures above give dispatch late and imperfect
# news. With perfect news, a study would flatter it.
_NOTICE_S = 900.0
_CREEP_S = 1800.0
_ERROR_S = 300.0
# A judgement: flights that a ramp hold has caught leave one by one, and not all at once.
_RELEASE_GAP_S = 120.0


class Movement(NamedTuple):
    """One leg's arrival or departure, as scheduled and as it really happens."""

    id: str
    scheduled: float
    actual: float | None
    """None if it was cancelled."""
    lead_s: float
    """How long before that its first work begins. Negative if it begins afterwards."""


class FlightEstimate(NamedTuple):
    """A time of arrival or departure that the airline announces, and when it does so."""

    known_at: float
    flight: str
    time: float | None
    """None cancels the leg."""


class TimeSpan(NamedTuple):
    """A stretch of time, such as a ramp hold or a charger's outage."""

    start: float
    end: float = math.inf


def after_holds(movements: Iterable[Movement], holds: Iterable[TimeSpan]) -> list[Movement]:
    """Flights whose work would begin on a closed ramp queue for when it opens."""
    flown = list(movements)
    for hold in sorted(holds):
        caught = sorted(
            (movement.actual - movement.lead_s, i)
            for i, movement in enumerate(flown)
            if movement.actual and hold.start <= movement.actual - movement.lead_s < hold.end
        )
        for place, (_, i) in enumerate(caught):
            flown[i] = flown[i]._replace(actual=hold.end + place * _RELEASE_GAP_S + flown[i].lead_s)
    return flown


def estimates(movements: Sequence[Movement], seed: int, call_s: float) -> list[FlightEstimate]:
    """Everything that is said, in order. Work is called `call_s` before it begins."""
    said = (e for m in movements for e in _told(m, random.Random(f"{seed}/{m.id}"), call_s))
    return sorted(said, key=lambda estimate: estimate.known_at)


def _told(movement: Movement, chance: random.Random, call_s: float) -> Iterator[FlightEstimate]:
    expected, lead_s = movement.scheduled, movement.lead_s
    moment = expected - lead_s - _NOTICE_S
    if movement.actual is None:
        yield FlightEstimate(moment, movement.id, None)
        return
    called = movement.actual - lead_s - call_s
    while moment < called:
        guess = min(movement.actual + chance.gauss(0, _ERROR_S), expected + _CREEP_S)
        expected = 60.0 * math.ceil(max(guess, moment + lead_s + _ERROR_S) / 60)
        yield FlightEstimate(moment, movement.id, expected)
        moment = max(expected - lead_s - _NOTICE_S, min(expected - lead_s, moment + _NOTICE_S))
    yield FlightEstimate(called, movement.id, movement.actual)


def breakdowns(
    charger: str, period: TimeSpan, seed: int, every_h: float = 2000.0, repair_h: float = 24.0
) -> Iterator[TimeSpan]:
    chance, moment = random.Random(f"{seed}/{charger}"), period.start
    while (moment := moment + 3600 * chance.expovariate(1 / every_h)) < period.end:
        yield TimeSpan(moment, moment + 3600 * repair_h)
        moment += 3600 * repair_h
