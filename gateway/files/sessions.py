"""Files of charging sessions."""

import difflib
import logging
import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gateway.common.errors import InputError
from gateway.files.options import FileOptions
from gateway.files.table import Table, listed, read_table
from gateway.site.model import Site
from optimizer.arrays import Floats
from optimizer.durations import DAY_S

log = logging.getLogger(__name__)

COLUMNS = {
    "connector": ("port", "plug", "socket"),
    "charger": ("station", "charge point", "charging station", "evse", "outlet", "charge box"),
    "arrival": (
        *("arrive", "arrived", "start", "started", "session start", "plug in", "plugged in"),
        *("connect", "connected", "connection", "begin"),
    ),
    "departure": (
        *("depart", "departed", "end", "ended", "session end", "stop", "plug out", "unplug"),
        *("unplugged", "disconnect", "disconnected", "disconnection"),
    ),
    "energy_kwh": (
        *("energy", "kwh", "delivered kwh", "kwh delivered", "energy delivered", "total kwh"),
        *("energy delivered kwh", "total energy", "consumption", "energy wh", "wh"),
    ),
    "vehicle": ("ev", "tug", "asset", "id tag"),
    "arrival_soc": ("start soc", "soc start", "initial soc", "soc arrival", "soc in"),
    "target_soc": ("end soc", "soc end", "final soc", "departure soc", "soc target", "soc out"),
    "date": ("day", "session date"),
}
_STATED_COLUMNS = {
    "stated_departure": ("requested departure", "planned departure", "expected departure"),
    "stated_kwh": ("stated wh", "requested kwh", "kwh requested", "requested energy"),
}
# A judgement: beyond these, a date is mistyped or the energy is in Wh.
_LONGEST_STAY_DAYS = 366
_MOST_KWH = 10_000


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
    options = (options or FileOptions()).of("sessions")
    table = read_table(
        path, COLUMNS | _STATED_COLUMNS, ("charger", "arrival", "departure"), options
    )
    by_soc = all(any(table.cells(name)) for name in ("vehicle", "arrival_soc", "target_soc"))
    if "energy_kwh" not in table and not by_soc:
        raise InputError(
            f"{path}: it needs values under energy_kwh, or vehicle, arrival_soc and target_soc, "
            f"and has {listed(table.headings)}. Rename a heading, or pass --column "
            "energy_kwh=HEADING."
        )
    arrivals, departures = _times(table, site)
    needs = list(_needs(table, site))
    connectors = list(_connectors(table, site))
    stated = _statements(table, site, arrivals, need_statements)
    said = [(*both, tag or None) for both, tag in zip(stated, table.text("vehicle"), strict=True)]
    latest: dict[str, SessionRow] = {}
    sessions: dict[SessionRow, None] = {}
    for row in np.argsort(arrivals, kind="stable").tolist():
        times = float(arrivals[row]), float(departures[row])
        choices = [
            SessionRow(table.rows[row].line, name, *times, *needs[row], *said[row])
            for name in connectors[row]
        ]
        if times[0] == times[1] or any(choice in sessions for choice in choices):
            continue
        free = [c for c in choices if _clash(latest.get(f"charger {c.charger}"), c) is None]
        session = (free or choices)[0]
        for holder in filter(None, (f"charger {session.charger}", _vehicle_key(session))):
            if other := _clash(latest.get(holder), session):
                raise table.error(
                    row,
                    f"{holder} is still in the session of line {other.line} at this arrival. "
                    "Correct the times, or remove one of the two.",
                )
            latest[holder] = session
        sessions[session] = None
    if not sessions:
        raise table.error(0, "every session ends as it begins. Add the times of day.")
    if left_out := len(table) - len(sessions):
        log.warning(
            "%s: %d sessions that repeat another or last no time are left out.", path, left_out
        )
    return list(sessions)


def _vehicle_key(session: SessionRow) -> str | None:
    return f"vehicle {session.vehicle}" if session.vehicle else None


def _clash(earlier: SessionRow | None, session: SessionRow) -> SessionRow | None:
    return earlier if earlier and earlier.departure > session.arrival else None


def _times(table: Table, site: Site) -> tuple[Floats, Floats]:
    zone = table.options.zone or site.zone
    came, left = table.moments("arrival", "departure")
    if table.date_column("departure") == "date":  # one date for both: the session may pass midnight
        left = left._replace(wall=left.wall + DAY_S * (left.wall < came.wall))
    arrivals, late_arrivals = came.readings(zone)
    departures, late_departures = left.readings(zone)
    if (twice := np.flatnonzero((arrivals < late_arrivals) | (departures < late_departures))).size:
        log.warning(
            "%s: the clocks show this time twice, and the earlier that fits is used. Add the UTC "
            "offset to settle it.",
            table.place(int(twice[0])),
        )
    departures = np.where(
        departures < arrivals, np.maximum(departures, late_departures), departures
    )
    stays_s = departures - arrivals
    for faulty, message in (
        (np.isnan(stays_s), "it lacks the arrival or the departure. Add it, or remove the row."),
        (stays_s < 0, "the departure is before the arrival. Correct one of them."),
        (stays_s > _LONGEST_STAY_DAYS * DAY_S, "the session lasts over a year. Correct the dates."),
    ):
        if faulty.any():
            raise table.error(int(faulty.argmax()), message)
    return arrivals, departures


def _statements(
    table: Table, site: Site, arrivals: Floats, needed: bool
) -> list[tuple[float | None, float | None]]:
    if needed and not any(name in table for name in _STATED_COLUMNS):
        raise InputError(
            f"{table.path}: no column is headed stated_departure or stated_kwh, so nothing is "
            "stated. Add one, pass --column stated_departure=HEADING, or use --knows nothing."
        )
    try:
        _, left = table.moments("arrival", "stated_departure")
        departures, _ = left.readings(table.options.zone or site.zone)
        if table.date_column("stated_departure") == "date":
            departures = departures + DAY_S * (departures < arrivals)
        energies_kwh = _energies(table, "stated_kwh")
    except InputError as error:
        if needed:
            raise
        log.warning("%s The stated departures and needs are left out.", error)
        return [(None, None)] * len(table)
    return [
        (None if math.isnan(departure) else departure, None if math.isnan(kwh) else kwh)
        for departure, kwh in zip(departures.tolist(), energies_kwh.tolist(), strict=True)
    ]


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
        alike = self._loose.get(self._key(name), [])
        return name if name in self._ids else alike[0] if name and len(alike) == 1 else None

    def refusal(self, name: str, kind: str) -> str:
        if not name:
            return f"it names no {kind}. Add one, or remove the row."
        close = difflib.get_close_matches(name, self._ids, n=1)
        hint = f" (the nearest is {close[0]!r})" if close else ""
        return (
            f"the site file has no {kind} {name!r:.70}{hint}. Correct it, or add it under "
            f"[[{kind}s]]."
        )


def _connectors(table: Table, site: Site) -> Iterator[list[str]]:
    """For each row, the connectors that it may mean."""
    known = {name: [name] for name in site.connectors}
    for group in site.chargers:
        for name in group.ids:
            known.setdefault(name, [f"{name}/{n + 1}" for n in range(group.connectors)])
    names = _Names(known)
    for row, (name, connector) in enumerate(
        zip(table.text("charger"), table.cells("connector"), strict=True)
    ):
        found = names.find(f"{name}/{connector}") or names.find(name)
        if found is None:
            raise table.error(row, names.refusal(name, "charger"))
        yield known[found]


def _socs(table: Table) -> list[Floats]:
    """Both columns are fractions, or both are percentages."""
    names = ("arrival_soc", "target_soc")
    columns = [table.numbers(name, "%") for name in names]
    given = np.concatenate(columns)
    in_percent = (given > 1).sum() > (given <= 1).sum()
    socs = []
    for name, values in zip(names, columns, strict=True):
        marked = np.array([cell.endswith("%") for cell in table.cells(name)])
        socs.append(np.where(marked | in_percent, values / 100, values))
        if (wrong := (socs[-1] < 0) | (socs[-1] > 1)).any():
            row = int(wrong.argmax())
            raise table.error(
                row,
                f"{name} is {values[row]:g}. Write every state of charge from 0 to 1, or every "
                "one from 0 to 100.",
            )
    return socs


def _energies(table: Table, name: str) -> Floats:
    heading = table.heading(name).lower() if name in table else ""
    unit = "mwh" if "mwh" in heading else "wh" if re.search(r"(?<!k)wh\b", heading) else "kwh"
    kwh = table.numbers(name, unit) * {"mwh": 1e3, "kwh": 1.0, "wh": 1e-3}[unit]
    if (wrong := (kwh < 0) | (kwh > _MOST_KWH)).any():
        row = int(wrong.argmax())
        raise table.error(
            row,
            f"{kwh[row]:g} kWh is not from 0 to {_MOST_KWH:,}. Correct it, or head the column "
            f"{name.replace('kwh', 'wh')} if it holds Wh.",
        )
    return kwh


def _needs(
    table: Table, site: Site
) -> Iterator[tuple[float | None, str | None, float | None, float | None]]:
    names = _Names(site.fleet)
    (arrival_socs, target_socs), energies = _socs(table), _energies(table, "energy_kwh")
    no_target = []
    for row, name in enumerate(table.text("vehicle")):
        vehicle = site.fleet.get(names.find(name) or "") or site.vehicle_for(name)
        soc, target, kwh = float(arrival_socs[row]), float(target_socs[row]), float(energies[row])
        if vehicle and not math.isnan(soc) and (math.isnan(kwh) or not math.isnan(target)):
            no_target += [row] if math.isnan(target) else []
            usual = vehicle.group.usual_target_soc
            yield None, vehicle.id, soc, usual if math.isnan(target) else target
        elif not math.isnan(kwh):
            yield kwh, vehicle.id if vehicle else None, None, None
        elif not math.isnan(soc):
            raise table.error(row, names.refusal(name, "vehicle"))
        else:
            wanted = " or ".join(key for key in ("energy_kwh", "arrival_soc") if key in table)
            raise table.error(row, f"it has no value for {wanted}. Add one, or remove the row.")
    if no_target:
        log.warning(
            "%s: it has no target_soc. %d such sessions take the one in the site file.",
            *(table.place(no_target[0]), len(no_target)),
        )
