"""Vehicles that have not arrived yet: those of like days, averaged into a few pooled visits."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import fmean

from optimizer.planner import Visit

_ARRIVAL_BAND_S, _DEPARTURE_BAND_S = 3600, 3 * 3600
_ENERGIES = ("need_kwh", "room_kwh", "spare_kwh", "knee_kwh", "full_kwh")
_POWERS = ("max_kw", "max_discharge_kw")


def moved(visit: Visit, shift_s: float) -> Visit:
    return visit._replace(
        arrival=visit.arrival + shift_s,
        departure=visit.departure + shift_s,
        discharge_ends=visit.discharge_ends + shift_s,
    )


def bands(visits: Iterable[Visit]) -> list[list[Visit]]:
    """Visits that come and go at about the same times."""
    banded: dict[tuple[float, float, bool], list[Visit]] = defaultdict(list)
    for visit in visits:
        stays_s = visit.departure - visit.arrival
        short = stays_s < _DEPARTURE_BAND_S
        leaves = -(stays_s // _ARRIVAL_BAND_S) if short else visit.departure // _DEPARTURE_BAND_S
        banded[visit.arrival // _ARRIVAL_BAND_S, leaves, visit.max_discharge_kw > 0].append(visit)
    return list(banded.values())


def pooled(visits: Sequence[Visit], weight: float) -> Visit:
    """One visit that stands for `weight` of each of these."""
    sizes = {name: weight * sum(getattr(v, name) for v in visits) for name in _ENERGIES + _POWERS}
    times = {
        name: fmean(getattr(visit, name) for visit in visits)
        for name in ("arrival", "departure", "discharge_ends")
    }
    return visits[0]._replace(**sizes, **times)  # type: ignore[arg-type]
