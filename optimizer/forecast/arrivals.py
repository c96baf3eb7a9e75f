"""Vehicles that have not arrived yet: those of like days, averaged into a few pooled visits."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import fmean

from optimizer.planner import PlanSession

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
    """Visits that come and go at about the same times."""
    banded: dict[tuple[float, float, bool], list[PlanSession]] = defaultdict(list)
    for session in sessions:
        stays_s = session.departure - session.arrival
        short = stays_s < _DEPARTURE_BAND_S
        leaves = -(stays_s // _ARRIVAL_BAND_S) if short else session.departure // _DEPARTURE_BAND_S
        banded[session.arrival // _ARRIVAL_BAND_S, leaves, session.max_discharge_kw > 0].append(
            session
        )
    return list(banded.values())


def pooled(sessions: Sequence[PlanSession], weight: float) -> PlanSession:
    """One visit that stands for `weight` of each of these."""
    sizes = {name: weight * sum(getattr(v, name) for v in sessions) for name in _ENERGIES + _POWERS}
    times = {
        name: fmean(getattr(session, name) for session in sessions)
        for name in ("arrival", "departure", "discharge_ends")
    }
    return sessions[0]._replace(**sizes, **times)  # type: ignore[arg-type]
