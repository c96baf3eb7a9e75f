"""Places the sessions of a file at the site's connectors, and says what each battery must gain."""

import difflib
import logging
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from gateway.common.errors import InputError
from gateway.files.options import FileOptions
from gateway.files.records import names_in, say
from gateway.files.session_log import SessionLog, read_session_log, say_cut
from gateway.files.table import listed
from gateway.site.model import Site
from optimizer.arrays import Floats

log = logging.getLogger(__name__)

# A judgement: times that are rounded, or kept by two clocks, overlap by no more than this.
_SMALL_OVERLAP_S = 300
# A judgement: a meter's count and a rating may differ by this much before one of them is wrong.
_OVER_RATING = 1.25


@dataclass(frozen=True, slots=True)
class SessionRow:
    """One session of a file. It has `energy_kwh`, or else a vehicle and both states of charge."""

    line: int = field(compare=False)
    charger: str
    """The id of one of the site's connectors."""
    arrival: float
    departure: float
    energy_kwh: float | None = None
    vehicle: str | None = None
    arrival_soc: float | None = None
    target_soc: float | None = None
    stated_departure: float | None = None
    stated_kwh: float | None = None
    """These two are what the driver or the vehicle said on arrival, which may be wrong."""
    id_tag: str | None = field(default=None, compare=False)
    """The file's name for the vehicle, even if the site file does not list it."""

    def need_kwh(self, site: Site) -> float:
        """What the battery must gain."""
        if self.vehicle and self.arrival_soc is not None and self.target_soc is not None:
            capacity_kwh = site.fleet[self.vehicle].group.capacity_kwh
            return max(0.0, self.target_soc - self.arrival_soc) * capacity_kwh
        return self.energy_kwh or 0.0


def read_sessions(
    path: Path, site: Site, options: FileOptions | None = None, *, need_statements: bool = False
) -> list[SessionRow]:
    """In order of arrival. No two overlap at one connector, or for one vehicle.

    Stated departures and needs that cannot be read are an error only with `need_statements`.
    """
    return at_site(read_session_log(path, site.zone, options, need_statements), site)


def at_site(filed: SessionLog, site: Site) -> list[SessionRow]:
    table = filed.table
    needs, tags = list(_needs(filed, site)), names_in(table, "vehicle")
    connectors = _connectors(filed, site)
    seats = _Seats(filed)
    over_rating, misfits = np.zeros((2, len(table)), dtype=bool)
    arrivals, departures = filed.arrivals.tolist(), filed.departures.tolist()
    stated_departures, stated_kwh = _known(filed.stated_departures), _known(filed.stated_kwh)
    for row in np.argsort(filed.arrivals, kind="stable").tolist():
        times = arrivals[row], departures[row]
        stated = stated_departures[row], stated_kwh[row]
        line, tag = table.rows[row].line, tags[row] or None
        name = seats.choose(connectors[row], times[0])
        kwh, vehicle, soc, target = needs[row]
        connector = site.connectors[name]
        misfits[row] = vehicle is not None and not connector.fits(site.fleet[vehicle])
        if kwh is not None and filed.is_log:
            most_kwh = connector.max_kw * (times[1] - times[0]) / 3600
            over_rating[row] = kwh > _OVER_RATING * most_kwh + 1
        if kwh is not None and filed.metered and connector.group.power_side != "vehicle":
            kwh *= connector.efficiency
        seats.take(row, SessionRow(line, name, *times, kwh, vehicle, soc, target, *stated, tag))
    say(
        table,
        over_rating,
        "sessions took more than their chargers can give in the time",
        advice=" Check max_kw in the site file, and the unit of the energy.",
    )
    say(
        table,
        misfits,
        "sessions are at chargers whose plug does not fit the vehicle, and are played as they are",
        advice=" Check kinds in the site file.",
    )
    return seats.sessions()


def _known(values: Floats) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]


class _Seats:
    """Takes sessions in order of arrival, and keeps one at a time to a connector or a vehicle."""

    def __init__(self, filed: SessionLog) -> None:
        self._table, self._is_log = filed.table, filed.is_log
        self._ports = filed.table.cells("connector")
        self._sessions: dict[int, SessionRow] = {}
        self._latest: dict[str, int] = {}
        self._cut_s = np.zeros(len(filed.table))

    def _holder(self, key: str, at: float) -> int | None:
        row = self._latest.get(key)
        return row if row in self._sessions and self._sessions[row].departure > at else None

    def choose(self, connectors: list[str], at: float) -> str:
        """The first that is free, or else the one that will be soonest."""

        def free_at(name: str) -> float:
            row = self._holder(f"charger {name}", at)
            return at if row is None else self._sessions[row].departure

        return min(connectors, key=free_at) if connectors[1:] else connectors[0]

    def take(self, row: int, session: SessionRow) -> None:
        keys = [f"charger {session.charger}"]
        keys += [f"vehicle {session.vehicle}"] if session.vehicle else []
        for key in keys:
            if (earlier := self._holder(key, session.arrival)) is not None:
                self._cut(earlier, row, session.arrival, key)
            self._latest[key] = row
        self._sessions[row] = session

    def _cut(self, earlier: int, row: int, at: float, key: str) -> None:
        other = self._sessions[earlier]
        if other.departure - at <= _SMALL_OVERLAP_S and at > other.arrival:
            self._cut_s[earlier] = other.departure - at
            self._sessions[earlier] = replace(other, departure=at)
            return
        remedy = "Correct the times, or remove one of the two."
        if key.startswith("charger") and (self._is_log or self._ports[earlier] != self._ports[row]):
            remedy = f"If it has two ports, set connectors = 2 in the site file. {remedy}"
        raise self._table.error(
            row, f"{key} is still in the session of line {other.line} at this arrival. {remedy}"
        )

    def sessions(self) -> list[SessionRow]:
        say_cut(self._table, self._cut_s)
        return list(self._sessions.values())


class _Names:
    """The site's ids, found as a spreadsheet leaves them: recased, or without leading zeros."""

    def __init__(self, ids: Collection[str]) -> None:
        self._ids = ids
        self._loose: dict[str, list[str]] = {}
        for name in ids:
            self._loose.setdefault(self._key(name), []).append(name)

    @staticmethod
    def _key(name: str) -> str:
        return name.casefold().removesuffix(".0").lstrip("0")

    def find(self, name: str) -> str | None:
        if name in self._ids:
            return name
        alike = self._loose.get(self._key(name), [])
        return alike[0] if name and len(alike) == 1 else None

    def refusal(self, name: str, kind: str) -> str:
        if not name:
            return f"it names no {kind}. Add one, or remove the row."
        close = difflib.get_close_matches(name, self._ids, n=1)
        hint = f" (the nearest is {close[0]!r})" if close else ""
        return (
            f"the site file has no {kind} {name!r:.70}{hint}. Correct it, or add it under "
            f"[[{kind}s]]."
        )


def _connectors(filed: SessionLog, site: Site) -> list[list[str]]:
    """For each row, the connectors that it may mean."""
    table = filed.table
    known = {name: [name] for name in site.connectors}
    for group in site.chargers:
        for name in group.ids:
            known.setdefault(name, [f"{name}/{n + 1}" for n in range(group.connectors)])
    if "charger" not in table:
        raise InputError(
            f"{table.path}: no column is headed charger; it has {listed(table.headings)}. Rename "
            "the heading, or pass --column charger=HEADING."
        )
    names = _Names(known)
    chargers = names_in(table, "charger")
    found = [
        names.find(f"{name}/{port}") or names.find(name)
        for name, port in zip(chargers, table.cells("connector"), strict=True)
    ]
    if None in found:
        row = found.index(None)
        listed_as = dict(zip(chargers, found, strict=True))
        message = names.refusal(chargers[row], "charger")
        if others := [c for c, name in listed_as.items() if not name and c != chargers[row]]:
            message += f" It also lacks these ({len(others):,} in all): {listed(others)}."
        if one := next((cell for cell, name in listed_as.items() if name), None):
            rows = table.options.option("rows", f"{table.heading('charger')}={one}")
            message += f" To keep only some chargers, name each as in {rows}."
        raise table.error(row, message)
    return [known[name] for name in found if name]


def _needs(
    filed: SessionLog, site: Site
) -> Iterator[tuple[float | None, str | None, float | None, float | None]]:
    table, names = filed.table, _Names(site.fleet)
    no_target = []
    for row, name in enumerate(names_in(table, "vehicle")):
        vehicle = site.fleet.get(names.find(name) or "") or site.vehicle_for(name)
        soc, target = float(filed.arrival_socs[row]), float(filed.target_socs[row])
        kwh = float(filed.energies_kwh[row])
        if vehicle and not math.isnan(soc) and (math.isnan(kwh) or not math.isnan(target)):
            no_target += [row] if math.isnan(target) else []
            usual = vehicle.group.usual_target_soc
            yield None, vehicle.id, soc, usual if math.isnan(target) else target
        elif not math.isnan(kwh):
            yield kwh, vehicle.id if vehicle else None, None, None
        else:
            raise table.error(row, names.refusal(name, "vehicle"))
    if no_target:
        log.warning(
            "%s: it has no target_soc. %d such sessions take the one in the site file.",
            *(table.place(no_target[0]), len(no_target)),
        )
