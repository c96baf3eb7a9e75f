"""Sessions that have not begun yet: those of like days, averaged into a few pooled ones."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats
from optimizer.durations import DAY_S
from optimizer.planner import PlanSession

# A judgement: narrower bands make the LP larger, and wider ones blur when the power is needed.
_ARRIVAL_BAND_S, _DEPARTURE_BAND_S = 3600, 3 * 3600
# A judgement: seven hours' arrivals leave little to chance, and each more adds to a review's work.
_MOST_REACH_H = 3
# A judgement: in a lone day with fewer sessions than two an hour, habit cannot be told from chance.
_FEWEST_IN_A_LONE_DAY = 48
_ENERGIES = ("need_kwh", "chargeable_kwh", "dischargeable_kwh", "knee_kwh", "full_kwh")
_POWERS = ("max_kw", "max_discharge_kw")


class SteadyCharging(NamedTuple):
    """Sessions that each draw their need evenly over their stay. Arrays are by session."""

    arrival: Floats
    departure: Floats
    kw: Floats

    def kw_after(self, now: float, moments: Floats) -> Floats:
        """At those moments, of the sessions that begin after now."""
        there = (self.arrival <= moments[:, None]) & (moments[:, None] < self.departure)
        return np.asarray(there @ (self.kw * (self.arrival > now)))


def steady_charging(stays: Sequence[tuple[float, float, float]], shift_s: float) -> SteadyCharging:
    """Each stay is (arrival, departure, kWh)."""
    arrival, departure, kwh = np.array(stays).reshape(-1, 3).T
    return SteadyCharging(
        arrival + shift_s, departure + shift_s, 3600 * kwh / (departure - arrival)
    )


def moved(session: PlanSession, shift_s: float) -> PlanSession:
    return session._replace(
        arrival=session.arrival + shift_s,
        departure=session.departure + shift_s,
        discharge_ends=session.discharge_ends + shift_s,
        ready_by=session.ready_by + shift_s,
        early_departures=tuple((time + shift_s, odds) for time, odds in session.early_departures),
    )


def scaled(session: PlanSession, times: float) -> PlanSession:
    return session if times == 1 else pooled([session], times)


def spread(
    days: Sequence[Sequence[PlanSession]], midnight: float
) -> tuple[list[PlanSession], float]:
    """The sessions to expect on the day that those are laid over, and the weight of each.

    Where vehicles come at no set time, a few days' lulls and rushes are chance, and a plan that
    counted on them would raise the peak for nothing. So each session also stands for the hours
    around its own, as far as that foretells each of the days better from the others.
    """
    reach_h = _reach_h(days)
    shifts_s = [3600.0 * hours for hours in range(-reach_h, reach_h + 1)]
    sessions = [
        moved(s, midnight + (s.arrival + by_s - midnight) % DAY_S - s.arrival) if by_s else s
        for day in days
        for s in day
        for by_s in shifts_s
    ]
    return sorted(sessions), 1 / (len(days) * len(shifts_s))


def _reach_h(days: Sequence[Sequence[PlanSession]]) -> int:
    """That with the least squared error in the number that come and go in each hour.

    Each day is tested on the others. In a lone day, each session is.
    """
    counts, lone = np.array([_by_hour(day) for day in days]), len(days) == 1
    if lone and len(days[0]) < _FEWEST_IN_A_LONE_DAY:
        return 0
    others = counts if lone else (counts.sum(axis=0) - counts) / (len(days) - 1)

    def error(reach_h: int) -> float:
        """Less the true counts' own square, which no reach changes."""
        shifted = [np.roll(counts, hours, axis=-1) for hours in range(-reach_h, reach_h + 1)]
        smooth = np.mean(shifted, axis=0)
        agreement = (smooth * others - lone * counts / len(shifted)).mean(axis=0)
        return float((smooth.mean(axis=0) ** 2 - 2 * agreement).sum())

    return min(range(_MOST_REACH_H + 1), key=error)


def _by_hour(sessions: Sequence[PlanSession]) -> Floats:
    """How many come, and how many go, in each hour of the day."""
    times = np.array([(s.arrival, min(s.ready_by, s.departure)) for s in sessions]).reshape(-1, 2)
    return np.array([np.histogram(each % DAY_S, 24, (0, DAY_S))[0] for each in times.T], float)


def bands(sessions: Iterable[PlanSession]) -> list[list[PlanSession]]:
    """Groups of sessions that begin and end at about the same times."""
    banded: dict[tuple[float, float, bool], list[PlanSession]] = defaultdict(list)
    for session in sessions:
        stay_s = session.departure - session.arrival
        short = stay_s < _DEPARTURE_BAND_S
        leaves = -(stay_s // _ARRIVAL_BAND_S) if short else session.departure // _DEPARTURE_BAND_S
        band = session.arrival // _ARRIVAL_BAND_S, leaves, session.max_discharge_kw > 0
        banded[band].append(session)
    return list(banded.values())


def pooled(sessions: Sequence[PlanSession], weight: float) -> PlanSession:
    """One session that stands for `weight` of each of these."""
    sizes = {name: weight * sum(getattr(s, name) for s in sessions) for name in _ENERGIES + _POWERS}
    times = {
        name: fmean(getattr(session, name) for session in sessions)
        for name in ("arrival", "departure", "discharge_ends")
    }
    times["ready_by"] = fmean(min(session.ready_by, session.departure) for session in sessions)
    early = _pooled_early_departures(sessions)
    return sessions[0]._replace(**sizes, **times, early_departures=early)  # type: ignore[arg-type]


def _pooled_early_departures(sessions: Sequence[PlanSession]) -> tuple[tuple[float, float], ...]:
    """All that have any have the same odds."""
    longest = max((session.early_departures for session in sessions), key=len)
    return tuple(
        (
            fmean(
                s.early_departures[n][0] if s.early_departures else s.departure for s in sessions
            ),
            odds,
        )
        for n, (_, odds) in enumerate(longest)
    )
