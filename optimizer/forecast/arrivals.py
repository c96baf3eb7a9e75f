"""Sessions that have not begun yet: those of like days, averaged into a few pooled ones."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import fmean

from optimizer.planner import PlanSession

# A judgement: narrower bands make the LP larger, and wider ones blur when the power is needed.
_ARRIVAL_BAND_S, _DEPARTURE_BAND_S = 3600, 3 * 3600
_ENERGIES = ("need_kwh", "chargeable_kwh", "dischargeable_kwh", "knee_kwh", "full_kwh")
_POWERS = ("max_kw", "max_discharge_kw")


def moved(session: PlanSession, shift_s: float) -> PlanSession:
    return session._replace(
        arrival=session.arrival + shift_s,
        departure=session.departure + shift_s,
        discharge_ends=session.discharge_ends + shift_s,
    )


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
    return sessions[0]._replace(**sizes, **times)  # type: ignore[arg-type]
