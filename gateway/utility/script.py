"""Events from a file, announced as simulated time reaches them."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated, Any, NamedTuple
from zoneinfo import ZoneInfo

from pydantic import Field, ValidationError

from gateway.control.depot import Depot
from gateway.control.snapshot import Snapshot
from gateway.control.workers import Workers
from gateway.errors import InputError
from gateway.files.text import read_toml
from gateway.site.base import Name, Section
from gateway.site.model import Site
from gateway.utility.desk import Planning, UtilityDesk
from gateway.utility.entry import Entry
from gateway.utility.evidence import WhatIf
from gateway.utility.meaning import Ratings, interpret
from gateway.utility.programs import NO_TERMS, program_for
from optimizer.tariff import Tariff
from protocols.grid import Event, Interval, Listing, PayloadError, Signal, usual_type
from protocols.openadr.values import check_level, read_time

_YEAR_MINUTES = 525_600


class ScriptedEvent(Section):
    """One `[[events]]` table."""

    id: Name
    start: Annotated[datetime, Field(strict=True)]
    minutes: Annotated[float, Field(ge=1, le=_YEAR_MINUTES, strict=True)]
    signal: Name = "LOAD_DISPATCH"
    type: Name | None = None
    values: Annotated[list[Annotated[float, Field(strict=True)]], Field(min_length=1)]
    notice_minutes: Annotated[float, Field(ge=0, le=_YEAR_MINUTES, strict=True)] = 1440
    program: Name | None = None


class Cue(NamedTuple):
    announced: float
    event: Event


class ScriptedDesk:
    def __init__(self, desk: UtilityDesk, cues: Sequence[Cue]) -> None:
        self.desk = desk
        self._waiting = sorted(cues, key=lambda cue: -cue.announced)

    def observe(self, snapshot: Snapshot) -> None:
        while self._waiting and self._waiting[-1].announced <= snapshot.now:
            self.desk.receive("script", Listing([self._waiting.pop().event], complete=False))
        self.desk.observe(snapshot)

    def summary(self) -> list[dict[str, Any]]:
        return self.desk.summary()


def scripted_desk(
    path: Path,
    depot: Depot,
    workers: Workers,
    what_if: Callable[[Snapshot], WhatIf] | None,
    tariff: Tariff | None = None,
) -> ScriptedDesk:
    """Without `what_if`, no event is weighed."""
    planning = Planning(what_if, workers) if what_if else None
    desk = UtilityDesk(depot, planning=planning, tariff=tariff, forgets=False)
    return ScriptedDesk(desk, read_script(path, depot.site))


def read_script(path: Path, site: Site) -> list[Cue]:
    tables = dict(read_toml(path))
    given = tables.pop("events", None)
    if tables or not isinstance(given, list):
        raise InputError(f"{path}: write each event as an [[events]] table, and nothing else.")
    cues: dict[str, Cue] = {}
    for number, table in enumerate(given, 1):
        place = f"{path}: [[events]] number {number}"
        try:
            cue = _cue(ScriptedEvent.model_validate(table), site)
        except ValidationError as error:
            raise InputError(f"{place}{_explain(error)}") from None
        except PayloadError as error:
            raise InputError(f"{place}: {error}. Correct it.") from None
        if cues.setdefault(cue.event.id, cue) is not cue:
            raise InputError(f"{place}: the id {cue.event.id!r} is used twice. Give it another.")
    return list(cues.values())


def _explain(error: ValidationError) -> str:
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    advice = {
        "extra_forbidden": f"unknown key. Use {', '.join(ScriptedEvent.model_fields)}",
        "missing": "this is required. Add it",
        "datetime_type": "write it without quotes, such as 2025-07-24T16:00:00",
    }.get(fault["type"], f"{fault['msg'].removeprefix('Input ')}. Correct it")
    return f" {fault['loc'][0]}: {advice}." if fault["loc"] else f": {advice}."


def _cue(given: ScriptedEvent, site: Site) -> Cue:
    start = _in_utc(given.start, site.zone)
    step = timedelta(minutes=given.minutes / len(given.values))
    intervals = tuple(
        Interval(start + index * step, start + (index + 1) * step, value)
        for index, value in enumerate(given.values)
    )
    name = given.signal.upper()
    for value in given.values if name == "SIMPLE" else ():
        check_level(value, "a value")
    signals = (Signal(name, given.type or usual_type(name), intervals),)
    event = Event(given.id, start, intervals[-1].end, signals, program=_context(given, site))
    program = program_for(site, event.program) or NO_TERMS
    if faults := interpret(Entry("script", event, 0), program, Ratings.of(site)).unsupported:
        raise PayloadError(faults[0])
    return Cue(start.timestamp() - 60 * given.notice_minutes, event)


def _in_utc(moment: datetime, zone: ZoneInfo) -> datetime:
    aware = moment if moment.tzinfo else moment.replace(tzinfo=zone)
    return read_time(aware.isoformat(), "start").astimezone(UTC)


def _context(given: ScriptedEvent, site: Site) -> str:
    """What the utility would call the program. Without a name, the site's first is meant."""
    programs = [p for p in site.programs if given.program in (None, p.name)]
    if given.program and not programs:
        raise PayloadError(f"the site file has no program named {given.program!r}")
    return (programs[0].match or "") if programs else ""
