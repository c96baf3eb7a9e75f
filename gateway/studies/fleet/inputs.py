"""Builds a fleet study from what `simulate` is given."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from gateway.common.errors import InputError
from gateway.dispatch.filed_legs import flights_of
from gateway.dispatch.files import read_duties, read_schedule
from gateway.files.options import FileOptions
from gateway.files.series import Series
from gateway.site.model import Site
from gateway.studies.fleet.days import days_of, gaps_between, midnight
from gateway.studies.fleet.scenario import FleetScenario
from gateway.studies.fleet.study import FleetStudy
from gateway.studies.inputs import StudyInputs
from optimizer.tariff import Tariff
from simulators.fleet.traffic import TimeSpan


class Disruptions(NamedTuple):
    """Ramp holds, charger failures and drivers' obedience, as the command line words them."""

    holds: Sequence[str] = ()
    failures: Sequence[str] = ()
    obedience: float = 1.0


_NO_DISRUPTIONS = Disruptions()


def fleet_study(
    site: Site,
    tariff: Tariff,
    load: Series | None,
    flights: Path | None,
    duties: Path | None,
    disruptions: Disruptions = _NO_DISRUPTIONS,
    files: FileOptions | None = None,
) -> FleetStudy:
    """It runs for whole local days, from the first work's to the last's.

    A day with no flight is taken to be missing from the file. With duties alone, it is a day off.
    """
    flown = flights_of(read_schedule(flights, site, files), site) if flights else []
    asked = read_duties(duties, site, files) if duties else []
    moments = [flight.scheduled or 0.0 for flight in flown] + [d.start for d in asked]
    if not moments:
        raise InputError(f"{flights or duties}: it holds no work. Add a row for each duty.")
    days = days_of(moments, site.zone)
    try:
        first, last = midnight(days[0], site.zone), midnight(days[-1] + timedelta(1), site.zone)
        inputs = replace(StudyInputs.around(site, tariff, first, last, load), start=first, end=last)
    except InputError as error:
        raise InputError(f"{flights or duties}: {error}") from None
    outages: dict[str, list[TimeSpan]] = {}
    for text in disruptions.failures:
        name, _, when = text.rpartition("@") if "@" in text else (text, "", "")
        connectors = [c.id for c in site.connectors.values() if name in (c.id, c.charger_id)]
        if not connectors:
            raise InputError(f"--fail: the site file has no charger {name!r}. Correct the id.")
        for connector_id in connectors:
            spell = _spell("--fail", when, inputs) if when else TimeSpan(inputs.start)
            outages.setdefault(connector_id, []).append(spell)
    closed = sorted(_spell("--hold", text, inputs) for text in disruptions.holds)
    if any(hold.end == math.inf for hold in closed):
        raise InputError("--hold: it has no end. Write START/END.")
    if any(a.end > b.start for a, b in pairwise(closed)):
        raise InputError("--hold: two holds overlap. Join them into one.")
    scenario = FleetScenario(site, flown, asked, closed, outages, disruptions.obedience)
    return FleetStudy(inputs, scenario, gaps=gaps_between(days, site.zone) if flown else ())


def _spell(flag: str, text: str, inputs: StudyInputs) -> TimeSpan:
    zone = inputs.site.zone
    try:
        times = [datetime.fromisoformat(part.strip()) for part in text.split("/", 1)]
        spell = TimeSpan(*(at.replace(tzinfo=at.tzinfo or zone).timestamp() for at in times))
    except (ValueError, OverflowError):
        raise InputError(
            f"{flag}: cannot read {text!r}. Write it like 2026-01-15T14:00/2026-01-15T17:00."
        ) from None
    if spell.end <= spell.start:
        raise InputError(f"{flag}: {text!r} ends before it starts. Correct it.")
    if spell.end <= inputs.start or spell.start >= inputs.end:
        first, last = (datetime.fromtimestamp(at, zone) for at in (inputs.start, inputs.end - 1))
        raise InputError(
            f"{flag}: {text!r} is outside the study, {first:%Y-%m-%d} to {last:%Y-%m-%d}. "
            "Correct the date."
        )
    return spell
