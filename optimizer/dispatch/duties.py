"""Work as it is asked for: duties, the patterns for a flight's, and counts of vehicles."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from optimizer.durations import QUARTER_S

# After a hold, flights leave this far apart. A judgement: about a runway's pace. With no gap, all
# the held work would fall due at once.
RELEASE_GAP_S = 120.0
# A judgement: a hold puts off the rest of a turnaround, but not work this long after its end, such
# as the morning's pushback of an aircraft that stays the night.
_SAME_TURN_S = 3 * 3600.0


@dataclass(frozen=True, slots=True)
class Duty:
    """One vehicle's work. It names a vehicle or a kind; with neither, any vehicle will do."""

    id: str
    start: float
    minutes: float
    energy_kwh: float | None = None
    distance_km: float | None = None
    payload_kg: float = 0.0
    kind: str | None = None
    vehicle: str | None = None
    earliest: float | None = None
    latest: float | None = None
    """It may start anywhere from `earliest` to `latest` without being late."""
    miss_cost: float | None = None
    """If given, it is dropped at this cost instead of being done late."""
    flight: str | None = None
    stand: str | None = None
    after: Sequence[str] = ()
    """The ids of the duties that must end first."""

    @property
    def end(self) -> float:
        return self.start + 60 * self.minutes

    @property
    def due(self) -> float:
        return self.start if self.latest is None else self.latest


@dataclass(frozen=True, slots=True)
class DutyPattern:
    """The duties of one kind that a flight brings.

    The pattern's start is an offset, and its `after` names other patterns.
    """

    pattern: Duty
    count: int = 1
    wide: bool | None = None
    from_arrival: bool = False


@dataclass(frozen=True, slots=True)
class RampHold:
    """The ramp is closed: no flight's work starts."""

    start: float
    end: float = math.inf


def held(duties: Iterable[Duty], holds: Iterable[RampHold]) -> list[Duty]:
    """Move the flights' work out of the holds, keeping the flights' order."""
    moved = sorted(duties, key=lambda duty: duty.start)
    for hold in sorted(holds, key=lambda hold: hold.start):
        delays_s: dict[str, float] = {}
        for index, duty in enumerate(moved):
            if duty.flight is None or not hold.start <= duty.start < hold.end + _SAME_TURN_S:
                continue
            if duty.start < hold.end and duty.flight not in delays_s:
                delays_s[duty.flight] = hold.end + RELEASE_GAP_S * len(delays_s) - duty.start
            if duty.flight in delays_s:
                moved[index] = replace(duty, start=duty.start + delays_s[duty.flight])
        moved.sort(key=lambda duty: duty.start)
    return moved


@dataclass(frozen=True, slots=True)
class Headcount:
    """How many vehicles of a kind must be out in one quarter hour."""

    count: int
    energy_kwh: float
    """What each of them uses in it."""
    miss_cost: float | None = None
    """What each one missing costs."""


def headcount_duties(kind: str, quarters: Mapping[float, Headcount]) -> Iterator[Duty]:
    """Stack the counts into shifts. None crosses the hour, so that any battery can take one."""
    for start, first in sorted(quarters.items()):
        before = quarters.get(start - QUARTER_S) if start % 3600 else None
        for layer in range(before.count if before else 0, first.count):
            run = [first]
            while (at := start + len(run) * QUARTER_S) % 3600 and at in quarters:
                if quarters[at].count <= layer:
                    break
                run.append(quarters[at])
            costs = [part.miss_cost for part in run if part.miss_cost is not None]
            yield Duty(
                f"{kind}@{start:.0f}.{layer + 1}",
                start,
                minutes=15 * len(run),
                energy_kwh=sum(part.energy_kwh for part in run),
                kind=kind,
                miss_cost=sum(costs) if len(costs) == len(run) else None,
            )
