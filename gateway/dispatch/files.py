"""Reads a flights file and a duties file into the fleet's work."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from gateway.common.errors import InputError
from gateway.dispatch.checks import check_duty, check_no_circle
from gateway.dispatch.filed_legs import flights_of
from gateway.dispatch.settings import duty_patterns_of, kind_of, stated_kwh
from gateway.files.flights import FlightRow, name_unknown_aircraft, read_flights
from gateway.files.options import FileOptions
from gateway.files.table import Table, read_table
from gateway.site.model import Site
from optimizer.dispatch.duties import Duty, Headcount, headcount_duties
from optimizer.dispatch.legs import Leg
from optimizer.durations import QUARTER_S

log = logging.getLogger(__name__)

_TIMES = ("start", "end", "earliest", "latest")
_AMOUNTS = ("minutes", "energy_kwh", "distance_km", "payload_kg", "miss_cost", "count")
_MOST_COUNT = 1000  # more is refused in its own row; this only keeps it from filling the memory
_COLUMNS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("vehicle", "kind", "after", *_TIMES, *_AMOUNTS), ()),
    "stand": ("place",),
    "id": ("duty",),
}


def filed_work(site: Site) -> tuple[list[Leg], list[Duty]]:
    """What `[dispatch]` names, as it is known in advance."""
    schedule, duties = site.dispatch.schedule, site.dispatch.duties
    flights = flights_of(read_schedule(schedule, site), site) if schedule else []
    return [leg.as_scheduled() for leg in flights], read_duties(duties, site) if duties else []


def read_schedule(path: Path, site: Site, options: FileOptions | None = None) -> list[FlightRow]:
    if not site.duties:
        raise InputError(
            f"{path}: flights bring no work at this site. Add [[duties]] to the site file."
        )
    for number, pattern in enumerate(duty_patterns_of(site), 1):
        try:
            _check_size(pattern.pattern, site)
        except ValueError as error:
            raise InputError(f"[[duties]] number {number} of the site file: {error}.") from None
    rows = read_flights(path, site.zone, options, *site.dispatch.airport_codes)
    name_unknown_aircraft(path, rows, site.dispatch.aircraft_types)
    if all(table.starts_minutes_after_arrival is None for table in site.duties):
        rows = _without_arrivals(path, rows)
    unlisted = sorted({r.stand for r in rows if r.stand and site.apron.number(r.stand) < 0})
    if site.places and unlisted:
        log.warning(
            "%s: stand %r is not among the [[places]] (%d in all), so its work is taken to "
            "include the drive. Add each.",
            *(path, unlisted[0], len(unlisted)),
        )
    return rows


def _without_arrivals(path: Path, rows: Iterable[FlightRow]) -> list[FlightRow]:
    """For a site whose work all follows departures."""
    kept = [
        replace(row, scheduled_arrival=None, actual_arrival=None, arrival_cancelled=False)
        for row in rows
        if row.scheduled_departure
    ]
    if not kept:
        raise InputError(
            f"{path}: it holds only arrivals, which bring no work at this site. Add [[duties]] "
            "with starts_minutes_after_arrival to the site file, or export the departures."
        )
    return kept


def read_duties(path: Path, site: Site, options: FileOptions | None = None) -> list[Duty]:
    """In order of start. Counts for whole quarter hours are stacked into shifts."""
    table = read_table(path, _COLUMNS, ("start",), (options or FileOptions()).of("duties"))
    duties: dict[str, Duty] = {}
    quarters: dict[str, dict[float, Headcount]] = {}
    rows = list(_rows(table, site))
    as_written = {duty.id: duty for duty, _ in rows}
    waiting = [duty for duty in as_written.values() if duty.after]
    counted = {duty.id: count for duty, count in rows if count is not None}
    for row, (written, count) in enumerate(rows):
        try:
            duty = _with_forerunners(written, as_written, counted)
            check_duty(duty, site, duty.start)
            site.apron.check(duty.stand if site.places else None, "stand")
            _check_size(duty, site)
            if count is not None and not (count.is_integer() and 0 <= count <= 2 * len(site.fleet)):
                raise ValueError("count must be a whole number up to twice the fleet; correct it")
            if count is not None and duty.vehicle:
                raise ValueError("a count cannot be tied to one vehicle; remove one of them")
            if duty.id in duties or f"{duty.id}.1" in duties:
                raise ValueError(f"the id {duty.id!r} is used twice; give each duty its own")
        except ValueError as error:
            raise table.error(row, f"{error}.") from None
        counts = quarters.setdefault(kind_of(duty, site), {})
        whole_quarter = duty.minutes == 15 and not duty.start % QUARTER_S and not duty.latest
        linked = duty.after or any(duty.id in other.after for other in waiting)
        whole_quarter = whole_quarter and not linked and site.apron.number(duty.stand) < 0
        if count is None:
            duties[duty.id] = duty
        elif whole_quarter and duty.start not in counts:
            counts[duty.start] = Headcount(int(count), stated_kwh(duty, site), duty.miss_cost)
        else:
            names = (f"{duty.id}.{number + 1}" for number in range(int(count)))
            duties |= {name: replace(duty, id=name) for name in names}
    shifts = (duty for kind, counts in quarters.items() for duty in headcount_duties(kind, counts))
    return sorted([*duties.values(), *shifts], key=lambda duty: duty.start)


def _with_forerunners(duty: Duty, known: Mapping[str, Duty], counts: Mapping[str, float]) -> Duty:
    """To wait for a row with a count is to wait for each of its duties."""
    check_no_circle(duty, known.get)
    after: list[str] = []
    for name in duty.after:
        if name not in known:
            raise ValueError(f"no duty has the id {name!r}; correct after, and part ids with |")
        numbers = range(int(min(counts.get(name, 0), _MOST_COUNT)))
        after += [f"{name}.{number + 1}" for number in numbers] if name in counts else [name]
    return replace(duty, after=tuple(after))


def _check_size(duty: Duty, site: Site) -> None:
    kin = (v.group for v in site.fleet.values() if v.group.kind == kind_of(duty, site))
    groups = [site.fleet[duty.vehicle].group] if duty.vehicle else kin
    most_kwh = max((g.max_soc - g.reserve_soc) * g.capacity_kwh for g in groups)
    if stated_kwh(duty, site) > most_kwh:
        raise ValueError(
            f"the duty takes more than any of its vehicles holds above the reserve ({most_kwh:.1f} "
            "kWh); split it, or correct its energy"
        )


def _rows(table: Table, site: Site) -> Iterator[tuple[Duty, float | None]]:
    zone = table.options.zone or site.zone
    moments = zip(_TIMES, table.moments(*_TIMES), strict=True)
    columns = {name: column.readings(zone)[0].tolist() for name, column in moments}
    columns |= {name: table.numbers(name, name.partition("_")[2]).tolist() for name in _AMOUNTS}
    texts = zip(*map(table.text, ("id", "vehicle", "kind", "stand", "after")), strict=True)
    for row, (name, vehicle, kind, stand, after) in enumerate(texts):
        cell = {key: values[row] for key, values in columns.items() if not math.isnan(values[row])}
        if "start" not in cell or not cell.keys() & {"minutes", "end"}:
            raise table.error(row, "a duty needs a start, and minutes or an end. Add them.")
        duty = Duty(
            name or f"line {table.rows[row].line}",
            cell["start"],
            cell["minutes"] if "minutes" in cell else (cell["end"] - cell["start"]) / 60,
            energy_kwh=cell.get("energy_kwh"),
            distance_km=cell.get("distance_km"),
            payload_kg=cell.get("payload_kg", 0.0),
            kind=kind or None,
            vehicle=vehicle or None,
            earliest=cell.get("earliest"),
            latest=cell.get("latest"),
            miss_cost=cell.get("miss_cost"),
            stand=stand.removesuffix(".0") or None,
            after=tuple(each.strip() for each in after.split("|") if each.strip()),
        )
        yield duty, cell.get("count")
